"""Step 2: finds the header and the first row of data among the first rows, and reads the table under them."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilters.io import cells, spellings, words
from ssfilters.io.cells import Column
from ssfilters.io.errors import ReadError
from ssfilters.io.reader.grids import HEAD_ROWS, Grid, Row, is_comment
from ssfilters.io.reader.options import Account, Options, spans
from ssfilters.io.reader.table import TELLING_COLUMNS, Table, unique_names

Test = Callable[[Any], bool]


class Start(NamedTuple):
    """Where the data begin in the head, the column that marks a row as data, and those of numbers."""

    top: int
    key: int
    values: list[int]


def _is_value(cell: object) -> bool:
    return cells.is_number(cell) or spellings.is_date(cell)


def _has_number(row: Row, besides: int | None = None) -> bool:
    return any(cells.is_number(cell) for place, cell in enumerate(row.cells) if place != besides)


def _key(rows: list[Row]) -> tuple[int, Test]:
    """Return the column that marks a row as data, and its test: one of dates, or the first of numbers."""
    rows = rows[:: len(rows) // 50 + 1]
    columns = [
        [row.at(k) for row in rows] for k in range(min(max(len(r.cells) for r in rows), TELLING_COLUMNS))
    ]
    # Each is what some cell must be, and what most must be.
    kinds: list[tuple[Test, Test]] = [
        (spellings.is_only_date, spellings.is_date),
        (spellings.looks_like_date, spellings.looks_like_date),
        (cells.is_number, _is_value),
    ]
    for some, most in kinds:
        for place, column in enumerate(columns):
            if sum(map(most, column)) > 0.6 * len(column) and any(map(some, column[len(column) // 2 :])):
                return place, most
    return max(range(len(columns)), key=lambda place: sum(map(_is_value, columns[place]))), _is_value


def _start(head: list[Row]) -> Start:
    """Find the first row of data. Titles have no number, and lines of metadata have no date."""
    rows = {k: row for k, row in enumerate(head) if not row.is_comment}
    data = {k: row for k, row in rows.items() if _has_number(row) or spellings.is_date(row.at(0))}
    if not data:
        where = f" in its first {HEAD_ROWS} lines" * (len(head) == HEAD_ROWS)
        advice = "If it does, give its --separator, or leave out what comes first with --skip."
        raise ReadError(f"The file has no rows of numbers{where}.", advice)
    key, test = _key(list(data.values()))
    keyed = [k for k, row in data.items() if test(row.at(key))]
    full = [k for k in keyed if _has_number(rows[k], besides=key)]
    top = (full if 3 * len(full) > len(keyed) else keyed)[0]
    for k in reversed([k for k in rows if k < top]):
        cell, first = rows[k].at(key), rows[k].at(0)
        # pandas heads its index with nothing, and unnamed columns with 0, 1, …
        counts = [cells.text(c) for c in rows[k].cells] == ["", *map(str, range(len(rows[k].cells) - 1))]
        gap = cells.is_missing(cell) and _has_number(rows[k])
        typo = cells.is_mistyped(cell) or (key > 0 and cells.is_number(first))
        if counts or not (test(cell) or (test is _is_value and (gap or typo))):
            break
        top = k
    below = [row for k, row in data.items() if k >= top][:50]
    values = [
        k for k in range(TELLING_COLUMNS) if k != key and any(cells.is_number(row.at(k)) for row in below)
    ]
    return Start(top, key, values if values or test is _is_value else [key + 1])


def _aligned(row: Row, width: int, start: Start, spaced: bool, labelled: bool) -> Row:
    """Return a row of names over its columns. R writes none over the row labels, nor can spaces show one."""
    names = [cells.text(cell).rstrip("," * spaced) for cell in row.cells]
    names[0] = names[0].lstrip("# ") if width > 1 else names[0]
    unlabelled = start.key == 0 and all(names) and not words.date_kind(names[0]) and not row.is_comment
    if len(names) == width - 1 and ((spaced and labelled and not row.is_comment) or unlabelled):
        return Row(row.line, ["", *names])
    return Row(row.line, [] if spaced and len(names) != width else names)


def _header(above: list[Row], start: Start) -> Row | None:
    """Return the row that best names the columns of numbers, of those that come after the last empty line."""
    named = start.values or [start.key]
    rows = [row for row in above if 2 * sum(not cells.is_missing(row.at(k)) for k in named) >= len(named)]
    if not rows:
        return None
    lines = {row.line for row in above}
    first = next(line for line in range(rows[-1].line, -1, -1) if line not in lines)
    rows = [row for row in rows if row.line > first]
    # A list of facts about the columns, such as their units and their source, begins with their names.
    last = rows[-1]
    facts = words.describes_columns(last.at(0)) or any(_is_value(last.at(k)) for k in named)

    def merit(row: Row) -> tuple[int, ...]:
        names = [row.at(k) for k in named if row.at(k)]
        return (
            len(names),
            not all(name[0] in "([" or spellings.is_only_date(name) for name in names),
            bool(words.date_kind(row.at(start.key))),
            not any(map(cells.is_number, names)),
            not words.describes_columns(row.at(0)),
            len(set(names)),
            sum(bool(cell) for k, cell in enumerate(row.cells) if k != start.key),
            facts or bool(row.at(start.key)),
            -row.line if facts else row.line,
        )

    return max(rows, key=merit)


def _names(header: Row, above: list[Row], start: Start, width: int) -> list[str]:
    """Return the header's names. Where they repeat, the row beside it may tell them apart."""
    names = [header.at(k) for k in range(width)]
    filled = [k for k, name in enumerate(names) if name and k != start.key]
    if len({names[k] for k in filled}) == len(filled):
        return names
    for other in above:
        if abs(other.line - header.line) == 1:
            # A merged cell names the columns to its right too.
            groups = pd.Series([other.at(k) or None for k in range(width)]).ffill().fillna("").tolist()
            if len({(names[k], groups[k]) for k in filled}) == len(filled) and all(groups[k] for k in filled):
                form = "{0}, {1}" if other.line > header.line else "{1}, {0}"
                return [form.format(names[k], groups[k]) if k in filled else names[k] for k in range(width)]
    return names


def as_column(column: pd.Series) -> Column:
    """Return numbers and dates as they are typed, and anything else as cells."""
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
    return column.to_numpy(object)


def read_body(
    grid: Grid, rows: list[Row], places: Collection[int], options: Options
) -> tuple[pd.DataFrame, str | None]:
    """Return the body that begins with these rows, and any decimal mark that those show in `places`."""
    rows = [row for row in rows[:200] if not row.is_comment]
    numeric, shown = [], []
    for place in places:
        found = [cell for row in rows if cells.is_number(cell := row.at(place))]
        # As numbers, 01.2020 and 0930 would lose a zero.
        padded = "%" in (options.date_format or "") and all(str(cell).isdigit() for cell in found)
        if found and not padded and not all(map(spellings.is_date, found)):
            numeric.append(place)
            shown += found
    mark = options.decimal or cells.decimal_mark(shown)
    if mark is None and grid.separator == "," and not any("," in cell for cell in shown):
        mark = "." if any("." in cell for cell in shown) else None
    return grid.body(rows[0].line, numeric, mark), mark


def _without_remarks(
    table: Table, header: list[str], beside: list[Row], options: Options, account: Account
) -> Table:
    """Return the table without empty rows, comments, and repeats of the header or of the rows beside it."""
    columns, named = list(table.columns.values()), [name for name in header if name]
    kept = ~options.skips(table.lines)
    # In a single column, an empty row is a missing value.
    if len(header) > 1:
        kept &= np.any([pd.notna(column) for column in columns], axis=0)
    starts = {name[0] for name in named[:1]} | {"#"}
    again = [named, *([cells.text(cell) for cell in row.cells if cell != ""] for row in beside)]
    firsts = {texts[0] for texts in again[1:]}
    telling = next((c for c, name in zip(columns, header, strict=False) if name), columns[0])
    marked = [
        place
        for column in ([columns[0]] if telling is columns[0] else [columns[0], telling])
        if column.dtype == object
        for place, cell in enumerate(column)
        if type(cell) is str and (cell[:1] in starts or cell in firsts)
    ]
    repeats = []
    for place in sorted(set(marked)):
        row, line = table.row(place), int(table.lines[place])
        remark = is_comment(row[0]) or (table.separator == " " and row[0] == "%")
        if remark or [cells.text(cell) for cell in row if cell != ""] in again:
            kept[place] = False
            repeats += [] if remark else [line]
            account.leave_row(line, row)
    return replace(table[kept], repeats=tuple(repeats))


def _is_span(cell: object) -> bool:
    return bool(re.match(r"\d{4} ?[-–/] ?\d", str(cell)))


def _check_above(above: list[Row], start: Start, options: Options) -> None:
    """Refuse to take for a note or a header what seems a row of data with a mistyped date."""
    lines = {
        row.line: row.at(start.key)
        for row in above
        if any(cells.is_number(row.at(k)) for k in start.values)
        and not row.is_comment
        and any(test(row.at(start.key)) for test in (spellings.looks_like_date, cells.is_mistyped, _is_span))
        and row.line > (options.header or 0)
    }
    for line, cell in lines.items():
        raise ReadError(
            f"{cells.text(cell)!r} on line {line} is not a date like those below it.",
            f"Correct it, or leave it out with {options.skip_also(spans(lines))}.",
        )


def find_table(grid: Grid, options: Options, account: Account) -> Table:
    """Return the table whose dates, if it has any, run down."""
    head, given = grid.head, grid.header if options.header is None else options.header
    if given and given not in (row.line for row in head):
        raise ReadError(
            f"Line {given} is empty, skipped, or far down.", "Give another --header, or --skip up to it."
        )
    passed = sum(row.line <= (given or 0) for row in head)
    start = _start(head[passed:])
    above, rows = head[: passed + start.top], head[passed + start.top :]
    _check_above(above, start, options)
    filled = [max(k for k, cell in enumerate(row.cells, 1) if cell != "") for row in rows if _has_number(row)]
    width = Counter(filled or [0]).most_common(1)[0][0]
    # Row labels are dates or differ. Over anything else, the name that is lacking need not be the first.
    labelled = (
        bool(given) or spellings.is_date(rows[0].at(0)) or len({r.at(0) for r in rows[:3]}) == len(rows[:3])
    )
    aligned = [_aligned(row, width, start, grid.separator == " ", labelled) for row in above]
    if grid.separator == " " and given is None:
        # A line of prose may have as many words as the table has columns. Only units come under a header.
        wordy = [k for k, row in enumerate(above) if not aligned[k].cells and re.search(r"\w", row.text)]
        aligned = aligned[wordy[-2] :] if len(wordy) > 1 else aligned
        if wordy and above[wordy[-1]].line - 1 not in (row.line for row in above):
            aligned = [row for row in aligned if row.line > above[wordy[-1]].line]
    header = _header(aligned, start) if given is None else aligned[passed - 1] if given else None
    body, mark = read_body(grid, rows, range(max(len(row.cells) for row in rows)), options)
    names = _names(header, aligned, start, body.shape[1]) if header else [""] * body.shape[1]
    account.steps["Table"] = (
        f"{f'header on line {header.line}' if header else 'no header'}, data from line {rows[0].line}"
    )
    others = [row for row in above if not header or row.line != header.line]
    for row in others:
        account.leave_row(*row)
    columns = dict(zip(unique_names(names), (as_column(column) for _, column in body.items()), strict=True))
    preamble = tuple(row.text for row in others)
    headed = len(header.cells) if header else 0
    table = Table(columns, body.index.to_numpy(), mark, grid.separator, preamble, (), headed)
    written = [header.at(k) if header else "" for k in range(max(width, headed))]
    beside = [row for row in others if header and abs(row.line - header.line) == 1]
    return _without_remarks(table, written, beside, options, account)
