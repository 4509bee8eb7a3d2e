"""Lorenz-96 (10,000 cycles), reaction-diffusion (10 runs) and the three oscillators (20 runs).

Lorenz-96: the time mean of the RMSE after 1000 cycles; docs/figures/lorenz96.png sets it against cost.
Reaction-diffusion: mean squared error over steps 100 to 200, at the observed points and over the grid.
Oscillators: total squared error at observations 200 and 1000. Brackets hold reference figures.
"""

from pathlib import Path

import numpy as np

import ssfilters as ssf
from benchmarks.measure import Row, at_most, within
from ssfilters import largescale, testbeds
from ssfilters.plots.style import panels
from tests.test_largescale import ensemble, reaction_scores, ring_error


def _ring():
    twin = testbeds.lorenz96(cycles=10_000)
    climate, found = np.cov(twin.truth.T), {}
    filters = {
        "optimal interpolation [0.95]": twin.filter(largescale.CovarianceGain(climate, 1.0), adapt=None),
        "the same with 2% of that covariance [0.41]": twin.filter(
            largescale.CovarianceGain(0.02 * climate, 1.0), adapt=None
        ),
        "nudging by 0.22, the best share [0.40]": twin.filter(largescale.Nudging(0.22), adapt=None),
        "adaptive, adjoint": twin.filter(testbeds.wave_gain(), adapt="adjoint"),
        "adaptive, SPSA": twin.filter(testbeds.wave_gain()),
        "ensemble of 20": ensemble(twin, 20, 1.04),
        "ensemble of 28": ensemble(twin, 28, 1.03),
    }
    for name, filter_ in filters.items():
        error = ring_error(twin, filter_)
        runs = filter_.results.history["runs"].iloc[-1]
        found[name.partition(" [")[0]], label = (runs, error), f"Lorenz-96, {name}; runs a cycle: {runs}"
        yield (
            at_most(label, error, 0.42)
            if "adaptive" in name
            else within(label, error, 0.18, 0.22)
            if "ensemble" in name
            else Row(label, f"{error:.3g}")
        )
    figure, (ax,) = panels()
    for (name, point), marker in zip(found.items(), "osD^vPX", strict=True):
        ax.plot(*point, marker, label=name, markersize=7, alpha=0.8)
    ax.set(
        xscale="log",
        xlabel="model runs a cycle",
        ylabel="RMSE",
        ylim=(0, 1),
        xticks=[1, 2, 3, 10, 30],
        xticklabels=[1, 2, 3, 10, 30],
    )
    ax.legend(frameon=False, fontsize="small")
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "lorenz96.png", dpi=90)


def _oscillators():
    builds = {
        "fixed gain [0.752, 0.694]": lambda model: ssf.ReducedOrder(model, 3, gain="fixed", scales=1),
        "adaptive [0.366, 0.023]": lambda model: ssf.ReducedOrder(model, 3, gain="fixed", rate=0.3),
        "Kalman with Q = I [0.004, 0.013]": ssf.Kalman,
    }
    for noisy in (True, False):
        runs = [testbeds.three_oscillators(noisy=noisy, state_cov=1.0, seed=seed) for seed in range(20)]
        for name, build in builds.items():
            squares = np.mean(
                [np.sum(run.errors(build(run.model).filter()) ** 2, axis=1) for run in runs], axis=0
            )
            yield Row(
                f"oscillators {'with the stated' if noisy else 'without'} noise, {name}",
                f"{squares[199]:.3g}, {squares[999]:.3g}",
            )


def run():
    yield from _ring()
    references = {"none": " [1.09, 0.89]", "nudging": " [0.30, 0.77]", "constant 0.85": " [0.084, 0.74]"}
    for name, (seen, grid) in reaction_scores(10).items():
        yield Row(f"reaction-diffusion, {name}{references.get(name, '')}", f"{seen:.3f}, {grid:.3f}")
    yield from _oscillators()
