"""A simulator with observations of a truth that it does not know."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssfilters.arrays import Array
from ssfilters.largescale import Assimilation, EvolvingGain, Gain, Simulator
from ssfilters.largescale.cycles import CycleFilter
from ssfilters.largescale.simulator import Operator


@dataclass(frozen=True)
class Twin:
    """A simulator with observations of a truth that it does not know.

    Attributes
    ----------
    simulator, operator, obs_var
        The model, what is observed of its state, and the variance of the observations' noise.
    start
        The filters' first state.
    truth, observations
        Each has a row for each cycle.
    """

    simulator: Simulator
    operator: Operator
    obs_var: float
    start: Array
    truth: Array
    observations: Array

    def filter(self, gain: Gain | EvolvingGain | None, **options: Any) -> Assimilation:
        """Return an `Assimilation` of this experiment."""
        return Assimilation(self.simulator, self.start, self.operator, gain, **options)

    def errors(self, filter_: CycleFilter) -> Array:
        """Run a filter, and return its states less the true ones."""
        errors = -self.truth
        filter_.run(self.observations, lambda cycle, state: np.add(errors[cycle], state, out=errors[cycle]))
        return errors
