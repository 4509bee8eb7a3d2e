"""A live filter's memory: how it begins from a fit, grows, and is saved."""

import itertools
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ssfilters._numba.compilation import resolved
from ssfilters.arrays import Array
from ssfilters.core.algorithm import Detail, first_memory
from ssfilters.core.filter_pass import general_loop
from ssfilters.core.fixed import FixedFilter, Labels, explain_fault
from ssfilters.core.future import Future
from ssfilters.core.model import Dynamics
from ssfilters.core.state import FilterState
from ssfilters.inference.fit import Fit
from ssfilters.inference.snapshot import Snapshot, converted, first_facts
from ssfilters.io.dates import index_to_text
from ssfilters.kernels.discretization import discretization
from ssfilters.kernels.step import INPUTS
from ssfilters.kernels.workspace import UNRESOLVED
from ssfilters.sensors.kernels import live
from ssfilters.sensors.schedule import Channel, LogSchedule

# The parts of a `SensorFuture` that a live filter keeps, with any bounds.
_KEPT = ("drift", "input_matrix", "diffusion_cov", "obs_cov", "initial_state", "initial_cov", "diffuse")


class SavedRing(Future, name="Live"):
    """A live filter's motion and noises, and its recent `readings.*` with the `states.*` after them."""


def _columns(sizes: dict[str, int]) -> dict[str, slice]:
    ends = itertools.pairwise(itertools.accumulate(sizes.values(), initial=0))
    return {name: slice(*pair) for name, pair in zip(sizes, ends, strict=True)}


def _kept(arrays: dict[str, Array]) -> dict[str, Array]:
    return {name: arrays[name] for name in (*_KEPT, *(n for n in ("periods", "bounds") if n in arrays))}


def _on_steps(fixed: FixedFilter, future: Future, steps: Array, always: bool) -> FixedFilter:
    """Return the filter with its dynamics on these steps. If it has none, it gets plain ones if `always`."""
    dynamics = fixed.dynamics or Dynamics(periods=future.arrays["periods"], steps=steps)
    dynamics = replace(dynamics, bounds=future.arrays.get("bounds"))
    if (dynamics.periods.size, dynamics.steps.shape[1]) != (fixed.shape.series, steps.size):
        raise ValueError("The saved filter is not of this model: their sensors or inputs differ.")
    parts = tuple(_on_steps(*part, steps, always) for part in zip(fixed.parts, future.parts, strict=True))
    return replace(fixed, dynamics=dynamics.at(steps) if always or fixed.dynamics else None, parts=parts)


class LiveMemory:
    """The `ring` buffer of readings that the kernel works on, and the compiled function that `take`s one."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.fixed, future, self.facts, _ = snapshot
        self.future = future = replace(future, arrays=_kept(future.arrays))
        # Those of each filter that runs.
        self._parts = [part.arrays for part in future.parts or [future]]
        self.channels = [
            Channel(name, first, stop, tuple(columns), tuple(accuracy), dated)
            for name, first, stop, columns, accuracy, dated in self.facts["sensors"]
        ]
        self.labels = Labels(lambda t: "this update", tuple(s for c in self.channels for s in c.series))
        (p, m, _, _), count = self.fixed.shape, len(self.facts["inputs"])
        steps = np.zeros((1, INPUTS + count))
        self.fixed, now = (_on_steps(self.fixed, future, steps, always) for always in (False, True))
        self.width = width = max(channel.stop - channel.first for channel in self.channels)
        self.reading = _columns(
            {
                "time": 1,
                "sensor": 1,
                "has_inputs": 1,
                "values": width,
                "obs_cov": width**2 * len(self._parts),
                "inputs": count,
            }
        )
        moments = {"mean": m, "cov": m * m, "diffuse": m * m, "reach": m, "counters": 2}
        stages = {"memory": self.fixed.start.memory.size, "noise_factors": 1 + p}
        self.state = _columns({**moments, **stages, "step": INPUTS, "inputs": count, "loglike": 1})
        self.opened = general_loop(now.open(np.full((1, p), np.nan), Detail.NOTHING, self.labels))
        incoming = np.zeros((len(self.channels) + 1, self.reading["inputs"].stop))
        incoming[:, live.SENSOR] = range(len(incoming))
        report = np.full(live.INNOVATION + width + width**2, np.nan)
        self._motions = [discretization(*(part[name] for name in _KEPT[:3])) for part in self._parts]
        pairs = zip(self.opened.parts, self._motions, strict=True)
        self.ring = live.Ring(
            run=self.opened.arguments,
            motion=self._motions[0],
            parts=np.array([(part.arguments.address, motion.address) for part, motion in pairs], np.int64),
            **dict(zip(("algorithm", "update", "predict"), self.opened.replacements, strict=True)),
            spans=np.array([*((c.first, c.stop - c.first) for c in self.channels), (0, 0)], np.int64),
            width=width,
            limits=np.array([self.facts["window"], -math.inf]),
            counts=np.zeros(3, np.int64),
            readings=np.zeros((4, incoming.shape[1])),
            states=np.zeros((4, self.state["loglike"].stop)),
            before=np.zeros((3, m, m)),
            incoming=incoming,
            loglike=np.zeros(1),
            report=report,
            draft=report.copy(),
            ahead=np.zeros((m + 2, m)),
        )
        self.take = resolved(live.take_reading, self.ring, 0, 0.0, False)
        for number in range(len(self.channels)):
            self.set_noise(number, None)
        if "before" in snapshot.future.arrays:
            self._resume(snapshot.future.arrays)

    def _resume(self, saved: dict[str, Array]) -> None:
        readings = np.hstack([saved[f"readings.{name}"] for name in self.reading])
        self._hold(readings, np.hstack([saved[f"states.{name}"] for name in self.state]))
        ring = self.ring
        ring.before[:], ring.report[:] = saved["before"], saved["report"]
        ring.limits[live.FLOOR], ring.counts[live.ROWS] = saved["floor"], self.facts["nobs"]
        live.resume(ring)

    def _hold(self, readings: Array, states: Array) -> None:
        """Put these places in a ring with room for as many again."""
        spare = ((0, 2 ** max(2, math.ceil(math.log2(2 * len(readings)))) - len(readings)), (0, 0))
        self.ring = replace(self.ring, readings=np.pad(readings, spare), states=np.pad(states, spare))
        self.ring.counts[[live.HEAD, live.COUNT]] = 0, len(readings)

    def _places(self) -> tuple[Array, Array]:
        ring = self.ring
        places = (ring.counts[live.HEAD] + np.arange(ring.counts[live.COUNT])) % len(ring.readings)
        return ring.readings[places], ring.states[places]

    @property
    def newest(self) -> float:
        """The time of the latest reading, or NaN before the first."""
        ring = self.ring
        last = (ring.counts[live.HEAD] + ring.counts[live.COUNT] - 1) % len(ring.readings)
        return float(ring.readings[last, live.WHEN])

    def noise(self, number: int) -> Array:
        """Return a sensor's block of `SensorFuture`'s obs_cov, for each part."""
        span = self.channels[number].span
        return np.array([part["obs_cov"][span, span] for part in self._parts])

    def set_noise(self, number: int, cov: Array | None) -> None:
        """Give a sensor's next reading this covariance, or its own."""
        cov = self.noise(number) if cov is None else cov
        blocks = self.ring.incoming[number, self.reading["obs_cov"]].reshape(len(self._parts), -1)
        blocks[:, : cov.shape[-1] ** 2] = cov.reshape(-1, cov.shape[-1] ** 2)

    def enter(
        self,
        number: int,
        time: float,
        values: Any,
        cov: Array | None,
        inputs: Array | None,
        trial: bool = False,
    ) -> int:
        """Take or try a reading with all that may come with it, and return the kernel's verdict."""
        incoming = self.ring.incoming[number]
        incoming[self.reading["values"]][: np.size(values)] = values
        try:
            if inputs is not None:
                incoming[live.HAS_INPUTS], incoming[self.reading["inputs"]] = 1.0, inputs
            if cov is not None:
                self.set_noise(number, cov)
            if (status := self.take(self.ring, number, time, trial)) == live.FULL:
                self._hold(*self._places())
                status = self.take(self.ring, number, time, trial)
            return status
        finally:
            incoming[live.HAS_INPUTS] = 0.0
            if cov is not None:
                self.set_noise(number, None)

    def error(self) -> BaseException:
        """Return the cause of the last fault."""
        errors = next((part.errors for part in self.opened.parts if part.errors), [])
        if errors and not isinstance(errors[0], Exception):
            return errors.pop()
        return explain_fault(self.opened.work, self.labels, errors)

    def begin(
        self, prior: FilterState, inputs: Array, floor: float = -math.inf, loglike: float = 0.0
    ) -> None:
        """Forget all readings. The next one finds this state, and none may come before `floor`."""
        moments, row = prior.moments, np.zeros((1, self.ring.states.shape[1]))
        parts = moments._asdict() | {
            "counters": moments.counters[:2],
            "inputs": inputs,
            "loglike": np.array(loglike),
        }
        for name, values in (parts | {"memory": prior.memory, "noise_factors": prior.noise_factors}).items():
            row[0, self.state[name]] = values.ravel()
        reading = np.zeros((1, self.ring.readings.shape[1]))
        reading[0, [live.WHEN, live.SENSOR]] = math.nan, live.PRIOR
        self._hold(reading, row)
        ring = self.ring
        ring.before[:], ring.report[:] = [prior.previous_cov, prior.transition, prior.last_noise], np.nan
        ring.limits[live.FLOOR], ring.counts[live.ROWS] = floor, 0
        live.resume(ring)

    def prior(self, mean: Array | None, cov: Array | None) -> FilterState:
        """Return the state at a log's start, with the model's mean and covariance where none is given."""
        p, m, _, _ = self.fixed.shape
        state = FilterState.first(0 * self.fixed.start.flat, first_memory(self.fixed.rules), m, p)
        state.memory[:], moments, arrays = self.facts["first_memory"], state.moments, self.future.arrays
        moments.mean[:] = arrays["initial_state"] if mean is None else mean
        moments.cov[:] = arrays["initial_cov"] if cov is None else cov
        if cov is None and arrays["diffuse"]:
            if mean is not None:
                raise ValueError("The model's start is diffuse, so a state needs its state_cov.")
            moments.diffuse[:], moments.reach[:], moments.counters[UNRESOLVED] = np.eye(m), 1.0, m
        return self.fixed.algorithm.start(self.fixed.rules, state)

    def snapshot(self, notes: dict[str, Any]) -> Snapshot:
        """Return all of the filter as plain data."""
        (readings, states), ring = self._places(), self.ring
        arrays = {
            **self.future.arrays,
            **{f"readings.{name}": readings[:, part] for name, part in self.reading.items()},
            **{f"states.{name}": states[:, part] for name, part in self.state.items()},
            "before": ring.before.copy(),
            "report": ring.report.copy(),
            "floor": np.array(ring.limits[live.FLOOR]),
        }
        facts = self.facts | {"nobs": int(ring.counts[live.ROWS]), "notes": notes}
        return Snapshot(self.fixed, replace(self.future, arrays=arrays), facts)

    @classmethod
    def after(cls, fit: Fit, window: float) -> Self:
        """Return the memory at the end of a fit's last log, with that log's last `window` of readings."""
        schedule, fixed, endog = fit.problem.data.schedule, fit.passes.fixed, fit.passes.endog
        assert isinstance(schedule, LogSchedule)
        memory, last = cls(_blank_snapshot(fit, window)), schedule.spans[-1]
        times = schedule.times
        seconds = np.asarray(times if times.dtype == float else (times - times[-1]) / pd.Timedelta(seconds=1))
        early = np.flatnonzero(seconds[last] < seconds[-1] - window * (1 + 1e-9) - 1e-12 * abs(seconds[-1]))
        first = last.start + int(early.max(initial=0))
        floor = seconds[first] if first > last.start or (fit.problem.resume and not first) else -math.inf
        prior, earlier = fit.state_before(first), 0.0
        noises = [part.matrices["obs_cov"] for part in fixed.parts or [fixed]]
        # The first round finds how much of the log-likelihood came before these rows.
        for _ in range(2):
            memory.begin(prior, schedule.inputs[first], floor, earlier)
            for t in range(first, len(times)):
                number, inputs = int(schedule.sensors[t]), schedule.inputs[t] if schedule.renewed[t] else None
                span = schedule.channels[number].span if number < len(schedule.channels) else slice(0)
                cov = np.array([own[t % len(own), span, span] for own in noises]) if span.stop else None
                if memory.enter(number, float(seconds[t]), endog[t, span], cov, inputs):
                    raise memory.error()
            earlier = fit.llf - float(memory.ring.loglike[0])
        memory.ring.counts[live.ROWS] = np.sum(schedule.sensors < len(schedule.channels))
        return memory


def _one_reading(fixed: FixedFilter, future: Future) -> tuple[FixedFilter, Future]:
    """Return the filter of one reading, and what it keeps of its future. A whole has its first part's."""
    arrays, own = (future.parts or [future])[0].arrays, (fixed.parts or [fixed])[0].dynamics
    periods = own.periods if own else np.zeros(fixed.shape.series)
    # Without functions, a saved filter needs no model.
    dynamics = fixed.dynamics if future.arrays.get("has_functions") else None
    matrices = {name: matrix[-1:] for name, matrix in fixed.matrices.items()}
    kept = SavedRing(_kept(arrays) | {"periods": periods})
    return FixedFilter(matrices, fixed.rules, dynamics, fixed.start), kept


def _blank_snapshot(fit: Fit, window: float) -> Snapshot:
    """Return the live filter of a fit, without any state."""
    schedule, fixed = fit.problem.data.schedule, fit.passes.fixed
    assert isinstance(schedule, LogSchedule)
    facts = first_facts(fit.problem, fit.params) | {
        "sensors": [list(channel) for channel in schedule.channels],
        "inputs": list(schedule.input_names),
        "origin": None if schedule.times.dtype == float else index_to_text(schedule.times[-1:]),
        "window": window,
        "first_memory": first_memory(fixed.rules).tolist(),
    }
    return Snapshot(*converted(fixed, fit.future, _one_reading), facts)
