"""Hoang and Baraille's two-state system, whose model lacks a bias."""

from typing import Any

import numpy as np

from ssfilters.models.linear import LinearModel
from ssfilters.testbeds.experiment import Experiment

_TRANSITION = np.array([[1.02, 0.1], [0.0, 0.9]])


def biased_system(*, every: int = 15, steps: int = 390, bias: Any = (0.1, 0.1), seed: Any = 0) -> Experiment:
    """Each step adds `bias` and unit noise.

    The states' sum is seen with variance 0.16, `every` so many steps.
    """
    rng, states = np.random.default_rng(seed), np.zeros((steps + 1, 2))
    states[0] = rng.standard_normal(2)
    for t in range(steps):
        states[t + 1] = _TRANSITION @ states[t] + bias + rng.standard_normal(2)
    truth = states[::every]
    y = truth.sum(axis=1) + 0.4 * rng.standard_normal(len(truth))
    model = LinearModel(y, design=[1, 1], transition=_TRANSITION, obs_cov=0.16, state_cov=1, initial_cov=1)
    return Experiment(model.observed_every(every), truth)
