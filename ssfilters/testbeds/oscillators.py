"""Three oscillators of which only the sum is seen."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ssfilters.arrays import Seed
from ssfilters.core.estimate import Estimate
from ssfilters.models.linear import LinearModel
from ssfilters.testbeds.experiment import Experiment

_TURNS = 0.01 * np.array([1.11, 2.03, 3.42])


def three_oscillators(
    *, noisy: bool = True, state_cov: ArrayLike | Estimate | None = None, dates: int = 1000, seed: Seed = 0
) -> Experiment:
    """Simulate three oscillators whose sum is seen every 10 steps, with variance 1e-4.

    Each oscillator's state is its position and the one before.

    Parameters
    ----------
    noisy
        Whether each step adds noise to the positions, with variances 0.0025, 0.0001 and 0.0001.
    state_cov
        The model's noise over ten steps. By default the true one.
    dates
        How many dates are observed.
    seed
        The seed of the random numbers.

    Returns
    -------
    Experiment
        The model of the simulated data, and the true states.

    References
    ----------
    Hoang, Baraille, Cohn and Talagrand, "Some results on stability of reduced-order filter using leading
    singular modes".

    Examples
    --------
    >>> from ssfilters import testbeds
    >>> testbeds.three_oscillators(dates=20).truth.shape
    (20, 6)
    """
    step = linalg.block_diag(*([[2 - turn**2, -1], [1, 0]] for turn in _TURNS))
    variances = noisy * np.array([0.0025, 0, 0.0001, 0, 0.0001, 0])
    phases = np.column_stack([np.ones(3), np.cos(_TURNS)])
    rng, states = np.random.default_rng(seed), [(phases * [[1.0], [0.5], [0.1]]).ravel()]
    for shock in np.sqrt(variances) * rng.standard_normal((10 * (dates - 1), 6)):
        states.append(step @ states[-1] + shock)
    truth = np.array(states[::10])
    y = truth[:, ::2].sum(axis=1) + 0.01 * rng.standard_normal(dates)
    start: dict[str, Any] = {"initial_state": (phases * [[0.9], [0.6], [0.2]]).ravel(), "initial_cov": 1.0}
    model = LinearModel(
        y, design=[1, 0] * 3, transition=step, obs_cov=1e-4, state_cov=variances, **start
    ).observed_every(10)
    return Experiment(model if state_cov is None else model.clone(y, state_cov=state_cov), truth)
