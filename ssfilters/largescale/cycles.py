"""The assimilation cycle that all matrix-free filters share: its history, tuning and checkpoints."""

import copy
import dataclasses
import json
import os
import time
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ssfilters.arrays import Array
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.io.dates import DataNotice
from ssfilters.io.progress import track
from ssfilters.largescale.bias import ModelBias
from ssfilters.largescale.checkpoints import UNKNOWN, read_checkpoint, write_checkpoint
from ssfilters.largescale.layout import Labelled, Layout, Rows
from ssfilters.largescale.readings import Reader, Reading
from ssfilters.largescale.results import CycleResults, as_table, frames
from ssfilters.largescale.schedule import Entry, Schedule
from ssfilters.largescale.settings import described, pattern
from ssfilters.largescale.simulator import Operator, Simulator, View
from ssfilters.largescale.timeline import Timeline, Window
from ssfilters.largescale.tuning import Knob, Tuning, digest, search
from ssfilters.notices import notify


class Outcome(NamedTuple):
    """A cycle's innovation and view. A filter with a covariance adds the variances, and finds the spread."""

    innovation: Array
    view: View
    variances: Array | None = None
    noise: Array | None = None
    spread: Callable[[], Array] | None = None


class RunOptions(NamedTuple):
    """The arguments that `Assimilation` and `EnsembleFilter` share."""

    window: Window
    bias: ModelBias | None
    seed: int
    history: int
    checkpoint: str | os.PathLike[str] | None
    checkpoint_every: int


class CycleFilter:
    """Takes observations one cycle at a time.

    The first is of the starting state, and each later one a window on.
    """

    # The arrays that a checkpoint holds, by attribute.
    _saved: tuple[str, ...] = ()
    _scale_names: Sequence[str] | None = None
    state: Array
    scales: Array

    def __init__(
        self,
        simulator: Simulator,
        operator: Operator | None,
        options: RunOptions,
        settings: Mapping[str, Any],
        layout: Layout | None,
        period: object,
    ) -> None:
        window, bias, seed, history, checkpoint, checkpoint_every = options
        if not isinstance(simulator, Simulator):
            raise TypeError("Wrap the model's function as Simulator(advance), with advance(state, cycle).")
        if min(history, checkpoint_every) < 1:
            raise ValueError("history and checkpoint_every must be at least 1.")
        if bias is not None and not isinstance(bias, ModelBias):
            raise TypeError("Wrap the bias's modes as ModelBias(modes).")
        self._layout = layout or simulator._layout
        if self._layout:
            self._layout.check_same(simulator._layout, "The simulator's like")
            self._layout.check_same(bias._layout if bias else None, "The bias's modes")
        self.simulator, self._reader = simulator, Reader(operator, self._layout, period)
        self._seed, self._history, self._checkpoint, self._every = seed, history, checkpoint, checkpoint_every
        self._bias_model, self._bias_rate = bias, bias._rate if bias else 0.0
        self.tuning: Tuning | None = None
        self._window = window
        self._reset()
        start = self._origin = self.state.copy()
        self._given = dict(settings) | {
            "operator": None if operator is None else lambda: View(operator, start, None, 0).probe(),
            "the bias's modes": bias and (lambda: bias._along(pattern(start.size))),
            "the bias's rate": self._bias_rate,
            "seed": str(seed),
            "window": window and str(window),
        }
        if not np.isfinite(self.state).all():
            raise ValueError("The starting state holds NaN or infinity.")
        if bias and bias._modes.shape[1] != self.state.size:
            raise ValueError(
                f"The bias's modes must be columns of {self.state.size} values, not {bias._modes.shape[1]}."
            )
        if checkpoint is not None and Path(checkpoint).exists():
            self._restore(read_checkpoint(checkpoint, type(self).__name__, self._arrays()))

    def _reset(self) -> None:
        """Go to cycle 0. A subclass sets its state first."""
        self.cycle, self._bias = 0, np.zeros(self.state.size if self._bias_model else 0)
        self._rows: deque[Array] = deque(maxlen=self._history)
        self._spread: Callable[[], Array] | None = None
        # A checksum of each cycle's observations, by which `run` knows those that it skips.
        self._checksums = array("q")
        self._timeline: Timeline | None = None

    @cached_property
    def _settings(self) -> str:
        """The settings as they were given, before any tuning."""
        return json.dumps(described(self._given))

    def _checksum(self, reading: Reading) -> int:
        """Return a checksum of the values seen, each with its place in the usual operator or in the state."""
        values, operator = reading.values, reading.operator
        if values is None or operator is None or not (seen := ~np.isnan(values)).any():
            return digest([])
        places = np.arange(values.size, dtype=float)
        if operator is not self._reader.operator:
            # Single precision hides the rounding of another machine.
            probed = View(operator, self._origin, seen, self.cycle).probe().astype(np.float32)
            places = np.resize(probed, values.size).astype(float)
        pairs = np.array([values[seen], places[seen]])
        return digest([pairs[:, np.lexsort(pairs)]])

    def _rng(self) -> np.random.Generator:
        """Return this cycle's own generator, so that a resumed run draws the same numbers."""
        return np.random.default_rng([self._seed, self.cycle])

    def _forecast(self, states: Sequence[Array] | Array) -> Array:
        """Return states at this cycle's observations, as rows."""
        if not self.cycle:
            return np.array(states)
        runs = self.simulator.advance(states, self.cycle - 1)
        return runs + self._bias if self._bias_model else runs

    def _cycle(self, values: Array, view: Callable[[Array], View]) -> Outcome:
        """Predict and correct, changing nothing unless all succeeds."""
        raise NotImplementedError

    def _take(self, reading: Reading, criterion: str = "squares") -> float:
        """Run a cycle, and return its share of a criterion of `tune`."""
        start, runs, seconds = time.perf_counter(), self.simulator.runs, self.simulator.seconds
        values, operator = reading.values, reading.operator
        operator = np.zeros((0, self.state.size)) if operator is None else operator
        if values is None:
            values = np.full(View(operator, self.state, None, self.cycle).seen.size, np.nan)
        if np.isinf(values).any():
            raise ValueError(
                f"An observation of cycle {self.cycle} is infinite. Mark a missing one with NaN."
            )
        seen, checksum = ~np.isnan(values), self._checksum(reading)
        innovation, view, variances, noise, spread = self._cycle(
            values[seen], lambda state: View(operator, state, seen, self.cycle, reading.parts)
        )
        if self._bias_model and self.cycle:
            self._bias = self._bias + self._bias_rate * self._bias_model._along(self.state - view.state)
        self._spread = spread and cache(spread)
        squares, sizes, scores = innovation**2, [np.nan] * 2, [np.nan] * 2
        if count := innovation.size:
            residual = values[seen] - view.predict(self.state)
            sizes = [np.sqrt(squares.sum() / count), np.sqrt(np.sum(residual**2) / count)]
        if count and variances is not None:
            score = -0.5 * np.sum(np.log(2 * np.pi * variances) + squares / variances) / count
            scores = [np.sqrt(variances.sum() / count), score]
        model_time = self.simulator.seconds - seconds
        costs = self.simulator.runs - runs, model_time, time.perf_counter() - start - model_time
        self._rows.append(np.array([self.cycle, count, *sizes, *costs, *scores, *self.scales], float))
        self.cycle += 1
        self._checksums.append(checksum)
        if self._checkpoint is not None and self.cycle % self._every == 0:
            self.save(self._checkpoint)
        if criterion == "log_score" and variances is not None and noise is not None:
            return float(np.sum(np.log(variances / noise) + squares / variances))
        return float(np.sum(squares if noise is None else squares / noise))

    def step(self, observed: Rows | None, operator: Operator | None = None) -> Array:
        """Take one cycle's observations.

        Parameters
        ----------
        observed
            The values. NaN marks a missing one, and None a cycle with none. Values that carry a time, as
            a frame's row or an xarray object does, go to that time's cycle, and the model runs through any
            before it. Others go to the next cycle.
        operator
            Replaces the usual observation operator this once.

        Returns
        -------
        numpy.ndarray
            The filtered state.
        """
        schedule = Schedule([observed], (), self._window, self._timeline, self.cycle, self.cycle)
        for entry in schedule.entries():
            self._enter(entry if entry.observed is None else entry._replace(operator=operator))
        return self.state.copy()

    def _enter(self, entry: Entry) -> None:
        """Take the next cycle's entry."""
        reading, before = self._reader.read(entry.observed, entry.operator), self._timeline
        self._timeline = entry.timeline
        try:
            self._take(reading)
        finally:
            # A cycle that fails changes nothing.
            self._timeline = before if self.cycle == entry.cycle else entry.timeline

    def _check_taken(self, entry: Entry) -> None:
        """Refuse an earlier cycle's observations that are not those taken."""
        reading, checksum = self._reader.read(entry.observed, entry.operator), self._checksums[entry.cycle]
        if checksum in (UNKNOWN, self._checksum(reading)):
            return
        # Version 2's checksum is of the values alone, sorted or as they came.
        seen = np.zeros(0) if reading.values is None else reading.values[~np.isnan(reading.values)]
        if checksum not in (digest([np.sort(seen)]), digest([seen])):
            raise ValueError(
                f"The observations of {entry.name} are not those that the filter took. run skips the "
                f"{self.cycle} cycles already taken, so pass them all from cycle 0 on, or give new ones to "
                "step. For changed observations, start a new filter with another checkpoint."
            )

    def run(
        self,
        observations: Iterable[Any],
        callback: Callable[[int, Array], None] | None = None,
        progress: bool | None = None,
        *,
        keep: bool = False,
    ) -> CycleResults:
        """Take observations from cycle 0 on, skipping those already taken, which must not have changed.

        Parameters
        ----------
        observations
            Each cycle's values, or (values, operator). An xarray object goes by its `time`, or else by its
            first dimension. Observations with times are taken in their order, and a time that is absent is a
            cycle with none. They may start at any cycle.
        callback
            `callback(cycle, state)` sees each filtered state.
        progress
            Whether to show a progress bar. By default one appears once the run has proved long.
        keep
            Whether the results hold the state and spread of every cycle of this run, not only of the last.

        Returns
        -------
        CycleResults
            The last state and the history.
        """
        taken, states, spreads, reached = self.cycle, [], [], 0
        schedule = Schedule(observations, self._reader.spatial, self._window, self._timeline, taken)
        for entry in track(schedule.entries(), "Cycles", schedule.end, progress):
            reached = entry.cycle + 1
            if entry.cycle < taken:
                self._check_taken(entry)
                continue
            self._enter(entry)
            if keep:
                states.append(self.state)
                spreads += [self._spread()] if self._spread else []
            if callback:
                callback(entry.cycle, self.state.copy())
        if 0 < reached < taken:
            raise ValueError(
                f"The filter has taken {taken} cycles, and these observations end after {reached}. Pass them "
                "all from cycle 0 on, or give new ones to step."
            )
        if keep and taken:
            notify(
                DataNotice(
                    f"The states of the {taken} cycles already taken are not in these results. Do not write "
                    "them over a file that has those."
                )
            )
        kept = [np.array(rows) if rows else None for rows in (states, spreads)]
        return dataclasses.replace(self.results, states=kept[0], spreads=kept[1], times=schedule.times)

    @property
    def spread(self) -> Array:
        """The standard deviation of each state's error."""
        if self._spread is None:
            raise AttributeError(
                "This gain has no covariance. An EvolvingGain or an ensemble gives a spread."
            )
        return self._spread()

    def labelled(self, values: Array) -> Labelled:
        """Return a flat array, such as the state or the spread, on the xarray state's coordinates."""
        if self._layout is None:
            raise ValueError("The filter's state was not an xarray object, so it has no labels.")
        return self._layout.labelled(np.asarray(values), "row")

    @property
    def results(self) -> CycleResults:
        """The state and the kept history."""
        history, scales = frames(self._rows, self._scale_names)
        spread, bias = self._spread and self._spread(), self._bias if self._bias_model else None
        figures = self.state.copy(), history, scales, spread, bias
        return CycleResults(type(self).__name__, *figures, _layout=self._layout)

    def summary(self) -> Text:
        """Return what tuning found, if it was tuned, and how the run has gone."""
        tuned = self.tuning.summary() if self.tuning else ""
        return paragraphs(tuned, self.results.summary() if self.cycle or not tuned else "")

    def _knobs(self, readings: list[Reading]) -> tuple[dict[str, Knob], str]:
        """Return what tuning may move, and the criterion that suits the filter."""
        raise NotImplementedError

    def _set(self, params: Mapping[str, float]) -> None:
        """Take tuned parameters as the starting ones."""
        self._bias_rate = params.get("bias_rate", self._bias_rate)

    def _trial(self, params: Mapping[str, float]) -> Self:
        """Return a filter at cycle 0 that holds these parameters, and writes no checkpoint."""
        trial = copy.copy(self)
        trial._checkpoint = None
        trial._set(params)
        trial._reset()
        return trial

    def _tuned(self, params: Mapping[str, float], readings: list[Reading]) -> Self:
        """Return the filter that tuning ends with."""
        return self._trial(params)

    def tune(
        self,
        observations: Iterable[Any],
        passes: int = 70,
        progress: bool | None = None,
        *,
        criterion: str | None = None,
    ) -> Self:
        """Return a new filter at cycle 0 with the parameters that give the least mean squared innovation.

        It needs no truth and no Q. Nelder and Mead's search moves the logs of the parameters, and the first
        tenth of the cycles is not scored. The tuned filter takes over the checkpoint. If that already holds
        this same tuning, this filter is returned as it stands, so that a script can run again.

        Parameters
        ----------
        observations
            As for `run`.
        passes
            The most runs through them that the search takes. Two for each parameter, and up to three more,
            come on top.
        progress
            Whether to show a progress bar. By default one appears once the search has proved long.
        criterion
            `"squares"` judges the state alone. `"log_score"` judges the spread too, so it needs an
            `EvolvingGain` or an ensemble. By default the squares, or the log score for an `EvolvingGain`
            whose samples die out: the model then forgets its corrections, and the squares tell little.

        Returns
        -------
        Assimilation or EnsembleFilter
            The tuned filter. Its `tuning` and `summary()` tell what was found.
        """
        if criterion not in (None, "squares") and (criterion != "log_score" or self._spread is None):
            raise ValueError(
                "criterion must be 'squares', or 'log_score' for an EvolvingGain or an ensemble."
            )
        entries = Schedule(observations, self._reader.spatial, self._window).entries()
        readings = [self._reader.read(entry.observed, entry.operator) for entry in entries]
        counts = np.array([0 if r.values is None else np.sum(~np.isnan(r.values)) for r in readings])
        marks = digest([np.array([self._checksum(reading) for reading in readings], np.int64)])
        if self._checkpoint is not None and Path(self._checkpoint).exists():
            change = (
                self.tuning._change(readings, marks, criterion, passes) if self.tuning else "was not tuned"
            )
            if not change:
                return self
            raise ValueError(
                f"{self._checkpoint} holds a run that {change}. Tuning starts again at cycle 0, so give it "
                "another checkpoint."
            )
        if np.count_nonzero(counts) < 10 or passes < 1:
            raise ValueError(
                f"Tuning needs a pass and 10 cycles with observations. There are {np.count_nonzero(counts)}."
            )
        runs = self.simulator.runs
        knobs, usual = self._knobs(readings)
        by = criterion or usual
        if self._bias_model:
            knobs["bias_rate"] = Knob(self._bias_rate, min(1e-4, self._bias_rate), 1.0)

        def losses(params: Mapping[str, float]) -> Array:
            trial = self._trial(params)
            return np.array([trial._take(reading, by) for reading in readings])[counts > 0]

        found = search(losses, counts[counts > 0], knobs, passes, progress)
        tuned = self._tuned(dict(found.params), readings)
        tuned.tuning = dataclasses.replace(
            found, runs=self.simulator.runs - runs, _marks=marks, _by=by, _asked=passes
        )
        tuned._checkpoint = self._checkpoint
        if self._checkpoint is not None:
            tuned.save(self._checkpoint)
        return tuned

    def _arrays(self) -> dict[str, Any]:
        """Return what a checkpoint holds, but for the spread."""
        arrays = {name.lstrip("_"): getattr(self, name) for name in ("state", "scales", *self._saved)}
        arrays |= {"cycle": self.cycle, "seed": self._seed, "history": as_table(self._rows)}
        arrays |= {"bias": self._bias} if self._bias_model else {}
        arrays |= {"tuning": self.tuning._to_json()} if self.tuning else {}
        arrays |= {"settings": self._settings, "marks": np.array(self._checksums, np.int64)}
        arrays |= {"timeline": self._timeline.to_json()} if self._timeline else {}
        return arrays | ({"layout": self._layout.digest()} if self._layout else {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint atomically. A filter built with `checkpoint=path` goes on from it."""
        spread = {"spread": self._spread()} if self._spread else {}
        write_checkpoint(path, type(self).__name__, self._arrays() | spread)

    def _restore(self, arrays: Mapping[str, Any]) -> None:
        """Go on from a checkpoint's arrays."""
        if "tuning" in arrays:
            self.tuning = Tuning._from_json(str(arrays["tuning"]))
            self._set(dict(self.tuning.params))
        for name in ("state", "scales", *self._saved):
            setattr(self, name, arrays[name.lstrip("_")])
        self.cycle, self._seed = int(arrays["cycle"]), int(arrays["seed"])
        self._bias, self._checksums = arrays.get("bias", self._bias), array("q", arrays["marks"].tolist())
        if "timeline" in arrays:
            self._timeline = Timeline.from_json(str(arrays["timeline"]))
        if "spread" in arrays:
            self._spread = arrays["spread"].copy
        self._rows.extend(arrays["history"])
