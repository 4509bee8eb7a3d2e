"""Judges each one-step error: is it usual, the start of a run of odd values, or more of the open run?

The errors' size follows a Markov chain on a grid, which steps to a neighbour or jumps anywhere. A run is a
shift, or else ends at a constant rate. Both chances are learned from the series' earlier runs.
"""

import math

import numpy as np

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters.arrays import Matrix, Vector

# The state: the steps so far, the last value, and the steps since the filters last took one; the open run's
# length and gap; the counts of shifts, of runs that ended, and of their steps after the first; the errors'
# usual size, and the share of one that is in the next value; the fading means of the errors that were
# taken and of their squares; and the log of the errors' present size.
CLOCK, LAST, IDLE, LENGTH, GAP, SHIFTS, ENDED, WENT_ON, UNIT, GAIN, BIAS, SQUARE, LOG_SIZE, _GRID = range(14)
USUAL, ODD, SHIFT, RECURRING = range(4)

LOG_SIZES = np.linspace(-9.0, 9.0, 61)
_INVERSE_SQUARES = np.exp(-2 * LOG_SIZES)
_POINTS = LOG_SIZES.size
# The grid's chances are followed by the steps and errors of the latest odd values.
_SEEN, _KEPT = _GRID + _POINTS, 32
SIZE, SIZES = _SEEN + 2 * _KEPT, slice(LOG_SIZE, _SEEN)

_NEIGHBOUR, _JUMP = 0.02, 0.003
# An error is exact below the first share of the present size, and small by luck below the second.
_COPIED, _LUCKY = 1e-6, 0.05
# A run begins with an error whose size is even in its logarithm, from so many usual ones on, at this density.
_BROAD, _RARE = 6.0, 0.002
# That is so many times as high right after an odd value.
_CLUSTER = 10.0
# A run's values differ by this share of its gap.
LOOSE = 0.25
# A lone value is ever less likely to go on as it lies beyond so many usual errors, and all the less beyond
# so many times that.
_PLAUSIBLE, _ABSURD = 6.0, 20.0
_SURE, _HOURS = 0.98, 24
# A shift has crept in if the errors' mean, fading at this rate, is such a share of their root mean square,
# and so many of their usual size.
_FADING, _ONE_SIDED, _CREPT = 0.2, 0.85, 3.0
# Before any run, a shift has the first chance plus the second times the share of an error that lasts. Another
# run goes on with the third. That is worth so many runs.
_SHIFT, _SHIFT_BY_GAIN, _GOES_ON, _WORTH = 0.05, 0.45, 0.45, 2.0
# An odd value is a season's new feature once it has recurred at a place that is one among so many.
_PLACES = 12.0


def first_state(unit: float) -> Vector:
    """Return the state before any value, and without its `prior`."""
    state, chances = np.zeros(SIZE), np.exp(-2 * LOG_SIZES**2) + 0.003
    state[_GRID:_SEEN], state[LAST], state[UNIT] = chances / chances.sum(), np.nan, unit
    return state


def prior(variances: Vector, period: float) -> Vector:
    """Return what a filter adds to the state, from the variances of its forecasts by step.

    The more of a usual error lasts, the more likely an odd one is to be a shift. Within a day of hours or
    finer steps, the `period`, an outage lasts for many.
    """
    state, shares = np.zeros(SIZE), np.sqrt((np.diff(variances) / (variances[0] + 1e-300)).clip(0, 1))
    shift = _SHIFT + _SHIFT_BY_GAIN * shares.min()
    state[GAIN], state[SHIFTS], state[ENDED] = shares[0], _WORTH * shift, _WORTH * (1 - shift)
    state[WENT_ON] = state[ENDED] * (
        period / 6 if period >= _HOURS and period % 1 == 0 else _GOES_ON / (1 - _GOES_ON)
    )
    return state


@entry
def lasting(state: Vector, steps: float) -> float:
    """Return the chance that the open run still holds so many steps on."""
    if not state[LENGTH]:
        return 0.0
    goes_on = state[WENT_ON] / (state[WENT_ON] + state[ENDED])
    passing = state[ENDED] * goes_on ** (state[LENGTH] - 1)
    chance = (state[SHIFTS] + passing * goes_on**steps) / (state[SHIFTS] + passing)
    far = state[GAP] / (_PLAUSIBLE * state[UNIT] * math.exp(state[LOG_SIZE]))
    return float(
        chance / math.sqrt(1 + far * far) / (1 + (far / _ABSURD) ** 2) if state[LENGTH] == 1 else chance
    )


@inlined
def _student(square: float, precision: float) -> float:
    """Return the density of Student's t with 7 degrees of freedom."""
    base = 1 + square * precision / 7
    return 0.385 * math.sqrt(precision) / (base * base * base * base)


@kernel
def _move(chances: Vector) -> None:
    before = chances[0]
    for j in range(_POINTS):
        own, after = chances[j], chances[min(j + 1, _POINTS - 1)]
        chances[j] = (1 - _JUMP) * (own + _NEIGHBOUR * (before + after - 2 * own)) + _JUMP / _POINTS
        before = own


@kernel
def recurs(seen: Vector, periods: Vector, clock: float, idle: float, error: float) -> float:
    """Return the season in whose last cycles a like error came at this place, not while `idle`, or 0."""
    for period in periods:
        found, needed = 0, math.ceil(math.log(_PLACES) / math.log(period))
        for cycle in range(1, 1 + needed):
            for k in range(_KEPT):
                if (
                    clock - seen[k] > idle
                    and abs(clock - seen[k] - cycle * period) < 1
                    and 1 / 3 < seen[_KEPT + k] / error < 3
                ):
                    found += 1
                    break
        if found == needed:
            return float(period)
    return 0.0


@entry
def judge(state: Vector, periods: Vector, value: float, error: float, doubt: float, factor: float) -> int:
    """Take a value's error, whose size has a `factor` at this step, and the regressors' `doubt` beside it.

    After a `SHIFT`, the gap is in the state.
    """
    state[CLOCK] += 1
    if math.isnan(error):
        state[IDLE] += 1
        return USUAL
    # A value that only repeats the last, or is copied from a pattern, says nothing of how far others stray.
    repeated, state[LAST], size = value == state[LAST], value, math.exp(state[LOG_SIZE])
    if (repeated or abs(error) < _COPIED * size * state[UNIT]) and not state[LENGTH]:
        state[IDLE] = 0
        return USUAL
    chances, seen, unit, gain = state[_GRID:_SEEN], state[_SEEN:], state[UNIT], state[GAIN]
    square, extra = min((error / unit) ** 2 + (_LUCKY * size) ** 2, 1e60), (doubt / unit) ** 2
    goes_on, stale = lasting(state, 1.0), factor * factor * (1 + state[IDLE] * gain * gain)
    beside, loose = min(((error - state[GAP]) / unit) ** 2, 1e60), (LOOSE * state[GAP] / unit) ** 2
    usual = new = same = 0.0
    rare = _RARE * (_CLUSTER if state[LENGTH] else 1.0)
    _move(chances)
    for j in range(_POINTS):
        precision = _INVERSE_SQUARES[j] / (stale + extra * _INVERSE_SQUARES[j])
        fits = (1 - goes_on) * chances[j] * _student(square, precision)
        begins = (1 - goes_on) * chances[j] * rare / math.sqrt(square + _BROAD**2 / precision)
        stays = 0.0
        if goes_on:
            stays = (
                goes_on
                * chances[j]
                * _student(beside, 1 / (2 * factor * factor / _INVERSE_SQUARES[j] + extra + loose))
            )
        chances[j], usual, new, same = fits + begins + stays, usual + fits, new + begins, same + stays
    state[LOG_SIZE] = 0.0
    for j in range(_POINTS):
        chances[j] /= usual + new + same
        state[LOG_SIZE] += chances[j] * LOG_SIZES[j]

    verdict = USUAL if usual >= new + same else ODD
    if verdict == ODD:
        verdict = RECURRING if recurs(seen, periods, state[CLOCK], state[IDLE], error) else ODD
        oldest = 0
        for k in range(_KEPT):
            oldest = k if seen[k] < seen[oldest] else oldest
        seen[oldest], seen[_KEPT + oldest] = state[CLOCK], error
    if state[LENGTH] and (verdict != ODD or new > same):
        state[ENDED] += 1
        state[WENT_ON] += state[LENGTH] - 1
        state[LENGTH] = 0
    if verdict == ODD:
        state[IDLE] += 1
        state[LENGTH] += 1
        state[GAP] += max(1 / state[LENGTH], gain) * (error - state[GAP])
        if lasting(state, 1e9) < _SURE:
            return ODD
        state[SHIFTS] += 1
    else:
        state[IDLE], far = 0, min(max(error / unit, -1e30), 1e30)
        state[BIAS] += _FADING * (far - state[BIAS])
        state[SQUARE] += _FADING * (far * far - state[SQUARE])
        if abs(state[BIAS]) < max(_ONE_SIDED * math.sqrt(state[SQUARE]), _CREPT * factor):
            return verdict
        state[GAP] = unit * state[BIAS]
    state[LENGTH] = state[IDLE] = state[BIAS] = state[SQUARE] = 0
    for k in range(2 * _KEPT):
        seen[k] = 0.0
    return SHIFT


@inlined
def _raised(value: float, power: float, floor: float) -> float:
    return value if power == 1 else float(max(value, floor) ** power / power)


@entry
def follow(
    state: Vector, periods: Vector, pilot: Matrix, gains: Matrix, scales: Vector, data: Matrix, found: Matrix
) -> None:
    """Judge a sample by the errors of a pilot filter, which leaves out the odd values and follows shifts.

    `pilot` has T's three bands, Z and the first mean. `gains` are by step, and the last holds on. `scales`
    has the first step to judge, whether z is a logarithm, its unit, and the errors' power and floor. `data`
    has the values, the regressors' effect on z, their doubt, and a factor on the errors' size. `found` gets
    the verdict, the run's length, the log of the errors' size before it, the expected value and its error.
    """
    first, log, unit, power, floor = scales[0], scales[1], scales[2], scales[3], scales[4]
    design, mean = pilot[3], pilot[4]
    for t in range(data.shape[1]):
        value, effect, predicted = data[0, t], data[1, t], 0.0
        for i in range(mean.size):
            predicted += design[i] * mean[i]
        expected = math.exp(min((predicted + effect) * unit, 680.0)) if log else (predicted + effect) * unit
        base = _raised(expected, power, floor)
        error = _raised(value, power, floor) - base if value == value else math.nan
        doubt = data[2, t] * unit * (expected if log else 1.0)
        found[1, t], found[2, t], found[3, t], found[4, t] = state[LENGTH], state[LOG_SIZE], expected, error
        doubt = _raised(expected + doubt, power, floor) - base
        found[0, t] = verdict = (
            judge(state, periods, value, error, doubt, data[3, t]) if t >= first else USUAL
        )
        innovation = (
            ((math.log(value) if log else value) / unit - effect - predicted) if value == value else 0
        )
        if verdict == SHIFT:
            arrived = base + state[GAP]
            arrived = arrived if power == 1 else (power * max(arrived, 0.0)) ** (1 / power)
            found[4, t] = arrived = max(arrived, floor) if log else arrived
            mean[0] += (math.log(arrived / expected) if log else arrived - expected) / unit
        taken, gain = innovation * (verdict in (USUAL, RECURRING)), gains[min(t, len(gains) - 1)]
        before, own = 0.0, mean[0] + gain[0] * taken
        for i in range(mean.size):
            after = mean[i + 1] + gain[i + 1] * taken if i + 1 < mean.size else 0.0
            mean[i] = pilot[0, i] * before + pilot[1, i] * own + pilot[2, i] * after
            before, own = own, after
