"""`auto`'s holidays: the days that a date covers, and the user's own calendar."""

import datetime

import holidays
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssfilters as ssf

RNG, DAYS = np.random.default_rng(3), pd.date_range("2001", "2023-12-31")
# Some fall on each edge of a week, a month and a quarter.
FEASTS = DAYS[RNG.random(len(DAYS)) < np.where(DAYS.is_month_start | DAYS.is_month_end, 0.3, 0.04)]
LABELS = {
    "period": lambda periods: periods,
    "first day": lambda periods: periods.start_time,
    "last day": lambda periods: periods.end_time.normalize(),
    "first working day": lambda periods: periods.start_time + pd.offsets.BDay(0),
    "last working day": lambda periods: periods.end_time.normalize() + pd.offsets.Day() - pd.offsets.BDay(),
    "middle": lambda periods: periods.start_time + pd.Timedelta(days=14),
    "last month": lambda periods: periods.asfreq("M", "end").start_time,
}
CASES = [
    *((freq, label) for freq in ("W", "W-SAT", "2W", "10D", "M", "Q") for label in list(LABELS)[:3]),
    *(("M", label) for label in list(LABELS)[3:6]),
    ("Q", "last month"),
]


def totals(freq):
    """Return 80 periods of 500, and 40 more for each feast that they cover."""
    periods = pd.period_range("2002", periods=80, freq=freq)
    counts = [((period.start_time <= FEASTS) & (period.end_time >= FEASTS)).sum() for period in periods]
    return pd.Series(500.0 + 40 * np.array(counts), periods)


@pytest.mark.parametrize(("freq", "label"), CASES)
def test_a_period_counts_its_own_holidays_however_it_is_labelled(freq, label, tmp_path):
    expected = totals(freq)
    y = expected[:68] + np.random.default_rng(0).normal(size=68)
    found = ssf.auto(y.set_axis(LABELS[label](y.index)), 1, holidays=FEASTS)
    found.save(tmp_path / "state")
    assert_allclose(
        [found.forecast(12), ssf.load(tmp_path / "state").forecast(12)], [expected[68:]] * 2, atol=3
    )


def test_the_iso_weeks_of_a_file_count_their_own_holidays(tmp_path):
    expected = totals("W")
    y = expected[:68] + np.random.default_rng(0).normal(size=68)
    y.set_axis(y.index.start_time.strftime("%G-W%V")).to_csv(tmp_path / "weeks.csv", header=["sales"])
    assert_allclose(
        ssf.auto(ssf.read_series(tmp_path / "weeks.csv"), holidays=FEASTS).forecast(12), expected[68:], atol=3
    )


def with_stocktaking():
    calendar = holidays.GB()
    calendar.update({datetime.date(year, 2, 9): "stocktaking" for year in (2021, 2022, 2023)})
    return calendar


# Each has a day of 2023 that is off, or that is not.
@pytest.mark.parametrize(
    ("make", "day", "off"),
    [
        (with_stocktaking, "2023-02-09", True),
        (lambda: holidays.DE(subdiv="BY", categories=("public", "catholic")), "2023-08-15", True),
        (lambda: holidays.US(observed=False), "2023-01-02", False),
        (lambda: holidays.US(years=2021), "2023-01-02", True),
        (lambda: holidays.US() + holidays.FR(), "2023-07-14", True),
        (holidays.NYSE, "2023-04-07", True),
        (lambda: "DE-Augsburg", "2023-08-08", True),
    ],
)
def test_a_calendar_is_taken_as_it_is_and_saved_so(make, day, off, tmp_path):
    calendar, days = make(), pd.date_range("2021", "2022-12-20")
    own = holidays.DE(subdiv="Augsburg") if isinstance(calendar, str) else make()
    y = pd.Series([30.0 if date in own else 80.0 for date in days], days)
    found = ssf.auto(y + np.random.default_rng(0).normal(size=len(y)), 1, holidays=calendar)
    found.save(tmp_path / "state")
    for forecaster in (found, ssf.load(tmp_path / "state")):
        assert forecaster.forecast(300)[day] == pytest.approx(30 if off else 80, abs=3)
    assert len(calendar) == len(make())
