"""Two ways to turn parameters into a constant gain and a first state."""

import functools
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from ssfilters.adapters.model import BoundModel
from ssfilters.api.filter import Filter
from ssfilters.arrays import Array, Mask
from ssfilters.core.model import SystemValues
from ssfilters.core.structure import FirstCycle, Gains, Structure
from ssfilters.fitting.parameters import Parameter
from ssfilters.gaussian.horizon import reach
from ssfilters.kernels.workspace import split_system
from ssfilters.models.structural import StructuralModel
from ssfilters.theory.steady import UNIT, spectral_radius

_MANY_STATES = 60


class Point(NamedTuple):
    """The model's own parameters, its system there, and the gain's parameters."""

    values: Array
    system: SystemValues
    own: Array


class GainForm(Protocol):
    """How a model's constant gain depends on parameters. It holds nothing of the data."""

    parameters: dict[str, Parameter]

    def gain(self, model: BoundModel, point: Point) -> Array:
        """Return G, which is NaN where the filter would be unstable."""

    def first_state(self, model: BoundModel, point: Point) -> Array:
        """Return the state at the first date, from the data of the `burn`."""

    def burn(self, endog: Array) -> int:
        """Return the count of first dates that the first state takes."""

    def starts(self, model: BoundModel) -> tuple[Array, Array]:
        """Return start values of the model's own parameters, and rows of those of the gain's."""


@functools.lru_cache(maxsize=4)
def _first_cycle(structure: Structure, dates: bytes) -> FirstCycle:
    return structure.first_cycle(np.frombuffer(dates, np.intp))


class SmoothingGain:
    """The gain of a `StructuralModel`, with one share of the innovation for each of its parts."""

    def __init__(self, model: StructuralModel) -> None:
        self._form = form = model.__structure__(model.start_params)[0]
        seasons, share = (
            [f"season.{period:g}" for period in form.periods],
            functools.partial(Parameter, bounds=(0, 1)),
        )
        # The seasons are stable while their gains add up to less than 2.
        most = min(1.0, 1.99 / max(len(seasons), 1))
        self.parameters = {
            "gain.level": share(0.1),
            **({"gain.trend": share(0.001)} if model.__slope_wanders__() else {}),
            **{f"gain.{name}": Parameter(0.15, (0, most)) for name in seasons},
            **({"gain.ar": share(0.8)} if form.lags else {}),
            **({"start.trend": share(0.3)} if form.sloped else {}),
            **{f"start.{name}": share(0.7) for name in seasons},
        }

    def _read(self, own: Array, kind: str) -> tuple[dict[str, float], Array]:
        named = dict(zip(self.parameters, own.tolist(), strict=True))
        return named, np.array([named[f"{kind}.season.{period:g}"] for period in self._form.periods])

    def gain(self, model: BoundModel, point: Point) -> Array:
        """Return G. Only an autoregression that swings can make it unstable."""
        (named, seasons), (form, damping, ar) = (
            self._read(point.own, "gain"),
            model.source.__structure__(point.values),
        )
        gains = Gains(named["gain.level"], named.get("gain.trend", 0.0), seasons, named.get("gain.ar", 0.0))
        gain = form.gain(gains, damping, ar)[:, None]
        if form.lags > 1 or (ar < 0).any():
            plain = Structure(form.sloped, lags=form.lags)
            first = plain.gain(gains._replace(seasons=np.zeros(0)), damping, ar)[:, None]
            gain *= _unless_unstable(plain.transition(damping, ar), plain.design[None], first)
        return np.asarray(gain)

    def first_state(self, model: BoundModel, point: Point) -> Array:
        """Return the least-squares state of the first cycle, shrunk by the `start` shares."""
        values = model.data.endog[:, 0] - point.system.matrices["obs_intercept"][:, 0]
        dates = np.flatnonzero(np.isfinite(values))[: self._form.start_dates]
        named, seasons = self._read(point.own, "start")
        cycle = _first_cycle(self._form, dates.tobytes())
        return self._form.first_state(cycle, values, named.get("start.trend", 0.0), seasons)

    def burn(self, endog: Array) -> int:
        """Return the dates of the first cycle."""
        return _dates_until(endog, self._form.start_dates)

    def starts(self, model: BoundModel) -> tuple[Array, Array]:
        """Start from a slow level and, unless a long season makes that costly, from a quick one."""
        first = np.array([parameter.start for parameter in self.parameters.values()])
        return model.start_params, np.array([first, [0.8, *first[1:]]])[
            : 1 + (self._form.states < _MANY_STATES)
        ]


def _dates_until(endog: Array, values: int) -> int:
    """Return how many dates it takes to see so many values."""
    return min(int(np.searchsorted(np.isfinite(endog).sum(axis=1).cumsum(), values)) + 1, len(endog)) * (
        values > 0
    )


def _unless_unstable(transition: Array, design: Array, gain: Array) -> float:
    loop = transition - gain @ design @ transition
    return 1.0 if np.isfinite(loop).all() and spectral_radius(loop) <= 1 + UNIT else np.nan


def _effects(matrices: Mapping[str, Array]) -> Array:
    """Return what a correction of each state, by column, does to the later series."""
    transition = matrices["transition"][0]
    return reach(matrices["design"][0] @ transition, transition, len(transition)).reshape(-1, len(transition))


class FreeGain:
    """The gain of any linear model, entry by entry. A state whose correction others could make gets none."""

    def __init__(self, model: BoundModel, values: Array) -> None:
        start = model.system(values).start
        self._diffuse: Mask = start < 0
        self._stationary: Mask = start > 0
        effects = _effects(model.matrices(values))
        effects = effects / np.where(effects.any(axis=0), np.abs(effects).max(axis=0), 1.0)
        self._states: list[int] = []
        for j in range(effects.shape[1]):
            if np.linalg.matrix_rank(effects[:, [*self._states, j]], rtol=1e-9) > len(self._states):
                self._states.append(j)
        series, states = model.data.series.names, model.state_names
        self.parameters = {
            f"gain.{states[j]}" + f".{name}" * (len(series) > 1): Parameter(0.0)
            for j in self._states
            for name in series
        }

    def gain(self, model: BoundModel, point: Point) -> Array:
        """Return G."""
        design, transition = point.system.matrices["design"][0], point.system.matrices["transition"][0]
        gain = np.zeros(design.T.shape)
        gain[self._states] = point.own.reshape(-1, len(design))
        return gain * _unless_unstable(transition, design, gain)

    def first_state(self, model: BoundModel, point: Point) -> Array:
        """Return the model's own first mean, with its diffuse states fitted to the first values."""
        found, matrices, own = point.system, point.system.matrices, self._stationary
        design, transition, drifts = (
            matrices["design"][0],
            matrices["transition"][0],
            matrices["state_intercept"],
        )
        state = split_system(found.shape, found.flat).initial_state.copy()
        state[own] += linalg.lstsq(np.eye(own.sum()) - transition[np.ix_(own, own)], drifts[0, own])[0]
        if dates := self.burn(model.data.endog):
            errors, expected = (model.data.endog - matrices["obs_intercept"])[:dates], state
            for t in range(dates):
                errors[t] -= design @ expected
                expected = transition @ expected + drifts[t % len(drifts)]
            rows, seen = reach(design, transition, dates)[..., self._diffuse], np.isfinite(errors)
            state[self._diffuse] += linalg.lstsq(rows[seen], errors[seen])[0]
        return state

    def burn(self, endog: Array) -> int:
        """Return the dates that give a value for each diffuse state."""
        return _dates_until(endog, int(self._diffuse.sum()))

    def starts(self, model: BoundModel) -> tuple[Array, Array]:
        """Start from the last gain of the Kalman fit, and from that of the model's own start values."""
        kalman, rows = Filter(model.source), []
        values = kalman.fit(return_params=True)
        for passes in (kalman.filter(at).__fit__().passes for at in (values, kalman.start_params)):
            seen, effects = passes.counted.sum(axis=1), _effects(passes.fixed.matrices)
            gain = passes.history.gains[len(seen) - 1 - np.argmax(seen[::-1])]
            rows.append(linalg.lstsq(effects[:, self._states], effects @ gain)[0].ravel())
        return values, np.array(rows)
