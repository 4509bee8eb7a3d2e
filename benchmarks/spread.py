"""The share of true values within 1.96 spreads of the state, for an `EvolvingGain` of four samples.

The gain adapts online from its defaults, with no tuning. Each cell pools several seeds, and gives the spread
over the RMSE in brackets.

A field has unit variance, the correlation exp(−distance / 5) in space and φ in time, and noise of standard
deviation 0.3. It has 300 cycles, and an outage from 200 to 249. The cells are of observed points from cycle
100 to the outage, unobserved points then, the outage's last 10 cycles, and the first cycle back.

Lorenz-96 has every second variable seen, and outages of 40 cycles every 200 from cycle 400. Its cells are of
the 80 cycles before an outage, all of it, its last 10 cycles, and the first cycle back.
"""

import numpy as np
from scipy.spatial import distance

from benchmarks.measure import Row
from ssfilters import largescale as ls
from ssfilters import testbeds


def _pooled(runs, parts):
    """Return each part's coverage, and its spread over its RMSE."""
    errors, spreads = (np.array(arrays) for arrays in zip(*runs, strict=True))
    found = []
    for part in parts:
        error, spread = errors[:, *part], spreads[:, *part]
        found.append([np.mean(np.abs(error) < 1.96 * spread), np.linalg.norm(spread) / np.linalg.norm(error)])
    return np.array(found)


def field(phi, spacing, seeds, shape=(60,), given=False, shift=0):
    """Filter a field that is seen at every so many points, and moves by `shift` points a cycle."""
    places = np.indices(shape).reshape(len(shape), -1).T
    cov, seen, runs = np.exp(-distance.cdist(places, places) / 5), (places % spacing == 0).all(axis=1), []
    simulator = ls.Simulator(lambda state, cycle: phi * np.roll(state, shift))
    for rng in map(np.random.default_rng, seeds):
        truth = rng.standard_normal((300, len(cov))) @ np.linalg.cholesky(cov).T
        for t in range(1, 300):
            truth[t] = phi * np.roll(truth[t - 1], shift) + np.sqrt(1 - phi**2) * truth[t]
        observed = (truth + rng.normal(0, 0.3, truth.shape))[:, seen]
        observed[200:250] = np.nan
        gain = ls.EvolvingGain(rng.standard_normal((4, len(cov))), places, 0.09, cov=cov if given else None)
        filter_ = ls.Assimilation(simulator, np.zeros(len(cov)), np.eye(len(cov))[seen], gain)
        results = filter_.run(observed, keep=True, progress=False)
        runs.append((results.states - truth, results.spreads))
    unseen = seen if seen.all() else ~seen
    return _pooled(runs, [np.s_[100:200, seen], np.s_[100:200, unseen], np.s_[240:250, :], np.s_[250, :]])


def ring(seeds, forcing=8.0):
    cycles, runs = np.arange(1200), []
    phase = np.where(cycles >= 320, cycles % 200, -1)
    for seed in seeds:
        twin = testbeds.lorenz96(cycles=1200, seed=seed, forcing=forcing, every=2)
        observed = np.where(((phase >= 0) & (phase < 40))[:, None], np.nan, twin.observations)
        gain = ls.EvolvingGain(np.random.default_rng(seed).standard_normal((4, 40)), np.arange(40), 1.0, 40)
        results = twin.filter(gain).run(observed, keep=True, progress=False)
        runs.append((results.states - twin.truth, results.spreads))
    spans = (120, 200), (0, 40), (30, 40), (40, 41)
    return _pooled(runs, [[(phase >= first) & (phase < end)] for first, end in spans])


def _row(name, found):
    cells = ", ".join(f"{100 * share:.1f}% ({ratio:.2f})" for share, ratio in found)
    return Row(name, cells, "90% to 98%", bool(np.all((found[:, 0] >= 0.9) & (found[:, 0] <= 0.98))))


def run():
    many, few = range(100, 120), range(100, 104)
    for name, phi, spacing, seeds, options in (
        ("60 points, φ = 0.98, all seen", 0.98, 1, many, {}),
        ("60 points, φ = 0.98, every fourth seen", 0.98, 4, many, {}),
        ("the same, given the right `cov`", 0.98, 4, many, {"given": True}),
        ("60 points, φ = 0.7, every eighth seen", 0.7, 8, many, {}),
        ("18 × 18 points, φ = 0.95, every third seen each way", 0.95, 3, few, {"shape": (18, 18)}),
        ("the same, given the right `cov`", 0.95, 3, few, {"shape": (18, 18), "given": True}),
        ("60 points, φ = 0.95, every fourth seen, moving a point a cycle", 0.95, 4, many, {"shift": 1}),
    ):
        yield _row(name, field(phi, spacing, seeds, **options))
    yield _row("Lorenz-96", ring(few))
    yield _row("Lorenz-96, with a forcing of 7 for 8", ring(few, 7.0))
