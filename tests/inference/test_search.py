"""The fit finds the highest maximum. References are statsmodels' own searches, from starts placed by hand."""

import itertools
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing

import ssfilters as ssf
from ssfilters.estimation.search import Search

UC, SARIMAX = sm.tsa.UnobservedComponents, sm.tsa.SARIMAX
GDP, NILE = 100 * np.log(ssf.datasets.load("us_gdp")), ssf.datasets.load("nile")
AIR, MACRO = np.log(ssf.datasets.load("air_passengers")), ssf.datasets.load("us_macro")
RATE = ssf.datasets.load("us_unemployment")
GROWTH = 100 * np.log(MACRO[["gdp", "consumption"]]).diff().dropna()


def theirs(model, start=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(start, disp=False, cov_type="none")


def notes(results):
    return " ".join(results.summary().extra_txt.split())


@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_the_output_gap_model_finds_the_business_cycle(unit):
    results = ssf.Kalman(UC(unit * GDP, "smooth trend", autoregressive=2)).fit()
    exact = UC(GDP, "smooth trend", autoregressive=2, use_exact_diffuse=True)
    expected = theirs(exact, [0.1, 0.001, 0.3, 1.5, -0.6])
    assert results.converged
    assert_allclose([results.llf + 201 * np.log(unit), expected.llf], -250.23, atol=0.01)
    assert_allclose(results.autoregressive.smoothed.min() / unit, -6.7, atol=0.05)


def test_a_wandering_slope_is_found_where_a_wandering_level_is_a_lower_maximum():
    noise, level, slope = np.random.default_rng(240).normal(size=(3, 60))
    y = noise + 0.15 * level.cumsum() + 0.02 * slope.cumsum().cumsum() + np.tile([2, 0, -1, -1], 15)
    exact = UC(y, "lltrend", seasonal=4, use_exact_diffuse=True)
    lower, higher = (theirs(exact, start) for start in ([0.6, 0.04, 1e-9, 0.03], [0.6, 1e-9, 1e-3, 0.03]))
    results = ssf.Kalman(UC(y, "lltrend", seasonal=4)).fit()
    assert higher.llf > lower.llf + 0.3
    assert exact.loglike(results.params) > higher.llf - 1e-4


def gappy(y):
    return y.where(np.arange(len(y)) % 17 != 3)


MODELS = {
    "regressor, gaps": lambda: UC(gappy(GDP), "rwdrift", autoregressive=1, exog=RATE),
    "regressor as a state": lambda: UC(GDP, "rwdrift", autoregressive=1, exog=RATE, mle_regression=False),
    "season and lags": lambda: UC(AIR[:72], "strend", seasonal=12, autoregressive=1),
    "no trend": lambda: UC(GROWTH["gdp"], irregular=True, autoregressive=2),
    "ARIMA with a regressor": lambda: SARIMAX(gappy(GDP), RATE, (1, 1, 1), trend="c"),
    "chosen lags": lambda: SARIMAX(GDP, order=([1, 3], 1, [2]), trend="ct"),
    "factor": lambda: sm.tsa.DynamicFactor(GROWTH - GROWTH.mean(), k_factors=1, factor_order=1),
    "factor, lagged errors": lambda: sm.tsa.DynamicFactor(
        GROWTH[:80], k_factors=1, factor_order=1, error_order=1, exog=np.ones(80)
    ),
    "VARMA": lambda: sm.tsa.VARMAX(GROWTH[:80], order=(0, 1)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_is_no_worse_than_statsmodels_default(name):
    model = MODELS[name]()
    kalman = ssf.Kalman(model)
    results = kalman.fit()
    assert results.converged
    assert results.llf > kalman.loglike(theirs(model).params) - 1e-4


@pytest.mark.parametrize("unit", [1.0, 1e6])
@pytest.mark.parametrize(("y", "period"), [(GDP, None), (NILE, None), (AIR[:60], 12)])
def test_damped_smoothing_converges_in_silence(y, period, unit):
    options = {"trend": True, "damped_trend": True, "seasonal": period}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = ssf.Kalman(ExponentialSmoothing(unit * y, **options)).fit()
    alpha, beta = results.params[["smoothing_level", "smoothing_trend"]]
    assert results.converged
    assert 1e-4 <= beta <= alpha + 1e-12
    assert results.llf + len(y) * np.log(unit) > theirs(ExponentialSmoothing(y, **options)).llf - 1e-3


def test_a_held_smoothing_weight_bounds_the_others():
    model, held = ExponentialSmoothing(GDP, trend=True), {"smoothing_level": 0.05}
    results = ssf.Kalman(model).fit_constrained(held)
    assert results.converged
    assert results.params["smoothing_trend"] <= results.params["smoothing_level"] == 0.05
    with model.fix_params(held):
        assert results.llf > theirs(model).llf - 1e-3


def test_the_summary_tells_of_a_maximum_that_is_nearly_as_good():
    # Two sines of almost the same strength, and one cycle to explain them.
    time, noise = np.arange(120), np.random.default_rng(0).standard_normal(120)
    noise = signal.detrend(noise, type="constant")
    for frequency in (0.2 * np.pi, 0.6 * np.pi):
        waves = np.c_[np.sin(frequency * time), np.cos(frequency * time)]
        noise -= waves @ np.linalg.lstsq(waves, noise, rcond=None)[0]
    y = np.sin(0.2 * np.pi * time) + 0.98 * np.sin(0.6 * np.pi * time) + noise
    results = ssf.Kalman(UC(y, irregular=True, cycle=True)).fit()
    assert_allclose(results.params[-1], 0.2 * np.pi, atol=0.01)
    assert "Another maximum is nearly as good" in notes(results)
    assert "frequency.cycle = 1.8" in notes(results)
    assert "Another maximum" not in notes(ssf.Kalman(UC(NILE, "llevel")).fit())


def test_the_callback_and_fopt_are_as_in_statsmodels():
    model, seen, ours = UC(NILE, "llevel", use_exact_diffuse=True), [], []
    expected = model.fit(disp=False, callback=lambda free: seen.append(free.copy()))
    results = ssf.Kalman(model).fit(callback=ours.append)
    assert len(ours) == results.mle_retvals["iterations"]
    assert_allclose(model.transform_params(ours[-1]), model.transform_params(seen[-1]), rtol=0.05)
    assert_allclose(results.mle_retvals["fopt"], expected.mle_retvals["fopt"], rtol=1e-5)


def test_the_callback_gets_the_free_parameters_of_any_filter():
    seen = []
    ssf.AdaptiveGain(UC(NILE, "llevel")).fit_constrained({"sigma2.level": 1000}, callback=seen.append)
    assert {free.shape for free in seen} == {(2,)}


def yield_curve(seed):
    """Three factors price five yields, with errors that last. Maxima differ by which fit to zero."""
    rng, decay = np.random.default_rng(seed), 0.0609 * np.array([3, 6, 12, 60, 120])
    slope = (1 - np.exp(-decay)) / decay
    design = np.c_[np.ones(5), slope, slope - np.exp(-decay)]
    errors = signal.lfilter([1], [1, -0.95], rng.normal(0, 0.04, (150, 5)), axis=0)
    y = rng.normal(0, 0.3, (150, 3)).cumsum(axis=0) @ design.T + errors
    return ssf.LinearModel(
        y, design=design, transition=np.eye(3), obs_cov=ssf.Estimate(), state_cov=ssf.Estimate()
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_fit_of_several_series_is_as_good_as_every_corner(seed):
    kalman = ssf.Kalman(yield_curve(seed))
    corners = []
    for exact in itertools.combinations(kalman.param_names[:5], 3):
        with kalman.fix_params(dict.fromkeys(exact, 0.0)):
            corners.append(kalman.fit([0.02, 0.02, 0.1, 0.1, 0.1]).llf)
    assert kalman.fit().llf > max(corners) - 0.01


def trending(rng, dates=30):
    return (rng.normal(0, 0.3, dates).cumsum() + rng.normal(0, 0.5, dates)).cumsum() + rng.normal(
        0, 0.3, dates
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_level_with_a_regressor_gets_the_scale_of_a_level_alone(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=30)
    y = trending(rng) + x
    results = ssf.GainScaled(UC(y, "local level", exog=x)).fit()
    alone = ssf.GainScaled(UC(y - results.params["beta.x1"] * x, "local level")).fit()
    assert results.converged
    assert_allclose([results.params["kappa"], results.llf], [alone.params["kappa"], alone.llf], atol=0.01)


def test_pooled_levels_pass_over_the_peak_next_to_two():
    rng = np.random.default_rng(0)
    panel = np.column_stack([trending(rng, 17) for _ in range(12)])
    table = ssf.fit_many(panel, "level", "scaled", pooled=True, workers=1).table
    assert (table["sigma2.irregular"] == 0).all()
    # With no noise the filter is an MA(1) of the changes, whose coefficient is κ − 1.
    changes = np.diff(panel, axis=0)
    weights = np.linspace(0, 0.99, 100)
    squares = [np.sum(signal.lfilter([1], [1, weight], changes, axis=0) ** 2) for weight in weights]
    assert_allclose(table["kappa"], 1 + weights[np.argmin(squares)], atol=0.05)


@pytest.mark.parametrize("unit", [1e-4, 1e3, 1e6])
def test_an_autoregression_that_need_not_be_stationary_does_not_depend_on_the_units(unit):
    def model(y):
        return SARIMAX(y, order=(2, 1, 0), enforce_stationarity=False)

    # Its likelihood takes the first values as given, so the maximum is that of least squares.
    changes = np.diff(AIR.to_numpy())
    slopes = np.linalg.lstsq(np.c_[changes[1:-1], changes[:-2]], changes[2:])[0]
    assert_allclose(ssf.Kalman(model(unit * AIR)).fit().params[:2], slopes, atol=1e-5)


@pytest.mark.parametrize("gaps", [1, 2, 5])
def test_gaps_at_the_start_leave_the_last_lag_its_coefficient(gaps):
    y = np.diff(AIR.to_numpy())
    slopes = np.linalg.lstsq(np.c_[y[gaps + 1 : -1], y[gaps:-2]], y[gaps + 2 :])[0]
    y[:gaps] = np.nan
    results = ssf.Kalman(SARIMAX(y, order=(2, 0, 0), enforce_stationarity=False)).fit()
    assert_allclose(results.params[:2], slopes, atol=1e-5)


@pytest.mark.parametrize("options", [{"measurement_error": True}, {"time_varying_regression": True}])
def test_the_other_variances_of_an_arima_do_not_depend_on_the_units(options):
    x = np.cos(np.arange(len(AIR)))
    first, second = (
        ssf.Kalman(SARIMAX(unit * AIR.to_numpy(), x, (2, 0, 0), mle_regression=False, **options)).fit()
        for unit in (1, 1e4)
    )
    assert_allclose(second.fittedvalues[5:] / 1e4, first.fittedvalues[5:], atol=1e-3)


@pytest.mark.parametrize(("least_noise", "beside"), [(0.1, True), (1.0, False)])
def test_among_many_series_a_nearly_exact_one_is_found_in_any_units(least_noise, beside, monkeypatch):
    rng, verdicts, judge = np.random.default_rng(0), [], Search._beside_a_corner
    noise = np.where(np.arange(30) == 17, least_noise, 1.0) * rng.normal(size=(150, 30))
    y = (rng.normal(size=(150, 1)) + noise) * 10 ** rng.uniform(-1, 1, 30)
    monkeypatch.setattr(Search, "_beside_a_corner", lambda *given: verdicts.append(judge(*given)))
    ssf.Kalman(sm.tsa.DynamicFactor(y, k_factors=1, factor_order=1)).fit()
    assert verdicts == [beside]
