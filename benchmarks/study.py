"""The Monte Carlo study of the first diffusion (20,000 paths, 2000 steps) beside a vectorised NumPy version.

Ours runs on both cores and also solves the bounds and checks the slopes. NumPy's is given its gains.
"""

import numpy as np

from benchmarks.measure import at_least, at_most, peak_memory, race, versus
from ssfilters.testbeds import stable_diffusion


def _numpy_study(times, upper, linear, limit, paths=20_000):
    rng, step = np.random.default_rng(0), times[1]
    x, (bound, kalman, steady), errors = 0.2**0.5 * rng.standard_normal(paths), np.zeros((3, paths)), []
    for k, t in enumerate(times[:-1]):
        pull, bias = np.exp(-t) * np.sin(50 * t) ** 2, 1 / (1 + t * t)
        increment = (x + bias * x * np.exp(-x * x)) * step + 0.2 * step**0.5 * rng.standard_normal(paths)
        x = x + (pull * np.tanh(x) - x) * step + 0.2 * step**0.5 * rng.standard_normal(paths)
        surprise = increment - (bound + bias * bound * np.exp(-bound * bound)) * step
        bound = (
            bound
            + (pull * np.tanh(bound) - bound) * step
            + (1 - 2 * np.exp(-1.5) * bias) * upper[k] / 0.04 * surprise
        )
        kalman = kalman * (1 - step) + linear[k] / 0.04 * (increment - kalman * step)
        steady = steady * (1 - step) + limit / 0.04 * (increment - steady * step)
        if k % 10 == 9:
            squares = (np.array([bound, kalman, steady]) - x) ** 2
            errors.append((squares.mean(axis=1), squares.std(axis=1)))
    return errors


def run():
    diffusion, times = stable_diffusion(), np.linspace(0, 2, 2001)
    given = (
        diffusion.bounds(times)["upper"].to_numpy(),
        diffusion.kalman_bounds(times)["linear"].to_numpy(),
        diffusion.limits()["linear"],
    )
    ours, theirs = race(lambda: diffusion.study(2, seed=0), lambda: _numpy_study(times, *given))
    yield at_least("speed against NumPy", theirs / ours, 1, detail=versus(ours, theirs))
    # The interpreter's own tables now and then grow by a megabyte or two, so each is the less of two.
    peaks = [
        min(peak_memory(lambda: diffusion.study(horizon, seed=0)) for _ in range(2)) for horizon in (1, 4)
    ]
    yield at_most(
        "peak memory at 4000 steps over that at 1000",
        peaks[1] / peaks[0],
        1.25,
        detail=f"({peaks[1] / 2**20:.0f} MB)",
    )
