"""What every particle filter does: it weighs and resamples its particles, and describes their mixture.

The general loop keeps the history. It updates the mixture's pooled moments as if they were normal, and the
particles then replace its filtered moments and its density.
"""

import math

import numpy as np

from ssfilters._numba.compilation import entry, inlined, kernel, simd
from ssfilters._numba.records import Record, at, call
from ssfilters.arrays import Indices, Integers, Matrix, Vector
from ssfilters.kernels.elementary import exp
from ssfilters.kernels.general_loop import LoopArguments, open_date, record_date, restart, update
from ssfilters.kernels.predict import has_steady_state
from ssfilters.kernels.step import LENGTH
from ssfilters.kernels.streams import Stream, random_bits, uniform
from ssfilters.kernels.unpadded import copy_corner, copy_vector
from ssfilters.kernels.workspace import CLOCK, Fault, report
from ssfilters.particles.kernels.rows import affine, average, covariance, fill, normalize

# Places in a stage's settings, of which saved files keep the order.
PARTICLES, SEED, OWN_SETTINGS = range(3)
# Places in its reports: the effective size, and the share of the spread that `regularize` made normal. Each
# series' components follow: their weights, their centres and their variances.
SIZE, BLURRED, MIXTURES = range(3)
COMPONENTS = 16
# A span is four times as wide at so many deviations from the keys' mean. The spans reach keys of this weight.
_WIDENING, _NEGLIGIBLE = 6.0, 1e-15


class Cloud(Record):
    """Weighted particles. `dates`, `weights` and `table` are views of the stage's memory."""

    run: LoopArguments
    settings: Vector
    # The count of dates taken, which with the seed fixes a date's random numbers.
    dates: Vector
    # They sum to 1, and before a log's first date they are all zero.
    weights: Vector
    # A column for each particle.
    table: Matrix
    # The logs of the next factors on the weights.
    logs: Vector
    spare: Vector
    ancestors: Indices
    stream: Stream
    # With any rows, the values are drawn into the data by these standard normal ones. NaN marks a gap.
    shocks: Matrix
    # Whether the history wants each date's figures, and whether this date's pooled moments are wanted.
    describes: Integers
    pools: Integers
    # The stage's reports, until the general loop has cleared its own.
    report: Vector
    # The least effective size of any date since it was set.
    least: Vector
    # The count of the earlier stages' reports. They are repeated at the end, where a link's are looked for.
    earlier: int


@kernel
def seed_stream(cloud: Cloud, use: int) -> None:
    """Start this date's random numbers for one use, so that no other use moves them."""
    stream = cloud.stream
    stream[0] = np.uint64(cloud.settings[SEED])
    stream[0] = random_bits(stream) + np.uint64(cloud.dates[0])
    stream[0] = random_bits(stream) + np.uint64(use)
    stream[0] = random_bits(stream)


@kernel
def choose(cloud: Cloud, shock: float) -> int:
    """Return a particle, drawn by its weight from the random numbers that a shock's last digits seed."""
    cloud.stream[0] = np.uint64(abs(shock) % 1.0 * 2.0**52) + np.uint64(shock < 0.0)
    left, i = uniform(cloud.stream) - cloud.weights[0], 0
    while left > 0.0 and i + 1 < cloud.weights.size:
        i += 1
        left -= cloud.weights[i]
    return i


@kernel
def effective_size(weights: Vector) -> float:
    """Return the count of equal weights that would be worth as much."""
    return 1.0 / average(weights, weights)


@simd
def reweigh(weights: Vector, logs: Vector, power: float, out: Vector) -> float:
    """out ← weights·exp(power·logs), normalised. Returns the log of their sum."""
    largest = -math.inf
    for i in range(logs.size):
        largest = logs[i] if logs[i] > largest and weights[i] > 0.0 else largest
    for i in range(logs.size):
        out[i] = weights[i] * exp(power * (logs[i] - largest))
    return power * largest + math.log(normalize(out))


@simd
def resample(cloud: Cloud) -> None:
    """Resample the table systematically, by the stream's next number."""
    weights, ancestors, spare, count = cloud.weights, cloud.ancestors, cloud.spare, cloud.weights.size
    # Each particle marks the place of its first copy, and a running maximum fills in the rest.
    reached = uniform(cloud.stream)
    for i in range(count):
        ancestors[i] = 0
    for i in range(count):
        if reached < count:
            ancestors[np.uint64(reached)] = i
        reached += count * weights[i]
    for i in range(1, count):
        ancestors[i] = max(ancestors[i], ancestors[i - 1])
    for k in range(cloud.table.shape[0]):
        row = at(cloud.table, k)
        for i in range(count):
            spare[i] = row[ancestors[i]]
        affine(row, 1.0, spare, 0.0)
    fill(weights, 1.0 / count)


@inlined
def _squeezed(gap: float, width: float) -> float:
    return gap / (width + abs(gap))


@simd
def merge_components(weights: Vector, keys: Vector, centres: Vector, variances: Vector, out: Vector) -> None:
    """Merge normal components by their moments, in `COMPONENTS` spans that reach the farthest keys."""
    middle, origin = average(weights, keys), average(weights, centres)
    width, low, high = _WIDENING * math.sqrt(covariance(weights, keys, middle, keys, middle)) or 1.0, 0.0, 0.0
    for i in range(weights.size):
        gap = keys[i] - middle if weights[i] > _NEGLIGIBLE else 0.0
        low, high = min(low, gap), max(high, gap)
    low, high = _squeezed(low, width), _squeezed(high, width)
    scale, count = COMPONENTS / (high - low) if high > low else 0.0, COMPONENTS
    fill(out, 0.0)
    for i in range(weights.size):
        place, gap = (_squeezed(keys[i] - middle, width) - low) * scale, centres[i] - origin
        k = int(min(place, count - 1.0)) if place > 0.0 else 0
        out[k] += weights[i]
        out[count + k] += weights[i] * gap
        out[2 * count + k] += weights[i] * (variances[i] + gap * gap)
    for k in range(count):
        gap = out[count + k] / out[k] if out[k] > 0.0 else 0.0
        out[count + k] = origin + gap
        out[2 * count + k] = max(out[2 * count + k] / out[k] - gap * gap, 0.0) if out[k] > 0.0 else 0.0


@entry
def merge_each(weights: Vector, centres: Matrix, variances: Vector, spare: Vector, out: Matrix) -> None:
    """Do so for each row of centres, whose components have one variance."""
    for i in range(variances.size):
        fill(spare, variances[i])
        merge_components(weights, centres[i], centres[i], spare, out[i])


@kernel
def report_mixture(cloud: Cloud, series: int, keys: Vector, centres: Vector, variances: Vector) -> None:
    """Report a series' prediction, from each particle's. Particles with like keys are merged."""
    first = MIXTURES + 3 * COMPONENTS * series
    merge_components(cloud.weights, keys, centres, variances, cloud.report[first : first + 3 * COMPONENTS])


@kernel
def close_date(cloud: Cloud, t: int, density: float, mean: Vector, cov: Matrix) -> None:
    """Keep the date's log density and, if it `pools`, these filtered moments.

    If it `describes`, the workspace must hold the pooled prediction, which the general loop then updates.
    """
    run, step = cloud.run, cloud.run.step
    cloud.dates[0] += 1.0
    cloud.least[0] = min(cloud.least[0], cloud.report[SIZE])
    if not (run.work.fault[0] or math.isfinite(density)):
        report(run.work, Fault.NOT_FINITE.value, t, 0)
    if run.work.fault[0]:
        return
    if cloud.describes[0]:
        update(run, t, False)
        for i in range(cloud.report.size):
            run.reports[cloud.earlier + i] = cloud.report[i]
        for i in range(cloud.earlier):
            run.reports[run.reports.size - cloud.earlier + i] = run.reports[i]
    step.loop.density[0] = density
    if cloud.pools[0]:
        copy_vector(mean, step.filtered_state)
        copy_corner(cov, step.filtered_cov)
        copy_corner(cov, step.previous_cov)
    if cloud.describes[0]:
        record_date(run, t, density if t >= run.burn else 0.0)


@entry
def run_cloud(cloud: Cloud, owner: int, observe: int, move: int, start: int, stop: int) -> float:
    """Return these dates' log density, or −∞ at a fault.

    The plug-ins take the record at `owner`. `observe` ends with `close_date`. If it `pools`, `move` leaves
    the next date's pooled moments in the workspace.
    """
    run, work, loglike = cloud.run, cloud.run.work, 0.0
    constant = has_steady_state(work)
    for t in range(start, stop):
        cloud.pools[0] = cloud.describes[0] or t == stop - 1
        open_date(run, t, constant)
        call(observe, owner)
        loglike += run.step.loop.density[0] if t >= run.burn else 0.0
        if run.step.loop.now[LENGTH] == math.inf:
            dates = cloud.dates[0]
            restart(run, t)
            cloud.dates[0] = dates
        elif not work.fault[0]:
            call(move, owner)
        if work.fault[0]:
            return -math.inf
        work.counters[CLOCK] += 1
    return loglike
