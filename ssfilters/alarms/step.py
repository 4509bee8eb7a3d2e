"""One step of the alarms of many streams. Each stream's state is a row of `SIZE` numbers.

A value comes as its normal score and its innovation. A filter that follows the variance keeps its scores
usual through a storm, so the innovation's size beside the recent ones' is evidence too.

The detectors are −log p of the score and of that size, and Page's sums of log-likelihood ratios for a score's
mean that is a deviation up or down, and for sizes that are twice or half as wide. A sum makes excursions from
zero, and an outlier's lasts one step. While nothing changes their peaks are exchangeable, whatever the
distribution. So the k-th highest peak of n steps is passed k times in the next n, and that is the limit.
"""

import math
from typing import Any

import numpy as np

from ssfilters._numba.compilation import entry, inlined, kernel, shared
from ssfilters.arrays import Integers, Matrix, Vector

# By detector: the kind of its events, and its share of the rate.
KINDS = ("outlier", "outlier", "shift up", "shift down", "variance up", "variance down")
_SHARES = np.array([0.25, 0.25, 0.125, 0.125, 0.125, 0.125])
NONE, ODD, LARGE, UP, DOWN, WIDER, CALMER = range(-1, 6)

# A row: the rate and the values so far; the steps at which the last period and this one began; the open
# event's steps to come, its age, its detector and whether it is gross; the scores' running mean and variance;
# the innovations' first size, and their running variance in that unit. The detectors follow. Saved files keep
# this order.
RATE, CLOCK, SINCE, BEGAN, OPEN, AGE, KIND, GROSS, MEAN, VARIANCE, UNIT, SQUARE, _DETECTORS = range(13)
# A detector: its sum, the excursion's peak, any limit that this has passed, and whether an open event muted
# it. Two lists of the highest peaks follow, in falling order: since the last period began, and in this one.
_SUM, _PEAK, _PASSED, _MUTED, _OLDER = range(5)
_KEPT = 9
_NEWER, _WIDTH = _OLDER + _KEPT, _OLDER + 2 * _KEPT
SIZE = _DETECTORS + len(KINDS) * _WIDTH

# A period lasts as long as so many false alarms take: the first, the second, and the later ones.
_PERIODS = 1.0, 4.0, 8.0
# The first limits are those of so many steps of a right model.
_PRIOR = 100.0
# A peak is kept as at most so many times the limit that it passed, so that one event cannot hide the next.
_RATCHET = 2.0
# An outlier with so many times its limit is gross. It breaks a milder event's silence, and its echoes in the
# filter teach the limits nothing.
_GROSS = 5.0
# An outlier and a change are over after so many steps without new evidence. An event that outlasts the third
# shows that the limits are too low.
_OUTLIER_LASTS, _CHANGE_LASTS, _LONGEST = 20.0, 50.0, 200.0
# The running moments' memory, and that during a change, which thus becomes the new normal.
_MEMORY, _RELEARN = 200.0, 20.0
# So many innovations set the unit.
_FIRST = 10
# The most deviations that a value counts for: in the sums and the moments, and at all.
_CLIP, _FARTHEST = 2.5, 1e6
# An excursion ends so far below its peak.
_DROP = 5.0
# A size's −log p grows as its logarithm from about here on.
_BEND = 8.0


@shared
def _compressed(surprise: Any) -> Any:
    """Turn a tail that falls as a power, as those of raw sizes do, into an exponential one."""
    return _BEND * np.log1p(surprise / _BEND)


def first_states(rate: float, count: int) -> Matrix:
    """Return the rows of so many streams before any value."""
    row = np.zeros(SIZE)
    row[RATE], row[VARIANCE], row[SQUARE], row[SINCE:OPEN] = rate, 1.0, 1.0, -_PRIOR
    # A sum passes a level about a seventh as often as −log p does.
    chances = np.where(np.arange(len(KINDS)) < UP, 1.0, 1 / 7)[:, None]
    peaks = np.log(_PRIOR * chances / np.arange(1, _KEPT + 1))
    peaks[LARGE] = _compressed(peaks[LARGE])
    row[_DETECTORS:].reshape(-1, _WIDTH)[:, _OLDER:] = np.tile(peaks.clip(0), 2)
    return np.tile(row, (count, 1))


@kernel
def _keep(peaks: Vector, peak: float) -> None:
    for j in range(_KEPT):
        if peak > peaks[j]:
            peaks[j], peak = peak, peaks[j]


@kernel
def _limit(peaks: Vector, rank: float) -> float:
    """Return the level that has this rank among the peaks. Above the first, their tail is exponential."""
    if rank >= 1:
        j = int(rank)
        return float(peaks[j - 1] - (peaks[j - 1] - peaks[j]) * math.log(rank / j) / math.log1p(1 / j))
    excess = 0.0
    for j in range(_KEPT - 1):
        excess += peaks[j] - peaks[_KEPT - 1]
    # The tail's scale is itself unsure, which makes this a power of the rank, and not its logarithm. The
    # divisor is the mean of j/(j + 1) over those spacings.
    return float(peaks[0] + excess * (rank ** (-1 / (_KEPT - 1)) - 1) / 0.77)


@inlined
def _clipped(value: float, most: float) -> float:
    return min(max(value, -most), most)


@kernel
def _surprise(score: float) -> float:
    """Return −log p of a normal score."""
    x = min(abs(score), _FARTHEST) / math.sqrt(2)
    return -math.log(math.erfc(x)) if x < 25 else x * x + math.log(x * math.sqrt(math.pi))


@kernel
def _weigh(row: Vector, kind: int, evidence: float) -> bool:
    """Give a detector its evidence, and say whether it raises an alarm."""
    own = row[_DETECTORS + kind * _WIDTH :]
    own[_SUM], raised = max(own[_SUM] + evidence, 0.0), False
    if own[_SUM] > own[_PEAK]:
        # A stream that has stopped moving gives evidence for ever, which must not mute the others.
        own[_PEAK], prolongs = own[_SUM], own[_PASSED] > 0 and kind != CALMER
        if not own[_PASSED]:
            # What an open event muted is not kept, so that the peaks above a limit count alarms. But at first
            # its later steps are, or each detector would need alarms of its own to unlearn a wrong model.
            own[_MUTED] = (
                row[OPEN] > 0 and row[AGE] < _LONGEST and (row[BEGAN] > 0 or row[AGE] == 0 or row[GROSS] > 0)
            )
            limit = _limit(own[_OLDER:], _SHARES[kind] * row[RATE] * (row[CLOCK] - row[SINCE]))
            if own[_SUM] > limit:
                own[_PASSED], raised, prolongs = max(limit, 1.0), row[OPEN] == 0, True
                if kind < UP and own[_SUM] > _GROSS * own[_PASSED] and not row[GROSS]:
                    raised, row[GROSS] = row[OPEN] == 0 or row[AGE] > 0, 1.0
                if raised or row[KIND] < UP:
                    row[KIND] = kind
        if prolongs:
            lasts = _OUTLIER_LASTS if row[KIND] < UP else _CHANGE_LASTS
            row[OPEN] = min(lasts, 0.2 / row[RATE])
    if kind < UP or own[_SUM] <= max(own[_PEAK] - _DROP, 0.0):
        if not own[_MUTED]:
            peak = min(own[_PEAK], _RATCHET * own[_PASSED]) if own[_PASSED] else own[_PEAK]
            _keep(own[_OLDER:], peak)
            _keep(own[_NEWER:], peak)
        own[_SUM] = own[_PEAK] = own[_PASSED] = 0.0
    return raised


@kernel
def _renew(row: Vector) -> None:
    """Begin a new period if one is due, and forget the one before the last."""
    began = max(row[BEGAN], 0.0)
    if (row[CLOCK] - began) * row[RATE] >= _PERIODS[int(began > 0) + int(row[SINCE] > 0)]:
        row[SINCE], row[BEGAN] = row[BEGAN], row[CLOCK]
        for kind in range(len(KINDS)):
            own = row[_DETECTORS + kind * _WIDTH :]
            for j in range(_KEPT):
                own[_OLDER + j], own[_NEWER + j] = own[_NEWER + j], 0.0


@kernel
def _step(row: Vector, score: float, innovation: float) -> int:
    row[CLOCK] += 1
    gap, spread = _clipped(score, _FARTHEST) - row[MEAN], math.sqrt(row[VARIANCE])
    size = score
    if row[CLOCK] <= _FIRST or not row[UNIT]:
        row[UNIT] = math.hypot(row[UNIT], innovation / math.sqrt(_FIRST))
    else:
        size = innovation / row[UNIT] / math.sqrt(row[SQUARE])
    level, square, raised = _clipped(gap / spread, _CLIP), _clipped(size, _CLIP) ** 2, NONE
    found = (
        _surprise(gap / max(spread, 1.0)),
        _compressed(_surprise(size)),
        level - 0.5,
        -level - 0.5,
        0.375 * square - math.log(2),
        math.log(2) - 1.5 * square,
    )
    for kind, evidence in enumerate(found):
        if _weigh(row, kind, evidence):
            raised = kind
    memory = _RELEARN if row[OPEN] and row[KIND] >= UP else _MEMORY
    row[MEAN] += spread * level / memory
    row[VARIANCE] = max(row[VARIANCE] * (1 + (level**2 - 1) / memory), 1e-6)
    if row[CLOCK] > _FIRST:
        row[SQUARE] = max(row[SQUARE] * (1 + (square - 1) / min(memory, row[CLOCK])), 1e-6)
    _renew(row)
    return raised


@entry
def advance(states: Matrix, scores: Vector, innovations: Vector, raised: Integers) -> None:
    """Give each row a value, unless its score is NaN. `raised` gets any new alarm's detector, or `NONE`."""
    for i in range(scores.size):
        row = states[i]
        row[OPEN] = max(row[OPEN] - 1, 0.0)
        row[AGE], row[GROSS] = (row[AGE] + 1, row[GROSS]) if row[OPEN] else (0.0, 0.0)
        raised[i] = NONE if math.isnan(scores[i]) else _step(row, scores[i], innovations[i])
