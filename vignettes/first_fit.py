# %% [markdown]
# # Is my model too simple?
#
# A local level says that unemployment wanders, with no memory of which way it was going. If that is right,
# the Kalman gain is the best one, and a fitted scale κ on it should be near 1.

# %%
import statsmodels.api as sm

import ssfilters as ssf

y = ssf.datasets.load("us_unemployment")
level = sm.tsa.UnobservedComponents(y, "local level")
ssf.Kalman(level).fit().plot_tuning()

# %% [markdown]
# The Kalman filter is too sluggish. With κ free, the filter overshoots on purpose, and the test rejects
# the Kalman gain.

# %%
results = ssf.GainScaled(level).fit()
print(results.summary())
print(results.test_gain(seed=0).summary())
results.plot_forecast(8)

# %% [markdown]
# κ is a diagnosis: changes carry on. A model that says so does better still.

# %%
richer = ssf.Kalman(sm.tsa.SARIMAX(y, order=(1, 1, 0))).fit()
print(f"AIC: {results.aic:.1f} with κ, {richer.aic:.1f} for an ARIMA(1,1,0)")
print(richer.tuning().summary())

# %% [markdown]
# Where the model is good enough, κ has nothing to add. On the Nile it trades off against the level's variance
# along a ridge, and the fit reports the Kalman gain.

# %%
nile = ssf.GainScaled(sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")).fit()
print(nile.params["kappa"], nile.kappa_identified)
nile.profile("kappa", "sigma2.level", points=15).plot()
