"""A linear model from matrices in hand."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ssfilters.adapters.starts import scattered
from ssfilters.arrays import Array
from ssfilters.core.covariances import as_covariances, check_covariances
from ssfilters.core.declared import Declared, as_parameters
from ssfilters.core.estimate import Covariance, Estimate
from ssfilters.core.future import COVARIANCES
from ssfilters.estimation.criteria import mean_squared_changes
from ssfilters.fitting.parameters import Parameter
from ssfilters.io.frames import check_aligned
from ssfilters.kernels.workspace import check_dense
from ssfilters.models.base import (
    Model,
    as_endog,
    as_exog,
    as_inputs,
    as_matrices,
    constructor_arguments,
    count_states,
)
from ssfilters.models.functions import MatrixFunctions
from ssfilters.models.noises import Noises
from ssfilters.models.start import first_moments, shock_guess
from ssfilters.theory.model_error import accumulate, leading_schur

# A search starts from the best of so many tries, in each of so many groups.
_TRIES, _GROUPS = 12, 4
Given: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]


class LinearModel(Model):
    """y = Z x + d + β·exog + ε and x⁺ = T x + c + B·inputs + R η.

    A matrix that changes by date has time as its last axis. A covariance is an array, which is held
    fixed, or an `Estimate`. Any matrix, intercept or moment of the start may be a function of the `params`,
    as in `transition=lambda p: [[p.phi]]`.

    Parameters
    ----------
    endog
        The observations, a row for each date. NaN marks a missing value.
    design, transition, selection
        Z, T and R. Without `selection`, each state has its own shock.
    obs_cov, state_cov
        The covariances of ε and η.
    initial_state, initial_cov
        The state at the first observation, before it is seen. Without `initial_cov`, the start is
        stationary where the model is, and diffuse elsewhere.
    obs_intercept, state_intercept
        d and c.
    exog
        Regressors, a row for each date. Their coefficients β are estimated for each series.
    inputs, input_matrix
        Known controls, a row for each date, and B. The row of date t moves the state from t to t + 1.
    cross_cov
        Cov(η, ε) at one date, shocks × series, where that date's η moves the state to the next. A
        `Parameter` estimates every entry.
    obs_ar, state_ar
        Autoregressive coefficients of ε and of η: one number, one for each element, or a row of lags for
        each. A `Parameter` estimates one lag for each. `obs_cov` and `state_cov` are then the
        covariances of those processes' white shocks. Such noises, like correlated ones, become further
        states after the model's own.
    state_names
        Names for the states.
    params
        The functions' parameters to estimate: each name with a start value or a `Parameter`.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> y, unknown = ssf.datasets.load("nile"), ssf.Estimate()
    >>> model = ssf.LinearModel(y, design=1, transition=1, obs_cov=unknown, state_cov=unknown)
    >>> model.fit().params.round(-2).to_dict()
    {'obs_cov': 15100.0, 'state_cov': 1500.0}
    """

    def __init__(
        self,
        endog: Any,
        *,
        design: Given,
        transition: Given,
        obs_cov: Any,
        state_cov: Any,
        selection: Given | None = None,
        initial_state: Any = None,
        initial_cov: Any = None,
        obs_intercept: Given | None = None,
        state_intercept: Given | None = None,
        exog: Any = None,
        inputs: Any = None,
        input_matrix: Given | None = None,
        cross_cov: Any = None,
        obs_ar: Any = None,
        state_ar: Any = None,
        state_names: Sequence[str] | None = None,
        params: Mapping[str, float | Parameter] | None = None,
    ) -> None:
        self._arguments = given = constructor_arguments(locals(), "endog", "exog")
        declared = as_parameters(params)
        self._functions = functions = MatrixFunctions(given, declared)
        # A clone gets the functions as this model has them, with all that they read.
        given |= functions.wrapped
        given = given | functions.first
        check_aligned("exog", exog, endog)
        check_aligned("inputs", inputs, endog)
        given_dates, endog = len(endog), as_endog(endog)
        exog = as_exog(exog, endog, given_dates)
        dates, m, selection = len(endog), count_states("transition", given["transition"]), given["selection"]
        check_dense(m)
        p = 1 if endog.ndim == 1 else endog.shape[1]
        r = m if selection is None else 1 if np.ndim(selection) < 2 else np.shape(selection)[1]
        if r > m:
            raise ValueError(f"selection has {r} shocks for {m} states. Pass R Q R' as state_cov instead.")
        shapes = {"design": (p, m), "transition": (m, m), "selection": (m, r), "obs_intercept": (p,)}
        shapes |= {"state_intercept": (m,)}
        usual = {"selection": np.eye(m), "obs_intercept": 0, "state_intercept": 0}
        self._own = {
            name: as_matrices(name, usual.get(name) if given[name] is None else given[name], shape, dates)
            for name, shape in shapes.items()
        }
        self._controls = _controls(inputs, given["input_matrix"], m, dates)
        shapes |= {"obs_cov": (p, p), "state_cov": (r, r), "initial_state": (m,), "initial_cov": (m, m)}
        if self._controls is not None:
            shapes["input_matrix"] = m, len(self._controls)
            self._own["input_matrix"] = as_matrices(
                "input_matrix", given["input_matrix"], shapes["input_matrix"], None
            )
        functions.expect(shapes, dates)
        self._fixed = fixed = self._with_control(self._own)
        self._noises = noises = Noises(m, r, p, cross_cov, obs_ar, state_ar)
        super().__init__(endog, k_states=noises.states, k_posdef=noises.shocks, exog=exog)
        self.k_exog = 0 if exog is None else self.exog.shape[1]
        self._state_names = self._name_states(state_names, m) + noises.state_names(self._series)
        changes = mean_squared_changes(self.endog)
        guess = shock_guess(fixed["design"], fixed["transition"], fixed["selection"], changes)
        shocks = self._state_names[:m] if selection is None and state_names else [str(i) for i in range(r)]
        covariances = [
            Covariance("obs_cov", given["obs_cov"], self._series, changes / 3, dates, self._date),
            Covariance("state_cov", given["state_cov"], shocks, guess, dates, self._date),
        ]
        self._declare(Declared(declared | self._coefficients() | noises.parameters, covariances))
        self._parameters.noises[: len(declared)] = functions.moving("obs_cov")
        for name, matrix in noises.augment(fixed).items():
            self.ssm[name] = matrix
        self._transition = np.moveaxis(self.ssm.transition, -1, 0).copy()
        # A coefficient that starts at zero must not pass for one that stays there.
        nearby = (
            noises.augment(fixed | functions.at(functions.nearby))["transition"]
            if "transition" in functions.wrapped
            else self.ssm.transition
        )
        self._begin(first_moments(m, given["initial_state"], given["initial_cov"], nearby))
        joint = np.moveaxis(self.ssm.state_cov, -1, 0)
        check_covariances("The joint covariance of state_cov, obs_cov and cross_cov", joint, self._date)

    def _coefficients(self) -> dict[str, Parameter]:
        named: dict[str, Parameter] = {}
        if self.k_exog:
            for series, column in zip(self._series, self.endog.T, strict=True):
                seen = np.isfinite(column)
                slopes = np.linalg.lstsq(np.diff(self.exog[seen], axis=0), np.diff(column[seen]))[0]
                suffix = f".{series}" if self.k_endog > 1 else ""
                named |= {
                    f"beta.{x}{suffix}": Parameter(float(b))
                    for x, b in zip(self.exog_names, slopes, strict=True)
                }
        return named

    @property
    def _analytic(self) -> bool:
        return super()._analytic and not self._functions.wrapped

    def _with_control(self, own: dict[str, Array]) -> dict[str, Array]:
        """Return the matrices with B·inputs in the state's intercept."""
        own = dict(own)
        if self._controls is not None:
            own["state_intercept"] = own["state_intercept"] + own.pop("input_matrix")[..., 0] @ self._controls
        return own

    def _entries(self, values: Array) -> dict[str, Array]:
        declared, first, fixed = self._parameters, len(self._functions.start), self._fixed
        covariances = dict(zip(COVARIANCES, declared.covariance_matrices(values), strict=True))
        found: dict[str, Array] = {}
        if own := self._functions.at(values[:first]):
            covariances |= {name: np.moveaxis(own.pop(name), -1, 0) for name in COVARIANCES if name in own}
            found = {name: own.pop(name)[..., 0] for name in ("initial_state", "initial_cov") if name in own}
            fixed = self._with_control(self._own | own)
            found |= (
                {name: np.moveaxis(m, -1, 0) for name, m in self._noises.augment(fixed).items()}
                if own
                else {}
            )
        slopes, rest = np.split(values[first : len(declared.named)], [self.k_endog * self.k_exog])
        found |= self._noises.entries(found.get("transition", self._transition), rest, *covariances.values())
        if self.k_exog:
            found["obs_intercept"] = fixed["obs_intercept"].T + self.exog @ slopes.reshape(self.k_endog, -1).T
        return found

    def _other_starts(self, start: Array, found: Array) -> list[Array]:
        """Scatter the functions' parameters about their start, as nothing is known of their maxima."""
        count, space = len(self._functions.start), self._parameters.space
        if not count:
            return []
        tries = np.tile(start, (_GROUPS * _TRIES, 1))
        tries[:, :count] += (np.abs(start[:count]) + 0.5 * (np.abs(start[:count]) < 1)) * (
            2 * scattered(len(tries), count) - 1
        )
        return np.split(np.where((space.lower < tries) & (tries < space.upper), tries, start), _GROUPS)

    def _dated_arguments(self) -> dict[str, Array]:
        return super()._dated_arguments() | self._functions.dated

    def _continued(self, options: dict[str, Any], joined: bool) -> dict[str, Any]:
        own = {name: options.get(name) for name in self._functions.dated if joined}
        for name in (name for name, given in own.items() if not callable(given)):
            raise ValueError(f"{name} is a function that changes by date, so pass one for all the dates.")
        return super()._continued({name: options[name] for name in options if name not in own}, joined) | own

    def _variant(self, **changes: Any) -> Self:
        if names := set(self._functions.wrapped) - {"obs_cov", "obs_intercept"}:
            raise ValueError(f"This needs a {min(names)} that is an array, not a function.")
        return type(self)(self.data.orig_endog, exog=self.data.orig_exog, **{**self._arguments, **changes})

    def _constant(self, name: str) -> Array:
        if self._fixed[name].shape[-1] > 1:
            raise ValueError(f"This needs a {name} that does not change by date.")
        return self._fixed[name][..., 0]

    def observed_every(self, steps: int) -> Self:
        """Return the model of data that come every so many of this model's steps.

        Errors add up in between.

        Parameters
        ----------
        steps
            How many of this model's steps lie between two rows of the data.

        Returns
        -------
        LinearModel
            Its transition and `state_cov` span that many steps.

        Examples
        --------
        >>> import numpy as np, ssfilters as ssf
        >>> y = np.random.default_rng(0).normal(size=40).cumsum()
        >>> model = ssf.LinearModel(y, design=1, transition=1, obs_cov=1, state_cov=0.5)
        >>> print(model.observed_every(4)["state_cov"])
        [[2.]]
        """
        noise = self._parameters.covariances[1]
        if steps < 1 or noise.kind not in ("fixed", "scalar") or self.k_states > self._noises.own:
            raise ValueError(
                "observed_every needs at least one step, white noises, and a fixed or scalar state_cov."
            )
        selection = self._constant("selection")
        step = self._constant("transition"), self._constant("state_intercept")
        transition, intercept, cov = accumulate(*step, selection @ noise.base[0] @ selection.T, steps)
        state_cov = cov if noise.kind == "fixed" else Estimate("scalar", cov)
        return self._variant(
            transition=transition, state_intercept=intercept, selection=None, state_cov=state_cov
        )

    def confined(self, rank: int | None = None, state_cov: Any = None) -> Self:
        """Return the model with its error confined to the leading Schur vectors U, as U S U'.

        Over many steps, errors end up near those vectors.

        Parameters
        ----------
        rank
            How many vectors. By default, the count of unstable and neutral modes.
        state_cov
            S. By default it is estimated in full.

        Returns
        -------
        LinearModel
            Its `selection` is U.

        References
        ----------
        Hoang and Baraille (2020). "Adaptive filter as efficient tool for data assimilation under
        uncertainties". doi:10.5772/intechopen.92194.
        """
        basis = self.__bias_directions__("schur" if rank is None else rank)
        return self._variant(selection=basis, state_cov=Estimate("full") if state_cov is None else state_cov)

    def __bias_directions__(self, directions: Any) -> Array:
        """Return the columns that `with_bias` takes these `directions` to mean."""
        m = self._noises.own
        if directions is None:
            return np.eye(m)
        if isinstance(directions, str | int):
            if isinstance(directions, str) and directions != "schur":
                raise ValueError(f"directions must be None, 'schur', a rank or a matrix, not {directions!r}.")
            basis = leading_schur(
                self._constant("transition"), None if isinstance(directions, str) else directions
            )
            if not basis.size:
                raise ValueError("The transition has no unstable or neutral mode, so give a rank.")
            return basis
        return as_matrices("directions", directions, (m, np.size(directions) // m), None)[..., 0]

    def with_bias(self, directions: Any = None, initial_cov: Any = None) -> Self:
        """Return the model with an unknown constant added to its state at each step, as further states.

        Parameters
        ----------
        directions
            The columns that the bias lies along: all states by default, `"schur"` for the unstable and
            neutral Schur vectors, a count of leading ones, or a matrix. The data determine at most as
            many as there are series.
        initial_cov
            The prior covariance of the bias. It is needed if the model has an `initial_cov` of its own.

        Returns
        -------
        LinearModel
            Its last states are the bias.

        Examples
        --------
        >>> import numpy as np, ssfilters as ssf
        >>> y = np.random.default_rng(0).normal(size=40).cumsum()
        >>> model = ssf.LinearModel(y, design=1, transition=1, obs_cov=1, state_cov=0.5)
        >>> model.with_bias().state_names
        ['state.0', 'bias.0']
        """
        loadings, given, fixed = self.__bias_directions__(directions), self._arguments, self._fixed
        m, count = loadings.shape
        if (initial_cov is None) != (given["initial_cov"] is None):
            raise ValueError(
                "Give initial_cov to both the model and its bias, or to neither, for a diffuse bias."
            )
        more, same = (0, count), (0, 0)
        transition = np.pad(fixed["transition"], (more, more, same))
        transition[:, m:] = np.vstack([loadings, np.eye(count)])[..., None]
        changes = {
            "transition": transition,
            "design": np.pad(fixed["design"], (same, more, same)),
            "selection": np.pad(fixed["selection"], (more, same, same)),
            "state_intercept": np.pad(fixed["state_intercept"], (more, same)),
            "state_names": [*self._state_names[:m], *(f"bias.{i}" for i in range(count))],
        }
        if initial_cov is not None:
            start = self.ssm.initialization.blocks.get(tuple(range(m)), self.ssm.initialization)
            changes["initial_state"] = np.pad(start.constant, more)
            changes["initial_cov"] = linalg.block_diag(
                start.stationary_cov, as_covariances("initial_cov", initial_cov, count, None)[0]
            )
        return self._variant(**changes, inputs=None, input_matrix=None)


def _controls(inputs: Any, matrix: Any, states: int, dates: int) -> Array | None:
    """Return any inputs, with time last."""
    if inputs is None and matrix is None:
        return None
    if inputs is None:
        raise ValueError(f"inputs must have a row for each of the {dates} dates.")
    controls = as_inputs(inputs, dates).T
    if matrix is None:
        raise ValueError(f"inputs need an input_matrix with shape {(states, len(controls))}.")
    return controls
