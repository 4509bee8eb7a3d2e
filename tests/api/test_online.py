"""Online updates, and their saved files."""

import pickle
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents as UC
from statsmodels.tsa.statespace.varmax import VARMAX

import ssfilters as ssf
from ssfilters.io.saved import write_arrays
from ssfilters.named import FILTERS

NILE = ssf.datasets.load("nile")
SAMPLE = Path(__file__).parents[1] / "release" / "saved" / "online_v1.npz"


def started(y=NILE):
    return ssf.Kalman(UC(y, "llevel")).filter([15099.0, 1469.1]).online()


@pytest.mark.parametrize("name", FILTERS)
def test_updates_through_a_file_equal_one_pass(name, tmp_path):
    y = ssf.datasets.load("us_unemployment")
    y.iloc[170] = np.nan
    fit = FILTERS[name](UC(y[:150], "lldtrend")).fit()
    whole, online = fit.append(y[150:]), fit.online()
    for t in range(150, len(y)):
        assert_allclose(online.update(y.iloc[t]), whole.filtered_state[:, t], rtol=1e-7, atol=1e-9)
        if t == 160:
            online.save(tmp_path / "state")
            online = ssf.load(tmp_path / "state")
        if t == 180:
            online = pickle.loads(pickle.dumps(online))
    expected = whole.get_forecast(3).summary_frame()
    assert_allclose(online.get_forecast(3), expected, rtol=1e-7)
    assert list(online.forecast(3).index) == list(expected.index)
    assert_allclose(online.llf, whole.llf)


@pytest.mark.parametrize("in_state", [False, True])
def test_regressors_give_statsmodels_forecast(in_state):
    x, y = np.random.default_rng(0).normal(size=(63, 2)), np.random.default_rng(1).normal(size=60)

    def model(n):
        return SARIMAX(y[:n], x[:n], mle_regression=not in_state, use_exact_diffuse=True)

    params = [0.3, -0.2, 0.5, 1.0][2 * in_state :]
    online = ssf.Kalman(model(40)).filter(params).online()
    for t in range(40, 60):
        online.update(y[t], x[t])
    assert_allclose(online.forecast(3, x[60:]), model(60).filter(params).forecast(3, exog=x[60:]), rtol=1e-6)
    with pytest.raises(ValueError, match="regressors"):
        online.update(1.0)


def test_a_refused_value_changes_nothing():
    online = started()
    before = online.get_forecast(2)
    for value, cause in [(np.inf, "infinite"), ([1, 2], "not 2")]:
        with pytest.raises(ValueError, match=cause):
            online.update(value)
    pd.testing.assert_frame_equal(online.get_forecast(2), before)


def test_a_file_of_version_1_goes_on_as_statsmodels_does():
    online = ssf.load(SAMPLE)
    for value in NILE[80:]:
        online.update(value)
    expected = UC(NILE, "llevel", use_exact_diffuse=True).filter([15099.0, 1469.1]).get_forecast(2)
    assert_allclose(online.get_forecast(2), expected.summary_frame())
    assert online.last_date == NILE.index[-1]


def test_damaged_and_newer_files_are_refused(tmp_path):
    path, data = tmp_path / "state", SAMPLE.read_bytes()
    for broken in (b"", data[: len(data) // 2], b"date,y\n"):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match="damaged"):
            ssf.load(path)
    write_arrays(path, "online filter", 2, {})
    with pytest.raises(ValueError, match="newer"):
        ssf.load(path)


@pytest.mark.slow
def test_a_save_killed_midway_leaves_the_old_file(tmp_path):
    path = tmp_path / "state"
    started().save(path)
    old = path.read_bytes()
    script = f"""
import pathlib, time, numpy, ssfilters
online = ssfilters.load({str(path)!r})
online.update(1.0)
def stall(file, *arrays, **options):
    file.write(b"half"); file.flush(); pathlib.Path({str(tmp_path / "writing")!r}).touch(); time.sleep(99)
numpy.lib.format.write_array = stall
online.save({str(path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", script]) as child:
        while not (tmp_path / "writing").exists() and child.poll() is None:
            time.sleep(0.05)
        child.kill()
    assert (tmp_path / "writing").exists()
    assert path.read_bytes() == old


def sway(x, *rest):
    return np.sin(x)


def test_a_nonlinear_filter_is_loaded_with_its_model(tmp_path):
    y = np.random.default_rng(0).normal(size=30)
    options = {"obs_cov": 1.0, "state_cov": 0.5, "initial_state": [0.0], "initial_cov": 1.0}
    model = ssf.NonlinearModel(y, transition=sway, observation=sway, **options)
    ssf.Kalman(model.clone(y[:20])).filter([]).online().save(tmp_path / "state")
    with pytest.raises(ValueError, match="model="):
        ssf.load(tmp_path / "state")
    online = ssf.load(tmp_path / "state", model)
    assert_allclose(
        [online.update(value) for value in y[20:]], ssf.Kalman(model).filter([]).filtered_state.T[20:]
    )


RNG = np.random.default_rng(2)
Y, X = RNG.normal(size=(43, 2)).cumsum(axis=0), RNG.normal(size=(43, 2))
TIMES = RNG.uniform(0.02, 0.06, 43).cumsum()


def through_a_file(online, path, model=None):
    online.save(path)
    return ssf.load(path, model)


@pytest.mark.parametrize(
    ("build", "params"),
    [
        (lambda n: SARIMAX(Y[:n, 0], X[:n], trend=[1, 1, 1]), [0.2, -0.1, 0.003, 0.3, -0.2, 0.5, 1.0]),
        (
            lambda n: VARMAX(Y[:n], X[:n], trend="ct"),
            [0.1, 0.01, -0.1, 0.02, 0.5, 0.1, -0.2, 0.6, 0.3, -0.1, 0.2, 0.4, 1.0, 0.3, 0.8],
        ),
    ],
)
def test_time_trends_and_leading_regressors_give_statsmodels_forecast(build, params, tmp_path):
    online, series = ssf.Kalman(build(25)).filter(params).online(), build(25).k_endog
    for t in range(25, 40):
        online = through_a_file(online, tmp_path / "state")
        online.update(Y[t, :series], X[t])
    expected = build(40).filter(params)
    assert_allclose(online.forecast(3, X[40:]), expected.forecast(3, exog=X[40:]), rtol=1e-8)
    assert_allclose(online.llf, expected.llf, rtol=1e-8)


def test_inputs_and_matrices_by_date_are_given_with_each_value(tmp_path):
    def dated(part):
        return {"design": X[part].T[None], "obs_cov": np.exp(X[part, 0])[None, None], "inputs": X[part, 1:]}

    def build(n):
        given = dated(slice(n)) | {"obs_cov": ssf.Estimate("scalar", dated(slice(n))["obs_cov"])}
        model = ssf.LinearModel(Y[:n, 0], transition=np.eye(2), state_cov=0.1, input_matrix=[1, 2], **given)
        return ssf.GainScaled(model, 1.2).filter([1.7])

    online, whole = build(25).online(), build(40)
    for t in range(25, 40):
        online = through_a_file(online, tmp_path / "state")
        state = online.update(Y[t, 0], design=X[t], obs_cov=np.exp(X[t, 0]), inputs=X[t, 1])
        assert_allclose(state, whole.filtered_state[:, t], rtol=1e-9)
    for wrong, cause in [({"obs_cov": -1}, "negative"), ({"obs_cov": None}, "obs_cov changes")]:
        with pytest.raises(ValueError, match=cause):
            online.update(1.0, **{"design": X[0], "inputs": 0, **wrong})
    future = dated(slice(40, 43))
    assert_allclose(online.get_forecast(3, **future), whole.get_forecast(3, **future).summary_frame())


def continuous(times):
    options = {"drift": [[0, 1], [-2, -1]], "design": [1, 0], "obs_cov": 0.3, "diffusion_cov": [0, 2]}
    return ssf.AdaptiveGain(ssf.ContinuousModel(Y[: len(times), 0], times=times, **options), 0.1)


def increments(times):
    return ssf.BoundOptimal(0.01 * Y[: len(times), 0], ssf.testbeds.unstable_diffusion(), times=times)


@pytest.mark.parametrize(
    ("build", "times"),
    [
        (continuous, TIMES),
        (continuous, pd.Timestamp("2020") + pd.to_timedelta(20 * TIMES, "D").round("s")),
        (increments, TIMES),
    ],
)
def test_uneven_times_equal_one_pass(build, times, tmp_path):
    first, whole = build(times[:25]), build(times[:40]).filter()
    online = first.filter().online()
    for t in range(25, 40):
        online = through_a_file(online, tmp_path / "state", first)
        assert_allclose(
            online.update(whole.model.endog[t], time=times[t]), whole.filtered_state[:, t], rtol=1e-8
        )
    for time_, cause in [(None, "pass the time"), (times[10], "rise")]:
        with pytest.raises(ValueError, match=cause):
            online.update(0.0, time=time_)
    assert online.last_date == times[39]
    expected = whole.get_forecast(3, times=times[40:]).summary_frame()
    assert_allclose(online.get_forecast(3, times=times[40:]), expected, rtol=1e-7)


def test_values_by_name_may_come_in_any_order():
    frame = pd.DataFrame(Y, columns=["a", "b"])
    model = ssf.LinearModel(frame[:-1], design=np.eye(2), transition=np.eye(2), obs_cov=0, state_cov=1)
    assert_allclose(model.filter().online().update(frame.iloc[-1, ::-1]), Y[-1])


def test_named_regressors_may_come_in_any_order():
    growth = 100 * np.log(ssf.datasets.load("us_macro")).diff().dropna()
    model = UC(growth["consumption"], "llevel", exog=growth[["gdp", "investment"]])
    results = ssf.Kalman(model).fit()
    named, expected = {"investment": 10.0, "gdp": 1.0}, results.forecast(1, exog=[1.0, 10.0])
    with pytest.raises(ValueError, match="must have the keys"):
        results.online().update(1.0, {"investment": 10.0, "GDP": 1.0})
    for exog in (named, pd.Series(named), pd.DataFrame([named])):
        assert_allclose(results.forecast(1, exog=exog), expected)
        assert_allclose((online := results.online()).forecast(1, exog), expected)
        online.update(1.0, exog)
        assert_allclose(online.llf, results.append([1.0], exog=[[1.0, 10.0]]).llf)
