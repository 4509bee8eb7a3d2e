"""Step 3: turns dates across the top, or each row's months, days or hours, so that they run down."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssfilters.io import cells, spellings, words
from ssfilters.io.errors import ReadError
from ssfilters.io.reader import parts
from ssfilters.io.reader.dating import Dating, named_part
from ssfilters.io.reader.grids import Grid, Row, is_comment
from ssfilters.io.reader.layout import read_body
from ssfilters.io.reader.options import Account, Options, code_values, flag, listed
from ssfilters.io.reader.rows import check_cells, second_table
from ssfilters.io.reader.table import TELLING_COLUMNS, Table, telling_labels, unique_names

_MOST_TITLES = 40
# The numbers that head a column for each part of a year, a month or a day.
_COUNTS = {
    "year": ("month", [range(1, 13)]),
    "month": ("day", [range(1, 32)]),
    "day": ("hour", [range(24), range(1, 25)]),
}


def _date_places(row: Row, below: list[Row]) -> list[int]:
    """Return the places of a row's dates, if it is a header of dates over these rows."""
    places = [k for k, cell in enumerate(row.cells) if cell != "" and spellings.is_date(cell)]
    if len(places) < 2 or any(map(cells.is_number, np.delete(np.array(row.cells, object), places))):
        return []
    data = [other for other in below if any(cells.is_number(other.at(k)) for k in places)][:20]
    # Under a line such as "Period, 2020-01, 2020-12", the dates run down.
    if not data or any(spellings.is_only_date(data[0].at(k)) for k in (0, places[0])):
        return []
    if not all(cells.is_number(row.cells[k]) for k in places):
        return places
    # Values can look like years, but seldom rise along a row, and those under them would look so too.
    steps = np.diff([cells.number(row.cells[k]) for k in places])
    ordered = steps.any() and ((steps >= 0).all() or (steps <= 0).all())
    even = len(set(steps)) == 1 and (len(places) > 2 or abs(steps[0]) == 1)
    labelled = places[0] > 0 or row.at(places[-1] + 1) != ""
    alike = all(spellings.is_date(data[0].at(k)) for k in places)
    return places if labelled and ordered and (even or (len(places) > 2 and not alike)) else []


def _header_of_dates(grid: Grid, options: Options) -> tuple[int, list[int]] | None:
    """Return which row of the head has dates across, and their places."""
    wanted = {str(name).casefold() for name in [*listed(options.date_column), options.column]}
    for top, row in enumerate(grid.head[: None if options.header else _MOST_TITLES]):
        if row.is_comment or options.header not in (None, row.line):
            continue
        places = _date_places(row, grid.head[top + 1 : top + 200])
        if places and not wanted & {cells.text(cell).casefold() for cell in row.cells}:
            return top, places
        if sum(cell != "" for cell in row.cells) > 2 and any(map(cells.is_number, row.cells)):
            break
    return None


def _period(cell: object) -> str:
    day = spellings.split(cell)[0]
    return next(filter(None, (spellings.first_day(day, order) for order in (True, False))))[1]


def _part_down(labels: Table, level: str) -> str | None:
    """Return the column of labels that gives a finer part of the dates. A few may do so by chance."""
    for name, column in labels.columns.items():
        kind = named_part(labels, name, level) if len(column) else None
        if kind and (words.date_kind(name) or len(set(column)) >= (4 if kind == "quarter" else 12)):
            return name
    return None


def _melted(table: Table, part: str, headers: cells.Column, name: str, values: cells.Column) -> Table:
    """Return a row for each of these values, with its row's cells and its column's header as `part`."""
    columns = {label: column.repeat(len(headers)) for label, column in table.columns.items()}
    columns |= {part: np.tile(headers, len(table.lines)), name: values.ravel()}
    return replace(table, columns=columns, lines=table.lines.repeat(len(headers)), stacked=True)


def turned(grid: Grid, options: Options, account: Account) -> Table | None:
    """Turn a table with dates across its top, as Eurostat and the World Bank give, so that they run down."""
    if options.undated or (found := _header_of_dates(grid, options)) is None:
        return None
    top, places = found
    header = grid.head[top]
    for row in grid.head[:top]:
        account.leave_row(*row)
    body, mark = read_body(grid, grid.head[top + 1 :], places, options)
    for place in sorted(set(range(places[0], body.shape[1])) - set(places)):
        name = cells.text(header.at(place))
        if cells.mapped(cells.is_number, body[place].to_numpy(), bool).any():
            if not name or (spellings.looks_like_date(name) and place < places[-1]):
                raise ReadError(
                    f"Column {place + 1} has numbers, but {name!r} over it is not a date.", "Correct it."
                )
            account.leave(f"the column {name!r}, which is not a date's", "")
    values = body[places].to_numpy(object)
    numeric = cells.mapped(cells.is_number, values.ravel(), bool).reshape(values.shape)
    written = cells.mapped(cells.text, values.ravel()[:: len(places)], object)
    # Another header begins another table.
    again = np.flatnonzero(written == cells.text(header.at(places[0]))).tolist()
    end = next((k for k in again if all(spellings.is_date(cells.tidy(c)) for c in values[k, :3])), len(body))
    if end < len(body):
        line = body.index[end]
        if numeric[end + 1 :].sum() > numeric[:end].sum():
            raise second_table(line, options)
        account.leave_table(line, options)
    sides = range(places[0]) or range(places[-1] + 1, len(header.cells))
    labels = pd.DataFrame({k: cells.mapped(cells.text, body[k].to_numpy(), object) for k in sides})
    kept = numeric.any(axis=1) & ~cells.mapped(is_comment, body[0].to_numpy(), bool)
    kept[end:] = False
    for place in np.flatnonzero(~kept[:end]).tolist():
        account.leave_row(body.index[place], map(cells.tidy, body.iloc[place]))
    if len(sides) == 1 and "\\" in cells.text(header.at(sides[0])):
        labels = labels[sides[0]].str.split(",", expand=True).fillna("")
    dates = np.array([header.at(place) for place in places], object)
    account.steps["Table"] = f"dates across line {header.line}"
    headers = unique_names(["date", *(cells.text(header.at(k)) for k in labels), "value"])
    columns = dict(zip(headers[1:-1], labels[kept].to_numpy(object).T, strict=True))
    preamble = tuple(row.text for row in grid.head[:top])
    table = Table(columns, body.index.to_numpy()[kept], mark, grid.separator, preamble)
    if part := _part_down(table := known_months(table), _period(dates[0])):
        totals = cells.mapped(lambda label: not label or words.is_total(label), table.columns[part], bool)
        if totals.any():
            account.leave(f"{totals.sum()} rows of totals, in the column {part!r}", "")
        return _melted(table[~totals], headers[0], dates, headers[-1], values[kept][~totals])
    names = telling_labels(labels[kept]) if sides else [""] * kept.sum()
    columns = dict(zip(unique_names(["date", *names]), [dates, *values[kept]], strict=True))
    account.steps["Table"] += ", and a series in each row under it"
    return replace(table, columns=columns, lines=np.zeros(len(places), np.int64))


def known_months(table: Table) -> Table:
    """Return the table with any column of twelve months in English, whose names leave no doubt."""
    columns = dict(table.columns)
    for name, column in list(columns.items())[:5]:
        names = {cell for cell in column[:200] if isinstance(cell, str)}
        wordy = len(names) < 20 and not any(map(cells.is_number, names)) and not all(map(words.month, names))
        # Regions are numbered I to XII too.
        if wordy and ("I" not in names or words.date_kind(name) == "month"):
            months = words.twelve_months(names)
            columns[name] = pd.Series(column).replace(months).to_numpy(object) if months else column
    return replace(table, columns=columns)


def _level(table: Table, lead: str, others: list[str]) -> str:
    """Return the period that a row covers, by its dates and the columns beside them, or else "time"."""
    dates = [cell for cell in table.sample(lead) if spellings.is_date(cell)]
    kinds = {words.date_kind(name) for name in others}
    if any(table.mostly(lambda cell: parts.is_spelt("month", cell), name) for name in others):
        kinds.add("month")
    if any(table.mostly(spellings.is_clock, name) for name in others) or kinds & {"time", "hour"}:
        return "time"
    if any(time != "" and spellings.clock(time)[0] for _, time in map(spellings.split, dates)):
        return "time"
    period = _period(dates[0])
    if period == "year" and kinds & {"month", "quarter", "week"}:
        period = next(kind for kind in ("month", "quarter", "week") if kind in kinds)
    return "day" if period == "month" and "day" in kinds else period


def _counted(names: list[str], level: str) -> dict[str, str]:
    """Return the headers that count this period's parts, as 1, d1 or Hour 1, with their numbers."""
    kind, counts = _COUNTS[level]
    found = {
        name: match[2]
        for name in names
        if (match := re.fullmatch(r"([^\W\d_]*)[ _]?(\d\d?)[.h]?", name.lower()))
        and (match[1] in ("", kind[0]) or words.date_kind(match[1]) == kind)
    }
    return found if list(map(int, found.values())) in map(list, counts) else {}


def _months_across(names: list[str], account: Account) -> dict[str, str]:
    """Return the headers that name months. A few may do so by chance, as the countries AGO and MAR."""
    spelt = [name for name in names if parts.is_spelt("month", name)]
    months = [parts.value("month", name) for name in spelt]
    if len(set(months)) < 12 and len(names) <= TELLING_COLUMNS and (found := words.twelve_months(names)):
        return found
    together = len(spelt) > 2 and names.index(spelt[-1]) - names.index(spelt[0]) < len(spelt)
    # M1 to M3 are measures of money too.
    in_order = together and len(spelt[0]) > 2 and len(names) < 12 and (np.diff(months) % 12).sum() < 12
    if len(set(months)) == len(months) and (in_order or len(months) == 12):
        return dict(zip(spelt, spelt, strict=True))
    advice = "If the columns are months, head them 1 to 12."
    if 6 <= len(set(months)) == len(months) >= len(names) / 2:
        raise ReadError(
            f"{len(months)} headers name months, such as {spelt[0]!r}, but they do not make up a year.",
            f"{advice} If they are series, name the years with --date-column.",
        )
    if len(names) == 12 or (len(names) == 13 and words.is_total(names[-1])):
        account.notices.append(f"Each year has twelve columns, which are read as twelve series. {advice}")
    return {}


def _parts_across(names: list[str], level: str, account: Account) -> tuple[str, dict[str, str]]:
    """Return which part of a date these headers give, and that part by each header that gives one."""
    if level in _COUNTS and (found := _counted(names, level)):
        return _COUNTS[level][0], found
    kind, least = ("quarter", 4) if level == "year" else ("time", 12)
    spelt = [name for name in names if parts.is_spelt(kind, name)]
    rising = len(spelt) >= least and (np.diff([parts.value(kind, name) for name in spelt]) > 0).all()
    months = _months_across(names, account) if level == "year" else {}
    if months or not rising or level not in ("year", "day"):
        return "month", months
    return kind, dict(zip(spelt, spelt, strict=True))


def _check_days(table: Table, lead: str, level: str) -> None:
    """Refuse a column for each day of the month, beside dates that do not name months."""
    days = [spellings.split(cell)[0] for cell in table.sample(lead)]
    firsts = any(
        all(found[0].day == 1 for day in days if (found := spellings.first_day(day, order)))
        for order in (True, False)
    )
    if level != "time" and firsts and _counted(list(table.columns), "month"):
        raise ReadError(
            f"The columns 1 to 31 seem to be days, but {lead!r} does not name months.",
            f"Write each month as 2024-03. If the columns are series, pass {flag('date-column', lead)}.",
        )


def stacked(table: Table, options: Options, account: Account) -> Table:
    """Return a row for each month, quarter, day or hour, if the table has a column for each."""
    first = [name for k, name in enumerate(table.columns) if k < 5 or words.date_kind(name)]
    lead = next((name for name in first if table.mostly(spellings.is_date, name)), None)
    if options.date_column or lead is None or len(table.columns) < 4:
        return table
    others = [name for name in table.columns if name != lead]
    wordy = [name for name in first if table.sample(name) and not table.mostly(cells.is_number, name)]
    beside = [name for name in first if name != lead and (words.date_kind(name) or name in wordy)]
    headers = [name for name in others if name not in beside or name[-1].isdigit()]
    kind, across = _parts_across(headers, level := _level(table, lead, beside), account)
    if str(options.column).casefold() in map(str.casefold, across):
        return table
    if not across:
        _check_days(table, lead, level)
        return table
    if table.separator == " ":
        # Only the last row may be short, as the year has not ended.
        full = cells.mapped(spellings.is_date, table.columns[lead], bool)
        check_cells(table[full & (table.lines < table.lines[full][-1])], options)
    others = [name for name in others if name not in across and table.sample(name)]
    finer = [name for name in others if words.date_kind(name) in ("month", "day")]
    summaries = [name for name in others if name not in finer and table.mostly(cells.is_number, name)]
    if summaries:
        account.leave(f"the columns beside the {kind}s, {', '.join(map(repr, summaries))}", "")
    # The header of the years may be a word for the series, and any title names it better.
    titles = [line for line in table.preamble if line[0].isalnum() and not words.mentions_missing(line)]
    labels = [name for name in others if name not in summaries]
    yearly = table.mostly(lambda cell: 1000 <= cells.number(cell) < 2200, lead)
    names = unique_names(["year" if yearly else "date", kind, *labels, titles[0] if titles else "value"])
    values = np.column_stack([np.asarray(table.columns[name], object) for name in across])
    sides = dict(zip([names[0], *names[2:-1]], map(table.columns.get, [lead, *labels]), strict=True))
    account.steps["Table"] += f", and a column for each {kind}"
    table = replace(table, columns=sides)
    return _melted(table, names[1], np.array([*across.values()], object), names[-1], values)


def real_days(table: Table, dating: Dating, options: Options) -> NDArray[np.bool_]:
    """Return which stacked rows to keep: not those of days such as 30 February, which must have no value."""
    known, column = dating.moments.known, list(table.columns.values())[-1]
    real = known | ~np.isin(table.lines, table.lines[known])
    for place in np.flatnonzero(~real).tolist():
        cell = cells.tidy(column[place])
        if cells.is_number(cell) and not set(code_values([cell])) & set(code_values(options.missing)):
            raise ReadError(
                f"{cells.text(cell)}{table.where(place)} is the value of a day that its month does not have.",
                f"Empty that cell or, if it marks a missing value, pass {flag('missing', cells.text(cell))}.",
            )
    return real
