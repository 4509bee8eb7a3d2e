"""The compiled filter of a count's rate, as a bank of interacting regimes.

In each regime the rate is a level that wanders, times a lift that fades, and is taken as gamma. A count is
Poisson at that rate times its date's factor and a gamma noise. In a pause, as when out of stock, it is zero.
The update is the conjugate one, and the two parts share it by their covariance.
"""

import math

from ssfilters._numba.compilation import entry, inlined
from ssfilters.arrays import Matrix, Stack, Vector

# The columns of a state: the regime's chance, the rate's mean, the log of its lift, and relative to the mean
# the level's variance, its covariance with the lift, and the lift's variance.
CHANCE, RATE, LIFT, LEVEL_VAR, CROSS, LIFT_VAR = range(6)
# The columns of the regimes: what a step adds to those variances, and 1 if there are sales.
WANDER, JOLT, ACTIVE = range(3)
# The figures of a date: its log probability, that density's slope and curvature in the log of its factor,
# and the gains of the level and the lift.
DENSITY, SLOPE, CURVATURE, LEVEL_GAIN, LIFT_GAIN = range(5)
# The share of a lift that a step keeps.
FADE = 0.9
# The chance of a wild value, and the standard deviations from the mean at which the update then takes it.
_WILD, _REACH = 1e-3, 3.0


@inlined
def _probability(count: float, mean: float, shape: float) -> float:
    """Return the negative binomial's."""
    found = -shape * math.log1p(mean / shape)
    if count > 0.0:
        found += math.lgamma(count + shape) - math.lgamma(shape) - math.lgamma(count + 1.0)
        found -= count * math.log1p(shape / mean)
    return math.exp(found)


@inlined
def _update(own: Vector, count: float, factor: float, dispersion: float, capped: bool, out: Vector) -> None:
    """Take a count in one regime. Its chance is left times the count's, by which its figures are weighed."""
    mean, spread = own[RATE] * factor, own[LEVEL_VAR] + 2.0 * own[CROSS] + own[LIFT_VAR]
    whole, size = spread + dispersion * (1.0 + spread) + 1e-8, 1.0 + mean
    if capped and count > 0.0:
        usual = -math.expm1(-math.log1p(mean * whole) / whole)
    else:
        usual = _probability(count, mean, 1.0 / whole)
    seen = mean / usual if capped and count > 0.0 else count
    wild, reach = (
        _WILD * size / (size + count) / (size + count + 1.0),
        _REACH * math.sqrt(mean * (1.0 + whole * mean)),
    )
    both = (1.0 - _WILD) * usual + wild
    own[CHANCE] *= both
    taken = (1.0 - wild / both) * seen + wild / both * min(max(seen, mean - reach), mean + reach)
    weight = 1.0 / (1.0 + dispersion * mean)
    level, lift = own[LEVEL_VAR] + own[CROSS], own[LIFT_VAR] + own[CROSS]
    expected, shown = (
        weight / (1.0 + spread * weight * mean),
        weight * taken / (1.0 + spread * weight * taken),
    )
    ratio = 1.0 + spread * expected * (taken - mean)
    own[RATE] = max(own[RATE] * ratio, 1e-9)
    own[LIFT] += lift / spread * math.log(ratio)
    own[LEVEL_VAR] -= level * level * shown
    own[CROSS] -= level * lift * shown
    own[LIFT_VAR] -= lift * lift * shown
    out[SLOPE] += own[CHANCE] * expected * (taken - mean)
    curvature = own[CHANCE] * expected * mean
    out[CURVATURE] += curvature
    out[LEVEL_GAIN] += curvature * level
    out[LIFT_GAIN] += curvature * lift


@inlined
def _mix(state: Matrix, moves: Matrix, mixed: Matrix) -> None:
    """Give each regime the moments of those that it comes from."""
    for k in range(state.shape[0]):
        chance = rate = lift = level_var = cross = lift_var = 0.0
        for j in range(state.shape[0]):
            share = state[j, CHANCE] * moves[j, k] + 1e-100
            first, second = share * state[j, RATE], share * state[j, RATE] ** 2
            chance, rate, lift = chance + share, rate + first, lift + first * state[j, LIFT]
            level_var += second * (1.0 + state[j, LEVEL_VAR])
            cross += second * state[j, CROSS]
            lift_var += second * state[j, LIFT_VAR]
        own, unit = mixed[k], chance / rate**2
        own[CHANCE], own[RATE], own[LIFT] = chance, rate / chance, lift / rate
        own[LEVEL_VAR], own[CROSS], own[LIFT_VAR] = level_var * unit - 1.0, cross * unit, lift_var * unit


@inlined
def _predict(own: Vector, regime: Vector, out: Vector) -> None:
    """Move one regime's moments on by a step. A wandering level keeps its mean."""
    cross, lift_var = FADE * own[CROSS], FADE**2 * own[LIFT_VAR] + regime[JOLT]
    lift = math.log1p(FADE * math.expm1(own[LIFT]))
    out[CHANCE], out[RATE], out[LIFT] = own[CHANCE], own[RATE] * math.exp(lift - own[LIFT]), lift
    out[LEVEL_VAR], out[CROSS], out[LIFT_VAR] = own[LEVEL_VAR] + regime[WANDER], cross, lift_var


@entry
def run_bank(
    states: Stack,
    regimes: Matrix,
    moves: Matrix,
    dispersion: float,
    capped: bool,
    counts: Vector,
    factors: Vector,
    figures: Matrix,
    spare: Matrix,
) -> None:
    """Fill in the state after each date from the first, and add each date's figures to zeros.

    A gap is NaN. If the counts are `capped`, a 1 stands for any above zero.
    """
    for t in range(counts.size):
        state, out, total = states[t + 1], figures[t], 0.0
        for k in range(state.shape[0]):
            for i in range(state.shape[1]):
                state[k, i] = states[t, k, i]
            if regimes[k, ACTIVE] and not math.isnan(counts[t]):
                _update(state[k], counts[t], factors[t], dispersion, capped, out)
            elif counts[t] > 0.0:
                state[k, CHANCE] = 0.0
            total += state[k, CHANCE]
        for k in range(state.shape[0]):
            state[k, CHANCE] /= total
        for i in range(out.size):
            out[i] /= total
        out[DENSITY] = math.log(total)
        _mix(state, moves, spare)
        for k in range(state.shape[0]):
            _predict(spare[k], regimes[k], state[k])


@entry
def whiten(columns: Matrix, figures: Matrix, parts: Matrix) -> None:
    """Take from each column what a level and a lift, from `parts` on, would predict with these gains."""
    for t in range(columns.shape[0]):
        for j in range(columns.shape[1]):
            columns[t, j] -= parts[0, j] + parts[1, j]
            parts[0, j] += figures[t, LEVEL_GAIN] * columns[t, j]
            parts[1, j] = FADE * (parts[1, j] + figures[t, LIFT_GAIN] * columns[t, j])
