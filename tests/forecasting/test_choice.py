"""What `auto` chooses, and the inputs on which it must not fail."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssfilters as ssf

NILE, RATE, AIR = map(ssf.datasets.load, ["nile", "us_unemployment", "air_passengers"])


def test_auto_finds_the_airline_season():
    found = ssf.auto(AIR[:-12])
    assert found.log_share > 0.5 and found.period == 12
    assert (found.forecast(12) - AIR[-12:]).abs().mean(skipna=False) < AIR.diff(12)[-12:].abs().mean() / 2
    assert_allclose(ssf.auto(1000 * AIR[:-12]).forecast(12), 1000 * found.forecast(12), rtol=1e-3)


@pytest.mark.parametrize("name", ["air_passengers", "us_unemployment", "us_inflation"])
def test_autos_one_step_prediction_of_a_gap_is_its_forecast(name):
    y = ssf.datasets.load(name)
    found = ssf.auto(y.where(y.index < y.index[-1]))
    without = ssf.auto(y[:-1])
    # The gap ages every error by one date, which moves the weights a little.
    assert_allclose(
        found.get_prediction().summary_frame()[-1:], without.get_forecast().summary_frame(), rtol=0.02
    )


def test_autos_tuning_sees_what_its_structures_lack():
    rng = np.random.default_rng(0)
    level = rng.normal(size=300).cumsum() + rng.normal(size=300)
    assert ssf.auto(level).tuning().verdict == "consistent"
    assert ssf.auto(level + 5 * np.sin(np.arange(300))).tuning().verdict != "consistent"
    # The variances' ratio of 1 gives a gain of 0.618. The walk, whose gain is 1, has little weight.
    assert_allclose(ssf.auto(level).tuning().effective.iloc[-1], 0.618, atol=0.1)


def test_auto_scales_the_gain_only_where_that_wins():
    assert (ssf.auto(NILE).members["kappa"] == 1).all()
    assert ssf.auto(RATE).members["kappa"].max() > 1.4
    assert ssf.auto(ssf.datasets.load("us_inflation")).members["rate"].max() > 0
    assert (ssf.auto(RATE, gain_rules=False).members["kappa"] == 1).all()
    assert not ssf.auto(AIR, gain_rules=False).members.index.str.contains("constant|robust").any()


def test_auto_refuses_a_date_that_occurs_twice():
    with pytest.raises(ValueError, match="1960-12-01 occurs twice"):
        ssf.auto(pd.concat([AIR, AIR[-1:]]))


def test_a_series_indexed_by_durations_is_plotted_in_seconds():
    y = NILE.set_axis(pd.timedelta_range("0s", periods=100, freq="2s"))
    assert ssf.auto(y).plot_tuning().axes[-1].lines[0].get_xdata()[-1] == 198


def test_auto_says_when_dates_are_uneven():
    with pytest.warns(UserWarning, match="uneven"):
        ssf.auto(
            pd.Series(NILE[:20].to_numpy(), pd.to_datetime(7 * np.arange(20) ** 2 + np.arange(20), unit="D"))
        )


def test_auto_compounds_growth_only_where_the_logarithm_is_decisive():
    noise = np.random.default_rng(0).normal(size=120)
    steady, noisy = (
        ssf.auto(np.exp(0.05 * np.arange(n) + s * noise[:n])) for n, s in ((120, 0.01), (20, 0.03))
    )
    assert noisy.log_share < steady.log_share == 1
    rises = [np.diff(found.forecast(40)) for found in (steady, noisy)]
    assert rises[0][-1] > 3 * rises[0][0]
    assert 0 < rises[1][-1] < rises[1][0]


def test_the_upper_limit_of_erratic_months_is_near_that_of_their_distribution():
    limits = []
    for seed in range(9):
        y = np.random.default_rng(seed).gamma(1.3, 85 / 1.3, 24)
        y[7] = 1
        limits.append(ssf.auto(y, 12).get_forecast(12).conf_int()["upper"].iloc[-1])
    # The gamma's own 97.5% point is 281.
    assert 200 < np.median(limits) < 400
    assert max(limits) < 2000


def test_a_wild_last_value_is_not_extrapolated():
    y = np.r_[RATE, np.linspace(9.9, 3.6, 42) + 0.1 * np.sin(np.arange(42) ** 2), 13]
    frame = ssf.auto(y, 4).get_forecast(8).summary_frame()
    assert frame["mean"].between(4, 13).all()
    # If it is a shift, the series goes on from there with its slope of −0.15.
    assert frame["mean_ci_upper"].between(13 - 0.15 * np.arange(8), 40).all()


@pytest.mark.parametrize("period", [4, 12, 24])
def test_an_exact_line_and_season_go_on_exactly(period):
    dates = np.arange(6 * period + 24)
    y = 100 + 2.5 * dates + 9 * np.sin((dates % period) ** 2)
    assert_allclose(ssf.auto(y[:-24], period).forecast(24), y[-24:], rtol=1e-6)


def test_days_that_are_always_zero_are_forecast_as_zero():
    dates = pd.date_range("2023-01-02", periods=200)
    y = pd.Series(np.random.default_rng(0).gamma(8, 12, 200) * (dates.day_of_week < 5), dates)
    frame = ssf.auto(y).get_forecast(14).summary_frame()
    assert (frame[frame.index.day_of_week > 4] == 0).all(axis=None)
    assert frame["mean"][frame.index.day_of_week < 5].between(80, 115).all()


@pytest.mark.parametrize("seed", range(3))
def test_quiet_hours_are_not_taken_for_closed(seed):
    y = np.random.default_rng(seed).poisson(np.where(np.arange(730) % 24 < 8, 1, 12))
    assert (ssf.auto(y, [24, 168]).forecast(168) > 0.3).all()


@pytest.mark.parametrize("seed", range(4))
def test_rare_sales_get_no_negative_forecast_or_limit_and_no_certain_zero(seed):
    y = np.random.default_rng(seed).poisson(np.linspace(0.8, 0.1, 39)).astype(float)
    frame = ssf.auto(y, 12).get_forecast(12).summary_frame()
    assert (frame >= 0).all(axis=None)
    assert (frame["mean_ci_upper"] > 0).all()


@pytest.mark.parametrize(
    ("y", "notice", "low", "high"),
    [([3.0] * 30, "constant", 3, 3), ([4, 5, 3, 6, 5], "only 5", 3, 6), ([7], "only 1", 6.5, 7.5)],
)
def test_a_constant_or_tiny_series_is_forecast_with_a_notice(y, notice, low, high):
    with pytest.warns(ssf.DataNotice, match=notice):
        frame = ssf.auto(y).get_forecast(3).summary_frame()
    assert frame["mean"].between(low - 1e-9, high + 1e-9).all()
    assert np.isfinite(frame).all(axis=None)
    many = ssf.fit_many({"a": y}, "auto", forecast=3)
    assert_allclose(many.forecasts, frame)
    assert notice in many.notices["a"]


@pytest.mark.parametrize("first", ["2023-03-01", "2023-10-04"])
@pytest.mark.parametrize("known", [24, 26])
def test_an_hourly_pattern_stays_in_place_across_a_clock_change(first, known):
    rng, dates = np.random.default_rng(0), pd.date_range(first, periods=24 * 28, freq="h", tz="Europe/Paris")
    y = pd.Series(rng.normal(50, 10, 24)[dates.hour] + 0.1 * rng.normal(size=len(dates)), dates)
    forecast = ssf.auto(y[: 24 * known]).forecast(len(y) - 24 * known)
    assert (forecast - y[24 * known :]).abs().max(skipna=False) < 0.6


@pytest.mark.parametrize(("period", "cycles"), [(288, 7), (5000, 3)])
def test_a_long_smooth_cycle_is_kept(period, cycles):
    truth = 50 + 10 * np.sin(2 * np.pi * np.arange((cycles + 1) * period) / period)
    y = truth[:-period] + np.random.default_rng(0).normal(size=cycles * period)
    found = ssf.auto(y, period)
    assert found.periods == (period,)
    assert np.abs(found.forecast(288) - truth[-period:][:288]).mean() < 0.5


@pytest.mark.parametrize(
    ("freq", "dates", "periods"),
    [("h", 24 * 35, (24, 168)), ("D", 1200, (7, 365.25)), ("W", 220, (52.18,)), ("B", 150, (5,))],
)
def test_the_seasons_come_from_the_dates(freq, dates, periods):
    time = np.arange(dates)
    y = (
        20
        + sum(3 * np.sin(2 * np.pi * time / p) for p in periods)
        + np.random.default_rng(0).normal(size=dates)
    )
    assert ssf.auto(pd.Series(y, pd.date_range("2019", periods=dates, freq=freq))).periods == periods


def test_a_season_that_is_not_there_is_not_used():
    assert ssf.auto(np.random.default_rng(0).normal(10, 1, 200), 7).period == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"period": 0}, "at least 2 dates"),
        ({"period": "monthly"}, "number of dates"),
        ({"horizon": 0}, "horizon must be"),
        ({"exog": np.ones(10)}, "exog has 10 rows"),
        ({"exog": AIR[:-1]}, "no value at 1960-12-01"),
        ({"holidays": "Atlantis"}, "not a known country"),
        ({"holidays": 5}, "list of dates"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, cause):
    with pytest.raises(ValueError, match=cause):
        ssf.auto(AIR, **options)


def hours(seed, days=30):
    rng = np.random.default_rng(seed)
    return 50 + 8 * np.sin(np.arange(24 * days) * np.pi / 12) + 0.5 * rng.normal(size=24 * days).cumsum()


def test_a_fit_for_a_long_season_does_not_depend_on_units():
    y = hours(1) - 50
    assert_allclose(ssf.auto(y / 1.8, 24).forecast(24), ssf.auto(y, 24).forecast(24) / 1.8, atol=1e-6)


def test_rare_sales_are_forecast_by_their_recent_rate():
    y = np.r_[np.resize([0, 3, 0, 0, 1], 20), np.resize([0, 0, 0, 0, 1], 20)]
    assert ssf.auto(y, 12).forecast(12).between(0.2, 0.45).all()


def test_hours_that_were_never_seen_or_always_zero_get_a_notice():
    night = np.arange(720) % 24 < 5
    with pytest.warns(ssf.DataNotice, match="5 of every 24 steps have never had a value"):
        assert ssf.auto(np.where(night, np.nan, hours(2)), 24).period == 24
    found = ssf.auto(np.where(night, 0, hours(2)), 24)
    assert "(24)" in found.members.index[0]
    with pytest.warns(ssf.DataNotice, match="always zero"):
        found.online().update(30.0)
