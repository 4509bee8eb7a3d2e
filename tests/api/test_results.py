"""Results behave as statsmodels users expect, for the filter's own gain."""

import copy
import inspect
import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import ssfilters as ssf
from tests import reference
from tests.examples import EXAMPLES, example, level

VARIANCES = [15099, 1469.1]


@pytest.mark.parametrize("split", [2, 50])
@pytest.mark.parametrize("name", EXAMPLES)
def test_append_and_extend_equal_one_run_over_all_the_data(name, split):
    model, params, future = example(name)
    y, x = model.data.orig_endog, model.data.orig_exog
    whole = ssf.GainScaled(model, kappa=1.3).filter(params)
    first = whole.apply(y[:split], exog=x[:split])
    appended = first.append(y[split:], exog=x[split:])
    middle = first.extend(y[split:70], exog=x[split:70])
    extended = middle.extend(y[70:].to_numpy(), exog=x[70:].to_numpy())
    assert_allclose([appended.llf, first.llf + middle.llf + extended.llf], whole.llf, rtol=1e-10)
    assert extended.resid.index.equals(y.index[70:])
    for other in (appended, extended):
        frames = (r.get_forecast(6, exog=future).summary_frame() for r in (other, whole))
        pd.testing.assert_frame_equal(*frames, rtol=1e-9)


def test_new_data_must_follow_the_sample():
    results = ssf.Kalman(level()).filter(VARIANCES)
    with pytest.raises(ValueError, match="1971-01-01 to 1972-01-01"):
        results.extend(ssf.datasets.load("nile")[-2:])


def test_refit_after_append_equals_a_fit_of_all_the_data():
    y = ssf.datasets.load("us_unemployment")
    first = ssf.GainScaled(sm.tsa.UnobservedComponents(y[:150], "llevel")).fit()
    assert_allclose(first.append(y[150:], refit=True).llf, -28.71, atol=5e-3)
    assert_allclose(first.append(y[150:]).params, first.params)


@pytest.mark.parametrize(
    ("exog", "message"), [(None, r"shape \(3, 1\)"), (np.ones(2), r"\(3, 1\), not \(2,\)")]
)
def test_a_forecast_without_future_regressors_gives_the_shape_needed(exog, message):
    model, params, _ = example("sarimax")
    with pytest.raises(ValueError, match=message):
        ssf.Kalman(model).filter(params).forecast(3, exog=exog)


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("name", EXAMPLES)
def test_saved_results_still_forecast_and_update(name, remove_data):
    model, params, future = example(name)
    results = ssf.GainScaled(model).filter([*params, 0.7])
    new = np.ones((2, model.k_endog))
    wanted = (
        results.forecast(6, exog=future),
        results.extend(new, exog=future[:2]).forecast(4, exog=future[2:]),
    )
    file = io.BytesIO()
    results.save(file, remove_data=remove_data)
    loaded = pickle.loads(file.getvalue())
    assert loaded.forecast(6, exog=future).equals(wanted[0])
    assert loaded.extend(new, exog=future[:2]).forecast(4, exog=future[2:]).equals(wanted[1])
    assert "kappa" in str(loaded.summary())
    assert (model.endog[5:9].tobytes() in file.getvalue()) != remove_data


def test_a_filter_never_changes_its_model():
    model, params, _ = example("sarimax")
    model.update(params)
    before = copy.deepcopy(model.ssm.transition), model.loglike(params)
    ssf.GainScaled(model).fit().summary()
    assert np.array_equal(model.ssm.transition, before[0])
    assert model.loglike(params) == before[1]


def test_results_are_not_changed_by_later_use_of_their_filter():
    filter_ = ssf.GainScaled(level())
    results = filter_.filter([*VARIANCES, 0.7])
    filter_.fit()
    assert_allclose(results.forecast(1), 823.307019)


def test_the_reported_gain_is_the_scaled_one():
    results = ssf.GainScaled(level(), kappa=0.7).filter(VARIANCES)
    steps = np.diff(results.predicted_state[0]) / results.forecasts_error[0]
    assert_allclose(results.filter_results.kalman_gain[0, 0], steps)
    assert_allclose(results.effective_gain, steps)
    assert results.gain_scale.tolist() == [1.0] + [0.7] * 99
    assert np.isnan(results.standardized_forecasts_error[0, 0])


def test_information_matrices_use_the_scaled_gain():
    model, point = level(), np.array([*VARIANCES, 0.7])

    def moments(at):
        run = reference.run_filter(model, at[:2], at[2])
        return np.array([run.forecasts[1:, 0], run.predicted_cov[1:, 0, 0] + at[0]])

    slopes = np.array(
        [(moments(point + h) - moments(point - h)) / (2 * h.sum()) for h in np.diag(1e-5 * point)]
    )
    F = moments(point)[1]
    wanted = (slopes[:, 0] / F) @ slopes[:, 0].T + 0.5 * (slopes[:, 1] / F**2) @ slopes[:, 1].T
    filter_ = ssf.GainScaled(model)
    assert_allclose(100 * filter_.observed_information_matrix(point), wanted, rtol=1e-5)
    assert_allclose(filter_.score_obs(point).sum(axis=0), filter_.score(point), rtol=1e-5)
    free = filter_.untransform_params(point)
    by_free = sm.tools.numdiff.approx_fprime(free, filter_.loglike, args=(False,), centered=True)
    assert_allclose(filter_.score(free, transformed=False), by_free, rtol=1e-4)


def test_what_rests_on_the_kalman_gain_works_for_kalman_alone():
    y = ssf.datasets.load("us_inflation")
    model, params = sm.tsa.SARIMAX(y[:-1], order=(1, 0, 1)), [0.9, -0.4, 5.0]
    ours, theirs = ssf.Kalman(model).smooth(params), model.smooth(params)
    assert_allclose(
        ours.news(y, start=202, periods=2).total_impacts, theirs.news(y, start=202, periods=2).total_impacts
    )
    assert_allclose(ours.impulse_responses(4), theirs.impulse_responses(4))
    assert_allclose(ours.get_smoothed_decomposition()[0], theirs.get_smoothed_decomposition()[0], atol=1e-10)
    shocks = {"measurement_shocks": np.zeros(3), "state_shocks": np.ones(3), "initial_state": np.zeros(2)}
    assert_allclose(ours.simulate(3, **shocks), theirs.simulate(3, **shocks))
    smoother = ours.model.simulation_smoother()
    smoother.simulate()
    assert_allclose(smoother.simulated_state[0], y[:-1])


# The arguments with which the walk below calls a member.
POINT = [*VARIANCES, 0.7]
NILE = ssf.datasets.load("nile")
ON_PARAMS = "filter smooth handle_params hessian information loglike loglikeobs observed_information_matrix"
ON_PARAMS += (
    " opg_information_matrix score score_obs transform_jacobian transform_params untransform_params update"
)
MODEL_CALLS = dict.fromkeys([*ON_PARAMS.split(), "impulse_responses", "predict"], (POINT,)) | {
    "clone": (NILE,),
    "fit_constrained": ({"kappa": 0.5},),
    "fix_params": ({"kappa": 0.5},),
    "simulate": (POINT, 5),
    "initialize_known": ([1000.0], [[1e4]]),
}
RESULTS_CALLS = dict.fromkeys(["t_test", "f_test", "wald_test"], ("sigma2.level = 1",)) | {
    "append": ([900.0],),
    "extend": ([900.0],),
    "apply": (NILE,),
    "news": (NILE,),
    "info_criteria": ("aic",),
    "simulate": (5,),
    "save": (io.BytesIO(),),
    "load": (io.BytesIO(pickle.dumps(1)),),
    "t_test_pairwise": ("kappa",),
}
REFUSED = {
    "model": """from_formula impulse_responses initialize_statespace predict set_conserve_memory
        set_filter_method set_inversion_method set_smoother_output set_stability_method simulation_smoother
        tolerance""",
    "results": """get_smoothed_decomposition impulse_responses initialize news smoothing_error
        t_test_pairwise wald_test_terms""",
}


@pytest.mark.parametrize("kind", ["model", "results"])
def test_every_inherited_member_works_or_says_why_it_has_no_meaning(kind):
    plain = MLEModel(NILE, k_states=1) if kind == "model" else MLEModel.smooth(level(), VARIANCES)._results
    calls, refused = MODEL_CALLS if kind == "model" else RESULTS_CALLS, []
    specific = set(dir(level().smooth(VARIANCES)._results)) - set(dir(MLEResults)) - set(vars(plain))
    specific |= {"specification"}
    for name in sorted(
        set(dir(plain))
        - specific
        - {n for n in dir(type(plain)) if kind == "results" and n not in dir(MLEResults)}
    ):
        if name.startswith("_"):
            continue
        filter_ = ssf.GainScaled(level())
        results = filter_.fit_constrained({"kappa": 0.7})
        try:
            member = getattr(filter_ if kind == "model" else results, name)
            if inspect.ismethod(member):
                member(*calls.get(name, ()))
        except NotImplementedError as error:
            assert len(str(error)) > 40, name
            refused.append(name)
    assert refused == sorted(REFUSED[kind].split())


def test_the_plain_recursions_cannot_be_reached_through_ssm():
    filter_ = ssf.GainScaled(level())
    filter_.update(POINT)
    assert filter_.ssm["obs_cov"] == filter_["obs_cov"] == 15099
    with pytest.raises(AttributeError, match="ignore the filter's gain"):
        filter_.ssm.filter()


def test_diagnostics_skip_gaps_and_diffuse_dates():
    results = ssf.Kalman(sm.tsa.UnobservedComponents(ssf.datasets.load("co2"), "lltrend")).fit()
    errors = (results.resid / np.sqrt(results.forecasts_error_cov[0, 0]))[2:].dropna()
    assert_allclose(
        results.test_serial_correlation(None, lags=[3])[0, 0], sm.stats.acorr_ljungbox(errors, [3])["lb_stat"]
    )
    assert_allclose(results.mse, np.mean(results.resid[2:] ** 2))
    assert "nan" not in str(results.summary())
    assert len(results.plot_diagnostics().axes) == 4


def test_plots_draw_the_results_own_figures():
    results = ssf.GainScaled(level(), kappa=0.7).filter(VARIANCES)
    assert_allclose(results.plot_fit().axes[0].lines[1].get_ydata(), results.fittedvalues[1:])
    assert_allclose(results.plot_forecast(3).axes[0].lines[1].get_ydata(), 823.307019)
    assert_allclose(results.plot_gain().axes[0].lines[0].get_ydata()[1:], 0.7)


def test_arrays_give_parameters_by_name_and_by_position():
    results = ssf.GainScaled(sm.tsa.UnobservedComponents(NILE.to_numpy(), "llevel")).filter(POINT)
    assert results.params["kappa"] == results.params[-1] == 0.7
    assert isinstance(results, MLEResults)
    assert isinstance(results.forecast(2), np.ndarray)
    assert results.plot_forecast(2).axes[0].lines[1].get_xdata().tolist() == [100, 101]


def test_a_fit_keeps_nothing_by_date_until_asked():
    results = ssf.GainScaled(level()).fit()
    assert not {"_means", "_full", "_smoothed"} & set(vars(results.filter_results))
    results.summary(), results.forecast(3)
    assert not {"_full", "_smoothed"} & set(vars(results.filter_results))


@pytest.mark.slow
def test_import_loads_no_heavy_optional_package():
    code = (
        "import sys, ssfilters; print([m for m in ('arviz', 'matplotlib.pyplot', 'dask') if m in "
        "sys.modules])"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )
