"""The adaptive gain, and bias and model error."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssfilters as ssf
from benchmarks.experiments import walk_error
from ssfilters.testbeds import biased_system, random_walk
from tests.examples import example, level


@pytest.mark.slow
@pytest.mark.parametrize(("assumed", "kalman"), [(0.1, 0.519), (0.5, 0.605), (1.0, 0.681), (1.9, 0.758)])
def test_the_random_walk_figures(assumed, kalman):
    first = (1 + assumed) / (2 + assumed)
    errors = [
        walk_error(assumed, ssf.Kalman),
        walk_error(assumed, lambda model: ssf.AdaptiveGain(model, 1.0, "averaged", "adjoint", base=first)),
        walk_error(assumed, lambda model: ssf.AdaptiveGain(model, 0.3, "decreasing", base=first)),
    ]
    assert_allclose(errors, [kalman, 0.529, 0.520], atol=0.012)
    assert errors[2] < 1.01 * walk_error(0.1, ssf.Kalman)


@pytest.mark.parametrize("gradient", ["adjoint", "recursive", "spsa"])
@pytest.mark.parametrize("base", ["kalman", "constant"])
def test_the_gain_settles_at_the_optimum(gradient, base):
    results = ssf.AdaptiveGain(
        random_walk(1.9, dates=30_000).model, 1.0, "decreasing", gradient, base=base
    ).filter()
    assert_allclose(results.effective_gain[-1], 0.270, atol=0.015)


def test_the_constant_schedule_equals_its_formula():
    y = ssf.datasets.load("us_inflation").to_numpy()
    a, P, theta, s, squares, steps, scales = y[0], 4.0, 1.0, 0.0, 0.0, 0, [1.0]
    for value in y[1:]:
        v, F = value - a, P + 3
        squares += s * s / F
        if squares:
            steps += 1
            z = s * v / F / np.sqrt(squares / steps) / (1 + (v * v / F / 16) ** 2) ** 0.25
            theta = np.clip(theta + 0.06 * z / (1 + (z / 16) ** 4) ** 0.25, 0.02, 1.98)
        K = P / F
        a, s, P = a + theta * K * v, (1 - theta * K) * s + K * v, P - theta * (2 - theta) * K * P + 1
        scales.append(theta)
    results = ssf.AdaptiveGain(
        ssf.LinearModel(y, design=1, transition=1, obs_cov=3, state_cov=1), 0.06
    ).filter()
    assert_allclose(results.gain_scale, scales, rtol=1e-9)


def test_inflation_gains_from_a_drifting_gain_and_the_nile_does_not():
    results = ssf.AdaptiveGain(level("us_inflation")).fit()
    assert results.converged
    assert results.llf > -455.528 + 10
    assert_allclose(results.params["rate"], 0.06, atol=0.02)
    assert results.plot_gain().axes[0].lines[0].get_ydata().std() > 0.2
    assert "scale on the gain ran" in " ".join(str(results.summary()).split())
    assert ssf.AdaptiveGain(level()).fit().params["rate"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ssf.datasets.names())
def test_on_no_shipped_series_is_it_below_the_kalman_fit(name):
    y = ssf.datasets.load(name)
    model = sm.tsa.UnobservedComponents(y if y.ndim == 1 else y.iloc[:, 1], "local level")
    assert ssf.AdaptiveGain(model).fit().llf >= ssf.Kalman(model).fit().llf - 1e-8


@pytest.mark.filterwarnings("ignore:With every element")
@pytest.mark.parametrize("structure", ["state", "full"])
@pytest.mark.parametrize("gradient", ["recursive", "spsa"])
def test_several_scales_repair_what_one_cannot_in_any_units(structure, gradient):
    rng = np.random.default_rng(0)
    truth = (rng.standard_normal((6000, 2)) * [0.2, 2]).cumsum(axis=0)
    y = truth + rng.standard_normal(truth.shape)

    def error(state_cov, units=(1, 1), **options):
        variances = np.square(units)
        model = ssf.LinearModel(
            y * units,
            design=np.eye(2),
            transition=np.eye(2),
            obs_cov=variances,
            state_cov=state_cov * variances,
        )
        results = ssf.AdaptiveGain(model, 0.3 if options else 0.0, "decreasing", gradient, **options).filter()
        return np.mean((results.filtered_state.T / units - truth)[3000:] ** 2)

    tuned = error(0.5, structure=structure)
    assert tuned < 1.05 * error(np.array([0.04, 4])) < error(0.5, structure="common")
    assert_allclose(error(0.5, (1e-8, 1e6), structure=structure), tuned, rtol=1e-6)


def test_the_scale_stays_in_the_range_that_the_system_allows():
    y = np.random.default_rng(0).standard_normal(1500) * np.repeat([1, 30, 1], 500)
    model = ssf.LinearModel(y, design=1, transition=2, obs_cov=1, state_cov=1, initial_cov=1)
    fixed = ssf.AdaptiveGain(model, 0.5, base=0.8).filter().gain_scale
    assert (1 - 1 / 2) / 0.8 < fixed.min() < 0.8 < fixed.max() < (1 + 1 / 2) / 0.8
    results = ssf.AdaptiveGain(model, 0.5).filter()
    assert np.abs(results.gain_scale - 1).max() < 1 / 2
    assert results.filtered_state_cov.max() < 1e3


def test_one_outlier_has_a_bounded_pull():
    model = random_walk().model
    y = model.endog[:, 0] + 1e6 * (np.arange(2000) == 1000)
    scales = ssf.AdaptiveGain(model.clone(y), 0.01).filter().gain_scale
    assert np.abs(np.diff(scales)).max() <= 0.16


def test_a_base_gain_that_leaves_out_an_unstable_mode_is_refused():
    model = ssf.LinearModel(
        np.zeros((9, 2)), design=np.eye(2), transition=np.diag([1.1, 1.2]), obs_cov=1, state_cov=1
    )
    with pytest.raises(ValueError, match=r"mode with root 1\.2"):
        ssf.AdaptiveGain(model, 0.1, base=[[0.5, 0], [0, 0]]).filter()


def test_forecast_intervals_are_the_quantiles_of_simulated_paths():
    model, params, future = example("factor")
    results = ssf.AdaptiveGain(model, 0.2).filter(params)
    paths = results.simulate(6, anchor="end", repetitions=10_000, exog=future, rng=1)["y0"]
    upper = results.get_forecast(6, exog=future).summary_frame(alpha=0.2)["mean_ci_upper"]
    assert_allclose(paths.lt(upper, axis=0).mean(axis=1), 0.9, atol=0.02)


def window(every, **options):
    system = {"design": [1, 1], "transition": [[1.02, 0.1], [0, 0.9]], "obs_cov": 0.16, "state_cov": 1}
    return ssf.LinearModel(np.zeros(3), **{**system, **options}).observed_every(every)


def test_errors_add_up_along_the_first_schur_vector():
    shares = [(cov := window(n)["state_cov"])[0, 0] / np.trace(cov) for n in (1, 10, 15, 50)]
    assert_allclose(shares, [0.50, 0.75, 0.83, 0.98], atol=0.005)
    assert_allclose(window(15, state_intercept=0.1)["state_intercept"], [2.5087, 0.7941], atol=5e-5)
    true = window(15)
    cut = true.confined(state_cov=true["state_cov"][0, 0])
    assert_allclose(cut["selection"], [[1], [0]])
    errors = [
        ssf.sensitivity(model, true).steady["actual"] ** 0.5
        for model in (true, cut, true.clone(np.zeros(3), state_cov=1))
    ]
    assert_allclose(errors, [2.639, 3.254, 3.395], atol=5e-4)
    assert true.confined().param_names == ["state_cov"]


@pytest.mark.parametrize("directions", [None, "schur"])
def test_the_two_stages_equal_the_longer_state(directions):
    model = biased_system().model
    model = model.clone(np.where(np.arange(27) == 4, np.nan, model.endog[:, 0]))
    staged, joint = (
        ssf.two_stage_bias(model, directions, initial_cov=9),
        model.with_bias(directions, 9).filter([]),
    )
    assert_allclose(np.hstack([staged.state, staged.bias]), joint.filtered_state.T, rtol=1e-8, atol=1e-8)
    assert_allclose(staged.state_cov, joint.filtered_state_cov.T[:, :2, :2], rtol=1e-8)
    assert "Bias by direction" in staged.summary()


def test_a_diffuse_bias_is_the_drift_of_a_walk():
    y = np.random.default_rng(0).normal(0.5, 1, 200).cumsum()
    results = ssf.LinearModel(y, design=1, transition=1, obs_cov=0, state_cov=1).with_bias().filter([])
    assert_allclose(results.filtered_state[1, -1], np.diff(y).mean())


def test_without_innovations_the_scale_returns_toward_one_by_the_retention():
    y = np.r_[np.arange(12.0), np.full(30, np.nan), 0.0]
    model = ssf.LinearModel(y, design=1, transition=1, obs_cov=1, state_cov=0.1)
    kept, returning = (ssf.AdaptiveGain(model, 0.05, retention=share).filter() for share in (1, 0.8))
    moved, back = (np.ravel(results.gain_scale)[[11, 20]] - 1 for results in (kept, returning))
    assert moved[1] == moved[0] > back[0] > 0
    assert_allclose(back[1], 0.8**9 * back[0])


def test_an_estimated_retention_is_no_worse_than_none():
    plain, free = (ssf.AdaptiveGain(level("us_inflation"), retention=r).fit() for r in (1, None))
    assert free.llf >= plain.llf - 0.05
    with pytest.raises(ValueError, match="between 0 and 1"):
        ssf.AdaptiveGain(level(), retention=1.5)
