"""Calendars: the regular grid that observations come from, the dates that follow it, and its saved form."""

import datetime
import math
import re
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from dateutil import relativedelta
from pandas.tseries.frequencies import to_offset
from pandas.tseries.offsets import BaseOffset

from ssfilters.io.moments import as_dates
from ssfilters.notices import notify

Data = TypeVar("Data")
# A grid is believed only if the data fill at least this share of it.
_LEAST_FILL = 0.1
# Holidays may move a date off its grid by so many days, if this share of the dates are on it.
_HOLIDAY_DAYS, _LEAST_ON_GRID = 3, 0.75
_MONTH_EDGES = tuple(map(to_offset, ("ME", "MS", "BME", "BMS")))
_HALF_MONTHS = tuple(map(to_offset, ("SMS", "SME")))
_WEEKDAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
_OFFSETS = {name: kind for name, kind in vars(pd.offsets).items() if isinstance(kind, type)}


class DataNotice(UserWarning):
    """The data were read or arranged in a way that is worth knowing."""


def _wall_clock(date: pd.Timestamp) -> pd.Timestamp:
    """Return a date's local time. A day whose midnight was skipped for summer time still starts at 0:00."""
    if date.tz is None:
        return date
    second = pd.Timedelta(seconds=1).as_unit("s")
    shown, unshifted = date.tz_localize(None), (date - second).tz_localize(None) + second
    return unshifted if unshifted < shown and unshifted == unshifted.normalize() else shown


def _counts_days(step: BaseOffset) -> bool:
    """Whether a step follows the calendar and the local clock, and is no fixed length of time."""
    return isinstance(step, pd.offsets.Day) or not isinstance(step, pd.offsets.Tick)


def _local_range(start: pd.Timestamp, zone: datetime.tzinfo | None, **options: object) -> pd.DatetimeIndex:
    """Return `date_range` from a local time. A skipped time moves on, and a repeated one is the first."""
    return pd.date_range(start, tz=zone, nonexistent="shift_forward", ambiguous=True, **options)


def _dates_from(date: pd.Timestamp, step: BaseOffset, skipped: int, count: int) -> pd.DatetimeIndex:
    """Return `count` dates, of which the first is `skipped` steps after this one."""
    start = _wall_clock(date) if _counts_days(step) else date
    start = start + skipped * step if skipped else start
    # From a skipped midnight, pandas 2 would put every later date at the hour that it moved to.
    before = int(start.tz is None and start.tz_localize(date.tz, True, "NaT") is pd.NaT)
    start = start - step if before else start
    return _local_range(start, date.tz, periods=before + count, freq=step, unit=date.unit)[before:]


def _exact_step(days: pd.DatetimeIndex) -> BaseOffset | None:
    """Return the step of months, half months or weeks that all these days are on, if there is one."""
    stride = int(np.gcd.reduce(np.diff(days.year * 12 + days.month)))
    # pandas' is_month_start would also hold for a month's first business day.
    for edge, day in (("S", 1), ("E", days.days_in_month)):
        if (days.day == day).all():
            month = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()[days[0].month - 1]
            if stride % 12 == 0:
                return to_offset(f"{stride // 12}Y{edge}-{month}")
            return to_offset(f"{stride // 3}Q{edge}-{month}" if stride % 3 == 0 else f"{stride}M{edge}")
    if (days.day == days[0].day).all() and days[0].day <= 28:
        return pd.DateOffset(months=stride)
    if (days.day == np.minimum(day := int(days.day.max()), days.days_in_month)).all():
        return pd.DateOffset(months=stride, day=day)
    for step in _HALF_MONTHS:
        if len(days) > 4 and days.isin(pd.date_range(days[0], days[-1], freq=step)).all():
            return step
    weeks, rest = divmod(_day_stride(days), 7)
    return None if rest else pd.offsets.Week(weeks, weekday=days[0].weekday())


def _day_stride(days: pd.DatetimeIndex) -> int:
    return int(np.gcd.reduce(np.diff(days) // np.timedelta64(1, "D")))


def _daily_step(days: pd.DatetimeIndex) -> BaseOffset:
    """Return a step of days, which leaves out a weekend that the dates show."""
    stride, seen = _day_stride(days), np.unique(days.day_of_week)
    if stride == 1 and seen.max() < 5 and len(days) > 7:
        return pd.offsets.BusinessDay()
    # Any other weekend must have recurred, or it may be chance.
    if stride == 1 and len(seen) in (5, 6) and len(days) >= 3 * len(seen):
        return pd.offsets.CustomBusinessDay(weekmask=" ".join(_WEEKDAYS[seen]))
    return pd.offsets.Day(stride)


def _calendar(days: pd.DatetimeIndex) -> tuple[BaseOffset, pd.DatetimeIndex]:
    """Return the step of these distinct days, and the days with any that a holiday moved put back."""
    if (step := _exact_step(days)) is not None:
        return step, days
    if np.median(np.diff(days) // np.timedelta64(1, "D")) >= 7 - _HOLIDAY_DAYS:
        weekly = pd.offsets.Week(weekday=int(np.bincount(days.day_of_week).argmax()))
        matches = []
        for step in (*_MONTH_EDGES, weekly):
            grid = pd.date_range(days[0] - step, days[-1] + step, freq=step, unit=days.unit)
            places = grid.get_indexer(days, method="nearest", tolerance=pd.Timedelta(days=_HOLIDAY_DAYS))
            if places[0] >= 0 and (np.diff(places) > 0).all():
                matches.append((step * int(np.gcd.reduce(np.diff(places))), grid[places]))
        best = max(matches, key=lambda match: (match[1] == days).sum(), default=None)
        if best and (best[1] == days).mean() >= _LEAST_ON_GRID:
            return best
    return _daily_step(days), days


def _date_grid(index: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    if index.freq is not None:
        return index
    steps, labelled = np.diff(index.asi8), {"name": index.name, "unit": index.unit}
    length = pd.Timedelta(int(np.gcd.reduce(steps)), index.unit)
    if length < pd.Timedelta(hours=12) and (steps == steps[0]).all():
        return pd.date_range(index[0], periods=len(index), freq=length, **labelled)
    local = index.tz_localize(None)
    days = local.normalize()
    times, counts = np.unique(local - days, return_counts=True)
    if days.is_unique and counts.max() >= _LEAST_ON_GRID * len(index):
        (step, days), time = _calendar(days), times[counts.argmax()]
        return _local_range(days[0] + time, index.tz, end=days[-1] + time, freq=step, **labelled)
    if (index[-1] - index[0]) / length * _LEAST_FILL > len(index):
        return None
    grid = pd.date_range(index[0], index[-1], freq=length, **labelled)
    return grid if index.isin(grid).all() else None


def _spelt_out(index: pd.Index) -> pd.Index:
    """Return whole numbers such as 202403 as their dates, and any other labels as they are."""
    return index if index.dtype.kind not in "iu" or (dates := as_dates(index)) is None else dates


def regular_grid(index: pd.Index) -> pd.Index | None:
    """Return the evenly spaced index that these rising dates or whole numbers come from, or None.

    A few dates may be off it, as holidays and summer time move them. `on_grid` puts those back.
    """
    if len(index) < 2 or not (index.is_monotonic_increasing and index.is_unique):
        return None
    if isinstance(index := _spelt_out(index), pd.PeriodIndex):
        steps, rest = np.divmod(index.asi8 - index.asi8[0], index.freq.n)
        believed = not rest.any() and (steps[-1] + 1) * _LEAST_FILL <= len(index)
        return pd.period_range(index[0], index[-1], name=index.name) if believed else None
    if isinstance(index, pd.DatetimeIndex):
        grid = _date_grid(index)
    elif pd.api.types.is_integer_dtype(index):
        stride = int(np.gcd.reduce(np.diff(index)))
        grid = pd.RangeIndex(index[0], index[-1] + stride, stride, name=index.name)
    else:
        return None
    believed = grid is not None and len(grid) * _LEAST_FILL <= len(index)
    return grid if believed and on_grid(index, grid).is_unique else None


def on_grid(index: pd.Index, grid: pd.Index) -> pd.Index:
    """Return the grid's label for each of these: itself, or for a date that is off the grid, the nearest."""
    if not isinstance(grid, pd.DatetimeIndex):
        return index
    return grid if grid.equals(index) else grid[grid.get_indexer(_spelt_out(index), method="nearest")]


def on_holiday_grid(index: pd.DatetimeIndex, grid: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return new dates, with any that a holiday may have moved put back on a grid of weeks or month ends."""
    movable = pd.offsets.Week | pd.offsets.BusinessMonthEnd | pd.offsets.BusinessMonthBegin
    if not isinstance(grid.freq, movable):
        return index
    nearest = on_grid(index, grid)
    moved = nearest.where(abs(nearest - index) <= pd.Timedelta(days=_HOLIDAY_DAYS), index)
    return moved if moved.is_unique else index


def fill_gaps(data: Data) -> Data:
    """Return a series or frame on its regular grid, with a notice if that adds or moves dates."""
    if not isinstance(data, pd.Series | pd.DataFrame) or (grid := regular_grid(data.index)) is None:
        return data
    index = on_grid(data.index, grid)
    if (moved := np.flatnonzero(index != _spelt_out(data.index))).size:
        first = f"{date_text(data.index[moved[0]])}, which counts as {date_text(index[moved[0]])}"
        text = f"{moved.size} dates are a little off the others' regular grid, and are moved onto it."
        notify(DataNotice(f"{text} The first is {first}."))
    if absent := len(grid) - len(data):
        text = (
            f"{absent} dates are absent from the index, the first at {date_text(grid[~grid.isin(index)][0])}."
        )
        notify(DataNotice(f"{text} They are treated as missing values."))
    # reindex keeps an equal index as it is, without the grid's frequency.
    filled: Data = data.set_axis(index).reindex(grid).set_axis(grid)
    return filled


def date_text(label: object) -> str:
    """Write a date without a needless midnight."""
    if isinstance(label, pd.Timestamp) and (local := _wall_clock(label)) == local.normalize():
        return str(local.date())
    return str(label)


def step_days(index: pd.Index) -> float:
    """Return the usual days between dates, or NaN if the labels are not dates."""
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return math.nan
    return float(np.median(np.diff(dates) / pd.Timedelta(days=1)))


def seasonal_period(index: pd.Index) -> int:
    """Return the number of dates in the shortest natural cycle of a regular index, or 1 if it has none."""
    if not (days := step_days(index)) > 0:
        return 1
    if isinstance(index.freq, pd.offsets.CustomBusinessDay):
        return int(index.freq.calendar.weekmask.sum())
    if index.freqstr == "B":
        return 5
    cycle = 365.25 if days > 1.5 else 7.0 if days > 0.75 else 1.0
    period = round(cycle / days)
    return period if 2 <= period <= 400 else 1


def following(index: pd.Index, steps: int) -> pd.Index:
    """Return the labels after a regular index, or positions after any other."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps)
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
        return _dates_from(index[-1], index.freq, 0, steps + 1)[1:]
    last, stride = (index[-1], index.step) if isinstance(index, pd.RangeIndex) else (len(index) - 1, 1)
    return pd.RangeIndex(last + stride, last + (steps + 1) * stride, stride)


def advanced(last: pd.Index, steps: int) -> pd.Index:
    """Return an index of one label, moved on by so many of its own steps."""
    if not steps:
        return last
    if isinstance(last, pd.DatetimeIndex):
        return _dates_from(last[0], last.freq, steps, 1)
    return last + steps * (last.step if isinstance(last, pd.RangeIndex) else 1)


def _step_to_text(step: BaseOffset | None) -> str | dict[str, Any] | None:
    """Return a step as its alias or, where that leaves out holidays or hours, as its arguments."""
    if step is None:
        return None
    arguments = dict(step.kwds)
    if type(step) is pd.DateOffset:
        if isinstance(weekday := arguments.get("weekday"), relativedelta.weekday):
            arguments["weekday"] = [weekday.weekday, weekday.n]
        return arguments | ({"n": step.n} if step.n != 1 else {})
    if (calendar := arguments.pop("calendar", None)) is not None:
        arguments["weekmask"] = " ".join(_WEEKDAYS[calendar.weekmask])
        arguments["holidays"] = calendar.holidays.astype(str).tolist()
    elif "start" not in arguments and not arguments.get("offset"):
        return str(step.freqstr)
    for name in {"start", "end"} & set(arguments):
        arguments[name] = [time.strftime("%H:%M") for time in arguments[name]]
    if "offset" in arguments:
        arguments["offset"] = arguments["offset"].total_seconds()
    return {"kind": type(step).__name__, "n": step.n, **arguments}


def _step_from_text(saved: str | dict[str, Any] | None) -> BaseOffset | None:
    if not isinstance(saved, dict):
        return to_offset(saved)
    arguments = dict(saved)
    if "offset" in arguments:
        arguments["offset"] = datetime.timedelta(seconds=arguments["offset"])
    if isinstance(arguments.get("weekday"), list):
        arguments["weekday"] = relativedelta.weekday(*arguments["weekday"])
    return _OFFSETS[arguments.pop("kind", "DateOffset")](**arguments)


def _zone_to_text(zone: datetime.tzinfo | None) -> str | None:
    """Return a zone's name, or its offset if that never changes."""
    if zone is None:
        return None
    offset = zone.utcoffset(None)
    return _zone_name(str(zone)) if offset is None else str(datetime.timezone(offset))


def _zone_name(text: str) -> str:
    """Return the name that pandas knows for a zone. dateutil's print as the path of their file."""
    path = re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.+)'\)", re.sub(r"\\+", "/", text))
    return f"dateutil/{path[1]}" if path else text


def index_to_text(last: pd.Index) -> list[Any]:
    """Return an index of one label as plain data, with its step if it has one."""
    if isinstance(last, pd.PeriodIndex):
        return ["period", int(last.asi8[0]), last.freqstr]
    if isinstance(last, pd.DatetimeIndex):
        return ["date", last[0].isoformat(), _step_to_text(last.freq), _zone_to_text(last.tz)]
    if pd.api.types.is_float_dtype(last):
        return ["time", float(last[0]), None]
    return ["position", int(last[0]), int(getattr(last, "step", 1))]


def index_from_text(saved: list[Any]) -> pd.Index:
    """Invert `index_to_text`."""
    kind, label, step = saved[:3]
    if kind == "period":
        return pd.PeriodIndex.from_ordinals([label], freq=step)
    if kind == "time":
        return pd.Index([label], dtype=float)
    if kind == "position":
        return pd.RangeIndex(label, label + step, step)
    date = pd.Timestamp(label).tz_convert(_zone_name(saved[3])) if saved[3] else pd.Timestamp(label)
    return pd.DatetimeIndex([date]) if step is None else _dates_from(date, _step_from_text(step), 0, 1)
