"""Finite differences whose steps come from the function itself, so that no unit is assumed."""

import math
from collections.abc import Callable

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.kernels.minimizer import SCALE_TRIES

# The share of a parameter's scale to difference over.
STEP = 1e-4


def moved(point: Array, j: int, step: float) -> Array:
    """Return a copy of the point with one coordinate changed."""
    other = point.copy()
    other[j] += step
    return other


def _scale(change: Callable[[int, float], float], j: int, guess: float, room: tuple[float, float]) -> float:
    step = first = min(guess, max(room))
    low, high, walls = 0.0, math.inf, 0
    for _ in range(SCALE_TRIES):
        if step <= min(room):
            size = abs(change(j, step) + change(j, -step))
        else:
            size = 2 * abs(change(j, step if room[1] >= room[0] else -step))
        if 1e-3 <= size <= 1e2 or (size < 1e-3 and (step >= max(room) or high < 4 * step)):
            return min(step / math.sqrt(max(size, 1e-3)), max(room))
        if size < 1e-3:
            low, step = step, min(step * min(1e3, max(size, 1e-30) ** -0.5), max(room))
        elif math.isfinite(size):
            high, step = step, step * max(1e-6, size**-0.5)
        else:
            # In tiny units, a guess may lie hundreds of decades past where the function is finite.
            walls += 1
            decades = 2 ** min(max(walls - 3, 0), 6)
            high, step = step, step * 0.1**decades
        if not low < step < high:
            step = math.sqrt(low * high)
    return first


def measure_scales(
    function: Callable[[Array], float], point: Array, free: Mask, lower: Array, upper: Array, guess: Array
) -> Array:
    """Return how far each free coordinate must move to bend the function by about one.

    For a negative log-likelihood that is a standard error with the others held. At a bound it is the
    move that changes the function by about a half. A coordinate that changes nothing keeps its guess.
    """
    centre, scales = function(point), np.zeros(point.size)
    if not math.isfinite(centre):
        return np.where(free, guess, 0.0)
    for j in np.flatnonzero(free).tolist():
        room = point[j] - lower[j], upper[j] - point[j]
        scales[j] = _scale(lambda k, step: function(moved(point, k, step)) - centre, j, guess[j], room)
    return scales


def jacobian(
    function: Callable[[Array], Array | float], point: Array, steps: Array, lower: Array, upper: Array
) -> Array:
    """Differentiate to second order, on one side at a bound. Coordinates are last; a zero step skips one."""

    def column(j: int) -> Array:
        step = steps[j]
        if lower[j] <= point[j] - step and point[j] + step <= upper[j]:
            ahead, behind = function(moved(point, j, step)), function(moved(point, j, -step))
            with np.errstate(invalid="ignore"):
                return np.asarray(np.subtract(ahead, behind) / (2 * step))
        step = step if point[j] + 2 * step <= upper[j] else -step
        here, near, far = (np.asarray(function(moved(point, j, k * step))) for k in range(3))
        with np.errstate(invalid="ignore"):
            return np.asarray((4 * near - 3 * here - far) / (2 * step))

    used = np.flatnonzero(steps).tolist()
    columns = [column(j) for j in used]
    slopes = np.zeros((*np.shape(columns[0] if used else function(point)), point.size))
    for j, found in zip(used, columns, strict=True):
        slopes[..., j] = found
    return slopes
