"""`FilterBank` as a user meets it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import signal

import ssfilters as ssf

from .series import driven

LEVELS = [0.025, 0.1, 0.5, 0.9, 0.975]
Y, X = driven()


def quantiles(y, steps=3, period=24, **options):
    return ssf.FilterBank(y, period, **options).fit().get_forecast(steps).quantiles(LEVELS).to_numpy()


def test_an_autoregression_gets_its_conditional_mean_variance_and_correlation():
    y = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(6000))
    results, steps = ssf.FilterBank(y, 1).fit(), np.arange(1, 4)
    forecast = results.get_forecast(3)
    assert_allclose(forecast.predicted_mean, y[-1] * 0.8**steps, atol=0.4)
    assert_allclose(forecast.se_mean, np.sqrt(np.cumsum(0.64 ** (steps - 1))), rtol=0.2)
    assert np.corrcoef(forecast.paths(4000, 0))[0, 1] == pytest.approx(0.8 / np.sqrt(1.64), abs=0.08)
    moved = results.get_forecast(3, given=[forecast.predicted_mean.iloc[0] + 1]).predicted_mean
    assert_allclose(moved - forecast.predicted_mean, 0.8 ** (steps - 1), atol=0.2)


def test_a_regressor_that_is_known_ahead_leaves_little_but_the_noise_and_intervals_hold():
    ends = range(1800, 2396, 13)
    found = np.vstack([quantiles(Y[:end], 4, exog=X) - Y[end : end + 4].to_numpy()[:, None] for end in ends])
    assert np.sqrt(np.mean(found[:, 2] ** 2)) < 1.5 * 0.5
    assert 0.71 < np.mean((found[:, 1] < 0) & (found[:, 3] > 0)) < 0.89
    assert 0.90 < np.mean((found[:, 0] < 0) & (found[:, 4] > 0)) < 1


def test_a_leading_indicator_is_used_though_it_has_gaps():
    lead = np.random.default_rng(1).standard_normal(1501)
    lead[-1] = 2.0
    past = np.where(np.arange(1500) % 50 == 7, np.nan, lead[1:])
    assert quantiles(3 * lead[:-1], 1, 1, past_exog=past)[0, 2] == pytest.approx(6, abs=0.5)


def test_a_holiday_has_its_effect():
    dates = pd.date_range("2012", "2019-12-24")
    days = [f"{year}-{day}" for year in range(2012, 2021) for day in ("03-03", "05-01", "08-15", "12-25")]
    y = 20 - 8 * dates.isin(pd.to_datetime(days)) + np.random.default_rng(2).standard_normal(len(dates))
    assert_allclose(ssf.FilterBank(pd.Series(y, dates), holidays=days).fit().forecast(2), [12, 20], atol=1.5)


@pytest.mark.parametrize("unit", [1e-150, 7.0, 1e200])
def test_units_do_not_matter(unit):
    plain, scaled = (
        ssf.FilterBank(Y[:-3] * a, exog=X / a, past_exog=X.shift(5) * a).fit().get_forecast(3)
        for a in (1, unit)
    )
    assert_allclose(scaled.summary_frame() / unit, plain.summary_frame(), rtol=1e-6)


def test_paths_have_the_quantiles_and_the_mean():
    forecast = ssf.FilterBank(np.exp(Y / 8)).fit().get_forecast(5)
    paths = forecast.paths(20_000, 0).to_numpy()
    below = (paths[..., None] <= forecast.quantiles(LEVELS).to_numpy()[:, None]).mean(axis=1)
    assert_allclose(below, np.tile(LEVELS, (5, 1)), atol=0.012)
    assert (np.abs(paths.mean(axis=1) - forecast.predicted_mean) < 4 * paths.std(axis=1) / 20_000**0.5).all()


def test_online_and_saved_equal_one_pass_through_gaps_and_summer_time(tmp_path):
    dates = pd.date_range(end="2020-03-29 12:00", periods=len(Y), freq="h", tz="Europe/Paris")
    y, x = Y.set_axis(dates).mask(np.isin(np.arange(len(Y)), [5, 2380, 2395, 2396])), X.set_axis(dates)
    past = x.shift(3).rename(columns={"load": "wind"})
    online = ssf.FilterBank(y[:-30], exog=x, past_exog=past).fit().online()
    for t in range(-30, -3):
        online.update(y.iloc[t], x.iloc[[t]], past.iloc[[t]])
    online.save(tmp_path / "bank")
    whole = ssf.FilterBank(y[:-3], exog=x, past_exog=past).fit().get_forecast(3).summary_frame()
    assert_frame_equal(ssf.load(tmp_path / "bank").get_forecast(3, x[-3:]), whole, rtol=1e-7)


def test_the_state_stops_growing(tmp_path):
    y = np.random.default_rng(3).standard_normal(40_000)
    for count in (20_000, 40_000):
        ssf.FilterBank(y[:count], 1).fit().save(tmp_path / str(count))
    assert (tmp_path / "20000").stat().st_size == (tmp_path / "40000").stat().st_size


def test_a_file_of_version_1_goes_on():
    """It holds a pattern of four values plus twice the regressor, on 200 days from 2020-01-01."""
    online = ssf.load(Path(__file__).with_name("bank_v1.npz"))
    online.update(1.0, [0.0], [0.0])
    found = online.forecast(3, [0.0, 1.0, 0.0])
    assert str(found.index[0].date()) == "2020-07-20"
    assert_allclose(found, [5.0, 2.0 + 2.0, 8.0], atol=0.3)


def awkward(kind):
    y, hours = Y.to_numpy().copy(), np.arange(len(Y))
    return {
        "flat at the end": np.where(hours > 800, 30.0, y),
        "flat until the end": np.where(hours < 2395, 30.0, y),
        "constant": 0 * y + 4,
        "periodic": hours % 24.0,
        "spike at the end": np.where(hours == 2399, 1e4, y),
        "old spike": np.where(hours == 1000, 1e4, y),
        "negative": y - 35,
        "mostly zero": np.maximum(y - 38, 0),
        "gap at the end": np.where(hours > 2300, np.nan, y),
        "gap at the start": np.where(hours < 2200, np.nan, y),
        "every other": np.where(hours % 2, np.nan, y),
        "shortest": y[:40],
    }[kind]


@pytest.mark.filterwarnings("ignore:The latest errors")
@pytest.mark.parametrize(
    "kind",
    "flat at the end,flat until the end,constant,periodic,spike at the end,old spike,negative,mostly zero,"
    "gap at the end,gap at the start,every other,shortest".split(","),
)
def test_awkward_series_get_ordered_quantiles_near_their_range(kind):
    y = awkward(kind)
    results = ssf.FilterBank(y, [24, 168]).fit()
    found, low, high = results.get_forecast(8).quantiles(LEVELS).to_numpy(), np.nanmin(y), np.nanmax(y)
    assert (np.diff(found) >= 0).all()
    assert found.min() >= (0 if low >= 0 else 2 * low - high)
    assert found.max() <= 2 * high - low
    assert np.isfinite(results.simulate(8, 5, rng=0)).all(axis=None)
    assert "nan" not in results.summary().lower()


def test_hours_that_are_always_zero_stay_so():
    found = ssf.FilterBank(Y.where(Y.index.hour > 5, 0.0)).fit().get_forecast(8).summary_frame()
    assert (found[:6] == 0).all(axis=None)
    assert (found[6:] > 0).all(axis=None)


def test_errors_name_their_cause():
    results = ssf.FilterBank(Y, exog=X, past_exog=X).fit()
    online = results.online()
    for call, cause in [
        (lambda: ssf.FilterBank(Y[:30]), "needs 40 values"),
        (lambda: ssf.FilterBank(X.assign(y=Y)), "one series"),
        (lambda: ssf.FilterBank(Y, past_exog=X + np.inf), "infinite"),
        (lambda: ssf.FilterBank(Y).fit().forecast(2000), "no more than 1199 steps"),
        (lambda: results.forecast(2), "future values"),
        (lambda: online.update(1.0, [0.0]), "past_exog must have"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    assert online.nobs == len(Y)


def test_an_old_glitch_in_the_series_or_a_regressor_hardly_matters():
    glitch = Y.index == Y.index[500]
    plain = quantiles(Y[:-3], exog=X)
    assert_allclose(quantiles(Y.mask(glitch, 1e12)[:-3], exog=X), plain, atol=1.0)
    assert_allclose(quantiles(Y[:-3], exog=X["load"].mask(glitch, -1e12)), plain, atol=1.0)
