"""Holidays by name, and the yearly season of daily and finer series."""

import holidays
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import ssfilters as ssf

DAYS, US = pd.date_range("2018", "2023-12-31"), holidays.US(years=range(2017, 2025))
NAMES = pd.Series([US.get(day, "") for day in DAYS], DAYS)
WORKING = DAYS.day_of_week < 5


def noise(seed, count=DAYS.size):
    return np.random.default_rng(seed).normal(size=count)


def test_each_holiday_and_the_days_around_it_have_their_own_effect(tmp_path):
    thanksgiving = NAMES == "Thanksgiving Day"
    truth = 100 + 10 * WORKING - 8.0 * (NAMES != "") - 22 * thanksgiving
    truth += 35 * thanksgiving.shift(1, fill_value=False) + 8 * (NAMES == "Columbus Day")
    found = ssf.auto((truth + noise(0))[:"2023-09-30"], holidays="US")
    found.save(tmp_path / "state")
    for forecaster in (found, ssf.load(tmp_path / "state")):
        assert_allclose(forecaster.forecast(92), truth["2023-10":], atol=2.5)
    names = ["holiday.Thanksgiving Day", "holiday.Columbus Day", "holiday.Labor Day"]
    assert_allclose(found.coefficients["plain"][names], [-30, 0, -8], atol=1.5)


def test_a_holiday_that_was_never_seen_has_the_common_effect():
    days = {day: f"feast {k % 5}" for k, day in enumerate(DAYS[10:700:23])} | {DAYS[720]: "new"}
    y = pd.Series(100 - 20.0 * DAYS.isin(list(days)) + noise(1), DAYS)
    assert ssf.auto(y[:710], holidays=days).forecast(20)[DAYS[720]] == pytest.approx(80, abs=1.5)


def test_an_hourly_holiday_has_the_profile_of_a_day_off():
    hours = pd.date_range("2023-01-01", "2023-11-23 23:00", freq="h", tz="America/Chicago")
    off = np.array([day in US for day in hours.date]) | (hours.day_of_week > 4)
    truth = pd.Series(50 + 5 * np.cos(hours.hour / 4) + 40 * ~off * (hours.hour // 9 == 1), hours)
    found = ssf.auto((truth + noise(2, hours.size))[:-48], holidays="US")
    assert_allclose(found.forecast(48), truth[-48:], atol=2)


def test_the_year_is_sharp_enough_for_the_week_after_christmas():
    smooth = 6 * np.cos(2 * np.pi * DAYS.day_of_year / 365.25)
    truth = pd.Series(60 + smooth + 30 * WORKING * ~((DAYS.month == 12) & (DAYS.day > 23)), DAYS)
    found = ssf.auto((truth + noise(3))[:"2023-11-30"])
    assert_allclose(found.forecast(31), truth["2023-12":], atol=2.5)
    assert found.periods == (7, 365.25)
    parts = found.components
    assert_allclose(parts.sum(axis=1), found.data)
    assert_allclose(parts["season.365.25"]["2023-02":"2023-10"], smooth[-334:-61], atol=1.5)


@pytest.mark.parametrize("seed", range(3))
def test_an_accident_is_not_repeated_next_year(seed):
    y = pd.Series(100 + 10 * WORKING + noise(seed), DAYS)[-800:]
    y["2023-01-11"], y["2023-01-18"] = 5.0, 900.0
    forecast = ssf.auto(y).forecast(31)
    assert_allclose(forecast, 100 + 10 * (forecast.index.day_of_week < 5), atol=1.5)


def test_a_season_that_a_regressor_makes_is_not_counted_twice():
    heat = pd.Series(10 * np.cos(2 * np.pi * DAYS.day_of_year / 365.25) + 2 * noise(4), DAYS, name="heat")
    found = ssf.auto((100 + 3 * heat + noise(5))[:"2023-06"], exog=heat)
    assert_allclose(found.forecast(180), 100 + 3 * heat["2023-07":][:180], atol=2)


def test_the_almanac_does_not_depend_on_units():
    y = pd.Series(10 * WORKING - 8.0 * (NAMES != "") + noise(6), DAYS)[-900:-60]
    plain, scaled = (ssf.auto(y * unit, holidays="US").forecast(60) / unit for unit in (1, 1e-9))
    assert_allclose(scaled, plain, atol=1e-3)


def test_a_few_holidays_in_noisy_weeks_still_have_an_effect():
    hours, feasts = (
        pd.date_range("2023-03-06", periods=24 * 58, freq="h"),
        ["2023-03-15", "2023-04-07", "2023-05-02"],
    )
    working = (hours.day_of_week < 5) & ~hours.normalize().isin(pd.to_datetime(feasts))
    weather = signal.lfilter([1], [1, -0.98], noise(7, hours.size))
    y = pd.Series(100 + 20 * working * (hours.hour // 8 == 1) + 0.7 * weather, hours)
    forecast = ssf.auto(y[:-24], holidays=feasts).forecast(24)
    assert forecast[8:16].mean() - forecast[:8].mean() < 8
