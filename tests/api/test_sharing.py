"""A filter and its results can be shared, and nothing that is done to one changes another."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssfilters as ssf
from ssfilters import workers
from ssfilters.gaussian import look_ahead
from tests.examples import example, level

VARIANCES = [15099.0, 1469.1]


def _long_level():
    rng = np.random.default_rng(0)
    y = rng.standard_normal(20_000).cumsum() + rng.standard_normal(20_000)
    y[::7] = np.nan
    return sm.tsa.UnobservedComponents(y, "local level"), np.ones(2)


@pytest.mark.parametrize("kind", [ssf.Kalman, lambda model: ssf.AdaptiveGain(model, 0.02)])
@pytest.mark.parametrize(
    "build", [_long_level, lambda: example("structural")[:2], lambda: example("hand_written")[:2]]
)
def test_threads_get_the_serial_values(kind, build):
    model, params = build()
    shared, points = kind(model), [params * (1 - 0.002 * k) for k in range(40)]

    def evaluate(filter_, point):
        return [
            filter_.loglike(point),
            filter_.filter(point).filtered_state[0, -1],
            *filter_.loglikeobs(point)[-2:],
        ]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(evaluate, [shared] * len(points), points))
    alone = kind(model)
    assert_allclose(found, [evaluate(alone, point) for point in points], rtol=1e-10)


def test_threads_fit_and_differentiate_one_filter():
    shared = ssf.GainScaled(level("us_unemployment"))
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda _: shared.fit(), range(4)))
        scores = list(pool.map(shared.score, [[0.01, 0.05, 0.1 * k] for k in range(1, 17)]))
    assert_allclose([fit.llf for fit in fits], -28.708, atol=1e-3)
    assert_allclose(scores, [shared.score([0.01, 0.05, 0.1 * k]) for k in range(1, 17)], rtol=1e-12)


def test_jobs_in_threads_end_when_their_caller_is_interrupted(monkeypatch):
    monkeypatch.setattr(workers, "_cores", lambda: 2)
    started, stopped = threading.Event(), threading.Event()

    def job(number):
        if number == 0:
            started.wait(60)
            raise KeyboardInterrupt
        try:
            for _ in range(10**7):
                started.set()
                workers.stop_if_abandoned()
        except KeyboardInterrupt:
            stopped.set()

    with pytest.raises(KeyboardInterrupt):
        workers.in_threads(job, [0, 1])
    assert stopped.wait(60)


def test_parameters_that_the_model_holds_stay_held():
    model = level(use_exact_diffuse=True)
    with model.fix_params({"sigma2.irregular": 5000}):
        results, theirs = ssf.Kalman(model).fit(), model.fit(disp=False, method="nm", xtol=1e-6, ftol=1e-12)
    assert results.fixed_params == ["sigma2.irregular"]
    assert_allclose(results.params, theirs.params, rtol=1e-3)
    assert results.model.loglike(results.params.to_numpy()) == results.llf


def test_results_do_not_change_with_their_filter():
    kalman = ssf.Kalman(level())
    results, expected = kalman.filter(VARIANCES), ssf.Kalman(level()).filter(VARIANCES)
    kalman.initialize_known([0.0], [[1.0]])
    assert kalman.loglike(VARIANCES) < expected.llf - 10
    assert_allclose(results.bse, expected.bse)
    assert results.append([900.0]).llf == expected.append([900.0]).llf


@pytest.mark.slow
def test_a_long_simulated_forecast_holds_one_block_of_paths(monkeypatch):
    monkeypatch.setattr(look_ahead, "PATHS", 400)
    monkeypatch.setattr(look_ahead, "_BLOCK", 40_000)
    # A rate this small leaves the gain Kalman's, whose intervals have a closed form.
    results, steps = ssf.AdaptiveGain(level(), 1e-9).filter(VARIANCES), 2000
    results.get_forecast(2)
    tracemalloc.start()
    limits = results.get_forecast(steps).conf_int()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 400 * steps / 2
    exact = ssf.Kalman(level()).filter(VARIANCES).get_forecast(steps).conf_int()
    assert_allclose(np.diff(limits)[[0, 150, -1]], np.diff(exact)[[0, 150, -1]], rtol=0.2)


def test_the_likelihood_does_not_depend_on_what_was_evaluated_first():
    model = sm.tsa.UnobservedComponents(100 * np.log(ssf.datasets.load("us_gdp")), "smooth trend", cycle=True)
    slow, fast, used = [0.5, 0.01, 0.011], [0.5, 0.01, 1.0], ssf.Kalman(model)
    used.loglike(slow)
    assert used.loglike(fast) == ssf.Kalman(model).loglike(fast)


def test_a_prediction_keeps_its_dates_when_another_is_made():
    results = ssf.Kalman(level()).filter(VARIANCES)
    first, _ = results.get_forecast(3), results.get_prediction(0, 2)
    assert list(first.predicted_mean.index.year) == [1971, 1972, 1973]
