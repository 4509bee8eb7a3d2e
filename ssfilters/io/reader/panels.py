"""Step 7: gives each date one row. Where dates repeat, labels may tell several series apart."""

import numpy as np
import pandas as pd

from ssfilters.io import cells, spellings, words
from ssfilters.io.dates import date_text
from ssfilters.io.errors import ReadError
from ssfilters.io.reader import parts
from ssfilters.io.reader.dating import Dating, kind_by_range
from ssfilters.io.reader.options import REPEATS, Account, Options, flag
from ssfilters.io.reader.table import TELLING_COLUMNS, Table, telling_labels

_MOST_CELLS = 50_000_000


def _distinct(index: pd.Index, labels: pd.DataFrame) -> int:
    """Count the different pairs of a date and its labels."""
    return len(pd.MultiIndex.from_arrays([index, *labels.to_numpy().T]).unique())


def _written(table: Table, names: list[str], index: pd.Index, account: Account) -> pd.DataFrame:
    """Return columns as text. Labels that differ in case or spaces are one, unless they share a date."""
    labels = pd.DataFrame({name: cells.mapped(cells.text, table.columns[name], object) for name in names})
    for name in names:
        first: dict[str, str] = {}
        usual = {
            text: first.setdefault("".join(text.casefold().split()), text) for text in labels[name].unique()
        }
        if len(first) < len(usual):
            merged = labels.assign(**{name: labels[name].map(usual)})
            if _distinct(index, merged) == _distinct(index, labels):
                labels, other = merged, next(text for text in usual if usual[text] != text)
                account.notices.append(
                    f"Labels such as {other!r} and {usual[other]!r} are taken for the same."
                )
    return labels


def _labels(table: Table, frame: pd.DataFrame, texts: list[str], account: Account) -> pd.DataFrame:
    """Return the columns of text that name series. Flags on single values name none."""
    names = list(table.columns)
    usable = [name for name in texts if not name.upper().startswith(("OBS_", "CONF_"))]
    labels = _written(table, usable, frame.index, account)
    needed = _distinct(frame.index, labels) if usable else 0
    for name in reversed(usable):
        follows = names.index(name) > names.index(frame.columns[0])
        remark = follows or words.is_flag(name) or (labels[name] == "").any() or _is_temporal(table, name)
        if remark and _distinct(frame.index, labels.drop(columns=name)) == needed:
            labels = labels.drop(columns=name)
    return labels


def _is_temporal(table: Table, name: str) -> bool:
    return table.mostly(
        lambda cell: spellings.is_only_date(cell) or parts.is_spelt("time", cell), name
    ) or bool(words.date_kind(name))


def _clash(table: Table, dating: Dating, frame: pd.DataFrame, place: int, options: Options) -> ReadError:
    """Return the error for a date with several values, with the advice that fits their cause."""
    index, date = frame.index, frame.index[place]
    lines = table.lines[index == date]
    where = f", on lines {lines[0]} and {lines[-1]}" * bool(lines[0])
    cause = f"The date {date_text(date)} has several values{where}."
    for line in table.repeats:
        if lines[0] < line < lines[-1]:
            return ReadError(
                f"{cause} The header stands again on line {line}.",
                f"Read the first table with {options.skip_also(f'{line}-')} or the second with "
                f"{options.skip_also(f'1-{line - 1}')}. If they are one, use --duplicates.",
            )
    spread = "If columns give finer dates, name them all, as in --date-column year,month,day. " * (
        dating.moments.period != "day" and frame.shape[1] > 2
    )
    if frame.shape[1] > 1:
        for name in list(frame)[:TELLING_COLUMNS]:
            values = frame[[name]]
            coded = (frame[name] % 1 == 0).all() and (
                frame[name].nunique() < len(frame) or index.nunique() == 1
            )
            if coded and _distinct(index, values) == len(frame):
                kind = kind_by_range(table, name, dating.moments.period)
                finer = f"If it is the {kind}, pass {flag('date-column', *dating.names, name)}. " * bool(kind)
                return ReadError(
                    f"{cause} The column {name!r} tells them apart.",
                    f"{finer or spread}If it numbers the series, pass {flag('by', name)}. "
                    "To merge them, use --duplicates.",
                )
    rule = f"Settle it with --duplicates {'|'.join(REPEATS)}."
    if index.tz is None and dating.moments.clocks.any() and date.day_of_week == 6 and date.hour < 4:
        rule = f"If summer time repeats that hour, name the zone, as in --timezone Europe/Paris. Else: {rule}"
    return ReadError(cause, f"{spread}Else: {rule}" if spread else rule)


def one_row_per_date(
    table: Table,
    dating: Dating,
    frame: pd.DataFrame,
    texts: list[str],
    by: list[str],
    options: Options,
    account: Account,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the series in order of date, and the columns that named them.

    The columns in `texts` may be labels, and those in `by` are.
    """
    index, rule = frame.index, options.duplicates
    if not by and (not frame.shape[1] or index.is_unique):
        return frame[~index.duplicated()].sort_index() if not frame.shape[1] else frame.sort_index(), []
    if by:
        labels = _written(table, by, index, account)
    else:
        labels = _labels(table, frame, texts if frame.shape[1] == 1 or rule is None else [], account)
    names = np.array(telling_labels(labels) if labels.shape[1] else [""] * len(frame), object)
    series, titles = pd.factorize(names)
    if not by and len(titles) > 1:
        for name in labels:
            if labels[name].nunique() > 1 and _is_temporal(table, name):
                whole = table.mostly(spellings.is_date, name)
                dated = flag("date-column", *([] if whole else dating.names), name)
                raise ReadError(
                    f"The dates of {dating.names[0]!r} repeat, and the column {name!r} looks like dates too.",
                    f"If it dates the rows, pass {dated}. If it names the series, pass {flag('by', name)}.",
                )
    groups = frame.groupby(keys := [index, pd.Index(series)])
    if (repeated := pd.MultiIndex.from_arrays(keys).duplicated()).any():
        if rule is None and (clashes := (groups.transform("nunique") > 1).any(axis=1).to_numpy()).any():
            same = series == series[clashes.argmax()]
            raise _clash(table[same], dating, frame[same], int(clashes[same].argmax()), options)
        account.leave(f"{repeated.sum()} rows that repeat a date" + f", merged by their {rule}" * bool(rule))
    merged = groups.sum(min_count=1) if rule == "sum" else groups.agg(rule or "first")
    if len(titles) == 1 and not by:
        return merged.droplevel(1), []
    if index.nunique() * len(titles) * frame.shape[1] > _MOST_CELLS:
        raise ReadError(
            f"The labels name {len(titles)} series of {index.nunique()} dates, past the limit of "
            f"{_MOST_CELLS} values.",
            "Name the columns that tell the series apart with --by.",
        )
    if len(titles) == 12 and dating.moments.period == "year" and not by:
        account.notices.append(
            "Each year has twelve labels, read as twelve series. If they are months, write them 1 to 12."
        )
    wide = merged.unstack()
    wide.columns = [titles[k] + f", {name}" * (frame.shape[1] > 1) for name, k in wide.columns]
    account.steps["Series"] = (
        f"named by {' and '.join(repr(name) for name in labels if labels[name].nunique() > 1 or by)}"
    )
    return wide, list(labels)
