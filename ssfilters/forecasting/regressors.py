"""`auto`'s regressors: the user's, and those that holidays make of the dates."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Mask, as_floats
from ssfilters.core.columns import Columns
from ssfilters.forecasting.almanac.effects import Almanac
from ssfilters.forecasting.holidays import Holidays
from ssfilters.io.dates import DataNotice, date_text, fill_gaps
from ssfilters.io.frames import as_pandas, dated_like, indexed_by_date
from ssfilters.notices import notify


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
    """Makes x of the user's `columns` and any `holidays`.

    The user's are taken less their `means`. Those that never varied are not `used`. The columns of any
    `almanac` follow those that have `names`.
    """

    columns: Columns
    holidays: Holidays | None
    means: Array
    used: Mask
    names: list[str]
    almanac: Almanac | None = None

    @classmethod
    def of(cls, exog: pd.DataFrame, named: bool, holidays: Any, series: pd.Series) -> tuple[Self, Array]:
        """Return them with the sample's x."""
        dates, seen = series.index, series.notna().to_numpy()
        if holidays is None and not exog.shape[1]:
            return cls(Columns((), named), None, np.zeros(0), np.zeros(0, bool), []), np.zeros(
                (len(dates), 0)
            )
        values = exog.to_numpy()[: len(dates)]
        means = values[seen].mean(axis=0)
        values = np.where(np.isfinite(values), values, means)
        calendar = None if holidays is None else Holidays.of(holidays, series, values)
        own = cls(Columns(tuple(exog), named), calendar, means, np.zeros(0, bool), [])
        whole = own._whole(values, dates)
        used = np.ptp(whole.to_numpy()[seen], axis=0) > 0
        if idle := [name for name in whole.columns[~used] if not name.startswith("holiday.")]:
            notify(DataNotice(f"The data say nothing of {', '.join(idle)}, which never varies in them."))
        if 3 * used.sum() > seen.sum():
            raise ValueError(f"{seen.sum()} observations are too few for {used.sum()} regressors.")
        return replace(own, used=used, names=list(whole.columns[used])), whole.to_numpy()[:, used]

    def with_almanac(self, series: pd.Series, x: Array, yearly: bool) -> tuple[Self, Array]:
        """Return them and the sample's x, with the almanac of a daily or finer series for the holidays."""
        used = self.used[: len(self.columns.names)]
        x = x[:, : used.sum()]
        almanac, columns = Almanac.of(series, x, self.holidays, yearly)
        own = replace(self, holidays=None, used=used, names=self.names[: used.sum()], almanac=almanac)
        return own, np.hstack([x, columns])

    def plain(self, x: Array) -> Array:
        """Return x with the almanac's columns as one, its effect on the series as it is."""
        count = len(self.names)
        return x if self.almanac is None else np.column_stack([x[:, :count], x[:, count] + x[:, count + 1]])

    def _whole(self, values: Array, dates: pd.Index) -> pd.DataFrame:
        own = pd.DataFrame(values - self.means, columns=list(self.columns.names))
        return own if self.holidays is None else pd.concat([own, self.holidays.columns(dates)], axis=1)

    def at(self, exog: Any, dates: pd.Index) -> Array:
        """Return x at the next dates."""
        exog = indexed_by_date(as_pandas(exog))
        if isinstance(getattr(exog, "index", None), pd.DatetimeIndex | pd.PeriodIndex):
            exog = exog.set_axis(dated_like(exog.index, dates))
            exog = exog[exog.index.isin(dates)] if dates.isin(exog.index).all() else exog
        values = self.columns.read_regressors(
            exog, len(dates), lambda count: dates if count == len(dates) else None
        )
        x = np.zeros((len(dates), 0))
        if self.used.any():
            x = np.asarray(self._whole(x if values is None else values, dates), float)[:, self.used]
        return x if self.almanac is None else np.hstack([x, self.almanac.columns(dates)])
