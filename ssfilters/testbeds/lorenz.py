"""Lorenz's three-variable convection model."""

import numpy as np

from ssfilters.arrays import Array, Seed
from ssfilters.core.estimate import Estimate
from ssfilters.models.nonlinear import NonlinearModel
from ssfilters.testbeds.experiment import Experiment

_STEP = 0.01


def _slope(x: float, y: float, z: float) -> tuple[float, float, float]:
    return 10.0 * (y - x), x * (28.0 - z) - y, x * y - 8.0 / 3.0 * z


def _window(state: Array, params: object, t: int) -> tuple[float, float, float]:
    """Take 25 Runge-Kutta steps."""
    x, y, z = state[0], state[1], state[2]
    for _ in range(25):
        a = _slope(x, y, z)
        b = _slope(x + _STEP / 2 * a[0], y + _STEP / 2 * a[1], z + _STEP / 2 * a[2])
        c = _slope(x + _STEP / 2 * b[0], y + _STEP / 2 * b[1], z + _STEP / 2 * b[2])
        d = _slope(x + _STEP * c[0], y + _STEP * c[1], z + _STEP * c[2])
        x += _STEP / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
        y += _STEP / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
        z += _STEP / 6 * (a[2] + 2 * b[2] + 2 * c[2] + d[2])
    return x, y, z


def _whole(state: Array, params: object, t: int) -> Array:
    return state


def lorenz63(*, dates: int = 1000, linearization: str = "unscented", seed: Seed = 0) -> Experiment:
    """Simulate Lorenz's three variables, all seen with variance 2 after every 25 steps of 0.01.

    The model leaves Q and R to be fitted. The truth has no noise, so the fitted Q stands for the error of the
    linearisation.

    Parameters
    ----------
    dates
        How many dates are observed.
    linearization
        As for `NonlinearModel`.
    seed
        The seed of the random numbers.

    Returns
    -------
    Experiment
        The model of the simulated data, and the true states.

    Examples
    --------
    >>> from ssfilters import testbeds
    >>> testbeds.lorenz63(dates=20).truth.shape
    (20, 3)
    """
    rng, centre = np.random.default_rng(seed), np.array([1.509, -1.531, 25.46])
    truth = np.empty((dates, 3))
    truth[0] = centre + np.sqrt(2) * rng.standard_normal(3)
    for t in range(dates - 1):
        truth[t + 1] = _window(truth[t], None, t)
    model = NonlinearModel(
        truth + np.sqrt(2) * rng.standard_normal(truth.shape),
        transition=_window,
        observation=_whole,
        obs_cov=Estimate("scalar"),
        state_cov=Estimate("scalar"),
        initial_state=centre,
        initial_cov=2.0,
        linearization=linearization,
        state_names=["x", "y", "z"],
    )
    return Experiment(model, truth)
