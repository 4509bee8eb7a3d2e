"""Memory that `auto`'s members share from series to series. Setting it up costs more than a short pass."""

import functools
import threading
from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.algorithm import Algorithm, Detail, layout
from ssfilters.core.fixed import FixedFilter, Labels, Run, run_checked
from ssfilters.kernels.start import begin

Arguments = ParamSpec("Arguments")
Kept = TypeVar("Kept")

# Memory is kept for up to so many dates × states², and in lengths that are multiples of so many dates.
_SMALL, _ROUNDED = 100_000, 16
_MOST_KEPT = 256


def room_for(dates: int, states: int) -> int:
    """Return the length of the memory that is kept for such a pass, or 0 if none is."""
    return -(-dates // _ROUNDED) * _ROUNDED if dates * (states**2 + 64) <= _SMALL else 0


class ByThread(threading.local, Generic[Arguments, Kept]):
    """Keeps a function's latest results, apart for each thread."""

    def __init__(self, function: Callable[Arguments, Kept]) -> None:
        self.get: Callable[Arguments, Kept] = functools.lru_cache(_MOST_KEPT)(function)


def _no_passes(*key: object) -> list[Algorithm]:
    return []


_PASSES = ByThread(_no_passes)


def borrowed_run(fixed: FixedFilter, values: Array) -> Run:
    """Run a constant system over one series, with its means. The history may be longer, and soon reused."""
    dates, states = len(values), len(fixed.start.transition)
    if not (room := room_for(dates, states)):
        return fixed.run(values[:, None], Detail.MEANS, Labels())
    kept = _PASSES.get(states, fixed.matrices["state_cov"].size, room, fixed.burn, *layout(fixed.rules))
    if not kept:
        kept.append(fixed.open(np.zeros((room, 1)), Detail.MEANS, Labels()))
    opened, system = kept[0], kept[0].work.system
    for name, matrix in fixed.matrices.items():
        getattr(system, name)[...] = matrix
    begin(opened.work, fixed.start.flat)
    opened.load(fixed.rules, None)
    opened.restore(fixed.start)
    opened.endog[:dates, 0] = values
    return Run(run_checked(opened, Labels(), 0, dates), opened.history, opened.state())
