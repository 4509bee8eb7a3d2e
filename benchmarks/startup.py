"""Whole processes, beside the last release's: with an empty cache, with a full one, and for the help.

The first jobs fit US unemployment with κ and US inflation with `Robust`, as the README does. Then come
`auto`, `sample` and a count fit. Their times are by the clock, with the imports and the work itself.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import Row, at_most, duration, race, released, versus

HERE = Path(__file__).parents[1]
JOB = """
import statsmodels.api as sm, ssfilters as ssf
def level(y): return sm.tsa.UnobservedComponents(y, "local level")
results = ssf.GainScaled(level(ssf.datasets.load("us_unemployment"))).fit()
print(results.summary(), results.get_forecast(8).summary_frame())
"""
OTHERS = """
import numpy as np
results = ssf.Robust(level(ssf.datasets.load("us_inflation"))).fit()
print(results.summary(), results.plot_outliers())
print(ssf.auto(ssf.datasets.load("air_passengers")).get_forecast(8).summary_frame())
ssf.GainScaled(level(ssf.datasets.load("nile"))).sample(seed=0)
print(ssf.Counts(level(np.random.default_rng(0).poisson(4, 100).astype(float))).fit().summary())
"""


def _process(folder, cache, *words):
    settings = {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": str(folder)}
    environment = {**os.environ, **settings, "MPLBACKEND": "agg", "PYTHONIOENCODING": "utf-8"}
    command = [sys.executable, *words]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)


def _first(folder, cache, code):
    start = time.perf_counter()
    notice = _process(folder, cache, "-c", code).stderr.decode()
    return time.perf_counter() - start, notice.strip()


def run():
    with released() as release, tempfile.TemporaryDirectory() as caches:
        shutil.copytree(HERE / "datasets", Path(release, "datasets"), dirs_exist_ok=True)
        for folder in (HERE, release):
            _process(folder, caches, "-m", "compileall", "-q", "ssfilters")
        ours, theirs, statsmodels = race(
            lambda: _process(HERE, caches, "-m", "ssfilters", "--help"),
            lambda: _process(release, caches, "-m", "ssfilters", "--help"),
            lambda: _process(HERE, caches, "-c", "import statsmodels.api"),
        )
        yield at_most("`--help`, over the release's", ours / theirs, 0.2, detail=versus(ours, theirs))
        name = "`--help`, over importing statsmodels"
        yield at_most(name, ours / statsmodels, 0.2, detail=versus(ours, statsmodels))

        seconds, notice = _first(HERE, cache := f"{caches}/one", JOB)
        yield at_most("first ever process", seconds, 30, " s")
        yield Row("it says that it compiles", repr(notice), "a notice", "compiling" in notice)
        ours, theirs = race(
            lambda: _process(HERE, cache, "-c", JOB),
            lambda: _process(HERE, cache, "-c", "import statsmodels.api"),
            rounds=5,
        )
        yield at_most("a later process, beyond importing statsmodels", ours - theirs, 1.5, " s")

        theirs = _first(release, f"{caches}/release", JOB + OTHERS)[0]
        ours = _first(HERE, cache := f"{caches}/five", JOB + OTHERS)[0]
        name = "five jobs with an empty cache, over the release's"
        yield at_most(name, ours / theirs, 0.5, detail=versus(ours, theirs))
        yield Row("the same with a full cache", duration(_first(HERE, cache, JOB + OTHERS)[0]))
