"""The fast loop's robust and wide updates, and its smoother."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import ssfilters as ssf
from benchmarks.experiments import careful_gradient
from ssfilters.kernels import fast_pass

UC = sm.tsa.UnobservedComponents
RNG = np.random.default_rng(0)
Y = np.where(
    np.isin(np.arange(80), [1, 5, 6, 30]), np.nan, RNG.standard_t(3, 80).cumsum() + RNG.standard_t(3, 80)
)
PANEL = np.outer(RNG.normal(size=60), RNG.normal(size=14)) + RNG.standard_t(5, (60, 14))
PANEL[RNG.random(PANEL.shape) < 0.1] = np.nan
LOADINGS = RNG.normal(size=28)
ROBUST = [0.1, 2.5, 0.3, 0.08, 0.9]
ONE_STATE = "y = z*level + b*x + shock\nlevel = t*level[-1] + c + shock"


def common_level(y):
    design = np.linspace(0.5, 2, y.shape[1])[:, None]
    return ssf.LinearModel(
        y, design=design, transition=1, obs_cov=ssf.Estimate("diagonal"), state_cov=ssf.Estimate()
    )


WEIGHTED = {
    "level": lambda: (UC(Y, "llevel"), [1, 2, *ROBUST]),
    "one state, with all its matrices moving": lambda: (
        ssf.Equations(ONE_STATE, {"y": Y, "x": np.cos(np.arange(80.0))}, params=[*"zbtc"]),
        [1.3, 0.4, 0.8, 0.2, 1, 2, *ROBUST],
    ),
    "one state with no noise": lambda: (sm.tsa.SARIMAX(Y, order=(1, 0, 0)), [0.9, 2, *ROBUST]),
    "one state with no shock": lambda: (UC(Y, "dconstant"), [30, *ROBUST]),
    "a nearly normal level": lambda: (UC(Y, "llevel"), [1, 2, 1e-3, *ROBUST[1:]]),
    "a level in tiny units": lambda: (UC(1e-20 * Y, "llevel"), [1e-40, 2e-40, *ROBUST]),
    "a level with κ": lambda: (ssf.GainScaled(UC(Y, "llevel")), [1, 2, 1.2, *ROBUST]),
    "the shock shows a date later": lambda: (UC(Y, "strend"), [1, 0.1, *ROBUST]),
    "no shock shows": lambda: (UC(Y, "lltrend"), [30, 0, 0, *ROBUST]),
    "a lag through a moving T": lambda: (UC(Y, "strend", autoregressive=2), [1, 0.1, 0, 0.5, 0.2, *ROBUST]),
    "ARIMA, nearly normal": lambda: (
        sm.tsa.SARIMAX(Y, order=(2, 1, 1), trend="c"),
        [0.1, 0.3, 0.1, 0.2, 2, 1e-3, *ROBUST[1:]],
    ),
    "one factor": lambda: (
        sm.tsa.DynamicFactor(PANEL[:, :3], 1, 2),
        [1, -0.5, 0.7, 1, 2, 1, 0.5, 0.2, *ROBUST],
    ),
    "a common level": lambda: (common_level(PANEL[:, :3]), [1, 2, 1, 0.3, *ROBUST]),
}


def assert_gradient_of_the_general_loop(filter_, params):
    params = np.array(params, float)
    loglike, score = filter_.loglike_and_score(params)
    assert_allclose(loglike, filter_.filter(params).llf_obs.sum(), rtol=1e-12)
    expected = careful_gradient(lambda at: filter_.filter(at).llf_obs.sum(), params)
    assert_allclose(score * params, expected * params, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", WEIGHTED)
def test_the_robust_gradient_is_that_of_the_general_loop(name):
    model, params = WEIGHTED[name]()
    filter_ = ssf.Robust(model)
    assert filter_.__problem__().engine.exact
    assert_gradient_of_the_general_loop(filter_, params)


@pytest.mark.parametrize("name", WEIGHTED)
def test_the_robust_trace_is_that_of_the_general_loop(name):
    model, params = WEIGHTED[name]()
    engine, params = ssf.Robust(model).__problem__().engine, np.array(params, float)
    found, expected = engine.trace(params), engine.history(params)
    assert_array_equal(found.kinds, expected.kinds)
    for field in "innovations", "variances":
        assert_allclose(*(getattr(of, field)[found.kinds > 0] for of in (found, expected)), rtol=1e-10)
    assert_allclose(found.densities, expected.densities, rtol=1e-10)
    assert engine.family(params) == engine.fixed(params).family


@pytest.mark.parametrize("seed", range(40))
def test_any_robust_filter_of_one_state_has_the_general_loops_likelihood(seed):
    rng = np.random.default_rng(seed)
    unit, y = 10.0 ** rng.choice([-140, 0, 0, 100]), rng.standard_t(2, 300).cumsum()
    y[rng.random(300) < rng.choice([0, 0.1, 0.9])] = np.nan
    noises = unit**2 * np.array([[0, 1], [1, 0], [1, 1e-14], [2, 3]])[rng.integers(4)]
    model = ssf.LinearModel(
        unit * y,
        design=rng.choice([1, -0.01]),
        transition=rng.choice([1, 0, -0.7]),
        obs_cov=noises[0],
        state_cov=noises[1],
    )
    choices = [0, 1e-5, 3e-3, 0.4], [1, 3, 100], [0, 0.5, 1], [0, 0.1, 0.5], [0, 0.9, 0.999]
    engine, params = ssf.Robust(model).__problem__().engine, np.array([*map(rng.choice, choices)])
    assert engine.exact
    expected = engine.history(params).densities.sum() + engine.start.offset
    assert_allclose([engine.loglike(params), engine.loglikeobs(params).sum()], expected, rtol=1e-9)


@pytest.mark.parametrize("name", ["wide", "level", "a lag through a moving T"])
def test_checkpoints_change_no_gradient(name, monkeypatch):
    def score():
        if name == "wide":
            return ssf.GainScaled(common_level(PANEL)).score([*np.linspace(1, 2, 14), 0.3, 0.8])
        model, params = WEIGHTED[name]()
        return ssf.Robust(model).score(params)

    whole = score()
    monkeypatch.setattr(fast_pass, "TAPE_BYTES", 1)
    assert_allclose(score(), whole, rtol=1e-10)


def test_a_wide_model_has_statsmodels_likelihood_score_and_smoother():
    model, params = (
        sm.tsa.DynamicFactor(PANEL, 2, 1),
        np.r_[LOADINGS, np.linspace(0, 2, 14), 0.5, 0.1, 0.1, 0.3],
    )
    model.ssm.tolerance = 0
    kalman, expected = ssf.Kalman(model), model.smooth(params, cov_type="none")
    found = kalman.smooth(params)
    assert kalman.__problem__().engine.fast.updates.wide
    assert_allclose(found.llf, expected.llf, rtol=1e-11)
    assert_allclose(kalman.score(params), model.score(params), rtol=1e-6)
    assert_allclose(found.smoothed_state, expected.smoothed_state, atol=1e-10)
    assert_allclose(found.smoothed_state_cov, expected.smoothed_state_cov, atol=1e-10)


@pytest.mark.parametrize("scales", [[1.0], [1.3], [1.3, 0.8]])
def test_a_scale_acts_on_a_wide_model_as_on_the_joint_update(scales):
    filter_ = ssf.GainScaled(sm.tsa.DynamicFactor(PANEL[:25], 2, 1), per_state=len(scales) > 1)
    assert_gradient_of_the_general_loop(filter_, np.r_[LOADINGS, np.ones(14), 0.5, 0.1, 0.1, 0.3, scales])


def test_a_wide_model_resolves_its_diffuse_start_jointly():
    assert_gradient_of_the_general_loop(
        ssf.GainScaled(common_level(PANEL[:25])), [*np.linspace(1, 2, 14), 0.3, 0.8]
    )


def test_correlated_noise_keeps_a_wide_model_on_the_joint_update():
    model = sm.tsa.DynamicFactor(PANEL[:20, :12], 1, 1, error_cov_type="unstructured")
    params = np.r_[LOADINGS[:12], np.eye(12)[np.tril_indices(12)], 0.5]
    model.ssm.tolerance = 0
    assert_allclose(ssf.Kalman(model).score(params), model.score(params), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("kappa", [1.0, 0.7, 1.3])
@pytest.mark.parametrize(
    "options", [{"seasonal": 4}, {"autoregressive": 1}, {"exog": np.cos(np.arange(80.0))}]
)
def test_the_fast_smoother_is_the_careful_one(options, kappa):
    model = UC(Y, "lltrend", mle_regression=False, **options)
    results = ssf.GainScaled(model, kappa).smooth([1, 0.5, 0.01, 0.2, 0.6][: len(model.param_names)])
    states, covs, passes = results.smoothed_state, results.smoothed_state_cov, results.__fit__().passes
    assert "smoothed" not in vars(passes)
    assert_allclose(states.T, passes.smoothed.states, atol=1e-9)
    assert_allclose(covs.T, passes.smoothed.covs, atol=1e-9)
