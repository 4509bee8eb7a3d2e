"""The likelihood and the fit beside statsmodels' at its defaults, as ratios of least times in one run.

A timed fit includes building the filter and its standard errors, on one core. statsmodels' optimum
is scored on our likelihood. The first four workloads have their own, lower targets.
"""

import numpy as np
import statsmodels.api as sm

import ssfilters as ssf
from benchmarks.measure import at_least, at_most, geometric_mean, peak_memory, race, versus
from benchmarks.workloads import WORKLOADS, structural


def _spread(ratios):
    return f"(from {ratios.min():.2g} to {ratios.max():.3g})"


def _speed():
    likelihoods, fits = [], []
    for name, build in WORKLOADS.items():
        model, params = build()
        kalman, params = ssf.Kalman(model), np.array(params)
        ours, theirs = race(lambda: kalman.loglike(params), lambda: model.loglike(params))
        likelihoods.append(theirs / ours)
        yield at_least(f"likelihood: {name}", theirs / ours, 1, detail=versus(ours, theirs))
        ours, scaled, robust, theirs = race(
            lambda: ssf.Kalman(model).fit().bse,
            lambda: ssf.GainScaled(model).fit().bse,
            lambda: ssf.Robust(model).fit().bse,
            lambda: model.fit(disp=False),
            rounds=2,
        )
        fits.append(theirs / np.array([ours, scaled, robust]))
        yield at_least(f"fit: {name}", theirs / ours, 1, detail=versus(ours, theirs))
        gain = kalman.fit().llf - kalman.loglike(model.fit(disp=False, return_params=True))
        yield at_least(f"log-likelihood above statsmodels' optimum: {name}", gain, -1e-6, unit="")
    for count, targets in ((4, (5, 10)), (6, (10, 20))):
        label = f"geometric mean of {'the first four' if count == 4 else 'all six'}"
        yield at_least(f"likelihood, {label}", geometric_mean(likelihoods[:count]), targets[0])
        yield at_least(f"fit, {label}", geometric_mean([fit[0] for fit in fits[:count]]), targets[1])
    for name, column, target in zip(("κ too", "`Robust`"), np.transpose(fits)[1:], (20, 2), strict=True):
        name = f"fit with {name}, against statsmodels' plain fit, geometric mean"
        yield at_least(name, geometric_mean(column), target, detail=_spread(column))


def _small():
    model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
    results = ssf.GainScaled(model).fit()
    ours, test, theirs = race(
        lambda: ssf.GainScaled(model).fit().bse,
        lambda: results.test_gain(199, seed=0),
        lambda: model.fit(disp=False),
        seconds=3,
    )
    yield at_least(
        "the Nile with κ, against statsmodels without", theirs / ours, 3, detail=versus(ours, theirs)
    )
    yield at_most(
        "`test_gain(199)` on the Nile, in statsmodels fits", test / theirs, 15, detail=versus(test, theirs)
    )


def _smoothing():
    ratios = []
    for build in WORKLOADS.values():
        model, params = build()
        kalman, params = ssf.Kalman(model), np.array(params)
        states, covs, theirs = race(
            lambda: kalman.smooth(params).smoothed_state,
            lambda: kalman.smooth(params).smoothed_state_cov,
            lambda: model.smooth(params, cov_type="none"),
        )
        ratios.append((theirs / states, theirs / covs))
    for what, column, target in zip(("states", "covariances"), np.transpose(ratios), (8, 4), strict=True):
        yield at_least(
            f"smoothed {what}, geometric mean", geometric_mean(column), target, detail=_spread(column)
        )
        yield at_least(f"smoothed {what}, at worst", column.min(), 1)


def _scaling():
    for period in (1, 12):
        costs = []
        for dates in (100_000, 1_000_000):
            model, params = structural(dates, period)
            model.endog[::100] = np.nan
            kalman = ssf.Kalman(model)
            costs.append(race(lambda: kalman.score(params))[0] / dates)
        name = f"time per date of the gradient at n = 10⁶ over n = 10⁵, with gaps, {model.k_states} states"
        yield at_most(name, costs[1] / costs[0], 1.25)
    models = [structural(dates, 52)[0] for dates in (40_000, 80_000)]
    small, large = (
        peak_memory(lambda: ssf.Kalman(model).fit(start_params=[1.0, 0.25, 9e-4, 0.04])) for model in models
    )
    growth = (large - small) / 40_000
    yield at_most(
        "a fit's memory per further date, 53 states (one covariance is 22,472 bytes)", growth, 1000, " bytes"
    )


def run():
    yield from _speed()
    yield from _small()
    yield from _smoothing()
    yield from _scaling()
