"""Step 5: keeps the rows of one table and one frequency, and leaves out footnotes and totals."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssfilters.arrays import Mask
from ssfilters.io import cells, spellings, words
from ssfilters.io.errors import ReadError
from ssfilters.io.moments import PERIODS, Moments
from ssfilters.io.reader.calendar import named_period
from ssfilters.io.reader.dating import UNDATED, Dating
from ssfilters.io.reader.options import Account, Options, spans
from ssfilters.io.reader.table import Table, is_unnamed

_MOST_SHOWN = 50
_TOUCHING = re.compile(r"\d[-\d./]*-\d+\.?\d*")


def _numbers_in(table: Table, rows: Mask) -> NDArray[np.int64]:
    """Count the numbers in each of these rows."""
    counts = np.zeros(rows.sum(), np.int64)
    for column in table.columns.values():
        typed = column.dtype.kind in "iuf"
        counts += np.isfinite(column[rows]) if typed else cells.mapped(cells.is_number, column[rows], bool)
    return counts


def _leave(table: Table, places: NDArray[np.int64], numbered: Mask, account: Account) -> None:
    """Note rows that are left out, with a notice of those that have numbers."""
    firsts = np.unique(table.lines[places], return_index=True)[1]
    for k in firsts[:_MOST_SHOWN]:
        account.leave_row(
            table.lines[places[k]], table.row(places[k]), "It has no date." if numbered[k] else None
        )
    if len(rest := firsts[_MOST_SHOWN:]):
        account.leave(f"{len(rest)} more lines with no date", "" if numbered[rest].any() else None)


def _second_table(table: Table, dating: Dating, numbered: Mask) -> int | None:
    """Return the row where another table begins: text, and then other names, or dates that do not go on."""
    dates, values = dating.moments, table.without(dating.names)
    known, stamps = np.flatnonzero(dates.known), dates.stamps()
    for gap in np.flatnonzero(np.diff(known) > 1)[:_MOST_SHOWN]:
        before, after = known[gap], known[gap + 1]
        texts = [cell for k in (before + 1, after - 1) for cell in table.row(k) if cell != ""]
        if numbered[before + 1] or not texts:
            continue
        renamed = not numbered[after - 1] and not all(map(cells.is_missing, values.row(after - 1)))
        again = stamps[after] in stamps[: before + 1]
        if renamed or again or dates.periods[before] != dates.periods[after]:
            return int(before + 1)
    return None


def second_table(line: int, options: Options) -> ReadError:
    """Return the error for a file whose first table is the lesser."""
    return ReadError(
        f"Most of the file's numbers come after its first table, from line {line} on.",
        f"Read them with {options.skip_also(f'1-{line - 1}')}. "
        f"Read the first table with {options.skip_also(f'{line}-')}",
    )


def _not_a_date(table: Table, dating: Dating, places: NDArray[np.int64], options: Options) -> ReadError:
    written = " ".join(cells.text(cells.tidy(table.columns[n][places[0]])) for n in dating.names).strip()
    if not written:
        cause = f"The row{table.where(places[0])} has numbers but no date."
    elif options.date_format:
        cause = f"{written!r}{table.where(places[0])} is not a date of the form {options.date_format}."
    else:
        order = ", in the same order of day and month as the others" * spellings.is_date(written)
        cause = f"{written!r}{table.where(places[0])} is not a date{order}."
    if 2 * len(places) > len(table.lines):
        return ReadError(
            cause, f"Check --date-column, and give the dates' form with --date-format. {UNDATED}"
        )
    skip = f", or leave out such rows with {options.skip_also(spans(table.lines[places[:200]]))}"
    return ReadError(cause, "Correct it" + skip * bool(table.lines.any()) + ".")


def _one_period(dates: Moments, kept: Mask, options: Options, account: Account) -> Mask:
    """Return the rows of the frequency that is asked for, or else of the finest."""
    periods = dates.periods.copy()
    days, month = kept & (periods == 0), PERIODS.index("month")
    # A month may be written with or without its first day.
    if (periods[kept] == month).any() and (dates.days[days] == dates.days[days].astype("M8[M]")).all():
        periods[days] = month
    counts = {PERIODS[k]: int(count) for k, count in enumerate(np.bincount(periods[kept])) if count}
    if len(counts) < 2:
        return kept
    wanted = named_period(options.frequency)
    chosen = wanted if wanted is not None and wanted in counts else next(iter(counts))
    if chosen != wanted and 2 * counts[chosen] < sum(counts.values()):
        raise ReadError(
            f"The dates are of several frequencies: {', '.join(f'{n} of a {p}' for p, n in counts.items())}.",
            f"Choose one with {' or '.join(f'--frequency {period}' for period in counts)}.",
        )
    for period, count in counts.items():
        if period != chosen:
            advice = None if chosen == wanted else f"Read those with --frequency {period}."
            account.leave(f"{count} rows of {period}s, beside the {counts[chosen]} of {chosen}s", advice)
    return kept & np.isin(periods, PERIODS.index(chosen))


def dated_rows(table: Table, dating: Dating, options: Options, account: Account) -> Mask:
    """Return which rows to keep. A row of numbers among them that has no date is an error."""
    kept, values, places = dating.moments.known, table.without(dating.names), np.arange(len(table.lines))
    if not kept.any():
        raise _not_a_date(table, dating, places, options)
    if not kept.all():
        numbered = np.zeros(len(kept), bool)
        numbered[~kept] = _numbers_in(values, ~kept) > 0
        lead = table.columns[dating.names[0]]
        if table.separator == " ":
            # In columns of a fixed width, a long value may touch its date, as in 1597-10.41.
            numbered[~kept] |= cells.mapped(_TOUCHING.fullmatch, lead[~kept].astype(str), bool)
        second = _second_table(table, dating, numbered)
        first = places < (len(kept) if second is None else second)
        loose, last = places[first & ~kept], places[first & kept][-1]
        meant = cells.mapped(
            lambda c: spellings.looks_like_date(c) or cells.is_mistyped(c), lead[loose], bool
        )
        totals = cells.mapped(lambda cell: words.is_total(cells.text(cell)), lead[loose], bool)
        if len(wrong := loose[numbered[loose] & (meant | ((loose < last) & ~totals))]):
            raise _not_a_date(table, dating, wrong, options)
        kept = kept & first
        if (~kept).any() and _numbers_in(values, ~kept).sum() > _numbers_in(values, kept).sum():
            raise second_table(table.lines[last + 1 if second is None else second], options)
        _leave(table, loose, numbered[loose], account)
        if second is not None:
            account.leave_table(table.lines[second], options)
    if options.timezone:
        # A table may keep an empty row for the hour that summer time skips.
        local = pd.DatetimeIndex(dating.moments.stamps()).tz_localize(options.timezone, kept, "NaT")
        skipped = kept & local.isna() & np.isnan(dating.moments.offsets)
        kept[skipped] = _numbers_in(values, skipped) > 0
    return _one_period(dating.moments, kept, options, account)


def undated_rows(table: Table, options: Options, account: Account) -> Mask:
    """Return the rows down to the last that holds data."""
    names = list(table.columns)
    labelled, end = not table.mostly(cells.is_number, names[0]), len(table.lines)
    while end > 1:
        row = [cell for cell in table.row(end - 1) if cell != ""]
        numbered = any(map(cells.is_number, row))
        if row and (cells.is_number(row[0]) or cells.is_mistyped(row[0]) or cells.is_missing(row[0])):
            break
        if labelled and numbered and not words.is_total(cells.text(row[0])):
            break
        end -= 1
        account.leave_row(table.lines[end], row, "" if numbered else None)
    kept = np.arange(len(table.lines)) < end
    if _numbers_in(table, ~kept).sum() > _numbers_in(table, kept).sum():
        raise second_table(table.lines[end], options)
    return kept


def check_cells(table: Table, options: Options) -> Table:
    """Return the table without its empty columns. A row with more or fewer cells may have them misplaced."""
    filled = {name: pd.notna(column) for name, column in table.columns.items()}
    table = table.without([name for name, rows in filled.items() if not rows.any()])
    if len(table.columns) < 2 or table.stacked or not table.lines.any():
        return table
    *others, last = table.columns
    rows = filled[last]
    if table.separator == " " and len(others) > 1:
        wrong = rows if 2 * rows.sum() < len(rows) else ~rows
        if table.mostly(cells.is_number, others[-1]) and table.mostly(cells.is_number, last) and wrong.any():
            raise _misplaced(table, wrong, "Spaces cannot show which cell is empty: write NA in it", options)
    elif table.separator == "," and is_unnamed(last) and table.header_cells:
        beyond = int(last.split()[1]) > table.header_cells or 2 * rows.sum() < len(rows)
        if beyond and cells.mapped(cells.is_number, table.columns[last][rows], bool).all():
            advice = "Put quotation marks around a number that has a comma"
            nameless = ". If the header lacks a name, add it, or pass --header 0" * bool(rows.all())
            raise _misplaced(table, rows, advice + nameless, options)
    return table


def _misplaced(table: Table, rows: Mask, advice: str, options: Options) -> ReadError:
    lines = table.lines[rows]
    skip = f", or leave out such rows with {options.skip_also(spans(lines[:200]))}" * (
        2 * len(lines) < len(rows)
    )
    return ReadError(f"Line {lines[0]} does not have as many cells as the header.", f"{advice}{skip}.")
