"""Dates mean the same by every route: frames, Periods, whole numbers and files."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssfilters as ssf

Y = 50 + np.random.default_rng(0).normal(size=63).cumsum()
LONG = {"by": "shop", "date": "when", "value": "y", "forecast": 3, "workers": 1}


@pytest.mark.parametrize("kind", [int, float, str])
@pytest.mark.parametrize(
    ("name", "freq", "form"),
    [
        ("when", "MS", "{0:%Y%m}"),
        ("when", "D", "{0:%Y%m%d}"),
        ("when", "h", "{0:%Y%m%d%H}"),
        ("week", "W-MON", "{0:%G%V}"),
        ("quarter", "QS", "{0.year}{0.quarter}"),
    ],
)
def test_whole_numbers_are_the_dates_that_they_spell(name, freq, form, kind):
    dates = pd.date_range("2019-11-30", periods=63, freq=freq)
    frame = pd.DataFrame({"shop": "a", name: [kind(form.format(date)) for date in dates[:60]], "y": Y[:60]})
    found = ssf.fit_many(frame, "level", "kalman", **LONG | {"date": name})
    assert list(found.forecasts.loc["a"].index) == list(dates[60:]) and not found.notices
    assert list(ssf.auto(frame.set_index(name)["y"], 1).forecast(3).index) == list(dates[60:])


@pytest.mark.parametrize("model", [ssf.StructuralModel, sm.tsa.UnobservedComponents])
@pytest.mark.filterwarnings("ignore:An unsupported index")
def test_a_model_of_numbered_months_goes_on_into_january(model):
    y = pd.Series(Y[:24], [100 * year + month for year in (2020, 2021) for month in range(1, 13)])
    results = ssf.Kalman(model(y, "level" if model is ssf.StructuralModel else "local level")).fit()
    assert results.nobs == 24 and results.forecast(1).index[0] == pd.Timestamp("2022-01-01")


def test_numbered_weeks_need_their_name_and_other_numbers_stay():
    weeks = [int(f"{date:%G%V}") for date in pd.date_range("2021-06-07", periods=63, freq="7D")]
    with pytest.raises(ValueError, match="name their column or index 'week'"):
        ssf.auto(pd.Series(Y, weeks))
    for first in (1950, 200_001):
        assert ssf.auto(pd.Series(Y, range(first, first + 63))).forecast(1).index[0] == first + 63


FORMS = {
    "times": lambda dates: dates,
    "text": lambda dates: dates.strftime("%Y-%m-%d"),
    "numbers": lambda dates: dates.strftime("%Y%m%d").astype(int),
    "months": lambda dates: dates.strftime("%Y%m").astype(int),
    "periods": lambda dates: dates.to_period("M"),
    "zoned": lambda dates: dates.tz_localize("Asia/Tokyo"),
}


@pytest.mark.parametrize("later", FORMS)
@pytest.mark.parametrize("earlier", FORMS)
def test_future_regressors_may_have_their_dates_in_another_form(earlier, later):
    dates, x = pd.date_range("2015", periods=63, freq="ME"), np.random.default_rng(1).normal(size=63)
    y = 50 + 20 * x + np.random.default_rng(2).normal(size=63)
    past = pd.DataFrame({"shop": "a", "when": FORMS[earlier](dates[:60]), "y": y[:60], "x": x[:60]})
    future = pd.DataFrame({"shop": "a", "when": FORMS[later](dates[60:]), "x": x[60:]})
    found = ssf.fit_many(past, "level", "kalman", exog="x", future=future, **LONG)
    assert_allclose(found.forecasts["mean"], 50 + 20 * x[60:], atol=2)
    exog = pd.Series(x, FORMS[later](dates), name="x")
    assert_allclose(ssf.auto(past.set_index("when")["y"], 1, exog=exog).forecast(3), 50 + 20 * x[60:], atol=2)


def test_a_future_without_dates_is_refused_by_its_column():
    past = pd.DataFrame({"shop": "a", "when": pd.date_range("2020", periods=63), "y": Y, "x": Y[::-1]})
    with pytest.raises(ValueError, match="'when' must hold dates in both"):
        ssf.fit_many(past, exog="x", future=pd.DataFrame({"shop": "a", "when": ["soon"], "x": 1.0}), **LONG)


@pytest.mark.parametrize("freq", ["15min", "6h", "2D", "2M"])
def test_periods_of_several_units_get_their_absent_dates(freq):
    periods = pd.period_range("2022", periods=63, freq=freq)
    y = pd.Series(Y[:60], periods[:60]).drop(periods[20:25])
    found = ssf.fit_many({"y": y}, "level", "kalman", forecast=3, workers=1)
    assert found.table["nobs"].item() == 60 and found.notices["y"].startswith("5 dates are absent")
    with pytest.warns(ssf.DataNotice, match="5 dates"):
        automatic = ssf.auto(y, 1)
    assert list(found.forecasts.loc["y"].index) == list(automatic.forecast(3).index) == list(periods[60:])


@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize("freq", ["15min", "h", "D", "W", "M", "Q-MAR"])
def test_parquet_dates_periods_at_their_start_also_if_the_index_is_a_column(tmp_path, freq, kept):
    periods = pd.period_range("2022", periods=63, freq=freq)
    pd.DataFrame({"when": periods, "y": Y}).set_index("when", drop=not kept).to_parquet(tmp_path / "table")
    found = ssf.read_frame(tmp_path / "table")
    assert list(found) == ["y"] and list(found.index) == [period.start_time for period in periods]


@pytest.mark.filterwarnings("error::ssfilters.DataNotice")
@pytest.mark.parametrize("freq", ["BMS", "BME", "BQE"])
def test_a_months_first_or_last_business_days_stay_where_they_are(freq):
    dates = pd.date_range("2005", periods=63, freq=freq)
    assert list(ssf.auto(pd.Series(Y[:60], list(dates[:60]))).forecast(3).index) == list(dates[60:])
