"""The filter of `weights` for one state and one series, held in registers, with its reverse pass.

There x = u v/z. The tape's row of a date holds what the reverse needs. This makes a robust local level's
gradient six times as fast.
"""

import math

from ssfilters._numba.compilation import entry, inlined
from ssfilters._numba.records import at
from ssfilters.kernels.adjoint import Adjoints
from ssfilters.kernels.fast_loop import FastLoop, slot
from ssfilters.kernels.update import MISSING, REGULAR
from ssfilters.robust.kernels.student import NEARLY_NORMAL, student_surprise, surprise_slope
from ssfilters.robust.kernels.weights import (
    LARGEST_LOG,
    LOG_VOLATILITY,
    MOST_FREEDOM,
    PERSISTENCE,
    SCALE,
    SHIFT,
    TAIL,
    THRESHOLD,
    UNSEEN,
    VOLATILITY,
    Weights,
)


@inlined
def _add_log(total: float, product: float, factor: float) -> tuple[float, float]:
    """Add log(factor) to total + log(product). A logarithm at each date would double the time."""
    if 1e-150 < product * factor < 1e150:
        return total, product * factor
    return total + math.log(product) + math.log(factor), 1.0


@entry
def weigh_scalar(run: FastLoop, weights: Weights, start: int, first: int, stop: int) -> float:
    """Run the dates from `first` to `stop`, on a tape from `start`. Returns their log density."""
    work, tape, system, settings = run.work, run.tape, run.work.system, weights.settings
    design, transition, obs_noise = system.design[0, 0, 0], system.transition[0, 0, 0], work.obs_noise[0, 0]
    tail, shift, kappa, traced = settings[TAIL], settings[SHIFT], settings[SCALE], tape.densities.size > 0
    freedom, per_limit, per_design = (
        1.0 / (tail + 1.0 / MOST_FREEDOM),
        settings[THRESHOLD] ** -2,
        1.0 / design,
    )
    mean, cov, log, precision = work.mean[0], work.cov[0, 0], weights.logs[first], weights.inverses[first]
    total, spreads, surprises = 0.0, (0.0, 1.0), (0.0, 1.0)
    for t in range(first, stop):
        kept, row = tape.rows[slot(tape.modes, t - start), 0], slot(tape.kinds, t)
        innovation = run.endog[t, 0] - at(system.obs_intercept, t)[0] - design * mean
        variance, seen = design * design * cov + obs_noise, not math.isnan(run.endog[t, 0])
        square, inverse, density = innovation * innovation * precision, 1.0 / variance, 0.0
        kept[0], kept[1], kept[4], tape.innovations[row, 0] = mean, cov, inverse, innovation
        moved = settings[PERSISTENCE] * log
        if seen:
            moved += settings[VOLATILITY] * ((freedom + 1.0) * square / (freedom * variance + square) - 1.0)
            distance, gain = square * inverse, design * cov * inverse
            density = weights.constants[1, 0] - 0.5 * log
            if traced or tail < NEARLY_NORMAL:
                density -= 0.5 * (math.log(variance) + student_surprise(tail, 1, distance))
            else:
                spreads = _add_log(spreads[0], spreads[1], variance)
                surprises = _add_log(surprises[0], surprises[1], 1.0 + tail * distance)
            ratio = min(distance * per_limit, 1e100) ** 2
            kept[5] = weight = 1.0 / (1.0 + ratio)
            kept[6] = share = per_design if weights.lag[0] >= 0 or design * gain > UNSEEN else 0.0
            shock, lost = ratio * weight * innovation * share, 1.0 - kappa + kappa * ratio * weight
            mean += kappa * weight * gain * innovation + shift * shock
            cov *= obs_noise * inverse + lost * lost * design * gain
        if traced:
            tape.kinds[row, 0], tape.densities[t] = REGULAR if seen else MISSING, density
            tape.variances[row, 0] = variance / precision if seen else 0.0
        weights.logs[t + 1] = log = moved if abs(moved) < LARGEST_LOG else math.copysign(LARGEST_LOG, moved)
        weights.inverses[t + 1] = precision = math.exp(-log)
        if seen:
            cov += shift * (1.0 - shift) * shock * shock * precision
        kept[2], kept[3], total = mean, cov, total + density
        mean = transition * mean + at(system.state_intercept, t)[0]
        cov = transition * transition * cov + work.noise[0, 0]
    work.mean[0], work.cov[0, 0] = mean, cov
    surprise = (1.0 + 1.0 / max(tail, NEARLY_NORMAL)) * (surprises[0] + math.log(surprises[1]))
    return float(total - 0.5 * (spreads[0] + math.log(spreads[1]) + surprise))


@entry
def reverse_weigh_scalar(
    run: FastLoop, weights: Weights, adjoints: Adjoints, start: int, first: int, stop: int
) -> None:
    """Take the adjoints from date `stop` back to `first`."""
    system, bars, settings, own = run.work.system, adjoints.system, weights.settings, weights.adjoints
    design, transition = system.design[0, 0, 0], system.transition[0, 0, 0]
    tail, shift, kappa, per_threshold = (
        settings[TAIL],
        settings[SHIFT],
        settings[SCALE],
        1 / settings[THRESHOLD],
    )
    freedom, per_tail = 1.0 / (tail + 1.0 / MOST_FREEDOM), 1.0 / max(tail, NEARLY_NORMAL)
    mean, cov, log, surprises = adjoints.mean[0], adjoints.cov[0, 0], own[LOG_VOLATILITY], (0.0, 1.0)
    for t in range(stop - 1, first - 1, -1):
        kept, innovation = run.tape.rows[t - start, 0], run.tape.innovations[t, 0]
        at(bars.state_intercept, t)[0] += mean
        adjoints.noise[0, 0] += cov
        bars.transition[0, 0, 0] += mean * kept[2] + 2.0 * transition * cov * kept[3]
        mean, cov = transition * mean, transition * transition * cov
        free = 1.0 if abs(weights.logs[t + 1]) < LARGEST_LOG else 0.0
        if math.isnan(innovation):
            own[PERSISTENCE] += free * log * weights.logs[t]
            log *= free * settings[PERSISTENCE]
            continue
        cross, inverse, weight, share = design * kept[1], kept[4], kept[5], kept[6]
        gain, weighted = cross * inverse, innovation * weights.inverses[t] * inverse
        distance, discount, lost = innovation * weighted, 1.0 - weight, 1.0 - kappa * weight
        # The update.
        shock, rest = discount * innovation * share, 1.0 - lost * lost
        spread = weights.inverses[t + 1] * shock * cov
        own[SHIFT] += shock * (mean + (1.0 - 2.0 * shift) * spread)
        shock_adjoint = share * shift * (mean + 2.0 * (1.0 - shift) * spread)
        lost_adjoint = gain * (2.0 * lost * cross * cov - innovation * mean)
        own[SCALE] -= weight * lost_adjoint
        root = min(distance * per_threshold**2, 1e100)
        root_adjoint = (shock_adjoint * innovation + kappa * lost_adjoint) * (2.0 * root * weight * weight)
        own[THRESHOLD] -= 2.0 * root * per_threshold * root_adjoint
        # The volatility and the density.
        log = free * (log - shift * (1.0 - shift) * shock * spread)
        damped, heavy = 1.0 / (freedom + distance), (1.0 + tail) / (1.0 + tail * distance)
        slope = log * (settings[VOLATILITY] * damped * damped * freedom)
        own[VOLATILITY] += log * ((freedom + 1.0) * distance * damped - 1.0)
        own[PERSISTENCE] += log * weights.logs[t]
        if tail < NEARLY_NORMAL:
            surprise = surprise_slope(tail, 1, distance)
        else:
            surprise = per_tail * heavy * distance
            surprises = _add_log(surprises[0], surprises[1], 1.0 + tail * distance)
        own[TAIL] += weights.constants[1, 1] - 0.5 * surprise - slope * distance * (distance - 1.0) * freedom
        distance_adjoint = root_adjoint * per_threshold**2 + slope * (freedom + 1.0) - 0.5 * heavy
        log = log * settings[PERSISTENCE] - distance_adjoint * distance - 0.5
        # The gain and the innovation.
        gain_adjoint = kappa * weight * innovation * mean - rest * cross * cov
        variance_adjoint = -inverse * (gain_adjoint * gain + 0.5 + distance_adjoint * distance)
        cross_adjoint = inverse * gain_adjoint - rest * gain * cov + design * variance_adjoint
        innovation_adjoint = kappa * weight * gain * mean + shock_adjoint * discount
        innovation_adjoint += 2.0 * distance_adjoint * weighted
        at(bars.obs_intercept, t)[0] -= innovation_adjoint
        bars.obs_cov[0, 0, 0] += variance_adjoint
        through_cov = cross * variance_adjoint + kept[1] * cross_adjoint
        bars.design[0, 0, 0] += through_cov - shock * shock_adjoint - kept[0] * innovation_adjoint
        mean, cov = mean - design * innovation_adjoint, cov + design * cross_adjoint
    own[TAIL] += 0.5 * per_tail * per_tail * (surprises[0] + math.log(surprises[1]))
    adjoints.mean[0], adjoints.cov[0, 0], own[LOG_VOLATILITY] = mean, cov, log
