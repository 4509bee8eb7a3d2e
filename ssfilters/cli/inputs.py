"""The command's input: a file's series, and the line that says what was read."""

import sys
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssfilters.io import datasets
from ssfilters.io.dates import date_text
from ssfilters.io.reader.calendar import frequency_text
from ssfilters.io.reader.options import Options
from ssfilters.io.reader.reading import Reading, read

_SHOWN_NAMES = 5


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


def open_table(source: str, options: Options, as_json: bool) -> Table:
    """Read a file, or else the dataset of that name."""
    if Path(source).is_file():
        return Table(**vars(read(Path(source), options)), as_json=as_json)
    if source not in datasets.names():
        raise ValueError(
            f"{source!r} is neither a file nor one of the datasets: {', '.join(datasets.names())}."
        )
    return Table(source, pd.DataFrame(datasets.load(source)), as_json=as_json)
