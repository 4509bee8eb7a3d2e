"""What a user may say about a file, and what the reader says of its work."""

import codecs
import math
import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssfilters.io import cells
from ssfilters.io.errors import ReadError
from ssfilters.io.moments import COUNTS

REPEATS = ("first", "last", "mean", "sum")
SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "none": "\x1f"}
_SIGN = re.compile(r"[\t\x1f !#-/:-@\[-`{-~]")
Codes = str | float | Iterable[str | float] | None
Names = str | Iterable[str] | None


def listed(given: Any) -> list[Any]:
    """Return none, one or several values as a list."""
    return [] if given is None else [given] if np.isscalar(given) else list(given)


def code_values(codes: Codes) -> list[float]:
    """Return those of the codes that are numbers, under the decimal point if they are with it."""
    found = ([cells.number(cells.tidy(code), mark) for mark in ".,"] for code in listed(codes))
    return [
        point if math.isfinite(point) else comma for point, comma in found if min(point, comma) < math.inf
    ]


def flag(name: str, *values: object) -> str:
    """Write a flag as it is typed in a shell, with a list of values."""
    value = ",".join(map(str, values))
    return f"--{name} " + (value if shlex.quote(value) == value or value.isalnum() else f'"{value}"')


def spans(lines: Iterable[int]) -> str:
    """Write line numbers as `skip` takes them, such as 1-3,7."""
    ordered = np.unique(list(lines))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return ",".join(f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) for run in runs)


@dataclass(frozen=True)
class Options:
    """The keywords of `read_series`."""

    column: str | None = None
    date_column: Names = None
    dayfirst: bool | None = None
    decimal: str | None = None
    duplicates: str | None = None
    sheet: str | None = None
    header: int | None = None
    skip: int | str | Iterable[int] | None = None
    separator: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    frequency: str | None = None
    timezone: str | None = None
    by: Names = None
    missing: Codes = None
    real: Codes = None

    def __post_init__(self) -> None:
        for name in ("date_column", "skip", "by", "missing", "real"):
            object.__setattr__(self, name, listed(getattr(self, name)))
        form, separator = self.date_format, SEPARATORS.get(self.separator or "", self.separator or ",")
        header = self.header or 0
        takes = {
            "decimal": (self.decimal in (None, ".", ","), ". or ,"),
            "duplicates": (self.duplicates in (None, *REPEATS), ", ".join(REPEATS)),
            "header": (isinstance(header, int) and header >= 0, "a line's number, or 0"),
            "separator": (bool(_SIGN.fullmatch(separator)), "a sign, tab, space or none"),
            "date_format": (
                form in (None, *COUNTS) or bool(re.search("%[YyG]", form or "")),
                f"a format with a year, such as %d/%m/%Y, or one of {', '.join(COUNTS)}",
            ),
            "real": (len(code_values(self.real)) == len(listed(self.real)), "numbers"),
            "encoding": (_is_encoding(self.encoding or "utf-8"), "an encoding, such as cp1250 or shift_jis"),
            "timezone": (_is_zone(self.timezone or "UTC"), "a time zone, such as Europe/Paris"),
        }
        for name, (valid, wanted) in takes.items():
            if not valid:
                raise ReadError(
                    f"--{name.replace('_', '-')} cannot be {getattr(self, name)!r}.", f"It takes {wanted}."
                )
        self.skips(np.arange(0))

    @property
    def undated(self) -> bool:
        """Whether the user says that the rows have no dates."""
        return self.date_column == ["none"]

    def skips(self, lines: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Return which of these lines the user leaves out."""
        skipped = np.zeros(len(lines), bool)
        if self.skip:
            for part in ",".join(map(str, listed(self.skip))).split(","):
                match = re.fullmatch(r"([1-9]\d{0,9})(?:(-)(\d{0,10}))?", part.strip())
                if not match or int(match[3] or match[1]) < int(match[1]):
                    raise ReadError(
                        f"--skip cannot be {part!r}.", "It takes lines, counted from 1, as in 1-3,7,40-"
                    )
                last = float(match[3] or ("inf" if match[2] else match[1]))
                skipped |= (lines >= int(match[1])) & (lines <= last)
        return skipped

    def skip_also(self, lines: str) -> str:
        """Return the flag that leaves out these lines, besides those left out already."""
        return flag("skip", *listed(self.skip), lines)


def _is_encoding(name: str) -> bool:
    try:
        return bool("a".encode(codecs.lookup(name).name))
    except (LookupError, UnicodeError):
        return False


def _is_zone(name: str) -> bool:
    try:
        return pd.Timestamp(0, tz=name).tz is not None
    except (KeyError, ValueError, TypeError, OSError):
        return False


@dataclass
class Account:
    """The result of each step in words, and all that was left out. `notices` are worth a warning.

    `encoding` is the one that was guessed, unless that is UTF-8. `doubt` asks the user to check a code page.
    """

    steps: dict[str, str] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    encoding: str | None = None
    doubt: str = ""

    def leave(self, what: str, advice: str | None = None) -> None:
        """Note something that is left out. Numbers come with advice, perhaps empty, and get a notice."""
        self.left_out.append(f"{what}. {advice or ''}".strip())
        if advice is not None:
            self.notices.append(f"Left out: {self.left_out[-1]}")

    def leave_table(self, line: int, options: Options) -> None:
        """Note a second table that is left out."""
        self.leave(f"a second table, from line {line}", f"Read it with {options.skip_also(f'1-{line - 1}')}.")

    def leave_row(self, line: int, row: Iterable[object], advice: str | None = None) -> None:
        """Note a row that is left out, by its first words."""
        if shown := " ".join(cells.text(cell) for cell in row if cell != ""):
            self.leave(f"line {line}, {shown[:60] + '…' * (len(shown) > 60)!r}", advice)
