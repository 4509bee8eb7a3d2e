"""Takes a file's new rows into a saved filter, and refuses those that look like a mistake."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssfilters.cli.inputs import Table
from ssfilters.core.online import Online
from ssfilters.evaluation.panels import SizeColumn
from ssfilters.io.dates import DataNotice, date_text, on_holiday_grid, step_days
from ssfilters.io.reader.table import is_unnamed
from ssfilters.io.spellings import PERIOD_DAYS
from ssfilters.notices import notify

# More missing dates in a row than this, or a year of them, may come from a mistyped date.
_USUAL_GAP, _YEAR_DAYS = 10, 360
_REMEMBERED_DATES = 100
_PERIODS = {"month": "M", "quarter": "Q", "year": "Y"}
Rows = TypeVar("Rows", pd.Series, pd.DataFrame)


def _gaps(values: pd.Series) -> NDArray[np.intp]:
    """Return the count of missing values just before each observation."""
    return np.diff(np.flatnonzero(values.notna()), prepend=-1) - 1


def fit_notes(table: Table, series: pd.Series, regressors: pd.DataFrame, log: bool) -> dict[str, object]:
    """Return what `take_rows` must know of the fitted data, for the filter's `notes`."""
    return {
        "column": series.name,
        "log": log,
        "exog": list(regressors),
        "period": table.period,
        "missing": sorted(table.missing),
        "real": sorted(table.real),
        "longest_gap": int(_gaps(series).max()),
    }


def sized_of(online: Online) -> SizeColumn:
    """Return the column of a saved filter's exposures or trials. It is the last of its "exog"."""
    return SizeColumn(*online.notes.get("sized", ()))


def _has_name(column: object) -> bool:
    """A file without a header has its columns named by their place."""
    return column is not None and not is_unnamed(str(column))


def _is_step(period: str, step: float) -> bool:
    """Say whether a period is about as long as a step of so many days."""
    return 0.8 * step < PERIOD_DAYS[period] < 1.25 * step


def _doubts(online: Online, step: float, table: Table, series: pd.Series, new: pd.Series) -> Iterator[str]:
    """Yield each sign that the file is not the fitted series' next part. `new` is on the filter's grid."""
    notes, observed = online.notes, series.dropna().index
    fitted = notes.get("column")
    if _has_name(fitted) and _has_name(series.name) and str(fitted).casefold() != str(series.name).casefold():
        yield f"The filter was fitted to {fitted!r}, but {table.source} holds {series.name!r}."
    for date in observed[observed.map(date_text).isin(notes.get("skipped", []))][:1]:
        yield (
            f"{date_text(date)} comes too late: an update with a later date has taken it as missing. Only a "
            "new fit can use its value."
        )
    if new.empty:
        return
    named = table.period if table.period != notes.get("period") else None
    if step and named and not _is_step(named, step):
        yield f"{table.source} has a date for a {named}, but the filter's step is about {step:.3g} days."
    gaps, usual = _gaps(new), notes.get("longest_gap", 0)
    if step and len(gaps) >= 3 and gaps[1:].min() > usual:
        yield f"The new dates are all further apart than the filter's step of {step:.3g} days."
    if (longest := gaps.max()) > usual and (longest > _USUAL_GAP or longest * step >= _YEAR_DAYS):
        yield (
            f"{date_text(new.dropna().index[gaps.argmax()])} would leave {longest} dates missing before it. "
            f"The filter's last date is {date_text(online.last_date)}."
        )


def _by_period(rows: Rows, last: pd.Timestamp, period: str) -> Rows:
    """Move dates that name a whole period, such as 1997Q3, to its end if the filter's dates are there."""
    if last != last.to_period(_PERIODS[period]).end_time.normalize():
        return rows
    return rows.set_axis(rows.index.to_period(_PERIODS[period]).end_time.normalize())


def _new_rows(online: Online, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows from the filter's next date to the last with a value, which is in the first column."""
    later = rows[rows.index > online.last_date]
    observed = later.iloc[:, 0].notna().to_numpy()
    if not observed.any():
        return later[:0]
    steps = 1
    while (grid := online.next_dates(steps))[-1] < later.index[observed][-1]:
        steps *= 2
    later = later[observed | later.index.isin(grid)]
    observed = later.iloc[:, 0].notna().to_numpy()
    dates = later.index[observed]
    placed = on_holiday_grid(dates, grid) if isinstance(grid, pd.DatetimeIndex) else dates
    for date in placed[~placed.isin(grid)][:1]:
        raise ValueError(
            f"{date_text(date)} is not on the grid of the fitted dates, the last of which is "
            f"{date_text(online.last_date)}."
        )
    for place in np.flatnonzero(placed != dates):
        notify(DataNotice(f"{date_text(dates[place])} counts as {date_text(placed[place])}."))
    grid = grid[grid <= placed[-1]]
    return later[observed].set_axis(placed).reindex(grid).combine_first(later.reindex(grid))


def _on_clock(table: Table, last: object, within_day: bool) -> Table:
    """Return the table with its times in the filter's zone. A filter of times with no zone is on UTC."""
    index = table.frame.index
    if not (isinstance(index, pd.DatetimeIndex) and isinstance(last, pd.Timestamp)):
        return table
    if index.tz is None:
        if last.tz is None and not (within_day and table.zone):
            return table
        if within_day and table.zone is None:
            raise ValueError(
                f"The filter's times are in the zone {last.tz}, and those of {table.source} have none. Name "
                "theirs with --timezone."
            )
        # Midnights were read as plain days.
        index = index.tz_localize(table.zone if within_day else last.tz, nonexistent="shift_forward")
    return replace(table, frame=table.frame.set_axis(index.tz_convert(last.tz)))


def take_rows(online: Online, table: Table, force: bool) -> tuple[pd.Series, pd.DataFrame]:
    """Update the filter by the rows that it has not seen. Returns their values, and all the regressors."""
    notes = online.notes
    # The usual days between the filter's dates, or zero if it counts positions.
    step = float(np.nan_to_num(step_days(online.next_dates(8))))
    table = table.with_codes(notes.get("missing", []), notes.get("real", []))
    table = _on_clock(table, online.last_date, step < 1)
    regressors = table.regressors(notes.get("exog", []))
    several = table.frame.shape[1] - regressors.shape[1] > 1
    series = table.series(notes.get("column") if several else None, notes.get("log", False), regressors)
    dated = isinstance(series.index, pd.DatetimeIndex)
    if dated != isinstance(online.last_date, pd.Timestamp) or not (
        dated or series.index[-1] >= online.last_date
    ):
        raise ValueError(
            f"{table.source} must have dates if the fitted data had them, and else all {online.nobs} rows "
            "already seen."
        )
    if dated and table.period in _PERIODS and _is_step(table.period, step):
        series, regressors = (
            _by_period(part, online.last_date, table.period) for part in (series, regressors)
        )
    rows = _new_rows(online, pd.concat([series, regressors], axis=1, ignore_index=True).sort_index())
    new = rows.iloc[:, 0].rename(series.name)
    if not force and (doubt := next(_doubts(online, step, table, series, new), None)):
        raise ValueError(f"{doubt} The state is unchanged. Pass --force to update it all the same.")
    for value, row in zip(new, rows.to_numpy()[:, 1:], strict=True):
        # A regressor has no effect at a date with nothing observed, but in equations it may have one later.
        idle = np.isnan(value) and not notes.get("equations")
        known, sized = np.nan_to_num(row) if idle else row, sized_of(online)
        known, sizes = (known[:-1], {sized.name: known[-1]}) if sized.name else (known, {})
        online.update(float(value), known if known.size else None, **sizes)
    # The dates before the file's first may be in another file, whose update has not run yet.
    passed = new.index[new.index < table.frame.index[0]][-_REMEMBERED_DATES:]
    given = set(series.dropna().index.map(date_text)) if force else set()
    skipped = [date for date in notes.get("skipped", []) if date not in given]
    notes["skipped"] = [*skipped, *map(date_text, passed)][-_REMEMBERED_DATES:]
    return new, regressors
