# %% [markdown]
# # How large is the output gap?
#
# Output is a trend plus a gap that dies out, and the gap moves unemployment about its natural rate. Write
# that down, and fit it. An identity adds the trend's growth in per cent a year.

# %%
import matplotlib.pyplot as plt
import numpy as np

import ssfilters as ssf

data = 100 * np.log(ssf.datasets.load("us_macro"))
data["unemployment"] = ssf.datasets.load("us_unemployment")
model = ssf.Equations(
    """
    gdp = trend + gap
    unemployment = natural + a0*gap + a1*gap[-1] + shock
    trend = trend[-1] + growth[-1] + shock
    growth = growth[-1] + shock
    gap = phi1*gap[-1] + phi2*gap[-2] + shock
    natural = natural[-1] + shock
    yearly_growth = 4*growth
    """,
    data,
    params=["a0", "a1", "phi1", "phi2"],
)
results = model.fit()
print(results.summary())
results.plot_states(["gap", "natural", "yearly_growth"])

# %% [markdown]
# A gap of one per cent lowers unemployment by about half a point, which is Okun's law. Which shocks have
# moved unemployment? Nearly all its swings come from the gap.

# %%
results.plot_shocks("unemployment")

# %% [markdown]
# Those bands take the estimates as true, though the data say little about how fast the natural rate moves.
# The posterior's bands include that doubt.

# %%
kalman = ssf.Kalman(model)
samples = kalman.sample(draws=500, tune=500, chains=2, seed=0)
bands = kalman.posterior_states(samples)["gap"]
margin = 1.96 * np.sqrt(results.smoothed_state_cov[2, 2])

figure, ax = plt.subplots(figsize=(9, 3.6), layout="constrained")
ax.fill_between(bands.index, bands["mean_ci_lower"], bands["mean_ci_upper"], alpha=0.25, label="posterior")
ax.plot(bands["mean"])
ax.plot(bands.index, results.smoothed_state[2][:, None] + np.outer(margin, [-1, 1]), "k:", linewidth=0.8)
ax.legend(["posterior, 95%", "its mean", "at the estimates, 95%"], loc="lower left", ncols=3)
ax.set_ylim(bottom=-13)
ax.set_title("The output gap, in per cent", loc="left")
