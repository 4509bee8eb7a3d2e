"""Times mean the same by every route: absent ones are cycles with no observations, and order is theirs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ssfilters as ssf
from ssfilters import largescale as ls

pytestmark = pytest.mark.filterwarnings("ignore:Times are absent")
# A pattern that moves a point in each window, seen exactly. A cycle too few or too many leaves an error.
TRUTH = np.array([np.roll(np.arange(7.0), t) for t in range(24)])
KEPT = np.delete(np.arange(24), [5, 14, 15, 16])
MONTHS = pd.period_range("2021-06", periods=24, freq="M")
HOURS = pd.date_range("2024-03-30 12:00", periods=24, freq="h")
TIMES = {
    "days": pd.date_range("2020-02-20", periods=24),
    "zoned_days": pd.date_range("2024-03-20", periods=24, tz="Europe/Berlin"),
    "zoned_hours": pd.date_range("2024-10-26 20:00", periods=24, freq="h", tz="Europe/Berlin"),
    "one_late": HOURS + pd.to_timedelta(10 * (np.arange(24) == 9), "min"),
    "month_ends": pd.date_range("2020-01-31", periods=24, freq="ME"),
    "months": MONTHS,
    "quarter_hours": pd.period_range("2020-01-01", periods=24, freq="15min"),
    "spelt_months": pd.Index(100 * MONTHS.year + MONTHS.month),
    "text": pd.date_range("2020-02-20", periods=24).astype(str),
    "whole_numbers": pd.Index(100 + 6 * np.arange(24)),
    "real_numbers": pd.Index(0.05 * np.arange(24)),
    "durations": pd.timedelta_range(0, periods=24, freq="6h"),
    "no_leap": xr.date_range("2000-01-01", periods=24, freq="MS", calendar="noleap", use_cftime=True),
}


def build(**options):
    simulator = ls.Simulator(lambda x, cycle: np.roll(x, 1))
    return ls.Assimilation(simulator, TRUTH[0], np.eye(7), ls.Nudging(0.3), adapt=None, **options)


def frame(name="days", rows=KEPT):
    return pd.DataFrame(TRUTH[rows], TIMES[name][rows])


def labelled(name="days", rows=KEPT):
    return xr.DataArray(TRUTH[rows], {"time": TIMES[name][rows]}, ("time", "place"))


@pytest.mark.parametrize("kind", [frame, labelled])
@pytest.mark.parametrize("name", TIMES)
def test_run_follows_absent_and_reversed_times(name, kind):
    with pytest.warns(ssf.DataNotice, match="absent before cycle 6") as notices:
        results = build().run(kind(name)[::-1], keep=True)
    assert [notice.filename for notice in notices] == [__file__]
    assert_allclose(results.states, TRUTH)
    assert results.history.index[results.history["observed"] > 0].tolist() == KEPT.tolist()
    assert len(results.times) == 24
    assert results.times.is_monotonic_increasing


@pytest.mark.parametrize("kind", [frame, labelled])
@pytest.mark.parametrize("name", TIMES)
def test_step_follows_absent_times_across_restarts(name, kind, tmp_path):
    observed = kind(name)
    for k, cycle in enumerate(KEPT):
        row = observed.iloc[k] if kind is frame else observed[k]
        assert_allclose(build(checkpoint=tmp_path / "run").step(row), TRUTH[cycle])


def test_a_run_goes_on_from_any_date():
    (filter_ := build()).run(frame()[:10])
    for rows in (np.s_[7:12], np.s_[14:]):
        results = filter_.run(frame()[rows])
    assert_allclose(results.history["innovation_rms"].dropna(), 0)
    assert results.times.equals(TIMES["days"])


def test_tuning_and_a_list_of_rows_follow_the_dates():
    noisy = frame() + np.random.default_rng(0).normal(size=(20, 7))
    expected = build().tune(noisy.reindex(TIMES["days"]).to_numpy(), 4).tuning.criterion
    for observed in (noisy[::-1], [row for _, row in noisy.iterrows()]):
        assert build().tune(observed, 4).tuning.criterion == expected


def test_a_window_tells_what_the_times_cannot():
    for name, window in (("days", "D"), ("durations", "6h"), ("whole_numbers", 6), ("months", "MS")):
        assert_allclose(build(window=window).run(frame(name, [0, 4, 8])).state, TRUTH[8])


def test_cycles_with_no_time_are_counted():
    filter_, rows = build(), frame(rows=[0, 2, 3, 6])
    for row in (rows.iloc[0], None, rows.iloc[1], rows.iloc[2], rows.iloc[3]):
        filter_.step(row)
    assert_allclose(filter_.state, TRUTH[6])


def test_times_that_fit_no_cycle_are_refused():
    (filter_ := build()).run(frame()[:4])
    row, day = frame().iloc[4], TIMES["days"][4]
    for time, cause in (
        (TIMES["days"][3], "in the order of their times"),
        (day + pd.Timedelta("12h"), "1.5 windows"),
        (day.tz_localize("UTC"), "with a time zone"),
        (day - pd.Timedelta("30D"), "before the filter's first"),
    ):
        with pytest.raises(ValueError, match=cause):
            filter_.step(row.rename(time))
    assert_allclose(filter_.step(row), TRUTH[4])
    with pytest.raises(ValueError, match="2020-02-21 fall in one cycle"):
        build().run(frame(rows=[0, 1, 1, 2]))


def test_zoned_times_go_to_netcdf_in_utc(tmp_path):
    build().run(labelled("zoned_hours"), keep=True).to_netcdf(tmp_path / "run.nc")
    found = xr.load_dataset(tmp_path / "run.nc").indexes["time"]
    assert found.tolist() == TIMES["zoned_hours"].tz_convert(None).tolist()
