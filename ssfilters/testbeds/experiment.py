"""A model of simulated data, with the states that really made them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array, Positions
from ssfilters.models.linear import LinearModel
from ssfilters.models.nonlinear import NonlinearModel


@dataclass(frozen=True)
class Experiment:
    """A model of simulated data, with the states that really made them.

    Attributes
    ----------
    model
        It holds the observations, and never sees `truth`.
    truth
        The true states, with a row for each date.
    """

    model: LinearModel | NonlinearModel
    truth: Array

    def errors(self, results: FilterResults) -> Array:
        """Return the filtered states less the true ones, a row for each date."""
        return np.asarray(results.filtered_state.T[:, : self.truth.shape[1]] - self.truth)

    def rmse(
        self,
        results: FilterResults,
        dates: slice | Positions | Sequence[int] = slice(None),
        states: slice | Positions | Sequence[int] = slice(None),
    ) -> float:
        """Return the root mean squared filtered error over some dates and states."""
        return float(np.sqrt(np.mean(self.errors(results)[dates][:, states] ** 2)))
