"""A random walk whose model has the wrong Q."""

from typing import Any

import numpy as np

from ssfilters.models.linear import LinearModel
from ssfilters.testbeds.experiment import Experiment


def random_walk(assumed: float = 0.1, *, actual: float = 0.1, dates: int = 2000, seed: Any = 0) -> Experiment:
    """A walk from 1 with steps of variance `actual`, seen with unit noise. The model starts at 2 ± 1."""
    shocks = np.random.default_rng(seed).standard_normal((2, dates))
    truth = 1 + np.sqrt(actual) * shocks[0].cumsum()
    start = {"initial_state": 2.0, "initial_cov": 1 + assumed}
    options: dict[str, Any] = {"design": 1, "transition": 1, "obs_cov": 1, "state_cov": assumed, **start}
    return Experiment(LinearModel(truth + shocks[1], **options), truth[:, None])
