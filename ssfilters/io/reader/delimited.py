"""Step 1, for text: decodes it, finds its separator, and has pandas parse its body."""

import csv
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ssfilters.io import cells, spellings
from ssfilters.io.errors import ReadError
from ssfilters.io.reader.grids import HEAD_ROWS, Grid, head_of
from ssfilters.io.reader.options import SEPARATORS, Account, Options
from ssfilters.notices import hiding

# A table has few letters, so each further code page takes files from the others.
_ENCODINGS = "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32".split()
_ENCODINGS += "cp1252 cp1250 cp1251 cp1253 cp932 gb18030 euc_kr".split()
# From version 3.1, pandas always parses numbers exactly, and warns of this option.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_ONE_COLUMN, _SAMPLE_LETTERS = SEPARATORS["none"], 50_000
_NAMES = {"\t": "tabs", " ": "spaces", ",": "commas", ";": "semicolons"}
# pandas takes these for missing, so that a column which has them still parses at its speed.
_USUAL_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", ".", "..", "-", "?", ":"]


def decoded(data: bytes, path: Path, encoding: str | None) -> tuple[str, str]:
    """Return the text, and its encoding."""
    import chardet

    name = encoding or chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)["encoding"]
    advice = "If it is text, name its encoding, as in --encoding shift_jis."
    if name is None:
        raise ReadError(f"{path} is not a table: it is neither text, a workbook nor Parquet.", advice)
    try:
        return data.decode(name), name.lower()
    except UnicodeError as error:
        raise ReadError(f"{path} is not in the encoding {name}: {error}.", advice) from None


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's first line number, and its cells."""
    if separator == " ":
        lines = (re.sub(r"^(# +|%( +|$))", "#", line.replace("\t", " ").strip()) for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for row in reader:
        yield line, row
        line = reader.line_num + 1


def _evenness(lines: list[str], separator: str) -> int:
    """Count the lines that this separator cuts into the commonest number of cells, which is two or more."""
    # Lines that are cut short for the sample still have more cells than this.
    widths = (min(len(row), _SAMPLE_LETTERS // 50) for _, row in _split(lines, separator) if len(row) > 1)
    return max(Counter(widths).values(), default=0)


def _mostly_values(lines: list[str], separator: str) -> bool:
    """Say whether this separator cuts most of the lines into nothing but numbers, dates and times."""
    tests = cells.is_number, cells.is_missing, spellings.is_date, spellings.is_clock
    rows = [row[:20] for _, row in _split(lines[-30:], separator)]
    plain = [all(any(test(cells.tidy(cell)) for test in tests) for cell in row) for row in rows]
    return sum(plain) > 0.6 * len(rows)


def _separator(sample: list[str]) -> str:
    """Return the sign between the cells of these lines."""
    lines = [line for line in sample if not re.match(r"#|%\s[^\t;|]*$", line)]
    data = [line for line in lines if re.search(r"\d", line)]
    counts = {mark: _evenness(lines, mark) for mark in "\t;|,"}
    # A comma is tried last, as it may be a decimal mark, or part of a name.
    best = next(mark for mark, count in counts.items() if count >= 0.8 * max(counts.values()))
    even = counts[best] >= max(0.3 * len(data), 1)
    if not data or (even and best != ","):
        return best
    single = _mostly_values(data, _ONE_COLUMN)
    if even and single and "," not in lines[0]:
        if all(spellings.is_date(line.partition(",")[0]) and "," in line for line in data[1:]):
            raise ReadError(
                f"{data[-1].strip()!r} could be a date and a value, or one number.",
                "Settle it with --separator , or --separator none.",
            )
        return _ONE_COLUMN
    if even:
        return " " if not _mostly_values(data, ",") and _mostly_values(data, " ") else ","
    return " " if not single and _evenness(data, " ") > 0.5 * len(data) else _ONE_COLUMN


def _lines(data: bytes) -> Iterator[str]:
    return map(bytes.decode, io.BytesIO(data))


def _body(
    data: bytes, separator: str, width: int, line: int, numeric: Collection[int], decimal: str | None
) -> pd.DataFrame:
    """Return the rows from this line on. What pandas cannot parse as numbers stays text."""
    stream = io.BytesIO(data)
    start = sum(map(len, itertools.islice(stream, line - 1)))
    # Between spaces, only a short row leaves the last cell empty.
    marked = set(numeric) - {max(numeric, default=0)} if separator == " " else set(numeric)
    try:
        with hiding(pd.errors.DtypeWarning):
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if separator == " " else separator,
                names=range(width),
                index_col=False,
                dtype=dict.fromkeys(set(range(width)) - set(numeric), object),
                # With no mark, only whole numbers are parsed.
                decimal=decimal or "\x1e",
                keep_default_na=False,
                na_values={place: _USUAL_MISSING if place in marked else [""] for place in range(width)},
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT,
            )
    except pd.errors.ParserError as error:
        if wide := re.search(r"in line (\d+), saw (\d+)", str(error)):
            cause = f"Line {line - 1 + int(wide[1])} has {wide[2]} cells, more than the first rows."
        elif unclosed := re.search(r"starting at row (\d+)", str(error)):
            cause = f"The quotation mark on line {line + int(unclosed[1])} is never closed."
        else:
            cause = f"The rows cannot be cut into cells: {error}"
        raise ReadError(cause, "Correct that line, or leave it out with --skip.") from None
    lines = np.arange(line, line + len(frame))
    if data.count(b"\n", start) > len(frame):
        for _, column in frame.select_dtypes(exclude="number").items():
            breaks = [cell.count("\n") if isinstance(cell, str) else 0 for cell in column]
            lines[1:] += np.cumsum(breaks)[:-1]
    return frame.set_axis(lines)


def _plain_lines(text: str, path: Path, options: Options) -> bytes:
    """Return the text in UTF-8 with one kind of line end. A skipped line is left empty, to keep the count."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").removeprefix("\ufeff").rstrip("\x1a\0")
    if options.skip:
        lines = text.split("\n")
        skipped = options.skips(np.arange(1, len(lines) + 1))
        text = "\n".join("" if skip else line for line, skip in zip(lines, skipped, strict=True))
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise ReadError(
            f"{path} is not a table, or is damaged: line {line} has a NUL character.",
            f"If it is text, name its --encoding, or leave the line out with {options.skip_also(str(line))}.",
        )
    return text.encode(errors="replace")


def grid(data: bytes, path: Path, options: Options, account: Account) -> Grid:
    """Return the cells of a text file."""
    text, encoding = decoded(data, path, options.encoding)
    if not options.encoding and encoding not in ("ascii", "utf-8", "utf-8-sig"):
        account.encoding = encoding
        if not encoding.startswith("utf"):
            word = re.search(r"\w{0,15}[^\0-\x7f]+\w*", text) or [""]
            other = "cp1250" if encoding == "windows-1252" else "cp1252"
            account.doubt = (
                f"The encoding is guessed to be {encoding}, which gives {word[0][:30]!r}. If that is "
                f"wrong, name the encoding, as in --encoding {other}."
            )
            account.notices.append(account.doubt)
    data = _plain_lines(text, path, options)
    declared = re.match(r'"?sep=([ -~\t])"?\n', data[:10].decode(errors="ignore"))
    data = data[declared.end() - 1 :] if declared else data
    sample = [line[:_SAMPLE_LETTERS] for line in itertools.islice(filter(str.strip, _lines(data)), HEAD_ROWS)]
    try:
        given = SEPARATORS.get(options.separator or "", options.separator)
        separator = given or (declared[1] if declared else _separator(sample))
        head = head_of(_split(_lines(data), separator))
    except csv.Error as error:
        raise ReadError(
            f"{path} is not a table: {error}.", "Look for a quotation mark that is never closed."
        ) from None
    # Footnotes may have more separators than any row.
    last_lines = data[-20_000:].split(b"\n")[-50:]
    widths = [len(line.split(separator.strip(" ").encode() or None)) for line in last_lines]
    width = max(widths + [len(row.cells) for row in head])
    between = (
        "one column" if separator == _ONE_COLUMN else f"{_NAMES.get(separator, separator)} between the cells"
    )
    account.steps["Format"] = f"text in {encoding}, with {between}"
    return Grid(head, functools.partial(_body, data, separator, width), separator)
