"""Part of step 6: values such as −999 that stand for a missing one."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.io import words
from ssfilters.io.errors import ReadError

_EXTREMES = 3


def _is_usual(value: float) -> bool:
    """Say whether a value is one that publishers and loggers often use, such as −99.99 or 9999."""
    return (
        bool(re.fullmatch(r"-?(99+|888+|777+|3276[78]|65535)(\.9+)?|-9\.9+", f"{value:.7g}"))
        or abs(value) >= 1e30
    )


def suspects(values: Array) -> dict[float, int]:
    """Return the values that lie far from the rest and repeat, or are a usual code, with their counts.

    Zero is never one, as a closed shop sells nothing.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    ends = {*range(len(distinct))[:_EXTREMES], *range(len(distinct))[-_EXTREMES:]}
    usual = {k for k in ends if _is_usual(distinct[k])}
    negative = {k for k in ends if counts[k] > 1 and distinct[k] <= -9 and distinct[k] % 1 == 0}
    found = {}
    for k in sorted(ends):
        value, repeats = float(distinct[k]), counts[k] > 1
        if value == 0 or not (repeats or (k in usual and not 0 < value < 999)):
            continue
        # Another code must not pass for the rest.
        rest = np.delete(distinct, [k, *(j for j in usual | negative if abs(distinct[j]) >= 99)])
        if len(rest) < (1 if k in usual and value < -98 else 3 if k in usual else 5 if k in negative else 10):
            continue
        nearest = min(max(value, rest[0]), rest[-1])
        gap, spread = abs(value - nearest), rest[-1] - rest[0]
        times = (1 if repeats else 3) if k in usual else 2 if k in negative else 10
        far = gap > times * spread and gap > 0.5 * max(abs(value), abs(nearest))
        if far or (value <= -99 and rest[0] >= 0 and k in usual | negative):
            found[value] = int(counts[k])
    return found


def declared(preamble: Iterable[str], frame: pd.DataFrame) -> list[float]:
    """Return the codes that the text above a table calls missing, and that its values bear out."""
    lines = " ".join(filter(words.mentions_missing, preamble))
    named = {float(found.replace(",", ".")) for found in re.findall(r"(?<![\w.])-?\d+(?:[.,]\d+)?", lines)}
    columns = (column.to_numpy() for _, column in frame.items() if named and column.isin(named).any())
    return sorted({value for column in columns for value in suspects(column)} & named)


def check(frame: pd.DataFrame, real: Collection[float]) -> None:
    """Refuse a series with a value that may be a code, unless that is known to be real."""
    for name, values in zip(frame, frame.to_numpy().T, strict=True):
        if found := {value: count for value, count in suspects(values).items() if value not in real}:
            shown = [repr(value).removesuffix(".0") for value in found]
            counts = ("once" if count == 1 else f"{count} times" for count in found.values())
            times = " and ".join(f"{text} ({count})" for text, count in zip(shown, counts, strict=True))
            raise ReadError(
                f"{name!r} has the value {times}, far from its others.",
                f"If that marks a missing value, pass {' '.join(f'--missing {text}' for text in shown)}. "
                f"If it is real, pass {' '.join(f'--real {text}' for text in shown)}.",
            )
