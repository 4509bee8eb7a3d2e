"""What the package's own models declare, beyond what any `MLEModel` does."""

from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

from ssfilters.arrays import Array, Mask
from ssfilters.core.future import Future
from ssfilters.core.model import Dynamics
from ssfilters.core.schedule import Schedule
from ssfilters.fitting.parameters import Space


class MixedStart(Initialization):
    """A start whose `stationary` states share one distribution, which statsmodels needs to be adjacent."""

    stationary: Mask


class NativeModel(MLEModel):
    """The members below are the whole interface. Only the adapters call them."""

    # Whether the matrices are the whole model.
    _linear = True
    # The observations' times, if they are uneven. New data then bring theirs.
    _times: pd.Index | None = None
    # How the rows lie in time.
    _schedule = Schedule()
    # The full turn of each series that is an angle, and else zero. A model that takes no angles has none.
    _periods: Array = np.zeros(0)
    # The constructor's arguments, but for the data.
    _arguments: dict[str, Any]

    @property
    def _space(self) -> Space:
        """The parameters' declarations."""
        raise NotImplementedError

    @property
    def _title(self) -> str:
        """The model's name in a summary."""
        return type(self).__name__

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

    def _with_log(self, log: Any, options: dict[str, Any], joined: bool) -> Self:
        """Return the model of the next interleaved rows, or if `joined`, of its own with those."""
        raise NotImplementedError
