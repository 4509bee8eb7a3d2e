"""A whole process that fits US unemployment and prints its summary and forecast."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.measure import Row, at_most, race

JOB = """
import statsmodels.api as sm, ssfilters as ssf
y = ssf.datasets.load("us_unemployment")
results = ssf.GainScaled(sm.tsa.UnobservedComponents(y, "local level")).fit()
print(results.summary(), results.get_forecast(8).summary_frame())
"""


def run():
    with tempfile.TemporaryDirectory() as cache:

        def process(code):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
            return subprocess.run(
                [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True
            )

        start = time.perf_counter()
        notice = process(JOB).stderr
        yield at_most("first ever process", time.perf_counter() - start, 30, " s")
        yield Row("it says that it compiles", repr(notice.strip()), "a notice", "compiling" in notice)
        ours, theirs = race(lambda: process(JOB), lambda: process("import statsmodels.api"), rounds=5)
        yield at_most("a later process, beyond importing statsmodels", ours - theirs, 1.5, " s")
