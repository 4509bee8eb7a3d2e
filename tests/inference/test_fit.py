"""Fits reach the known optima, in any units, and say when they do not."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import ssfilters as ssf
from tests.examples import EXAMPLES, example, level, slow_for

UC = sm.tsa.UnobservedComponents
NILE = ssf.datasets.load("nile")
DEATHS = np.log(ssf.datasets.load("uk_driver_deaths"))


@pytest.mark.parametrize("filter_", [ssf.Kalman, ssf.GainScaled])
@pytest.mark.parametrize("c", [1, 1e3, 1e9, 1e-8])
def test_estimates_do_not_depend_on_the_units_of_the_data(filter_, c):
    results = filter_(UC(c * NILE, "local level")).fit()
    assert results.converged
    assert_allclose(results.params[:2] / c**2, [15098.5, 1469.2], atol=0.06)
    assert_allclose(results.llf + 99 * np.log(c), -633.4646, atol=1e-4)


@pytest.mark.parametrize("c", [1e-8, 1e9])
@pytest.mark.parametrize(
    "build",
    [
        lambda c: sm.tsa.SARIMAX(c * ssf.datasets.load("us_inflation"), order=(1, 0, 1), trend="c"),
        lambda c: UC(c * DEATHS, "llevel", exog=np.arange(192) > 168),
        lambda c: sm.tsa.VARMAX(
            c * np.log(ssf.datasets.load("us_macro").iloc[:, :2]).diff()[1:], order=(1, 0)
        ),
    ],
)
def test_coefficients_and_their_errors_do_not_depend_on_units(build, c):
    plain, other = ssf.Kalman(build(1.0)).fit(), ssf.Kalman(build(c)).fit()
    counted = np.isfinite(plain.standardized_forecasts_error).sum()
    assert other.converged
    assert_allclose(other.llf + counted * np.log(c), plain.llf, atol=1e-5)
    assert_allclose(other.zvalues, plain.zvalues, rtol=2e-3, atol=2e-3)


def test_a_regressor_in_the_state_may_have_any_units():
    x = np.cos(np.arange(100.0))
    small, large = (ssf.Kalman(UC(NILE, "llevel", exog=c * x, mle_regression=False)).fit() for c in (1, 1e13))
    assert_allclose(large.params, small.params, rtol=1e-5)
    assert_allclose(large.llf + np.log(1e13), small.llf, rtol=1e-10)


def test_uk_deaths_local_level_has_the_published_estimates():
    results = ssf.Kalman(UC(DEATHS, "local level")).fit()
    assert_allclose(results.params, [0.00222157, 0.011866], rtol=1e-4)
    assert_allclose(results.llf, 122.95869, atol=1e-5)


def test_a_variance_at_zero_is_marked_and_leaves_the_others_their_errors():
    results = ssf.Kalman(UC(DEATHS, "local linear trend")).fit()
    assert_allclose(results.params, [0.0021181, 0.012128, 0], rtol=1e-4)
    assert_allclose(results.llf, 118.12248, atol=1e-5)
    assert results.converged
    assert results.bse.isna().tolist() == [False, False, True]
    assert "On the boundary: sigma2.trend" in str(results.summary())
    assert np.isfinite(results.t_test("sigma2.level = 0").tvalue)


@pytest.mark.parametrize(
    ("name", "llf", "variances"),
    [("nile", -633.4646, [15098.5, 1469.2]), ("us_inflation", -455.528, [3.369, 0.753])],
)
def test_on_a_ridge_the_kalman_gain_is_reported(name, llf, variances):
    results = ssf.GainScaled(level(name)).fit()
    assert results.params["kappa"] == 1
    assert results.converged is True
    assert results.kappa_identified is False
    assert results.bse.isna().all()
    assert_allclose(results.llf, llf, atol=1e-3)
    assert_allclose(results.params[:2], variances, rtol=7e-4)
    assert "effective gain and the innovation variance are identified" in " ".join(
        str(results.summary()).split()
    )


def test_the_raw_maximum_of_the_nile_is_the_known_artefact():
    results = ssf.GainScaled(level()).fit(resolve_ridge=False)
    assert_allclose([results.params["kappa"], results.llf + 633.4646], [0.24, 0.66], atol=0.01)
    assert results.params["sigma2.irregular"] == 0
    assert not results.kappa_identified


def test_unemployment_asks_for_a_gain_that_no_kalman_filter_has():
    results = ssf.GainScaled(level("us_unemployment")).fit()
    assert_allclose(ssf.Kalman(level("us_unemployment")).fit().llf, -71.887, atol=1e-3)
    assert_allclose(
        [results.llf, results.params["kappa"], results.effective_gain.iloc[-1]],
        [-28.71, 1.58, 1.58],
        atol=5e-3,
    )
    assert results.converged
    assert "reacts too slowly" in " ".join(str(results.summary()).split())
    arima = ssf.Kalman(sm.tsa.SARIMAX(ssf.datasets.load("us_unemployment"), order=(0, 1, 1))).fit()
    assert_allclose(arima.llf, -25.57, atol=5e-3)


def test_gdp_asks_for_a_larger_gain():
    model = UC(100 * np.log(ssf.datasets.load("us_gdp")), "local linear trend")
    results = ssf.GainScaled(model).fit()
    assert_allclose([ssf.Kalman(model).fit().llf, results.llf], [-259.866, -255.46], atol=5e-3)
    assert_allclose(results.params["kappa"], 1.2, atol=0.05)


def test_fixed_variances_get_a_free_scale():
    model = ssf.LinearModel(NILE, design=1, transition=1, obs_cov=15099, state_cov=150990)
    assert_allclose(ssf.GainScaled(model).fit(estimate_scale=False).params, [0.94], atol=5e-3)
    fixed = {"sigma2.irregular": 15099, "sigma2.level": 150990}
    for results in (ssf.GainScaled(model).fit(), ssf.GainScaled(level()).fit_constrained(fixed)):
        assert results.kappa_identified
        assert_allclose(results.params["kappa"], 0.26, atol=0.02)
        assert_allclose(np.nanmean(results.standardized_forecasts_error**2), 1, rtol=1e-4)
        assert results.scale == results.params["scale"]


@pytest.mark.parametrize("kappa", [0.6, 1.4])
@pytest.mark.slow
def test_known_scale_and_variances_of_a_seasonal_model_are_recovered(kappa):
    truth = np.array([0.1, 1.0, 0.5, kappa])
    y = ssf.GainScaled(UC(np.zeros(20), "llevel", seasonal=4)).simulate(truth, 400_000, rng=3)
    results = ssf.GainScaled(UC(y, "llevel", seasonal=4)).fit()
    assert results.converged
    assert results.kappa_identified
    assert (np.abs(results.params - truth) < 3 * results.bse).all()
    assert results.bse["kappa"] < 0.1


@pytest.mark.parametrize("name", slow_for(EXAMPLES, "varmax", "factor", "structural"))
def test_fits_are_at_least_as_good_as_statsmodels_and_as_the_nested_kalman_fit(name):
    model, _, _ = example(name)
    # These data have no cycle, and the exact diffuse likelihood grows without bound as its damping vanishes.
    held = {"damping.cycle": 0.8} if name == "structural" else {}
    kalman, scaled = ssf.Kalman(model).fit_constrained(held), ssf.GainScaled(model).fit_constrained(held)
    assert kalman.converged
    assert kalman.llf >= model.fit_constrained(held, disp=False, maxiter=500, cov_type="none").llf - 1e-6
    assert scaled.llf >= kalman.llf - 1e-8


def test_per_state_scales_nest_the_kalman_fit():
    model = UC(100 * np.log(ssf.datasets.load("us_gdp")), "local linear trend")
    results = ssf.GainScaled(model, per_state=True).fit()
    assert list(results.gain_scale) == ["level", "trend"]
    assert results.params.index[-2:].tolist() == ["kappa.level", "kappa.trend"]
    assert results.llf > -259.866 + 4


def test_a_fit_stopped_by_its_iteration_limit_says_so():
    with pytest.warns(ConvergenceWarning, match=r"limit of 1 iterations.*'sigma2\.\w+'.*larger maxiter"):
        results = ssf.Kalman(level()).fit(start_params=[1.0, 1e7], maxiter=1)
    assert results.converged is False
    assert "did not converge" in str(results.summary())


def test_bounds_on_kappa_are_kept():
    results = ssf.GainScaled(level("us_unemployment"), kappa_bounds=(0, 1)).fit()
    assert results.params["kappa"] == 1
    assert_allclose(results.llf, -71.887, atol=1e-3)


@pytest.mark.parametrize(
    ("values", "trend", "cause"),
    [
        (np.full(30, 2.5), "llevel", "constant"),
        (np.full(30, np.nan), "llevel", "all its values are missing"),
        (np.r_[np.arange(9.0), np.inf], "llevel", "infinite at step 9"),
        (np.array([1.0, 3.0]), "llevel", "Too few observations"),
        (np.array([1.0, 3.0, 2.0, 7.0]), "lltrend", "Too few observations"),
        (np.arange(30.0), "lltrend", "predicts the data exactly"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused_with_the_cause(values, trend, cause):
    with pytest.raises(ValueError, match=cause):
        ssf.GainScaled(UC(values, trend)).fit()


def test_identical_columns_are_named():
    frame = np.log(ssf.datasets.load("us_macro")).diff()[1:].assign(copy=lambda f: f["consumption"])
    with pytest.raises(ValueError, match="'consumption' and 'copy' are identical"):
        ssf.Kalman(sm.tsa.DynamicFactor(frame, k_factors=1, factor_order=1)).fit()


def test_dates_with_gaps_become_missing_values():
    y = ssf.datasets.load("us_inflation")
    holes = y.where(~np.isin(np.arange(len(y)), [5, 6, 100]))
    with (
        pytest.warns(ssf.DataNotice, match="3 dates are absent"),
        pytest.warns(match="no associated frequency"),
    ):
        results = ssf.Kalman(UC(holes.dropna(), "llevel")).fit()
    assert_allclose(results.llf, UC(holes, "llevel", use_exact_diffuse=True).loglike(results.params))
    assert results.forecast(2).index.tolist() == [pd.Timestamp("2009-10-01"), pd.Timestamp("2010-01-01")]


def test_the_intervals_of_variances_hold():
    rng, held = np.random.default_rng(0), []
    for _ in range(300):
        y = rng.normal(0, 0.3, 100).cumsum() + rng.normal(size=100)
        lower, upper = ssf.Kalman(sm.tsa.UnobservedComponents(y, "local level")).fit().conf_int().T
        assert not (lower < 0).any()
        held.append((lower <= [1, 0.09]) & (upper >= [1, 0.09]))
    assert_allclose(np.mean(held, axis=0), 0.95, atol=0.03)
