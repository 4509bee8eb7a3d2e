"""Worker processes, as `fit_many` and `sample` use them."""

import os
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents as UC

import ssfilters as ssf
from ssfilters.workers import Workers, worker_count

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 45)).cumsum(axis=0))
TREND = "llevel"

UNGUARDED = """
import multiprocessing, os, numpy, pandas, ssfilters, statsmodels.api as sm
multiprocessing.set_start_method("spawn")
print("started")
script = os.getpid()
def model(series):
    assert series.name == 0 or os.getpid() != script
    return sm.tsa.UnobservedComponents(series, "llevel")
frame = pandas.DataFrame(numpy.random.default_rng(0).normal(size=(30, 45)).cumsum(axis=0))
found = ssfilters.fit_many(frame, model, "kalman", workers=2)
print(len(found.table), found.errors)
"""


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    printed = subprocess.run([sys.executable, tmp_path / "script.py"], check=True, stdout=subprocess.PIPE)
    assert printed.stdout.decode().splitlines() == ["started", "45 {}"]


def test_windows_gets_at_most_61_workers(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert (worker_count(128, 500), worker_count(128, 3)) == (61, 3)


@pytest.mark.slow
def test_this_process_shares_the_items_with_a_worker():
    def slow(item):
        time.sleep(0.05)
        return os.getpid()

    with Workers(1) as workers:
        assert dict(workers.map(slow, [0], lambda: 1.0))[0] != os.getpid()
        found = dict(workers.map(slow, range(20), lambda: 1.0, here=slow))
    assert sorted(found) == list(range(20))
    assert len(set(found.values())) == 2


def configured(series):
    return UC(series, TREND)


@pytest.mark.slow
def test_a_worker_that_would_miss_a_changed_global_is_left_out(monkeypatch):
    monkeypatch.setitem(globals(), "TREND", "lltrend")
    with pytest.warns(UserWarning, match="global was changed"):
        found = ssf.fit_many(FRAME[range(21)], configured, "kalman", workers=2)
    assert found.table["sigma2.trend"].count() == 21


def test_a_model_that_cannot_be_pickled_is_fitted_here():
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="cannot pickle"):
        found = ssf.fit_many(FRAME[range(21)], lambda series: lock and UC(series, TREND), "kalman", workers=2)
    assert len(found.table) == 21


def run_script(folder, text):
    (folder / "script.py").write_text(text)
    done = subprocess.run([sys.executable, folder / "script.py"], check=True, capture_output=True, text=True)
    assert "Traceback" not in done.stderr and "left out" not in done.stderr
    return done.stdout.split()


SHORT = """
import multiprocessing
from ssfilters.workers import Workers
with Workers(1) as workers:
    print(len(list(workers.map(abs, range(5), float, here=abs))), len(multiprocessing.active_children()))
"""


@pytest.mark.slow
def test_short_work_starts_no_process(tmp_path):
    assert run_script(tmp_path, SHORT) == ["5", "0"]


STARTING = """
import multiprocessing, time
from ssfilters.workers import Workers
def until_a_process_starts(item):
    while not multiprocessing.active_children():
        time.sleep(0.05)
with Workers(1, ["slow_to_import"]) as workers:
    print(len(list(workers.map(abs, [0], float, here=until_a_process_starts))))
"""
# The script ends after the process exists, and before its executor knows to stop it at exit.
SLOW_LAUNCH = """
import time
from joblib.externals.loky import ProcessPoolExecutor as Pool
manage = Pool._start_executor_manager_thread
Pool._start_executor_manager_thread = lambda self: (time.sleep(0.5), manage(self))
"""


@pytest.mark.parametrize("setup", ["", SLOW_LAUNCH], ids=["importing", "launching"])
@pytest.mark.slow
def test_exit_does_not_wait_for_a_starting_worker(tmp_path, setup):
    marker = tmp_path / "imported"
    (tmp_path / "slow_to_import.py").write_text(f"import time; time.sleep(30); open({str(marker)!r}, 'w')")
    assert run_script(tmp_path, setup + STARTING) == ["1"]
    assert not marker.exists()


OWN_RULE = """
import numpy, pandas, ssfilters as ssf, statsmodels.api as sm
from ssfilters.rules import Filter, Rule, apply_scale, gain_rule
@gain_rule
def halve(step):
    step.scale[:] = 0.5
    apply_scale(step)
class Halved(Filter):
    def rule(self, values, system):
        return Rule(halve, feeds_back=False)
frame = pandas.DataFrame(numpy.random.default_rng(0).normal(size=(30, 21)).cumsum(axis=0))
ours = ssf.fit_many(frame, "level", Halved, workers=2).table["llf"]
known = ssf.fit_many(frame, "level", lambda model: ssf.GainScaled(model, 0.5), workers=1).table["llf"]
print(numpy.allclose(ours, known, rtol=0, atol=1e-4))
halved = Halved(sm.tsa.UnobservedComponents(frame[0], "llevel"))
one, two = (halved.sample(100, 100, 4, seed=0, cores=cores).posterior for cores in (1, 2))
print(one.equals(two))
"""


@pytest.mark.slow
def test_a_rule_defined_in_the_script_works_on_workers(tmp_path):
    assert run_script(tmp_path, OWN_RULE) == ["True", "True"]


INTERRUPTED = """
import os, signal, threading
from ssfilters import workers
workers._cores = lambda: 2
signal.signal(signal.SIGINT, signal.default_int_handler)
# As polars does, so that the system resumes a wait after the signal.
signal.siginterrupt(signal.SIGINT, False)
heard, ended = threading.Event(), []
def job(item):
    if item:
        heard.wait(0.5)
        os.kill(os.getpid(), signal.SIGINT)
    heard.wait(20)
    ended.append(item)
try:
    workers.in_threads(job, [0, 1])
except KeyboardInterrupt:
    print(len(ended))
    heard.set()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It needs POSIX signals.")
def test_ctrl_c_ends_a_wait_for_threads_before_they_finish(tmp_path):
    assert run_script(tmp_path, INTERRUPTED) == ["0"]
