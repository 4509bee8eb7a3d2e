"""Online updates beside filterpy's, and `fit_many` on 10,000 monthly series of 120 dates.

The update is of a local linear trend. Each series gets a scaled local level and 12 forecasts. Memory is a
fresh process's peak, with the data and the results. Each time is of one run, so the speed-up is noisy.
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssfilters as ssf
from benchmarks.measure import Row, at_least, at_most, race, versus


def updates():
    y = np.random.default_rng(0).normal(size=1000).cumsum()
    online, values = ssf.Kalman(UnobservedComponents(y, "lltrend")).filter([1, 1, 0.1]).online(), y.tolist()
    peer = KalmanFilter(2, 1)
    peer.F, peer.H, peer.Q = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]]), np.diag([1, 0.1])
    ours, theirs = race(
        lambda: [online.update(value) for value in values],
        lambda: [(peer.predict(), peer.update(value)) for value in values],
    ) / len(y)
    return at_least(
        "an update against filterpy's predict and update", theirs / ours, 5, detail=versus(ours, theirs)
    )


def fit(count, workers):
    """Return the seconds taken, and the rise of the peak memory in MB."""
    rng, values = np.random.default_rng(0), np.empty((count, 120))
    for row in values:
        row[:] = rng.normal(size=120).cumsum() + rng.normal(size=120)
    frame = pd.DataFrame(values.T, pd.date_range("2010", periods=120, freq="MS"), copy=False).add_prefix("s")
    ssf.fit_many(frame.iloc[:, :40], forecast=12, workers=1)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    assert not ssf.fit_many(frame, forecast=12, workers=workers, progress=False).errors
    return (
        time.perf_counter() - start,
        before / 1024,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


def fresh(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fit, *arguments).result()


def run():
    yield updates()
    small, one, two = fresh(1000, 1), fresh(10_000, 1), fresh(10_000, 2)
    yield at_least("two workers against one", one[0] / two[0], 1.6, detail=versus(two[0], one[0]))
    yield at_most(
        "peak memory at 10,000 series over that at 1000", one[2] / small[2], 1.25, detail=f"({one[2]:.0f} MB)"
    )
    yield Row("its rise during the fit of 10,000", f"{one[2] - one[1]:.0f} MB")
