"""A statsmodels model as that of the signal behind data with a link."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from ssfilters.adapters import cloning
from ssfilters.adapters.model import BoundModel, StateSpaceModel
from ssfilters.adapters.native import NativeModel
from ssfilters.arrays import Array, generic_point
from ssfilters.core.future import Future
from ssfilters.core.model import Dynamics, SystemValues, Table
from ssfilters.fitting.differences import moved
from ssfilters.io.dates import on_grid
from ssfilters.kernels.workspace import split_system
from ssfilters.links.drift import Drift
from ssfilters.links.family import LinkFamily
from ssfilters.links.sizes import (
    SIZE_NAMES,
    SizedFuture,
    Sizes,
    check_sizes,
    needs_sizes,
    read_sizes,
    size_dynamics,
)

# Most of what moves the link of a single value is its own noise, so the variances start this much lower.
_SIGNAL_SHARE = 0.1


def _check_signal(model: BoundModel, owner: str) -> None:
    unsupported = {
        "is not linear": not model.linear,
        "holds sensors' logs. For uneven times use ContinuousModel": not model.data.schedule.has_calendar,
        **cloning.transforms_data(model.source),
    }
    for cause, applies in unsupported.items():
        if applies:
            raise TypeError(f"{owner} takes a linear model of the signal, and this one {cause}.")


class SignalModel(BoundModel):
    """The `family` checks the data, with any `sizes`. The start values are those of the link's scale."""

    family: LinkFamily
    sizes: Sizes | None = None
    drift: Drift | None = None

    @classmethod
    def of(
        cls,
        model: BoundModel,
        family: LinkFamily,
        owner: str,
        name: str,
        given: Any,
        labels: pd.Index | None,
    ) -> Self:
        """Take over a model. `given` are its exposures or trials, and bare rows of them have these labels."""
        _check_signal(model, owner)
        other = object.__new__(cls)
        vars(other).update(vars(model), family=family)
        vars(other).pop("start_params", None)
        bare = isinstance(given, np.ndarray | list | tuple)
        if bare and labels is not None and np.shape(given)[:1] == (len(labels),) != (model.data.nobs,):
            # The filter has put the dates that were absent back.
            given = pd.DataFrame(given, on_grid(labels, model.data.dates))
        return other._with_sizes(None if given is None else other._read(name, given, 0))

    def steadied(self) -> Self:
        """Return the model with any drift that keeps its rates' means steady."""
        other, point = copy.copy(self), generic_point(len(self.names))
        first, second = self.transform(point), self.transform(point / 2)
        # A model that works out its own next dates would leave the drift out of them.
        if not (isinstance(self.source, NativeModel) and self.source._future(first, 1.0)):
            other.drift = Drift.of(self.matrices(first), self.matrices(second))
        return other

    def system(self, values: Array) -> SystemValues:
        """Return the system at these parameters, with any drift."""
        system = super().system(values)
        if self.drift is not None:
            system = system._replace(flat=system.flat.copy())
            system.part("state_intercept")[:] += self.drift.intercept(system.matrices)
        return system

    def matrices(self, values: Array) -> dict[str, Array]:
        """Return that system's matrices."""
        return self.system(values).matrices

    @property
    def table(self) -> Table | None:
        """The entries that the model declares, unless a drift moves others."""
        return None if self.drift else super().table

    def _read(self, name: str, given: Any, first: int) -> Sizes:
        """Read the sizes of the dates from `first` on. Where the value is missing, so may its size be."""
        data = self.data
        sizes = read_sizes(
            name, given, data.nobs - first, data.dates[first:] if data.pandas else None, data.series
        )
        idle = np.isnan(sizes.values) & np.isnan(data.endog[first:])
        nearest = pd.DataFrame(sizes.values).ffill().bfill().fillna(1.0).to_numpy() if idle.any() else 0.0
        return sizes._replace(values=np.where(idle, nearest, sizes.values))

    def _with_sizes(self, sizes: Sizes | None) -> Self:
        if sizes is not None:
            check_sizes(sizes, self.data.labels)
        self.family.check(self.data.endog, sizes and sizes.values, self.data.labels)
        self.sizes = sizes
        return self

    def _like(self, model: StateSpaceModel) -> Self:
        other = super()._like(model)
        other.family, other.sizes, other.drift = self.family, self.sizes, self.drift
        return other

    def with_diffuse(self, diffuse: str) -> Self:
        """Return the same model with another kind of diffuse start."""
        other = super().with_diffuse(diffuse)
        other.family, other.drift = self.family, self.drift
        return other._with_sizes(self.sizes)

    def _continued(self, build: Callable[[dict[str, Any]], Self], options: dict[str, Any], kept: int) -> Self:
        """Return the model of other data, of which the first `kept` dates are this one's.

        Their sizes are among the options. They are left there as a table, which is how a `Future` takes them.
        """
        own, other = (
            self.sizes,
            build({key: value for key, value in options.items() if key not in SIZE_NAMES}),
        )
        for name in SIZE_NAMES:
            if options.get(name) is not None and (own is None or name != own.name):
                raise ValueError(f"{name} was given, but the filter was built without any.")
        if own is None:
            return other._with_sizes(None)
        if (given := options.get(own.name)) is None:
            if own.usual is None:
                raise ValueError(needs_sizes(own.name))
            given = np.tile(own.usual, (other.data.nobs - kept, 1))
        new = other._read(own.name, given, kept)
        options[own.name] = new.values
        same = own.usual is not None and (new.values == own.usual).all()
        usual = own.usual if same else None if kept else new.usual
        return other._with_sizes(Sizes(own.name, np.vstack([own.values[:kept], new.values]), usual))

    def appended(self, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        """Return the model of these data, which are its own and some that follow."""
        return self._continued(partial(super().appended, endog, exog), options, self.data.nobs)

    def extended(self, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        """Return the model of the data that follow its own."""
        return self._continued(partial(super().extended, endog, exog), options, 0)

    def restarted(self, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        """Return the model of unrelated data."""
        return self._continued(partial(super().restarted, endog, exog), options, 0)

    def dynamics(self, values: Array) -> Dynamics | None:
        """Return the steps that carry the sizes, if there are any."""
        return None if self.sizes is None else size_dynamics(self.sizes.values)

    def around(self, future: Future) -> Future:
        """Return how the system goes on, with the next dates' sizes."""
        return future if self.sizes is None else SizedFuture.around(future, self.sizes)

    def noise_parameters(self) -> list[str]:
        """Return the parameters that set the observation noise and nothing else, if it vanishes with them."""
        if not self.noises.any():
            return []
        point = self.transform(generic_point(len(self.names)))
        system, own = self.system(point), self.noises.copy()
        (marked := split_system(system.shape)).obs_cov[:] = 1.0
        noise = marked.flat > 0
        for j in np.flatnonzero(own).tolist():
            change = self.system(moved(point, j, 0.01 * point[j] or 0.01)).flat != system.flat
            own[j] = not change[~noise].any()
        return [] if self.system(point * ~own).flat[noise].any() else list(compress(self.names, own))

    @cached_property
    def _on_link_scale(self) -> BoundModel:
        """The same model of the data's empirical links."""
        endog = self.data.endog
        links = self.family.link(endog, np.ones(endog.shape) if self.sizes is None else self.sizes.values)
        if isinstance(self.source, NativeModel):
            labelled = self.data.by_date(links)
            return BoundModel(self.source._with_gaps(labelled), self._diffuse)
        other = BoundModel(self.source, self._diffuse)
        other.source.endog = links
        return other

    def _lowered(self, params: Array) -> Array:
        return np.where(self.space.variance, _SIGNAL_SHARE * params, params)

    @cached_property
    def start_params(self) -> Array:
        """Start values from the data on the link's scale."""
        if not self.names:
            return np.zeros(0)
        start = self._lowered(self._on_link_scale.start_params)
        return np.where(self.space.variance & ~(start > 0), _SIGNAL_SHARE**2, start)

    def other_starts(self, start: Array, found: Array) -> list[Array]:
        """Return groups of further starts, as the model has them on the link's scale."""
        return self._on_link_scale.other_starts(start, found) if self.names else []
