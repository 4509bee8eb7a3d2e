"""One date of the particle filter over the variances, with a Kalman filter in each particle.

Every figure is a row with an entry for each particle, and a covariance is the rows of its lower triangle.
The diffuse factor and its gain are common to all, and stay in the workspace. A noise that several series
share joins the state for its date, so that the series are independent given that vector.
"""

import math

import numpy as np

from ssfilters._numba.compilation import inlined, kernel, simd
from ssfilters._numba.plugins import plugin
from ssfilters._numba.records import Record, at
from ssfilters.arrays import Integers, Matrix, Vector
from ssfilters.kernels.predict import predict_cov, predict_observation_cov
from ssfilters.kernels.streams import fill_normal, random_bits
from ssfilters.kernels.unpadded import copy_corner
from ssfilters.kernels.update import (
    DIFFUSE,
    LOG_TWO_PI,
    REGULAR,
    SINGULAR,
    classify,
    is_possible,
    resolve_diffuse,
)
from ssfilters.kernels.workspace import DATE, UNRESOLVED, Fault, report
from ssfilters.particles.kernels.cloud import (
    SIZE,
    Cloud,
    choose,
    close_date,
    effective_size,
    report_mixture,
    resample,
    reweigh,
    seed_stream,
)
from ssfilters.particles.kernels.rows import add, affine, average, covariance, fill, pool
from ssfilters.volatility.kernels.roots import Roots, factor_date

# The uses of a date's random numbers.
_RESAMPLING, _FIRST, _NEXT = range(3)
# The count of values that a tail's scale may take. It is a power of 2.
SCALES = 512
# A log variance is cut here, so that no product overflows.
_FARTHEST = 100.0
_TINY = 1e-300


class Filters(Record):
    """The cloud's table is `predicted_means`, `predicted_covs`, `log_variances` and `factors`, in turn."""

    cloud: Cloud
    roots: Roots
    # The moving parts, and `Latent.settings`.
    parts: Integers
    settings: Vector
    # The values of a tail's scale, and each one's probability times their count.
    scales: Matrix
    predicted_means: Matrix
    predicted_covs: Matrix
    # For each moving part, h. For each noise, the factor on its variance.
    log_variances: Matrix
    factors: Matrix
    # The moments of the state and the shared noises, which the date's series update.
    means: Matrix
    covs: Matrix
    # Each noise's place in that vector, or 0 if it is one series' own. And one series' loading on it.
    places: Integers
    loading: Vector
    # Scratch space: P z', T P, the factors on the state's shocks, and a series' figures.
    cross: Matrix
    moved: Matrix
    shock_factors: Matrix
    centres: Vector
    variances: Vector
    keys: Vector
    moments: Vector
    marginal: Vector
    mean: Vector
    cov: Matrix


@inlined
def _entry(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@simd
def _add_product(target: Vector, weight: float, first: Vector, second: Vector) -> None:
    for n in range(target.size):
        target[n] += weight * first[n] * second[n]


@simd
def _exponentiate(logs: Vector, out: Vector) -> None:
    """out ← exp(logs), to 12 digits, as a power of a polynomial. Calls of `exp` would not vectorise."""
    for n in range(logs.size):
        x = min(max(logs[n], -_FARTHEST), _FARTHEST) / 1024.0
        y = 1.0 / 720.0 + x * (1.0 / 5040.0 + x * (1.0 / 40320.0 + x / 362880.0))
        y = x * (1.0 + x * (0.5 + x * (1.0 / 6.0 + x * (1.0 / 24.0 + x * (1.0 / 120.0 + x * y)))))
        y += 1.0
        for _ in range(10):
            y *= y
        out[n] = y


@simd
def _draw_scales(filters: Filters, factors: Vector) -> None:
    """Put a tail's scale on each factor. Each run of particles takes all, by a random odd stride."""
    weights, bits = filters.cloud.weights, np.uint64(0)
    for n in range(factors.size):
        if n % SCALES == 0:
            bits = random_bits(filters.cloud.stream)
        k = ((bits >> np.uint64(32)) + np.uint64(n) * (bits | np.uint64(1))) & np.uint64(SCALES - 1)
        factors[n] *= filters.scales[0, k]
        weights[n] *= filters.scales[1, k]
    total = 0.0
    for n in range(weights.size):
        total += weights[n]
    affine(weights, 1.0 / total, weights, 0.0)


@kernel
def _draw_factors(filters: Filters, use: int) -> None:
    """Move each log variance on by a date, and draw the factors."""
    cloud, count, shocks = filters.cloud, filters.parts.size, filters.shock_factors.shape[0]
    seed_stream(cloud, use)
    for c in range(count):
        part, logs = filters.parts[c], filters.log_variances[c]
        factors = at(filters.shock_factors, part) if part < shocks else at(filters.factors, part - shocks)
        fill_normal(cloud.stream, cloud.spare)
        affine(logs, filters.settings[count + c], logs, 0.0)
        add(logs, filters.settings[c], cloud.spare)
        _exponentiate(logs, factors)
        if filters.settings[2 * count] > 0.0:
            _draw_scales(filters, factors)


@kernel
def _begin(filters: Filters) -> None:
    """Give every particle the workspace's moments, and draw the first date's variances."""
    work = filters.cloud.run.work
    fill(filters.cloud.weights, 1.0 / filters.keys.size)
    for i in range(work.states):
        fill(filters.predicted_means[i], work.mean[i])
        for j in range(i + 1):
            fill(filters.predicted_covs[_entry(i, j)], work.cov[i, j])
    for i in range(work.series):
        fill(filters.factors[i], 1.0)
    _draw_factors(filters, _FIRST)


@kernel
def _pool(filters: Filters, means: Matrix, covs: Matrix, mean: Vector, cov: Matrix) -> None:
    """Fill in the mixture's moments of the state."""
    weights, m = filters.cloud.weights, filters.cloud.run.work.states
    for i in range(m):
        for j in range(i + 1):
            cov[i, j] = cov[j, i] = average(weights, covs[_entry(i, j)])
    pool(weights, means, m, mean, cov)


@kernel
def _gather(filters: Filters, t: int) -> int:
    """Fill in the predicted moments of the state and the shared noises, and return their count."""
    root, size = at(filters.roots.noises, t), filters.predicted_means.shape[0]
    for i in range(size):
        affine(filters.means[i], 1.0, filters.predicted_means[i], 0.0)
    for k in range(filters.predicted_covs.shape[0]):
        affine(filters.covs[k], 1.0, filters.predicted_covs[k], 0.0)
    for k in range(root.shape[0]):
        filters.places[k] = 0
        for i in range(k + 1, root.shape[0]):
            if root[k, i] != 0.0:
                filters.places[k] = size
        if filters.places[k]:
            fill(filters.means[size], 0.0)
            for j in range(size):
                fill(filters.covs[_entry(size, j)], 0.0)
            affine(filters.covs[_entry(size, size)], 1.0, filters.factors[k], 0.0)
            size += 1
    return int(size)


@kernel
def _predict_series(filters: Filters, t: int, i: int, size: int) -> None:
    """Fill in series i's `centres`, `variances` and `cross`."""
    work, loading, root = filters.cloud.run.work, filters.loading, at(filters.roots.noises, t)
    for j in range(work.states):
        loading[j] = at(work.system.design, t)[i, j]
    for k in range(work.series):
        if filters.places[k]:
            loading[filters.places[k]] = root[k, i]
    fill(filters.centres, at(work.system.obs_intercept, t)[i])
    affine(filters.variances, 0.0 if filters.places[i] else root[i, i] ** 2, filters.factors[i], 0.0)
    for j in range(size):
        fill(filters.cross[j], 0.0)
        for k in range(size):
            add(filters.cross[j], loading[k], filters.covs[_entry(j, k)])
        add(filters.centres, loading[j], filters.means[j])
        add(filters.variances, loading[j], filters.cross[j])


@kernel
def _describe(filters: Filters, t: int, size: int) -> None:
    """Report each series' mixture, and put the pooled moments and the mean H in the workspace."""
    cloud, work, root = filters.cloud, filters.cloud.run.work, at(filters.roots.noises, t)
    weights, centres, variances, keys = cloud.weights, filters.centres, filters.variances, filters.keys
    _pool(filters, filters.means, filters.covs, work.mean, work.cov)
    for i in range(work.series):
        fill(work.obs_noise[i], 0.0)
    for k in range(work.series):
        factor = average(weights, filters.factors[k])
        for i in range(k, work.series):
            add(work.obs_noise[i], factor * root[k, i], root[k])
    for i in range(work.series):
        _predict_series(filters, t, i, size)
        middle = average(weights, centres)
        for n in range(keys.size):
            keys[n] = math.log(max(variances[n], _TINY))
        # After an outlier the particles differ most in their centres, and else in their variances.
        apart = covariance(weights, centres, middle, centres, middle) > math.exp(average(weights, keys))
        report_mixture(cloud, i, centres if apart else keys, centres, variances)


@simd
def _weigh(filters: Filters, value: float) -> float:
    """Return a value's log density. Leaves 1/F in `variances`, and v/F in `centres`."""
    cloud, centres, variances = filters.cloud, filters.centres, filters.variances
    for n in range(centres.size):
        innovation, precision = value - centres[n], 1.0 / max(variances[n], _TINY)
        cloud.logs[n], centres[n], variances[n] = innovation**2 * precision, innovation * precision, precision
        cloud.weights[n] *= math.sqrt(precision)
    affine(cloud.logs, -0.5, cloud.logs, 0.0)
    return reweigh(cloud.weights, cloud.logs, 1.0, cloud.weights) - 0.5 * LOG_TWO_PI


@kernel
def _condition(filters: Filters, size: int) -> None:
    """a ← a + P z' v/F and P ← P − P z' z P/F, after `_weigh`."""
    for j in range(size):
        _add_product(filters.means[j], 1.0, filters.cross[j], filters.centres)
        fill(filters.keys, 0.0)
        _add_product(filters.keys, 1.0, filters.cross[j], filters.variances)
        for k in range(j + 1):
            _add_product(filters.covs[_entry(j, k)], -1.0, filters.keys, filters.cross[k])


@kernel
def _condition_diffuse(filters: Filters, value: float, size: int) -> None:
    """Update by the diffuse gain k: a ← a + k v and P ← P − k z P − P z' k' + F k k'."""
    gain, m = filters.cloud.run.gain, filters.predicted_means.shape[0]
    affine(filters.centres, -1.0, filters.centres, value)
    for j in range(size):
        own = gain[j] if j < m else 0.0
        add(filters.means[j], own, filters.centres)
        for k in range(j + 1):
            other, entry = gain[k] if k < m else 0.0, filters.covs[_entry(j, k)]
            add(entry, -own, filters.cross[k])
            add(entry, -other, filters.cross[j])
            add(entry, own * other, filters.variances)


@kernel
def _draw_value(filters: Filters, t: int, i: int, kind: int) -> None:
    """Draw series i from the mixture. A diffuse value stays as it is."""
    endog, shock = filters.cloud.run.endog, filters.cloud.shocks[t, i]
    if kind != DIFFUSE or math.isnan(endog[t, i] + shock):
        n = 0 if math.isnan(shock) else choose(filters.cloud, shock)
        spread = math.sqrt(max(filters.variances[n], 0.0)) if kind == REGULAR else 0.0
        endog[t, i] = filters.centres[n] + spread * shock


@kernel
def _take_series(filters: Filters, t: int, i: int, size: int) -> float:
    """Update by series i, and return its log density."""
    cloud, work, row = filters.cloud, filters.cloud.run.work, filters.cloud.run.work.states + i
    _predict_series(filters, t, i, size)
    # Whether the others fix a series is the same for every particle, so the first tells.
    work.cov[row, row], work.marginal[i] = filters.variances[0], filters.marginal[i]
    kind, variance = classify(work, i)
    if cloud.shocks.shape[0]:
        _draw_value(filters, t, i, kind)
    value = cloud.run.endog[t, i]
    if math.isnan(value):
        return 0.0
    if kind == SINGULAR:
        if not is_possible(work, i, value, value - average(cloud.weights, filters.centres)):
            report(work, Fault.IMPOSSIBLE.value, t, i)
        return 0.0
    if kind == DIFFUSE:
        resolve_diffuse(work, i, variance, cloud.run.gain)
        _condition_diffuse(filters, value, size)
        return -0.5 * (LOG_TWO_PI + math.log(variance))
    density = _weigh(filters, value)
    _condition(filters, size)
    return density


@kernel
def _report_log_variances(filters: Filters) -> None:
    """End the reports with the filtered mean of each h, and then with the variance of each."""
    weights, figures, count = filters.cloud.weights, filters.cloud.report, filters.parts.size
    for c in range(count):
        logs, place = filters.log_variances[c], figures.size - 2 * count + c
        figures[place] = mean = average(weights, logs)
        figures[place + count] = covariance(weights, logs, mean, logs, mean)


@plugin(Filters)
def observe_filters(filters: Filters) -> None:
    """Take the date's values."""
    cloud, work, density = filters.cloud, filters.cloud.run.work, 0.0
    t = int(work.counters[DATE])
    factor_date(work, filters.roots, t, True)
    if math.isinf(effective_size(cloud.weights)):
        _begin(filters)
    size = _gather(filters, t)
    if cloud.describes:
        _describe(filters, t, size)
        affine(filters.moments, 1.0, work.moments, 0.0)
    if work.counters[UNRESOLVED] > 0:
        predict_observation_cov(work)
    for i in range(work.series):
        filters.marginal[i] = 0.0
        if filters.places[i] or at(filters.roots.noises, t)[i, i] == 0.0:
            _predict_series(filters, t, i, size)
            filters.marginal[i] = filters.variances[0]
    for i in range(work.series):
        density += _take_series(filters, t, i, size)
    cloud.report[SIZE] = effective_size(cloud.weights)
    if cloud.pools[0]:
        _pool(filters, filters.means, filters.covs, filters.mean, filters.cov)
        _report_log_variances(filters)
    if cloud.describes:
        affine(work.moments, 1.0, filters.moments, 0.0)
    close_date(cloud, t, density, filters.mean, filters.cov)


@kernel
def _transit(filters: Filters, t: int) -> None:
    """a ← T a + c and P ← T P T'."""
    system, m = filters.cloud.run.work.system, filters.predicted_means.shape[0]
    transition, moved = at(system.transition, t), filters.moved
    for i in range(m):
        fill(filters.predicted_means[i], at(system.state_intercept, t)[i])
        for j in range(m):
            add(filters.predicted_means[i], transition[i, j], filters.means[j])
            fill(moved[j], 0.0)
        for k in range(m):
            if transition[i, k] != 0.0:
                for j in range(m):
                    add(moved[j], transition[i, k], filters.covs[_entry(k, j)])
        for j in range(i + 1):
            fill(filters.predicted_covs[_entry(i, j)], 0.0)
            for k in range(m):
                if transition[j, k] != 0.0:
                    add(filters.predicted_covs[_entry(i, j)], transition[j, k], moved[k])


@plugin(Filters)
def move_filters(filters: Filters) -> None:
    """Move to the next date, resample if under half the particles count, and draw that date's variances."""
    cloud, run, work = filters.cloud, filters.cloud.run, filters.cloud.run.work
    t = int(work.counters[DATE])
    _transit(filters, t)
    if cloud.report[SIZE] < 0.5 * cloud.weights.size:
        seed_stream(cloud, _RESAMPLING)
        resample(cloud)
    _draw_factors(filters, _NEXT)
    loadings = at(filters.roots.loadings, t)
    for k in range(loadings.shape[0]):
        for i in range(work.states):
            if loadings[k, i] != 0.0:
                for j in range(i + 1):
                    entry = filters.predicted_covs[_entry(i, j)]
                    add(entry, loadings[k, i] * loadings[k, j], filters.shock_factors[k])
    if work.counters[UNRESOLVED] > 0:
        predict_cov(work)
    if cloud.pools[0]:
        _pool(filters, filters.predicted_means, filters.predicted_covs, work.mean, work.cov)
    copy_corner(at(work.system.transition, t), run.step.transition)
    if run.history.transitions.shape[0]:
        copy_corner(run.step.transition, run.history.transitions[t])
