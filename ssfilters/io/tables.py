"""Reads a series from a CSV file."""

from pathlib import Path
from typing import Any

import pandas as pd

from ssfilters.io.dates import fill_gaps


def read_csv(path: Path) -> Any:
    """Return a file's columns of numbers. Its header is its first row, and any dates are its first column."""
    try:
        frame = pd.read_csv(path, float_precision="round_trip", skip_blank_lines=False).dropna(
            axis=1, how="all"
        )
    except (UnicodeDecodeError, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise ValueError(f"{path} is not a UTF-8 CSV file: {error}") from None
    if frame.empty or pd.to_numeric(frame.columns, errors="coerce").notna().any():
        raise ValueError(f"{path} must have a row of names, and then rows of values.")
    if frame.shape[1] > 1:
        frame = frame.dropna(how="all")
        first = frame.iloc[:, 0]
        if not pd.api.types.is_numeric_dtype(first) or str(first.name).lower() in ("date", "year", "time"):
            dates = pd.to_datetime(first.astype(str), format="ISO8601", errors="coerce")
            if dates.isna().any():
                raise ValueError(
                    f"{path}: {first[dates.isna()].iloc[0]!r} is not a date written as YYYY-MM-DD."
                )
            if dates.duplicated().any():
                raise ValueError(f"{path}: the date {first[dates.duplicated()].iloc[0]} occurs twice.")
            frame = frame.iloc[:, 1:].set_axis(pd.DatetimeIndex(dates)).sort_index()
    for name, column in frame.items():
        for text in column[pd.to_numeric(column, errors="coerce").isna() & column.notna()][:1]:
            raise ValueError(f"{path}: {text!r} in the column {name!r} is not a number.")
    return fill_gaps(frame.astype(float))
