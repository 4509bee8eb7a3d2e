"""The predictive distribution of the dates after a filter's state, if the data are a signal plus noise."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.algorithm import Detail
from ssfilters.core.distribution import Family, Predictive
from ssfilters.core.fixed import FixedFilter, Labels
from ssfilters.gaussian.horizon import reach
from ssfilters.kernels.update import DIFFUSE

# Where no closed form exists, intervals are the quantiles of this many paths, always from one seed.
PATHS = 4000
_REDRAWS = 8
# Paths are drawn in blocks of about so many values. Only one block is ever held.
_BLOCK = 2_000_000
# The variance over the squared scale of a t with five degrees of freedom.
_HEAVY = 5 / 3


def _path_blocks(fixed: FixedFilter, steps: int, labels: Labels) -> Iterator[Array]:
    """Yield the paths' values, and the centres and squared scales that they were drawn with."""
    rng, series = np.random.default_rng(0), fixed.shape.series
    length = max(_BLOCK // (3 * PATHS * series), 1)
    states = np.tile(fixed.start.packed, (PATHS, 1)) if steps > length else None
    for first in range(0, steps, length):
        half = fixed.family.draw(rng, (min(length, steps - first), PATHS // 2, series)).swapaxes(0, 1)
        part = fixed.window(first, first + length, fixed.start)
        yield part.simulated(np.concatenate([half, -half]), labels, Detail.MEANS, None, states)


def _marginal_draws(blocks: Callable[[], Iterator[Array]], family: Family, series: int) -> Iterator[Array]:
    """Yield each date's draws, of which every path makes several.

    Their last innovations are the same at all dates, so the quantiles do not jitter from one to the next.
    """
    half = family.draw(np.random.default_rng(1), (_REDRAWS // 2, PATHS // 2, series))
    # A path and its mirror image get the same ones, so the draws are as symmetric as the model.
    last = np.tile(np.concatenate([half, -half]), (2, 1))
    for _, centres, squares in blocks():
        for t in range(centres.shape[1]):
            yield (centres[:, t] + np.sqrt(squares[:, t].clip(0)) * last).reshape(-1, 1, series)


def _covariances(centred: Array, family: Family) -> Array:
    """Return those of paths (date × path × series).

    Under very heavy tails a few paths would decide them, so they are the family's with the paths' deciles.
    """
    if family.variance < _HEAVY:
        return np.asarray(centred.mT @ centred / centred.shape[1])
    deciles = np.quantile(np.abs(centred), 0.8, axis=1, keepdims=True)
    clipped = np.clip(centred, -3 * deciles, 3 * deciles)
    sizes = np.sqrt(np.sum(clipped**2, axis=1, keepdims=True))
    errors = deciles * np.sqrt(family.variance) / family.quantile(np.array(0.9))
    scaled = clipped * np.divide(errors, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    return np.asarray(scaled.mT @ scaled)


def _by_step(widths: Array, count: int) -> Array:
    return widths[np.minimum(np.arange(count), len(widths) - 1)]


def widened(paths: Array, centre: Array, widths: Array) -> Array:
    """Stretch a forecast's paths (path × date × series) about their centre."""
    return np.asarray(centre + (paths - centre) * _by_step(widths, paths.shape[1]))


def additive_ahead(fixed: FixedFilter, steps: int, labels: Labels, signal: bool) -> Predictive:
    """Predict `steps` dates from the filter's start, with its `widths` if it has any."""
    own, widths = _own_predictive(fixed, steps, labels, signal), fixed.widths
    return own if widths is None else own.stretched(_by_step(widths, steps))


def steady_covs(fixed: FixedFilter, gain: Array, covs: Array) -> Array:
    """Return the forecasts' covariances under a constant gain, given those of the innovations."""
    responses = reach(fixed.matrices["design"][0], fixed.matrices["transition"][0], len(covs)) @ gain
    responses[0] = 0.0
    return np.asarray(covs + np.cumsum(responses @ covs[0] @ responses.mT, axis=0))


def _own_predictive(fixed: FixedFilter, steps: int, labels: Labels, signal: bool) -> Predictive:
    """Predict `steps` dates from the filter's start, with no data.

    The gain and F run on as if data arrived. What those data would add to the state has covariance
    W ← T (W + G F G') T', and the series have Z W Z' + F. That is exact for one date, and for a linear model
    whose gain does not feed back. Other dates are simulated.
    """
    series, states, _, _ = fixed.shape
    blank = np.full((steps, series), np.nan)
    simulated = np.arange(steps) >= (1 if fixed.dynamics is not None or fixed.feeds_back else steps)
    steady = not (fixed.keeps_cov or simulated[-1]) and fixed.constant
    detail = Detail.MEANS if simulated[-1] or steps == 1 or steady else Detail.COVARIANCES
    history = fixed.run(blank, detail, labels, shocks=np.zeros_like(blank)).history
    means, covs = history.forecasts, history.error_covs * fixed.family.variance
    if steady:
        covs = steady_covs(fixed, history.gains[0], covs)
    elif detail == Detail.COVARIANCES:
        added = history.gains @ history.error_covs @ history.gains.mT
        spreads = np.zeros((steps, states, states))
        for t, transition in enumerate(history.transitions[:-1]):
            spreads[t + 1] = transition.dot(spreads[t] + added[t]).dot(transition.T)
        covs += history.designs @ spreads @ history.designs.mT
    blocks, first = partial(_path_blocks, fixed, steps, labels), 0
    if simulated[-1]:
        for drawn in blocks():
            blocks, block = partial(iter, [drawn]) if drawn.shape[2] == steps else blocks, drawn[0]
            begin, first = first, first + block.shape[1]
            dates, own = slice(max(begin, 1), first), slice(begin == 0, None)
            centred = (block - block.mean(axis=0))[:, own].swapaxes(0, 1)
            covs[dates] = _covariances(centred, fixed.family)
            if fixed.dynamics is not None:
                means[dates] = block[:, own].mean(axis=0)
    if signal:
        means, covs = means - fixed.matrices["obs_intercept"], covs - fixed.matrices["obs_cov"]
    # Without data a diffuse direction stays diffuse, in every later prediction that it enters.
    unknown = np.maximum.accumulate(history.kinds == DIFFUSE, axis=0)
    covs[:, np.arange(series), np.arange(series)] += np.where(unknown, np.inf, 0.0)
    paths = partial(_marginal_draws, blocks, fixed.family, series)
    return (
        Predictive(means, covs)
        if signal
        else Predictive(means, covs, fixed.family, simulated, paths, fixed.dynamics is None)
    )
