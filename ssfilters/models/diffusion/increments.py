"""A diffusion's sampled increments, as a model that takes one Euler step for each."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ssfilters.arrays import Array
from ssfilters.kernels.core import CLOCK, Core
from ssfilters.kernels.diffusion import Increments, advance_estimate, observe_increment
from ssfilters.kernels.records import Record
from ssfilters.kernels.runner import Attachment
from ssfilters.kernels.step import Step
from ssfilters.models.base import Model, as_endog
from ssfilters.models.diffusion.diffusion import Diffusion
from ssfilters.models.diffusion.equations import NAMES, Equations
from ssfilters.statespace.engine.realization import Realization
from ssfilters.statespace.online.course import Course, Place, Stretch
from ssfilters.theory.bounds import check_times


def _extended(edges: Array, intervals: int) -> Array:
    """Return the edges of at least so many intervals, going on at the last one's length."""
    return np.append(edges, edges[-1] + (edges[-1] - edges[-2]) * np.arange(1, intervals - len(edges) + 2))


def _ends_after(before: float, last: float, steps: int, given: Any) -> Array:
    """Return the times given, or else times that go on at the last interval's length."""
    ends = last + (last - before) * np.arange(1, steps + 1) if given is None else np.ravel(given)
    if len(ends) != steps:
        raise ValueError(f"times must hold {steps} values, not {len(ends)}.")
    return check_times(np.append(last, ends))[1:]


@dataclass(frozen=True)
class _Sampled:
    """The `Dynamics` of increments between `edges`, the first of which has the clock `first`."""

    diffusion: Diffusion
    edges: Array
    first: int
    periods: Array
    linearizes: bool = True

    def _slopes(self, equations: Equations, starts: Array) -> Array:
        constant = all(isinstance(equations.slopes[name], tuple | list) for name in NAMES)
        return np.array(
            [
                (equations.slope("drift", time)[1], equations.least_shown(time)[0])
                for time in starts[: 1 if constant else None]
            ]
        )

    def attach(self, core: Core, step: Step, dates: int) -> Attachment:
        edges = _extended(self.edges, max(int(core.counters[CLOCK]) - self.first, 0) + dates)
        equations, table = self.diffusion._equations(), np.zeros((len(edges) - 1, 4))
        table[:, 0] = edges[:-1]
        table[:, 1] = np.diff(edges)
        table[:, 2:] = self._slopes(equations, edges[:-1])
        functions, alive = equations.bind(1, 1)
        return Attachment(
            observe_increment,
            advance_estimate,
            Increments(core, step, functions, table, self.first),
            alive=alive,
        )

    def evaluate(self, name: str, states: Array, t: int) -> Array:
        raise NotImplementedError("A diffusion is simulated by its own simulate and study methods.")

    def load(self, record: Record) -> None:
        assert isinstance(record, Increments)
        equations = self.diffusion._equations()
        # Slopes can depend on the functions' own parameters, and not on σ or ρ.
        if equations.params:
            record.table[:, 2:] = self._slopes(equations, record.table[:, 0])
            record.functions.drifts.params[:-1] = record.functions.observations.params[:-1] = list(
                equations.params.values()
            )


@dataclass(frozen=True)
class Sampling(Course):
    """The last interval's length and the factor on the variances. The diffusion is not saved."""

    diffusion: Diffusion

    @classmethod
    def restore(cls, arrays: dict[str, Array], model: Any, params: dict[str, float]) -> Self:
        """Take the diffusion from the model given to `load`."""
        if not isinstance(model, IncrementModel):
            raise ValueError("The file holds a BoundOptimal filter. Pass one, on any data, as model=.")
        return cls(arrays, model._at(np.array([params[name] for name in model.param_names])))

    @property
    def needs(self) -> tuple[str, ...]:
        """The arguments that `ahead` takes."""
        return ("times",)

    def ahead(self, now: Realization, steps: int, place: Place, given: dict[str, Any]) -> Stretch:
        """Return the intervals that end at the times given."""
        before = place.last - self.arrays["usual"]
        edges = np.append(place.last, _ends_after(before, place.last, steps, given.get("times")))
        noises = np.array(list(map(self.diffusion._equations().noises, edges[:-1])))
        state_cov, obs_cov = (self.arrays["scale"] * noises.T**2 * np.diff(edges))[..., None, None]
        dynamics = _Sampled(self.diffusion, edges, place.clock, np.zeros(1))
        return Stretch({"state_cov": state_cov, "obs_cov": obs_cov}, None, dynamics, pd.Index(edges[1:]))


class IncrementModel(Model):
    """A diffusion's increments, with the Euler step of each interval."""

    _keeps_own_dates = True
    _future_arguments = ("times",)
    _clock = 0

    def __init__(
        self, endog: Any, diffusion: Diffusion, times: Any, step: float | None, start: float = 0.0
    ) -> None:
        endog = as_endog(endog, keep_dates=True)
        if times is None and step is None and not pd.api.types.is_float_dtype(getattr(endog, "index", None)):
            raise ValueError(
                "Give the increments' times: as step=, as the end of each in times=, or as an index of "
                "floats."
            )
        ends = check_times(
            times
            if times is not None
            else start + step * np.arange(1, len(endog) + 1)
            if step
            else endog.index
        )
        if len(ends) != len(endog) or np.size(endog) != len(endog) or ends[0] <= start:
            raise ValueError(
                "The increments must be one series, each with the time at which it ends, after t = "
                f"{start:g}."
            )
        self._diffusion, self._edges, self._step = diffusion, np.r_[start, ends], step
        with warnings.catch_warnings():
            # statsmodels warns that it cannot forecast from such an index, which this model can.
            warnings.simplefilter("ignore", ValueWarning)
            super().__init__(
                endog.set_axis(pd.Index(ends, name="time")) if hasattr(endog, "index") else endog, k_states=1
            )
        self._state_names, equations = ["state"], diffusion._equations()
        self._declare(diffusion._declared, [])
        self.ssm["selection"] = np.eye(1)
        self.ssm.initialize_known([equations.mean], [[equations.variance]])
        self.update(self.start_params)

    def _noises(self, params: Array, edges: Array) -> dict[str, Array]:
        values, noises = dict(zip(self.param_names, params, strict=True)), {}
        for name, matrix in (("sigma", "state_cov"), ("rho", "obs_cov")):
            given = values.get(name, self._diffusion._arguments[name])
            sizes = np.array([given(time) for time in edges[:-1]]) if callable(given) else given
            noises[matrix] = (sizes**2 * np.diff(edges))[None, None]
        return noises

    def update(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, complex_step: bool = False
    ) -> Array:
        values: Array = self.handle_params(params, transformed=transformed, includes_fixed=includes_fixed)
        for name, matrix in self._noises(values, self._edges).items():
            self.ssm[name] = matrix
        return values

    def _at(self, values: Array) -> Diffusion:
        return self._diffusion.at(dict(zip(self.param_names, values.tolist(), strict=True)))

    def _dynamics(self, values: Array) -> _Sampled:
        return _Sampled(self._at(values), self._edges, self._clock, np.zeros(1))

    def _course(self, values: Array, scale: float) -> tuple[Course, Any]:
        arrays = {"usual": np.array(self._edges[-1] - self._edges[-2]), "scale": np.array(scale)}
        return Sampling(arrays, self._at(values)), pd.Index(self._edges[-1:])

    def _edges_ahead(self, steps: int, options: dict[str, Any]) -> Array:
        return np.append(
            self._edges, _ends_after(self._edges[-2], self._edges[-1], steps, options.get("times"))
        )

    def _future_index(self, steps: int, options: dict[str, Any]) -> Any:
        return pd.Index(self._edges_ahead(steps, options)[-steps:])

    def _future_dynamics(self, values: Array, steps: int, options: dict[str, Any]) -> _Sampled:
        return _Sampled(self._at(values), self._edges_ahead(steps, options), self._clock, np.zeros(1))

    def _get_extension_time_varying_matrices(
        self, params: Array, exog: Any, steps: int, extend_kwargs: Any = None, **options: Any
    ) -> dict[str, Array]:
        return self._noises(params, self._edges_ahead(steps, options)[-steps - 1 :])

    def _appended_arguments(self, options: dict[str, Any]) -> dict[str, Any]:
        return {"times": np.r_[self._edges[1:], options["times"]], "start": self._edges[0]}

    def _extended_arguments(self) -> dict[str, Any]:
        return {"start": self._edges[-1]}

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Self:
        return type(self)(
            endog,
            self._diffusion,
            options.get("times"),
            options.get("step", self._step),
            options.get("start", 0.0),
        )
