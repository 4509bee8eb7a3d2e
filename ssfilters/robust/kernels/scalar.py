"""The filter of `weights` for one state and one series, held in registers, with its reverse pass.

There x = u v/z. The tape's row of a date holds its predicted and filtered moments. This makes a robust local
level's gradient five times as fast.
"""

import math

from ssfilters._numba.compilation import entry, inlined
from ssfilters._numba.records import at
from ssfilters.kernels.adjoint import Adjoints
from ssfilters.kernels.fast_loop import FastLoop, slot
from ssfilters.kernels.update import MISSING, REGULAR
from ssfilters.robust.kernels.weights import (
    LOG_VOLATILITY,
    SCALE,
    SHIFT,
    UNSEEN,
    Weights,
    discount_of,
    reverse_score,
    score_distance,
)


@inlined
def _shock_share(weights: Weights, design: float, gain: float) -> float:
    """Return 1/z, or zero if no shock shows."""
    return 1.0 / design if weights.lag[0] >= 0 or design * gain > UNSEEN else 0.0


@entry
def weigh_scalar(run: FastLoop, weights: Weights, start: int, first: int, stop: int) -> float:
    """Run the dates from `first` to `stop`, on a tape from `start`. Returns their log density."""
    work, tape, system = run.work, run.tape, run.work.system
    design, transition = system.design[0, 0, 0], system.transition[0, 0, 0]
    obs_noise, noise, shift, kappa = (
        work.obs_noise[0, 0],
        work.noise[0, 0],
        weights.settings[SHIFT],
        weights.settings[SCALE],
    )
    mean, cov, total = work.mean[0], work.cov[0, 0], 0.0
    for t in range(first, stop):
        kept, row = tape.rows[slot(tape.modes, t - start), 0], slot(tape.kinds, t)
        innovation = run.endog[t, 0] - at(system.obs_intercept, t)[0] - design * mean
        variance, seen = design * design * cov + obs_noise, not math.isnan(run.endog[t, 0])
        kept[0], kept[1], inverse = mean, cov, 1.0 / variance
        if seen:
            distance = innovation * innovation * weights.inverses[t] * inverse
            density = score_distance(weights, t, 1, distance, True) - 0.5 * math.log(variance)
            discount, gain = discount_of(weights, 1, distance), design * cov * inverse
            lost = 1.0 - kappa + kappa * discount
            shock = discount * innovation * _shock_share(weights, design, gain)
            mean += (1.0 - lost) * gain * innovation + shift * shock
            cov *= obs_noise * inverse + lost * lost * design * gain
            cov += shift * (1.0 - shift) * shock * shock * weights.inverses[t + 1]
        else:
            density = score_distance(weights, t, 0, 0.0, False)
        tape.innovations[row, 0], kept[2], kept[3] = innovation, mean, cov
        if tape.densities.size:
            tape.kinds[row, 0], tape.densities[t] = REGULAR if seen else MISSING, density
            tape.variances[row, 0] = variance / weights.inverses[t] if seen else 0.0
        total += density
        mean = transition * mean + at(system.state_intercept, t)[0]
        cov = transition * transition * cov + noise
    work.mean[0], work.cov[0, 0] = mean, cov
    return total


@entry
def reverse_weigh_scalar(
    run: FastLoop, weights: Weights, adjoints: Adjoints, start: int, first: int, stop: int
) -> None:
    """Take the adjoints from date `stop` back to `first`."""
    system, bars, own = run.work.system, adjoints.system, weights.adjoints
    design, transition = system.design[0, 0, 0], system.transition[0, 0, 0]
    obs_noise, shift, kappa = run.work.obs_noise[0, 0], weights.settings[SHIFT], weights.settings[SCALE]
    mean, cov = adjoints.mean[0], adjoints.cov[0, 0]
    for t in range(stop - 1, first - 1, -1):
        kept = run.tape.rows[t - start, 0]
        at(bars.state_intercept, t)[0] += mean
        adjoints.noise[0, 0] += cov
        bars.transition[0, 0, 0] += mean * kept[2] + 2.0 * transition * cov * kept[3]
        mean, cov = transition * mean, transition * transition * cov
        innovation = run.tape.innovations[t, 0]
        if math.isnan(innovation):
            reverse_score(weights, t, 0, 0.0, False, 1.0, 0.0)
            continue
        cross = design * kept[1]
        inverse = 1.0 / (design * cross + obs_noise)
        gain, weighted = cross * inverse, innovation * weights.inverses[t] * inverse
        distance, share = innovation * weighted, _shock_share(weights, design, gain)
        discount = discount_of(weights, 1, distance)
        lost, shock = 1.0 - kappa + kappa * discount, discount * innovation * share
        spread = weights.inverses[t + 1] * shock * cov
        own[SHIFT] += shock * (mean + (1.0 - 2.0 * shift) * spread)
        own[LOG_VOLATILITY] -= shift * (1.0 - shift) * shock * spread
        shock_adjoint = share * shift * (mean + 2.0 * (1.0 - shift) * spread)
        lost_adjoint = gain * (2.0 * lost * cross * cov - innovation * mean)
        own[SCALE] -= (1.0 - discount) * lost_adjoint
        discount_adjoint = shock_adjoint * innovation + kappa * lost_adjoint
        distance_adjoint = reverse_score(weights, t, 1, distance, True, 1.0, discount_adjoint)
        gain_adjoint = (1.0 - lost) * innovation * mean - (1.0 - lost * lost) * cross * cov
        variance_adjoint = -inverse * (gain_adjoint * gain + 0.5 + distance_adjoint * distance)
        cross_adjoint = inverse * gain_adjoint - (1.0 - lost * lost) * gain * cov + design * variance_adjoint
        innovation_adjoint = (1.0 - lost) * gain * mean + shock_adjoint * discount
        innovation_adjoint += 2.0 * distance_adjoint * weighted
        at(bars.obs_intercept, t)[0] -= innovation_adjoint
        bars.obs_cov[0, 0, 0] += variance_adjoint
        bars.design[0, 0, 0] += (
            cross * variance_adjoint
            + kept[1] * cross_adjoint
            - shock * shock_adjoint
            - kept[0] * innovation_adjoint
        )
        mean, cov = mean - design * innovation_adjoint, cov + design * cross_adjoint
    adjoints.mean[0], adjoints.cov[0, 0] = mean, cov
