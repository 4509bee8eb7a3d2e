"""Which cycle each dated observation belongs to."""

from __future__ import annotations

import json
from numbers import Number
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ssfilters.arrays import Array
from ssfilters.io.dates import advanced, date_text, following, index_from_text, index_to_text, regular_grid
from ssfilters.io.moments import as_dates

Window: TypeAlias = "str | float | pd.Timedelta | pd.DateOffset | None"
# A time may be off its cycle's by this share of a window, as a late report or a month's length puts it.
_SLACK = 0.25
_ADVICE = "Give the filter its `window`, or pass plain arrays to take each row as one window."


def as_times(labels: pd.Index) -> pd.Index | None:
    """Return labels as dates, durations or numbers, or None if they tell no time."""
    if isinstance(labels, pd.MultiIndex) or not len(labels):
        return None
    if hasattr(labels[0], "calendar"):
        import xarray as xr

        return xr.CFTimeIndex(labels, name=labels.name)
    if labels.dtype.kind in "iufm":
        return labels
    dates = as_dates(labels)
    return dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates


def _spelt(times: pd.Index) -> pd.Index:
    """Return whole numbers such as 202212 or 20221231 as the dates that they spell."""
    for form, unit in (("%Y%m", 100), ("%Y%m%d", 10**4), ("%Y%m%d%H", 10**6)):
        if times.dtype.kind in "iu" and 1800 * unit < times.min() and times.max() < 2200 * unit:
            dates = pd.to_datetime(times.astype(str), format=form, errors="coerce")
            return times if dates.hasnans else dates
    return times


def _measured(times: pd.Index) -> tuple[str, Array]:
    """Return what kind the times are, and each as a number: of seconds, unless it is a number already."""
    if hasattr(times, "calendar"):
        return f"dates of the {times.calendar} calendar", times.asi8 / 1e6
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        dates = "dates with a time zone" if getattr(times, "tz", None) else "dates with no time zone"
        kind = "durations" if isinstance(times, pd.TimedeltaIndex) else dates
        return kind, times.as_unit("us").asi8 / 1e6
    return "numbers", times.to_numpy(float)


def _listed(times: pd.Index, place: int) -> str:
    return " and ".join(map(date_text, times[max(place - 1, 0) : place + 1]))


class Timeline(NamedTuple):
    """A `cycle` and its `time`, and a window's `length` once it is known.

    For a window of days or months, `calendar` holds that cycle's date with its step.
    """

    kind: str
    cycle: int
    time: float
    length: float | None = None
    calendar: pd.Index | None = None

    def to_json(self) -> str:
        """Return the fields as text."""
        return json.dumps([*self[:-1], None if self.calendar is None else index_to_text(self.calendar)])

    @classmethod
    def from_json(cls, text: str) -> Timeline:
        """Undo `to_json`."""
        kind, cycle, time, length, calendar = json.loads(text)
        return cls(kind, cycle, time, length, calendar and index_from_text(calendar))

    def with_window(self, times: pd.Index, values: Array, window: Window) -> Timeline:
        """Return the timeline with the window that is given, or else the shortest that the times show."""
        gaps = np.diff(np.union1d(values, self.time))
        if window is None and not gaps.size:
            return self
        step = None if window is None or isinstance(window, Number) else to_offset(window)
        if window is not None and (step is None) != (self.kind == "numbers"):
            raise ValueError(f"The window {window!r} does not suit times that are {self.kind}.")
        usual = gaps[gaps < 1.5 * gaps.min()].mean() if gaps.size else np.inf
        if not isinstance(times, pd.DatetimeIndex):
            return self._replace(length=float(step.nanos / 1e9 if step else window or usual))
        first = pd.to_datetime([round(self.time * 1e6)], unit="us", utc=True).tz_convert(times.tz)
        if step is None and (grid := regular_grid(times.as_unit("us").union(first))) is not None:
            # One late report makes a grid of all the times far finer than their usual step.
            step = grid.freq if np.diff(_measured(grid)[1]).max() > (1 - _SLACK) * gaps.min() else None
            first = first if step is None else grid[grid.get_indexer(first, method="nearest")]
        if step is None:
            return self._replace(length=float(usual))
        if isinstance(step, pd.offsets.Tick) and not isinstance(step, pd.offsets.Day):
            return self._replace(length=step.nanos / 1e9)
        calendar = pd.date_range(first[0], periods=1, freq=step)
        return self._replace(length=np.diff(_measured(following(calendar, 21))[1]).mean(), calendar=calendar)

    def _grid(self, low: int, high: int) -> pd.Index:
        """Return the calendar's dates of these cycles, both included."""
        assert self.calendar is not None
        return following(advanced(self.calendar, low - self.cycle - 1), high - low + 1)

    def windows(self, values: Array) -> Array:
        """Return how many windows each time lies after the timeline's own."""
        counts = (values - self.time) / (self.length or 1.0)
        if self.calendar is None:
            return counts
        low, high = int(1.1 * min(counts[0], 0)) - 7, int(1.1 * max(counts[-1], 0)) + 7
        grid = _measured(self._grid(self.cycle + low, self.cycle + high))[1]
        return np.asarray(np.interp(values, grid, np.arange(low, high + 1)))

    def labels(self, times: pd.Index, cycles: np.ndarray) -> pd.Index:
        """Return a label for each cycle from 0 to the last of these, whose own times are given."""
        every = np.arange(cycles[-1] + 1)
        if len(every) == len(times):
            return times
        if self.calendar is not None:
            return self._grid(0, cycles[-1]).rename(times.name)
        times, before = _spelt(times), (np.searchsorted(cycles, every, "right") - 1).clip(0)
        length = (self.length or 1.0) * (every - cycles[before])
        if self.kind == "numbers":
            return (times[before] + length).astype(float if (length % 1).any() else times.dtype)
        return (times[before] + pd.to_timedelta(length, "s").round("us")).rename(times.name)


def place(
    timeline: Timeline | None, times: pd.Index, cycle: int, window: Window
) -> tuple[Timeline, np.ndarray]:
    """Return the timeline at the last of these rising times, and the cycle of each.

    `cycle` is that of the first, unless earlier times tell otherwise.
    """
    if times.hasnans:
        raise ValueError("Some observations have no time. Drop them, or give them one.")
    if isinstance(window, Number) or (timeline and timeline.kind == "numbers"):
        kind, values = _measured(times)
    else:
        kind, values = _measured(times := _spelt(times))
    if timeline and kind != timeline.kind:
        raise ValueError(f"These observations' times are {kind}, and the earlier ones were {timeline.kind}.")
    # After cycles with no time, the gap between two times does not tell the window.
    if not timeline or (not timeline.length and cycle > timeline.cycle + 1 and values[0] > timeline.time):
        timeline = Timeline(kind, cycle, values[0])
    if not timeline.length:
        timeline = timeline.with_window(times, values, window)
    gaps = np.diff(timeline.windows(values), prepend=0.0)
    for k in np.flatnonzero(np.abs(gaps - gaps.round()) > _SLACK)[:1]:
        raise ValueError(
            f"The observations at {date_text(times[k])} lie {gaps[k]:.3g} windows after the last. {_ADVICE}"
        )
    for k in 1 + np.flatnonzero(gaps[1:].round() == 0)[:1]:
        raise ValueError(
            f"The observations at {_listed(times, k)} fall in one cycle. Merge them, or drop one."
        )
    cycles = timeline.cycle + gaps.round().astype(int).cumsum()
    if cycles[0] < 0:
        raise ValueError(f"The observations at {date_text(times[0])} come before the filter's first cycle.")
    calendar = timeline.calendar
    calendar = None if calendar is None else advanced(calendar, int(cycles[-1]) - timeline.cycle)
    return Timeline(kind, int(cycles[-1]), float(values[-1]), timeline.length, calendar), cycles
