"""Step 4: finds the columns that give the dates, and reads them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssfilters.arrays import Array
from ssfilters.io import cells, moments, spellings, words
from ssfilters.io.errors import ReadError
from ssfilters.io.moments import Moments
from ssfilters.io.reader import parts
from ssfilters.io.reader.options import Account, Options, flag, listed
from ssfilters.io.reader.table import TELLING_COLUMNS, Table, is_unnamed, pick_several

UNDATED = "If the rows have no dates, pass --date-column none."


class Dating(NamedTuple):
    """Each row's date, the columns that gave it, and their format if that was not plain to see."""

    moments: Moments
    names: list[str]
    form: str | None = None

    def rows(self, kept: NDArray[np.bool_]) -> "Dating":
        """Return the dates of these rows."""
        return self if kept.all() else self._replace(moments=self.moments[kept])


class Lead(NamedTuple):
    """The column with the date, or its coarsest part, and the format if it is not plain to see."""

    name: str
    form: str | None = None


def _first_numbers(table: Table, name: str) -> Array:
    column = table.columns[name][:2000]
    values = cells.numbers(column, cells.decimal_mark(column[:20]) or table.decimal or ".")
    return values[np.isfinite(values)]


def is_counter(table: Table, name: str) -> bool:
    """Say whether a column numbers the rows, as pandas' and R's first does."""
    first = name == "column 1" and len(table.columns) > 1
    return first and _first_numbers(table, name)[:3].tolist() in ([0, 1, 2], [1, 2, 3])


def _is_year(cell: object) -> bool:
    return 1000 <= (year := cells.number(cell)) < 2200 and year % 1 == 0


def marked_periods(table: Table, options: Options) -> Table:
    """Mark numbered weeks and quarters, unless another column or a format gives the dates."""
    if options.date_format or options.undated:
        return table
    names = pick_several(list(table.columns), listed(options.date_column), "--date-column")
    names = names or list(table.columns)[:TELLING_COLUMNS]
    for name in names:
        if (kind := words.date_kind(name)) in spellings.NUMBERED and not any(
            table.mostly(spellings.is_only_date, other) for other in names if other != name
        ):
            table = replace(
                table, columns=table.columns | {name: spellings.marked(kind, table.columns[name])}
            )
    return table


def _written_lead(table: Table, names: list[str]) -> Lead | None:
    """Return the column of dates that its header names, or else the one of written dates that varies most."""
    kinds = {name: words.date_kind(name) for name in names}
    texts = [name for name in names if table.columns[name].dtype.kind in "OM" or kinds[name]]
    dated = [name for name in texts if table.mostly(spellings.is_date, name)]
    spelt = [name for name in dated if any(map(spellings.is_only_date, table.sample(name)))]
    years = [name for name in names if kinds[name] == "year" and table.mostly(_is_year, name)]
    compact = [name for name in dated if kinds[name] and name not in spelt]

    def variety(*chosen: str) -> int:
        return len(set(zip(*(table.columns[name][:2000].tolist() for name in chosen), strict=True)))

    best = max(spelt, key=lambda name: (bool(kinds[name]), variety(name)), default=None)
    finer = [name for name in names if kinds[name] in ("month", "quarter", "day") and name not in dated]
    if years and (
        best is None or ((finer or not kinds[best]) and variety(years[0], *finer) >= variety(best))
    ):
        numbered = max(compact, key=variety, default=years[0])
        return Lead(numbered if variety(numbered) > variety(years[0], *finer) else years[0])
    if compact and (best is None or (not kinds[best] and variety(compact[0]) >= variety(best))):
        return Lead(compact[0])
    return None if best is None else Lead(best)


def _count(name: str, values: Array) -> str | None:
    """Return which of `moments.COUNTS` these numbers would be as dates."""
    low, high = values.min(), values.max()
    for count, unit in moments.UNIX_UNITS.items():
        if 1e8 <= low * unit / spellings.SECOND <= high * unit / spellings.SECOND < 4.2e9:
            return count
    if 10_000 < low <= high < 80_000:
        return "excel"
    earliest = 100 if words.date_kind(name) == "year" else 1500
    return "decimal-year" if earliest <= low <= high < 2200 and (values % 1).any() else None


def _numeric_leads(table: Table, names: list[str]) -> Iterator[tuple[Lead, bool]]:
    """Yield the columns of numbers that may be dates, and whether each surely is."""
    numeric = [name for name in names if table.mostly(cells.is_number, name) and not is_counter(table, name)]
    for name in numeric:
        kind, values = words.date_kind(name), _first_numbers(table, name)
        leads = name == numeric[0] or (name in numeric[:3] and all(map(is_unnamed, numeric[:3])))
        steps = np.diff(np.unique(values))
        sample = [cell for cell in table.sample(name) if cells.is_number(cell)]
        dated = all(map(spellings.is_date, sample))
        # So many digits are no dates by chance, wherever they stand, as after a station's number.
        compact = dated and len(steps) > 1 and values.min() > (1e5 if len(steps) > 5 else 1e7)
        if not len(values) or not (kind in ("date", "time", "year") or leads or compact):
            continue
        ordered = len(steps) > 1 and abs(np.sign(np.diff(values)).sum()) == len(values) - 1
        even = ordered and np.mean(np.abs(steps / np.median(steps) - 1) < 0.05) > 0.6
        if dated:
            dense = np.ptp(values) < 2 * len(values) and len(numeric) > 1
            if (sure := dense or even or (not all(map(_is_year, sample)) and len(steps) > 1)) or ordered:
                yield Lead(name), bool(sure)
        elif (count := _count(name, values)) in moments.UNIX_UNITS:
            seconds = values * moments.UNIX_UNITS[count] / spellings.SECOND
            recent = ordered and seconds.min() > 9e8 and seconds.max() < 2.3e9
            # No quantity rises as evenly as a clock, or by so small a part of itself.
            clocklike = recent and (
                np.ptp(seconds) < 1e6 or (even and np.median(np.abs(np.diff(seconds))) % 60 == 0)
            )
            if kind or recent:
                yield Lead(name, count), bool(kind or clocklike)
        elif count == "excel" and kind:
            yield Lead(name, count), kind != "time"
        elif count == "decimal-year" and (kind or (even and round(1 / np.median(steps), 0) in (4, 12))):
            yield Lead(name, count), bool(even and kind)


def _lead(table: Table) -> Lead | None:
    """Return the column that leads the dates. Dates that cannot be read, or may be numbers, are an error."""
    ends = {*list(table.columns)[:TELLING_COLUMNS], *list(table.columns)[-1:]}
    names = [name for name in table.columns if name in ends or words.date_kind(name)]
    if lead := _written_lead(table, names):
        return lead
    found = list(_numeric_leads(table, names)) if len(table.columns) > 1 else []
    if sure := [lead for lead, certain in found if certain]:
        clocks = [lead for lead in sure if lead.form]
        return max(clocks, key=lambda c: len(set(_first_numbers(table, c.name)))) if sure[0].form else sure[0]
    for lead, _ in found:
        given = flag("date-column", lead.name) + f" --date-format {lead.form}" * bool(lead.form)
        raise ReadError(
            f"The column {lead.name!r} could hold dates or values, such as "
            f"{cells.text(table.sample(lead.name)[0])}.",
            f"If they are dates, pass {given}. {UNDATED}",
        )
    for name in names:
        kind, sample = words.date_kind(name), table.sample(name)
        if table.mostly(cells.is_number, name):
            meant = kind == "date" and len(names) > 1 and min(_first_numbers(table, name), default=0) > 10_000
        else:
            named = bool(kind) and len(names) > 1
            meant = name == names[0] and (named or table.mostly(partial(parts.is_spelt, "month"), name))
        if sample and (meant or table.mostly(spellings.looks_like_date, name)):
            raise ReadError(
                f"The column {name!r} looks like dates, but {cells.text(sample[0])!r} is not a whole "
                "date in a known form.",
                f"Give its form, as in {flag('date-column', name)} --date-format %d/%m/%Y. {UNDATED}",
            )
    return None


def _read_lead(table: Table, lead: Lead, options: Options) -> Moments:
    column = table.columns[lead.name]
    if lead.form and not isinstance(column, pd.DatetimeIndex):
        counts = lead.form in moments.COUNTS
        return moments.counted(column, lead.form) if counts else moments.formatted([column], lead.form)
    if all(map(_is_year, table.sample(lead.name))) and table.sample(lead.name):
        years = cells.mapped(lambda cell: cells.number(cell) if _is_year(cell) else math.nan, column, float)
        if not np.isnan(years).any():
            return Moments.of((years.astype(int) - 1970).astype("M8[Y]").astype("M8[D]"), "year")
    return moments.written_out(column, options.dayfirst)


def named_part(table: Table, name: str, level: str) -> str | None:
    """Return the part after `level` that a column's header or spelling shows it to be."""
    named = words.date_kind(name)
    for kind in parts.FINER.get(level, ()):
        says = named == kind.partition(" ")[0] or (named, kind) == ("time", "hour")
        test = parts.is_part if says else parts.is_spelt
        if (says or table.columns[name].dtype == object) and table.mostly(partial(test, kind), name):
            return kind
    return None


def kind_by_range(table: Table, name: str, level: str) -> str | None:
    """Return the part after `level` that a column's whole numbers would fit."""
    values = _first_numbers(table, name)
    if not len(values) or (values % 1).any():
        return None
    # Only a count that begins again after 4 is of quarters.
    cycles = values.max() == 4 and (np.abs(np.diff(values)) == 3).any()
    clock = values.max() >= 100 and (values % 100 < 60).all()
    kinds = [k for k in parts.FINER.get(level, ()) if k in parts.RANGES and (clock or k != parts.HHMM)]
    fitting = [k for k in kinds if parts.is_part(k, values.min()) and parts.is_part(k, values.max())]
    return "quarter" if cycles and "quarter" in fitting else next(iter(fitting), None)


def _unnamed_part(table: Table, used: list[str], level: str) -> tuple[str, str] | None:
    """Return a column beside these that runs through all the months, days or hours, under no known header."""
    names = list(table.columns)
    places = [names.index(name) for name in used]
    for place in (max(places) + 1, min(places) - 1):
        if 0 <= place < len(names) and len(names) > len(used) + 1:
            kind = kind_by_range(table, name := names[place], level)
            whole = {"month": 12, "day": 28, "hour": 24}.get(kind or "", math.inf)
            # As in 1 Jan 2020, between spaces.
            leading = kind == "day" and is_unnamed(name) and place < min(places)
            initial = name.lower() == (kind or "")[:1]
            whole = 1 if leading or initial else whole
            unknown = initial or not words.date_kind(used[0]) or words.date_kind(name) == "date"
            if kind and unknown and len(set(_first_numbers(table, name))) >= whole:
                return name, kind
    return None


def _filled_down(dates: Moments, column: cells.Column) -> Moments:
    """Give an empty cell the date above it, as where a year stands beside its first month only."""
    empty = pd.isna(column)
    return dates[np.maximum.accumulate(np.where(empty, 0, np.arange(len(empty))))] if empty.any() else dates


def _refined(table: Table, dating: Dating, given: list[str] | None, account: Account) -> Dating:
    """Join to the dates each finer part: those that are given, or those that tell the rows apart."""
    dates, used, level = dating.moments, dating.names, dating.moments.period
    while level in parts.FINER and (given or not dates.clocks.any() or level != "day"):
        others = [name for name in given or list(table.columns)[:TELLING_COLUMNS] if name not in used]
        repeats = bool(others) and len(table.columns) > len(used) + 1 and dates.distinct() < dates.known.sum()
        # Only repeated years call for a search of the months' names in every language.
        looked = [name for name in others if given or repeats or level != "year" or words.date_kind(name)]
        shown = [(name, kind) for name in looked if (kind := named_part(table, name, level))]
        shown.sort(key=lambda found: parts.FINER[level].index(found[1]))
        if not shown and given and others:
            shown = [(others[0], kind)] if (kind := kind_by_range(table, others[0], level)) else []
        guessed = not shown and given is None and repeats and _unnamed_part(table, used, level)
        if not (shown or guessed):
            break
        name, kind = guessed or shown[0]
        finer = parts.joined(_filled_down(dates, table.columns[used[0]]), kind, table.columns[name])
        steps = np.abs(np.diff(finer.stamps()[finer.known]))
        # A part that never changes, as in one week's file, is no series.
        fixed = len(table.columns) > len(used) + 1 and len(set(table.sample(name))) == 1
        usual = words.date_kind(name) == kind in ("month", "quarter", "day")
        spread = words.date_kind(used[0]) == "year" and (usual or (fixed and words.date_kind(name)))
        within_day = kind == "time" and (
            not len(steps) or ((steps > 0) & (steps < np.timedelta64(12, "h"))).any()
        )
        needed = (repeats and is_unnamed(name)) or finer.distinct() > dates.distinct()
        if not (given or spread or within_day or needed):
            break
        if guessed and not is_unnamed(name):
            account.notices.append(f"The column {name!r} is taken for the {kind}.")
        if kind == "week" and not np.is_busday(finer.days[finer.known], weekmask="Mon").all():
            account.notices.append(
                "There is a week 53 that ISO's calendar lacks, so the weeks are taken for epidemiological "
                "(MMWR) weeks, which begin on Sunday."
            )
        dates, used, level = finer, [*used, name], kind
    for name in set(given or ()) - set(used):
        raise ReadError(
            f"The column {name!r} does not add a finer part to the dates of {used[0]!r}.",
            'Give the form of the columns, joined by spaces, as in --date-format "%Y %m %d".',
        )
    return Dating(dates, used, dating.form)


def _times_events(dates: Moments, column: cells.Column) -> bool:
    """Say whether a column has uneven times within a step of the rows' own, as of a day's minimum."""
    times = moments.written_out(column, None)
    own, other = (found.stamps()[dates.known & times.known].astype(float) for found in (dates, times))
    uneven = len(set(np.diff(other))) >= 2 * len(set(np.diff(own))) > 0
    return uneven and bool(np.abs(other - own).max() < 1.1 * np.median(np.abs(np.diff(own))))


def _check_guess(table: Table, dating: Dating) -> None:
    """Refuse years such as 2009-10 that would pass for months, and a second table beside the first."""
    lead, names = dating.names[0], list(table.columns)[:TELLING_COLUMNS]
    months = dating.moments.days[:4].astype("M8[M]")
    monthly = dating.moments.period == "month" and set(np.abs(np.diff(months).astype(int))) == {13}
    if monthly and months[0].item().month == (months[0].item().year + 1) % 100:
        raise ReadError(
            f"{table.sample(lead)[0]!r} and the dates after it seem to span two years, not to name a month.",
            "Write the first year of each alone.",
        )
    numeric = [
        k for k, name in enumerate(names) if name not in dating.names and table.mostly(cells.is_number, name)
    ]
    if numeric and lead in names[: numeric[0]]:
        for name in names[numeric[0] : numeric[-1]]:
            sample = table.sample(name)
            differs = len(set(sample)) == len(sample) > 1 and sample != table.sample(lead)
            dated = differs and name not in dating.names and table.mostly(spellings.is_only_date, name)
            if dated and not _times_events(dating.moments, table.columns[name]):
                raise ReadError(
                    f"The column {name!r} has other dates than {lead!r}, as two tables side by side have.",
                    f"Pass {flag('date-column', lead)} or {flag('date-column', name)}, to suit your series.",
                )


def find_dates(table: Table, options: Options, account: Account) -> Dating | None:
    """Return each row's date, or None if the table has none."""
    form = options.date_format
    if options.undated:
        return None
    if given := pick_several(list(table.columns), listed(options.date_column), "--date-column"):
        if len(given) > 1 and "%" in (form or ""):
            return Dating(moments.formatted([table.columns[name] for name in given], form or ""), given)
        name = next((name for name in given if table.mostly(spellings.is_date, name)), given[0])
        values = _first_numbers(table, name)
        plain = form or not len(values) or all(map(spellings.is_date, values[:100].tolist()))
        lead: Lead | None = Lead(name, form if plain else _count(name, values))
    elif form:
        names = list(table.columns)[:TELLING_COLUMNS]
        likely = [
            name for name in names if words.date_kind(name) or table.mostly(spellings.looks_like_date, name)
        ]
        lead = Lead((likely or names)[0], form)
    else:
        lead = Lead("date") if not table.lines.any() and "year" not in table.columns else _lead(table)
    if lead is None:
        return None
    dating = Dating(_read_lead(table, lead, options), [lead.name], lead.form)
    dating = _refined(table, dating, given if len(given) > 1 else None, account)
    if not given:
        _check_guess(table, dating)
    account.steps["Dates"] = f"from {' and '.join(map(repr, dating.names))}"
    account.steps["Dates"] += f", as {lead.form}" * bool(lead.form)
    return dating
