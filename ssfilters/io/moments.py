"""A whole column as dates: written out, in a given format, or counted from an epoch."""

import datetime
import itertools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssfilters.arrays import Array
from ssfilters.io import cells, spellings, words
from ssfilters.io.cells import Column
from ssfilters.io.errors import ReadError
from ssfilters.io.spellings import SECOND

PERIODS = list(spellings.PERIOD_DAYS)
UNIX_UNITS = {"unix": SECOND, "unix-ms": 10**6, "unix-us": 10**3, "unix-ns": 1}
COUNTS = (*UNIX_UNITS, "excel", "decimal-year")
_DAY = 86_400 * SECOND
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:([ T])\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?")
_CHUNK = 20_000


@dataclass(frozen=True)
class Moments:
    """The date of each row, as it was written.

    `days` is NaT where there is none. `clocks` counts nanoseconds from midnight, and `offsets` minutes ahead
    of UTC, or is NaN. `periods` holds places in `PERIODS`. A typed column may bring its `zone`.
    """

    days: NDArray[np.datetime64]
    clocks: NDArray[np.int64]
    offsets: NDArray[np.float32]
    periods: NDArray[np.int8]
    zone: datetime.tzinfo | None = None

    @classmethod
    def of(cls, stamps: NDArray[Any], period: str = "day", offset: Any = math.nan) -> "Moments":
        """Return these local times."""
        days, size = stamps.astype("M8[D]"), len(stamps)
        clocks = np.where(np.isnat(days), 0, (stamps - days).astype("m8[ns]").view(np.int64))
        periods = np.full(size, PERIODS.index(period), np.int8)
        return cls(days, clocks, np.full(size, offset, np.float32), periods)

    def __getitem__(self, rows: Any) -> "Moments":
        return Moments(self.days[rows], self.clocks[rows], self.offsets[rows], self.periods[rows], self.zone)

    def __setitem__(self, rows: Any, other: "Moments") -> None:
        self.days[rows], self.clocks[rows] = other.days, other.clocks
        self.offsets[rows], self.periods[rows] = other.offsets, other.periods

    @property
    def known(self) -> NDArray[np.bool_]:
        """Which rows have a date."""
        return ~np.isnat(self.days)

    @property
    def period(self) -> str:
        """The finest period that any date names."""
        return PERIODS[int(self.periods[self.known].min(initial=len(PERIODS) - 1))]

    def stamps(self, unit: str = "us", local: bool = False) -> NDArray[np.datetime64]:
        """Return the times, on UTC where there is an offset, unless `local`."""
        stamps = self.days.astype(f"M8[{unit}]")
        stamps += self.clocks.view("m8[ns]").astype(f"m8[{unit}]", copy=False)
        if not local and not np.isnan(self.offsets).all():
            stamps -= np.rint(60 * np.nan_to_num(self.offsets)).astype("m8[s]")
        return stamps

    def distinct(self) -> int:
        """Count the different dates."""
        stamps = np.sort(self.stamps()[self.known].view(np.int64))
        return int(np.count_nonzero(np.diff(stamps))) + bool(len(stamps))

    def index(self, zone: str | None = None) -> pd.DatetimeIndex:
        """Return the dates in this zone, or else in their own: their one offset, or UTC for several."""
        offsets = pd.unique(self.offsets)
        unit = "ns" if (self.clocks % 1000).any() else "us" if self.clocks.any() else "s"
        # Before version 3, much of pandas assumes nanoseconds, which reach from 1678 to 2261.
        unit = "ns" if pd.__version__ < "3" and (abs(self.days.view(np.int64)) < 106_750).all() else unit
        if np.isnan(offsets).all() or (len(offsets) > 1 and not zone and not self.clocks.any()):
            return _localized(pd.DatetimeIndex(self.stamps(unit, local=True)), zone)
        if np.isnan(offsets).any():
            raise ReadError("Some times have a UTC offset, and others have none.", "Write them all alike.")
        own = datetime.timezone(datetime.timedelta(minutes=float(offsets[0]) if len(offsets) == 1 else 0))
        return pd.DatetimeIndex(self.stamps(unit)).tz_localize("UTC").tz_convert(zone or self.zone or own)


def _localized(index: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    if zone is None:
        return index
    # Of an hour that summer time repeats, the first rows are the earlier.
    falling = index[0] > index[-1]
    found = index.tz_localize(zone, ~index.duplicated("last" if falling else "first"), "NaT")
    for skipped in index[found.isna()][:1]:
        raise ReadError(f"The clocks of {zone} skipped {skipped}.", "Check --timezone.")
    return found


def as_days(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return local midnights as plain days, and any other times as they are."""
    if index.tz is None:
        return index
    local = index.tz_localize(None)
    return local if local.is_normalized else index


def _typed(index: pd.DatetimeIndex, period: str = "day") -> Moments:
    if index.tz is None:
        return Moments.of(index.to_numpy(), period)
    local = index.tz_localize(None)
    offsets = (local - index.tz_convert(None)).total_seconds() / 60
    return replace(Moments.of(local.to_numpy(), period, offsets), zone=index.tz)


def _iso(chunk: Column) -> Moments | None:
    """Have pandas parse the cells that are written like the first, if that is ISO 8601."""
    if not (isinstance(chunk[0], str) and (match := _ISO.fullmatch(chunk[0]))):
        return None
    gap, seconds, fraction, zone = match.groups("")
    form = "%Y-%m-%d" + f"{gap}%H:%M" * bool(gap) + ":%S" * bool(seconds) + ".%f" * bool(fraction)
    size, end = len(chunk[0]), len(chunk[0]) - len(zone)
    alike = [c[:end] if type(c) is str and len(c) == size and c.endswith(zone) else "" for c in chunk]
    stamps = pd.to_datetime(pd.Index(alike, object), format=form, errors="coerce", cache=False)
    return Moments.of(stamps.to_numpy(), offset=spellings.clock(f"00:00{zone}")[1])


def _in_order(written: list[object], dayfirst: bool) -> Moments:
    found = [spellings.first_day(cell, dayfirst) or (None, "day") for cell in written]
    days = Moments.of(np.array([day for day, _ in found], "M8[D]"))
    days.periods[:] = [PERIODS.index(period) for _, period in found]
    return days


def _days(written: list[object], dayfirst: bool | None, timed: Callable[[Moments], Moments]) -> Moments:
    """Read distinct dates in the one order of day and month that fits. `timed` gives the rows their times."""
    if dayfirst is not None or not any("a" in spellings.fields(str(cell)) for cell in written):
        return _in_order(written, bool(dayfirst))
    first, second = readings = _in_order(written, True), _in_order(written, False)
    differ = first.known & second.known & (first.days != second.days)
    if first.known.sum() != second.known.sum() or not differ.any():
        return max(readings, key=lambda reading: int(reading.known.sum()))
    # Months and quarters read the wrong way round would be the first few days of every January.
    monthly = [
        reading
        for reading in readings
        if ((days := reading.days[reading.known]) == days.astype("M8[M]")).all()
        and np.ptp(days.astype("M8[Y]"))
    ]
    # Hours read the wrong way round would jump by a month at midnight.
    stamps = (np.unique(rows.stamps()[rows.known]) for rows in map(timed, readings))
    hourly = [
        r for r, s in zip(readings, stamps, strict=True) if len(s) > len(written) and not np.ptp(np.diff(s))
    ]
    if len(fitting := monthly or hourly) != 1:
        raise ReadError(
            f"{written[differ.argmax()]!r} could have the day or the month first.",
            "Settle it with --dayfirst or --monthfirst.",
        )
    return fitting[0]


def _check_short_years(written: list[object], found: Moments) -> None:
    """Refuse years of two digits that cross a century, or that seem to be days."""
    days, example = found.days[found.known], written[found.known.argmax()]
    if len(days) < 3 or len(spellings.fields(str(example)).get("y", "")) != 2:
        return
    steps = np.abs(np.diff(days).astype(int))
    if 0.5 < np.isin(steps, (365, 366)).mean() < 1 and np.ptp(days.astype("M8[M]").astype(int) % 12):
        raise ReadError(
            f"The last two digits of {example!r} count like days, not years.",
            "If the year comes first, say so as in --date-format %y-%m-%d. Else write it in full.",
        )
    if steps.max() > 90 * 365:
        raise ReadError(
            f"Years of two digits, as in {example!r}, leave the century open.", "Write them in full."
        )


def _spelt(column: Column, dayfirst: bool | None) -> Moments:
    """Read cells of any spelling. Each distinct day, and each distinct time of day, is parsed once."""
    days: dict[object, int] = {}
    times: dict[object, int] = {}
    pairs = (spellings.split(cells.tidy(cell)) for cell in column)
    codes = ((days.setdefault(day, len(days)), times.setdefault(time, len(times))) for day, time in pairs)
    places = np.fromiter(itertools.chain.from_iterable(codes), np.int32)
    clocks = np.array([(0, math.nan) if time == "" else spellings.clock(time) for time in times])

    def timed(distinct: Moments) -> Moments:
        return at_times(distinct[places[::2]], *clocks[places[1::2]].T)

    _check_short_years(list(days), distinct := _days(list(days), dayfirst, timed))
    return timed(distinct)


def at_times(dates: Moments, clocks: Array, offsets: Array | None = None) -> Moments:
    """Return dates that are so many nanoseconds later. Where that is NaN, there is no date."""
    carried, rest = np.divmod(dates.clocks + np.nan_to_num(clocks).astype(np.int64), _DAY)
    days = np.where(np.isnan(clocks), np.datetime64("NaT", "D"), dates.days + carried.view("m8[D]"))
    ahead = dates.offsets if offsets is None else np.where(np.isnan(offsets), dates.offsets, offsets)
    return replace(dates, days=days, clocks=rest, offsets=ahead.astype(np.float32))


def written_out(column: Column, dayfirst: bool | None) -> Moments:
    """Read a column of typed dates, or of dates in any of the known spellings."""
    if isinstance(column, pd.DatetimeIndex):
        return _typed(column)
    found = Moments.of(np.full(len(column), "NaT", "M8[D]"))
    for start in range(0, len(column), _CHUNK):
        if (part := _iso(column[start : start + _CHUNK])) is not None:
            found[start : start + _CHUNK] = part
    if (rest := ~found.known).any():
        found[rest] = _spelt(column[rest], dayfirst)
    return found


def formatted(columns: list[Column], form: str) -> Moments:
    """Read columns, joined by spaces, in a format of `strptime`."""
    texts = [cells.mapped(cells.text, column, object) for column in columns]
    joined = pd.Index([" ".join(row) for row in zip(*texts, strict=True)], object)
    try:
        stamps = pd.to_datetime(joined, format=form, errors="coerce", utc="%z" in form.lower())
    except (ValueError, re.error) as error:
        raise ReadError(f"{form!r} is not a format of dates: {error}.", "Correct --date-format.") from None
    named = {"%[djuwaA]": "day", "%[mbB]": "month", "": "year"}
    period = next(name for pattern, name in named.items() if re.search(pattern, form))
    return _typed(stamps.where(~joined.isin(["now", "today"])), period)


def counted(column: Column, count: str) -> Moments:
    """Read numbers as one of `COUNTS`."""
    values = cells.numbers(column, cells.decimal_mark(column[:100]) or ".")
    known = np.abs(values) < {"excel": 2.9e6, "decimal-year": 1e4}.get(count, 9e18 / UNIX_UNITS.get(count, 1))
    whole, fraction = np.divmod(np.where(known, values, 0), 1)
    whole = np.where(known, column, 0) if column.dtype.kind == "i" else whole.astype(np.int64)
    period, offset = "day", math.nan
    if count in UNIX_UNITS:
        # A double holds the present to about a microsecond.
        rest = np.round(fraction * UNIX_UNITS[count], -3).astype(np.int64)
        stamps, offset = (whole * UNIX_UNITS[count] + rest).view("M8[ns]"), 0
    elif count == "excel":
        stamps = np.datetime64("1899-12-30") + (86_400 * whole + np.rint(86_400 * fraction)).astype("m8[s]")
    elif np.abs(np.diff(np.unique(values[known]))).min(initial=1) > 1 / 14:
        months = 12 * (whole - 1970) + np.floor(12 * fraction + 0.1).astype(int)
        stamps, period = months.astype("M8[M]").astype("M8[D]"), "month"
    else:
        start, end = ((whole - 1970 + k).astype("M8[Y]").astype("M8[D]") for k in (0, 1))
        stamps = start + np.floor((end - start).astype(int) * fraction + 0.2).astype("m8[D]")
    stamps[~known] = np.datetime64("NaT")
    return Moments.of(stamps, period, offset)


def as_dates(labels: Any) -> pd.Index | None:
    """Return labels as an index of dates, or None unless all are dates, or text or numbers that spell them.

    Whole years are left as numbers, since they count on by themselves.
    """
    index = pd.Index(labels)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if not index.notna().any() or (index.dtype.kind in "iuf" and index.min() < 10_000):
        return None
    places, distinct = pd.factorize(index)
    column, kind = distinct.to_numpy(object), words.date_kind(str(index.name))
    column = spellings.marked(kind, column) if kind in spellings.NUMBERED else column
    if all(isinstance(label, datetime.date) for label in column):
        found = pd.DatetimeIndex(list(column))
    elif all(spellings.is_date(cells.tidy(label)) for label in column):
        try:
            dates = written_out(column, None)
            for label in column[~dates.known][:1]:
                raise ReadError(f"{label!r} is not a date in the same order of day and month as the others.")
            found = as_days(dates.index())
        except ReadError as error:
            raise ReadError(error.cause, "Convert the dates with pd.to_datetime first.") from None
    elif all(spellings.is_only_date(spellings.marked("week", label)[0]) for label in column[:, None]):
        raise ReadError(
            f"Labels such as {column[-1]!r} seem to number weeks or quarters.",
            "If they do, name their column or index 'week' or 'quarter'. If not, drop it.",
        )
    else:
        return None
    return found.take(places, fill_value=pd.NaT).rename(index.name)
