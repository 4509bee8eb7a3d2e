"""A model of simulated data, with the states that really made them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssfilters.arrays import Array


@dataclass(frozen=True)
class Experiment:
    """`model` holds the observations and never sees `truth`, which has a row for each date."""

    model: Any
    truth: Array

    def errors(self, results: Any) -> Array:
        """Return the filtered states less the true ones, a row for each date."""
        return np.asarray(results.filtered_state.T[:, : self.truth.shape[1]] - self.truth)

    def rmse(self, results: Any, dates: Any = slice(None), states: Any = slice(None)) -> float:
        """Return the root mean squared filtered error over some dates and states."""
        return float(np.sqrt(np.mean(self.errors(results)[dates][:, states] ** 2)))
