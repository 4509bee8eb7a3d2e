"""A linear model in continuous time, observed at uneven times."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from ssfilters.arrays import Array
from ssfilters.core.declared import Declared
from ssfilters.core.estimate import Covariance
from ssfilters.core.fixed import FixedFilter
from ssfilters.core.future import Future, Horizon, Inputs, PartialTransition, Position, future_rows
from ssfilters.core.times import as_times, step_lengths, times_after
from ssfilters.estimation.criteria import mean_squared_changes
from ssfilters.kernels.discretization import discretize_steps
from ssfilters.kernels.workspace import check_dense
from ssfilters.models.base import Model, as_endog, as_inputs, as_matrices, constructor_arguments, count_states
from ssfilters.models.start import first_moments, shock_guess


def discretize(drift: Array, intercept: Array, diffusions: Array, gaps: Array) -> tuple[Array, Array, Array]:
    """Return e^(A h), ∫ e^(A s) c ds, and ∫ e^(A s) Q e^(A's) ds for each Q, with the gaps h first.

    Van Loan's exponential overflows on a long gap, so it is taken over a short one, which is then doubled.
    """
    m, (lengths, places) = len(drift), np.unique(gaps, return_inverse=True)
    halvings = max(0, math.ceil(math.log2(max(np.abs(drift).sum(axis=1).max() * lengths[-1], 1.0))))
    short = lengths[:, None, None] / 2**halvings
    size = np.abs(intercept).max() or 1.0
    moved = linalg.expm(short * np.block([[drift, intercept[:, None] / size], [np.zeros((1, m + 1))]]))
    transition, shift = moved[:, :m, :m], size * moved[:, :m, m:]
    noises = np.zeros((len(diffusions), len(lengths), m, m))
    for noise, cov in zip(noises, diffusions, strict=True):
        size = np.abs(cov).max() * short.max() or 1.0
        van_loan = linalg.expm(short * np.block([[-drift, cov / size], [0 * drift, drift.T]]))
        noise[:] = size * transition @ van_loan[:, :m, m:]
    for _ in range(halvings):
        noises = noises + transition @ noises @ transition.mT
        transition, shift = transition @ transition, shift + transition @ shift
    return transition[places], shift[places, :, 0], (0.5 * (noises + noises.mT))[:, places].swapaxes(0, 1)


def _input_effects(drift: Array, input_matrix: Array, gaps: Array, inputs: Array) -> Array:
    """Return ∫ e^(A s) B u ds for each gap, over which its row of inputs is held."""
    return discretize_steps(drift, input_matrix, 0 * drift, gaps, inputs)[1]


class _ContinuousFuture(Future, name="Continuous"):
    """A, c and the diffusion's covariance, with the usual gap and the unit of time in seconds.

    A model with inputs also has B, and those that are `held` since the last time.
    """

    @property
    def needs(self) -> tuple[str, ...]:
        """The inputs that `ahead` takes."""
        return ("times", "inputs") if "held" in self.arrays else ("times",)

    def ahead(self, now: FixedFilter, steps: int, position: Position, inputs: Inputs) -> Horizon:
        """Discretise the gaps up to the times given. The one after the last is not known, so it is zero."""
        arrays, unit, future = self.arrays, pd.Timedelta(seconds=float(self.arrays["unit"])), None
        times, gaps = times_after(position.last, float(arrays["usual"]), steps, inputs.get("times"), unit)
        gaps = np.append(gaps, 0.0)
        transition, intercept, noises = discretize(arrays["drift"], arrays["intercept"], arrays["cov"], gaps)
        if "held" in arrays:
            rows = future_rows("inputs", inputs.get("inputs"), steps, arrays["held"].size)
            held = np.vstack([arrays["held"], rows])
            intercept += _input_effects(arrays["drift"], arrays["input_matrix"], gaps, held)
            future = _ContinuousFuture(arrays | {"held": rows[-1].copy()})
        later = {"transition": transition[1:], "state_intercept": intercept[1:], "state_cov": noises[1:, 0]}
        partial = PartialTransition(transition[0], intercept[0], noises[0, 0])
        return Horizon(later, partial, times=times, future=future, bridge=partial.matrices)


class ContinuousModel(Model):
    """dx = (A x + c + B u) dt + dW and y = Z x + ε at the given times, discretised exactly.

    Forecasts, `append` and `extend` take the new `times`. Without them, forecasts go on at the median gap.

    Parameters
    ----------
    endog
        The observations, a row for each time. NaN marks a missing value.
    drift, drift_intercept, design
        A, c and Z.
    obs_cov, diffusion_cov
        The covariance of ε, and that of dW per unit of time: arrays, or `Estimate`.
    times
        Rising numbers or dates. By default, the index of `endog`.
    time_unit
        The unit of time, if the times are dates.
    initial_state, initial_cov, state_names
        As for `LinearModel`.
    inputs, input_matrix
        u, with a row for each time, and B. A row holds from its time until the next.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> walk = {"drift": 0, "design": 1, "obs_cov": 0, "diffusion_cov": 2}
    >>> results = ssf.ContinuousModel([1.0, 3.0, 2.0], times=[0, 0.5, 4], **walk).filter()
    >>> print(results.forecasts_error_cov[0, 0, 1:].round(6))
    [1. 7.]
    """

    _times: pd.Index
    # B and the inputs, if it has any.
    _control: tuple[Array, Array] | None = None

    def __init__(
        self,
        endog: Any,
        *,
        drift: ArrayLike,
        design: ArrayLike,
        obs_cov: Any,
        diffusion_cov: Any,
        times: Any = None,
        drift_intercept: Any = 0.0,
        time_unit: Any = "1D",
        initial_state: Any = None,
        initial_cov: Any = None,
        state_names: Sequence[str] | None = None,
        inputs: Any = None,
        input_matrix: ArrayLike | None = None,
    ) -> None:
        self._arguments = constructor_arguments(locals(), "endog", "times")
        endog, m = as_endog(endog, keep_dates=True), count_states("drift", drift)
        check_dense(m)
        if times is None and not hasattr(endog, "index"):
            raise ValueError("Pass times, or data whose index holds them.")
        self._times, self._unit = as_times(endog.index if times is None else times), pd.Timedelta(time_unit)
        if len(self._times) != len(endog):
            raise ValueError(f"There are {len(self._times)} times for {len(endog)} rows of data.")
        super().__init__(endog.set_axis(self._times) if hasattr(endog, "index") else endog, k_states=m)
        self._state_names = self._name_states(state_names, m)
        self._drift = (
            as_matrices("drift", drift, (m, m), None)[..., 0],
            as_matrices("drift_intercept", drift_intercept, (m,), None)[:, 0],
        )
        self.ssm["design"] = as_matrices("design", design, (self.k_endog, m), None)
        self.ssm["selection"] = np.eye(m)
        # The last gap is not known yet, so the last prediction stays at the last time.
        gaps = np.append(step_lengths(self._times, self._unit), 0.0)
        changes = mean_squared_changes(self.endog)
        self._usual = float(np.median(gaps[:-1])) if self.nobs > 1 else math.nan
        typical = self._usual if self.nobs > 1 else 1.0
        usual = linalg.expm(self._drift[0] * typical)[..., None]
        guess = shock_guess(self.ssm.design, usual, self.ssm.selection, changes) / typical
        shocks = list(state_names or map(str, range(m)))
        diffusion = Covariance("diffusion_cov", diffusion_cov, shocks, guess, None, self._date)
        noise = Covariance("obs_cov", obs_cov, self._series, changes / 3, None, self._date)
        self._declare(Declared({}, [noise, diffusion]))
        # The discrete noise is linear in the diffusion's parameters.
        units = np.eye(len(diffusion.names)) if diffusion.names else np.zeros((1, 0))
        self._basis = np.array([diffusion.matrices(unit)[0] for unit in units])
        transition, intercept, self._noises = discretize(*self._drift, self._basis, gaps)
        if inputs is not None or input_matrix is not None:
            if inputs is None or input_matrix is None:
                raise ValueError("inputs and input_matrix go together. Give both, or neither.")
            rows = as_inputs(inputs, self.nobs)
            self._control = as_matrices("input_matrix", input_matrix, (m, rows.shape[1]), None)[..., 0], rows
            intercept += _input_effects(self._drift[0], self._control[0], gaps, rows)
        self.ssm["transition"], self.ssm["state_intercept"] = np.moveaxis(transition, 0, -1), intercept.T
        self._begin(first_moments(m, initial_state, initial_cov, usual))

    def _weighted(self, noises: Array, values: Array) -> Array:
        weights = values[self._parameters.spans[1]]
        return np.asarray(np.einsum("tkij,k->tij", noises, weights if weights.size else np.ones(1)))

    def _entries(self, values: Array) -> dict[str, Array]:
        obs_cov = self._parameters.covariance_matrices(values)[0]
        return {"obs_cov": obs_cov, "state_cov": self._weighted(self._noises, values)}

    def _future(self, values: Array, scale: float) -> Future:
        cov = scale * self._weighted(self._basis[None], values)
        times = {"usual": np.array(self._usual), "unit": np.array(self._unit.total_seconds())}
        arrays = {"drift": self._drift[0], "intercept": self._drift[1], "cov": cov, **times}
        if self._control is not None:
            arrays |= {"input_matrix": self._control[0], "held": self._control[1][-1]}
        return _ContinuousFuture(arrays)

    def _dated_arguments(self) -> dict[str, Array]:
        return {} if self._control is None else {"inputs": self._control[1].T}

    def _continued(self, options: dict[str, Any], joined: bool) -> dict[str, Any]:
        options = super()._continued(options, joined)
        return options | {"times": self._times.append(options["times"])} if joined else options

    def _with_gaps(self, endog: Any) -> Self:
        return self.clone(endog, times=self._times, inputs=self._arguments["inputs"])

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Self:
        """Return the same model for other data, which bring their own times.

        Parameters
        ----------
        endog
            The other observations.
        exog
            Unused: the model has no regressors.
        **options
            Their `times` and any `inputs`, and arguments of the constructor to replace.

        Returns
        -------
        ContinuousModel
            A new model. This one is unchanged.
        """
        return type(self)(endog, **self._with_dated(options, len(endog)))
