"""The filters outside the Kalman filter's fast path, as ratios of least times in one run.

The release is commit e6191cc. A fit includes building the filter. The 20 series are
simulated from one factor with Student-t noise. The nowcast has six monthly series and a quarterly one from
FRED-MD, 1985 to 2019. The other rows take US inflation, and the backtest a simulated level with Student-t
noise. The general loop is timed under `Regularized`, alone and with `Robust` on top.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import signal

import ssfilters as ssf
from benchmarks.measure import at_least, at_most, geometric_mean, race, released, versus
from benchmarks.workloads import WORKLOADS

NEEDS_DATA = True


def inflation():
    return sm.tsa.UnobservedComponents(ssf.datasets.load("us_inflation"), "local level")


def groups(_):
    rng = np.random.default_rng(0)
    common = signal.lfilter([1.0], [1.0, -0.7], rng.standard_normal(200))
    y = np.outer(common, np.linspace(0.5, 1.4, 20)) + rng.standard_t(4, (200, 20))
    model = sm.tsa.DynamicFactor(y, k_factors=1, factor_order=1)
    return race(lambda: ssf.Robust(model, groups="series").fit(), lambda: ssf.Robust(model).fit(), rounds=2)


def nowcast(data):
    table = pd.read_csv(Path(data, "fred_md.csv"), index_col=0).iloc[1:]
    table.index = pd.to_datetime(table.index).to_period("M")
    monthly = 100 * np.log(table[["IPFPNSS", "IPMAT", "USGOOD", "RETAILx", "RPI", "CE16OV"]]).diff()
    quarterly = 400 * np.log(table["DPCERA3M086SBEA"].resample("Q").mean()).diff().to_frame()
    model = sm.tsa.DynamicFactorMQ(monthly["1985":"2019"], endog_quarterly=quarterly["1985":"2019Q3"])
    return race(lambda: ssf.Robust(model).fit(), lambda: ssf.Kalman(model).fit(), rounds=2)


def scaled(_):
    model = inflation()
    return race(lambda: ssf.Robust(ssf.GainScaled(model)).fit(), lambda: ssf.Robust(model).fit())


def backtest(_):
    rng = np.random.default_rng(0)
    model = sm.tsa.UnobservedComponents(
        0.5 * rng.standard_normal(1000).cumsum() + rng.standard_t(4, 1000), "local level"
    )
    return race(
        *(lambda kind=kind: ssf.backtest(kind(model), horizon=4) for kind in (ssf.Robust, ssf.Kalman)),
        rounds=2,
    )


def draws(_):
    import arviz as az

    robust, seconds, size = ssf.Robust(inflation()), 0.0, 0.0
    robust.sample(10, 10, 1)
    for seed in range(3):
        start = time.perf_counter()
        posterior = robust.sample(seed=seed).posterior
        seconds += time.perf_counter() - start
        size += min(float(az.ess(np.asarray(posterior[name]))) for name in robust.param_names)
    return [size / seconds]


def loop(_):
    times = []
    for build in WORKLOADS.values():
        model, params = build()
        for filter_ in ssf.Regularized(model), ssf.Robust(ssf.Regularized(model)):
            point = np.r_[params, 0.9 * filter_.start_params[len(params) :] + 0.02]
            times += [*race(lambda: filter_.loglike(point), seconds=0.5)]
    return times


RATIOS = {
    groups: ('`Robust(groups="series")` on 20 series of 200 dates, over one group', 5),
    nowcast: ("`Robust` on the nowcast, over `Kalman`", 10),
    scaled: ("`Robust(GainScaled(...))` over `Robust`", 4),
    backtest: ("a four-step `Robust` backtest on 1,000 dates, over `Kalman`'s", 10),
}


def _both(job, release):
    """Return a job's figures from a process of this package, and from one of the release."""
    for folder in Path(__file__).parents[1], release:
        environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
        command = [sys.executable, "-m", __name__, job.__name__, ""]
        yield np.array(json.loads(subprocess.check_output(command, cwd=folder, env=environment)))


def run(data):
    for job, (name, target) in RATIOS.items():
        slow, fast = job(data)
        yield at_most(name, slow / fast, target, detail=versus(slow, fast))
    with released() as release:
        (now,), (then,) = _both(draws, release)
        name = "`Robust`'s least effective draws a second, over the release's"
        yield at_least(name, now / then, 5, detail=f"({now:.0f} against {then:.0f})")
        now, then = _both(loop, release)
        name, spread = "the general loop's likelihood on the six workloads, over the release's", then / now
        yield at_least(
            name, geometric_mean(spread), 2, detail=f"(from {spread.min():.2g} to {spread.max():.2g})"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(list(globals()[sys.argv[1]](sys.argv[2]))))
