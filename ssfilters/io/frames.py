"""Reads the labels of users' series and frames: their dates in any usual form, and their names."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ssfilters.io.dates import date_text, regular_grid
from ssfilters.io.moments import as_dates


def as_pandas(data: Any) -> Any:
    """Return a frame or a series of polars or Arrow as one of pandas, and anything else as it is."""
    if data is None or isinstance(data, pd.Series | pd.DataFrame | np.ndarray | list | dict):
        return data
    import narwhals

    found = narwhals.from_native(data, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, narwhals.LazyFrame) else found
    return found.to_pandas() if isinstance(found, narwhals.DataFrame | narwhals.Series) else data


def indexed_by_date(data: Any, column: Hashable = None) -> Any:
    """Return a series or frame with its dates as the index, in order. Anything else is returned as it is.

    The dates are in the named column, or in the index, or in the only column that holds any.
    """
    if not isinstance(data, pd.Series | pd.DataFrame):
        return data
    if column is not None:
        data = data.set_index(column)
    dates = as_dates(data.index)
    if dates is None and column is None and data.ndim == 2:
        found = {
            name: index
            for name, values in data.select_dtypes(exclude="number").items()
            if (index := as_dates(values)) is not None
        }
        if len(found) == 1:
            ((name, dates),) = found.items()
            data = data.drop(columns=name)
    if dates is None:
        return data
    if dates.hasnans:
        raise ValueError("Some rows have no date. Drop them, or give them one.")
    data = data.set_axis(dates)
    return data if dates.is_monotonic_increasing else data.sort_index(kind="stable")


def dated_like(dates: pd.Index, others: pd.Index) -> pd.Index:
    """Return dates in the form that others have: as their Periods, or as their times in their zone."""
    if isinstance(dates, pd.DatetimeIndex) and isinstance(others, pd.PeriodIndex):
        return dates.tz_localize(None).to_period(others.freq)
    if not (isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex) and isinstance(others, pd.DatetimeIndex)):
        return dates
    if isinstance(dates, pd.PeriodIndex):
        last = others.max().tz_localize(None)
        ends = last > last.to_period(dates.freq).start_time
        dates = dates.end_time.normalize() if ends else dates.start_time
    elif others.normalize().nunique() > 1 and others.is_month_end.all() and dates.is_month_start.all():
        dates += pd.offsets.MonthEnd(0)
    elif others.normalize().nunique() > 1 and others.is_month_start.all() and dates.is_month_end.all():
        dates -= pd.offsets.MonthBegin(1)
    return dates.tz_convert(others.tz) if dates.tz and others.tz else dates.tz_localize(others.tz)


def check_aligned(name: str, values: Any, endog: Any) -> None:
    """Refuse values whose dates are not those of the data, row by row."""
    indexes = [getattr(item, "index", None) for item in (values, endog)]
    dated = all(isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) for index in indexes)
    if dated and len(values) == len(endog) and type(values.index) is type(endog.index):
        # The data's own dates were put on their grid.
        grid = regular_grid(values.index)
        dates = grid if grid is not None and len(grid) == len(values) else values.index
        for row in np.flatnonzero((values.index != endog.index) & (dates != endog.index))[:1]:
            raise ValueError(
                f"{name} has the date {date_text(values.index[row])} where the data have "
                f"{date_text(endog.index[row])}. Give both the same index."
            )
