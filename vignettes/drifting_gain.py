# %% [markdown]
# # Should I trust new data as much now as in the 1970s?
#
# In the 1970s a surprise in US inflation tended to last. Later ones mostly reversed. A Kalman filter has one
# gain for both periods, and `AdaptiveGain` lets it drift.

# %%
import statsmodels.api as sm

import ssfilters as ssf

model = sm.tsa.UnobservedComponents(ssf.datasets.load("us_inflation"), "local level")
kalman, adaptive = ssf.Kalman(model).fit(), ssf.AdaptiveGain(model).fit()
print(adaptive.params)
print(f"AIC: {kalman.aic:.1f} for Kalman's gain, {adaptive.aic:.1f} for the adaptive one")
adaptive.plot_gain()

# %% [markdown]
# Each date's gain uses past data alone, but `rate` was fitted to the whole sample. Would a forecaster have
# gained, with parameters from the past too?

# %%
comparison = ssf.compare(
    {"Kalman": ssf.Kalman(model), "adaptive": ssf.AdaptiveGain(model)}, "1985", 4, refit=20
)
print(comparison.summary())
comparison.plot()

# %% [markdown]
# Read the test, not the likelihood alone. The drifting gain describes the sample better, and that is no proof
# that it forecasts better.
