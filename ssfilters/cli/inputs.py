"""The command's input: the flags that say how to read a file, and the line that says what was read."""

import functools
import inspect
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from ssfilters.io import datasets
from ssfilters.io.dates import date_text
from ssfilters.io.moments import COUNTS
from ssfilters.io.reader.calendar import frequency_text
from ssfilters.io.reader.options import Options
from ssfilters.io.reader.reading import Reading, read

Source = Annotated[
    str, Argument(metavar="FILE_OR_DATASET", help="A text, Excel or Parquet file, or a dataset's name.")
]
_SHOWN_NAMES = 5


def _text(about: str, metavar: str | None = None) -> Any:
    return Annotated[str | None, Option(help=about, metavar=metavar)]


_FLAGS = {
    "date_column": _text("The column of dates, or several such as year,month, or none.", "NAMES"),
    "date_format": _text(f"The dates' form, such as %d/%m/%Y, or one of {', '.join(COUNTS)}.", "FORMAT"),
    "dayfirst": Annotated[bool | None, Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")],
    "frequency": _text("year, quarter, month, week, day, business-day, or a length such as 15min."),
    "timezone": _text("The times' zone, such as Europe/Paris.", "ZONE"),
    "duplicates": _text("first, last, mean or sum, for a date with several values."),
    "by": _text("The columns that tell the series of a long table apart.", "NAMES"),
    "missing": Annotated[list[str] | None, Option(help="A mark of a missing value. Repeat it for more.")],
    "real": Annotated[list[str] | None, Option(help="A value that only looks like such a mark.")],
    "decimal": _text("The decimal mark: . or ,"),
    "separator": _text("The sign between the cells, or tab, space or none."),
    "encoding": _text("The text's encoding, such as cp1250."),
    "header": Annotated[int | None, Option(min=0, help="The header's line, from 1. 0 if there is none.")],
    "skip": _text("The lines to leave out, such as 1-3,7,40-", "LINES"),
    "sheet": _text("The workbook's sheet, or the file in a zip file."),
}


def extent(data: pd.Series | pd.DataFrame) -> dict[str, Any]:
    """Return the count of values and of missing ones, the frequency, and the first and last date."""
    count, dated = int(data.notna().to_numpy().sum()), isinstance(data.index, pd.DatetimeIndex)
    first, last = (date_text(data.index[end]) if dated else None for end in (0, -1))
    frequency = frequency_text(data.index)
    return {
        "count": count,
        "missing": data.size - count,
        "frequency": frequency,
        "first": first,
        "last": last,
    }


def described(data: pd.Series | pd.DataFrame) -> str:
    """Say in one line what a series or a frame holds."""
    names, facts = list(pd.DataFrame(data)), extent(data)
    shown = ", ".join(map(repr, names[:_SHOWN_NAMES])) + ", …" * (len(names) > _SHOWN_NAMES)
    return (
        (f"{len(names)} series ({shown})" if len(names) > 1 else shown)
        + f": {facts['count']} value{'s' * (facts['count'] != 1)}"
        + f" and {facts['missing']} missing" * bool(facts["missing"])
        + f", {facts['frequency']}"
        + f", from {facts['first']} to {facts['last']}" * bool(facts["first"])
    )


@dataclass(frozen=True)
class Table(Reading):
    """A file's or a dataset's series. It says what it hands out, on the standard error beside JSON."""

    as_json: bool = False

    def _announce(self, data: pd.Series | pd.DataFrame) -> None:
        encoding = f", in the encoding {self.account.encoding}" * bool(self.account.encoding)
        stream = sys.stderr if self.as_json else sys.stdout
        print(f"Read {described(data)}{encoding}.\n", file=stream, flush=True)
        self.warn()

    def regressors(self, names: list[str]) -> pd.DataFrame:
        """Return these columns."""
        return self.columns(names, "--exog")

    def series(self, column: str | None, log: bool = False, besides: Collection[str] = ()) -> pd.Series:
        """Return the named column, or the only one that is not a regressor."""
        return self._shown(self.one(column, list(besides)), log)

    def several(self, names: list[str], log: bool) -> pd.DataFrame:
        """Return these series."""
        return self._shown(self.columns(names, "--equations"), log)

    def _shown(self, data: Any, log: bool) -> Any:
        self._announce(data)
        for name, least in pd.DataFrame(data).min().items() if log else ():
            if least <= 0:
                raise ValueError(f"--log needs positive values, but {name!r} has {least:g}.")
        return np.log(data) if log else data

    def all_series(self) -> pd.DataFrame:
        """Return every column of numbers."""
        self._announce(frame := self.every())
        return frame


def _open_table(source: str, options: Options, as_json: bool) -> Table:
    if Path(source).is_file():
        return Table(**vars(read(Path(source), options)), as_json=as_json)
    if source not in datasets.names():
        raise ValueError(
            f"{source!r} is neither a file nor one of the datasets: {', '.join(datasets.names())}."
        )
    return Table(source, pd.DataFrame(datasets.load(source)), as_json=as_json)


def reads_table(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the file argument and the flags for reading it, in place of its `table`."""
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    source = inspect.Parameter("source", kind, annotation=Source)
    own = [source if p.name == "table" else p for p in inspect.signature(command).parameters.values()]
    flags = [inspect.Parameter(name, kind, default=None, annotation=about) for name, about in _FLAGS.items()]

    @functools.wraps(command)
    def run(source: str, **given: Any) -> None:
        options = Options(given.get("column"), **{name: given.pop(name) for name in _FLAGS})
        command(table=_open_table(source, options, given.get("as_json", False)), **given)

    run.__dict__["__signature__"] = inspect.Signature([*own, *flags])
    run.__annotations__ = {p.name: p.annotation for p in [*own, *flags]}
    return run
