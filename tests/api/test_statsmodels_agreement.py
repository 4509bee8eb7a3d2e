"""At κ = 1 everything equals statsmodels, and KFAS."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace import mlemodel
from statsmodels.tsa.statespace.initialization import Initialization

import ssfilters as ssf
from tests.examples import EXAMPLES, example, level

CLOSE = {"rtol": 1e-8, "atol": 1e-8}


@pytest.fixture(scope="module", params=EXAMPLES)
def pair(request):
    model, params, future = example(request.param)
    ours = ssf.GainScaled(model).smooth([*params, 1.0])
    return ours, model.smooth(params, cov_type="none"), future


def test_unit_gain_scale_reproduces_the_kalman_likelihood(pair):
    ours, theirs, _ = pair
    assert_allclose(ours.llf, theirs.llf, **CLOSE)
    assert_allclose(ours.llf_obs, theirs.llf_obs, **CLOSE)
    assert_allclose(ours.model.loglikeobs(ours.params), theirs.llf_obs, **CLOSE)
    assert ours.nobs_diffuse == theirs.nobs_diffuse
    assert ours.df_model == theirs.df_model + 1


@pytest.mark.parametrize(
    "name",
    [
        "filtered_state",
        "filtered_state_cov",
        "predicted_state_cov",
        "smoothed_state",
        "smoothed_state_cov",
        "forecasts",
        "forecasts_error",
        "forecasts_error_cov",
        "smoothed_state_disturbance",
        "smoothed_state_disturbance_cov",
    ],
)
def test_figures_by_date_equal_statsmodels(pair, name):
    ours, theirs, _ = pair
    assert_allclose(getattr(ours, name), getattr(theirs, name), **CLOSE)


def test_gain_and_autocovariance_equal_statsmodels_past_the_diffuse_dates(pair):
    ours, theirs, _ = pair
    d = ours.nobs_diffuse
    assert_allclose(
        ours.filter_results.kalman_gain[..., d:], theirs.filter_results.kalman_gain[..., d:], **CLOSE
    )
    assert_allclose(ours.smoothed_state_autocov[..., d:-1], theirs.smoothed_state_autocov[..., d:-1], **CLOSE)
    seen = ~np.isnan(ours.forecasts_error)
    noise = ours.smoothed_measurement_disturbance[seen]
    assert_allclose(noise, theirs.smoothed_measurement_disturbance[seen], **CLOSE)


@pytest.mark.parametrize(
    "options",
    [
        {"start": 90},
        {"start": 92},
        {"start": 30, "dynamic": 45},
        {"start": "2005-01-01", "dynamic": "2010-01-01"},
        {"start": 30, "information_set": "filtered"},
        {"start": 30, "information_set": "smoothed", "signal_only": True},
    ],
)
def test_predictions_equal_statsmodels(pair, options):
    ours, theirs, future = pair
    mine, wanted = (r.get_prediction(end=95, exog=future, **options) for r in (ours, theirs))
    assert_allclose(mine.predicted_mean, wanted.predicted_mean, **CLOSE)
    assert_allclose(mine.var_pred_mean, wanted.var_pred_mean, **CLOSE)
    assert mine.predicted_mean.index.equals(wanted.predicted_mean.index)
    # Where a variance is exactly zero, statsmodels' interval is the root of its rounding, or NaN.
    if "information_set" not in options:
        pd.testing.assert_frame_equal(mine.summary_frame(), wanted.summary_frame(), check_freq=False, **CLOSE)
        pd.testing.assert_frame_equal(
            mine.conf_int(alpha=0.2), wanted.conf_int(alpha=0.2), check_freq=False, **CLOSE
        )


def test_an_approximate_diffuse_start_is_replaced_unless_inherited():
    params = [15099, 1469.1]
    assert_allclose(
        ssf.Kalman(level()).loglike(params), level(use_exact_diffuse=True).loglike(params), **CLOSE
    )
    assert_allclose(ssf.Kalman(level(), diffuse="inherit").loglike(params), level().loglike(params), **CLOSE)


@pytest.mark.parametrize("cov_type", ["opg", "oim", "approx", "robust", "robust_approx"])
def test_standard_errors_equal_statsmodels(cov_type):
    model = sm.tsa.SARIMAX(ssf.datasets.load("us_inflation"), order=(1, 0, 1), trend="c")
    ours = ssf.Kalman(model).fit(cov_type=cov_type)
    assert_allclose(ours.bse, model.smooth(ours.params, cov_type=cov_type).bse, rtol=1e-3)


def test_a_concentrated_scale_becomes_a_parameter():
    model = sm.tsa.SARIMAX(ssf.datasets.load("us_inflation"), order=(1, 0, 0), concentrate_scale=True)
    ours, theirs = ssf.Kalman(model).fit(), model.fit(disp=False)
    assert_allclose(
        [ours.llf, ours.params["scale"], ours.scale], [theirs.llf, theirs.scale, theirs.scale], rtol=1e-5
    )


def _growth(missing=False):
    levels = sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons"]]
    growth = 400 * np.diff(np.log(levels.to_numpy()[:21]), axis=0)
    if missing:
        growth[:5, 0] = growth[8:12] = np.nan
    return growth


def _kfas_case(name):
    single = np.r_[10.2394, 4.2039, 6.123123, np.ones(7)]
    pair = np.vstack([[10.2394, 8.2304], np.ones((9, 2))])
    var = [0.5, 0.3, 0.2, 0.4, 2**0.5, 0, 3**0.5]
    common = {"obs_cov": np.eye(2), "state_cov": 3.2324}
    if name == "local_level":
        return sm.tsa.UnobservedComponents(np.r_[10.2394, np.ones(9)], "llevel"), [1.993, 8.253]
    if name.startswith("local_linear_trend"):
        single[1] = np.nan if name.endswith("missing") else single[1]
        return sm.tsa.UnobservedComponents(single, "lltrend"), [1.993, 8.253, 2.334]
    if name == "common_level":
        return ssf.LinearModel(
            pair, design=[[1, 0], [0.1111, 1]], transition=np.eye(2), selection=[1, 0], **common
        ), []
    if name == "common_level_restricted":
        return ssf.LinearModel(pair, design=[1, 0.1111], transition=1, **common), []
    if name == "dfm":
        model, params = (
            sm.tsa.DynamicFactor(_growth(), k_factors=1, factor_order=2),
            [0.5, 1, 1.5, 2, 0.9, 0.1],
        )
    else:
        noisy = name.endswith("error")
        model = sm.tsa.VARMAX(
            _growth(name.endswith("missing")), order=(1, 0), trend="n", measurement_error=noisy
        )
        params = var + [4, 5] * noisy
    model.ssm.initialize(Initialization(model.k_states, "diffuse"))
    return model, params


@pytest.mark.parametrize(
    "name",
    [
        "local_level",
        "local_linear_trend",
        "local_linear_trend_missing",
        "common_level",
        "common_level_restricted",
        "var1",
        "var1_measurement_error",
        "var1_missing",
        "dfm",
    ],
)
def test_exact_diffuse_outputs_equal_those_of_kfas(name):
    folder = Path(mlemodel.__file__).parent / "tests" / "results"
    kfas = pd.read_csv(folder / f"results_exact_initial_{name}_R.csv")
    model, params = _kfas_case(name)
    results = ssf.Kalman(model).smooth(params)
    model.ssm.initialize_diffuse()
    reference_results = mlemodel.MLEModel.smooth(model, np.array(params), cov_type="none")
    n, m, d = results.nobs, model.k_states, results.nobs_diffuse

    def columns(prefix):
        return kfas.filter(regex=rf"^{prefix}_\d+$").to_numpy()[:n]

    assert_allclose(
        results.llf + 0.5 * np.log(2 * np.pi) * (columns("Finf") > 0).sum(), kfas["llf"][0], **CLOSE
    )
    # At the diffuse dates of two models, KFAS's files have states that neither statsmodels nor we reproduce.
    first = d if name in ("common_level_restricted", "dfm") else 0
    assert_allclose(results.smoothed_state, reference_results.smoothed_state, **CLOSE)
    assert_allclose(results.filtered_state.T[first:], columns("att")[first:], **CLOSE)
    assert_allclose(results.smoothed_state.T[first:], columns("alphahat")[first:], **CLOSE)
    for covs, prefix, skip in (
        (results.smoothed_state_cov, "V", first),
        (results.predicted_state_cov, "P", d),
    ):
        ours, summed = covs.T.reshape(-1, m * m)[skip:n], f"sum{prefix}" in kfas
        wanted = kfas[f"sum{prefix}"].to_numpy() if summed else columns(prefix)
        assert_allclose(ours.sum(axis=1) if summed else ours, wanted[skip:n], **CLOSE)


@pytest.mark.parametrize("options", [{}, {"original_scale": True}, {"original_scale": False}])
def test_a_standardised_factor_model_has_statsmodels_units(options):
    rng = np.random.default_rng(0)
    y = (rng.normal(size=(60, 1)) + rng.normal(size=(60, 3))) * [1, 10, 100] + 5
    model = sm.tsa.DynamicFactorMQ(pd.DataFrame(y, pd.period_range("2000", periods=60, freq="M")))
    wanted, mine = (source.smooth(model.start_params) for source in (model, ssf.Kalman(model)))
    shocks = {"measurement_shocks": np.ones((2, 3)), "state_shocks": np.ones((2, 4)), "anchor": "end"}
    for figure in (
        lambda results: results.impulse_responses(2, **options),
        lambda results: results.model.impulse_responses(model.start_params, 2, **options),
        lambda results: results.get_forecast(3, **options).conf_int(),
        lambda results: results.predict(**options),
        lambda results: results.simulate(2, initial_state=np.ones(4), **shocks, **options),
        lambda results: results.get_smoothed_decomposition("smoothed_signal", **options)[0],
    ):
        assert_allclose(figure(mine), figure(wanted), rtol=1e-7, atol=1e-9)
