"""The smooth part of a yearly season: the harmonics on which the years agree."""

import math

import numpy as np
from scipy import interpolate, ndimage

from ssfilters.arrays import Array, Positions
from ssfilters.forecasting.watch.screen import running_rank

YEAR = 365.2425
HARMONICS, _POOLED = 16, 5
# A harmonic must have so many times the variance of its estimate.
_PROOF = 3.0


def waves(days: Array | Positions, count: int) -> Array:
    """Return the year's first harmonics on these days since 1970, as complex numbers."""
    return np.asarray(np.exp(2j * math.pi / YEAR * np.multiply.outer(days, np.arange(1, count + 1))))


def _filled(values: Array) -> Array:
    seen = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(values.size), seen, values[seen])


def trend(values: Array) -> Array:
    """Return the broken line through the means of each year before the last day, or of two halves."""
    length = min(365, values.size // 2)
    count = values.size // length
    means = _filled(values)[-count * length :].reshape(count, length).mean(axis=1)
    middles = values.size - (length + 1) / 2 - length * np.arange(count)[::-1]
    return np.asarray(interpolate.make_interp_spline(middles, means, 1)(np.arange(values.size)))


def harmonics(values: Array, days: Positions) -> Array:
    """Return the real and imaginary parts of the coefficients of `waves`, from daily values with no trend."""
    count, orders = values.size // 365, np.arange(1, HARMONICS + 1)
    if count < 2:
        return np.zeros((2, 0))
    # A median takes out single days, which are no part of a smooth season.
    terms = running_rank(_filled(values), 5, 2)[:, None] * waves(days, HARMONICS).conj()
    years = 2 * terms[-365 * count :].reshape(count, 365, -1).mean(axis=1)
    mean = years.mean(axis=0)
    # A wandering level's noise falls as the square of the order.
    noise = ndimage.uniform_filter1d(years.var(axis=0, ddof=1) * orders**2, _POOLED) / orders**2 / count
    signal = np.abs(mean) ** 2
    kept = int(np.cumsum(np.append(0.0, (signal - _PROOF * noise) * orders)).argmax())
    shrunk = mean[:kept] * (1 - noise[:kept] / signal[:kept]).clip(0)
    return np.array([shrunk.real, shrunk.imag])
