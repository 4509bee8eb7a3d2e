"""One AR(1) factor behind 100 simulated series of 300 dates, beside the EM of statsmodels' `DynamicFactorMQ`.

Each time includes building the model, on one core. EM's estimates are scored on our likelihood, as its own
takes the first state for a parameter. With gaps, a tenth of the values are missing.
"""

import numpy as np
import statsmodels.api as sm
from scipy import signal

import ssfilters as ssf
from benchmarks.measure import at_least, at_most, race, versus


def panel(series, missing):
    rng = np.random.default_rng(0)
    common = signal.lfilter([1.0], [1.0, -0.7], rng.standard_normal(300))
    y = np.outer(common, rng.uniform(0.5, 1.5, series)) + rng.uniform(0.7, 1.5, series) * rng.normal(
        size=(300, series)
    )
    return np.where(rng.random(y.shape) < missing, np.nan, y)


def kalman(y):
    return ssf.Kalman(sm.tsa.DynamicFactor(y, k_factors=1, factor_order=1))


def by_em(y):
    return sm.tsa.DynamicFactorMQ(y, factors=1, idiosyncratic_ar1=False, standardize=False).fit(disp=False)


def run():
    for name, missing in (("complete", 0.0), ("with gaps", 0.1)):
        y = panel(100, missing)
        *loadings, lag, root = (params := np.asarray(by_em(y).params))[:102]
        gain = kalman(y).fit().llf - kalman(y).loglike([*np.multiply(loadings, root), *params[102:], lag])
        ours, theirs = race(lambda: kalman(y).fit(), lambda: by_em(y), rounds=2)
        yield at_least(f"fit, {name}", theirs / ours, 2, detail=versus(ours, theirs))
        yield at_least(f"log-likelihood above EM's, {name}", gain, 0, unit="")
    filters = [kalman(panel(series, 0.1)) for series in (50, 200)]
    few, many = race(*(lambda f=f: f.score(np.r_[np.ones(2 * f.k_endog), 0.5]) for f in filters), seconds=2)
    yield at_most("the gradient's time per series, at 200 series over 50", many / few / 4, 1.5)
