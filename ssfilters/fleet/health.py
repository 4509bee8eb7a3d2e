"""Whether a series' recent one-step errors, in their own standard errors, say that it needs a new fit."""

from collections.abc import Sequence

import numpy as np

from ssfilters.arrays import Array

# The last error; the fading means of the errors, of their squares and of their neighbours' products; whether
# the filter refused its last value; and the count of values that it was fitted on.
_FRESH, REFUSED, FITTED = [0.0, 0.0, 1.0, 0.0, 0.0], 4, 5
# An error's share in those means. It is cut off, so that one outlier asks for no new fit.
_SHARE, _FARTHEST = 1 / 30, 3.0
# A right model has about a chance in ten thousand of being beyond each of these.
_BIAS, _WIDE, _NARROW, _CORRELATION = 0.55, 2.0, 0.2, 0.6


def fresh(counts: Sequence[int]) -> Array:
    """Return the figures of series that were just fitted on so many values."""
    return np.column_stack([np.tile(_FRESH, (len(counts), 1)), counts])


def after(health: Array, values: Array, forecasts: Array) -> Array:
    """Return each series' figures after a value, given its mean and standard error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = ((values - forecasts[:, 0]) / forecasts[:, 1]).clip(-_FARTHEST, _FARTHEST)
    figures, found = np.column_stack([errors, errors**2, errors * health[:, 0]]), health.copy()
    found[:, :REFUSED] = np.column_stack([errors, (1 - _SHARE) * health[:, 1:REFUSED] + _SHARE * figures])
    found = np.where(np.isnan(errors)[:, None], health, found)
    found[:, REFUSED] = 0.0
    return found


def causes(health: Array) -> Array:
    """Return why each series needs a new fit, or an empty text."""
    _, means, squares, products, refused, _ = health.T
    found = {
        "Its filter cannot take its next value.": refused > 0,
        "Its forecasts are too low.": means > _BIAS,
        "Its forecasts are too high.": means < -_BIAS,
        "Its intervals are too narrow.": squares > _WIDE,
        "Its intervals are too wide.": squares < _NARROW,
        "Its errors follow one another.": np.abs(products) > _CORRELATION * np.maximum(squares, 1),
    }
    return np.select(list(found.values()), list(found), "")
