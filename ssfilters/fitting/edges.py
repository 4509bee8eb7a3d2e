"""Minima next to a bound, where the criterion bends or jumps too sharply for the optimiser."""

import math
from dataclasses import replace

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.fitting.differences import moved
from ssfilters.fitting.optimizer import Objective, Optimum
from ssfilters.kernels.minimizer import TOLERANCE

# Within this share of its range from a bound, a parameter that stalls the search is left where it is.
_PINNED = 1e-5
# The log-likelihood that a fit gives up to keep a variance of under this share of its size clear of zero.
_CLEARING, _TINY = 1e-4, 1e-6


def pinned(objective: Objective, found: Optimum) -> Mask:
    """Return the parameters that stalled a search next to a bound, and lose by leaving it.

    After an outlier of 10⁹ standard deviations, `Robust`'s likelihood bends at a shift of 10⁻¹⁸.
    """
    space, params = objective.space, found.params
    if found.converged or found.exhausted or not math.isfinite(found.value):
        return np.zeros(params.size, bool)
    margins = np.nan_to_num(_PINNED * (space.upper - space.lower), posinf=0.0)
    steps = np.select([params < space.lower + margins, params > space.upper - margins], [margins, -margins])
    stuck = (np.abs(found.slopes) > TOLERANCE) & (steps != 0)
    for j in np.flatnonzero(stuck).tolist():
        stuck[j] = objective.value(moved(params, j, steps[j])) > found.value
    return np.asarray(stuck)


def clear_of_zero(objective: Objective, best: Optimum, variances: Mask, sizes: Array) -> Optimum:
    """Raise the variances that tend to zero, but do worse at zero, while that costs next to nothing.

    `Robust`'s shift follows the shocks however small, until rounding hides them, and a search ends at that
    edge. Their ratios set the shift's direction, so the smaller ones rise with each.
    """
    params, value = best.params, best.value
    shares = np.divide(params, sizes, out=np.full(params.size, np.inf), where=variances)
    for share in np.sort(shares[(shares > 0) & (shares < _TINY)]):
        for _ in range(3):
            found = objective.value(trial := np.where(shares <= share, 100 * params, params))
            if not abs(found - best.value) < _CLEARING:
                break
            params, value = trial, found
    return replace(best, params=params, value=value)
