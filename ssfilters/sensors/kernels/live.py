"""The live filter's recursion: readings in any order, within a window of time.

A ring holds the recent readings, sorted by time and sensor, each with the filter's state after it. A late one
is put in its place, and the filter runs again from there. The oldest place holds the state to run from.
"""

import math

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.records import Record, at, call, sibling
from ssfilters.arrays import Integers, IntegerTable, Matrix, Stack, Vector
from ssfilters.kernels.discretization import Discretization, discretize_step
from ssfilters.kernels.general_loop import LoopArguments, predict, scale_noises, update, widen
from ssfilters.kernels.predict import load_obs_noise
from ssfilters.kernels.products import compress, exchange
from ssfilters.kernels.step import INPUTS, LENGTH, TIME
from ssfilters.kernels.unpadded import copy_corner, copy_vector
from ssfilters.kernels.workspace import CLOCK, DATE, UNRESOLVED

# Places in a reading. Its values, its sensor's block of H in each part, and the inputs follow.
WHEN, SENSOR, HAS_INPUTS, VALUES = range(4)
# As a sensor: the oldest place holds a prior, which describes the state at the next place.
PRIOR = -1
# Places in `Ring.counts`: where the ring begins, the places in use, and the rows that the filter has seen.
HEAD, COUNT, ROWS = range(3)
# Places in `Ring.limits`: how late a reading may be, and the time before which there can be none.
WINDOW, FLOOR = range(2)
# Places in `Ring.report`. The innovation and its covariance follow.
REPORTED, WEIGHT, INNOVATION = range(3)
TAKEN, LATE, FULL, FAILED, INFINITE, BAD_TIME = range(6)
# The rounding of a difference of times, relative to those.
_ROUNDING = 1e-15


class Ring(Record):
    """A pass of one date, and the readings that it may have to take again.

    `spans` has each sensor's first series and size, and a last row of zeros for inputs that come alone.
    A row of `states` holds the filtered mean and covariance, the diffuse factor and its reach, two counters,
    the stages' memory, the noises' factors, the inputs in force, and the log-likelihood so far.
    """

    run: LoopArguments
    motion: Discretization
    # The addresses of the pass and the motion of each filter that runs: these alone, or an algorithm's parts.
    parts: IntegerTable
    # The record of any algorithm, and its plug-ins that take the place of `update` and `predict`.
    algorithm: int
    update: int
    predict: int
    spans: IntegerTable
    # The most series that a sensor has.
    width: int
    limits: Vector
    counts: Integers
    readings: Matrix
    states: Matrix
    # With a prior: the last filtered covariance, transition and shock covariance before it.
    before: Stack
    # For each sensor, the next reading. The caller fills it in.
    incoming: Matrix
    loglike: Vector
    report: Vector
    draft: Vector
    # What `look_ahead` found: the mean, the covariance, and each state's diffuse variance.
    ahead: Matrix


@inlined
def _place(ring: Ring, k: int) -> int:
    """Return the row of the k-th oldest place. The capacity is a power of two."""
    return int((ring.counts[HEAD] + k) & (ring.readings.shape[0] - 1))


@inlined
def _transfer(ring: Ring, k: int, saving: bool) -> None:
    """Copy the filter's state to place k, or back from it."""
    run, work, step, m = ring.run, ring.run.work, ring.run.step, ring.run.work.states
    kept = at(ring.states, _place(ring, k))
    first = exchange(step.filtered_state, m, kept, 0, saving)
    for i in range(m):
        first = exchange(at(step.filtered_cov, i), m, kept, first, saving)
    exchange(work.counters, 2, kept, first + m * (m + 1), saving)
    if work.counters[UNRESOLVED] > 0:
        for i in range(m):
            exchange(at(work.diffuse, i), m, kept, first + m * i, saving)
        exchange(work.reach, m, kept, first + m * m, saving)
    first += m * (m + 1) + 2
    first = exchange(run.memory, run.memory.size, kept, first, saving)
    first = exchange(step.loop.noise_factors, 1 + work.series, kept, first, saving)
    first = exchange(step.loop.now, step.loop.now.size, kept, first, saving)
    exchange(ring.loglike, 1, kept, first, saving)


@kernel
def _restore(ring: Ring, k: int) -> None:
    _transfer(ring, k, False)
    ring.run.work.fault[0], ring.run.step.loop.failed[0] = 0, 0.0


@inlined
def _load_step(run: LoopArguments, motion: Discretization, now: Vector) -> None:
    work, m = run.work, run.work.states
    copy_vector(now, run.step.loop.now)
    discretize_step(motion, now[LENGTH])
    for i in range(m):
        shift = 0.0
        for j in range(motion.control.shape[1]):
            shift += motion.control[i, j] * now[INPUTS + j]
        work.system.state_intercept[0, i] = shift
        for j in range(m):
            work.system.transition[0, i, j] = run.step.transition[i, j] = motion.transition[i, j]
            work.system.state_cov[0, i, j] = work.noise[i, j] = motion.noise[i, j]
    if not run.predict_state:
        compress(motion.transition, work.transition, m)


@kernel
def _move(ring: Ring, k: int, time: float) -> None:
    """Predict the state at this time from that after place k."""
    run, work, step = ring.run, ring.run.work, ring.run.step
    last, now = at(ring.readings, _place(ring, k)), step.loop.now
    if last[SENSOR] == PRIOR:
        copy_vector(step.filtered_state, work.mean)
        copy_corner(step.filtered_cov, work.cov)
        copy_corner(ring.before[0], step.previous_cov)
        copy_corner(ring.before[1], step.transition)
        copy_corner(ring.before[2], step.loop.last_noise)
        return
    now[LENGTH] = time - last[WHEN]
    for part in range(ring.parts.shape[0]):
        _load_step(sibling(run, ring.parts[part, 0]), sibling(ring.motion, ring.parts[part, 1]), now)
    if ring.algorithm:
        call(ring.predict, ring.algorithm)
    else:
        predict(run, 0, False, widen(run))
    work.counters[CLOCK] += 1


@kernel
def _observe(ring: Ring, reading: Vector) -> None:
    run, sensor, loop = ring.run, int(reading[SENSOR]), ring.run.step.loop
    first, size = ring.spans[sensor, 0], ring.spans[sensor, 1]
    for i in range(run.work.series):
        run.endog[0, i] = reading[VALUES + i - first] if first <= i < first + size else math.nan
    for k in range(ring.parts.shape[0]):
        part, block = sibling(run, ring.parts[k, 0]), VALUES + ring.width * (1 + k * ring.width)
        for i in range(size):
            for j in range(size):
                part.work.system.obs_cov[0, first + i, first + j] = reading[block + i * size + j]
        load_obs_noise(part.work, 0)
        copy_vector(loop.now, part.step.loop.now)
    if ring.algorithm:
        call(ring.update, ring.algorithm)
        ring.loglike[0] += loop.density[0]
        return
    if loop.noise_factors[0] > 0.0:
        scale_noises(run.work, loop.noise_factors)
    ring.loglike[0] += update(run, 0, False)


@inlined
def _only_sets_inputs(ring: Ring, k: int) -> bool:
    """Say whether place k holds inputs alone, at a time that the filter has reached already."""
    reading, last = at(ring.readings, _place(ring, k)), at(ring.readings, _place(ring, k - 1))
    alone = reading[SENSOR] == ring.spans.shape[0] - 1
    return bool(alone and last[SENSOR] != PRIOR and reading[WHEN] == last[WHEN])


@inlined
def _set_inputs(ring: Ring, k: int) -> None:
    """Put in force the inputs that start at the time of place k, even if a later place brings them."""
    now, time = ring.run.step.loop.now, ring.readings[_place(ring, k), WHEN]
    for later in range(k, ring.counts[COUNT]):
        reading = at(ring.readings, _place(ring, later))
        if reading[WHEN] != time:
            return
        if reading[HAS_INPUTS]:
            for j in range(INPUTS, now.size):
                now[j] = reading[reading.size - now.size + j]


@kernel
def _draft_report(ring: Ring, sensor: int) -> None:
    step, draft, first, size = ring.run.step, ring.draft, ring.spans[sensor, 0], ring.spans[sensor, 1]
    draft[REPORTED], draft[WEIGHT], observed = sensor, 0.0, 0.0
    for i in range(size):
        observed += step.observed[first + i]
        draft[INNOVATION + i] = ring.run.history.values[0, first + i] - ring.run.forecast[first + i]
        for j in range(size):
            draft[INNOVATION + ring.width + i * size + j] = step.innovation_cov[first + i, first + j]
    if observed:
        for i in range(step.scale.size):
            draft[WEIGHT] += step.scale[i] / step.scale.size


@kernel
def _run_place(ring: Ring, k: int) -> bool:
    """Take place k, with the state of the one before it. Returns False at a fault."""
    work, reading = ring.run.work, at(ring.readings, _place(ring, k))
    if _only_sets_inputs(ring, k):
        _set_inputs(ring, k)
        return True
    _move(ring, k - 1, reading[WHEN])
    ring.run.step.loop.now[TIME] = reading[WHEN]
    _set_inputs(ring, k)
    if not work.fault[0]:
        _observe(ring, reading)
    return not work.fault[0]


@kernel
def _run_from(ring: Ring, start: int, reported: int) -> bool:
    """Take the readings from this place on, with the state of the one before it. Returns False at a fault."""
    ring.run.work.counters[DATE] = 0
    for k in range(start, ring.counts[COUNT]):
        if not _run_place(ring, k):
            return False
        if k == reported:
            _draft_report(ring, int(ring.readings[_place(ring, k), SENSOR]))
        _transfer(ring, k, True)
    return True


@inlined
def _earliest(ring: Ring) -> float:
    """Return the earliest time at which a reading is still taken."""
    newest = at(ring.readings, _place(ring, ring.counts[COUNT] - 1))
    if newest[SENSOR] == PRIOR:
        return float(ring.limits[FLOOR])
    slack = _ROUNDING * (abs(newest[WHEN]) + ring.limits[WINDOW]) if ring.limits[WINDOW] else 0.0
    return float(max(ring.limits[FLOOR], newest[WHEN] - ring.limits[WINDOW] - slack))


@inlined
def _precedes(ring: Ring, time: float, sensor: int, k: int) -> bool:
    other = at(ring.readings, _place(ring, k))
    return bool(time < other[WHEN] or (time == other[WHEN] and sensor < other[SENSOR]))


@kernel
def _withdraw(ring: Ring, start: int, place: int) -> None:
    """Take a reading out again, and keep any fault. It had changed the places from `start` on."""
    fault, readings = ring.run.work.fault, ring.readings
    code, series = fault[0], fault[2]
    ring.counts[COUNT] -= 1
    for k in range(place, ring.counts[COUNT]):
        copy_vector(at(readings, _place(ring, k + 1)), at(readings, _place(ring, k)))
    _restore(ring, start - 1)
    _run_from(ring, start, -1)
    fault[0], fault[2] = code, series


@kernel
def _try_from(ring: Ring, start: int, place: int) -> int:
    """Run up to the reading at this place and withdraw it. The pass keeps its figures and its density."""
    ring.run.work.counters[DATE], k = 0, start
    while k <= place and _run_place(ring, k):
        k += 1
    _withdraw(ring, ring.counts[COUNT] - 1, place)
    return TAKEN if k > place else FAILED


@entry
def take_reading(ring: Ring, sensor: int, time: float, trial: bool) -> int:
    """Take a sensor's row of `incoming`. After a `trial`, or any verdict but `TAKEN`, nothing has changed."""
    counts, readings, incoming = ring.counts, ring.readings, at(ring.incoming, sensor)
    for i in range(ring.spans[sensor, 1]):
        if math.isinf(incoming[VALUES + i]):
            return INFINITE
    if not math.isfinite(time):
        return BAD_TIME
    if time < _earliest(ring):
        return LATE
    if counts[COUNT] == readings.shape[0]:
        return FULL
    place = counts[COUNT]
    while place > 1 and _precedes(ring, time, sensor, place - 1):
        copy_vector(at(readings, _place(ring, place - 1)), at(readings, _place(ring, place)))
        place -= 1
    incoming[WHEN] = time
    copy_vector(incoming, at(readings, _place(ring, place)))
    # The other readings of this time see its inputs too.
    start = place
    while incoming[HAS_INPUTS] and start > 1 and readings[_place(ring, start - 1), WHEN] == time:
        start -= 1
    if start < counts[COUNT] or start == 1 or ring.run.work.fault[0]:
        _restore(ring, start - 1)
    counts[COUNT] += 1
    if trial:
        return _try_from(ring, start, place)
    if not _run_from(ring, start, place):
        _withdraw(ring, start, place)
        return FAILED
    if ring.spans[sensor, 1]:
        copy_vector(ring.draft, ring.report)
        counts[ROWS] += 1
    earliest = _earliest(ring)
    while counts[COUNT] > 1 and readings[_place(ring, 1), WHEN] < earliest:
        counts[HEAD], counts[COUNT] = _place(ring, 1), counts[COUNT] - 1
    return TAKEN


@entry
def resume(ring: Ring) -> None:
    """Bring the pass to the state after the newest place."""
    _restore(ring, ring.counts[COUNT] - 1)


@entry
def look_ahead(ring: Ring, time: float) -> int:
    """Put in `ahead` the state at this time, given the readings up to it. Returns as `take_reading` does."""
    work, step, m, last = ring.run.work, ring.run.step, ring.run.work.states, ring.counts[COUNT] - 1
    if not math.isfinite(time):
        return BAD_TIME
    if time < _earliest(ring):
        return LATE
    place = last
    while place > 0 and time < ring.readings[_place(ring, place), WHEN]:
        place -= 1
    _restore(ring, place)
    reading = at(ring.readings, _place(ring, place))
    if reading[SENSOR] == PRIOR and last > 0:
        _restore(ring, last)
        return LATE
    moves = reading[SENSOR] != PRIOR and time > reading[WHEN]
    if moves:
        _move(ring, place, time)
    for i in range(m):
        ring.ahead[0, i], ring.ahead[1 + m, i] = work.mean[i] if moves else step.filtered_state[i], 0.0
        for j in range(m):
            ring.ahead[1 + i, j] = work.cov[i, j] if moves else step.filtered_cov[i, j]
            ring.ahead[1 + m, i] += work.diffuse[i, j] ** 2 if work.counters[UNRESOLVED] > 0 else 0.0
    code, series = work.fault[0], work.fault[2]
    _restore(ring, last)
    work.fault[0], work.fault[2] = code, series
    return FAILED if code else TAKEN
