"""The filter of a diffusion whose error bound is the least."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ssfilters.arrays import Array
from ssfilters.filters.adaptive import choose
from ssfilters.filters.gain_scaled import GainScaled
from ssfilters.kernels.core import CLOCK, Core, Moments
from ssfilters.kernels.diffusion import Increments, advance_estimate, observe_increment
from ssfilters.kernels.records import Record
from ssfilters.kernels.runner import Attachment, Carry
from ssfilters.kernels.step import Step
from ssfilters.models.base import Model, as_endog
from ssfilters.models.diffusion import Diffusion
from ssfilters.models.equations import NAMES, Equations
from ssfilters.statespace.results import FilterResults
from ssfilters.theory.bounds import check_times


def _extended(edges: Array, intervals: int) -> Array:
    """Return the edges of at least so many intervals, going on at the last one's length."""
    return np.append(edges, edges[-1] + (edges[-1] - edges[-2]) * np.arange(1, intervals - len(edges) + 2))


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
        table[:, 0], table[:, 1], table[:, 2:] = (
            edges[:-1],
            np.diff(edges),
            self._slopes(equations, edges[:-1]),
        )
        functions, alive = equations.bind(1, 1)
        return Attachment(
            observe_increment,
            advance_estimate,
            Increments(core, step, functions, table, self.first),
            alive=alive,
        )

    def load(self, record: Record) -> None:
        assert isinstance(record, Increments)
        equations = self.diffusion._equations()
        # Slopes can depend on the functions' own parameters, and not on σ or ρ.
        if equations.params:
            record.table[:, 2:] = self._slopes(equations, record.table[:, 0])
            record.functions.drifts.params[:-1] = record.functions.observations.params[:-1] = list(
                equations.params.values()
            )


class _IncrementModel(Model):
    """A diffusion's increments, with the Euler step of each interval."""

    _keeps_own_dates = True
    _clock = 0

    def __init__(
        self, endog: Any, diffusion: Diffusion, times: Any, step: float | None, start: float = 0.0
    ) -> None:
        endog = as_endog(endog, keep_dates=True)
        if times is None and step is None and not pd.api.types.is_float_dtype(getattr(endog, "index", None)):
            raise ValueError(
                "Give the increments' times: as step=, as the end of each in times=, or as an index "
                "of floats."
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

    def _future_index(self, steps: int, options: dict[str, Any]) -> Any:
        given = options.get("times")
        return pd.Index(
            _extended(self._edges, self.nobs + steps)[-steps:] if given is None else given, dtype=float
        )

    def _get_extension_time_varying_matrices(
        self, params: Array, exog: Any, steps: int, extend_kwargs: Any = None, **options: Any
    ) -> dict[str, Array]:
        return self._noises(params, _extended(self._edges, self.nobs + steps)[-steps - 1 :])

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


class BoundOptimal(GainScaled):
    """dx̂ = drift dt + κ k (dy − observation dt) with k = b₋ u/ρ², on sampled increments of y.

    Each interval is one Euler step, so it must be short against the drift's and the filter's time scales.
    A row's state is that at the start of its interval. Its variance is the upper bound for the gain in
    use, so intervals are cautious. The parameters are the diffusion's, and κ.

    Parameters
    ----------
    endog
        The increments of y, from t = 0 on.
    diffusion
        A `Diffusion`.
    step, times
        The intervals' common length, or the time at which each ends. By default, the index of `endog`.
    kappa
        A scale on the gain. `None` estimates it.
    gain
        `"bound"`, or the `"kalman"` or `"steady"` filter of the diffusion's linear part.
    """

    def __init__(
        self,
        endog: Any,
        diffusion: Diffusion,
        *,
        step: float | None = None,
        times: Any = None,
        kappa: float | None = 1.0,
        gain: str = "bound",
    ) -> None:
        choose("gain", gain, ("bound", "kalman", "steady"))
        if gain != "bound":
            part, given = diffusion._linear_part(), diffusion._arguments
            options = {name: given[name] for name in ("sigma", "rho", "initial_mean", "initial_var")}
            options |= {"initial_var": part.limit(diffusion._equations())} if gain == "steady" else {}
            linear = Diffusion.linear_plus_fading(
                part.drift.coefficient, part.observation.coefficient, **options
            )
            diffusion = linear.at(diffusion._values)
        super().__init__(_IncrementModel(endog, diffusion, times, step), kappa)
        self._check_slopes(self.filter(self.start_params))

    def _check_slopes(self, results: FilterResults) -> None:
        dates, history = (
            np.unique(np.linspace(0, self.nobs - 1, 50).astype(int)),
            results.filter_results._history,
        )
        states, reach = (
            history.filtered_states[dates, 0],
            3 * np.sqrt(results.filtered_state_cov[0, 0, dates]),
        )
        equations = self.model._at(self._model_values(results._values))._equations()
        equations.check_slopes(self.model._edges[dates], states - reach, states + reach)

    def fit(self, *arguments: Any, **options: Any) -> Any:
        """Estimate the free parameters, and check the slopes where the estimates go. See `Kalman.fit`."""
        results = super().fit(*arguments, **options)
        if isinstance(results, FilterResults):
            self._check_slopes(results)
        return results

    def _restart(self, resume: Carry | None) -> None:
        self.model._clock = int(Moments.of(resume.moments, 1).counters[CLOCK]) if resume else 0
        super()._restart(resume)

    @property
    def _model_name(self) -> list[str]:
        return ["Diffusion"]

    def _explain(self, results: FilterResults) -> list[str]:
        caution = (
            "" if self.model._diffusion.proved else " The slopes were estimated, so the bound is not proved."
        )
        return [
            f"The state's variance, {results.filtered_state_cov[0, 0, -1]:.4g} at the last date, is a "
            f"bound on its mean squared error.{caution}"
        ]
