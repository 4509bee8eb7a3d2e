"""The days that are holidays, and the regressors that they make of a series' dates."""

import copy
import datetime
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Positions
from ssfilters.io.dates import step_days
from ssfilters.io.moments import as_dates
from ssfilters.notices import hiding

# A holiday's effect follows the hour by so many harmonics of the day.
_DAILY_HARMONICS = 2
# A saved file holds no code, so a calendar's rules are written out for so many years after the sample.
_YEARS_AHEAD = 50
_MONTHLY_DAYS = 27


@functools.lru_cache(maxsize=64)
def _country_days(code: str, years: range) -> dict[datetime.date, str]:
    import holidays

    country, _, region = code.upper().partition("-")
    try:
        known = holidays.country_holidays(country)
        regions = {name.upper(): name for name in (*known.subdivisions, *known.subdivisions_aliases)}
        return dict(holidays.country_holidays(country, regions.get(region, region or None), years))
    except NotImplementedError as error:
        raise ValueError(
            f"holidays={code!r} is not a known country or region, such as 'US' or 'AU-VIC': {error}."
        ) from None


def _as_calendar(given: Any, first: int, last: int) -> tuple[str | list[str], tuple[str, ...]]:
    """Return a country's code, or days as text with their names, for a sample of these years."""
    import holidays

    if isinstance(given, str):
        return given, ()
    if isinstance(given, holidays.HolidayBase):
        # A look at a date adds its year to the calendar. Some warn that they only estimate far years.
        given = copy.deepcopy(given)
        with hiding(UserWarning):
            for year in range(first - 1, last + _YEARS_AHEAD + 1):
                given.get(datetime.date(year, 1, 1))
    if (days := as_dates(list(given)) if isinstance(given, Iterable) else None) is None:
        raise ValueError(
            "holidays must be a country's code, such as 'US' or 'AU-VIC', a calendar of the holidays "
            "package, a list of dates, or a dictionary of their names."
        )
    names = map(str, given.values()) if isinstance(given, Mapping) else [""] * len(days)
    listed = dict(sorted(zip(days.strftime("%Y-%m-%d"), names, strict=True)))
    return list(listed), tuple(listed.values()) * any(listed.values())


def local_times(dates: pd.Index) -> pd.DatetimeIndex:
    """Return the dates, or the periods' starts, by the local clock."""
    return dates.start_time if isinstance(dates, pd.PeriodIndex) else dates.tz_localize(None)


def _misfit(y: Array, x: Array) -> float:
    """Return the deviance of a regression of y's changes on x's."""
    changes = np.diff(np.column_stack([y, x]), axis=0)
    changes = (changes - changes.mean(axis=0)) / np.maximum(np.abs(changes).max(axis=0), 1e-300)
    errors = changes[:, 0] - changes[:, 1:] @ np.linalg.lstsq(changes[:, 1:], changes[:, 0])[0]
    return len(errors) * math.log(errors @ errors + 1e-20)


class Holidays(NamedTuple):
    """A `calendar`, for dates that are `days` apart.

    A step of several days covers whole days or months, its `unit`. Its date is in the last if it `ends` the
    step, and else in the first.
    """

    calendar: str | list[str]
    days: float
    unit: str = "D"
    ends: bool = False
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Any, series: pd.Series, exog: Array) -> Self:
        """Return them for a series and its other regressors.

        A Period says which days it covers. A date does not: Sunday begins a week in some tables, and ends it
        in others. So it has its usual meaning, unless the other explains the series clearly better.
        """
        dates, seen = series.index, series.notna().to_numpy()
        if getattr(dates, "freq", None) is None or len(dates) < 2:
            raise ValueError("holidays need a series with evenly spaced dates.")
        local, days = local_times(dates), step_days(dates)
        calendar, names = _as_calendar(given, local[0].year, local[-1].year)
        plain = cls(calendar, days, names=names)
        if days <= 1.5 or isinstance(dates, pd.PeriodIndex):
            return plain
        if days > _MONTHLY_DAYS and not isinstance(
            dates.freq, pd.offsets.Week | pd.offsets.Day | pd.offsets.Tick
        ):
            usual = plain._replace(unit="M", ends=bool(local.day.min() > 20))
        else:
            weekly = days % 7 == 0 and local[0].day_of_week > 0
            usual = plain._replace(ends=weekly or isinstance(dates.freq, pd.offsets.SemiMonthEnd))
        if (count := seen.sum()) < 3:
            return usual
        other = usual._replace(ends=not usual.ends)
        kept, changed = (
            _misfit(series.to_numpy()[seen], np.column_stack([exog, way.columns(dates)])[seen])
            for way in (usual, other)
        )
        return other if changed < kept - 2 * math.log(count) else usual

    def describe(self) -> list[str]:
        """Say which holidays a date counts, if it stands for several days."""
        side, unit = "last" if self.ends else "first", "month" if self.unit == "M" else "day"
        if self.days <= (1.5 if unit == "day" else 31):
            return []
        return [f"Holidays are counted with each date in the {side} {unit} of its period."]

    def named(self, first: int, last: int) -> tuple[Positions, list[str]]:
        """Return the holidays between two days, all counted from 1970, and their names."""
        if isinstance(self.calendar, str):
            since, until = np.array([first, last], "M8[D]").astype("M8[Y]").astype(int) + 1970
            # An observed holiday may be listed in the next year.
            listed, names = zip(
                *sorted(_country_days(self.calendar, range(since - 1, until + 2)).items()), strict=True
            )
            days = np.array(listed, "M8[D]").astype(np.intp)
        else:
            days, names = (
                np.array(self.calendar, "M8[D]").astype(np.intp),
                self.names or ("",) * len(self.calendar),
            )
        within = slice(*np.searchsorted(days, [first, last + 1]))
        return days[within], list(names[within])

    def _listed(self, local: pd.DatetimeIndex) -> pd.DatetimeIndex:
        first, last = local[[0, -1]].to_numpy().astype("M8[D]").astype(int)
        return pd.DatetimeIndex(self.named(first - 1, last + 1)[0].astype("M8[D]"))

    def columns(self, dates: pd.Index) -> pd.DataFrame:
        """Return whether each date is a holiday, also by the hour; or how many a longer step covers."""
        local = local_times(dates)
        if self.days > 1.5:
            own = dates if isinstance(dates, pd.PeriodIndex) else local
            edges = (
                own.insert(0, own[0] - dates.freq)
                if self.ends
                else own.insert(len(own), own[-1] + dates.freq)
            )
            units = local_times(edges).to_numpy().astype(f"M8[{self.unit}]")
            firsts = pd.DatetimeIndex((units + int(self.ends)).astype("M8[D]"))
            return pd.DataFrame({"holiday": np.diff(self._listed(firsts).searchsorted(firsts)) * 1.0})
        columns = {"holiday": local.normalize().isin(self._listed(local)) * 1.0}
        # A holiday may add less to a day that is already off.
        columns["holiday.weekend"] = columns["holiday"] * (local.day_of_week > 4)
        turn = 2 * math.pi * np.asarray((local - local.normalize()) / pd.Timedelta(days=1))
        for k in range(1, 1 + _DAILY_HARMONICS * (self.days < 0.2)):
            columns |= {
                f"holiday.{wave.__name__}{k}": columns["holiday"] * wave(k * turn)
                for wave in (np.cos, np.sin)
            }
        return pd.DataFrame(columns)
