# %% [markdown]
# # How do I filter a simulator with 20,000 states?
#
# One covariance matrix of this size takes 3 GB. Here a tracer drifts and diffuses around a ring, and every
# fiftieth point is observed. The truth has sources that the simulator lacks, and we do not know their size.

# %%
import numpy as np
from matplotlib import pyplot
from scipy import ndimage, sparse

from ssfilters import largescale as ls

size, rng = 20_000, np.random.default_rng(0)


def advance(state, cycle):
    return 0.99 * ndimage.gaussian_filter1d(np.roll(state, 30), 5, mode="wrap")


def blobs():
    return 20 * ndimage.gaussian_filter1d(rng.normal(size=size), 150, mode="wrap")


truth = [blobs()]
for cycle in range(119):
    truth.append(advance(truth[-1], cycle) + 0.1 * blobs())
operator = sparse.eye_array(size, format="csr")[::50]
observations = [operator @ state + rng.normal(0, 0.5, size // 50) for state in truth]

# %% [markdown]
# A gain needs directions to correct along. These are the ring's 81 longest waves, in three bands with a scale
# each. Where you do not know such directions, `ls.sample_errors` finds them from model runs.

# %%
waves = np.arange(-40, 41)
angles = 2 * np.pi * np.outer(np.arange(size), waves) / size
gain = ls.SubspaceGain(np.cos(angles) + np.sin(angles), groups=np.abs(waves) // 14)

simulator, start = ls.Simulator(advance), np.zeros(size)
filters = {
    "no assimilation": ls.Assimilation(simulator, start, operator, None),
    "fixed gain": ls.Assimilation(simulator, start, operator, gain, adapt=None),
    "adaptive gain": ls.Assimilation(simulator, start, operator, gain, adapt="spsa"),
}
_, ax = pyplot.subplots(figsize=(9, 3.6), layout="constrained")
for name, filter_ in filters.items():
    errors = [np.std(filter_.step(seen) - state) for seen, state in zip(observations, truth, strict=True)]
    print(f"{name}: RMSE {np.mean(errors[60:]):.3f} over the second half")
    ax.plot(errors, label=name)
ax.set(xlabel="cycle", ylabel="RMSE against the truth", ylim=(0, None))
ax.legend(frameon=False)

# %% [markdown]
# The adaptive filter found its scales from the innovations, with no Q, no R and no adjoint.

# %%
results = filters["adaptive gain"].results
print(results.summary())
results.plot()

# %% [markdown]
# For a slow simulator, pass `executor=` to `Simulator` to run the perturbed states side by side, and
# `checkpoint=` to `Assimilation` to survive a restart. [Large states](../largescale.md) has the rest.
