"""Splits a wide or a long table into its series, each with its regressors."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ssfilters.evaluation.blocks import Batch, BlockSize, Rows, long_blocks, named_blocks, wide_blocks
from ssfilters.io.dates import date_text
from ssfilters.io.frames import as_pandas, dated_like, indexed_by_date
from ssfilters.io.moments import as_dates
from ssfilters.named import COUNT_FILTERS


class Panel(NamedTuple):
    """The series' names, each with its rows, and a function that yields them by blocks if they are plain."""

    names: Sequence[Hashable]
    series: Iterator[tuple[Hashable, Rows]]
    blocks: Callable[[BlockSize], Iterator[Batch]] | None = None


class SizeColumn(NamedTuple):
    """The column, if any, that holds counts' "exposure" or "trials". It is read among the regressors."""

    name: str = ""
    columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, exposure: str | None, trials: str | None, filter_: object) -> Self:
        """Return the one that is given, for a filter or its name."""
        given = {name: v for name, v in (("exposure", exposure), ("trials", trials)) if v is not None}
        if len(given) > 1 or not all(isinstance(column, str) for column in given.values()):
            raise ValueError("Give exposure or trials, not both, and give it as the name of a column.")
        if given and isinstance(filter_, str) and ":" not in filter_ and filter_.lower() not in COUNT_FILTERS:
            raise ValueError(
                f"{''.join(given)} needs one of the filters {', '.join(COUNT_FILTERS)}, not {filter_}."
            )
        return cls("".join(given), tuple(given.values()))

    def split(self, frame: pd.DataFrame | None) -> tuple[pd.DataFrame | None, dict[str, pd.Series]]:
        """Return the other regressors, if there are any, and the keyword argument of the last column."""
        if frame is None or not self.columns:
            return frame, {}
        return frame.iloc[:, :-1] if frame.shape[1] > 1 else None, {self.name: frame.iloc[:, -1]}


def _check_columns(frame: pd.DataFrame, names: Sequence[Hashable]) -> None:
    for name in (name for name in names if name is not None and name not in frame):
        raise ValueError(f"There is no column {name!r} among {list(frame)}.")


def _only_value(frame: pd.DataFrame, value: str | None, others: Sequence[Hashable]) -> Hashable:
    rest = [name for name in frame if name not in others] if value is None else [value]
    if len(rest) != 1 or not {*rest, *filter(None, others)} <= set(frame):
        raise ValueError(f"A long frame needs by, date and value among its columns: {list(frame)}.")
    return rest[0]


def _named(name: Hashable, rows: Any, date: str | None, value: str | None, exog: list[str]) -> Rows:
    """Return one entry of a dict."""
    if not isinstance(rows := as_pandas(rows), pd.DataFrame):
        if exog:
            raise ValueError(
                f"With exog, each entry must be a frame that has those columns, and {name!r} is not."
            )
        return pd.Series(rows, name=str(name))
    _check_columns(rows := indexed_by_date(rows, date), exog)
    series = rows[_only_value(rows, value, exog)].rename(str(name))
    return pd.concat([series, rows[exog]], axis=1) if exog else series


def _dated(frame: pd.DataFrame, date: str | None) -> pd.DataFrame:
    """Return the rows in their order, indexed by their dates."""
    frame = frame if date is None else frame.set_index(date)
    return frame if (dates := as_dates(frame.index)) is None else frame.set_axis(dates)


def _extended(frame: pd.DataFrame, future: pd.DataFrame, date: str | None) -> pd.DataFrame:
    """Return a frame and then its future rows, whose dates may have another form."""
    forms = [rows.index.dtype if date is None else rows[date].dtype for rows in (frame, future)]
    # Numbers of one type may spell months in one frame, and days in the other.
    spelled = date is not None and forms[0].kind == "i" and as_dates(pd.Index(frame[date])) is not None
    if forms[0] != forms[1] or spelled:
        frame, future = _dated(frame, date), _dated(future, date)
        future = future.set_axis(dated_like(future.index, frame.index))
        if len({isinstance(rows.index, pd.DatetimeIndex | pd.PeriodIndex) for rows in (frame, future)}) > 1:
            raise ValueError(
                f"{'The index' if date is None else repr(date)} must hold dates in both the frame and "
                f"future, or in neither. It has {frame.index[0]!r} and {future.index[0]!r}."
            )
        if date is not None:
            frame, future = frame.reset_index(), future.reset_index()
    counted = isinstance(frame.index, pd.RangeIndex) and future.index[:1].isin([0]).all()
    return pd.concat([frame, future], ignore_index=date is not None or counted)


def split(
    frame: Any, by: str | None, date: str | None, value: str | None, exog: list[str], future: Any
) -> Panel:
    """Return the series. `future` has further rows of the regressors alone."""
    if isinstance(frame := as_pandas(frame), Mapping) and by is None:
        if future is not None:
            raise ValueError(
                "A dict takes no future. Put those rows at the end of each frame, with no value."
            )
        named = ((name, _named(name, rows, date, value, exog)) for name, rows in frame.items())
        return Panel(list(frame), named, None if exog else partial(named_blocks, named))
    if not isinstance(frame, pd.DataFrame | pd.Series | np.ndarray | Mapping):
        raise TypeError(f"fit_many takes a frame or a dict of series, not {type(frame).__name__}.")
    frame = pd.DataFrame(frame, copy=False)
    _check_columns(frame, [date] * (by is None) + exog)
    if future is not None:
        if not exog:
            raise ValueError("future holds regressors, so it needs their names as exog.")
        _check_columns(future := pd.DataFrame(as_pandas(future)), [by, date, *exog])
        frame = _extended(frame, future, date)
    if by is None:
        frame = indexed_by_date(frame, date)
        if frame.columns.has_duplicates:
            raise ValueError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}.")
        names = frame.columns.drop(exog) if exog else frame.columns
        columns = ((name, frame[[name, *exog]] if exog else frame[name]) for name in names)
        return Panel(names, columns, None if exog else partial(wide_blocks, frame))
    column = _only_value(frame, value, [by, date, *exog])
    if frame[by].isna().any():
        raise ValueError(f"Some rows have no name in the column {by!r}.")
    # The dates are read together, as one series alone may not show their form.
    dated, names = _dated(frame, date), list(frame[by].unique())

    def parts() -> Iterator[tuple[Hashable, Rows]]:
        for name, rows in dated.groupby(by, sort=False, observed=True)[[column, *exog] if exog else column]:
            yield name, rows.set_axis([str(name), *exog], axis=1) if exog else rows.rename(str(name))

    return Panel(names, parts(), None if exog else partial(long_blocks, dated[column], dated[by]))


def split_regressors(
    regressors: pd.DataFrame, series: pd.Series, steps: int
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the regressors of a series' dates, and those of so many steps after it."""
    known, last = regressors.loc[series.index], series.index[-1]
    for date in known.index[known.isna().any(axis=1) & series.notna()][:1]:
        raise ValueError(f"A regressor is missing at {date_text(date)}, where the series is not.")
    later = regressors[regressors.index > last].iloc[:steps]
    if len(later.dropna()) < steps:
        raise ValueError(
            f"A forecast needs future regressors, exposures or trials. Add {steps} row(s) after "
            f"{date_text(last)} with them, and no value of the series. Or forecast no steps."
        )
    return known.fillna(0.0), later if steps else None
