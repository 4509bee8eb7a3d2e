"""Tuning a matrix-free filter by its innovations, and how well they settle each parameter."""

from __future__ import annotations

import json
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from ssfilters.arrays import Array
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.io.progress import track
from ssfilters.largescale.readings import Reading
from ssfilters.largescale.results import after_spin_up
from ssfilters.largescale.simulator import Breakdown

_BLOCKS = 10
# A simplex has closed in when its points differ by less than this in every log.
_TOLERANCE = 0.2


class Knob(NamedTuple):
    """A parameter's start and range. The search scales its distance from `origin`, and also tries `hint`."""

    start: float
    low: float
    high: float
    origin: float = 0.0
    hint: float | None = None
    # The search's first step in the log.
    stride: float = 0.7

    def log(self, value: float) -> float:
        """Return a value's place in the search."""
        return float(np.log((value - self.origin) / (self.start - self.origin)))

    def value(self, log: float) -> float:
        """Undo `log`."""
        return float(self.origin + (self.start - self.origin) * np.exp(log))


@dataclass(frozen=True)
class Tuning:
    """What `tune` found.

    Attributes
    ----------
    table
        For each parameter: its `start` and `tuned` value, the criterion's rise when it is `halved` and
        `doubled`, their standard errors, and a `verdict`. Inflation is halved and doubled above 1.
    criterion, first
        The mean squared innovation at the tuned values and at the start. With an `EvolvingGain` or an
        ensemble, each square is over its noise's variance. By the log score, it is the mean of
        v²/F + log(F/H), for an innovation v with the variance F and the noise H.
    cycles, passes, runs
        How many cycles were scored, how many passes the search took, and the model runs of the whole tuning.
    converged
        Whether the search closed in before its passes ran out.
    """

    table: pd.DataFrame
    criterion: float
    first: float
    cycles: int
    passes: int
    converged: bool
    runs: int = 0
    _digest: int = field(default=0, repr=False)
    _by: str = field(default="squares", repr=False)
    _asked: int | None = field(default=None, repr=False)
    _marks: int | None = field(default=None, repr=False)

    @property
    def params(self) -> pd.Series:
        """The tuned values by name."""
        return self.table["tuned"]

    def summary(self) -> Text:
        """Return the parameters, and how well the innovations settle each."""
        shown = self.table[["start", "tuned"]].map("{:.4g}".format)
        for side in ("halved", "doubled"):
            pairs = zip(self.table[side], self.table[f"{side}_se"], strict=True)
            shown[side] = [
                f"{rise:+.2g} ({se:.1g})" if rise < np.inf else "breaks down" for rise, se in pairs
            ]
        start = f"{self.first:.5g} at the start" if self.first < np.inf else "a breakdown at the start"
        by = "mean squared innovation" if self._by == "squares" else "log score, as a loss,"
        return paragraphs(
            f"Tuned by the {by} of {self.cycles:,} cycles: {self.criterion:.5g}, against "
            f"{start}. It took {self.passes} passes and {self.runs:,} model runs."
            + ("" if self.converged else " The search ran out of passes before it closed in."),
            shown.assign(verdict=self.table["verdict"]).to_string(),
            "Halved and doubled give the criterion's rise, with its standard error over blocks of cycles. "
            "The criterion flatters the tuned values a little: judge them by the log score of other cycles.",
        )

    def _change(self, readings: list[Reading], marks: int, criterion: str | None, passes: int) -> str | None:
        """Say how this tuning differs from one that is asked for. Version 2 kept the values' `_digest`."""
        if self._marks != marks and self._digest != digest(reading.values for reading in readings):
            return "was not tuned on these observations"
        if criterion not in (None, self._by):
            return f"was tuned by the criterion {self._by!r}"
        return None if self._asked in (None, passes) else f"was tuned with passes={self._asked}"

    def _to_json(self) -> str:
        return json.dumps(vars(self) | {"table": self.table.to_dict("split")})

    @classmethod
    def _from_json(cls, text: str) -> Tuning:
        fields = json.loads(text)
        return cls(**fields | {"table": pd.DataFrame(**fields["table"])})


def digest(rows: Iterable[Array | None]) -> int:
    """Return a checksum of each cycle's values."""
    total = 0
    for row in rows:
        total = zlib.crc32(b"-" if row is None else row.tobytes(), total)
    return total


def _verdict(rises: Array, margins: Array, at_limit: bool) -> str:
    if np.any(rises < -margins):
        return f"better {'lower' if rises[0] < rises[1] else 'higher'}" + ", past its limit" * at_limit
    worse = tuple((rises > margins).tolist())
    verdicts = {(True, True): "settled", (True, False): "may be higher", (False, True): "may be lower"}
    return verdicts.get(worse, "not settled") + ", at its limit" * at_limit


def search(
    losses: Callable[[Mapping[str, float]], Array],
    counts: Array,
    knobs: Mapping[str, Knob],
    passes: int,
    progress: bool | None,
) -> Tuning:
    """Minimise the mean loss. `losses` gives a sum for each cycle, over `counts` observations."""
    if not knobs:
        raise ValueError("This filter has no parameter to tune.")
    scored, size = after_spin_up(len(counts)), len(knobs)
    weight, most = np.mean(counts[scored]), passes + 2 * size + 2
    ticks, tried, failures = track(range(most + size), "Tuning", most, progress), {}, []

    def by_cycle(logs: Array) -> Array:
        if (key := tuple(logs.round(9))) not in tried:
            next(ticks, None)
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    found = losses({name: knobs[name].value(x) for name, x in zip(knobs, logs, strict=True)})
            except (Breakdown, np.linalg.LinAlgError) as error:
                failures.append(error)
                found = np.full(len(counts), np.inf)
            tried[key] = np.nan_to_num(found[scored] / weight, nan=np.inf, posinf=np.inf)
        return tried[key]

    def criterion(logs: Array) -> float:
        return min(float(by_cycle(logs).mean()), 1e300)

    bounds = np.array([(knob.log(knob.low), knob.log(knob.high)) for knob in knobs.values()])
    hint = np.array([knob.log(knob.start if knob.hint is None else knob.hint) for knob in knobs.values()])
    best = min(np.zeros(size), hint.clip(*bounds.T), key=criterion)
    strides = np.array([knob.stride for knob in knobs.values()])
    # The criterion is rough where the model is chaotic, and a simplex shrinks early. So it is opened again,
    # in turn downwards and upwards, until neither side gains. A last one closes in further.
    last, idle, sign = len(tried) + passes, 0, -1
    while idle < 3 and len(tried) < last:
        count, steps = len(tried), sign * strides
        steps[(best + steps < bounds[:, 0]) | (best + steps > bounds[:, 1])] *= -1
        simplex = np.vstack([best, best + np.diag(steps)])
        options = {
            "initial_simplex": simplex,
            "maxfev": last - len(tried) + 1,
            "xatol": _TOLERANCE / (10 if idle == 2 else 1),
            "fatol": np.inf,
        }
        # Rounding can leave a point on a bound just past it.
        inside = best.clip(*bounds.T)
        found = optimize.minimize(criterion, inside, method="Nelder-Mead", bounds=bounds, options=options)
        moved = min(map(np.array, list(tried)), key=criterion)
        idle = idle + 1 if found.success and np.abs(moved - best).max() < _TOLERANCE else 0
        best, sign = moved, -sign
        # The last few passes can all go to points that are known.
        if len(tried) == count and not found.success:
            break
    if not np.isfinite(by_cycle(best).mean()):
        cause = failures[0] if failures else "The innovations overflowed."
        raise ValueError(f"The filter broke down with every setting tried. {cause}")

    rows, blocks = {}, min(_BLOCKS, len(by_cycle(best)))
    for k, (name, knob) in enumerate(knobs.items()):
        sides = [by_cycle(best + sign * np.log(2) * np.eye(size)[k]) - by_cycle(best) for sign in (-1, 1)]
        means = np.array([[block.mean() for block in np.array_split(side, blocks)] for side in sides])
        errors = np.nan_to_num(means, posinf=0.0).std(axis=1, ddof=1) / np.sqrt(blocks)
        rises, at_limit = np.mean(sides, axis=1), bool(np.abs(bounds[k] - best[k]).min() < 1e-3)
        # A filter that loses the state in one block has a large error, and is worse all the same.
        margins = np.minimum(stats.t.ppf(0.975, blocks - 1) * errors, 0.1 * criterion(best))
        verdict = _verdict(rises, margins, at_limit)
        rows[name] = [knob.start, knob.value(best[k]), rises[0], errors[0], rises[1], errors[1], verdict]
    deque(ticks, 0)  # Closes the progress bar.
    columns = ["start", "tuned", "halved", "halved_se", "doubled", "doubled_se", "verdict"]
    table, first = pd.DataFrame.from_dict(rows, "index", columns=columns), by_cycle(np.zeros(size))
    return Tuning(table, criterion(best), float(first.mean()), len(first), len(tried), idle > 0)
