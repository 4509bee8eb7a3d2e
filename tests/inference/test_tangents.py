"""The general loop's gradient on dual numbers."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssfilters as ssf
from benchmarks.experiments import careful_gradient
from ssfilters.gaussian import tangents

RNG = np.random.default_rng(0)
Y = np.where(np.arange(60) % 17 == 5, np.nan, RNG.standard_t(4, 60))
PAIR = np.column_stack([Y, np.roll(Y, 1) + RNG.normal(size=60)])


def move(x, params, t):
    bent = params.a * np.sin(x[0]) + params.b * math.tanh(x[1]) ** 3 / (1 + x[0] ** 2)
    return np.array([bent, 0.1 * math.atan2(x[0], 2.0 + np.exp(-np.hypot(x[1], 1.0))) + params.c * x[1]])


def see(x, params, t):
    return x[0] + math.log1p(np.sqrt(1 + x[1] * x[1])), np.cos(params.a * x[1])


def by_arrays(x, params, t):
    return params.a * np.sin(x) + params.b + params.c


def nonlinear(linearization="unscented", transition=move):
    return ssf.NonlinearModel(
        PAIR,
        transition=transition,
        observation=see,
        obs_cov=ssf.Estimate("full"),
        state_cov=ssf.Estimate("diagonal"),
        initial_state=[0, 0],
        initial_cov=1,
        params={"a": 0.7, "b": 0.2, "c": 0.0},
        linearization=linearization,
    )


def trend():
    return sm.tsa.UnobservedComponents(np.nancumsum(Y) + Y, "lltrend", autoregressive=1)


FILTERS = {
    "unscented": lambda: ssf.Kalman(nonlinear()),
    "statistical, scaled": lambda: ssf.GainScaled(nonlinear("statistical")),
    "extended": lambda: ssf.Kalman(nonlinear("extended")),
    "robust by series": lambda: ssf.Robust(nonlinear(), groups="series"),
    "robust on scaled": lambda: ssf.Robust(ssf.GainScaled(trend())),
    "regularized": lambda: ssf.Regularized(trend()),
}


@pytest.fixture(autouse=True)
def short_series_pay(monkeypatch):
    monkeypatch.setattr(tangents, "LEAST_WORK", 0)


def away_from_the_start(filter_):
    return 0.9 * filter_.start_params + 0.02


@pytest.mark.parametrize("name", FILTERS)
def test_the_gradient_is_that_of_careful_differences(name):
    filter_ = FILTERS[name]()
    problem, params = filter_.__problem__(), away_from_the_start(filter_)
    loglike, score = tangents.dual_gradient(problem.engine, problem.space, params, problem.free)
    assert_allclose(loglike, filter_.loglike(params), rtol=1e-10)
    # This one likelihood bends within a long step, and rounding spoils a short one. One must agree.
    shares = (1e-3, 1e-4, 1e-5) if name == "robust by series" else (1e-3,)
    steps = np.array([careful_gradient(filter_.loglike, params, share) for share in shares])
    expected = steps[np.abs(steps - score).argmin(axis=0), np.arange(params.size)]
    assert_allclose(score * params, expected * params, rtol=1e-6, atol=1e-7)


def test_zeros_lose_no_derivative(monkeypatch):
    # A coefficient and a covariance at zero, and a variance on its bound.
    filter_ = ssf.Kalman(nonlinear())
    params = np.where(np.array(filter_.param_names) == "state_cov.1", 0.0, filter_.start_params)
    assert (params == 0).sum() == 3
    found = filter_.score(params)
    monkeypatch.setattr(tangents, "LEAST_WORK", math.inf)
    assert_allclose(found, filter_.score(params), rtol=1e-5)


def test_a_function_without_a_dual_form_is_differenced():
    filter_ = ssf.Kalman(nonlinear(transition=by_arrays))
    params = away_from_the_start(filter_)
    assert_allclose(filter_.score(params), careful_gradient(filter_.loglike, params), rtol=1e-5)
    assert filter_.__problem__().engine.tangents is False


def test_a_fit_ends_where_the_one_by_differences_does(monkeypatch):
    found = ssf.Robust(ssf.GainScaled(trend(), 0.8), shift=0.3, persistence=0.9).fit()
    monkeypatch.setattr(tangents, "LEAST_WORK", math.inf)
    assert found.converged
    assert_allclose(found.llf, found.model.fit().llf, rtol=0, atol=1e-5)
