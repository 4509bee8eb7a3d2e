"""`auto`'s regressors, components, paths, updates and files."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import ssfilters as ssf

AIR, RNG = ssf.datasets.load("air_passengers"), np.random.default_rng(0)
DAYS = pd.date_range("2022-01-03", periods=380, name="date")
PRICE = pd.DataFrame({"price": RNG.normal(10, 1, 380)}, DAYS)
CLOSED = pd.to_datetime(["2022-02-14", "2022-04-15", "2022-05-02", "2022-08-29", "2022-12-26"])
WEEK = np.array([0, 2, 4, 6, 12, -10, -14])
SALES = 200 + WEEK[DAYS.day_of_week] - 5 * PRICE["price"] - 30 * DAYS.isin(CLOSED) + RNG.normal(size=380)
KNOWN = 350


@pytest.fixture(scope="module")
def sales():
    return ssf.auto(SALES[:KNOWN].rename("sales"), exog=PRICE, holidays=CLOSED)


def test_a_regressor_and_holidays_are_recovered_and_forecast(sales):
    assert_allclose(sales.coefficients["plain"], [-5, -30], rtol=0.06)
    assert (sales.forecast(30) - SALES[KNOWN:]).abs().max(skipna=False) < 4
    assert_allclose(sales.forecast(30, PRICE[KNOWN:].to_numpy()), sales.forecast(30))


def test_a_country_gives_its_own_holidays():
    days = pd.date_range("2021-01-01", "2022-11-30")
    closed = pd.to_datetime(
        "2021-01-01 2021-04-05 2021-05-01 2021-05-08 2021-05-13 2021-05-24 2021-07-14 2021-08-15 2021-11-01 "
        "2021-11-11 2021-12-25 2022-01-01 2022-04-18 2022-05-01 2022-05-08 2022-05-26 2022-06-06 2022-07-14 "
        "2022-08-15 2022-11-01 2022-11-11".split()
    )
    y = pd.Series(100 - 40 * days.isin(closed) + np.random.default_rng(1).normal(size=len(days)), days)
    assert_allclose(ssf.auto(y[:-40], holidays="FR").forecast(40), y[-40:], atol=4)


def test_weeks_count_the_holidays_that_they_span():
    weeks, rng = pd.date_range("2020-01-05", periods=90, freq="W"), np.random.default_rng(2)
    days = weeks[rng.choice(90, 25, replace=False)] - pd.to_timedelta(rng.integers(0, 7, 25), "D")
    counts = pd.Series(1, days).resample("W").sum().reindex(weeks, fill_value=0)
    y = 100 - 15 * counts + rng.normal(size=90)
    assert_allclose(ssf.auto(y[:70], holidays=days).forecast(20), y[70:], atol=4)


def test_future_regressors_are_asked_for_and_matched():
    found = ssf.auto(SALES[:60], exog=PRICE[:60])
    with pytest.raises(ValueError, match="needs their future values"):
        found.forecast(3)
    with pytest.raises(ValueError, match="dates that follow the sample"):
        found.forecast(3, PRICE[61:64])
    with pytest.raises(ValueError, match="must have the names"):
        found.forecast(3, PRICE[60:63].set_axis(["cost"], axis=1))
    backwards = ssf.auto(SALES[:60][::-1], exog=PRICE.to_numpy()[:60][::-1])
    assert_allclose(backwards.forecast(3, PRICE[60:63].to_numpy()), found.forecast(3, PRICE[60:63]))


def test_polars_frames_are_read_as_those_of_pandas(sales):
    y, x = pl.from_pandas(SALES[:KNOWN].rename("sales").reset_index()), pl.from_pandas(PRICE.reset_index())
    assert_allclose(ssf.auto(y, exog=x, holidays=CLOSED).forecast(5), sales.forecast(5))


def test_the_components_are_the_parts_that_made_the_series(sales):
    parts = sales.components
    assert list(parts) == ["trend", "season.7", "regressors", "remainder"]
    assert_allclose(parts.sum(axis=1), SALES[:KNOWN])
    assert_allclose(parts["season.7"][-7:], WEEK[parts.index[-7:].day_of_week], atol=1.5)
    assert parts["remainder"][30:].std() < 1.2
    assert len(sales.plot_components().axes) == 4


def test_paths_have_the_forecasts_quantiles_and_hang_together():
    found = ssf.auto(AIR)
    paths = found.simulate(12, 20_000, rng=0)
    assert_allclose(paths.quantile([0.025, 0.975], axis=1).T, found.get_forecast(12).conf_int(), rtol=0.01)
    assert 0.5 < np.corrcoef(paths.iloc[10], paths.iloc[11])[0, 1] < 0.99
    assert found.simulate(3, rng=1).index.equals(found.forecast(3).index)


def test_updates_follow_the_data_and_survive_a_save(sales, tmp_path):
    online = sales.online()
    assert_allclose(online.get_forecast(5, PRICE[KNOWN:][:5]), sales.get_forecast(5).summary_frame())
    sales.save(tmp_path / "state")
    for t in range(KNOWN, 370):
        online.update(SALES.iloc[t], PRICE.iloc[t])
        (saved := ssf.load(tmp_path / "state")).update(SALES[t : t + 1], PRICE[t : t + 1])
        saved.save(tmp_path / "state")
    assert_allclose(saved.get_forecast(10, PRICE[370:]), online.get_forecast(10, PRICE[370:]))
    assert (online.forecast(10, PRICE[370:]) - SALES[370:]).abs().max(skipna=False) < 4
    assert_allclose(pickle.loads(pickle.dumps(sales)).forecast(3), sales.forecast(3))


def test_a_gap_online_leaves_the_forecast_and_a_surprise_moves_it():
    found = ssf.auto(-AIR)
    (skipped := found.online()).update(np.nan)
    assert_allclose(skipped.forecast(5), found.forecast(6)[1:])
    (moved := found.online()).update(found.forecast(1).iloc[0] - 30)
    assert (found.forecast(2).iloc[1] - moved.forecast(1)).between(5, 30).all()
    with pytest.raises(ValueError, match="finite value"):
        moved.update(np.inf)


@pytest.mark.parametrize(
    "name",
    ["auto_v1", "auto_v1_weeks", "auto_v1_months", "auto_v2", "auto_v3", "auto_v3_counts", "auto_v3_blend"],
)
def test_a_file_of_each_version_goes_on_as_where_it_was_written(name, tmp_path):
    ssf.load(Path(__file__).parent / "saved" / f"{name}.npz").save(tmp_path / "again")
    for path in (Path(__file__).parent / "saved" / f"{name}.npz", tmp_path / "again"):
        online = ssf.load(path)
        online.update(150.0, [10.0])
        expected = online.notes["expected"]
        assert_allclose(online.get_forecast(len(expected), np.resize([9.0, 11.0], len(expected))), expected)


def test_a_longer_dated_frame_gives_the_rows_of_the_forecast(sales):
    assert_allclose(sales.online().forecast(5, PRICE), sales.forecast(5))


def test_load_says_what_to_do_with_a_pickle(tmp_path):
    ssf.StructuralModel(AIR, "level").fit().save(str(tmp_path / "results"))
    with pytest.raises(ValueError, match="is a pickle"):
        ssf.load(tmp_path / "results")
