"""A statsmodels model as a `core.model.Model`."""

import copy
import inspect
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg
from statsmodels.regression.recursive_ls import RecursiveLS
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.statespace.varmax import VARMAX

from ssfilters.adapters import cloning, starts
from ssfilters.adapters.data import Data
from ssfilters.adapters.native import MixedStart, NativeModel
from ssfilters.arrays import Array, Mask, Positions, generic_point
from ssfilters.core.future import Future
from ssfilters.core.model import DIFFUSE_STATE, Dynamics, SystemValues
from ssfilters.fitting.parameters import Mapping, Space
from ssfilters.kernels.workspace import MATRICES, check_dense
from ssfilters.options import choose


def check_supported(model: object) -> None:
    """Refuse what is not a model that filters take."""
    if isinstance(getattr(model, "model", None), MLEModel) and not isinstance(model, MLEModel):
        raise TypeError("A filter takes a model, not its results. Pass results.model.")
    if not isinstance(model, MLEModel):
        raise TypeError(
            f"A filter takes a state-space model, not {type(model).__name__}. Wrap the data in one, such as "
            "sm.tsa.UnobservedComponents(y, 'local level'). "
            "A Diffusion goes to BoundOptimal."
        )
    check_dense(model.k_states)
    unsupported = {
        "complex data": np.iscomplexobj(model.endog),
        "masked values, which statsmodels reads as data; pass y.filled(np.nan)": np.ma.is_masked(
            model.data.orig_endog
        ),
        "a start given after the first update (filter_timing)": model.ssm.filter_timing != 0,
        "constraints on a recursive regression": isinstance(model, RecursiveLS) and model.k_constraints,
        "initialization_method='concentrated'; use 'estimated'": getattr(model, "concentrate_initial", False),
    }
    for cause, applies in unsupported.items():
        if applies:
            raise ValueError(f"Filters do not take a model with {cause}.")


def _blocks(initialization: Initialization, states: Positions) -> list[tuple[Positions, Initialization]]:
    if initialization.initialization_type is not None:
        return [(states, initialization)]
    return [b for key, part in initialization.blocks.items() for b in _blocks(part, states[list(key)])]


class StatsmodelsModel:
    """A private copy of a model, as `source`, and its `data`. `fixed` is what the original held fixed."""

    def __init__(self, model: MLEModel, diffuse: str) -> None:
        check_supported(model)
        choose("diffuse", diffuse, ("exact", "inherit"))
        self.fixed: dict[str, float] = dict(model._fixed_params or {})
        self.source = model = cloning.copy_model(cloning.on_regular_grid(model))
        # The filter holds parameters fixed itself, and always passes the model all of them.
        model._has_fixed_params, model._fixed_params = False, None
        self._native = model if isinstance(model, NativeModel) else None
        self._diffuse = diffuse
        self.exact = diffuse == "exact"
        self.names = tuple(model.param_names)
        if isinstance(model, RecursiveLS):
            # It names its states as parameters, and has none.
            self.names, model._state_names = (), list(self.names or model.state_names)
        self.linear = self._native is None or self._native._linear
        self.analytic = cloning.is_library_model(model)
        self.data = Data(model)
        # VARMAX leaves the last intercept open until the next date's regressors are known.
        self.pending = isinstance(model, VARMAX) and model.k_exog > 0
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_lock", "space")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def derived(self, build: Callable[..., MLEModel], *arguments: Any, **options: Any) -> Self:
        """Return the adapter of `build(source, ...)`, such as a clone."""
        with self._lock:
            return self._like(build(self.source, *arguments, **options))

    def appended(self, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        """Return the model of these data, which are its own and some that follow."""
        return self.derived(cloning.appended, endog, exog, options)

    def extended(self, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        """Return the model of the data that follow its own."""
        return self.derived(cloning.extended, endog, exog, options)

    def restarted(self, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        """Return the model of unrelated data."""
        return self.derived(cloning.restarted, endog, exog, **options)

    def _like(self, model: MLEModel) -> Self:
        return type(self)(model, self._diffuse)

    def with_diffuse(self, diffuse: str) -> Self:
        """Return the same model with another kind of diffuse start."""
        return type(self)(self.source, diffuse)

    def edited(self, change: Callable[[MLEModel], object]) -> Self:
        """Return a copy after this change to its statsmodels model."""
        change(model := self.copy_at(None))
        return self._like(model)

    def before(self, date: int) -> Self:
        """Return the model with all its data from this date on missing."""
        early = np.where(np.arange(self.data.nobs)[:, None] < date, self.data.endog, np.nan)
        return self.derived(cloning.before, date).with_values(early)

    @property
    def scale_free(self) -> bool:
        """Whether it takes nothing from its data but the size of their changes, for its start values."""
        return type(self.source) is UnobservedComponents and bool(self.space.variance.all())

    def with_values(self, endog: Array | None) -> Self:
        """Return the same model, with these values in place of its data's."""
        other = copy.copy(self)
        other.data, other._lock = copy.copy(self.data), self._lock
        other.data.values = endog
        return other

    def of_values(self, endog: Array) -> Self:
        """Return a `scale_free` model as it would be if it were built on these values."""
        other = self.with_values(endog)
        vars(other).update(space=self.space, start_params=starts.variance_start(endog, self.space))
        return other

    def without_data(self) -> Self:
        """Return the model with its dates and names, and no values."""
        other = self.with_values(None)
        other.source = other.data.source = cloning.without_data(self.source)
        other._native = self._native and other.source
        return other

    def source_values(self, values: Array) -> Array:
        """Return the statsmodels model's own parameters, given these."""
        return values

    def copy_at(self, values: Array | None) -> MLEModel:
        """Return a copy of the statsmodels model, with these parameters in it."""
        with self._lock:
            if values is not None:
                self.update(values)
            return cloning.copy_model(self.source)

    @cached_property
    def _update_takes(self) -> set[str]:
        takes = inspect.signature(self.source.update).parameters
        options = {"transformed", "includes_fixed", "complex_step"}
        return options if any(p.kind is p.VAR_KEYWORD for p in takes.values()) else options & set(takes)

    def update(self, values: Array) -> None:
        """Put parameters in the statsmodels model."""
        options = {"transformed": True, "includes_fixed": True, "complex_step": np.iscomplexobj(values)}
        with self._lock:
            self.source.update(
                self.source_values(values), **{name: options[name] for name in self._update_takes}
            )

    def matrices(self) -> dict[str, Array]:
        """Return views of the matrices as they are now, with time first and in the data's units."""
        ssm = self.source.ssm
        found = {name: getattr(ssm, "_" + name) for name in MATRICES}
        found = {name: m.transpose(2, 0, 1) if m.ndim == 3 else m.T for name, m in found.items()}
        if self.pending:
            found["state_intercept"] = found["state_intercept"].copy()
            found["state_intercept"][-1] = 0.0
        if (scaling := cloning.units(self.source)) is not None:
            mean, spread = scaling
            found["design"] = spread[:, None] * found["design"]
            found["obs_intercept"] = mean + spread * found["obs_intercept"]
            found["obs_cov"] = np.outer(spread, spread) * found["obs_cov"]
        return found

    def system(self, values: Array) -> SystemValues:
        """Return the system at these parameters."""
        m = self.source.k_states
        mean, cov, start = np.zeros(m, complex), np.zeros((m, m), complex), np.zeros(m, np.int64)
        with self._lock:
            self.update(values)
            for number, (states, block) in enumerate(self._start_blocks(), start=1):
                span, kind = slice(states[0], states[-1] + 1), block.initialization_type
                if kind == "known":
                    mean[span], cov[span, span] = block.constant, block.stationary_cov
                elif kind == "approximate_diffuse" and not self.exact:
                    mean[span], cov[states, states] = block.constant, block.approximate_diffuse_variance
                else:
                    start[span] = number if kind == "stationary" else DIFFUSE_STATE
            if isinstance(mixed := self.source.ssm.initialization, MixedStart):
                start[mixed.stationary] = 1
            if np.iscomplexobj(values):
                return SystemValues.of(self.matrices(), mean, cov, start)
            return SystemValues.of(
                {n: m.real for n, m in self.matrices().items()}, mean.real, cov.real, start
            )

    def _start_blocks(self) -> list[tuple[Positions, Initialization]]:
        initialization, states = self.source.ssm.initialization, np.arange(self.source.k_states)
        blocks = [] if initialization is None else _blocks(initialization, states)
        if sum(len(block[0]) for block in blocks) != len(states):
            raise ValueError(
                "The model does not say how all its states start. Give it an initialization, such as "
                "initialization='diffuse' or 'stationary'."
            )
        return blocks

    @property
    def burn(self) -> int:
        """The dates left out of the likelihood. An exact start needs none of an approximate one's.

        A cycle keeps them, as its diffuse terms grow without bound when its damping or frequency vanishes. So
        does an autoregression that need not be stationary, whose last lag may vanish.
        """
        model = self.source
        blocks = self._start_blocks() if model.ssm.initialization is not None else []
        replaced = self.exact and any(b.initialization_type == "approximate_diffuse" for _, b in blocks)
        if not replaced or starts.has_cycle(model):
            return int(model.loglikelihood_burn)
        if getattr(model, "enforce_stationarity", True) is False:
            return max(int(model.loglikelihood_burn), self._diffuse_dates)
        return int(getattr(model, "_loglikelihood_burn", None) or 0)

    @cached_property
    def _diffuse_dates(self) -> int:
        """The dates that the diffuse start takes at general parameters, if gaps prolong it."""
        model = self.source
        if model.endog is None or np.isfinite(model.endog[: model.loglikelihood_burn]).all():
            return 0
        with self._lock:
            diffuse = self.system(generic_point(len(self.names))).start == DIFFUSE_STATE
            design, transition = (self.matrices()[name].real.copy() for name in ("design", "transition"))
        # A regressor's coefficient may show only late, and no parameter moves its term.
        basis, dates = np.eye(diffuse.size)[:, diffuse & ~np.ptp(design, axis=0).any(axis=0)], 0
        for t, seen in enumerate(np.isfinite(model.endog)):
            if np.abs(shown := design[0, seen] @ basis).max(initial=0) > 1e-9:
                basis, dates = basis @ linalg.null_space(shown), t + 1
            if not basis.size:
                break
            basis = linalg.orth(transition[0] @ basis, 1e-12)
        return dates

    @property
    def slope_can_vanish(self) -> Mask:
        """Say of each series whether the state's shocks may hardly show in it at some dates, or states."""
        design, selection = (self.matrices()[name] for name in ("design", "selection"))
        moves = (design != design[0]).any(axis=0)
        steady = (~moves & (design[0] != 0)).any(axis=1)
        dated = (moves.any(axis=1) & ~steady) | (moves & selection.any(axis=(0, 2))).any(axis=1)
        dynamics = None if self.linear else self.dynamics(0.99 * self.start_params + 1e-3)
        return np.asarray(
            dated if dynamics is None else dynamics.slope_changes(len(selection[0]), self.data.nobs)
        )

    @property
    def concentrated(self) -> bool:
        """Whether statsmodels would estimate a common factor on the variances."""
        return bool(self.source.ssm.filter_concentrated)

    @property
    def period(self) -> int:
        """The length of the model's season, or 0."""
        return int(getattr(self.source, "seasonal_periods", 0) or 0)

    @property
    def title(self) -> list[str]:
        """The model's name in a summary, in one line or two."""
        model = self.source
        if self._native:
            return [self._native._title]
        if isinstance(model, UnobservedComponents):
            season = [f"seasonal({model.seasonal_periods})"] if model.seasonal else []
            return [model.trend_specification or "UnobservedComponents", *season]
        orders = [getattr(model, name, ()) for name in ("order", "seasonal_order")]
        return [type(model).__name__ + "".join(str(order) for order in orders if any(order)).replace(" ", "")]

    def dynamics(self, values: Array) -> Dynamics | None:
        """Return a nonlinear model's way to predict, or None for a linear one."""
        return self._native._dynamics(values) if self._native else None

    def around(self, future: Future) -> Future:
        """Return how the system goes on, with whatever else the next dates need."""
        return future

    def check_can_fix(self, names: set[str]) -> None:
        """Refuse to hold these parameters if the model's constraints cannot."""
        self.source._validate_can_fix_params(names)

    @cached_property
    def space(self) -> Space:
        """The parameters' declarations: the model's own, or those that its transform reveals."""
        if self._native:
            return self._native._space
        count, transform = len(self.names), self._constrain
        if count == 0:
            return Space()
        first, second = generic_point(count), -1.7 - 0.5 * np.sin(np.arange(count))
        images = transform(first), transform(second)
        variance = (images[0] == first**2) & (images[1] == second**2)
        plain = variance | ((images[0] == first) & (images[1] == second))
        mapping = None
        if not plain.all():

            def matters(inputs: Mask) -> bool:
                return bool(np.any((transform(np.where(inputs, second, first)) != images[0])[~plain]))

            alone = np.eye(count, dtype=bool)
            used = ~plain | (
                [plain[j] and matters(alone[j]) for j in range(count)] if matters(plain) else False
            )
            mapping = Mapping(
                transform, self._unconstrain, count, np.flatnonzero(~plain), np.flatnonzero(used)
            )
        space = Space(self.names, np.where(variance, 0.0, -np.inf), np.full(count, np.inf), variance, mapping)
        return starts.with_bounds(self.source, space, self.burn)

    def transform(self, values: Array, inverse: bool = False) -> Array:
        """Map free numbers to parameters, or back."""
        return np.asarray(
            (self.source.untransform_params if inverse else self.source.transform_params)(values)
        )

    def _constrain(self, free: Array) -> Array:
        return np.array(self.source.transform_params(free.copy()), dtype=float, ndmin=1)

    def _unconstrain(self, params: Array) -> Array:
        return np.array(self.source.untransform_params(params.copy()), dtype=float, ndmin=1)

    @cached_property
    def start_params(self) -> Array:
        """The model's start values, or better ones where those are known."""
        with self._lock:
            return starts.first_start(self.source, self.space) if self.names else np.zeros(0)

    def other_starts(self, start: Array, found: Array) -> list[Array]:
        """Return groups of further starts, a candidate in each row, for a model with several maxima."""
        with self._lock:
            return starts.other_starts(self.source, self.space, start, found) if self.names else []
