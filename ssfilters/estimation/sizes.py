"""How large each parameter could be, judged from the data and the start values, with no fit."""

import math

import numpy as np

from ssfilters.arrays import Array
from ssfilters.estimation.search import Search, natural_scales
from ssfilters.fitting.differences import STEP, jacobian, moved
from ssfilters.fitting.parameters import Space
from ssfilters.kernels.update import REGULAR

_STEPS = 12


def _by_series(search: Search, params: Array) -> Array:
    """Return each series' mean squared innovation and median predicted variance, or NaN if it has none."""
    engine = search.engine
    trace = engine.trace(params)
    figures = np.full((2, trace.kinds.shape[1]), np.nan)
    counted = (trace.kinds == REGULAR) & (not engine.failed)
    counted[: engine.skipped] = False
    for i in np.flatnonzero(counted.any(axis=0)):
        dates = counted[:, i]
        figures[:, i] = np.mean(trace.innovations[dates, i] ** 2), np.median(trace.variances[dates, i])
    return figures


def _variance_size(search: Search, params: Array, j: int) -> float:
    """Return the rise in a variance that would, alone, account for the one-step errors of some series."""
    squares, before = _by_series(search, params)
    size = params[j] or params[search.variances].max() or 1.0
    for _ in range(_STEPS):
        rises = _by_series(search, moved(params, j, size))[1] - before
        share = np.fmax.reduce(rises / np.where(squares > 0, squares, np.nan))
        if not share > 0:
            break
        size /= share
    # The variance of a start, or of a state that is hardly seen, cannot move the typical date at all.
    return float(size if 0.1 < share < 10 else 10 * (params[j] or params[search.variances].max() or 1.0))


def _extents(space: Space, params: Array) -> Array:
    """Return how far from zero a joint constraint lets each parameter go, or 0 if it sets no limit."""
    working, extents = space.to_working(params), np.zeros(params.size)
    for signs in (np.ones(params.size), -np.ones(params.size), (-1.0) ** np.arange(params.size)):
        try:
            with np.errstate(all="ignore"):
                near, far = (
                    space.from_working(np.where(space.mapped, by * signs, working)) for by in (30, 300)
                )
        except (np.linalg.LinAlgError, ValueError):
            continue
        if np.allclose(near, far, rtol=0.1, atol=0.01 * np.abs(near[space.mapped]).max(initial=0.0)):
            extents = np.maximum(extents, np.abs(far) * space.mapped)
    return extents


def plausible_sizes(search: Search, start: Array) -> Array:
    """Return each variance's largest plausible value, and each other parameter's plausible reach.

    The reach is from a bound or from zero. It covers the start, a Newton step from there, and what one
    observation alone would leave open.
    """
    space, objective, params = search.space, search.objective, search.rescaled(start)
    others = search.free & ~space.variance & ~np.isfinite(space.upper - space.lower)
    sizes = 2 * search.sizes
    if others.any():
        errors = natural_scales(objective, params, others)
        slopes = jacobian(objective.value, params, STEP * errors, space.lower, space.upper)
        bound = np.select([np.isfinite(space.lower), np.isfinite(space.upper)], [space.lower, space.upper])
        distance = np.abs(params - bound) + np.nan_to_num(np.abs(slopes), posinf=0.0) * errors**2
        vague = errors * math.sqrt(np.isfinite(search.engine.endog).sum())
        sizes[others] = np.max([2.5 * distance, 2 * vague, _extents(space, params)], axis=0)[others]
    for j in np.flatnonzero(search.variances).tolist():
        sizes[j] = _variance_size(search, params, j)
    return sizes
