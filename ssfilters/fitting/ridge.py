"""Finding and following a ridge: a set of parameters that all give the same steady-state filter.

Everything here works on residuals r(θ) such that ‖r‖²/2 is the Kullback-Leibler distance, over a
sample of the data's length, from the filter at a reference point to the one at θ. With J their
Jacobian, J'J is the steady-state information matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ssfilters.arrays import Array, Mask
from ssfilters.fitting.differences import STEP, moved
from ssfilters.fitting.parameters import Space

# Two filters are the same when the data could not tell them apart by this much log-likelihood. A gain
# parameter is on a ridge when the others can make up for a change of one unit in it that well.
SAME = 0.05
_INVOLVED = 1e-2


@dataclass(frozen=True)
class SteadyMatch:
    """The residuals, the parameters that they may vary, their scales, and a unit for each gain parameter."""

    residuals: Callable[[Array], Array]
    space: Space
    free: Mask
    scales: Array
    units: Array

    def jacobian(self, params: Array) -> Array:
        """Return the residuals' derivatives per scale, with zeros for the held parameters."""
        centre = self.residuals(params)
        columns = np.zeros((centre.size, params.size))
        for j in np.flatnonzero(self.free).tolist():
            step = STEP * (1 if params[j] + STEP * self.scales[j] <= self.space.upper[j] else -1)
            columns[:, j] = (self.residuals(moved(params, j, step * self.scales[j])) - centre) / step
        return np.nan_to_num(columns, posinf=0.0, neginf=0.0)


def _companions(match: SteadyMatch, root: Array, params: Array, j: int, others: Mask) -> Mask | None:
    """Return the parameters that can make up for a move in parameter j, or None if they cannot."""
    space, norms = match.space, np.linalg.norm(root, axis=0)
    others = others & (norms > 0) & (np.arange(params.size) != j)
    basis = root[:, others] / norms[others]
    limits = np.where(params <= space.lower, 0, -np.inf), np.where(params >= space.upper, 0, np.inf)
    for sign in (1, -1):
        if limits[sign > 0][j] == 0:
            continue
        target = -sign * root[:, j] * match.units[j] / match.scales[j]
        weights = np.zeros(0)
        if others.any():
            bounds = limits[0][others], limits[1][others]
            weights = optimize.lsq_linear(basis, target, bounds=bounds, method="bvls").x
        if 0.5 * np.sum((basis @ weights - target) ** 2) <= SAME:
            involved: Mask = np.arange(params.size) == j
            involved[others] = np.abs(weights) > _INVOLVED * np.linalg.norm(target)
            return involved
    return None


def find_ridge(match: SteadyMatch, params: Array, held: Mask) -> tuple[Mask, Mask]:
    """Return the parameters that a ridge leaves open, and gain parameters whose holding removes it.

    The second set takes the parameters in `held` as fixed.
    """
    root = np.asarray(np.linalg.qr(match.jacobian(params), mode="r"))
    open_, anchors = np.zeros(params.size, bool), np.zeros(params.size, bool)
    for j in np.flatnonzero(match.free & (match.units > 0)).tolist()[::-1]:
        involved = _companions(match, root, params, j, match.free)
        if involved is not None:
            open_ |= involved
            anchors[j] = _companions(match, root, params, j, match.free & ~held & ~anchors) is not None
    return open_, anchors


def _nearest_match(
    match: SteadyMatch, start: Array, free: Mask, target: Array, penalty: Array
) -> tuple[Array, float]:
    space, scales = match.space, match.scales[free]
    # The optimiser sizes its first step by the distance from zero.
    lower, upper = ((limit - start)[free] / scales + 1 for limit in (space.lower, space.upper))

    def place(x: Array) -> Array:
        params = start.copy()
        params[free] = np.where(x <= lower, space.lower[free], start[free] + (x - 1) * scales)
        return np.clip(params, space.lower, space.upper)

    def residuals(x: Array) -> Array:
        params = place(x)
        return np.append(match.residuals(params), penalty * (params - target))

    x = np.ones(int(free.sum()))
    if free.any() and np.isfinite(residuals(x)).all():
        options = {"diff_step": 1e-5, "ftol": 1e-4, "xtol": 1e-6, "max_nfev": 60}
        x = optimize.least_squares(residuals, x, bounds=(lower, upper), method="dogbox", **options).x
    return place(x), 0.5 * float(np.sum(match.residuals(place(x)) ** 2))


def nearest(match: SteadyMatch, baseline: Array) -> Array | None:
    """Return the reference filter's parameters whose gain is nearest the baseline's, or None if it is that.

    The search first holds the baseline's gain, which presses the others against the bounds that block
    the way. It then lets the gain go under a weak penalty, so it never has to follow the ridge's curve.
    """
    units, none = match.units, np.zeros(baseline.size)
    closest, distance = _nearest_match(match, baseline, match.free & (units == 0), baseline, none)
    if distance <= SAME:
        return None
    penalty = np.divide(np.sqrt(2 * SAME), units, out=none, where=units > 0)
    return _nearest_match(match, closest, match.free, baseline, penalty)[0]
