"""`auto`'s outliers, shifts and changes of variance, in the fit and online."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssfilters as ssf

SHAPES = {1: np.zeros(1), 4: np.array([-60.0, -10, 30, 40]), 24: 30 * np.sin(np.arange(24) * np.pi / 12)}


def seasonal(period, count, seed=0):
    """Return 200 plus a season, and that with standard normal noise."""
    truth = 200 + np.resize(SHAPES[period], count)
    return truth, truth + np.random.default_rng(seed).normal(size=count)


def both_routes(y, period, fitted, steps):
    """Return the forecasts of a fit to all the values, and of a fit to the first with updates."""
    online = ssf.auto(y[:fitted], period).online()
    for value in y[fitted:]:
        online.update(value)
    return ssf.auto(y, period).get_forecast(steps).summary_frame(), online.get_forecast(steps)


def holds(frame, values):
    return ((frame["mean_ci_lower"] <= values) & (values <= frame["mean_ci_upper"])).all()


@pytest.mark.parametrize("period", SHAPES)
@pytest.mark.parametrize("wild", [[0.0], [1e6], [-5e3], [90.0, 95.0]])
def test_old_outliers_leave_the_forecast_and_its_intervals(period, wild):
    truth, y = seasonal(period, 248)
    y[200 : 200 + len(wild)] = wild
    for frame in both_routes(y[:240], period, 190, 8):
        assert_allclose(frame["mean"], truth[240:], atol=1.5)
        assert (frame["mean_ci_upper"] - frame["mean_ci_lower"]).between(3, 7).all()


@pytest.mark.parametrize(("count", "place"), [(9, 5), (12, 0), (14, 2), (40, 0)])
def test_a_typing_error_does_not_hide_the_season_of_a_short_series(count, place):
    truth, y = seasonal(4, count + 4)
    y[place] *= 100
    found = ssf.auto(y[:count], 4)
    assert_allclose(found.forecast(4), truth[count:], atol=4)
    assert f"Outliers are left out: {place}." in found.reasons


@pytest.mark.parametrize("period", [4, 24])
def test_two_cycles_show_a_season(period):
    truth, y = seasonal(period, 3 * period)
    assert np.abs(ssf.auto(y[: 2 * period], period).forecast(period) - truth[:period]).mean() < 2


@pytest.mark.parametrize("period", SHAPES)
@pytest.mark.parametrize("length", [1, 2, 3])
def test_an_open_run_keeps_the_old_level_and_the_new_in_view(period, length):
    truth, y = seasonal(period, 241)
    y[240 - length :] -= 25
    for frame in both_routes(y[:240], period, 190, 1):
        assert holds(frame, truth[240]) and holds(frame, truth[240] - 22)


@pytest.mark.parametrize("period", SHAPES)
def test_a_shift_that_lasts_is_followed(period):
    truth, y = seasonal(period, 248)
    y[200:] += 40
    fitted, online = both_routes(y[:240], period, 190, 8)
    assert_allclose(fitted["mean"], truth[240:] + 40, atol=3)
    assert (fitted["mean_se"] < 3).all()
    # Online the weights stay, so some members take the season to have grown with the level.
    assert_allclose(online["mean"], truth[240:] + 40, atol=4)
    assert holds(online, truth[240:] + 40)


@pytest.mark.parametrize("hours", [4, 12, 30])
def test_an_outage_does_not_wreck_the_members_of_the_logarithm(hours):
    rng, t = np.random.default_rng(2), np.arange(700)
    truth = np.exp(10 + 0.4 * np.sin(t * np.pi / 12) + 0.01 * rng.normal(size=700).cumsum())
    y = truth * rng.lognormal(0, 0.01, 700) * ((t < 500) | (t >= 500 + hours))
    online = (found := ssf.auto(y[:490], 24)).online()
    assert found.log_share > 0.5
    for value in y[490:676]:
        online.update(value)
        assert online.forecast(24).max() < 2 * truth.max()
    assert_allclose(online.forecast(24), truth[676:], rtol=0.2)


def test_a_shift_that_creeps_in_is_followed_online():
    y = seasonal(1, 260)[1] - np.clip(4.0 * (np.arange(260) - 220), 0, 80)
    assert_allclose(both_routes(y, 1, 200, 3)[1]["mean"], 120, atol=5)


@pytest.mark.parametrize("factor", [0.01, 20])
def test_the_intervals_follow_a_new_variance(factor):
    rng = np.random.default_rng(1)
    y = np.cumsum(rng.normal(size=260) * np.where(np.arange(260) < 200, 1, factor))
    fitted, online = (frame["mean_se"].item() for frame in both_routes(y, 1, 190, 1))
    assert 0.6 < fitted / factor < 2
    # Online the members keep the slope of the first spell, and its error.
    assert 0.6 * factor < online < 2 * factor + 0.2


def test_a_new_peak_of_the_season_is_learned_once_it_recurs():
    truth, y = seasonal(24, 24 * 40)
    y[24 * 10 + 5 :: 24] += 30
    assert ssf.auto(y, 24).forecast(24).iloc[5] > truth[5] + 24


def test_copied_values_do_not_blow_up_the_intervals():
    y = seasonal(4, 60)[1]
    y[4:20] = np.resize(y[:4], 16)
    assert ssf.auto(y, 4).get_forecast(8).se_mean.between(0.5, 3).all()


@pytest.mark.parametrize("last", [[], [60.0, 66.0]])
def test_the_mean_and_the_quantiles_are_those_of_the_paths(last):
    y = np.r_[np.exp(np.random.default_rng(0).normal(1, 0.5, 80)), last]
    forecast = ssf.auto(y).get_forecast(5)
    paths = forecast.paths(100_000, 0)
    assert_allclose(paths.mean(axis=1), forecast.predicted_mean, rtol=0.02)
    below = [(column >= paths.T).mean() for _, column in forecast.quantiles([0.1, 0.5, 0.9]).items()]
    assert_allclose(below, np.repeat([[0.1], [0.5], [0.9]], 5, axis=1), atol=0.006)
    assert_allclose(forecast.probability(above=5), (paths > 5).mean(axis=1), atol=0.006)


def test_a_known_next_value_settles_an_open_run():
    y = seasonal(1, 100)[1]
    y[-2:] += 30
    found = ssf.auto(y)
    ended, lasting = (found.get_forecast(2, given=[value, np.nan]).predicted_mean for value in (200.0, 230.0))
    assert ended.iloc[1] == pytest.approx(200, abs=1.5) and lasting.iloc[1] > 215


def test_the_watch_is_saved_in_the_middle_of_a_run(tmp_path):
    y = seasonal(4, 120)[1] + 30 * (np.arange(120) >= 98)
    online = ssf.auto(y[:100], 4).online()
    online.save(tmp_path / "state")
    saved = ssf.load(tmp_path / "state")
    for value in y[100:]:
        assert_allclose(saved.get_forecast(3), online.get_forecast(3))
        saved.update(value), online.update(value)


def test_the_intervals_of_a_series_that_mostly_repeats_hold_its_usual_value():
    y = 2.0 - (np.random.default_rng(4).random(300) < 0.08)
    for frame in both_routes(y + 20, 1, 200, 3):
        assert holds(frame, 22)
