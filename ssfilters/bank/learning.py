"""Forecasts from a history: its scale, the origins that each step learns from, and their weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ssfilters.arrays import Array, Positions
from ssfilters.bank.distribution import SCORES, error_quantiles, unit_rows
from ssfilters.bank.features import Filters, filtered, usual_greatest
from ssfilters.bank.history import LEAST_VALUES, History
from ssfilters.bank.regression import centres, error_sizes

# The series is scaled by so many robust standard deviations of its last cycles.
_SPREADS, _RECENT_CYCLES = 4.0, 60
# The ages, in cycles, at which the weights have fallen by about half: recent, lasting, and for the quantiles.
_RECENT, _LASTING, _ERRORS = 30.0, 150.0, 60.0
# Origins up to so many steps from the present phase count too, in so many of the last cycles.
_NEAR, _NEAR_CYCLES = 1, 400
# Cross-validation knows the dates on both sides of a fold, so its errors are too small by about so many
# independent origins' worth. The weights leave the worth of no more than so many cycles.
_OPTIMISM, _WORTH_CYCLES = 20.0, 400
_FOLDS = 5
# Quantiles stay within so much of the scaled series' range.
_MARGIN = 1.0
_GLITCH = 3.0

# Errors beyond this on the scale of z count for less.
_TEMPERED = 1.2


class Step(NamedTuple):
    """One step's `quantiles`, and its forecasts from past `origins`, each fitted without its neighbours.

    `scores` are their errors' normal scores, times the roots of their weights.
    """

    quantiles: Array
    origins: Positions
    forecasts: Array
    scores: Array


class Outlook(NamedTuple):
    """Quantiles by date and score, and the function that gives the scores' loadings on normal shocks.

    `novelty` is how many times as large the filters' errors are now as ever before, and at least 1.
    """

    table: Array
    loadings: Callable[[], Array]
    novelty: float


class Learner:
    """The filters' pass over a history, and over the regressors `later` of the steps after it."""

    def __init__(self, history: History, later: Array) -> None:
        self._history, seen, cycle = history, history.seen, history.cycle
        values, self._now, self._first = history.y[seen], int(seen[-1]), int(seen[0])
        recent = values[-_RECENT_CYCLES * cycle :]
        self._middle = np.median(recent)
        # After a flat spell the long-run spread sets the scale.
        distances = np.abs(values - np.median(values))
        long_run = np.minimum(distances, usual_greatest(distances)).mean()
        self._scale = _SPREADS * max(1.48 * np.median(np.abs(recent - self._middle)), long_run / 4)
        self._z = np.arcsinh((history.y - self._middle) / (self._scale or 1.0))
        # A glitch counts as a value far beyond the usual ones, but no further.
        far = usual_greatest(np.abs(self._z)) + _GLITCH
        self._z = self._z.clip(-far, far)
        self._bounds = np.nanmin(self._z) - _MARGIN, np.nanmax(self._z) + _MARGIN
        span, periods = self._now - self._first, history.periods
        self._filters = Filters(self._z, np.vstack([history.x, later]), history.past, periods, cycle)
        self._start = self._first + min(periods[-1], span // 6)
        # The filters' first errors say nothing, and the latest are those to be judged.
        self.novelty = self._filters.novelty(
            self._now, slice(self._start + 7 * cycle, max(self._now - 7 * cycle, 0))
        )

    def _origins(self, step: int) -> tuple[Positions, Array]:
        """Return past origins at and near the present phase, with their weights by that distance."""
        period, seen = self._history.periods[0], np.isfinite(self._z)
        origins = np.arange(self._first, self._now - step + 1)
        origins = origins[seen[origins + step]]
        offsets = (origins - self._now + period // 2) % period - period // 2
        near = (np.abs(offsets) <= _NEAR) & (self._now - origins < _NEAR_CYCLES * period)
        kept = seen[origins] & (origins >= self._start) & (near | (offsets == 0))
        if kept.sum() < LEAST_VALUES:
            return origins, 1 / (1 + np.abs(offsets))
        return origins[kept], np.exp(-0.5 * (offsets[kept] / _NEAR) ** 2)

    def _in_units(self, z: Array) -> Array:
        values = self._middle + self._scale * np.sinh(z.clip(*self._bounds))
        return np.asarray(np.maximum(values, self._history.least))

    def step(self, ahead: int) -> Step:
        """Learn the step that lies so far after the history's end, counted from 1."""
        history, cycle = self._history, self._history.cycle
        step = ahead + len(history.y) - 1 - self._now
        origins, nearness = self._origins(step)
        # Stretches of time take turns in the folds, and are so long that few errors overlap another fold's.
        stretch = min(max(7 * cycle, 2 * step), (origins[-1] - origins[0]) // (2 * _FOLDS) + 1)
        folds = (origins[-1] - origins) // stretch % _FOLDS
        order = np.argsort(folds, kind="stable")
        origins, nearness = origins[order], nearness[order]
        ages = (origins.max() - origins) / cycle
        lasting = nearness / (1 + ages / _LASTING)
        rows, targets = self._filters.rows(np.append(origins, self._now), step), self._z[origins + step]
        bounds = np.searchsorted(folds[order], np.arange(_FOLDS + 1))
        fitted = centres(rows, targets, nearness / (1 + ages / _RECENT) ** 1.3, lasting, bounds)
        errors, weights = targets - fitted[:-1], nearness / (1 + ages / _ERRORS)
        sizes = error_sizes(rows, fitted, errors, weights, self._lately(origins, step, errors))
        quantiles, scores = error_quantiles(errors / sizes[:-1], weights)
        forecasts = self._in_units(fitted[:-1] + sizes[:-1] * quantiles[SCORES.size // 2])
        worth = min(int(np.ptp(origins)) + 1, _WORTH_CYCLES * cycle) / max(step, history.periods[0])
        quantiles += (quantiles - quantiles[SCORES.size // 2]) * (np.sqrt(1 + _OPTIMISM / max(worth, 10)) - 1)
        # The scale is a logarithm far out, where a wide error would give absurd limits and means.
        strays = _TEMPERED * np.arcsinh(sizes[-1] * quantiles / _TEMPERED)
        return Step(self._in_units(fitted[-1] + strays), origins, forecasts, scores * weights**0.5)

    def _lately(self, origins: Positions, step: int, errors: Array) -> Array:
        """Return the mean size of the latest errors that were known at each origin, and now."""
        order = np.argsort(origins)
        sizes = np.append(np.abs(errors).mean(), filtered(np.abs(errors[order, None]), 0.07))
        return np.asarray(
            sizes[np.searchsorted(origins[order] + step, np.append(origins, self._now), "right")]
        )


def _loadings(steps: list[Step]) -> Array:
    """Return loadings on standard normal shocks that give the steps the correlation of their past errors.

    With few origins it is shrunk toward that of an autoregression.
    """
    origins = np.unique(np.concatenate([step.origins for step in steps]))
    scores = np.zeros((len(steps), origins.size))
    for row, step in zip(scores, steps, strict=True):
        row[np.searchsorted(origins, step.origins)] = step.scores
    scores = unit_rows(scores)
    persistence = np.sum(scores[1:] * scores[:-1]) / max(len(steps) - 1, 1)
    response = persistence ** np.arange(len(steps))
    smooth, share = unit_rows(linalg.toeplitz(response, 0 * response)), 30 / (30 + origins.size)
    return np.hstack([np.sqrt(1 - share) * scores, np.sqrt(share) * smooth])


def outlook(history: History, x: Array, steps: Positions) -> Outlook:
    """Return the forecast of the next dates.

    The dates have the regressors `x`, and their `steps` count from 0, in order. One may repeat or be skipped.
    """
    learner = Learner(history, x[(np.searchsorted(steps, np.arange(steps[-1] + 1), "right") - 1).clip(0)])
    distinct, places = np.unique(steps, return_inverse=True)
    learned = [learner.step(int(step) + 1) for step in distinct]
    table = np.array([step.quantiles for step in learned])[places]
    return Outlook(table, lambda: _loadings(learned)[places], learner.novelty)


def past_forecasts(history: History, steps: list[int]) -> list[tuple[Positions, Array]]:
    """Return past origins and their cross-validated medians, for each of these steps, counted from 1."""
    # The regressors to come only say which origins are like the present, so the last cycle stands for them.
    later = np.nan_to_num(history.x[np.arange(max(steps)) % history.periods[0] - history.periods[0]])
    whole = replace(
        history, y=history.y[: (end := history.seen[-1] + 1)], x=history.x[:end], past=history.past[:end]
    )
    learner = Learner(whole, later)
    return [(found.origins, found.forecasts) for found in map(learner.step, steps)]
