"""New data give what one run over all the data gives, by every route."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing

import ssfilters as ssf
from tests.examples import slow_for

UC, DATES, KNOWN = sm.tsa.UnobservedComponents, 44, 38
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")

CALENDARS = {
    "none": None,
    "positions": pd.RangeIndex(DATES),
    "quarters": pd.period_range("1990Q1", periods=DATES, freq="Q"),
    "month ends": pd.date_range("1990-01-31", periods=DATES, freq="ME"),
    "the 15th": pd.DatetimeIndex(
        pd.date_range("1990-01", periods=DATES, freq="MS").to_numpy() + np.timedelta64(14, "D")
    ),
    "clock change": pd.date_range("2021-03-26 12:00", periods=DATES, freq="h", tz="Europe/Paris"),
    "holidays": pd.date_range(
        "2020-11-02", periods=DATES, freq=pd.offsets.CDay(holidays=["2020-11-26", "2020-12-25"])
    ),
}
TRENDS = ["n", "c", "t", "ct"]


def _arima(y, x, trend, offset):
    return sm.tsa.ARIMA(y, x, order=(1, trend == "t", 1), trend=trend, trend_offset=offset)


def _mixed(y, x, trend, offset):
    return sm.tsa.DynamicFactorMQ(y, standardize=(np.array([1.0, -2.0]), np.array([3.0, 0.5])))


# The count of series, whether the model needs or takes regressors, and how to build it.
FAMILIES = {
    "ARIMA": (1, None, _arima),
    "SARIMAX": (
        1,
        None,
        lambda y, x, trend, offset: sm.tsa.SARIMAX(y, x, (1, 0, 0), (0, 1, 1, 4), trend, trend_offset=offset),
    ),
    "drifting regression": (
        1,
        True,
        lambda y, x, *_: sm.tsa.SARIMAX(y, x, time_varying_regression=True, mle_regression=False),
    ),
    "structural": (
        1,
        None,
        lambda y, x, *_: UC(y, "local linear trend", seasonal=4, exog=x, autoregressive=1),
    ),
    "state regression": (1, True, lambda y, x, *_: UC(y, "local level", exog=x, mle_regression=False)),
    "VARMAX": (2, None, lambda y, x, trend, offset: sm.tsa.VARMAX(y, x, trend=trend, trend_offset=offset)),
    "factor": (2, None, lambda y, x, *_: sm.tsa.DynamicFactor(y, 1, 1, x)),
    "mixed frequencies": (2, False, _mixed),
    "smoothing": (1, False, lambda y, *_: ExponentialSmoothing(y, trend=True, damped_trend=True)),
    "recursive": (1, True, lambda y, x, *_: sm.RecursiveLS(y, x)),
}


CHOICES = given(
    calendar=st.sampled_from(list(CALENDARS)),
    trend=st.sampled_from(TRENDS),
    offset=st.sampled_from([1, 7]),
    regressors=st.booleans(),
    gaps=st.sets(st.integers(14, DATES - 2), max_size=3),
    kappa=st.sampled_from([1.0, 0.7]),
    seed=st.integers(0, 99),
)


@pytest.mark.parametrize("examples", slow_for([3, 10], 10))
@pytest.mark.parametrize("family", FAMILIES)
def test_every_route_equals_one_run(tmp_path, family, examples):
    settings(max_examples=examples)(CHOICES(check_every_route))(tmp_path, family)


def check_every_route(tmp_path, family, calendar, trend, offset, regressors, gaps, kappa, seed):
    (series, takes, build), index, rng = FAMILIES[family], CALENDARS[calendar], np.random.default_rng(seed)
    y = 0.3 * np.arange(DATES)[:, None] + rng.standard_normal((DATES, series))
    y[list(gaps), 0] = np.nan
    x = rng.standard_normal((DATES, 2)) * [1.0, 1e4] if (regressors if takes is None else takes) else None
    if index is not None:
        y, x = (
            pd.DataFrame(y, index, ["a", "b"][:series]),
            None if x is None else pd.DataFrame(x, index, ["p", "q"]),
        )

    def rows(data, first, stop):
        return None if data is None else data[first:stop] if index is None else data.iloc[first:stop]

    def filter_on(stop, data=y):
        return ssf.GainScaled(build(rows(data, 0, stop), rows(x, 0, stop), trend, offset), kappa)

    def assert_goes_on(results, llf):
        assert_allclose(llf, whole.llf_obs[:-1].sum(), rtol=1e-8)
        ahead = results.forecast(1, exog=rows(x, DATES - 1, DATES))
        assert_allclose(np.ravel(ahead), whole.forecasts[:, -1], rtol=1e-7, atol=1e-8)
        assert index is None or ahead.index[0] == index[-1]

    params = filter_on(KNOWN).start_params
    whole, early = filter_on(DATES).filter(params), filter_on(KNOWN).filter(params)
    new = rows(y, KNOWN, DATES - 1), rows(x, KNOWN, DATES - 1)
    assert_goes_on(appended := early.append(*new), appended.llf)
    assert_goes_on(extended := early.extend(*new), early.llf + extended.llf)
    stepped, online, llf = early, early.online(), early.llf
    for t in range(KNOWN, DATES - 1):
        stepped = stepped.extend(rows(y, t, t + 1), rows(x, t, t + 1))
        llf += stepped.llf
        online.update(rows(y, t, t + 1), rows(x, t, t + 1))
        online.save(tmp_path / "state")
        online = ssf.load(tmp_path / "state")
    assert_goes_on(stepped, llf)
    assert_goes_on(online, online.llf)
    assert_goes_on(stepped.online(), llf)
    with (filter_ := filter_on(DATES)).fix_params(dict(zip(filter_.param_names, params, strict=True))):
        tested = ssf.backtest(filter_, KNOWN).forecasts
    seen = np.isfinite(np.asarray(y)[KNOWN:])
    assert_allclose(tested["mean"], whole.forecasts.T[KNOWN:][seen], rtol=1e-7, atol=1e-8)


UNSEEN = {
    "heuristic start": lambda y: ExponentialSmoothing(
        y["a"], trend=True, seasonal=4, initialization_method="heuristic"
    ),
    "standardised": lambda y: sm.tsa.DynamicFactorMQ(y, idiosyncratic_ar1=False),
    "several maxima": lambda y: UC(y["a"], "smooth trend", autoregressive=2),
    "ARIMA": lambda y: sm.tsa.ARIMA(y["a"], order=(1, 1, 1), trend="t"),
    "own": lambda y: ssf.LinearModel(
        y["a"], design=1, transition=1, obs_cov=ssf.Estimate(), state_cov=ssf.Estimate()
    ),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", UNSEEN)
def test_a_backtest_sees_no_later_data(name):
    rng = np.random.default_rng(1)
    y = pd.DataFrame(
        rng.standard_normal((DATES, 1)).cumsum(0) + rng.standard_normal((DATES, 2)),
        CALENDARS["quarters"],
        ["a", "b"],
    )
    spoilt = y.copy()
    spoilt.iloc[14:] = 50 * rng.standard_normal((DATES - 14, 2))
    first, second = (ssf.backtest(UNSEEN[name](data), 14, 2, step=DATES).forecasts for data in (y, spoilt))
    # statsmodels' own standardising rounds the early data differently.
    assert_allclose(first[["mean", "se"]], second[["mean", "se"]], rtol=1e-5 * (name == "standardised"))


def test_a_heuristic_start_in_a_backtest_is_that_of_the_early_data():
    y = ssf.datasets.load("air_passengers")
    options = {"trend": True, "seasonal": 12, "initialization_method": "heuristic"}
    tested = ssf.backtest(ExponentialSmoothing(y, **options), 30, step=200).forecasts
    assert_allclose(
        tested["mean"], ssf.Kalman(ExponentialSmoothing(y[:30], **options)).fit().forecast(1), rtol=1e-5
    )


@pytest.mark.filterwarnings("ignore::ssfilters.DataNotice")
def test_a_drift_goes_on_across_absent_dates_and_new_data():
    y = pd.Series(
        2.0 * np.arange(60) + np.random.default_rng(0).standard_normal(60),
        pd.date_range("2000", periods=60, freq="MS"),
    )
    results = ssf.Kalman(sm.tsa.ARIMA(y[:50].drop(y.index[[7, 20]]), order=(0, 1, 0), trend="t")).fit()
    assert results.model.param_names == ["x1", "sigma2"]
    drift = (y.iloc[49] - y.iloc[0]) / 49
    assert_allclose(results.extend(y[50:]).forecast(3), y.iloc[-1] + drift * np.arange(1, 4), rtol=1e-6)


def test_a_start_that_the_user_set_carries_over_to_appended_data():
    y = ssf.datasets.load("nile")
    early, whole = (UC(data, "local level") for data in (y[:50], y))
    for model in (early, whole):
        model.initialize_known([1000.0], [[100.0]])
        model.loglikelihood_burn = 3
    appended = ssf.Kalman(early).filter([15000, 1500]).append(y[50:])
    assert_allclose(appended.llf, whole.loglike([15000, 1500]))


def test_mixed_frequencies_go_on_in_the_units_of_the_data():
    rng, months = np.random.default_rng(0), pd.period_range("2000-01", periods=72, freq="M")
    factor = rng.standard_normal(72)
    monthly = pd.DataFrame(100 + 20 * (factor[:, None] + rng.standard_normal((72, 2))), months, ["a", "b"])
    quarterly = pd.DataFrame({"gdp": 5 + factor[2::3]}, pd.period_range("2000Q1", periods=24, freq="Q"))
    model = sm.tsa.DynamicFactorMQ(monthly[:60], endog_quarterly=quarterly[:20])
    model.ssm.tolerance = 0
    theirs, ours = model.smooth(model.start_params), ssf.Kalman(model).filter(model.start_params)
    assert_allclose(ours.llf, theirs.llf - np.log(model._endog_std) @ np.isfinite(model.endog).sum(axis=0))
    expected = theirs.append(monthly[60:], endog_quarterly=quarterly[20:]).get_forecast(3)
    for route in (ours.append, ours.extend):
        found = route(monthly[60:], endog_quarterly=quarterly[20:]).get_forecast(3)
        assert_allclose(found.predicted_mean, expected.predicted_mean, rtol=1e-6)
        assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-6)


@pytest.fixture(scope="module")
def labelled():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((DATES, 4)), CALENDARS["month ends"], ["a", "b", "p", "q"])
    model = sm.tsa.VARMAX(data[["a", "b"]][:KNOWN], data[["p", "q"]][:KNOWN])
    return data, ssf.Kalman(model).filter(model.start_params)


def test_columns_are_matched_by_name(labelled):
    data, results = labelled
    assert (
        results.apply(data[["b", "a"]], data[["q", "p"]]).llf
        == results.apply(data[["a", "b"]], data[["p", "q"]]).llf
    )
    future = data[KNOWN : KNOWN + 2]
    assert results.forecast(2, exog=future[["q", "p"]]).equals(
        results.forecast(2, exog=future[["p", "q"]].to_numpy())
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda r, d: r.forecast(2, exog=d[["p", "b"]][KNOWN : KNOWN + 2]), "names"),
        (lambda r, d: r.forecast(2, exog=d[["p", "q"]][:2]), "dates"),
        (lambda r, d: r.append(d[["a", "p"]][KNOWN:], d[["p", "q"]][KNOWN:]), "names"),
        (lambda r, d: r.extend(d[["a", "b"]][KNOWN:], d[["p", "q"]][: DATES - KNOWN]), "dates"),
        (lambda r, d: r.apply(d[["q", "a"]], d[["p", "q"]]), "names"),
        (lambda r, d: r.online().update(d[["a", "p"]].iloc[KNOWN], [0, 0]), "names"),
        (lambda r, d: r.online().update(d[["a", "b"]].iloc[KNOWN + 1], [0, 0]), "dates"),
        (lambda r, d: r.online().update([0, 0], d[["a", "q"]].iloc[KNOWN]), "names"),
        (lambda r, d: r.online().forecast(2, d[["p", "q"]][:2]), "dates"),
    ],
)
def test_wrong_labels_are_refused(labelled, call, cause):
    data, results = labelled
    with pytest.raises(ValueError, match=f"must have the {cause}"):
        call(results, data)


def test_a_week_that_a_holiday_moved_can_be_appended():
    y = pd.Series(np.sin(np.arange(30.0)), pd.date_range("2021-06-11", periods=30, freq="W-FRI"))
    results, moved = (
        ssf.Kalman(UC(y[:27], "local level")).filter([1, 1]),
        y[27:].rename({y.index[28]: y.index[28] - pd.Timedelta(days=1)}),
    )
    assert results.append(moved).llf == results.append(y[27:]).llf


GDP = 100 * np.log(ssf.datasets.load("us_gdp"))


def test_a_refit_and_a_backtest_keep_the_bounds_of_a_cycle():
    def model(y):
        cycle = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
        return ssf.Kalman(UC(y, "smooth trend", **cycle, cycle_period_bounds=(8, 10)))

    early = model(GDP[:80]).fit()
    assert_allclose(early.append(GDP[80:90], refit=True).params, model(GDP[:90]).fit().params, atol=1e-4)
    first = ssf.backtest(model(GDP[:90]), 80).forecasts["mean"].iloc[0]
    assert_allclose(first, early.forecast(1).iloc[0], atol=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda y: sm.tsa.ARIMA(y, order=(1, 0, 0), trend="ct"),
        lambda y: ExponentialSmoothing(y, trend=True, initialization_method="heuristic"),
        lambda y: ExponentialSmoothing(
            y,
            True,
            initialization_method="known",
            initial_level=790,
            initial_trend=1,
            bounds=[(0.1, 0.9)] * 2,
        ),
    ],
)
def test_apply_starts_afresh_even_after_an_extension(build):
    results = ssf.Kalman(build(GDP[:40])).fit()
    expected = ssf.Kalman(build(GDP[20:70])).loglike(results.params)
    assert_allclose(results.extend(GDP[40:45]).extend(GDP[45:50]).apply(GDP[20:70]).llf, expected)
    assert_allclose(results.append(GDP[40:50]).llf, ssf.Kalman(build(GDP[:50])).loglike(results.params))


def test_a_refit_searches_as_widely_as_a_fit():
    early = ssf.Kalman(UC(GDP[:150], "smooth trend", autoregressive=2)).filter([0.0, 0.4, 1e-9, 0.0, 0.0])
    assert early.append(GDP[150:], refit=True).llf == pytest.approx(-250.23, abs=0.02)


@pytest.mark.parametrize(
    "dates",
    [
        pd.DatetimeIndex([pd.Timestamp("2000-01-30") + pd.DateOffset(months=k) for k in range(40)]),
        pd.date_range("2000", periods=40, freq="SMS"),
    ],
)
def test_gaps_show_on_the_30th_of_each_month_and_in_half_months(dates, tmp_path):
    y = GDP[:40].set_axis(list(dates))
    with pytest.warns(ssf.DataNotice, match="2 dates are absent"):
        results = ssf.Kalman(UC(y[:37].drop(dates[[5, 6]]), "local level")).filter([1.0, 1.0])
    results.online().save(tmp_path / "state")
    assert (
        list(results.forecast(3).index) == list(ssf.load(tmp_path / "state").next_dates(3)) == [*dates[37:]]
    )


def test_on_no_calendar_new_dates_must_still_be_later():
    days = np.random.default_rng(0).uniform(20, 40, 40).cumsum()
    y = GDP[:40].set_axis(pd.Timestamp("2000") + pd.to_timedelta(days, "D"))
    results = ssf.Kalman(UC(y[:30], "local level")).filter([1.0, 1.0])
    assert "no known calendar" in str(results.summary())
    with pytest.raises(ValueError, match="rising dates after the sample's last"):
        results.append(y[:5])
    assert list(results.extend(y[30:31]).extend(y[31:35]).fittedvalues.index) == list(y.index[31:35])
    assert list(results.append(y[30:]).fittedvalues.index) == list(y.index)


def test_new_data_may_be_labelled_by_whole_numbers_that_spell_months():
    y = pd.Series(
        np.random.default_rng(0).normal(size=15).cumsum(), [*range(202101, 202113), 202201, 202202, 202203]
    )
    level = {"design": 1, "transition": 1, "obs_cov": 1, "state_cov": 1}
    early, whole = (ssf.LinearModel(part, **level).filter() for part in (y.iloc[:12], y))
    assert_allclose(early.append(y.iloc[12:]).llf, whole.llf)
    with pytest.raises(ValueError, match="must have the dates that follow"):
        early.append(y.iloc[13:])
