"""Step 1: opens text, a workbook or Parquet, also in a gzip or zip file. The contents decide which."""

import gzip
import io
import itertools
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from ssfilters.io.errors import ReadError
from ssfilters.io.reader import delimited
from ssfilters.io.reader.grids import HEAD_ROWS, Grid, head_of
from ssfilters.io.reader.options import Account, Options

LIMIT = 50 << 20
_TABLES = (r"\.[ct]sv$", r"\.(txt|dat|tab|xls[xmb]?|ods|parquet)$")


def _within_limit(size: int, path: Path) -> None:
    if size > LIMIT:
        raise ReadError(
            f"{path} holds more than the limit of {LIMIT >> 20} MB.", "Split it, or load it with pandas."
        )


def _chosen(names: list[str], likely: list[str], what: str, options: Options, account: Account) -> str:
    """Return the sheet or the packed file that the user names, or else the only likely one."""
    name = options.sheet if options.sheet is not None else likely[0] if len(likely) == 1 else None
    if name is None or name not in names:
        cause = f"There is more than one {what} of data." if name is None else f"There is no {what} {name!r}."
        raise ReadError(cause, f"Choose one with --sheet: {', '.join(names)}.")
    account.steps[what.capitalize()] = name
    for other in names:
        if other != name:
            account.leave(f"the {what} {other!r}")
    return name


def _unzipped(data: bytes, path: Path, options: Options, account: Account) -> bytes:
    """Return the table in a zip file, or the zip file itself if it is a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    _within_limit(sum(member.file_size for member in archive.infolist()) // 8, path)
    names = [name for name in archive.namelist() if not re.search(r"(^|/)\.|/$", name)]
    if "mimetype" in names or any(name.startswith("xl/") for name in names):
        return data
    data_files = [name for name in names if not re.search(r"m[eé]ta.?d[ao][^/]*$|readme", name.lower())]
    kinds = ([name for name in data_files if re.search(ending, name.lower())] for ending in _TABLES)
    if not (likely := next(filter(None, kinds), [])) and options.sheet not in names:
        raise ReadError(f"{path} holds no file that is named like a table.", "Name one with --sheet.")
    # The sheet may be one of a packed workbook.
    inner = (
        options.sheet not in names and len(likely) == 1 and re.search(r"\.(xls.?|ods)$", likely[0].lower())
    )
    name = likely[0] if inner else _chosen(names, likely, "packed file", options, account)
    _within_limit(archive.getinfo(name).file_size, path)
    return archive.read(name)


def _typed(frame: pd.DataFrame, options: Options, names: list[str] | None = None) -> Grid:
    """Return a frame, indexed by row number, as a grid. Any names are its first row."""
    frame = frame[~options.skips(frame.index.to_numpy())] if options.skip else frame
    first = frame.iloc[: 2 * HEAD_ROWS]
    rows = zip(first.index, first.to_numpy(object), strict=True)
    head = head_of(itertools.chain([(1, names)] if names else [], rows))
    return Grid(head, lambda line, numeric, decimal: frame.loc[line:], header=1 if names else None)


def _workbook(data: bytes, path: Path, options: Options, account: Account) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except CalamineError as error:
        raise ReadError(f"{path} is not a workbook that can be read: {error}.", "Save it anew.") from None
    rows = {name: sheet.to_python() for name, sheet in sheets.items()}
    shown = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
    counts = {name: sum(isinstance(c, int | float) for row in rows[name] for c in row) for name in shown}
    # Notes and metadata have next to no numbers.
    likely = [name for name, count in counts.items() if count > 0.1 * max(counts.values())] or shown[:1]
    packed = options.sheet is not None and options.sheet == account.steps.get("Packed file")
    name = _chosen(list(rows), likely, "sheet", Options() if packed else options, account)
    lines = np.arange(len(rows[name])) + (sheets[name].start or (0, 0))[0] + 1
    frame = pd.DataFrame(rows[name], lines, dtype=object)
    account.steps["Format"] = "a workbook"
    return _typed(frame.where(frame != ""), options)


def _parquet(data: bytes, path: Path, options: Options, account: Account) -> Grid:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise ReadError(
            f"{path} is a Parquet file, which needs pyarrow. That is not installed, and has no build for "
            "Windows on Arm.",
            "Save the table as CSV.",
        ) from None
    try:
        shape = parquet.read_metadata(io.BytesIO(data))
        _within_limit(8 * shape.num_rows * shape.num_columns, path)
        frame = pd.read_parquet(io.BytesIO(data))
    except (ArrowException, OSError) as error:
        raise ReadError(f"{path} is a damaged Parquet file: {error}", "Get it anew.") from None
    if frame.index.name is not None or frame.index.dtype.kind != "i":
        # An index may have been kept as a column too.
        levels = frame.index.to_frame()
        frame = frame.drop(columns=[name for name in levels if levels[name].equals(frame.get(name))])
        frame = frame.reset_index(allow_duplicates=True)
    for name, column in frame.items():
        if column.dtype == object and not all(map(pd.api.types.is_scalar, column.dropna()[:1])):
            frame = frame.drop(columns=name)
            account.leave(f"the column {name!r}, whose cells are lists or records", "")
    names = list(map(str, frame))
    account.steps["Format"] = "Parquet"
    frame.index, frame.columns = range(2, len(frame) + 2), range(len(names))
    return _typed(frame, options, names)


def open_grid(path: Path, options: Options, account: Account) -> Grid:
    """Return a file's cells."""
    _within_limit(path.stat().st_size, path)
    data = path.read_bytes()
    try:
        if data[:2] == b"\x1f\x8b":
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(LIMIT + 1)
            _within_limit(len(data), path)
        if data[:4] in (b"PK\3\4", b"PK\5\6"):
            data = _unzipped(data, path, options, account)
    # zipfile raises RuntimeError where a password is needed.
    except (EOFError, gzip.BadGzipFile, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise ReadError(f"{path} is damaged, or cannot be unpacked: {error}.", "Get it anew.") from None
    if data[:4] in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
        return _workbook(data, path, options, account)
    if data[:4] == b"PAR1":
        return _parquet(data, path, options, account)
    return delimited.grid(data, path, options, account)
