"""`auto`'s regressors: the user's, and those that holidays make of the dates."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Mask, as_floats
from ssfilters.core.columns import Columns
from ssfilters.io.dates import DataNotice, date_text, fill_gaps
from ssfilters.io.frames import as_pandas, dated_like, indexed_by_date
from ssfilters.io.moments import as_dates
from ssfilters.io.seasons import step_days
from ssfilters.notices import notify

# A holiday's effect follows the hour by so many harmonics of the day.
_DAILY_HARMONICS = 2


def _country_days(code: str, years: Iterable[int]) -> list[Any]:
    import holidays

    country, _, region = code.upper().partition("-")
    try:
        return list(holidays.country_holidays(country, subdiv=region or None, years=years))
    except NotImplementedError as error:
        raise ValueError(
            f"holidays={code!r} is not a known country or region, such as 'US' or 'AU-VIC': {error}."
        ) from None


def _as_calendar(given: Any) -> str | list[str]:
    """Return a country's code, or days as text."""
    if isinstance(given, str):
        return given
    if isinstance(country := getattr(given, "country", None), str):
        return "-".join(filter(None, [country, given.subdiv]))
    if (days := as_dates(list(given)) if isinstance(given, Iterable) else None) is None:
        raise ValueError("holidays must be a country's code, such as 'US' or 'AU-VIC', or a list of dates.")
    return sorted({str(day) for day in days.strftime("%Y-%m-%d")})


def _holiday_columns(calendar: str | list[str], dates: pd.Index, days: float) -> pd.DataFrame:
    """Return whether each date is a holiday, also by the hour; or for longer steps, how many it spans."""
    local = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates.tz_localize(None)
    years = range(local[0].year - 1, local[-1].year + 2)
    listed = pd.DatetimeIndex(
        _country_days(calendar, years) if isinstance(calendar, str) else calendar
    ).sort_values()
    if days > 1.5:
        # pandas labels weeks and month ends by their last day.
        ends = isinstance(dates, pd.DatetimeIndex) and not dates.freqstr.lstrip("0123456789B").startswith(
            ("MS", "QS", "YS")
        )
        first, stop = (local - dates.freq, local) if ends else (local, (dates + 1 * dates.freq))
        stop = stop.to_timestamp() if isinstance(stop, pd.PeriodIndex) else stop.tz_localize(None)
        side = "right" if ends else "left"
        counts = listed.searchsorted(stop.normalize(), side) - listed.searchsorted(first.normalize(), side)
        return pd.DataFrame({"holiday": counts * 1.0})
    columns = {"holiday": local.normalize().isin(listed) * 1.0}
    # A holiday may add less to a day that is already off.
    columns["holiday.weekend"] = columns["holiday"] * (local.day_of_week > 4)
    turn = 2 * math.pi * np.asarray((local - local.normalize()) / pd.Timedelta(days=1))
    for k in range(1, 1 + _DAILY_HARMONICS * (days < 0.2)):
        columns |= {
            f"holiday.{wave.__name__}{k}": columns["holiday"] * wave(k * turn) for wave in (np.cos, np.sin)
        }
    return pd.DataFrame(columns)


def aligned(exog: Any, given: Any, series: pd.Series) -> pd.DataFrame:
    """Return regressors by the series' dates, with any later rows. The series was made of `given`."""
    frame = pd.DataFrame(
        indexed_by_date(exog) if isinstance(exog, pd.Series | pd.DataFrame) else as_floats("exog", exog)
    )
    frame = frame.rename(columns=lambda name: name if isinstance(name, str) else f"x{name + 1}")
    dated = [isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) for index in (frame.index, series.index)]
    frame = frame.set_axis(dated_like(frame.index, series.index))
    if frame.columns.has_duplicates or (dated[0] and frame.index.has_duplicates):
        raise ValueError("exog has a name or a date twice.")
    if dated == [False, True] and len(frame) == len(given):
        # Rows without dates go with those of the series as it came, in whatever order that was.
        rows = indexed_by_date(pd.DataFrame(given).assign(_row=np.arange(len(given))))["_row"]
        frame, dated = frame.iloc[rows.to_numpy()].set_axis(rows.index), [True, True]
    if all(dated):
        if len(frame) == series.count() and not frame.index.isin(series.index).all():
            frame = fill_gaps(frame)
        frame = frame.reindex(series.index.union(frame.index[frame.index > series.index[-1]]))
    elif len(frame) == len(series):
        frame = frame.set_axis(series.index)
    elif len(frame) == len(given):
        frame = frame.set_axis(given.index).reindex(series.index)
    else:
        raise ValueError(
            f"exog has {len(frame)} rows, but the series has {len(given)}. Pass future values to forecast."
        )
    frame = pd.DataFrame(as_floats("exog", frame), frame.index, frame.columns)
    for t, j in np.argwhere(
        ~np.isfinite(frame.to_numpy()[: len(series)]) & series.notna().to_numpy()[:, None]
    )[:1]:
        raise ValueError(
            f"{frame.columns[j]!r} has no value at {date_text(series.index[t])}, where the series has."
        )
    return frame


@dataclass(frozen=True)
class Regressors:
    """Makes x of the user's `columns` and a holiday `calendar`, with `days` from one date to the next.

    The user's are taken less their `means`. Those that never varied are not `used`.
    """

    columns: Columns
    calendar: str | list[str] | None
    days: float
    means: Array
    used: Mask
    names: list[str]

    @classmethod
    def of(cls, exog: pd.DataFrame, named: bool, holidays: Any, series: pd.Series) -> tuple[Self, Array]:
        """Return them with the sample's x."""
        dates, seen = series.index, series.notna().to_numpy()
        if holidays is not None and (getattr(dates, "freq", None) is None or len(dates) < 2):
            raise ValueError("holidays need a series with evenly spaced dates.")
        if holidays is None and not exog.shape[1]:
            none = cls(Columns((), named), None, step_days(dates), np.zeros(0), np.zeros(0, bool), [])
            return none, np.zeros((len(dates), 0))
        calendar, values = None if holidays is None else _as_calendar(holidays), exog.to_numpy()[: len(dates)]
        own = cls(
            Columns(tuple(exog), named),
            calendar,
            step_days(dates),
            values[seen].mean(axis=0),
            np.zeros(0, bool),
            [],
        )
        whole = own._whole(np.where(np.isfinite(values), values, own.means), dates)
        used = np.ptp(whole.to_numpy()[seen], axis=0) > 0
        if idle := [name for name in whole.columns[~used] if not name.startswith("holiday.")]:
            notify(DataNotice(f"The data say nothing of {', '.join(idle)}, which never varies in them."))
        if 3 * used.sum() > seen.sum():
            raise ValueError(f"{seen.sum()} observations are too few for {used.sum()} regressors.")
        return replace(own, used=used, names=list(whole.columns[used])), whole.to_numpy()[:, used]

    def _whole(self, values: Array, dates: pd.Index) -> pd.DataFrame:
        own = pd.DataFrame(values - self.means, columns=list(self.columns.names))
        return (
            own
            if self.calendar is None
            else pd.concat([own, _holiday_columns(self.calendar, dates, self.days)], axis=1)
        )

    def at(self, exog: Any, dates: pd.Index) -> Array:
        """Return x at the next dates."""
        exog = indexed_by_date(as_pandas(exog))
        if isinstance(getattr(exog, "index", None), pd.DatetimeIndex | pd.PeriodIndex):
            exog = exog.set_axis(dated_like(exog.index, dates))
            exog = exog[exog.index.isin(dates)] if dates.isin(exog.index).all() else exog
        values = self.columns.read_regressors(
            exog, len(dates), lambda count: dates if count == len(dates) else None
        )
        if not self.used.any():
            return np.zeros((len(dates), 0))
        return np.asarray(self._whole(np.zeros((len(dates), 0)) if values is None else values, dates), float)[
            :, self.used
        ]
