"""A filter's particles, which are normal: each has its own centre, and all have one covariance.

They stay normal as long as the model lets them, and are drawn as points only where a function needs that.
"""

import math

from ssfilters._numba.compilation import entry, kernel, simd
from ssfilters._numba.records import Record, at, call, sibling
from ssfilters.arrays import Integers, IntegerTable, Matrix, Vector
from ssfilters.kernels.elementary import softplus
from ssfilters.kernels.general_loop import open_date
from ssfilters.kernels.nonlinear import Evaluation, factorize
from ssfilters.kernels.step import TIME, Step, invert_in_place
from ssfilters.kernels.streams import fill_normal
from ssfilters.kernels.unpadded import copy_corner
from ssfilters.kernels.workspace import DATE, Fault, Workspace, report
from ssfilters.particles.kernels.cloud import BLURRED, Cloud
from ssfilters.particles.kernels.rows import add, affine, covariance, fill, pool, rescale, unwrap

# The columns of `Batch.calls`.
FUNCTION, RECORD, EVALUATION, FIRST, STOP = range(5)
# Every so many pairs of particles ignore the proposal, which bounds the weights (Hesterberg, 1995).
DEFENSIVE = 8
# The particles must overlap enough for so many to lie within the reach of one, or for this share of them.
_NEIGHBOURS, _OVERLAP = 20.0, 0.02
# Past this a function's value has overflowed, as its square will. And a weight that counts as none.
_HUGE, _WEIGHTLESS = 1e140, 1e-30


class Batch(Record):
    """So many states in columns, with the series' values at them, and the functions that give those.

    A row of `calls` has a function, the record that it takes, its `Evaluation`, and its span of the series.
    The transition comes first, and its function is zero if it is a matrix.
    """

    calls: IntegerTable
    example: Evaluation
    draws: Matrix
    points: Matrix
    values: Matrix
    # The observed values' errors, over their noise.
    errors: Matrix
    # As many rows as there are states or series, and equal weights.
    shifts: Matrix
    equal: Vector
    # The logs of factors on the weights. A function that overflows puts −∞ there.
    logs: Vector


class Weighing(Record):
    """For a family's `weigh`, which adds to `logs` the log density of the step's value at each signal."""

    step: Step
    signals: Vector
    logs: Vector


class Linearization(Record):
    """Which series are functions, their means, their regression on the state, and what that leaves out."""

    work: Workspace
    step: Step
    curved: Vector
    means: Vector
    slope: Matrix
    rest: Matrix


class Particles(Record):
    """The cloud's table holds the centres, and `cov` is a view of the stage's memory too."""

    cloud: Cloud
    cov: Matrix
    batch: Batch
    # A few of the particles, from which the proposal is made.
    pilot: Batch
    # 1 for each series that is a function of the state, and for each of those that this date observes.
    curved: Vector
    seen: Vector
    # The full turn of each state that is an angle. With any rows, the states' bounds.
    turns: Vector
    bounds: Matrix
    weigh: int
    weighing: Weighing
    # What is added to each series' noise, where that is next to none.
    floors: Vector
    # For `tails`, a row for each series.
    tilts: Matrix
    # The centres of the linear series, and what the particles were before the date's series.
    signals: Matrix
    before: Matrix
    pooled: Vector
    moments: Vector
    linearization: Linearization
    # For the smoother: the filtered centres and weights, their covariance, diffuse factor and parents.
    filtered: Matrix
    filtered_cov: Matrix
    filtered_diffuse: Matrix
    parents: Integers
    # Scratch space: rows, and squares of the states, of the series, and of the larger of the two.
    rows: Matrix
    mean: Vector
    root: Matrix
    spread: Matrix
    factor: Matrix
    noise: Matrix
    noise_root: Matrix
    wide: Matrix
    wide_rest: Matrix
    centres: Matrix


@simd
def _apply(
    function: int, record: int, evaluation: Evaluation, points: Matrix, out: Matrix, first: int
) -> bool:
    """Evaluate at the columns of `points`, into the rows of `out` from `first` on. Says if all is finite."""
    given, values, total = evaluation.points, evaluation.values, 0.0
    for j in range(points.shape[0]):
        for i in range(points.shape[1]):
            given[i, j] = points[j, i]
    evaluation.status[0] = 0
    call(function, record)
    for j in range(values.shape[1]):
        for i in range(values.shape[0]):
            out[first + j, i] = values[i, j]
            total += abs(values[i, j])
    return total < _HUGE and not evaluation.status[0]


@kernel
def _drop_overflows(out: Matrix, first: int, stop: int, logs: Vector) -> bool:
    """Columns that overflow lose their weight, and take a sound one's values. Says if most are sound."""
    sound, count = 0, 0
    for replacing in range(2):
        for n in range(logs.size):
            finite = True
            for j in range(first, stop):
                finite = finite and abs(out[j, n]) < _HUGE
            if finite and not replacing:
                sound, count = n, count + 1
            elif replacing and not finite:
                logs[n] = -math.inf
                for j in range(first, stop):
                    out[j, n] = out[j, sound]
    return 2 * count > logs.size


@kernel
def evaluate(particles: Particles, batch: Batch, k: int, points: Matrix, out: Matrix) -> bool:
    """Apply function k of a batch, and say if all is finite. It is a fault if most points are not."""
    run, row = particles.cloud.run, at(batch.calls, k)
    evaluation = sibling(batch.example, row[EVALUATION])
    evaluation.time[0] = run.step.loop.now[TIME]
    if _apply(row[FUNCTION], row[RECORD], evaluation, points, out, row[FIRST]):
        return True
    stop = row[FIRST] + evaluation.values.shape[1]
    if evaluation.status[0] or not _drop_overflows(out, row[FIRST], stop, batch.logs):
        report(
            run.work, evaluation.status[0] or Fault.BAD_VALUE.value, int(run.work.counters[DATE]), min(k, 1)
        )
    return False


@kernel
def observe_functions(particles: Particles, batch: Batch, points: Matrix, wanted: Vector) -> None:
    """Fill in the batch's `values` for the functions that give any wanted series."""
    for k in range(1, batch.calls.shape[0]):
        first, stop, needed = batch.calls[k, FIRST], batch.calls[k, STOP], 0.0
        for i in range(first, stop):
            needed += wanted[i]
        if needed:
            evaluate(particles, batch, k, points, batch.values)
            for i in range(first, stop):
                unwrap(batch.values[i], batch.values[i, 0], particles.cloud.run.periods[i])


@kernel
def linear_signals(particles: Particles, t: int, states: Matrix, out: Matrix) -> None:
    """Fill in Z x + d for the series that are not functions."""
    system = particles.cloud.run.work.system
    design, intercept = at(system.design, t), at(system.obs_intercept, t)
    for i in range(out.shape[0]):
        if not particles.curved[i]:
            fill(out[i], intercept[i])
            for j in range(states.shape[0]):
                add(out[i], design[i, j], states[j])
            unwrap(out[i], out[i, 0], particles.cloud.run.periods[i])


@entry
def signals_at(particles: Particles, t: int) -> None:
    """Fill in all the `values` of the batch at its `points`."""
    batch = particles.batch
    open_date(particles.cloud.run, t, False)
    linear_signals(particles, t, batch.points, batch.values)
    observe_functions(particles, batch, batch.points, particles.curved)


@kernel
def draw_normal(particles: Particles, batch: Batch) -> None:
    """Fill the batch's `draws`."""
    for j in range(batch.draws.shape[0]):
        fill_normal(particles.cloud.stream, batch.draws[j])


@simd
def place(particles: Particles, batch: Batch, centres: Matrix) -> None:
    """points ← centres + root·draws, within any bounds."""
    points, bounds = batch.points, particles.bounds
    for j in range(points.shape[0]):
        affine(points[j], 1.0, centres[j], 0.0)
        for k in range(j + 1):
            add(points[j], particles.root[j, k], batch.draws[k])
        for i in range(points.shape[1] if bounds.shape[0] else 0):
            points[j, i] = min(max(points[j, i], bounds[0, j]), bounds[1, j])


@kernel
def copy_table(source: Matrix, target: Matrix) -> None:
    """Copy as many rows as both have."""
    for j in range(min(source.shape[0], target.shape[0])):
        affine(target[j], 1.0, source[j], 0.0)


@kernel
def clear_square(square: Matrix) -> None:
    """square ← 0."""
    for j in range(square.shape[0]):
        fill(square[j], 0.0)


@kernel
def settle(particles: Particles) -> None:
    """Take the batch's points as the particles."""
    copy_table(particles.batch.points, particles.cloud.table)
    clear_square(particles.cov)


@kernel
def regress(particles: Particles, weights: Vector, x: Matrix, y: Matrix, slope: Matrix, rest: Matrix) -> None:
    """Regress the rows of y on those of x. Leaves the means of x and of y in the rows of `centres`."""
    inverse, cross, own, other = particles.spread, particles.mean, particles.centres[0], particles.centres[1]
    m, count = x.shape[0], y.shape[0]
    clear_square(inverse)
    clear_square(rest)
    pool(weights, x, m, own, inverse)
    pool(weights, y, count, other, rest)
    invert_in_place(inverse, particles.cloud.run.ones[:m], cross)
    for i in range(count):
        for j in range(m):
            cross[j] = covariance(weights, x[j], own[j], y[i], other[i])
        for j in range(m):
            slope[i, j] = 0.0
            for k in range(m):
                slope[i, j] += cross[k] * inverse[k, j]
        for k in range(i + 1):
            for j in range(m):
                rest[i, k] -= slope[k, j] * cross[j]
            rest[k, i] = rest[i, k]
        rest[i, i] = max(rest[i, i], 0.0)


@kernel
def measure_spread(particles: Particles) -> None:
    """Put the centres' mean in `mean`, and their covariance in `spread`."""
    cloud = particles.cloud
    clear_square(particles.spread)
    pool(cloud.weights, cloud.table, cloud.table.shape[0], particles.mean, particles.spread)


@kernel
def blur(particles: Particles, share: float) -> None:
    """Move a share of the measured spread into the common covariance. That keeps the first two moments."""
    table, kept, reports = particles.cloud.table, math.sqrt(1.0 - share), particles.cloud.report
    for j in range(table.shape[0]):
        rescale(table[j], kept, (1.0 - kept) * particles.mean[j])
        add(particles.cov[j], share, particles.spread[j])
    reports[BLURRED] = max(reports[BLURRED], share)


@kernel
def _blurred_root(particles: Particles, share: float, root: Matrix) -> None:
    square = particles.wide_rest
    for j in range(root.shape[0]):
        for k in range(root.shape[0]):
            square[j, k] = particles.cov[j, k] + share * particles.spread[j, k]
    factorize(square, root)


@kernel
def _overlap(particles: Particles, share: float) -> float:
    """Return the volume of a blurred particle over that of them all, whose root is in `factor`."""
    _blurred_root(particles, share, particles.root)
    found = 1.0
    for j in range(particles.root.shape[0]):
        whole = particles.factor[j, j]
        if whole * whole > 1e-10 * (particles.cov[j, j] + particles.spread[j, j]):
            found *= particles.root[j, j] / whole
    return found


@kernel
def needed_blur(particles: Particles, overlap: float) -> float:
    """Return the least share, within a tenth, that gives the measured particles this overlap."""
    _blurred_root(particles, 1.0, particles.factor)
    if _overlap(particles, 0.0) >= overlap:
        return 0.0
    low, high = 1e-8, 1.0
    while high > 1.1 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if _overlap(particles, middle) >= overlap else (middle, high)
    return high


@kernel
def missing_noise(particles: Particles) -> float:
    """Return the blur that is needed if the model's noise is too little to part the copies of a particle."""
    measure_spread(particles)
    return needed_blur(particles, min(_OVERLAP, _NEIGHBOURS / particles.cloud.weights.size))


@kernel
def pool_state(particles: Particles, mean: Vector, cov: Matrix) -> None:
    """Fill in the mixture's moments."""
    cloud = particles.cloud
    copy_corner(particles.cov, cov)
    pool(cloud.weights, cloud.table, cloud.table.shape[0], mean, cov)


@kernel
def retire(weights: Vector, table: Matrix) -> None:
    """Put the particles that have no weight on one that has, or they would stray without limit."""
    kept = 0
    while kept + 1 < weights.size and not weights[kept] * weights.size > 0.5:
        kept += 1
    for n in range(weights.size):
        if weights[n] < _WEIGHTLESS:
            weights[n] = 0.0
            for j in range(table.shape[0]):
                table[j, n] = table[j, kept]


@kernel
def unwrap_states(particles: Particles) -> None:
    """Put all the particles' angles on one turn."""
    table = particles.cloud.table
    for j in range(table.shape[0]):
        unwrap(table[j], table[j, 0], particles.turns[j])


@kernel
def collapsed(particles: Particles, size: float) -> bool:
    """Say whether so few particles are left that their spread is lost."""
    return bool(size < min(_NEIGHBOURS, 0.05 * particles.cloud.weights.size))


@simd
def defend(logs: Vector, ratios: Vector) -> None:
    """Add the log of the prior's density over the mixture's, from that of the proposal over the prior."""
    for i in range(logs.size):
        logs[i] += math.log(DEFENSIVE) - softplus(ratios[i] + math.log(DEFENSIVE - 1))
