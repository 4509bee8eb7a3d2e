"""A simulator with observations of a truth that it does not know."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssfilters.arrays import Array
from ssfilters.largescale import Assimilation, Gain, Simulator


@dataclass(frozen=True)
class Twin:
    """`truth` and `observations` have a row for each cycle. `start` is the filters' first state."""

    simulator: Simulator
    operator: Any
    obs_var: float
    start: Array
    truth: Array
    observations: Array

    def filter(self, gain: Gain | None, **options: Any) -> Assimilation:
        """Return an `Assimilation` of this experiment."""
        return Assimilation(self.simulator, self.start, self.operator, gain, **options)

    def errors(self, filter_: Any) -> Array:
        """Run a filter, and return its states less the true ones."""
        errors = -self.truth
        filter_.run(self.observations, lambda cycle, state: np.add(errors[cycle], state, out=errors[cycle]))
        return errors
