"""Many series kept running: each must be where its own online filter would be."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import ssfilters as ssf
from ssfilters.api.online import OnlineFilter
from ssfilters.cli.commands import app

DAYS, FITTED = pd.date_range("2021-01-04", periods=860, name="ds"), 780


def drawn():
    """Return series that make every kind of squad, with outliers, shifts and gaps after the fit."""
    rng, t = np.random.default_rng(0), np.arange(DAYS.size)
    week, holiday = (
        np.array([0, 1, 2, 3, 6, -5, -7])[t % 7],
        DAYS.strftime("%m%d").isin(["0101", "0704", "1225"]),
    )

    def walk(size):
        return size * rng.normal(size=t.size).cumsum()

    frame = pd.DataFrame(
        {
            "year": 100 + 2 * week + 9 * np.sin(t / 58.13) - 20 * holiday + walk(0.1) + walk(1).clip(-1, 1),
            "growth": np.exp(3 + 0.002 * t + 0.03 * week + walk(0.01) + 0.02 * rng.normal(size=t.size)),
            "negative": walk(1) + week - 40,
            "shift": 50 + week + rng.normal(size=t.size) + 30 * (t > 800),
            "open run": 50 + rng.normal(size=t.size) + 20 * (t > 857),
            "closed": rng.gamma(20, 5, t.size) * (t % 7 != 3),
            "counts": rng.poisson(2 + 0.2 * week) * 1.0,
            "closed counts": rng.poisson(6, t.size) * (t % 7 != 6) * 1.0,
            "young": np.where(t > 740, 20 + walk(0.5), np.nan),
            "smooth": 500 + np.convolve(walk(1), [1, 0.9], "same"),
        },
        DAYS,
    )
    frame.iloc[790, :4], frame.iloc[810:813, 1::2] = [900.0, 0.0, 60.0, -5.0], np.nan
    return frame


FRAME = drawn()


def long(frame):
    return frame.melt(var_name="unique_id", value_name="y", ignore_index=False).dropna().reset_index()


def alone(results, values, steps):
    online = results.online()
    for value in values:
        online.update(value)
    return online.get_forecast(steps)


@pytest.fixture(scope="module")
def many():
    return ssf.fit_many(
        long(FRAME[:FITTED]), "auto", by="unique_id", date="ds", holidays="US", online=True, workers=1
    )


@pytest.mark.parametrize("holidays", ["US", None])
def test_nights_with_saves_equal_each_series_own_pass(holidays, many, tmp_path):
    fleet = (many if holidays else ssf.fit_many(FRAME[:FITTED], "auto", online=True, workers=1)).online()
    rng, start = np.random.default_rng(1), FITTED
    for stop in [*range(FITTED + 1, 860, 20), 860]:
        # Some series are absent, and catch up by rows that overlap those seen.
        present = FRAME.columns[(rng.random(FRAME.shape[1]) < 0.7) | (stop == 860)]
        rows = FRAME[present][start - 9 : stop]
        assert not fleet.update(long(rows).sample(frac=1, random_state=0) if holidays else rows).errors
        fleet.save(tmp_path / "fleet")
        fleet = ssf.load(tmp_path / "fleet")
    found = fleet.get_forecast(40)
    for name, y in FRAME.items():
        expected = alone(ssf.auto(y[:FITTED].dropna(), holidays=holidays), y[FITTED:], 40)
        assert found.loc[name].index.equals(expected.index)
        assert_allclose(found.loc[name], expected, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("model", ["level", "auto"])
def test_other_filters_and_regressors_go_on_too(model, tmp_path):
    price = pd.Series(np.random.default_rng(2).normal(size=100), DAYS[:100], name="price")
    wide = FRAME[["negative", "smooth"]][:100].add(3 * price, axis=0)
    rows = long(wide).join(price, on="ds")
    options = {"by": "unique_id", "date": "ds", "value": "y", "exog": "price"}
    ssf.fit_many(rows[rows["ds"] < DAYS[80]], model, online=True, workers=1, **options).online().save(
        tmp_path / "f"
    )
    (fleet := ssf.load(tmp_path / "f")).update(rows[rows["ds"] < DAYS[95]])
    (other := ssf.load(tmp_path / "f")).update(wide[:95].join(price))
    found = fleet.get_forecast(5, rows.drop(columns="y"))
    assert_allclose(other.get_forecast(5, price.to_frame()), found)
    y, x = wide["smooth"], price.to_frame()
    fit = (
        ssf.auto(y[:80], exog=x[:80])
        if model == "auto"
        else ssf.GainScaled(ssf.models.named.named_model("level", y[:80], x[:80])).fit()
    )
    online = fit.online()
    for t in range(80, 95):
        online.update(y.iloc[t], x.iloc[t].to_numpy())
    assert_allclose(found.loc["smooth"], online.get_forecast(5, x[95:]), rtol=1e-6)
    with pytest.raises(ValueError, match="future must have"):
        fleet.get_forecast(5)


@pytest.mark.parametrize(
    ("name", "date", "value", "cause"),
    [
        ("year", DAYS[FITTED + 1], np.inf, "not a finite number"),
        ("year", DAYS[FITTED + 1], "n/a?", "not a finite number"),
        ("shift", DAYS[FITTED] + pd.DateOffset(years=1), 1.0, "about a year"),
        ("shift", pd.NaT, 1.0, "cannot be read"),
        ("shift", DAYS[FITTED], 1.0, "occurs twice"),
        ("growth", DAYS[FITTED] + pd.Timedelta(hours=5), 1.0, "not one of the series' next dates"),
        ("growth", pd.Timestamp("2203-02-23"), 1.0, "not one of the series' next dates"),
    ],
)
def test_a_bad_row_costs_its_series_the_night_and_no_other(name, date, value, cause, many):
    fleet, rows = many.online(), long(FRAME[FITTED : FITTED + 1])
    rows = pd.concat([rows, pd.DataFrame({"unique_id": [name], "ds": [date], "y": [value]})])
    with pytest.warns(ssf.DataNotice, match=cause):
        night = fleet.update(rows)
    assert list(night.errors) == [name] and night.taken == 9
    assert (fleet.last_dates == DAYS[FITTED]).drop(name).all() and fleet.last_dates[name] == DAYS[FITTED - 1]


def test_a_value_that_a_filter_refuses_leaves_it_at_the_date_before(many):
    fleet, rows = many.online(), FRAME[FITTED : FITTED + 3].copy()
    rows.loc[DAYS[FITTED + 1], "counts"] = 2.5
    with pytest.warns(ssf.DataNotice, match="counts"):
        fleet.update(rows)
    assert fleet.last_dates["counts"] == DAYS[FITTED] and list(fleet.stale) == ["counts"]
    assert fleet.update(FRAME[FITTED : FITTED + 3])[:2] == (2, 28)


def test_rows_are_matched_however_they_come_or_else_refused():
    frame = FRAME[["negative", "smooth"]][:60].set_axis([101, 102], axis=1)
    found = ssf.fit_many(
        long(frame[:50]), "auto", by="unique_id", date="ds", value="y", online=True, workers=1
    )
    rows = long(frame[50:])
    for night in (rows.set_index(["unique_id", "ds"]), rows.astype({"unique_id": str, "ds": str})):
        assert found.online().update(night) == (20, 0, [], {})
    night = rows.astype({"ds": str}).assign(ds=lambda rows: rows["ds"].mask(rows.index == 3, "2021-02-30"))
    with pytest.warns(ssf.DataNotice, match="cannot be read"):
        assert found.online().update(night)[:3] == (10, 0, [])
    with pytest.raises(ValueError, match="needs the column 'unique_id'"):
        found.online().update(rows.drop(columns="unique_id"))


def test_a_name_undoes_a_wrong_date_and_a_series_can_be_dropped(many):
    fleet = many.online()
    fleet.update(FRAME[["young"]][-1:])
    assert fleet.refit(FRAME[:FITTED], "young").fitted == ["young"]
    assert_allclose(fleet.get_forecast(2), many.online().get_forecast(2))
    fleet.drop(["year"])
    assert_allclose(fleet.get_forecast(2), many.online().get_forecast(2).drop("year"))


def test_a_new_series_takes_the_fleets_calendar(many):
    fleet, new = many.online(), FRAME[["smooth"]][:28].set_axis(["new"], axis=1)
    assert fleet.update(new[:19][DAYS[:19].day_of_week < 5]).fitted == ["new"]
    assert fleet.update(new[19:]).taken == 9


def test_a_new_series_waits_for_enough_values(many, tmp_path):
    fleet, new = many.online(), FRAME[["smooth"]][:20].set_axis([("shop", 7)], axis=1)
    assert not fleet.update(new[:9]).fitted
    fleet.save(tmp_path / "fleet")
    fleet = ssf.load(tmp_path / "fleet")
    assert fleet.waiting == {("shop", 7): 9}
    assert fleet.update(new[7:]).fitted == [("shop", 7)] and not fleet.waiting
    assert_allclose(fleet.forecast(3)[-3:], ssf.auto(FRAME["smooth"][:20], holidays="US").forecast(3))


def test_only_the_series_that_have_changed_are_fitted_anew():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal(50, 1, (300, 8)), DAYS[:300], list("abcdefgh"))
    frame.iloc[200:, :3] += np.column_stack(
        [0.2 * np.arange(100), rng.normal(0, 3, 100), 3 * np.sin(np.arange(100) / 4)]
    )
    fleet = ssf.fit_many(frame[:200], "level", "kalman", online=True, workers=1).online()
    fleet.update(frame)
    assert sorted(fleet.stale) == list("abc")
    with pytest.warns(ssf.DataNotice, match="Its history must have 100 values, and reach"):
        assert not fleet.refit(frame[:250]).fitted and not fleet.refit(frame[-20:]).fitted
    before = fleet.get_forecast(2)
    assert sorted(fleet.refit(frame).fitted) == list("abc") and not fleet.stale
    anew = ssf.fit_many(frame[list("abc")], "level", "kalman", forecast=2, workers=1).forecasts
    assert_allclose(fleet.get_forecast(2), pd.concat([anew, before[6:]]), rtol=0.01)


def test_an_update_that_is_interrupted_changes_nothing(many, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    fleet = many.online()
    monkeypatch.setattr(ssf.fleet.counts.CountStack, "step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fleet.update(FRAME)
    assert_allclose(fleet.get_forecast(2), many.online().get_forecast(2))


def test_dask_gives_the_same_night(many):
    from distributed import Client

    (here := many.online()).update(FRAME[: FITTED + 3])
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        (there := many.online()).update(FRAME[: FITTED + 3], client=client)
        assert there.refit(FRAME[: FITTED + 3], ["young"], client=client).fitted == ["young"]
    assert_allclose(there.get_forecast(3).drop("young"), here.get_forecast(3).drop("young"))


def test_the_command_keeps_a_fleet_running(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = FRAME[["negative", "counts"]][:100]
    frame[:90].to_csv("past.csv"), frame[88:].to_csv("night.csv")
    assert CliRunner().invoke(app, "many past.csv --model auto --workers 1 --save fleet").exit_code == 0
    night = CliRunner().invoke(app, "update fleet night.csv --forecast 3 --output next.csv --json --refit")
    assert json.loads(night.stdout)["added"] == 20
    expected = alone(ssf.auto(frame["negative"][:90]), frame["negative"][90:], 3)
    assert_allclose(pd.read_csv("next.csv", index_col=[0, 1]).loc["negative"], expected, rtol=1e-6)


def test_a_file_of_version_1_goes_on_as_where_it_was_written():
    fleet = ssf.load(Path(__file__).parent / "fleet_v1.npz")
    fleet.update(pd.DataFrame(fleet.notes["night"], pd.to_datetime(["2023-02-23"])))
    assert_allclose(fleet.get_forecast(3), fleet.notes["expected"], rtol=1e-6)


def test_a_filter_of_a_later_version_inside_a_fleet_is_refused(tmp_path, monkeypatch):
    fleet = ssf.fit_many(FRAME[["negative"]][:60], "local level", online=True, workers=1).online()
    form = OnlineFilter.__file_format__
    with monkeypatch.context() as later:
        later.setattr(OnlineFilter, "__file_format__", form._replace(version=form.version + 1))
        fleet.save(tmp_path / "fleet")
    with pytest.raises(ValueError, match="Upgrade ssfilters"):
        ssf.load(tmp_path / "fleet")


def test_tables_in_nixtlas_format():
    frame = FRAME[["negative", "smooth"]][:60].to_period()
    found = ssf.fit_many(frame, "auto", forecast=2, backtest=2, fitted=True, alpha=0.2, workers=1)
    ahead, fitted, tested = (
        ssf.to_nixtla(part, "m") for part in (found.forecasts, found.fitted, found.backtest)
    )
    assert list(ahead) == ["unique_id", "ds", "m", "m-lo-80", "m-hi-80"] and ahead["ds"][0] == DAYS[60]
    assert_allclose(fitted["y"], frame.T.to_numpy().ravel())
    assert fitted["m"].iloc[-1] == pytest.approx(
        ssf.auto(frame["smooth"]).get_prediction().predicted_mean.iloc[-1]
    )
    assert tested["cutoff"][:4].tolist() == DAYS[[55, 55, 57, 57]].tolist()
    assert_allclose(tested["y"][:4], frame["negative"][56:])
