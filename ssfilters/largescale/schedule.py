"""Observations in any container as a series of cycles, in the order of their times and with no gaps."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilters.io.dates import DataNotice, date_text
from ssfilters.largescale.layout import is_dated, is_labelled, leading
from ssfilters.largescale.simulator import Operator
from ssfilters.largescale.timeline import Timeline, Window, as_times, place
from ssfilters.notices import notify


class Entry(NamedTuple):
    """One cycle's values as the user gave them, with any operator and time, and the timeline so far."""

    cycle: int
    observed: Any
    operator: Operator | None
    timeline: Timeline | None
    time: Hashable = None

    @property
    def name(self) -> str:
        """The cycle and its time, for a message."""
        return f"cycle {self.cycle}" + ("" if self.time is None else f" ({date_text(self.time)})")


def _paired(item: Any) -> tuple[Any, Operator | None]:
    """Return a cycle's values, and the operator if one comes with them."""
    both = isinstance(item, tuple) and len(item) == 2 and (callable(item[1]) or np.ndim(item[1]) == 2)
    return (item[0], item[1]) if both else (item, None)


def _time_of(observed: Any) -> pd.Index | None:
    """Return the time that one cycle's values carry, as an index of one label."""
    if isinstance(observed, pd.Series):
        return None if observed.name is None else as_times(pd.Index([observed.name]))
    if isinstance(observed, pd.DataFrame):
        dated = len(observed) == 1 and not isinstance(observed.index, pd.RangeIndex)
        return as_times(observed.index) if dated else None
    if not is_labelled(observed):
        return None
    found = {
        name: as_times(pd.Index([values.to_numpy().ravel()[0]]))
        for name, values in observed.coords.items()
        if values.size == 1 and (name in ("time", "cycle") or values.dtype.kind in "MO")
    }
    dated_ones = [times for times in found.values() if is_dated(times)]
    return found.get("time", found.get("cycle", dated_ones[0] if len(dated_ones) == 1 else None))


class Schedule:
    """The entries of some observations, for a filter that has `taken` so many cycles.

    Observations with no times start at cycle `first`. `spatial` names the coordinates that place them, along
    which the cycles cannot run. `end` and `times`, which has a label for each cycle, are None if not known.
    """

    def __init__(
        self,
        observations: Iterable[Any],
        spatial: Collection[Hashable],
        window: Window,
        timeline: Timeline | None = None,
        taken: int = 0,
        first: int = 0,
    ) -> None:
        self._window, self._timeline, self._taken, self._first = window, timeline, taken, first
        self.times: pd.Index | None = None
        self.end = len(observations) if isinstance(observations, Sized) else None
        self._entries = self._listed(observations)
        if isinstance(observations, pd.DataFrame | pd.Series):
            rows = observations.to_numpy()
            self._by_labels(rows.__getitem__, observations.index.rename(None), len(rows))
        elif is_labelled(observations):
            labelled, dim = observations, leading(observations, "time", "cycle")
            labels = labelled.indexes.get(dim)
            placing = dim in spatial or any(
                labelled[c].dims == (dim,) for c in spatial if c in labelled.coords
            )
            if placing and dim not in ("time", "cycle") and not is_dated(labels):
                raise ValueError(
                    f"The observations have no dimension 'time', and their first, {dim!r}, runs over places. "
                    "Rename the cycles' dimension to 'time', or give a single cycle to step."
                )
            self._by_labels(lambda k: labelled.isel({dim: k}), labels, labelled.sizes[dim])

    def _by_labels(self, row: Any, labels: pd.Index | None, count: int) -> None:
        if labels is None or (times := as_times(labels)) is None:
            self.times, self.end = labels, count
            self._entries = (Entry(k, row(k), None, self._timeline) for k in range(count))
            return
        order = times.argsort()
        timeline, cycles = place(self._timeline, times := times[order], 0, self._window)
        self.times, self.end = timeline.labels(times, cycles), int(cycles[-1]) + 1
        self._entries = (
            Entry(int(cycle), row(k), None, timeline, time)
            for cycle, k, time in zip(cycles, order, times, strict=True)
        )

    def _listed(self, items: Iterable[Any]) -> Iterator[Entry]:
        timeline, cycle = self._timeline, self._first
        for k, (observed, operator) in enumerate(map(_paired, items)):
            if (times := _time_of(observed)) is not None:
                timeline, cycles = place(timeline, times, cycle, self._window)
                if cycles[0] < cycle and (k or self._first):
                    raise ValueError(
                        f"The observations at {date_text(times[0])} are of cycle {cycles[0]}, and the next "
                        f"is {cycle}. Give them in the order of their times, once each."
                    )
                cycle = int(cycles[0])
            yield Entry(cycle, observed, operator, timeline, None if times is None else times[0])
            cycle += 1

    def entries(self) -> Iterator[Entry]:
        """Yield the entries, and an empty one for each absent cycle. The first new gap gets a notice."""
        cycle, noticed = self._taken, False
        for entry in self._entries:
            if entry.cycle > max(cycle, self._taken) and not noticed:
                noticed = True
                notify(
                    DataNotice(
                        f"Times are absent before {entry.name}: {entry.cycle - cycle} of them. The model "
                        "runs through each absent time with no observations. If its window is another, set "
                        "`window`."
                    )
                )
            yield from (Entry(absent, None, None, entry.timeline) for absent in range(cycle, entry.cycle))
            yield entry
            cycle = entry.cycle + 1
