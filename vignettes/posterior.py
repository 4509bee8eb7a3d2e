# %% [markdown]
# # How sure can I be of κ, and of the forecast?
#
# A standard error says little when a variance is at zero or κ lies on a ridge. A posterior copes with both.
# First, see the priors.

# %%
import statsmodels.api as sm

import ssfilters as ssf

model = sm.tsa.UnobservedComponents(ssf.datasets.load("us_unemployment"), "local level")
scaled = ssf.GainScaled(model)
print(scaled.priors())

# %% [markdown]
# `sample` returns ArviZ's own container, so `arviz.summary` and its plots take it as it is. `diagnose` puts
# the checks into words.

# %%
samples = scaled.sample(seed=0)
diagnosis = ssf.diagnose(samples)
print(diagnosis.summary())
diagnosis.plot()
print(scaled.posterior_forecast(samples, 4, draws=200))

# %% [markdown]
# For the Nile the same plot shows that the data say little about κ.

# %%
nile = ssf.GainScaled(sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level"))
ssf.diagnose(nile.sample(draws=500, chains=2, seed=0)).plot()

# %% [markdown]
# To choose between filters, score each date by the posterior of the dates before it.

# %%
scores = ssf.leave_future_out({"Kalman": ssf.Kalman(model), "scaled": scaled}, "1995", draws=500, seed=0)
print(scores.summary())
scores.plot()
