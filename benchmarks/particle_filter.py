"""`Particle` with 1,000 particles, against exact answers and the package `particles`. The data are drawn.

The likelihood's ratio to Kalman's is a mean over 2,000 seeds, on a damped trend of 100 dates that is written
as functions. A row of counts has 20 series, and gives root mean squares of the gaps from a grid filter: the
log-likelihood's, and the filtered state's in its exact standard deviations. The diffusions have 2,000 paths
with a step of 0.01. On the volcano a vehicle knows its steps within 1 m and its height within 2 m, and is
lost if it ends over 50 m off. The peer runs its bootstrap filter with systematic resampling, its quickest.
"""

import numpy as np

import ssfilters as ssf
from benchmarks import terrain
from benchmarks.counts import grid_filter
from benchmarks.measure import Row, at_least, at_most, race, versus, within

SERIES, PATHS = 20, 2000


def _rms(values):
    return np.sqrt(np.mean(np.square(values)))


def _unbiased():
    common = {"obs_cov": 1, "state_cov": [0.3, 0.05], "initial_state": [0, 0], "initial_cov": 1}
    matrices = {"design": [1, 0], "transition": [[1, 1], [0, 0.8]]}
    y = ssf.Kalman(ssf.LinearModel(np.zeros(100), **matrices, **common)).filter().simulate(100, rng=0)
    model = ssf.NonlinearModel(
        y, transition=lambda x, p, t: (x[0] + x[1], 0.8 * x[1]), observation=lambda x, p, t: x[0], **common
    )
    exact = ssf.Kalman(ssf.LinearModel(y, **matrices, **common)).loglike([])
    ratios = np.exp([ssf.Particle(model, seed=seed).loglike([]) - exact for seed in range(2000)])
    error = ratios.std() / ratios.size**0.5
    held = abs(ratios.mean() - 1) < 2 * error
    return Row("Likelihood over Kalman's", f"{ratios.mean():.3f} ± {error:.3f}", "1, within two errors", held)


def _walk(mean, deviation):
    def draw(rng):
        theta = rng.normal(0, deviation, 200).cumsum()
        theta += np.log(mean / np.mean(np.exp(theta)))
        return rng.poisson(np.exp(theta)), deviation, theta[0]

    return draw


COUNTS = {
    "mean 100": _walk(100, 0.1),
    "mean 3": _walk(3, 0.1),
    "long runs of zeros": _walk(0.2, 0.3),
    "zeros at the start": lambda rng: (np.r_[np.zeros(30), rng.poisson(10, 70)], 0.3, 0),
    "a handful of events": lambda rng: (rng.poisson(0.02, 200), 0.1, -2),
    "a nearly constant rare rate": lambda rng: (rng.poisson(0.1, 100), 0.02, 0),
    "an outbreak": lambda rng: (rng.poisson(np.r_[[2] * 40, 2 * 1.5 ** np.arange(8), [2] * 20]), 0.1, 0),
}


def _counts(name, draw):
    rng, gaps = np.random.default_rng(0), []
    for seed in range(SERIES):
        y, deviation, first = draw(rng)
        start = {"initial_state": [first], "initial_cov": 1}
        model = ssf.Counts(
            ssf.LinearModel(y, design=1, transition=1, obs_cov=0, state_cov=deviation**2, **start),
            steady_mean=False,
        )
        llf, states, variances, _ = grid_filter(
            y, deviation**2, first, 1, min(first - 7, -25), first + 12, 8000
        )
        for found in (ssf.Particle(model, seed=seed).filter(), model.filter()):
            gaps.append([found.llf - llf, _rms((found.filtered_state[0] - states) / variances**0.5)])
    ours, normal = (
        "log-likelihood {:.2g}, state {:.2g}".format(*map(_rms, np.transpose(gaps[k::2]))) for k in range(2)
    )
    return Row(f"Counts: {name}", ours, reference=f"`Counts`: {normal}")


def _diffusion(name, diffusion):
    times, errors = np.arange(1, 201) / 100, []
    for seed in range(PATHS):
        path = diffusion.simulate(times, seed=seed)
        found = ssf.Particle(ssf.BoundOptimal(path["increment"], diffusion), seed=seed).filter()
        errors.append((found.predicted_state[0, 1:] - path["state"].to_numpy()) ** 2)
    for t in (49, 99, 199):
        (low, high), squares = diffusion.bounds(times[t : t + 1]).iloc[0], np.array(errors)[:, t]
        mean, error = squares.mean(), squares.std() / PATHS**0.5
        yield Row(
            f"The {name} diffusion: squared error at t = {times[t]:g}",
            f"{mean:.4f} ± {error:.4f}",
            f"{low:.4f} to {high:.4f}, within two errors",
            bool(low - 2 * error <= mean <= high + 2 * error),
        )


def _terrain(height):
    ends, held = [], []
    for seed in range(SERIES):
        places, model = terrain.trip(height, seed)
        found = ssf.Particle(model, seed=seed).smooth(), ssf.Kalman(model).filter()
        ends.append([np.linalg.norm(each.filtered_state[:, -1] - places[-1]) for each in found])
        spreads = np.sqrt(np.diagonal(found[0].smoothed_state_cov))
        held.append(np.abs(found[0].smoothed_state.T - places) < 1.96 * spreads)
    (ours, unscented), worst = (np.array(ends) > 50).sum(axis=0), np.max(ends, axis=0)[0]
    row = at_most("Volcano: runs lost of 20", ours, 0, detail=f"(the worst ends {worst:.0f} m off)")
    yield row._replace(reference=f"unscented: {unscented}")
    yield within("Volcano: the smoother's 95% bands hold, in %", 100 * np.mean(held), 93, 97)


def _race(name, filter_, **laws):
    import particles
    from particles import state_space_models

    peer = type("Peer", (state_space_models.StateSpaceModel,), laws)()
    theirs = state_space_models.Bootstrap(ssm=peer, data=np.ravel(filter_.endog))

    def peer_run():
        (smc := particles.SMC(fk=theirs, N=1000, resampling="systematic", collect="off")).run()
        return smc.logLt

    errors = filter_.filter().llf_error, np.std([peer_run() for _ in range(30)], ddof=1)
    ours, other = race(lambda: filter_.loglike([]), peer_run, seconds=3)
    detail = versus(ours, other) + ", Monte Carlo error {:.2g} against {:.2g}".format(*errors)
    return at_least(f"Speed: {name}", other / ours, 5, detail=detail)


def _speed(grid, height):
    from particles import distributions as laws
    from scipy import ndimage

    def growth(x, params, t):
        return 0.5 * x[0] + 25 * x[0] / (1 + x[0] ** 2) + 8 * np.cos(1.2 * t)

    options = {"observation": lambda x, p, t: x[0] ** 2 / 20, "obs_cov": 1, "state_cov": 10}
    rng, x, y = np.random.default_rng(0), 0.0, []
    for t in range(200):
        y.append(x**2 / 20 + rng.normal())
        x = growth([x], None, t) + rng.normal(0, 10**0.5)
    yield _race(
        "Gordon, Salmond and Smith's growth model",
        ssf.Particle(ssf.NonlinearModel(y, transition=growth, initial_state=0, initial_cov=2, **options)),
        PX0=lambda _: laws.Normal(0, 2**0.5),
        PX=lambda _, t, x: laws.Normal(growth([x], None, t - 1), 10**0.5),
        PY=lambda _, t, before, x: laws.Normal(x**2 / 20),
    )
    y, deviation, first = COUNTS["mean 3"](rng)
    start = {"initial_state": [first], "initial_cov": 1}
    yield _race(
        "Poisson counts",
        ssf.Particle(
            ssf.Counts(
                ssf.LinearModel(y, design=1, transition=1, obs_cov=0, state_cov=0.01, **start),
                steady_mean=False,
            )
        ),
        PX0=lambda _: laws.Normal(first),
        PX=lambda _, t, x: laws.Normal(x, deviation),
        PY=lambda _, t, before, x: laws.Poisson(np.exp(x)),
    )
    filter_ = ssf.Particle(terrain.trip(height, 0)[1])
    first = ssf.Kalman(terrain.trip(height, 0)[1]).filter().predicted_state[:, 0]
    yield _race(
        "the volcano",
        filter_,
        PX0=lambda _: laws.MvNormal(first, terrain.OFF, np.eye(2)),
        PX=lambda _, t, x: laws.MvNormal(x + terrain.STEPS[t - 1], terrain.STRAY, np.eye(2)),
        PY=lambda _, t, before, x: laws.Normal(
            ndimage.map_coordinates(grid, x.T / terrain.CELL, order=1, mode="nearest"), terrain.NOISE
        ),
    )


def run():
    height = terrain.altimeter(grid := terrain.heights())
    yield _unbiased()
    for case in COUNTS.items():
        yield _counts(*case)
    yield from _diffusion("stable", ssf.testbeds.stable_diffusion())
    yield from _diffusion("unstable", ssf.testbeds.unstable_diffusion())
    yield from _terrain(height)
    yield from _speed(grid, height)
