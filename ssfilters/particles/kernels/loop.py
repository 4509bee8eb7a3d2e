"""One date of the particle filter, and the step to the next."""

import math

from ssfilters._numba.compilation import kernel
from ssfilters._numba.plugins import plugin
from ssfilters._numba.records import at
from ssfilters.kernels.nonlinear import factorize
from ssfilters.kernels.predict import predict_cov, predict_observation_cov, predict_observation_mean
from ssfilters.kernels.products import compress, symmetrize
from ssfilters.kernels.step import LENGTH
from ssfilters.kernels.unpadded import copy_corner
from ssfilters.kernels.workspace import DATE
from ssfilters.particles.kernels.cloud import (
    BLURRED,
    SIZE,
    close_date,
    effective_size,
    report_mixture,
    resample,
    reweigh,
    seed_stream,
)
from ssfilters.particles.kernels.curved import take_curved
from ssfilters.particles.kernels.linear import predict_signals, take_linear
from ssfilters.particles.kernels.particles import (
    FUNCTION,
    Linearization,
    Particles,
    blur,
    collapsed,
    copy_table,
    draw_normal,
    evaluate,
    linear_signals,
    missing_noise,
    observe_functions,
    place,
    pool_state,
    regress,
    retire,
    settle,
    unwrap_states,
)
from ssfilters.particles.kernels.rows import add, affine, fill, normalize
from ssfilters.particles.kernels.tails import favour_tails

# The uses of a date's random numbers.
_RESAMPLING, _DESCRIBING, _LINEAR, _CURVED, _POINTS = range(5)
# After a collapse, the shares of the spread that are made normal in turn, each with a factor on the effective
# size that calls for it. Much blur thickens a thin tail, so it starts only if next to no particle is left.
_RETRIES = ((1 / 64, 1.0), (1 / 16, 7.0), (1 / 4, 7.0), (1 / 2, 1.0), (3 / 4, 1.0), (1.0, 1.0))
_ALONE = 1.25


@kernel
def _open(particles: Particles) -> None:
    """Begin any new log from the workspace's moments."""
    cloud, work = particles.cloud, particles.cloud.run.work
    cloud.report[BLURRED] = 0.0
    if math.isinf(effective_size(cloud.weights)):
        fill(cloud.weights, 1.0 / cloud.weights.size)
        copy_corner(work.cov, particles.cov)
        for j in range(work.states):
            fill(cloud.table[j], work.mean[j])
    unwrap_states(particles)
    for n in range(cloud.weights.size):
        particles.parents[n] = n


@kernel
def _renew(particles: Particles, t: int) -> float:
    """Resample if under half the particles count. Returns the log of the sum of their new weights."""
    cloud, weights, aims, held = (
        particles.cloud,
        particles.cloud.weights,
        particles.rows[0],
        particles.rows[1],
    )
    affine(aims, 0.0 if particles.weigh else 1.0, weights, 0.0)
    if particles.weigh:
        linear_signals(particles, t, cloud.table, particles.signals)
        for i in range(particles.curved.size):
            favour_tails(weights, particles.signals[i], particles.tilts[i], aims)
        normalize(aims)
    if effective_size(aims) >= 0.5 * aims.size:
        return 0.0
    blur(particles, missing_noise(particles))
    affine(held, 1.0, weights, 0.0)
    affine(weights, 1.0, aims, 0.0)
    seed_stream(cloud, _RESAMPLING)
    resample(cloud)
    for n in range(aims.size):
        particles.parents[n] = cloud.ancestors[n]
    for n in range(aims.size if particles.weigh else 0):
        weights[n] *= held[cloud.ancestors[n]] / aims[cloud.ancestors[n]]
    return math.log(normalize(weights))


@kernel
def _draw_points(particles: Particles, use: int) -> None:
    seed_stream(particles.cloud, use)
    factorize(particles.cov, particles.root)
    draw_normal(particles, particles.batch)
    place(particles, particles.batch, particles.cloud.table)


@kernel
def _describe(particles: Particles, t: int) -> None:
    """Report each series' mixture, regress the functions on the state, and set the pooled moments aside."""
    cloud, run, batch, row = particles.cloud, particles.cloud.run, particles.batch, particles.rows[0]
    work, m, wanted = run.work, run.work.states, 0.0
    pool_state(particles, work.mean, work.cov)
    affine(particles.pooled, 1.0, work.moments, 0.0)
    predict_signals(particles, t)
    # A live filter predicts only the sensors that read.
    for i in range(work.series):
        shown = run.history.forecasts.shape[0] or cloud.shocks.shape[0] or not math.isnan(run.endog[t, i])
        particles.seen[i] = particles.curved[i] and shown
        wanted += particles.seen[i]
        fill(batch.values[i], 0.0)
    if wanted:
        _draw_points(particles, _DESCRIBING)
        observe_functions(particles, batch, batch.points, particles.seen)
        found = particles.linearization
        regress(particles, cloud.weights, batch.points, batch.values, found.slope, found.rest)
        affine(found.means, 1.0, particles.centres[1], 0.0)
    for i in range(work.series):
        centres = batch.values[i] if particles.curved[i] else particles.signals[i]
        fill(row, work.obs_noise[i, i] if particles.curved[i] else max(work.cov[m + i, m + i], 0.0))
        report_mixture(cloud, i, centres, centres, row)


@plugin(Linearization)
def predict_pooled(found: Linearization) -> None:
    """Fill in the series' rows of the pooled moments, for the general loop."""
    work, design, curved = found.work, found.step.design, found.curved
    m, t = work.states, int(work.counters[DATE])
    matrices = at(work.system.design, t)
    for i in range(work.series):
        for j in range(m):
            design[i, j] = found.slope[i, j] if curved[i] else matrices[i, j]
    compress(design, work.design, m)
    predict_observation_mean(work, t)
    predict_observation_cov(work)
    for i in range(work.series):
        if curved[i]:
            work.mean[m + i] = found.means[i]
            for j in range(i, work.series):
                work.cov[m + i, m + j] += found.rest[i, j]
            work.marginal[i] = work.cov[m + i, m + i]


@kernel
def _take_linear(particles: Particles, t: int) -> float:
    """Take the linear series. While the particles collapse, try again with more of their spread as normal."""
    cloud, work, before = particles.cloud, particles.cloud.run.work, particles.before
    copy_table(cloud.table, before)
    copy_corner(particles.cov, particles.filtered_cov)
    affine(before[work.states], 1.0, cloud.weights, 0.0)
    affine(particles.moments, 1.0, work.moments, 0.0)
    seed_stream(cloud, _LINEAR)
    density = take_linear(particles, t, cloud.shocks.shape[0] > 0)
    cloud.report[SIZE] = effective_size(cloud.weights)
    unknown = True
    for share, leniency in _RETRIES:
        if work.fault[0] or not collapsed(particles, leniency * effective_size(cloud.weights)):
            break
        copy_table(before, cloud.table)
        copy_corner(particles.filtered_cov, particles.cov)
        affine(cloud.weights, 1.0, before[work.states], 0.0)
        affine(work.moments, 1.0, particles.moments, 0.0)
        blur(particles, 1.0 if missing_noise(particles) else share)
        seed_stream(cloud, _LINEAR)
        # Two particles tell the density better than more blur does, though not the spread.
        found = take_linear(particles, t, False)
        if unknown:
            density, unknown = found, effective_size(cloud.weights) < _ALONE
    return density


@plugin(Particles)
def observe_particles(particles: Particles) -> None:
    """Take the date's values."""
    cloud, work, curved, seen = particles.cloud, particles.cloud.run.work, 0.0, 0.0
    t = int(work.counters[DATE])
    _open(particles)
    if cloud.describes[0]:
        _describe(particles, t)
    given = cloud.shocks if cloud.shocks.shape[0] else cloud.run.endog
    for i in range(work.series):
        curved, seen = curved + particles.curved[i], seen + (not math.isnan(given[t, i]))
    density = _renew(particles, t) if seen else 0.0
    cloud.report[SIZE] = effective_size(cloud.weights)
    if curved < work.series:
        density += _take_linear(particles, t)
    if curved and not work.fault[0]:
        seed_stream(cloud, _CURVED)
        density += take_curved(particles, t)
    left = 0.0
    for j in range(work.states):
        left += particles.cov[j, j]
    if left > 0.0 and (particles.batch.calls[0, FUNCTION] or particles.bounds.shape[0]):
        _draw_points(particles, _POINTS)
        settle(particles)
    if cloud.pools[0]:
        pool_state(particles, particles.mean, particles.spread)
    if cloud.describes[0]:
        affine(work.moments, 1.0, particles.pooled, 0.0)
    close_date(cloud, t, density, particles.mean, particles.spread)
    if cloud.pools[0]:
        copy_table(cloud.table, particles.filtered)
        affine(particles.filtered[work.states], 1.0, cloud.weights, 0.0)
        copy_corner(particles.cov, particles.filtered_cov)
        copy_corner(work.diffuse, particles.filtered_diffuse)


@plugin(Particles)
def move_particles(particles: Particles) -> None:
    """Move each centre to the next date, and add the shocks' covariance."""
    cloud, run, table = particles.cloud, particles.cloud.run, particles.cloud.table
    work, m, t, filtered = run.work, run.work.states, int(run.work.counters[DATE]), particles.batch.points
    copy_table(table, filtered)
    transition, intercept = at(work.system.transition, t), at(work.system.state_intercept, t)
    copy_corner(transition, run.step.transition)
    if particles.batch.calls[0, FUNCTION]:
        if run.step.loop.now[LENGTH] > 0.0:
            retire(cloud.weights, filtered)
            fill(cloud.logs, 0.0)
            if not evaluate(particles, particles.batch, 0, filtered, table) and not work.fault[0]:
                reweigh(cloud.weights, cloud.logs, 1.0, cloud.weights)
            unwrap_states(particles)
        if cloud.describes[0]:
            regress(particles, cloud.weights, filtered, table, run.step.transition, particles.factor)
        for j in range(m):
            add(particles.cov[j], 1.0, work.noise[j])
    else:
        for j in range(m):
            fill(table[j], intercept[j])
            for k in range(m):
                add(table[j], transition[j, k], filtered[k])
        copy_corner(particles.cov, work.cov)
        predict_cov(work)
        symmetrize(work.cov, m, work.right)
        copy_corner(work.cov, particles.cov)
    if cloud.pools[0]:
        pool_state(particles, work.mean, work.cov)
    if run.history.transitions.shape[0]:
        copy_corner(run.step.transition, run.history.transitions[t])
