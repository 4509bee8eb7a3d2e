"""A nonlinear model from plain functions."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg

from ssfilters.arrays import Array
from ssfilters.fitting.parameters import Parameter
from ssfilters.kernels import nonlinear
from ssfilters.kernels.core import Core, check_dense
from ssfilters.kernels.functions import UserFunction, params_class
from ssfilters.kernels.records import Record
from ssfilters.kernels.runner import Attachment
from ssfilters.kernels.step import Step
from ssfilters.models.base import Model, as_endog, as_matrices
from ssfilters.models.covariance import Covariance, as_covariances, check_covariances
from ssfilters.options import choose
from ssfilters.statespace.search.criteria import mean_squared_changes

Function = Callable[[Array, Any, int], Any]
_METHODS = {
    "extended": nonlinear.EXTENDED,
    "statistical": nonlinear.STATISTICAL,
    "unscented": nonlinear.UNSCENTED,
}


@dataclass(frozen=True)
class SigmaPoints:
    """Van der Merwe's scaled sigma points for L states, which lie α √(L + offset) deviations out.

    `offset` is the transform's own κ. By default it is 3 − L, and `beta` is the least that keeps every
    covariance positive semidefinite.
    """

    alpha: float = 1.0
    beta: float | None = None
    offset: float | None = None

    def _weights(self, states: int) -> Array:
        square = self.alpha**2 * (3 if self.offset is None else states + self.offset)
        if not square > 0:
            raise ValueError(f"Sigma points need alpha other than 0, and an offset above −{states}.")
        beta = max(0.0, self.alpha**2 - square / states) if self.beta is None else self.beta
        return np.array([math.sqrt(square), beta - self.alpha**2])


@dataclass(frozen=True)
class _Functions:
    """A nonlinear model's `Dynamics`."""

    functions: dict[str, UserFunction]
    values: Array
    moved: Any
    method: int
    weights: Array
    periods: Array
    linearizes: bool = True

    def _evaluation(self, points: int, states: int, size: int) -> nonlinear.Evaluation:
        arrays = np.zeros((points, states)), np.zeros((points, size)), self.values.copy(), np.zeros(1)
        return nonlinear.Evaluation(*arrays, self.moved, np.zeros(1, np.int64))

    def _part(self, number: int, name: str, m: int, periods: Array, alive: list[Any]) -> nonlinear.Linearized:
        size, jacobian = periods.size, self.functions.get(name + "_jacobian")
        values = self._evaluation(1 if jacobian else 2 * m + 1, m, size)
        slopes = self._evaluation(1, m, size * m)
        bound = self.functions[name].bind(values), jacobian.bind(slopes) if jacobian else (0, None)
        alive.append(bound)
        arrays = np.zeros(size), np.zeros((size, m)), np.zeros((size, size))
        return nonlinear.Linearized(number, bound[0][0], values, bound[1][0], slopes, periods, *arrays)

    def attach(self, core: Core, step: Step, dates: int) -> Attachment:
        m, alive = core.states, list[Any]()
        parts = (
            self._part(0, "transition", m, np.zeros(m), alive),
            self._part(1, "observation", m, self.periods, alive),
        )
        record = nonlinear.Nonlinear(
            core, step, self.method, self.weights, np.zeros((m, m)), np.zeros((m, m)), *parts
        )
        return Attachment(nonlinear.observe, nonlinear.advance, record, nonlinear.refine, alive)

    def load(self, record: Record) -> None:
        assert isinstance(record, nonlinear.Nonlinear)
        for part in (record.transition, record.observation):
            part.evaluation.params[:] = part.jacobian_evaluation.params[:] = self.values

    def evaluate(self, name: str, states: Array, t: int) -> Array:
        call = self._evaluation(
            len(states), states.shape[1], states.shape[1] if name == "transition" else self.periods.size
        )
        call.points[:], call.counters[0] = states, t
        self.functions[name].apply(call)
        if call.status[0] or not np.isfinite(call.values).all():
            raise ValueError(
                f"{name} failed, or returned NaN or a wrong shape, for a simulated state at step {t}."
            )
        return call.values


def _check_signature(name: str, function: Any) -> None:
    try:
        inspect.signature(function).bind("state", "params", "t")
    except TypeError as error:
        raise TypeError(f"{name} must be a function of (state, params, t): {error}.") from None
    except ValueError:
        # A compiled function may not tell its signature.
        pass


class NonlinearModel(Model):
    """x⁺ = transition(x, params, t) + η and y = observation(x, params, t) + ε.

    The functions return a number, a tuple, a list or an array. A tuple is fastest. `params` is a named
    tuple: `params.a`, `params["a"]` and `params[0]` all work. `t` counts dates from 0.

    Parameters
    ----------
    endog
        The observations, a row for each date. NaN marks a missing value.
    obs_cov, state_cov
        Arrays, which are held fixed, or `Estimate`.
    initial_state, initial_cov
        The state at the first observation, before it is seen.
    params
        The parameters to estimate: each name with a start value or a `Parameter`.
    linearization
        `"unscented"`, `"statistical"` or `"extended"`.
    transition_jacobian, observation_jacobian
        For the extended filter. Without them it takes central differences.
    angles
        The series that are angles, by name or position: a list for radians, or a mapping to the full
        turn, such as `{"bearing": 360}`. Their innovations take the short way round.
    sigma_points
        Where the unscented and statistical filters evaluate the functions.
    state_names
        Names for the states.
    """

    def __init__(
        self,
        endog: Any,
        *,
        transition: Function,
        observation: Function,
        obs_cov: Any,
        state_cov: Any,
        initial_state: Any,
        initial_cov: Any,
        params: Mapping[str, float | Parameter] | None = None,
        linearization: str = "unscented",
        transition_jacobian: Function | None = None,
        observation_jacobian: Function | None = None,
        angles: Sequence[int | str] | Mapping[Any, float] = (),
        sigma_points: SigmaPoints | None = None,
        state_names: Sequence[str] | None = None,
        _dual: Mapping[str, tuple[float, Any]] | None = None,
    ) -> None:
        self._arguments = {
            name: value for name, value in locals().items() if name not in ("self", "endog", "__class__")
        }
        choose("linearization", linearization, _METHODS)
        declared = {
            name: p if isinstance(p, Parameter) else Parameter(float(p)) for name, p in (params or {}).items()
        }
        dual, own = dict(_dual or {}), np.size(initial_state)
        check_dense(own)
        super().__init__(as_endog(endog), k_states=own + len(dual))
        self._state_names = self._name_states(state_names, own) + list(dual)
        self._starts = np.array([p.start for p in declared.values()], dtype=float)
        self._is_free = np.array([name not in dual for name in declared], bool)
        self._moved = np.array([list(declared).index(name) for name in dual], np.int64)
        self._periods = self._turns(angles)
        self._weights = (sigma_points or SigmaPoints())._weights(self.k_states)
        mean = as_matrices("initial_state", initial_state, (own,), None)[:, 0]
        cov = as_covariances("initial_cov", initial_cov, own, None)
        check_covariances("initial_cov", cov)
        names = ["transition", "observation"]
        if linearization == "extended" and not dual:
            names += [name + "_jacobian" for name in names if self._arguments[name + "_jacobian"]]
        for name in names:
            _check_signature(name, self._arguments[name])
        self._functions = {
            name: UserFunction(name, self._arguments[name], tuple(declared), name == "transition")
            for name in names
        }
        self._check_functions(mean, params_class(tuple(declared))(*self._starts))
        changes, dates = mean_squared_changes(self.endog), self.nobs
        guess = np.minimum(np.where(np.diag(cov[0]) > 0, np.diag(cov[0]), np.inf), changes.mean()) / 30
        shocks = list(state_names or map(str, range(own)))
        covariances = [
            Covariance("obs_cov", obs_cov, self._series, changes / 3, dates, self._date),
            Covariance("state_cov", state_cov, shocks, guess, dates, self._date),
            *(
                Covariance(f"drift_cov.{name}", noise, [name], np.array([1e-4 * var]), dates, self._date)
                for name, (var, noise) in dual.items()
            ),
        ]
        self._declare({name: p for name, p in declared.items() if name not in dual}, covariances)
        self.ssm["selection"] = np.eye(self.k_states)
        start_cov = linalg.block_diag(cov[0], *(variance for variance, _ in dual.values()))
        self.ssm.initialize_known(np.append(mean, self._starts[self._moved]), start_cov)
        self.update(self.start_params)

    def _turns(self, angles: Any) -> Array:
        periods, series = np.zeros(self.k_endog), self._series
        for name, turn in (
            angles if isinstance(angles, Mapping) else dict.fromkeys(angles, 2 * math.pi)
        ).items():
            if name not in (*series, *range(len(series))) or not turn > 0:
                raise ValueError(
                    f"angles needs series out of {series}, each with a positive turn, not {name!r}: {turn}."
                )
            periods[series.index(name) if isinstance(name, str) else name] = turn
        return periods

    def _check_functions(self, state: Array, params: Any) -> None:
        """Call each function once in Python, where a mistake in it gives an ordinary traceback."""
        for name, wrapped in self._functions.items():
            shape = (
                state.size if name.startswith("transition") else self.k_endog,
                *state.shape[: "jacobian" in name],
            )
            found = np.shape(wrapped.function(state.copy(), params, 0))
            if [size for size in found if size != 1] != [size for size in shape if size != 1]:
                raise ValueError(f"{name} must return the shape {shape}, but gave {found} at step 0.")

    def update(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, complex_step: bool = False
    ) -> Array:
        """Put the covariances' parameters in the matrices."""
        values: Array = self.handle_params(params, transformed=transformed, includes_fixed=includes_fixed)
        obs_cov, own, *drifts = self._covariance_matrices(values)
        state_cov = np.zeros((self.k_states, self.k_states, own.shape[-1]), values.dtype)
        state_cov[: len(own), : len(own)] = own
        for place, drift in enumerate(drifts, start=len(own)):
            state_cov[place, place] = drift[0, 0]
        self.ssm["obs_cov"], self.ssm["state_cov"] = obs_cov, state_cov
        return values

    def _dynamics(self, values: Array) -> _Functions:
        params = self._starts.copy()
        params[self._is_free] = values[: len(self._named)]
        return _Functions(
            self._functions,
            params,
            self._moved,
            _METHODS[self._arguments["linearization"]],
            self._weights,
            self._periods,
        )

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Self:
        """Return the same model for other data. Options replace the constructor's arguments."""
        if exog is not None:
            raise ValueError("A NonlinearModel has no regressors. Let its functions look them up by t.")
        return type(self)(endog, **{**self._arguments, **options})

    def dual(self, *names: str, initial_var: Any = 1.0, drift_var: Any = 0.0) -> Self:
        """Return the model with these parameters moved into the state, to be estimated as it runs.

        They start at their start values, and their bounds no longer apply. With no names, all move.

        Parameters
        ----------
        initial_var
            Their variance at the first date: one number, or one for each.
        drift_var
            The variance of their steps, likewise, or `Estimate()`. At zero they are constant, and
            `Suboptimal` can catch their jumps.
        """
        names = names or tuple(self._named)
        if unknown := [name for name in names if name not in self._named] or not names:
            raise ValueError(f"dual needs some of the parameters {list(self._named)}, not {unknown}.")
        variances, drifts = (
            np.broadcast_to(np.array(given, object), len(names)) for given in (initial_var, drift_var)
        )
        if not all(0 <= variance < math.inf for variance in variances):
            raise ValueError(f"initial_var must be finite and not negative, not {initial_var}.")
        moved = {
            name: (float(variance), drift)
            for name, variance, drift in zip(names, variances, drifts, strict=True)
        }
        return self.clone(self.data.orig_endog, _dual={**(self._arguments["_dual"] or {}), **moved})
