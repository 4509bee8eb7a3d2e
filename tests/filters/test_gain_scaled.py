"""At κ ≠ 1 the engine equals the formulas, and the density that it claims."""

import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ssfilters as ssf
from ssfilters.kernels import fast_pass
from tests import reference
from tests.examples import EXAMPLES, HandWritten, example, level

CLOSE = {"rtol": 1e-10, "atol": 1e-10}


def scales_for(model, per_state):
    return 1 + 0.4 * np.cos(np.arange(model.k_states) + 1) if per_state else np.array([0.6])


@pytest.mark.parametrize("per_state", [False, True])
@pytest.mark.parametrize("name", EXAMPLES)
def test_filter_equals_plain_numpy(name, per_state):
    model, params, _ = example(name)
    kappa = scales_for(model, per_state)
    results = ssf.GainScaled(model, per_state=per_state).filter([*params, *kappa])
    wanted = reference.run_filter(model, params, kappa)
    assert_allclose([results.llf, results.llf_obs.sum()], wanted.llf.real, **CLOSE)
    d = results.nobs_diffuse
    assert_allclose(results.filtered_state.T[d:], wanted.filtered[d:], **CLOSE)
    assert_allclose(results.filtered_state_cov.T[d:], wanted.filtered_cov[d:], **CLOSE)


@pytest.mark.parametrize("per_state", [False, True])
@pytest.mark.parametrize("name", ["state_regression", "varmax", "factor", "hand_written"])
def test_smoother_is_the_rts_pass_on_the_filters_own_moments(name, per_state):
    model, params, _ = example(name)
    kappa = scales_for(model, per_state)
    results = ssf.GainScaled(model, per_state=per_state).smooth([*params, *kappa])
    states, covs = reference.rts(reference.run_filter(model, params, kappa))
    d = results.nobs_diffuse
    assert_allclose(results.smoothed_state.T[d:], states[d:], **CLOSE)
    assert_allclose(results.smoothed_state_cov.T[d:], covs[d:], **CLOSE)


@pytest.mark.parametrize("kappa", [1.3, (0.7, 1.2)])
def test_smoothing_through_a_long_diffuse_phase_is_the_limit_of_a_vague_start(kappa):
    y = np.random.default_rng(0).standard_normal(30).cumsum()
    late = np.ones((1, 2, 30))
    late[0, 1, :12] = 0
    model = ssf.LinearModel(y, design=late, transition=np.eye(2), obs_cov=1.0, state_cov=[0.5, 0.1])
    results = ssf.GainScaled(model, kappa=kappa).smooth([])
    model.ssm.initialize_known(np.zeros(2), 1e7 * np.eye(2))

    def gain(t, P, Z, F):
        return np.diag(np.broadcast_to(1.0 if t in (0, 12) else kappa, 2)) @ P @ Z.T / F

    states, covs = reference.rts(reference.run_filter(model, np.zeros(0), gain=gain))
    assert results.nobs_diffuse == 13
    assert_allclose(results.smoothed_state.T, states, atol=1e-5)
    assert_allclose(results.smoothed_state_cov.T, covs, atol=1e-5)


def assert_exact_gradient(model, params, kappa):
    filter_, k = ssf.GainScaled(model, per_state=len(kappa) > 1), len(params)
    point = np.r_[params, kappa]
    wanted = reference.complex_step(lambda at: reference.run_filter(model, at[:k], at[k:]).llf, point)
    assert_allclose(filter_.score(point), wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("per_state", [False, True])
@pytest.mark.parametrize("name", EXAMPLES)
def test_gradient_equals_a_complex_step(name, per_state):
    model, params, _ = example(name)
    assert_exact_gradient(model, params, scales_for(model, per_state))


@pytest.mark.parametrize("tape_bytes", [fast_pass.TAPE_BYTES, 1])
@pytest.mark.parametrize("name", ["sarimax", "varmax", "factor"])
def test_gradient_is_exact_through_the_steady_state_and_checkpoints(name, tape_bytes, monkeypatch):
    monkeypatch.setattr(fast_pass, "TAPE_BYTES", tape_bytes)
    model, params, _ = example(name, dates=300)
    assert_exact_gradient(model, params, [1.2])


@pytest.mark.parametrize(
    ("build", "params"),
    [
        (lambda y: sm.tsa.UnobservedComponents(y, "llevel", exog=np.cos(np.arange(len(y)))), [3.0, 0.8, 0.1]),
        (lambda y: sm.tsa.UnobservedComponents(y, "llevel", autoregressive=1), [3.0, 0.8, 0.0, 0.95]),
        (lambda y: sm.tsa.SARIMAX(y, order=(0, 1, 0), seasonal_order=(0, 0, 1, 12)), [0.0, 5.0]),
    ],
)
def test_gradient_is_exact_where_the_covariance_settles_before_its_derivative(build, params):
    assert_exact_gradient(build(ssf.datasets.load("us_inflation").to_numpy()), params, [1.0])


def test_an_update_that_drops_imaginary_parts_is_differenced():
    class Real(HandWritten):
        def update(self, params, **kwargs):
            super().update(np.real(params), **kwargs)

    model, params, _ = example("hand_written")
    wanted = reference.complex_step(lambda at: reference.run_filter(model, at).llf, params)
    assert_allclose(ssf.Kalman(Real(model.endog, model.exog)).score(params), wanted, rtol=1e-6)


@pytest.mark.parametrize(
    ("kappa", "llf", "mean", "first", "fifth"),
    [
        (0.7, -633.527239, 823.307019, 20908.930, 24073.145),
        (1.0, -633.464564, 798.370293, 20600.258, 26476.658),
        (1.3, -633.977668, 772.759198, 20908.930, 31822.244),
    ],
)
def test_nile_has_its_reference_figures(kappa, llf, mean, first, fifth):
    results = ssf.GainScaled(level(), kappa=kappa).filter([15099, 1469.1])
    forecast = results.get_forecast(5)
    assert_allclose([results.llf, *forecast.predicted_mean], [llf, *[mean] * 5], atol=1e-6, rtol=0)
    assert_allclose(np.asarray(forecast.var_pred_mean)[[0, 4]], [first, fifth], atol=1e-3, rtol=0)


@pytest.mark.parametrize(("name", "per_state"), [("structural", False), ("varmax", True)])
def test_simulated_paths_match_the_forecast_intervals(name, per_state):
    model, params, future = example(name)
    results = ssf.GainScaled(model, per_state=per_state).filter([*params, *scales_for(model, per_state)])
    paths = results.simulate(6, anchor="end", repetitions=20_000, exog=future, rng=0)["y0"]
    frame = results.get_forecast(6, exog=future).summary_frame(alpha=0.2)
    assert paths.index.equals(frame.index)
    for limit, share in (("mean_ci_lower", 0.1), ("mean", 0.5), ("mean_ci_upper", 0.9)):
        error = np.sqrt(share * (1 - share) / 20_000)
        assert_allclose(paths.lt(frame[limit], axis=0).mean(axis=1), share, atol=4 * error)


def test_simulation_at_unit_scale_has_the_models_own_distribution():
    model = sm.tsa.SARIMAX(np.zeros(3), order=(1, 0, 0), measurement_error=True)
    paths = ssf.Kalman(model).simulate([0.8, 0.5, 1.0], 3, repetitions=40_000, rng=1)[:, 0]
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    assert_allclose(np.cov(paths), 0.8**lags / (1 - 0.64) + 0.5 * (lags == 0), atol=0.1)


def test_a_fits_memory_does_not_grow_with_length_times_states_squared():
    y = np.random.default_rng(0).standard_normal(20_000).cumsum()
    y[::50] = np.nan
    filter_ = ssf.Kalman(sm.tsa.UnobservedComponents(y, "llevel", seasonal=40, autoregressive=1))
    tracemalloc.start()
    filter_.score([1.0, 1.0, 0.1, 0.5, 0.5])
    filter_.filter([1.0, 1.0, 0.1, 0.5, 0.5]).forecast(3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * 8 * 20_000 * 41**2


@given(seed=st.integers(0, 10_000), kappa=st.floats(0.05, 1.95), power=st.integers(-8, 9))
def test_random_models_agree_with_numpy_in_any_units(seed, kappa, power):
    rng = np.random.default_rng(seed)
    m, p, c = rng.integers(1, 11), rng.integers(1, 5), 10.0**power
    transition = rng.standard_normal((m, m)) * (rng.random((m, m)) < 0.6)
    transition /= max(1.0, 1.1 * np.abs(np.linalg.eigvals(transition)).max())
    noise, shocks = rng.standard_normal((p, p + 1)), rng.standard_normal((m, rng.integers(1, m + 1)))
    y = np.where(rng.random((40, p)) < 0.2, np.nan, rng.standard_normal((40, p)))
    fixed = {"design": rng.standard_normal((p, m)), "transition": transition}

    def build(c):
        covs = {"obs_cov": noise @ noise.T, "state_cov": shocks @ shocks.T, "initial_cov": np.eye(m)}
        return ssf.LinearModel(c * y, **fixed, **{name: c * c * cov for name, cov in covs.items()})

    wanted = reference.run_filter(build(1.0), np.zeros(0), kappa)
    results = ssf.GainScaled(build(c), kappa=kappa).smooth([])
    assert_allclose(results.llf + np.isfinite(y).sum() * np.log(c), wanted.llf.real, rtol=1e-9)
    assert_allclose(results.filtered_state.T / c, wanted.filtered, rtol=1e-7, atol=1e-8)
    for covs in (results.filtered_state_cov, results.smoothed_state_cov):
        values = np.linalg.eigvalsh(covs.T / c**2)
        assert (values[:, 0] >= -1e-10 * (1 + values[:, -1])).all()


def test_a_quadratic_model_has_statsmodels_matrices_without_its_update(monkeypatch):
    y = np.log(ssf.datasets.load("air_passengers"))
    model = sm.tsa.SARIMAX(y, order=(1, 1, 1), seasonal_order=(1, 1, 1, 12), use_exact_diffuse=True)
    kalman, params = ssf.Kalman(model), np.array([0.2, -0.5, -0.1, -0.45, 0.002])
    kalman.score(params / 2)
    monkeypatch.setattr(kalman.model, "update", None)
    loglike, score = kalman.loglike_and_score(params)
    assert_allclose(loglike, model.loglike(params), rtol=1e-9)
    assert_allclose(
        score, reference.complex_step(lambda at: reference.run_filter(model, at).llf, params), rtol=1e-6
    )
