"""Reads a long or a wide frame as rows of many series, and lays a squad's rows on its next dates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from ssfilters.arrays import Array, Mask, Positions
from ssfilters.fleet.squad import Faults, Inputs, Squad
from ssfilters.io.dates import date_text, following, step_days
from ssfilters.io.frames import as_pandas, dated_like, indexed_by_date
from ssfilters.io.moments import as_dates

# A date that would leave more steps or days than these without a value is taken for a mistake.
_LONGEST_GAP, _LONGEST_DAYS = 1000, 330


class Rows(NamedTuple):
    """`table` has the values and then the regressors. A value that is no number is infinite."""

    names: pd.Index
    dates: pd.Index
    table: Array

    def at(self, rows: Positions | Mask) -> "Rows":
        """Return some of them."""
        return Rows(self.names[rows], self.dates[rows], self.table[rows])


def _numbers(frame: pd.DataFrame) -> Array:
    if all(kind.kind in "fiub" for kind in set(frame.dtypes)):
        return np.asarray(frame.to_numpy(float, na_value=np.nan))
    found = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(found) & frame.notna().to_numpy(), np.inf, found)


def _has_text(frame: pd.DataFrame) -> bool:
    """Say whether some column has values, and no number among them."""
    others = frame.select_dtypes(exclude=["number", "bool"])
    return bool(
        (np.isinf(table := _numbers(others)).any(axis=0) & ~np.isfinite(table).any(axis=0)).any()
        and len(frame) > 1
    )


def _dates(labels: pd.Index) -> pd.Index:
    """Return labels as dates if most of them are, with NaT for the others."""
    if (found := as_dates(labels)) is not None or is_numeric_dtype(labels):
        return labels if found is None else found
    spelled = [label for label in labels.dropna().unique() if as_dates(pd.Index([label])) is not None]
    if (found := as_dates(pd.Index(spelled)) if spelled else None) is None:
        return labels
    return found.take(pd.Index(spelled).get_indexer(labels), allow_fill=True, fill_value=pd.NaT)


class Layout(NamedTuple):
    """`fit_many`'s columns. `sized` is the keyword that takes any column of `sizes`."""

    by: str | None
    date: str | None
    value: str | None
    exog: list[str]
    sized: str
    sizes: list[str]

    def read(self, frame: Any, valued: bool = True) -> Rows:
        """Return a frame's rows. It is long if it has the column `by`, and else has a column for each series.

        If it is not `valued`, it has regressors alone, and a wide frame's are those of the series None.
        """
        if isinstance(frame := as_pandas(frame), Mapping):
            frame = pd.DataFrame({name: indexed_by_date(values) for name, values in frame.items()})
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"The rows must be a long or a wide frame, not {type(frame).__name__}.")
        frame = frame.reset_index() if self.by is not None and self.by in frame.index.names else frame
        regressors = [*self.exog, *self.sizes]
        if absent := [name for name in regressors if name not in frame]:
            raise ValueError(f"There is no column {absent[0]!r} among {list(frame)}.")
        if frame.columns.has_duplicates:
            raise ValueError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}.")
        if self.date is not None and self.date in frame:
            frame = frame.set_index(self.date)
        if self.by is None or self.by not in frame:
            frame = indexed_by_date(frame)
            if (
                frame.index.nlevels > 1
                or (self.value is not None and self.value in frame)
                or _has_text(frame)
            ):
                wanted = (
                    "is wide, with a column for each series"
                    if self.by is None
                    else f"needs the column {self.by!r}"
                )
                raise ValueError(
                    f"The frame looks long, with the columns {list(frame)}. This fleet's {wanted}."
                )
            values = frame.drop(columns=regressors) if valued else pd.DataFrame({None: np.nan}, frame.index)
            series, dates = np.divmod(np.arange(values.size), max(len(values), 1))
            table = np.column_stack([_numbers(values).T.ravel(), _numbers(frame[regressors])[dates]])
            return Rows(values.columns.to_flat_index()[series], frame.index[dates], table)
        rest = [self.value] if self.value in frame else [n for n in frame if n not in (self.by, *regressors)]
        if valued and len(rest) != 1:
            raise ValueError(f"A long frame needs by, date and value among its columns: {list(frame)}.")
        values = _numbers(frame[rest]) if valued else np.full(len(frame), np.nan)
        dates = _dates(frame.index)
        return Rows(
            pd.Index(frame[self.by].to_numpy()), dates, np.column_stack([values, _numbers(frame[regressors])])
        )

    def inputs(self, regressors: Array) -> Inputs:
        """Return each series' keyword arguments, from its regressors by date and column."""
        count = len(self.exog)
        return (
            [
                ({"exog": own[..., :count]} if count else {})
                | ({self.sized: own[..., count]} if self.sized else {})
                for own in regressors
            ]
            if regressors.shape[-1]
            else None
        )


class Laid(NamedTuple):
    """A squad's `table` by series, next date and column. Each series has so many `counts` of dates to take.

    So many of its values were `seen` before.
    """

    table: Array
    counts: Positions
    seen: int
    faults: Faults


def like_last(dates: pd.Index, last: pd.Index) -> pd.Index:
    """Return dates in the form of a squad's, or refuse another kind."""
    if len({isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) for index in (dates, last)}) > 1 and len(
        dates
    ):
        raise ValueError(
            f"The series' last label is {date_text(last[0])}, and {date_text(dates[0])} is of another kind."
        )
    return dated_like(dates, last.append(following(last, 2)))


def lay(squad: Squad, rows: Rows, force: bool) -> Laid:
    """Return the rows of a squad's series that are new. A series with a faulty one takes none.

    With `force`, a gap of a year is no fault.
    """
    series, faults = pd.Index(squad.names, tupleize_cols=False).get_indexer(rows.names), Faults()
    dates, valued = like_last(rows.dates, squad.last), ~np.isnan(rows.table[:, 0])
    old, steps = np.asarray(dates <= squad.last[0]), 1
    later = dates[valued & ~old]
    while len(later) and following(squad.last, steps)[-1] < later.max() and steps < len(later) + _LONGEST_GAP:
        steps *= 4
    grid = following(squad.last, steps)
    places = grid.get_indexer(dates)
    keys = pd.DataFrame({"series": series, "place": places})
    twice = keys.duplicated() & ~pd.concat([keys, pd.DataFrame(rows.table)], axis=1).duplicated()
    order = np.lexsort((places, series))
    order = order[(valued & (places >= 0))[order]]
    (gaps := np.zeros(len(places)))[order] = places[order] - np.where(
        np.diff(series[order], prepend=-1), -1, np.roll(places[order], 1)
    )
    causes = {
        "is not one of the series' next dates": valued & ~old & (places < 0),
        f"comes after more than {_LONGEST_GAP} steps with no value": gaps > _LONGEST_GAP + 1,
        "comes after about a year or more with no value. If that is right, pass force": (
            (gaps - 1) * step_days(following(squad.last, 8)) > _LONGEST_DAYS
        )
        & (not force),
        "occurs twice, with different values": twice.to_numpy() & (places >= 0),
        "has a value that is not a finite number": np.isinf(rows.table).any(axis=1) & ~old,
        "has a value, but not its regressors": valued & ~old & np.isnan(rows.table).any(axis=1),
    }
    for cause, faulty in causes.items():
        for k in np.flatnonzero(faulty):
            faults.setdefault(int(series[k]), f"{date_text(dates[k])} {cause}.")
    sound, counts = (places >= 0) & ~np.isin(series, list(faults)), np.zeros(len(squad.names), np.intp)
    np.maximum.at(counts, series[sound & valued], places[sound & valued] + 1)
    table, sound = (
        np.full((counts.size, counts.max(), rows.table.shape[1]), np.nan),
        sound & (places < counts.max()),
    )
    table[series[sound], places[sound]] = rows.table[sound]
    return Laid(table, counts, int(np.sum(valued & old)), faults)
