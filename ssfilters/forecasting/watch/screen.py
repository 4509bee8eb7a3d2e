"""The gross errors that the first fit must not see, found with no model."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ssfilters.arrays import Array, Mask

# A gross error is so many times the typical change, of the whole series and of so many values around it.
_GROSS, _NEAR = 8.0, 21


def running_rank(values: Array, window: int, rank: int) -> Array:
    """Return that order statistic about each value. SciPy 1.15.0's rank filter overruns its memory."""
    return np.sort(sliding_window_view(np.pad(values, window // 2, "reflect"), window))[:, rank]


def gross_errors(y: Array, periods: Iterable[float]) -> Mask:
    """Say which values are far from their neighbours, and unlike those at their place in nearby cycles."""
    seen, gross = np.flatnonzero(np.isfinite(y)), np.zeros(y.size, bool)
    values = y[seen]
    around = running_rank(values, 7, 3)
    changes = np.abs(np.diff(values, prepend=values[1]))
    distances, moved = np.abs(values - around), np.sort(changes[changes > 0])
    far = distances > _GROSS * moved[moved.size // 2]
    if far.any():
        far &= distances > _GROSS * running_rank(changes, _NEAR, _NEAR * 6 // 10)
        (gaps := np.full(y.size, np.nan))[seen] = values - around
        for period in periods:
            peers = seen[:, None] + np.round(period * np.array([-2, -1, 1, 2])).astype(int)
            shares = np.where((peers >= 0) & (peers < y.size), gaps[peers % y.size], np.nan)
            far &= ~(shares * np.sign(gaps[seen, None]) > distances[:, None] / 3).any(axis=1)
    gross[seen] = far
    return gross
