# %% [markdown]
# # Did a coefficient change, and when?
#
# In these simulated sales, the effect of price doubles in January 2015, and that of advertising stays. With
# the coefficients in the state, a Kalman filter is recursive least squares. It grows ever surer, and so
# learns of a break very slowly.

# %%
import numpy as np
import pandas as pd
import statsmodels.api as sm

import ssfilters as ssf

rng, dates = np.random.default_rng(0), pd.date_range("1995", "2024-12", freq="MS")
x = pd.DataFrame(rng.normal(size=(len(dates), 2)), dates, ["price", "advertising"])
sales = np.where(dates < "2015", -1, -2) * x["price"] + 0.5 * x["advertising"] + rng.normal(size=len(dates))
model = sm.tsa.UnobservedComponents(sales.rename("sales"), "irregular", exog=x, mle_regression=False)
kalman = ssf.Kalman(model).fit()

# %% [markdown]
# The score trigger widens the covariance when the innovations keep pushing a coefficient one way. An alarm's
# date is when the evidence sufficed, which is some time after the break.

# %%
results = ssf.Suboptimal(model, trigger="score").fit()
print(results.alarms)
results.plot_alarms()

last = {"Kalman": kalman.states.filtered.iloc[-1], "score trigger": results.states.filtered.iloc[-1]}
print(pd.DataFrame(last).filter(like="beta", axis=0))
print(f"log-likelihood: {kalman.llf:.1f} without the trigger, {results.llf:.1f} with it")

# %% [markdown]
# The alarm of 1999 is a false one, from which the estimate soon recovers. By default about one date in a
# thousand raises one. `false_alarm_rate` trades that against delay.
