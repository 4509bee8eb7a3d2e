"""Forecast intervals for a filter that does not claim to be right: their widths come from its errors."""

import numpy as np
from scipy import special

from ssfilters.arrays import Array
from ssfilters.core.distribution import NORMAL
from ssfilters.gaussian.horizon import horizon_errors
from ssfilters.gaussian.observation import look_ahead
from ssfilters.gaussian.passes import Passes

# Heavy tails leave a mean square to a few values, so their intervals are matched at this coverage.
_COVERAGE = 0.9


def allowance(origins: Array, steps: Array, parameters: float) -> Array:
    """Return the factor on an error's size in the sample that makes a 95% interval hold outside it.

    Overlapping errors are worth about one and a half for each `steps` origins. The fit has shrunk them,
    and their size is itself uncertain.
    """
    worth = np.maximum(origins * 3 * steps / (2 * steps**2 + 1), 2.0)
    return np.asarray(np.sqrt(1 + parameters / worth) * special.stdtrit(worth, 0.975) / special.ndtri(0.975))


def measure_widths(passes: Passes, horizon: int, parameters: int) -> Array:
    """Return, by step and series, the size of the sample's errors over that which the filter predicts.

    Both are in units of the one-step deviation at their origin, which gaps and volatility move.
    """
    fixed, history, counted = passes.fixed, passes.history, passes.counted
    matrices = fixed.matrices["design"], fixed.matrices["transition"]
    errors, counts = horizon_errors(history, *matrices, counted, horizon)
    scales, sizes = np.sqrt(np.diagonal(history.error_covs, axis1=1, axis2=2)), np.full(errors.shape, np.nan)
    for lag in range(horizon):
        np.divide(
            errors[lag:, lag], scales[: len(scales) - lag], out=sizes[lag:, lag], where=counts[lag:, lag]
        )
    stop = int(np.flatnonzero(counted.any(axis=1))[-1]) + 1
    last = fixed.window(stop - horizon, stop, passes.state_before(stop - horizon))
    own = look_ahead(last, horizon, passes.labels)
    # A series with no error at some step keeps the filter's own width there.
    sizes[0] = np.where(counts.any(axis=0), sizes[0], 0.0)
    if fixed.family is NORMAL:
        found, expected = np.sqrt(np.nanmean(sizes**2, axis=0)), own.errors
    else:
        found = np.nanquantile(np.abs(sizes), _COVERAGE, axis=0)
        expected = np.diff(own.limits(1 - _COVERAGE), axis=0)[0] / 2
    steps, first = np.arange(1.0, horizon + 1)[:, None], own.errors[0] / np.sqrt(fixed.family.variance)
    widths = found * first / expected * allowance(counts.sum(axis=0), steps, parameters / counts.shape[2])
    return np.where(widths > 0, widths, 1.0)
