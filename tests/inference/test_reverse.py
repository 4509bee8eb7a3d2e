"""The general loop's gradient by its reverse pass."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssfilters as ssf
from benchmarks.experiments import careful_gradient
from ssfilters._numba.reverse import twins
from ssfilters.gaussian import reverse
from ssfilters.rules import Rule, apply_scale, gain_rule

RNG = np.random.default_rng(0)
Y = np.where(np.arange(60) % 17 == 5, np.nan, RNG.standard_t(4, 60))
PAIR = np.column_stack([Y, np.roll(Y, 1) + RNG.normal(size=60)])
COUNTS = RNG.poisson(np.exp(1 + 0.1 * np.nancumsum(Y))) * 1.0


def move(x, params, t):
    bent = params.a * np.sin(x[0]) + params.b * math.tanh(x[1]) ** 3 / (1 + x[0] ** 2)
    return np.array([bent, 0.1 * math.atan2(x[0], 2.0 + np.exp(-np.hypot(x[1], 1.0))) + params.c * x[1]])


def see(x, params, t):
    return x[0] + math.log1p(np.sqrt(1 + x[1] * x[1])), np.cos(params.a * x[1])


def by_arrays(x, params, t):
    return params.a * np.sin(x) + params.b + params.c


def special(x, params, t):
    u = 0.5 * math.tanh(x[0] + params.c)
    first = math.erf(u) + math.lgamma(2 + u) + math.asin(u) + math.acos(u * u) + math.atan(u) + math.sinh(u)
    second = (
        math.cosh(u) + math.tan(u) + math.expm1(u) + math.log10(2 + u) + (2 + u) ** params.b + abs(x[1]) % 7
    )
    return [params.a * first, 0.2 * max(second, u) + 0.1 * math.asinh(x[1])]


def by_blas(x, params, t):
    return np.dot(np.array([[params.a, params.b], [params.c, 0.5]]), np.sin(x))


@gain_rule
def temper(step):
    step.memory[0] = 0.8 * step.memory[0] + 0.2 * np.sum(step.innovation**2)
    step.scale[:] = 1 / (1 + step.settings[0] * step.memory[0])
    apply_scale(step)


class Tempered(ssf.rules.Filter):
    def __init__(self, model):
        super().__init__(model, {"rate": ssf.Parameter(0.1, (0, 2))})

    def rule(self, values, system):
        return Rule(temper, [values["rate"] ** 2], [values["rate"]])


def factors():
    data = np.column_stack([PAIR, PAIR[::-1], np.roll(PAIR, 7, axis=0)]) + PAIR[:, :1]
    return sm.tsa.DynamicFactor(np.nan_to_num(data) + 0 * np.roll(data, 2, axis=0), 1, 1, error_order=1)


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
    "robust on a held scale": lambda: ssf.Robust(ssf.GainScaled(trend(), 0.7), shift=0.2),
    "regularized": lambda: ssf.Regularized(trend()),
    "arithmetic on arrays": lambda: ssf.Kalman(nonlinear(transition=by_arrays)),
    "special functions": lambda: ssf.Kalman(nonlinear(transition=special)),
    "robust on scales by state": lambda: ssf.Robust(ssf.GainScaled(trend(), per_state=True)),
    "robust on several shocks": lambda: ssf.Robust(factors()),
    "robust in groups": lambda: ssf.Robust(factors(), groups=[[0, 3], [1], [2, 4, 5]]),
    "seasonal, on a rule of the user's": lambda: Tempered(
        sm.tsa.SARIMAX(Y, order=(1, 0, 1), seasonal_order=(0, 1, 1, 4))
    ),
    "counts": lambda: ssf.Counts(
        sm.tsa.UnobservedComponents(COUNTS, "rwdrift", autoregressive=1), "negative_binomial"
    ),
    "gamma": lambda: ssf.Gamma(sm.tsa.UnobservedComponents(COUNTS + 0.5, "rwdrift", autoregressive=1)),
    "regimes": lambda: ssf.Switching(trend(), switching=["sigma2.level"]),
}


@pytest.fixture(autouse=True)
def short_series_pay(monkeypatch):
    monkeypatch.setattr(reverse, "LEAST_WORK", 0)
    monkeypatch.setattr(reverse, "FEWEST", 0)


def away_from_the_start(filter_):
    problem = filter_.__problem__()
    return np.where(problem.free, 0.9 * problem.start_params + 0.02, 0.0)


@pytest.mark.parametrize("name", FILTERS)
def test_the_gradient_is_that_of_careful_differences(name):
    filter_ = FILTERS[name]()
    problem, params = filter_.__problem__(), away_from_the_start(filter_)
    loglike, score = reverse.gradient(problem.engine, problem.space, params, problem.free)
    assert_allclose(
        loglike, problem.engine.history(params).densities.sum() + problem.engine.start.offset, rtol=1e-10
    )
    # This one likelihood bends within a long step, and rounding spoils a short one. One must agree.
    shares = (1e-3, 1e-4, 1e-5) if name == "robust by series" else (1e-3,)
    steps = np.array(
        [np.nan_to_num(careful_gradient(problem.engine.loglike, params, share)) for share in shares]
    )
    expected = steps[np.abs(steps - score).argmin(axis=0), np.arange(params.size)]
    assert_allclose(score * params, expected * params, rtol=1e-6, atol=1e-7)


def test_zeros_lose_no_derivative(monkeypatch):
    # A coefficient and a covariance at zero, and a variance on its bound.
    filter_ = ssf.Kalman(nonlinear())
    params = np.where(np.array(filter_.param_names) == "state_cov.1", 0.0, filter_.start_params)
    assert (params == 0).sum() == 3
    found = filter_.score(params)
    monkeypatch.setattr(reverse, "LEAST_WORK", math.inf)
    assert_allclose(found, filter_.score(params), rtol=1e-5)


def test_a_function_without_a_reverse_is_differenced():
    filter_ = ssf.Kalman(nonlinear(transition=by_blas))
    problem, params = filter_.__problem__(), away_from_the_start(filter_)
    assert np.isnan(reverse.gradient(problem.engine, problem.space, params, problem.free)[1]).all()
    assert_allclose(filter_.score(params), careful_gradient(filter_.loglike, params), rtol=1e-5)


@pytest.mark.parametrize("name", ["robust in groups", "arithmetic on arrays", "regimes"])
def test_a_short_tape_and_a_small_heap_change_nothing(name, monkeypatch):
    params = away_from_the_start(FILTERS[name]())
    expected = FILTERS[name]().score(params)
    monkeypatch.setattr(twins, "_TAPE", 64)
    monkeypatch.setattr(twins, "_HEAP", 8)
    problem = FILTERS[name]().__problem__()
    assert_allclose(
        reverse.gradient(problem.engine, problem.space, params, problem.free)[1], expected, rtol=1e-8
    )


@pytest.mark.parametrize("name", ["sigma2.y1", "loading.f1.y2", "L1.f1.f1", "tail", "shift", "volatility"])
def test_a_linear_models_zeros_have_their_one_sided_derivative(name):
    filter_ = FILTERS["robust in groups"]()
    problem, unit = filter_.__problem__(), np.array(filter_.param_names) == name
    params = away_from_the_start(filter_) * ~unit
    here, near, far = (filter_.loglike(params + k * 1e-6 * unit) for k in range(3))
    found = reverse.gradient(problem.engine, problem.space, params, problem.free)[1][unit]
    assert_allclose(found, [(4 * near - 3 * here - far) / 2e-6], rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e30])
@pytest.mark.parametrize("at", [0.0, 1e-12])
def test_a_zero_that_is_added_to_a_larger_number_keeps_its_derivative(unit, at):
    model = ssf.LinearModel(
        PAIR * unit,
        design=np.eye(2),
        transition=lambda p: [[0.5 + p.d, 0], [0, 0.5]],
        obs_cov=ssf.Estimate("diagonal"),
        state_cov=ssf.Estimate("full"),
        params={"d": ssf.Parameter(0.0)},
    )
    filter_ = ssf.Robust(model)
    start = filter_.start_params
    is_d = np.array(filter_.param_names) == "d"
    params, steps = start + at * is_d, np.diag(1e-6 * np.where(is_d, 1, unit**2))[start == 0]
    expected = [(filter_.loglike(params + step) - filter_.loglike(params - step)) / 2 for step in steps]
    assert len(steps) == 2
    assert_allclose(steps @ filter_.score(params), expected, rtol=1e-4)


def test_a_set_up_that_bends_far_from_the_first_point_is_noticed():
    class Kinked(Tempered):
        def rule(self, values, system):
            return Rule(temper, [min(values["rate"], 0.5 + 0.1 * values["rate"])], [0.0])

    filter_ = Kinked(trend())
    for rate in (0.1, 1.5):
        params = np.append(away_from_the_start(filter_)[:-1], rate)
        assert_allclose(filter_.score(params), careful_gradient(filter_.loglike, params), rtol=1e-6)


def test_a_reverse_that_is_wrong_gives_way_to_differences(monkeypatch):
    right = twins.Twins.differentiate
    monkeypatch.setattr(
        twins.Twins, "differentiate", lambda self, call, weight: right(self, call, 1.01 * weight)
    )
    filter_ = FILTERS["regularized"]()
    params = away_from_the_start(filter_)
    assert_allclose(filter_.score(params), careful_gradient(filter_.loglike, params), rtol=1e-5)


def test_a_fit_ends_where_the_one_by_differences_does(monkeypatch):
    found = ssf.Robust(ssf.Regularized(trend(), 0.2), shift=0.3, persistence=0.9).fit()
    monkeypatch.setattr(reverse, "LEAST_WORK", math.inf)
    assert found.converged
    assert_allclose(found.llf, found.model.fit().llf, rtol=0, atol=1e-5)
