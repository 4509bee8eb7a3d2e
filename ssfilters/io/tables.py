"""The public functions that read files."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from ssfilters.io.dates import DataNotice
from ssfilters.io.reader.options import Options
from ssfilters.io.reader.reading import read
from ssfilters.notices import notify


def read_series(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    date_column: str | Iterable[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    duplicates: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    skip: int | str | Iterable[int] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    frequency: str | None = None,
    timezone: str | None = None,
    by: str | Iterable[str] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    real: str | float | Iterable[str | float] | None = None,
) -> pd.Series:
    """Read one series, with its dates, from text, a workbook or Parquet of up to 50 MB.

    Each option settles what a file can leave open, and is needed only when an error asks for it.

    Parameters
    ----------
    path
        The file.
    column
        The name of the series, if there are several.
    date_column
        The column of dates, or the columns of their parts, such as `["year", "month"]`, or "none".
    dayfirst
        Whether 01/02/2024 is the first of February.
    decimal
        "." or ",".
    duplicates
        "first", "last", "mean" or "sum", for a date with several values.
    sheet
        A workbook's sheet, or a file in a zip file.
    header
        The header's line, counted from 1. 0 if there is none.
    skip
        The lines to leave out, counted from 1: numbers, or text such as "1-3,7,40-".
    separator
        The sign between the cells, or "tab", "space" or "none".
    encoding
        The text's encoding, such as "cp1250".
    date_format
        A format of `strptime`, or "unix", "unix-ms", "unix-us", "unix-ns", "excel" or "decimal-year".
    frequency
        "year", "half-year", "quarter", "month", "week", "day", "business-day", or a length such as "15min".
    timezone
        The zone that times with no offset are in, and that the others are put in.
    by
        The columns that tell the series of a long table apart.
    missing
        The numbers or the text that mark a missing value.
    real
        The numbers that look like such a mark, but are data.

    Returns
    -------
    pandas.Series
        The values by date, from the first to the last.

    Raises
    ------
    ReadError
        If the file cannot be read, or could be read in more than one way.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import ssfilters as ssf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sales.csv")
    ...     _ = path.write_text("date,north,south\\n2024-01,3,7\\n2024-02,4,-999\\n2024-03,5,8\\n")
    ...     ssf.read_series(path, "south", missing=-999).tolist()
    [7.0, nan, 8.0]
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    reading = read(Path(path), Options(**options))
    series = reading.one(column)
    reading.warn()
    return series


def read_frame(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """Read all the series of a file, as `fit_many` takes them.

    A column that is not all numbers is left out, with a notice. If such columns have most of the file's
    numbers, that is an error.

    Parameters
    ----------
    path
        The file.
    **options
        Those of `read_series`, but for `column`.

    Returns
    -------
    pandas.DataFrame
        A column for each series, by date.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import ssfilters as ssf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sales.csv")
    ...     _ = path.write_text("date,north,south\\n2024-01,3,7\\n2024-02,4,6\\n2024-03,5,8\\n")
    ...     ssf.read_frame(path).columns.tolist()
    ['north', 'south']
    """
    reading = read(Path(path), Options(column=None, **options))
    frame = reading.every()
    reading.warn()
    for fault in reading.faults.values():
        notify(DataNotice(f"{fault.error.cause} The column is left out."))
    return frame
