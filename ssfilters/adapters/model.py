"""A model bound to its data: what a filter keeps of the `MLEModel` that it was given."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from statsmodels.regression.recursive_ls import RecursiveLS
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults
from statsmodels.tsa.statespace.structural import UnobservedComponents

from ssfilters.adapters import cloning, starts
from ssfilters.adapters.data import Data
from ssfilters.adapters.native import NativeModel
from ssfilters.adapters.probed import ProbedModel
from ssfilters.arrays import Array, Mask
from ssfilters.core.fixed import FixedFilter
from ssfilters.core.future import Future
from ssfilters.core.model import Dynamics, Model, PlainModel, SystemValues, Table
from ssfilters.fitting.parameters import Space
from ssfilters.kernels.workspace import MATRICES, Moments, check_dense
from ssfilters.options import choose

# What a filter takes: one of statsmodels' models or of this package's, or another filter.
StateSpaceModel: TypeAlias = MLEModel
StateSpaceResults: TypeAlias = MLEResults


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


class BoundModel:
    """A private copy of a model as `source`, its `plain` model, and its `data`.

    It is itself a `Model`, and makes the same one for other data. `fixed` is what the original held fixed.
    """

    def __init__(self, model: MLEModel, diffuse: str) -> None:
        check_supported(model)
        choose("diffuse", diffuse, ("exact", "inherit"))
        self.fixed: dict[str, float] = dict(model._fixed_params or {})
        self.source = model = cloning.copy_model(cloning.on_regular_grid(model))
        # The filter holds parameters fixed itself, and always passes the model all of them.
        model._has_fixed_params, model._fixed_params = False, None
        if isinstance(model, RecursiveLS):
            model._state_names = list(model.param_names or model.state_names)
        self._diffuse, self.exact = diffuse, diffuse == "exact"
        self._probed = probed = ProbedModel(model, self.exact)
        self.names, self.analytic, self.pending = probed.names, probed.analytic, probed.pending
        self.linear = not isinstance(model, NativeModel) or model._linear
        self.analytic &= not isinstance(model, NativeModel) or model._analytic
        self.data = Data(model)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("plain", "space")}

    @cached_property
    def plain(self) -> Model:
        """The model apart from its data. This package's models declare it, and any other is probed."""
        source, probed = self.source, self._probed
        if not isinstance(source, NativeModel):
            return probed
        # The fixed matrices and the start are read from the front, where the user may have set them.
        declared, base = source._parameters, probed.system(None)
        if self.data.values is not None:
            moving = {name: m for name, m in source._entries(declared.start).items() if name in MATRICES}
            first = base.part("initial_state"), base.part("initial_cov"), base.start
            base = SystemValues.of(base.matrices | moving, *first)
        return PlainModel(
            declared.space,
            declared.start,
            declared.noises,
            base,
            source._entries,
            source._dynamics,
            source._other_starts,
            source._complete,
            source._table(base) if self.analytic else None,
            self.linear,
            self.analytic,
        )

    def derived(self, build: Callable[..., MLEModel], *arguments: Any, **options: Any) -> Self:
        """Return the adapter of `build(source, ...)`, such as a clone."""
        with self._probed.lock:
            return self._like(build(self.source, *arguments, **options))

    def appended(self, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        """Return the model of these data, which are its own and some that follow."""
        return self.derived(cloning.appended, endog, exog, options)

    def extended(self, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        """Return the model of the data that follow its own."""
        return self.derived(cloning.extended, endog, exog, options)

    def with_rows(self, rows: Any, options: dict[str, Any], joined: bool) -> Self | None:
        """Return the model with new data, if it reads those in a form of its own."""
        model = cloning.with_rows(self.source, rows, options, joined)
        return model and self._like(model)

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
        other.data = copy.copy(self.data)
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
        other._probed = ProbedModel(other.source, self.exact)
        vars(other).pop("plain", None)
        return other

    def source_values(self, values: Array) -> Array:
        """Return the statsmodels model's own parameters, given these."""
        return values

    def update(self, values: Array) -> None:
        """Put parameters in the statsmodels model."""
        self._probed.update(self.source_values(values))

    def copy_at(self, values: Array | None) -> MLEModel:
        """Return a copy of the statsmodels model, with these parameters in it."""
        with self._probed.lock:
            if values is not None:
                self.update(values)
            return cloning.copy_model(self.source)

    def system(self, values: Array) -> SystemValues:
        """Return the system at these parameters."""
        # A user's own `update` may set anything, the start included.
        return (self.plain if self._probed.analytic else self._probed).system(values)

    def matrices(self, values: Array) -> dict[str, Array]:
        """Return its matrices, which unlike its start need no data."""
        return BoundModel.system(self, values).matrices

    @property
    def state_names(self) -> list[str]:
        """A name for each state."""
        return list(self.source.state_names)

    @property
    def shock_names(self) -> list[str]:
        """A name for each of the state's shocks: by default, that of the first state that it moves."""
        if own := getattr(self.source, "_shock_names", ()):
            return list(own)
        moves, states = np.asarray(self._probed.matrices()["selection"].any(axis=0)), self.state_names
        names = [states[column.argmax()] if column.any() else "" for column in moves.T]
        return [name if name and names.count(name) == 1 else f"shock.{j}" for j, name in enumerate(names)]

    @property
    def written(self) -> tuple[str, str] | None:
        """Any equations that the summary shows, as text and as LaTeX."""
        return self.source._written if isinstance(self.source, NativeModel) else None

    def notes(self, fixed: FixedFilter, flat: Sequence[str]) -> list[str]:
        """Return the summary's notes on the model, given the parameters that the data leave open."""
        return self.source._notes(fixed, flat) if isinstance(self.source, NativeModel) else []

    def complete(self, values: Array, first: Moments) -> None:
        """Fill in the first moments of any states that the others determine."""
        self.plain.complete(values, first)

    @property
    def table(self) -> Table | None:
        """The entries that the parameters move, if the model declares them."""
        return self.plain.table if self.analytic else None

    @property
    def noises(self) -> Mask:
        """Which parameters set the covariance of the observations' noise."""
        return self.plain.noises

    @property
    def burn(self) -> int:
        """The dates left out of the likelihood."""
        return self._probed.burn

    @property
    def slope_can_vanish(self) -> Mask:
        """Say of each series whether the state's shocks may hardly show in it at some dates, or states."""
        design, selection = (self._probed.matrices()[name] for name in ("design", "selection"))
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
        if isinstance(model, NativeModel):
            return [model._title]
        if isinstance(model, UnobservedComponents):
            season = [f"seasonal({model.seasonal_periods})"] if model.seasonal else []
            return [model.trend_specification or "UnobservedComponents", *season]
        orders = [getattr(model, name, ()) for name in ("order", "seasonal_order")]
        return [type(model).__name__ + "".join(str(order) for order in orders if any(order)).replace(" ", "")]

    def dynamics(self, values: Array) -> Dynamics | None:
        """Return a nonlinear model's way to predict, or None for a linear one."""
        return self.plain.dynamics(values)

    def around(self, future: Future) -> Future:
        """Return how the system goes on, with whatever else the next dates need."""
        return future

    def check_can_fix(self, names: set[str]) -> None:
        """Refuse to hold these parameters if the model's constraints cannot."""
        self.source._validate_can_fix_params(names)

    @cached_property
    def space(self) -> Space:
        """The parameters' names and ranges."""
        return self.plain.space

    def transform(self, values: Array, inverse: bool = False) -> Array:
        """Map free numbers to parameters, or back."""
        return np.asarray(
            (self.source.untransform_params if inverse else self.source.transform_params)(values)
        )

    @cached_property
    def start_params(self) -> Array:
        """Where the search begins."""
        native = isinstance(self.source, NativeModel)
        return starts.default_start(self.source, self.space) if native else self.plain.start_params

    def other_starts(self, start: Array, found: Array) -> list[Array]:
        """Return groups of further starts, a candidate in each row, for a model with several maxima."""
        return self.plain.other_starts(start, found)
