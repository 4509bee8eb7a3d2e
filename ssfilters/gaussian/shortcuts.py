"""Whether a model can take the fast loop's update for many series."""

import numpy as np

from ssfilters.arrays import Array
from ssfilters.kernels.workspace import System

# From so many series, taking them one by one beats the joint update: without its steady state, and with it.
_WIDE, _WIDE_WHEN_STEADY = 12, 48


def is_wide(system: System, endog: Array) -> bool:
    """Say whether `kernels/wide.py` pays for these data, if their noise is uncorrelated."""
    (_, series, states), varying = system.design.shape, (system.design, system.obs_cov, system.transition)
    if series < max(_WIDE, states):
        return False
    unsteady = any(len(matrix) > 1 for matrix in varying) or np.isnan(endog).any(axis=1).mean() > 0.02
    return bool(unsteady or series >= _WIDE_WHEN_STEADY)


def is_diagonal(covs: Array) -> bool:
    """Say whether a stack of matrices has zeros off its diagonals."""
    return bool(np.count_nonzero(covs) == np.count_nonzero(np.diagonal(covs, axis1=1, axis2=2)))
