"""Puts observations with gaps on the regular grid of dates that they come from."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

# A grid is believed only if the data fill at least this share of it.
_LEAST_FILL = 0.1


class DataNotice(UserWarning):
    """The data were read or arranged in a way that is worth knowing."""


def _frequency(index: pd.DatetimeIndex) -> Any:
    if (index == index.normalize()).all():
        months = np.asarray(index.year * 12 + index.month)
        stride = int(np.gcd.reduce(np.diff(months)))
        for edge, holds in (("S", index.is_month_start.all()), ("E", index.is_month_end.all())):
            if holds:
                month = index[0].strftime("%b").upper()
                if stride % 12 == 0:
                    return f"{stride // 12}Y{edge}-{month}"
                return f"{stride // 3}Q{edge}-{month}" if stride % 3 == 0 else f"{stride}M{edge}"
        if (index.day == index[0].day).all() and index[0].day <= 28:
            return pd.DateOffset(months=stride)
        days = int(np.gcd.reduce(np.diff(index.tz_localize(None)) // np.timedelta64(1, "D")))
        if days % 7 == 0:
            return pd.offsets.Week(days // 7, weekday=index[0].weekday())
        weekdays_only = days == 1 and (index.day_of_week < 5).all() and len(index) > 7
        return "B" if weekdays_only else f"{days}D"
    return pd.Timedelta(int(np.gcd.reduce(np.diff(index.as_unit("ns").asi8))))


def regular_grid(index: Any) -> Any:
    """Return the evenly spaced index that holds all these rising dates or whole numbers, or None."""
    if len(index) < 2 or not (index.is_monotonic_increasing and index.is_unique):
        return None
    if isinstance(index, pd.PeriodIndex):
        size = (index.asi8[-1] - index.asi8[0]) + 1
        return (
            pd.period_range(index[0], index[-1], name=index.name)
            if size * _LEAST_FILL <= len(index)
            else None
        )
    if isinstance(index, pd.DatetimeIndex):
        frequency = index.freq or _frequency(index)
        if isinstance(frequency, pd.Timedelta) and (index[-1] - index[0]) / frequency * _LEAST_FILL > len(
            index
        ):
            return None
        grid = pd.date_range(index[0], index[-1], freq=frequency, name=index.name, unit=index.unit)
    elif pd.api.types.is_integer_dtype(index):
        stride = int(np.gcd.reduce(np.diff(index)))
        grid = pd.RangeIndex(index[0], index[-1] + stride, stride, name=index.name)
    else:
        return None
    return grid if len(grid) * _LEAST_FILL <= len(index) and index.isin(grid).all() else None


def fill_gaps(data: Any) -> Any:
    """Return a series or frame on its regular grid, with a notice if that adds missing values."""
    grid = regular_grid(data.index) if isinstance(data, pd.Series | pd.DataFrame) else None
    if grid is None:
        return data
    if len(grid) > len(data):
        first = grid.difference(data.index)[0]
        warnings.warn(
            f"{len(grid) - len(data)} dates are absent from the index, the first at {date_text(first)}. "
            "They are treated as missing values.",
            DataNotice,
            stacklevel=3,
        )
    return data.reindex(grid)


def date_text(label: Any) -> str:
    """Write a date without a needless midnight."""
    midnight = isinstance(label, pd.Timestamp) and label == label.normalize()
    return str(label.date() if midnight else label)


def seasonal_period(index: Any) -> int:
    """Return the number of dates in the shortest natural cycle of a regular index, or 1 if it has none."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return 1
    if index.freqstr == "B":
        return 5
    days = float(np.median(np.diff(index) / pd.Timedelta(days=1)))
    cycle = 365.25 if days > 1.5 else 7.0 if days > 0.75 else 1.0
    period = round(cycle / days)
    return period if 2 <= period <= 400 else 1


def following(index: Any, steps: int) -> Any:
    """Return the labels after a regular index, or positions after any other."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps)
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
        return pd.date_range(index[-1], periods=steps + 1, freq=index.freq)[1:]
    first, stride = (
        (index[-1] + index.step, index.step) if isinstance(index, pd.RangeIndex) else (len(index), 1)
    )
    return pd.RangeIndex(first, first + steps * stride, stride)


def index_to_text(last: Any) -> list[Any]:
    """Return an index of one label as plain data, with its step if it has one."""
    if isinstance(last, pd.PeriodIndex):
        return ["period", int(last.asi8[0]), last.freqstr]
    if isinstance(last, pd.DatetimeIndex):
        step = last.freq.kwds if type(last.freq) is pd.DateOffset else last.freqstr
        return ["date", last[0].isoformat(), step, str(last.tz) if last.tz else None]
    if pd.api.types.is_float_dtype(last):
        return ["time", float(last[0]), None]
    return ["position", int(last[0]), int(getattr(last, "step", 1))]


def index_from_text(saved: list[Any]) -> Any:
    """Invert `index_to_text`."""
    kind, label, step = saved[:3]
    if kind == "period":
        return pd.PeriodIndex.from_ordinals([label], freq=step)
    if kind == "time":
        return pd.Index([label], dtype=float)
    if kind == "position":
        return pd.RangeIndex(label, label + step, step)
    date = pd.Timestamp(label).tz_convert(saved[3]) if saved[3] else pd.Timestamp(label)
    return pd.DatetimeIndex([date], freq=pd.DateOffset(**step) if isinstance(step, dict) else step)
