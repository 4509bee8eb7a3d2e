"""The reader's steps in order, and their result."""

import datetime
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from ssfilters.io import moments, spellings
from ssfilters.io.dates import DataNotice
from ssfilters.io.errors import ReadError
from ssfilters.io.reader import across, calendar, codes, rows
from ssfilters.io.reader.containers import open_grid
from ssfilters.io.reader.dating import Dating, find_dates, is_counter, marked_periods
from ssfilters.io.reader.layout import find_table
from ssfilters.io.reader.options import Account, Options, code_values, listed
from ssfilters.io.reader.panels import one_row_per_date
from ssfilters.io.reader.table import Table, pick, pick_several
from ssfilters.io.reader.values import Fault, read_numbers
from ssfilters.notices import notify


@dataclass(frozen=True)
class Reading:
    """A file's columns of numbers, and why any other column is not one.

    `period` is what the latest date names, if that is more than a day. `zone` is the times' own, also
    where they are all midnights and so stand in `frame` as plain days. `missing` and `real` are the codes
    that are settled.
    """

    source: str
    frame: pd.DataFrame
    faults: dict[str, Fault] = field(default_factory=dict)
    account: Account = field(default_factory=Account)
    period: str | None = None
    zone: datetime.tzinfo | None = None
    missing: tuple[float, ...] = ()
    real: tuple[float, ...] = ()

    def with_codes(self, missing: Iterable[float], real: Iterable[float]) -> Self:
        """Return the reading with these values missing too, and those known to be real."""
        missing, frame = tuple(missing), self.frame
        if missing:
            values = frame.to_numpy()
            # A code that was stored in single precision is no longer exact.
            frame = frame.mask(np.isin(values, missing) | np.isin(values, np.array(missing, np.float32)))
        return replace(
            self, frame=frame, missing=tuple({*self.missing, *missing}), real=tuple({*self.real, *real})
        )

    def warn(self) -> None:
        """Give the notices."""
        for notice in self.account.notices:
            notify(DataNotice(notice))

    def columns(self, names: Iterable[str], flag: str) -> pd.DataFrame:
        """Return these series."""
        chosen = [pick([*self.frame, *self.faults], name, flag) for name in names]
        for name in filter(self.faults.__contains__, chosen):
            raise self.faults[name].error
        codes.check(self.frame[chosen], self.real)
        return self.frame[chosen]

    def one(self, column: str | None, besides: Collection[str] = ()) -> pd.Series:
        """Return the named series, or the only one besides some, from its first value to its last."""
        good = [name for name in self.frame if name not in besides]
        # A mistyped value in one series must not leave another as the only choice.
        likely = good + [name for name, fault in self.faults.items() if fault.spoilt]
        likely = likely or list(self.faults)[-1:]
        if not likely:
            raise ReadError(
                f"{self.source} has no column of values.", "Check --column, --exog and --date-column."
            )
        only = likely[0] if len(likely) == 1 else ""
        name = pick([*good, *self.faults] if column else likely, column or only, "--column")
        series = self.columns([name], "--column")[name]
        if not len(observed := np.flatnonzero(series.notna())):
            raise ReadError(
                f"The column {name!r} of {self.source} has no values.", "Choose another with --column."
            )
        return series.iloc[observed[0] : observed[-1] + 1]

    def every(self) -> pd.DataFrame:
        """Return all the series, unless the columns that are left out have most of the numbers."""
        worst = max(self.faults.values(), key=lambda fault: fault.numbers, default=None)
        if not self.frame.shape[1]:
            raise worst.error if worst else ReadError(f"{self.source} has no column of numbers.")
        if worst and sum(fault.numbers for fault in self.faults.values()) > self.frame.count().sum():
            raise ReadError(
                f"Most of the file's numbers would be left out. {worst.error.cause}", worst.error.advice
            )
        codes.check(self.frame, self.real)
        return self.frame


def _spare_columns(table: Table, dating: Dating | None, frame: pd.DataFrame) -> dict[str, str]:
    """Return the columns of numbers that are no series, and why."""
    spare = {
        name: "numbers the rows" for name in list(frame)[:1] if is_counter(table, name) and frame.shape[1] > 1
    }
    if "OBS_VALUE" in frame:
        spare |= {name: "describes OBS_VALUE" for name in frame if name != "OBS_VALUE"}
    if dating and len(dating.names) > 1:
        years = 1970 + dating.moments.days.astype(int) / 365.2425
        reach = (spellings.PERIOD_DAYS[dating.moments.period] + 3) / 365
        spare |= {name: "repeats the dates" for name in frame if (np.abs(frame[name] - years) < reach).all()}
    return spare


def _dates(
    dating: Dating, options: Options, account: Account
) -> tuple[pd.DatetimeIndex, datetime.tzinfo | None]:
    """Return each row's date on the calendar and the clock that the user asks for, and the times' zone."""
    dates = dating.moments
    if account.steps["Format"] == "a workbook":
        # Times that are filled down, as by =A2+1/24, gather rounding errors.
        whole = moments.at_times(dates, drift := (dates.clocks.round(-9) - dates.clocks).astype(float))
        if abs(drift).max() < 0.1 * spellings.SECOND and whole.distinct() == dates.distinct():
            dates = whole
    zoned = dates.index(options.timezone)
    index = moments.as_days(zoned)
    if index.tz is not None and not (options.timezone or dates.zone) and np.ptp(dates.offsets) > 0:
        account.notices.append(
            "The times have several UTC offsets, so they are put on UTC. For seasons that follow the "
            "local clock, name the zone, as in --timezone Europe/Paris."
        )
    if options.frequency:
        index = calendar.at_frequency(index, dates.period, options.frequency)
    return index, zoned.tz


def _table(path: Path, options: Options, account: Account) -> tuple[Table, Dating | None]:
    """Take steps 1 to 5: return the cells that hold the series, and their dates."""
    grid = open_grid(path, options, account)
    if options.skip:
        account.leave(f"lines {','.join(map(str, listed(options.skip)))}, by --skip")
    table = across.turned(grid, options, account) or find_table(grid, options, account)
    # The file's text need not stay in memory.
    del grid
    table = across.stacked(across.known_months(table), options, account)
    table = marked_periods(table, options)
    if (dating := find_dates(table, options, account)) is None:
        for name in ("frequency", "timezone", "by"):
            if getattr(options, name):
                raise ReadError(
                    f"--{name} needs dates, and none were found.", "Name them with --date-column."
                )
        return rows.check_cells(table[rows.undated_rows(table, options, account)], options), None
    if table.stacked:
        real = across.real_days(table, dating, options)
        table, dating = table[real], dating.rows(real)
    kept = rows.dated_rows(table, dating, options, account)
    table = rows.check_cells(table[kept], options).without(dating.names)
    if not table.columns:
        raise ReadError(f"{path} has dates, but no column of values.", "If it does, give its --separator.")
    return table, dating.rows(kept)


def _values(table: Table, dating: Dating | None, path: Path, options: Options, account: Account) -> Reading:
    """Take step 6: return the columns of numbers, row by row, without the codes for missing values."""
    numbers, faults = read_numbers(table, options, account)
    frame = pd.DataFrame(numbers, pd.RangeIndex(len(table.lines)))
    for name, why in _spare_columns(table, dating, frame).items():
        if name != options.column:
            account.leave(f"the column {name!r}, which {why}")
            del frame[name]
    real = code_values(options.real)
    stated = [code for code in codes.declared(table.preamble, frame) if code not in real]
    account.notices += [
        f"The file says that {code:g} marks a missing value. It is read so." for code in stated
    ]
    return Reading(str(path), frame, faults, account).with_codes(
        [*code_values(options.missing), *stated], real
    )


def read(path: Path, options: Options) -> Reading:
    """Read a file. Each step writes its result, and what it leaves out, into the account."""
    account = Account()
    try:
        table, dating = _table(path, options, account)
    except ReadError as error:
        # A wrong guess spoils the names of months and of columns.
        raise ReadError(error.cause, f"{error.advice} {account.doubt}".strip()) from None
    by = pick_several(list(table.columns), listed(options.by), "--by")
    reading = _values(table.without(by), dating, path, options, account)
    if dating is None:
        return reading
    if options.duplicates in ("mean", "sum"):
        # A code that is merged with values can no longer be seen.
        codes.check(reading.frame, reading.real)
    index, zone = _dates(dating, options, account)
    frame, faults = reading.frame.set_axis(index), reading.faults
    texts = [name for name, fault in faults.items() if not fault.spoilt]
    frame, labels = one_row_per_date(table, dating, frame, texts, by, options, account)
    if labels:
        faults = {name: fault for name, fault in faults.items() if fault.spoilt}
        account.left_out += [
            f"the column {name!r}, which names no series." for name in texts if name not in labels
        ]
    if table.stacked and frame.count().any():
        frame = frame.loc[frame.first_valid_index() : frame.last_valid_index()]
    if options.frequency or dating.form not in moments.UNIX_UNITS or not calendar.jitters(frame.index):
        frame = calendar.on_calendar(frame, options.frequency, account)
    latest = moments.PERIODS[dating.moments.periods[index.argmax()]]
    named = calendar.named_period(options.frequency) or latest
    period = named if named in moments.PERIODS[1:] else None
    return replace(reading, frame=frame.rename_axis("date"), faults=faults, period=period, zone=zone)
