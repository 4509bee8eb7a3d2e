"""statsmodels' interface to the package's own models, and what those declare."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

from ssfilters.arrays import Array, Integers
from ssfilters.core.declared import Declared
from ssfilters.core.fixed import FixedFilter
from ssfilters.core.future import Future
from ssfilters.core.model import Dynamics, Start, SystemValues, Table
from ssfilters.core.schedule import Schedule
from ssfilters.kernels.workspace import Moments
from ssfilters.notices import hiding

# What statsmodels calls the moments of a known start.
_FIRST = {"initial_state": "constant", "initial_cov": "stationary_cov"}


class MixedStart(Initialization):
    """A start with the `kinds` of `Start`, not all of which statsmodels can state."""

    kinds: Integers


class NativeModel(MLEModel):
    """A model writes its fixed matrices into `ssm`, and declares the rest by the private members below."""

    # Whether the matrices are the whole model.
    _linear = True
    # Whether the last prediction waits for the next date's regressors.
    _pending = False
    # Whether an equation reads an observed series, or its lags.
    _reads_series = False
    # A name for each of the state's shocks, if it has its own.
    _shock_names: Sequence[str] = ()
    # The observations' times, if they are uneven. New data then bring theirs.
    _times: pd.Index | None = None
    # How the rows lie in time.
    _schedule = Schedule()
    # The full turn of each series that is an angle, and else zero. A model that takes no angles has none.
    _periods: Array = np.zeros(0)
    # The constructor's arguments, but for the data.
    _arguments: dict[str, Any]
    _parameters: Declared

    def __init__(self, endog: Any, k_states: int, **options: Any) -> None:
        # statsmodels warns that it cannot forecast from uneven times, which these models can.
        with nullcontext() if self._times is None else hiding(ValueWarning):
            super().__init__(endog, k_states, **options)

    def _declare(self, parameters: Declared) -> None:
        self._parameters = parameters
        self._param_names, self._start_params = parameters.names, parameters.start

    def _begin(self, start: Start) -> None:
        """Set the start, and the matrices at the start values."""
        self.ssm.initialization = initialization = MixedStart(self.k_states)
        initialization.kinds, first = start.kinds, 0
        for kind, run in itertools.groupby(start.kinds.tolist()):
            span = slice(first, first := first + len(list(run)))
            known = {"constant": start.mean[span], "stationary_cov": start.cov[span, span]}
            name = "diffuse" if kind < 0 else "stationary" if kind else "known"
            initialization.set((span.start, span.stop), name, **({} if kind else known))
        self.update(self._parameters.start)

    def transform_params(self, unconstrained: ArrayLike) -> Array:
        """Map free numbers to parameters."""
        return self._parameters.transform(unconstrained)

    def untransform_params(self, constrained: ArrayLike) -> Array:
        """Invert `transform_params`."""
        return self._parameters.transform(constrained, inverse=True)

    def _validate_can_fix_params(self, param_names: set[str]) -> None:
        super()._validate_can_fix_params(param_names)
        self._parameters.check_can_fix(param_names)

    def update(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
    ) -> Array:
        """Put parameters in the matrices."""
        values: Array = self.handle_params(params, transformed=transformed, includes_fixed=includes_fixed)
        for name, matrix in self._entries(values).items():
            if name in _FIRST:
                setattr(next(iter(self.ssm.initialization.blocks.values())), _FIRST[name], matrix)
            else:
                self.ssm[name] = np.moveaxis(matrix, 0, -1).copy()
        return values

    def _entries(self, values: Array) -> Mapping[str, Array]:
        """Return the matrices that depend on the parameters, with time first. It changes nothing."""
        return {}

    def _table(self, base: SystemValues) -> Table | None:
        """Return the `_entries` as a table, if they are declared one by one."""
        return None

    def _other_starts(self, start: Array, found: Array) -> list[Array]:
        """Return groups of further starts, if there can be several maxima."""
        return []

    @property
    def _analytic(self) -> bool:
        """Whether `_entries` is known to be smooth and to take complex parameters, as the package's must."""
        return type(self)._entries.__module__.startswith("ssfilters.")

    def _complete(self, values: Array, first: Moments) -> None:
        """As `Model.complete`."""

    def _split(self, endog: Any, exog: Any) -> tuple[Any, Any]:
        """Return the series and the regressors of new data, which may come in one frame."""
        return endog, exog

    @property
    def _written(self) -> tuple[str, str] | None:
        """Any equations that the summary shows, as text and as LaTeX."""
        return None

    def _notes(self, fixed: FixedFilter, flat: Sequence[str]) -> list[str]:
        """Return the summary's notes on the model, given the parameters that the data leave open."""
        return []

    @property
    def _title(self) -> str:
        """The model's name in a summary."""
        return type(self).__name__

    @property
    def _parts(self) -> list[str]:
        """Its parts in words, for a report."""
        return [type(self).__name__]

    def _dynamics(self, values: Array) -> Dynamics | None:
        """Return a nonlinear model's way to predict."""
        return None

    def _future(self, values: Array, scale: float) -> Future | None:
        """Return how the system goes on, or None if the model of the next dates says so."""
        return None

    def _dated_arguments(self) -> dict[str, Array]:
        """Return the arguments that change by date, with time last."""
        return {}

    def _continued(self, options: dict[str, Any], joined: bool) -> dict[str, Any]:
        """Return `clone`'s options for the next dates, or if `joined`, for the sample and those."""
        return options

    def _with_gaps(self, endog: Any) -> Self:
        """Return the model for its own data with more of them missing."""
        return self

    def _with_rows(self, rows: Any, options: dict[str, Any], joined: bool) -> Self | None:
        """Return the model of the next rows, or if `joined`, of its own with those. None for a table."""
        return None
