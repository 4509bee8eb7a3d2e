"""Intervals, eras, loggers' events, months down the side, and the habits of workbooks."""

import calendar
import datetime

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

import ssfilters as ssf

pytestmark = pytest.mark.filterwarnings("ignore::ssfilters.DataNotice")


@pytest.fixture
def saved(tmp_path):
    def save(*rows):
        lines = (row if isinstance(row, str) else ",".join(map(str, row)) for row in rows)
        (tmp_path / "data").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / "data"

    return save


def counts_through(series, dates, first=0.5):
    return list(series.index) == list(dates) and series.tolist() == list(first + np.arange(len(dates)))


@pytest.mark.parametrize(
    ("header", "parts", "freq"),
    [
        ("Month", calendar.month_name[1:], "MS"),
        ("", calendar.month_abbr[1:], "MS"),
        ("month", range(1, 13), "MS"),
        ("Period", ["Q1", "Q2", "Q3", "Q4"], "QS"),
    ],
)
def test_years_across_and_their_parts_down_are_a_series_for_each_label(saved, header, parts, freq):
    rows, count = [["Port", header, 2011, 2012, 2013]], len(parts)
    for port, first in (("Hull", 0.5), ("Cork", 100.5)):
        rows += [[port, part, *(first + k + count * np.arange(3))] for k, part in enumerate(parts)]
        rows.append([port, "Total" * (port == "Hull"), 1000, 2000, 3000])
    with pytest.warns(ssf.DataNotice, match="2 rows of totals"):
        found = ssf.read_frame(saved(*rows))
    dates = pd.date_range("2011", periods=3 * count, freq=freq)
    assert list(found) == ["Hull", "Cork"]
    assert counts_through(found["Hull"], dates) and counts_through(found["Cork"], dates, 100.5)


def test_days_across_and_hours_down_are_one_series(saved):
    rows = ([f"{hour:02}:00", hour + 0.5, hour + 24.5] for hour in range(24))
    found = ssf.read_series(saved("time,2024-05-13,2024-05-14", *rows))
    assert counts_through(found, pd.date_range("2024-05-13", periods=48, freq="h"))


def test_a_few_labels_that_look_like_months_stay_series(saved):
    path = saved("aggregate,2011,2012,2013", "M1,1,2,3", "M2,4,5,6", "M3,7,8,9")
    assert list(ssf.read_frame(path)) == ["M1", "M2", "M3"]


@pytest.mark.parametrize(
    ("header", "named"), [("Date", None), ("Date", "Date"), ("when", None), ("when", "when")]
)
def test_a_year_dot_month_has_its_october_whether_the_column_is_named_or_not(saved, header, named):
    dates = pd.date_range("1994-10", periods=30, freq="MS")
    path = saved([header, "y"], *([float(f"{date:%Y.%m}"), k + 0.5] for k, date in enumerate(dates)))
    assert counts_through(ssf.read_series(path, date_column=named), dates)


@pytest.mark.parametrize(
    "form", ["{:%d.%m.%Y %H:%M} - {:%d.%m.%Y %H:%M}", "{:%Y-%m-%dT%H:%M}/{:%Y-%m-%dT%H:%M}"]
)
def test_a_year_of_hourly_intervals_crosses_both_clock_changes(saved, form):
    hours = pd.date_range("2019", "2019-12-31 23:00", freq="h", tz="Europe/Vienna")
    starts = [(time, k + 0.5) for k, time in enumerate(hours.tz_localize(None))]
    starts = sorted([*starts, (pd.Timestamp("2019-03-31 02:00"), "")], key=lambda row: row[0])
    path = saved("MTU,load", *([form.format(time, time + pd.Timedelta(hours=1)), y] for time, y in starts))
    with pytest.raises(ssf.ReadError, match="--timezone"):
        ssf.read_series(path)
    assert counts_through(ssf.read_series(path, timezone="Europe/Vienna"), hours)


@pytest.mark.parametrize(
    ("written", "first", "freq"),
    [
        ("S64.1.6 S64.1.7 H1.1.8 H1.1.9", "1989-01-06", "D"),
        ("平成31年3月 平成31年4月 令和元年5月 令和元年6月", "2019-03", "MS"),
        ("令和5年12月30日 令和5年12月31日 R6/1/1 R06.01.02", "2023-12-30", "D"),
    ],
)
def test_japanese_eras_are_dates(saved, written, first, freq):
    path = saved("日付,値", *([date, k + 0.5] for k, date in enumerate(written.split())))
    assert counts_through(ssf.read_series(path), pd.date_range(first, periods=4, freq=freq))


@pytest.mark.parametrize("freq", ["D", "h"])
def test_the_time_of_an_event_within_each_step_is_no_second_table(saved, freq):
    dates = pd.date_range("2021-08-13", periods=20, freq=freq)
    gusts = dates - pd.to_timedelta(np.random.default_rng(0).integers(1, 60, 20), "min")

    def read(times):
        return ssf.read_frame(
            saved("time,gust,at,mean", *zip(dates, np.arange(20) + 0.5, times, range(20), strict=True))
        )

    assert list(found := read(gusts)) == ["gust", "mean"] and counts_through(found["gust"], dates)
    for others in (dates.shift(1), gusts - pd.Timedelta(days=30)):
        with pytest.raises(ssf.ReadError, match="side by side"):
            read(others)


def workbook(rows, column="A", form="yyyy-mm-dd hh:mm"):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active[column][1:]:
        cell.number_format = form
    return book


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_if_it_is_named(tmp_path, state):
    days = pd.date_range("2020", periods=300)
    book = workbook([["date", "y"], *([day, k + 0.5] for k, day in enumerate(days[:9]))])
    (cache := book.create_sheet("cache")).sheet_state = state
    for k, day in enumerate(days):
        cache.append([day, k + 7.5])
    book.save(path := tmp_path / "book.xlsx")
    assert counts_through(ssf.read_series(path), days[:9])
    assert counts_through(ssf.read_series(path, sheet="cache"), days, 7.5)


@pytest.mark.parametrize(("seconds", "count"), [(3600, 5000), (600, 5000), (0.25, 50), (0.002, 20)])
def test_times_that_are_filled_down_stay_even(tmp_path, seconds, count):
    serials = np.cumsum([43831, *[seconds / 86_400] * (count - 1)])
    workbook([["time", "y"], *([time, k + 0.5] for k, time in enumerate(serials))]).save(
        tmp_path / "book.xlsx"
    )
    expected = pd.date_range("2020", periods=count, freq=pd.Timedelta(seconds=seconds))
    assert counts_through(ssf.read_series(tmp_path / "book.xlsx"), expected)


@pytest.mark.parametrize("rounding", [0, -1e-12, 1e-12])
@pytest.mark.parametrize("form", ["hh:mm", "[h]:mm"])
def test_a_workbooks_24_00_is_the_next_midnight(tmp_path, form, rounding):
    rows = ([datetime.date(2022, 3, 14 + k // 24), (k % 24 + 1) / 24 + rounding, k + 0.5] for k in range(72))
    workbook([["date", "time", "y"], *rows], "B", form).save(tmp_path / "book.xlsx")
    expected = pd.date_range("2022-03-14 01:00", periods=72, freq="h")
    assert counts_through(ssf.read_series(tmp_path / "book.xlsx"), expected)


def test_a_midnight_stays_in_its_day_where_times_fall_or_begin_again(saved):
    hours = pd.date_range("2022-03-14", periods=48, freq="h")
    rows = [[f"{time:%Y-%m-%d,%H:%M}", k + 0.5] for k, time in enumerate(hours)]
    assert counts_through(ssf.read_series(saved("date,time,y", *rows[::-1])), hours)
    found = ssf.read_frame(saved("site,date,time,y", *([site, *row] for site in "ab" for row in rows[:24])))
    assert counts_through(found["b"], hours[:24])


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_hours_that_run_on_across_midnight_show_which_number_is_the_day(saved, form):
    hours = pd.date_range("2021-03-04", periods=60, freq="h")
    rows = [[time.strftime(form), k + 0.5] for k, time in enumerate(hours)]
    assert counts_through(ssf.read_series(saved("time,y", *rows)), hours)
    with pytest.raises(ssf.ReadError, match="day or the month first"):
        ssf.read_series(saved("time,y", *rows[:24]))


def test_quoted_intervals_beside_remarks_keep_their_commas(saved):
    rows = (f'"13.05.2024 0{k}:00 - 13.05.2024 0{k + 1}:00","{k}.5","checked"' for k in range(6))
    found = ssf.read_series(saved('"time","load","remark"', *rows))
    assert counts_through(found, pd.date_range("2024-05-13", periods=6, freq="h"))
