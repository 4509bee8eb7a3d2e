"""Murata, Nagano and Kashino's map, whose two coefficients jump twice."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssfilters.arrays import Array, Seed
from ssfilters.core.estimate import Estimate
from ssfilters.models.nonlinear import NonlinearModel
from ssfilters.testbeds.experiment import Experiment


def _move(x: Array, params: Any, t: int) -> tuple[float, float]:
    return params.a * math.sin(x[0]) + params.b * x[1], x[0]


def _see(x: Array, params: Any, t: int) -> Any:
    return x[0]


def sine_map(
    *,
    drift_var: ArrayLike | Estimate = 0.0,
    linearization: str = "unscented",
    regime: int = 2000,
    seed: Seed = 0,
) -> Experiment:
    """x₁ ← a sin x₁ + b x₂ + noise and x₂ ← x₁, with (a, b) in the state.

    (a, b) is (1.5, −0.9), then (1, −0.5), then (1.5, −0.9).

    Parameters
    ----------
    drift_var
        The fictitious noise that the model gives a and b.
    linearization
        As for `NonlinearModel`.
    regime
        The dates between jumps.
    seed
        The seed of the random numbers.

    Returns
    -------
    Experiment
        The model of the simulated data, and the true states.

    References
    ----------
    Murata, Nagano and Kashino, "Suboptimal Kalman filter for dual estimation under dynamical uncertainties".

    Examples
    --------
    >>> from ssfilters import testbeds
    >>> testbeds.sine_map(regime=10).truth.shape
    (30, 4)
    """
    shocks = np.random.default_rng(seed).standard_normal((2, 3 * regime))
    coefficients = np.repeat([[1.5, -0.9], [1.0, -0.5], [1.5, -0.9]], regime, axis=0)
    states, (first, second) = [], (0.0, 0.0)
    for (a, b), shock in zip(coefficients.tolist(), (math.sqrt(0.2) * shocks[0]).tolist(), strict=True):
        first, second = a * math.sin(first) + b * second + shock, first
        states.append((first, second))
    truth = np.hstack([states, coefficients])
    model = NonlinearModel(
        truth[:, 0] + math.sqrt(0.1) * shocks[1],
        transition=_move,
        observation=_see,
        obs_cov=0.1,
        state_cov=[0.2, 0.0],
        initial_state=[0.0, 0.0],
        initial_cov=1.0,
        params={"a": 1.0, "b": -0.5},
        linearization=linearization,
        state_names=["x1", "x2"],
    )
    return Experiment(model.dual("a", "b", drift_var=drift_var), truth)
