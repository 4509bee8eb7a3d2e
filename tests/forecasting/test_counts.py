"""`auto` on low whole numbers, against the laws that they were drawn from."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ssfilters as ssf

RNG = np.random.default_rng(0)
SALES = RNG.negative_binomial(1, 0.4, 400).astype(float)
DAYS = pd.date_range("2020-01-06", periods=756)
RATES = pd.Series(np.resize([2, 2, 2, 2, 2.6, 4, 3.2], 756), DAYS)
DAILY, TOTAL = pd.Series(RNG.poisson(RATES), DAYS, float)[:728], RATES[728:].sum()


def is_counted(y, period=1, **options):
    return "dispersion" in ssf.auto(y, period, **options).members


def changed(first, stop, value):
    return DAILY.mask(np.isin(np.arange(728), np.arange(first, stop)), value)


def test_rare_sales_get_the_quantiles_of_their_distribution():
    forecast, law = ssf.auto(SALES, 12).get_forecast(12), stats.nbinom(1, 0.4)
    assert_allclose(forecast.predicted_mean, law.mean(), rtol=0.2)
    assert_allclose(forecast.quantiles([0.1, 0.7, 0.9]), [law.ppf([0.1, 0.7, 0.9])] * 12, atol=1)
    assert_array_equal(forecast.conf_int() % 1, 0)


def test_other_series_are_left_to_the_other_members():
    assert is_counted(SALES[:60])
    assert not is_counted(SALES[:60] / 2)
    assert not is_counted(SALES[:60] + 100)
    assert not is_counted(SALES[:60], gain_rules=False)
    assert not is_counted(24 * (SALES[:60] > 0))
    assert not is_counted(np.arange(40) + SALES[:40].clip(0, 1))


@pytest.mark.parametrize(
    ("step", "rates", "cycles"),
    [
        ("D", RATES.to_numpy()[:7], 104),
        ("MS", [1, 1, 1, 2, 4, 9, 9, 4, 1, 1, 1, 1], 20),
        ("h", [1] * 12 + [6] * 12, 90),
    ],
)
def test_a_season_is_found(step, rates, cycles):
    y = np.random.default_rng(1).poisson(np.tile(rates, cycles))
    found = ssf.auto(pd.Series(y, pd.date_range("2000", periods=y.size, freq=step)))
    assert found.periods == (len(rates),)
    assert_allclose(found.forecast(len(rates)), rates, rtol=0.25, atol=0.3)
    assert_allclose(found.components.sum(axis=1), y, atol=1e-9)
    assert found.tuning().innovations.std().item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "change", [(0, 500, 0), (400, 700, 0), (600, 721, 0), (650, 726, np.nan), (0, 1, 1e9), (727, 728, 5000)]
)
def test_zeros_gaps_and_a_wild_value_leave_the_mean_and_the_limits(change):
    forecast = ssf.auto(changed(*change)).get_forecast(28)
    assert forecast.predicted_mean.sum() == pytest.approx(TOTAL, rel=0.25)
    assert_allclose(forecast.quantiles([0.95])[0.95], stats.poisson.ppf(0.95, RATES[728:]), atol=2)


def test_an_item_that_is_out_of_stock_may_come_back():
    found = ssf.auto(changed(690, 728, 0))
    means = found.forecast(28)
    assert means.iloc[0] < 0.2 and means.iloc[0] < means.iloc[21] < 2
    assert "out of stock" in " ".join(found.reasons)


def test_online_a_wild_value_is_set_aside_and_a_shift_is_followed(tmp_path):
    (found := ssf.auto(DAILY)).save(tmp_path / "state")
    online = ssf.load(tmp_path / "state")
    assert_allclose(online.get_forecast(28), found.get_forecast(28).summary_frame())
    with pytest.raises(ValueError, match="whole number"):
        online.update(0.5)
    online.update(5000)
    assert online.forecast(28).sum() == pytest.approx(found.forecast(28).sum(), rel=0.1)
    for rate in RATES[729:743]:
        online.update(10 * rate)
    assert online.forecast(28).sum() == pytest.approx(10 * TOTAL, rel=0.2)


def test_closed_days_are_zero_in_means_limits_and_paths():
    found = ssf.auto(DAILY * (DAILY.index.day_of_week != 2))
    assert_allclose(found.forecast(7), RATES[728:735] * (np.arange(7) != 2), rtol=0.25)
    assert not found.get_forecast(7).conf_int().iloc[2].any()
    assert not found.simulate(7, 50, rng=0).iloc[2].any()


def test_regressors_are_found_or_shrunk_and_never_carried_far():
    rng = np.random.default_rng(2)
    x = {
        "price": rng.choice([2, 2, 1.5], 54).repeat(14),
        "event": rng.random(756) < 0.04,
        "idle": rng.random(756),
    }
    x = pd.DataFrame(x, DAYS, dtype=float)
    rates = RATES * np.exp((x - x.mean()) @ [-1.2, 1.0, 0.0])
    found = ssf.auto(pd.Series(rng.poisson(rates), DAYS)[:728], exog=x)
    assert_allclose(found.coefficients["log"], [-1.2, 1.0, 0.0], atol=0.2)
    assert_allclose(found.forecast(28), rates[728:], rtol=0.3)
    assert found.forecast(28, x[728:].assign(price=-100)).sum() < 3 * rates[728:].sum()
    (online := found.online()).update(np.nan, x.iloc[728])
    assert_allclose(online.forecast(27, x[729:]), found.forecast(28)[1:])


def test_paths_have_the_means_and_the_quantiles():
    forecast = ssf.auto(changed(724, 728, 0)).get_forecast(10)
    paths, limits = forecast.paths(8000, 0).to_numpy(), forecast.quantiles([0.8]).to_numpy()
    assert (np.abs(paths.mean(axis=1) - forecast.predicted_mean) < 4 * forecast.se_mean / 8000**0.5).all()
    assert ((paths < limits).mean(axis=1) < 0.82).all() and ((paths <= limits).mean(axis=1) > 0.78).all()


def test_a_scenario_moves_later_dates_as_an_update_does_and_earlier_ones_too():
    found = ssf.auto(SALES[:20])
    (online := found.online()).update(9)
    assert_allclose(found.get_forecast(3, given=[9, np.nan, np.nan]).predicted_mean, [9, *online.forecast(2)])
    low, high = (found.get_forecast(2, given=[np.nan, value]).predicted_mean.iloc[0] for value in (0, 9))
    assert low < found.forecast(1).item() < high


def test_a_backtests_probability_is_the_share_of_the_paths():
    share = (ssf.auto(SALES[:40]).simulate(1, 20000, rng=0) == SALES[40]).mean(axis=None)
    assert np.exp(ssf.backtest(ssf.auto(SALES[:41]), 40).scores["log_score"]) == pytest.approx(
        share, abs=0.015
    )


def test_a_short_series_of_0_and_1_has_no_limit_of_2():
    shares = np.random.default_rng(2).random(60)
    assert is_counted(1.0 * (shares < 0.1))
    assert ssf.auto(1.0 * (shares < 0.55)).get_forecast(1).quantiles([0.95]).iloc[0, 0] < 2


def test_frequent_yes_or_no_gets_the_chance_and_the_limits_of_a_coin(tmp_path):
    found = ssf.auto(y := 1.0 * (np.random.default_rng(3).random(400) < 0.6))
    forecast = found.get_forecast(6)
    assert_allclose(forecast.predicted_mean, y.mean(), atol=0.1)
    assert_array_equal(forecast.quantiles([0.05, 0.3, 0.7, 0.999]), [[0, 0, 1, 1]] * 6)
    found.save(tmp_path / "state")
    online = ssf.load(tmp_path / "state")
    with pytest.raises(ValueError, match="more than its 1 trials"):
        online.update(2)
    online.update(1)
    assert forecast.predicted_mean.iloc[0] < online.get_forecast(1)["mean"].item() < 1
