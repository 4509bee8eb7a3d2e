"""The parts of a date that have columns of their own, such as the month beside a year."""

import math
import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ssfilters.io import cells, spellings, words
from ssfilters.io.cells import Column
from ssfilters.io.moments import PERIODS, Moments, at_times

HHMM = "clock's time as HHMM"
# The parts that can follow each, and their ranges.
FINER = {
    "year": ("month", "quarter", "week", "day of the year"),
    "month": ("day",),
    "day": ("time", "hour", HHMM),
    "day of the year": ("time", "hour", HHMM),
    "hour": ("minute",),
    "minute": ("second",),
}
RANGES = {
    "month": (1, 12),
    "quarter": (1, 4),
    "week": (1, 53),
    "day of the year": (1, 366),
    "day": (1, 31),
    "hour": (0, 24),
    HHMM: (0, 2400),
    "minute": (0, 59),
    "second": (0, 59.999_999_999),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_PREFIXES = {"month": "m", "quarter": "q|t|k|qtr|quarter", "week": "w|kw"}
_ROMAN = {"I": 1, "II": 2, "III": 3, "IV": 4}


def _clock(cell: object) -> tuple[float, float]:
    """Read a time of day. A span, such as 09:00-10:00, counts at its start."""
    span = re.fullmatch(r"(\d\d?:\d\d) ?[-–] ?\d\d?:\d\d", str(cell))
    return spellings.clock(span[1] if span else cell)


def value(kind: str, cell: object) -> float:
    """Return the month, the hour or the like that a cell gives, or NaN. A time is in nanoseconds."""
    if kind == "time":
        return _clock(cell)[0]
    found = cells.number(cell.removesuffix("h") if kind == "hour" and isinstance(cell, str) else cell)
    if math.isinf(found) and kind in _PREFIXES:
        written = cells.text(cell)
        match = re.fullmatch(rf"(?:{_PREFIXES[kind]}) ?(\d\d?)", written.lower())
        named = (
            words.month(written) if kind == "month" else _ROMAN.get(written) if kind == "quarter" else None
        )
        found = float(match[1]) if match else named or math.nan
    low, high = RANGES[kind]
    return found if low <= found <= high and (kind == "second" or found % 1 == 0) else math.nan


def is_part(kind: str, cell: object) -> bool:
    """Say whether a cell can be such a part."""
    return not math.isnan(value(kind, cell))


def is_spelt(kind: str, cell: object) -> bool:
    """Say whether a cell shows by itself that it is such a part, as March and Q1 do."""
    return not cells.is_number(cell) and is_part(kind, cell)


def _fourth_days(years: NDArray[np.datetime64], steps: NDArray[np.int_]) -> NDArray[np.datetime64]:
    """Return the fourth day of each week, which decides its year.

    It is ISO's Thursday or, if only that calendar has each week 53, the epidemiological week's Wednesday.
    """
    iso, epidemiological = (
        np.busday_offset(years, 0, "forward", weekmask=day) + 7 * steps for day in ("Thu", "Wed")
    )
    last = (steps == 52) & ~np.isnat(years)

    def has_each(days: NDArray[np.datetime64]) -> bool:
        return np.array_equal(days[last].astype("M8[Y]"), years[last].astype("M8[Y]"))

    return epidemiological if has_each(epidemiological) and not has_each(iso) else iso


def joined(dates: Moments, kind: str, column: Column) -> Moments:
    """Return the dates made finer by a part. A row that has no such part has no date."""
    if kind == "time":
        clocks, offsets = cells.mapped(_clock, column, float).T
        # A spreadsheet shows 24:00 as 00:00. It is the last row of a day whose times rose.
        same, rose = dates.days[1:] == dates.days[:-1], np.diff(clocks) > 0
        ends = (clocks[2:] == 0) & (same & rose)[:-1] & same[1:] & np.append(~same[2:], True)
        clocks[2:][ends] = 86_400 * spellings.SECOND
        return at_times(dates, clocks, offsets)
    values = cells.mapped(lambda cell: value(kind, cell), column, float)
    if kind == HHMM:
        kind, values = "minute", np.where(values % 100 < 60, values - values // 100 * 40, np.nan)
    if kind in _SECONDS:
        return at_times(dates, np.rint(values * _SECONDS[kind] * spellings.SECOND))
    steps, start = np.nan_to_num(values - 1).astype(int), dates.days
    if kind in ("month", "quarter"):
        days = (start.astype("M8[M]") + steps * (3 if kind == "quarter" else 1)).astype("M8[D]")
    elif kind == "week":
        days = _fourth_days(start, steps)
    else:
        days = start + steps
    whole = "M8[M]" if kind == "day" else "M8[Y]"
    days[np.isnan(values) | (days.astype(whole) != start.astype(whole))] = np.datetime64("NaT")
    period = PERIODS.index(kind if kind in PERIODS else "day")
    return replace(dates, days=days - 3 * (kind == "week"), periods=np.full(len(days), period, np.int8))
