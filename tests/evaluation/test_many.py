"""`fit_many` on a Dask cluster."""

import itertools

import dask
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from distributed import Client, Future, LocalCluster
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents as UC

import ssfilters as ssf


@pytest.fixture(autouse=True)
def without_profiler():
    """On Python 3.11 it can freeze the whole process, as the manual says."""
    with dask.config.set({"distributed.worker.profile.enabled": False}):
        yield


def test_a_cancelled_task_costs_its_batch_alone():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 45)).cumsum(axis=0))
    tasks: list[Future] = []

    class CancelsTheSecond(Client):
        def submit(self, *arguments, **options):
            tasks.append(task := super().submit(*arguments, **options))
            if len(tasks) == 2:
                task.cancel()
            return task

    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster,
        CancelsTheSecond(cluster) as client,
    ):
        found = ssf.fit_many(frame, "trend", "kalman", client=client)
    assert found.errors == dict.fromkeys(range(20, 40), "Its task was cancelled.")
    assert list(found.table.index) == [*range(20), *range(40, 45)]


LOCAL = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}


def test_a_cluster_that_loses_all_its_workers_gives_what_is_done(monkeypatch):
    monkeypatch.setattr("ssfilters.evaluation.cluster._GRACE_SECONDS", 0.5)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 200)).cumsum(axis=0))
    count = itertools.count(1)

    class LosesThem(Client):
        def submit(self, *arguments, **options):
            # Three tasks are in flight, so the fourth follows the first that is done.
            if next(count) == 4:
                cluster.sync(cluster.workers[0].close)
            return super().submit(*arguments, **options)

    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster,
        LosesThem(cluster) as client,
        pytest.warns(UserWarning, match="no workers"),
    ):
        found = ssf.fit_many(frame, "trend", "kalman", client=client)
    assert sorted([*found.table.index, *found.errors]) == list(range(200)) and len(found.table) >= 20
    assert "lost all its workers" in found.errors[199]
    alone = ssf.fit_many(frame[found.table.index[:2]], "trend", "kalman", workers=1)
    assert_allclose(found.table["llf"].iloc[:2], alone.table["llf"])


def with_absent_days():
    """Return series of which every second lacks a day, and that day by name."""
    rng, days = np.random.default_rng(0), pd.date_range("2023-03-01", periods=70)
    absent = {k: days[3 + k // 2] for k in range(1, 100, 2)}
    walks = (pd.Series(rng.normal(size=70).cumsum(), days) for _ in range(100))
    return {k: y[y.index != absent.get(k)] for k, y in enumerate(walks)}, absent


def assert_name_their_days(notices, absent):
    assert list(notices) == list(absent)
    assert all(notices[k].count("absent") == 1 and str(day.date()) in notices[k] for k, day in absent.items())


def test_each_series_keeps_its_own_notice_on_a_worker_with_threads():
    data, absent = with_absent_days()
    with LocalCluster(n_workers=1, threads_per_worker=4, **LOCAL) as cluster, Client(cluster) as client:
        assert_name_their_days(
            ssf.fit_many(data, "level", "kalman", maxiter=99, client=client).notices, absent
        )


def test_a_pooled_fit_keeps_the_notices():
    data, absent = with_absent_days()
    found = ssf.fit_many({k: data[k] for k in range(4)}, "level", "kalman", pooled=True)
    assert_name_their_days(found.notices, {k: absent[k] for k in (1, 3)})


def panel():
    """Return two shops' sales and prices, whose last three months have prices alone."""
    rng, dates = np.random.default_rng(0), pd.date_range("2019", periods=43, freq="MS")
    shops = []
    for name, slope in (("north", -3), ("south", 2)):
        price = rng.normal(10, 1, 43)
        sales = 100 + slope * price + 0.3 * rng.normal(size=43).cumsum()
        sales[40:] = np.nan
        shops.append(pd.DataFrame({"shop": name, "date": dates, "sales": sales, "price": price}))
    return pd.concat(shops, ignore_index=True)


LONG = {"by": "shop", "date": "date", "exog": ["price"], "forecast": 3, "alpha": 0.2}


@pytest.mark.parametrize("model", ["level", "auto"])
def test_regressors_and_alpha_give_each_series_own_forecast_in_every_layout(model):
    long = panel()
    south = long[long["shop"] == "south"].set_index("date").asfreq("MS")
    y, x = south["sales"][:40], south[["price"]]
    own = ssf.auto(y, exog=x[:40]) if model == "auto" else ssf.Kalman(UC(y, "llevel", exog=x[:40])).fit()
    expected = own.get_forecast(3, exog=x[40:]).summary_frame(alpha=0.2)
    future = long[long["sales"].isna()].drop(columns="sales")
    wide = {**LONG, "by": None, "date": None}
    for frame, options in (
        (long, LONG),
        (pl.from_pandas(long), LONG),
        (pa.Table.from_pandas(long), LONG),
        (long.dropna(), {**LONG, "future": pl.from_pandas(future)}),
        (south[["sales", "price"]].rename(columns={"sales": "south"}), wide),
        ({"south": south[["sales", "price"]]}, wide),
    ):
        assert_allclose(ssf.fit_many(frame, model, "kalman", **options).forecasts.loc["south"], expected)


def test_a_series_without_future_regressors_is_named_and_costs_no_other():
    found = ssf.fit_many(panel()[:-1], "level", "kalman", **LONG)
    assert list(found.table.index) == ["north"]
    assert "needs future regressors" in found.errors["south"]


@pytest.mark.parametrize("model", ["level", "auto"])
def test_a_backtest_across_series_forecasts_each_from_its_past(model):
    long = panel()
    found = ssf.fit_many(long, model, "kalman", backtest=2, **LONG).backtest
    early = long.assign(sales=long["sales"].where(long["date"] < "2022-02"))
    expected = ssf.fit_many(early, model, "kalman", **LONG).forecasts
    last = found.forecasts[found.forecasts["origin"] == "2022-01-01"]
    assert_allclose(last[["mean", "se", "lower", "upper"]], expected, rtol=1e-3)
    assert list(found.by_series.index) == ["north", "south"]
    assert len(found.forecasts) == 12
