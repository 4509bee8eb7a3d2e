"""Series that are linear in the state, taken one at a time as `kernels.update` does.

A normal value updates each particle exactly. Behind a link, each particle draws the value's signal, and is
updated by that. Either way the gain is common to all, and a diffuse start is exact.
"""

import math

from ssfilters._numba.compilation import kernel, simd
from ssfilters._numba.records import call
from ssfilters.arrays import Vector
from ssfilters.kernels.predict import predict_observation_cov
from ssfilters.kernels.products import symmetrize
from ssfilters.kernels.step import DIFFUSE_VARIANCE
from ssfilters.kernels.streams import fill_normal, uniform
from ssfilters.kernels.unpadded import copy_corner
from ssfilters.kernels.update import (
    DIFFUSE,
    LOG_TWO_PI,
    REGULAR,
    SINGULAR,
    classify,
    condition_cov,
    is_possible,
    resolve_diffuse,
    scaled_gain,
)
from ssfilters.kernels.workspace import Fault, report
from ssfilters.particles.kernels.cloud import choose, reweigh
from ssfilters.particles.kernels.particles import DEFENSIVE, Particles, defend, linear_signals
from ssfilters.particles.kernels.rows import add, add_squares, affine, average, covariance, fill
from ssfilters.particles.kernels.tails import bin_of

# A variance that is rounding, on a link's scale.
_NONE = 1e-14


@kernel
def _ask_family(particles: Particles, t: int, i: int, mean: float, variance: float, diffuse: bool) -> None:
    """Have the link's stage take series i, as if its signal were normal."""
    run, seen = particles.cloud.run, particles.cloud.run.step.loop.observation
    seen.series[0], seen.values[i] = i, run.endog[t, i]
    seen.signal[0], seen.signal[1], seen.signal[2] = mean, variance, diffuse
    call(run.observe, run.observing)


@kernel
def _draw_value(particles: Particles, t: int, i: int, kind: int, variance: float) -> None:
    """Draw series i from the mixture. A diffuse value stays as it is."""
    run, shock = particles.cloud.run, particles.cloud.shocks[t, i]
    centre, loop = (
        particles.signals[i, 0 if math.isnan(shock) else choose(particles.cloud, shock)],
        run.step.loop,
    )
    if run.observe:
        loop.drawn[0], loop.shocks[i] = 1.0, shock
        _ask_family(particles, t, i, centre, variance, kind == DIFFUSE)
        loop.drawn[0], run.endog[t, i] = 0.0, loop.observation.values[i]
    elif kind != DIFFUSE or math.isnan(run.endog[t, i] + shock):
        run.endog[t, i] = centre + (0.0 if kind == DIFFUSE else math.sqrt(variance)) * shock


@kernel
def _weigh_normal(particles: Particles, t: int, i: int, kind: int, variance: float) -> float:
    """Leave each particle's innovation in the first of the `rows`, and return the value's log density."""
    cloud, run, innovations = particles.cloud, particles.cloud.run, particles.rows[0]
    value, period = run.endog[t, i], run.periods[i]
    if period > 0.0:
        value -= period * math.floor((value - average(cloud.weights, particles.signals[i])) / period + 0.5)
    affine(innovations, -1.0, particles.signals[i], value)
    if kind == SINGULAR:
        if not is_possible(
            run.work, i, value, math.sqrt(covariance(cloud.weights, innovations, 0.0, innovations, 0.0))
        ):
            report(run.work, Fault.IMPOSSIBLE.value, t, i)
        return 0.0
    fill(cloud.logs, -0.5 * (LOG_TWO_PI + math.log(variance)))
    add_squares(cloud.logs, -0.5 / variance if kind == REGULAR else 0.0, innovations)
    return reweigh(cloud.weights, cloud.logs, 1.0, cloud.weights)


@simd
def _push(means: Vector, weight: float, tilts: Vector, centres: Vector) -> None:
    for n in range(means.size):
        means[n] += weight * tilts[bin_of(tilts, centres[n])]


@simd
def _propose(draws: Vector, means: Vector, variance: float, turn: int, ratios: Vector) -> None:
    """Turn standard normal draws into the proposal's, and find the log of its density over theirs."""
    narrow, precision, constant = math.sqrt(variance), 1.0 / variance, math.log(variance)
    for n in range(draws.size):
        z = draws[n] if (n >> 1) & (DEFENSIVE - 1) == turn else means[n] + narrow * draws[n]
        draws[n], ratios[n] = z, 0.5 * (z * z - precision * (z - means[n]) ** 2 - constant)


@kernel
def _weigh_link(particles: Particles, t: int, i: int, kind: int, variance: float) -> float:
    """Do so for a signal that is drawn near the Gaussian filter's pseudo-observation. NaN means no value."""
    cloud, seen, centres = particles.cloud, particles.cloud.run.step.loop.observation, particles.signals[i]
    innovations, draws, signals = particles.rows[0], particles.rows[1], particles.weighing.signals
    mean, diffuse = average(cloud.weights, centres), kind == DIFFUSE
    _ask_family(
        particles, t, i, mean, variance + covariance(cloud.weights, centres, mean, centres, mean), diffuse
    )
    if math.isnan(seen.pseudo[0]):
        return math.nan
    fill(cloud.logs, 0.0)
    affine(signals, 0.0 if diffuse else 1.0, centres, seen.signal[0] if diffuse else 0.0)
    if kind != SINGULAR:
        # In deviations of the prior, the proposal has the mean `innovations` and the variance `left`.
        root = math.sqrt(DIFFUSE_VARIANCE if diffuse else variance)
        left = seen.pseudo[1] / (DIFFUSE_VARIANCE if diffuse else variance + seen.pseudo[1])
        pull = (1.0 if diffuse else 1.0 - left) / root
        affine(innovations, -pull, signals, pull * seen.pseudo[0])
        _push(innovations, 0.0 if diffuse else left * root, particles.tilts[i], centres)
        fill_normal(cloud.stream, draws)
        _propose(draws, innovations, left, int(DEFENSIVE * uniform(cloud.stream)), cloud.spare)
        add(signals, root, draws)
        defend(cloud.logs, cloud.spare)
    call(particles.weigh, particles.weighing)
    affine(innovations, 1.0, signals, 0.0)
    add(innovations, -1.0, centres)
    return reweigh(cloud.weights, cloud.logs, 1.0, cloud.weights)


@kernel
def predict_signals(particles: Particles, t: int) -> None:
    """Fill in the linear series' centres, and put their common joint covariance in the workspace."""
    work = particles.cloud.run.work
    copy_corner(particles.cov, work.cov)
    predict_observation_cov(work)
    linear_signals(particles, t, particles.cloud.table, particles.signals)


@kernel
def take_linear(particles: Particles, t: int, drawing: bool) -> float:
    """Take the date's linear series, and return their log density."""
    run, table, density = particles.cloud.run, particles.cloud.table, 0.0
    work, m = run.work, run.work.states
    predict_signals(particles, t)
    for i in range(work.series):
        if particles.curved[i]:
            continue
        kind, variance = classify(work, i)
        if run.observe and kind == REGULAR and variance < _NONE:
            kind, variance = SINGULAR, 0.0
        if drawing:
            _draw_value(particles, t, i, kind, variance)
        if math.isnan(run.endog[t, i]):
            continue
        if run.observe:
            found = _weigh_link(particles, t, i, kind, variance)
            if math.isnan(run.step.loop.observation.pseudo[0]):
                continue
        else:
            found = _weigh_normal(particles, t, i, kind, variance)
        density += found
        if kind == SINGULAR:
            continue
        if kind == DIFFUSE:
            resolve_diffuse(work, i, variance, run.gain)
        else:
            scaled_gain(work, i, run.ones, run.gain)
        condition_cov(work, i, run.gain)
        for j in range(m):
            add(table[j], run.gain[j], particles.rows[0])
        for j in range(i + 1, work.series):
            add(particles.signals[j], run.gain[m + j], particles.rows[0])
    symmetrize(work.cov, m, work.right)
    copy_corner(work.cov, particles.cov)
    return density
