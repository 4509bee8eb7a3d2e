"""Where a linear model's states, and the search for its variances, start."""

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from ssfilters.arrays import Array, Mask
from ssfilters.core.covariances import as_covariances, check_covariances
from ssfilters.core.model import Start
from ssfilters.models.base import as_matrices


def stationary_states(transition: Array) -> Mask:
    """Say which states have a stationary distribution: those fed by no root on or outside the unit circle."""
    if transition.shape[-1] > 1 and np.ptp(transition, axis=-1).any():
        transition = np.abs(transition).max(axis=-1, keepdims=True)
    matrix = transition[..., 0]
    count, labels = csgraph.connected_components(matrix != 0, connection="strong")
    radii = [np.abs(np.linalg.eigvals(matrix[np.ix_(labels == k, labels == k)])).max() for k in range(count)]
    # A repeated unit root is computed only to about the square root of the rounding error.
    wandering = np.array(radii)[labels] > 1 - 1e-7
    for _ in range(count):
        wandering = wandering | ((matrix != 0) @ wandering)
    return np.asarray(~wandering)


def shock_guess(design: Array, transition: Array, selection: Array, changes: Array) -> Array:
    """Return, for each shock, a variance whose effect on the series is about that of their changes."""
    effect, reach = np.zeros(selection.shape[1]), selection[..., 0]
    typical = np.sqrt(np.mean(design**2, axis=-1)) if design.shape[-1] > 1 else design[..., 0]
    for lag in range(len(reach) + 1):
        effect = np.where(
            effect > 0, effect, 10.0**lag * ((typical @ reach) ** 2 / changes[:, None]).sum(axis=0)
        )
        if effect.all():
            break
        reach = transition[..., 0] @ reach
    return np.asarray(1 / (3 * np.where(effect > 0, effect, 1 / changes.mean())))


def first_moments(m: int, mean: Any, cov: Any, transition: Array) -> Start:
    """Start the first m states as given, or by default. Any further states are stationary noises."""
    if cov is None:
        if mean is not None:
            raise ValueError(
                "initial_state needs initial_cov, which says how sure it is. Zero means exactly."
            )
        return Start.unknown(stationary_states(transition))
    start = Start.unknown(np.ones(len(transition), bool))
    start.mean[:m] = as_matrices("initial_state", 0 if mean is None else mean, (m,), None)[:, 0]
    check_covariances("initial_cov", covs := as_covariances("initial_cov", cov, m, None))
    start.cov[:m, :m], start.kinds[:m] = covs[0], 0
    return start
