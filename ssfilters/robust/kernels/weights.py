"""One group's robust stage inside the fast loop, with its reverse pass. The method is `robust.stage`'s.

The loop's covariances leave out the volatility e^λ, so its Kalman update stands. With u = 1 − w, each
series' gain k, innovation v and variance F, and x = u c s the rest of the innovation as a shock,

    a ← a⁺ − g Σ k v + shift·x          P ← P⁺ + g² Σ F k k' + shift (1 − shift) e^(−λ) x x'

Under a scale κ on the gain, g = 1 − κ w. The direction s is the same at all dates, as the matrices are, and
as there is one series or one shock. With e the innovations that s would cause, c = (Σ e v/F) / (Σ e²/F).
Several series' agreement moves `shift`.

This repeats the stage, as the general loop's gradient takes 7 to 13 times as long.
"""

import math

import numpy as np

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.lanes import aligned_zeros
from ssfilters._numba.records import Record
from ssfilters.arrays import Array, Integers, Matrix, Vector
from ssfilters.kernels.adjoint import Adjoints
from ssfilters.kernels.fast_loop import RESOLVING, FastLoop, slot
from ssfilters.kernels.products import add_row, add_scaled, assign, clear, combine, dot, row_dot
from ssfilters.kernels.update import DIFFUSE, REGULAR, log_density
from ssfilters.kernels.workspace import Workspace
from ssfilters.robust.kernels.student import (
    constant_slope,
    student_constant,
    student_surprise,
    surprise_slope,
)

# However normal the density, one innovation moves the variance no more than at so many degrees of freedom.
MOST_FREEDOM = 30.0
# A shock that is less than this share of the innovation's variance does not show in it.
UNSEEN = 1e-12
LARGEST_LOG = 200.0
# The most that agreement among series adds to the log odds of a shift. So a small `shift` still counts.
_STRONGEST = 5.0
# Places in `Weights.settings`. In `Weights.adjoints`, that of the next date's λ follows them.
TAIL, THRESHOLD, SHIFT, VOLATILITY, PERSISTENCE, SCALE, LOG_VOLATILITY = range(7)


class Weights(Record):
    """The stage's settings, and its memory. All rows of the states are padded."""

    settings: Vector
    # λ before each date and after the last, and e^(−λ).
    logs: Vector
    inverses: Vector
    # By the count of series that are observed: the density's constant, and its derivative in the tail.
    constants: Matrix
    # s = Tⁿ S T'ⁿ z, for the first lag n at which the shocks show. The rows are z, T'z, …, S T'ⁿz, …, s.
    chain: Matrix
    # That lag, or −1 if there is none. Then s is the gain, as P takes the place of S.
    lag: Integers
    direction: Vector
    # e, and its adjoint.
    shown: Matrix
    # Each series on its own: its innovation v, its variance F, z s/√F, and its signed discount.
    marginals: Matrix
    # These two lie in `Adjoints.padded`.
    adjoints: Vector
    direction_adjoint: Vector


def allocate_weights(work: Workspace, dates: int, settings: Array, adjoints: Array) -> Weights:
    """Make room for so many dates."""
    rows = aligned_zeros(2 * work.states + 2, work.mean.size)
    return Weights(
        settings=settings,
        logs=np.zeros(dates + 1),
        inverses=np.ones(dates + 1),
        constants=np.zeros((work.series + 1, 2)),
        chain=rows[1:],
        lag=np.zeros(1, np.int64),
        direction=rows[0],
        shown=np.zeros((2, work.series)),
        marginals=np.zeros((4, work.series)),
        adjoints=adjoints[0],
        direction_adjoint=adjoints[1],
    )


@kernel
def _times(matrix: Matrix, vector: Vector, out: Vector, size: int, transposed: bool) -> None:
    clear(out)
    for i in range(size):
        for j in range(size):
            out[i] += (matrix[j, i] if transposed else matrix[i, j]) * vector[j]


@kernel
def _prepare(run: FastLoop, weights: Weights) -> None:
    """Work out what all dates share."""
    work, chain, m, tail = run.work, weights.chain, run.work.states, weights.settings[TAIL]
    for count in range(work.series + 1):
        weights.constants[count, 0] = student_constant(tail, count)
        weights.constants[count, 1] = constant_slope(tail, count)
    transition, design, largest, size = work.system.transition[0], work.system.design[0], 0, 0.0
    for i in range(m):
        largest = i if work.noise[i, i] > work.noise[largest, largest] else largest
        size += design[0, i] ** 2 * work.noise[i, i]
    for i in range(m):
        # One shock gives every column of S the same direction.
        chain[0, i] = design[0, i] if work.series == 1 else 1.0 * (i == largest)
    weights.logs[0], weights.lag[0] = 0.0, -1
    for lag in range(m):
        _times(work.noise, chain[lag], chain[lag + 1], m, False)
        if dot(chain[lag], chain[lag + 1]) > UNSEEN * (size + work.obs_noise[0, 0]) * (work.series == 1):
            for k in range(lag + 1, 2 * lag + 1):
                _times(transition, chain[k], chain[k + 1], m, False)
            weights.lag[0] = lag
            assign(weights.direction, 1.0, chain[2 * lag + 1])
            return
        _times(transition, chain[lag], chain[lag + 1], m, True)


@kernel
def _reverse_prepare(run: FastLoop, weights: Weights, adjoints: Adjoints) -> None:
    work, chain, m, lag = run.work, weights.chain, run.work.states, weights.lag[0]
    adjoint, earlier = weights.direction_adjoint, work.spare
    for k in range(2 * lag, -1, -1):
        for i in range(m):
            for j in range(m):
                product = adjoint[i] * chain[k, j]
                if k == lag:
                    adjoints.noise[i, j] += 0.5 * product
                    adjoints.noise[j, i] += 0.5 * product
                else:
                    adjoints.system.transition[0, i if k > lag else j, j if k > lag else i] += product
        _times(work.noise if k == lag else work.system.transition[0], adjoint, earlier, m, k > lag)
        assign(adjoint, 1.0, earlier)
    if lag >= 0 and work.series == 1:
        for i in range(m):
            adjoints.system.design[0, 0, i] += adjoint[i]


@inlined
def _distance(run: FastLoop, weights: Weights, t: int) -> tuple[int, float, float]:
    """Return the count of regular series, d, and e^(−λ)."""
    tape, row, count, squares = run.tape, slot(run.tape.kinds, t), 0, 0.0
    for i in range(run.work.series):
        if tape.kinds[row, i] == REGULAR:
            count, squares = count + 1, squares + tape.innovations[row, i] ** 2 / tape.variances[row, i]
    return count, squares * weights.inverses[t], weights.inverses[t]


@inlined
def _shock(run: FastLoop, weights: Weights, t: int, here: np.uint64) -> tuple[float, float]:
    """Fill in e, and return c and 1/Σ e²/F. Both are zero if s does not show."""
    work, tape, row, shown = run.work, run.tape, slot(run.tape.kinds, t), weights.shown[0]
    if weights.lag[0] < 0:
        for i in range(work.states):
            weights.direction[i] = tape.gains[here, 0, i] if work.series == 1 else 0.0
    for i in range(work.series):
        shown[i] = row_dot(work.design, i, weights.direction, 0.0)
    cross, square = 0.0, 0.0
    for i in range(work.series):
        if tape.kinds[row, i] == REGULAR:
            share = shown[i] / tape.variances[row, i]
            cross, square = cross + share * tape.innovations[row, i], square + share * shown[i]
            for j in range(i + 1, work.series):
                shown[j] -= tape.gains[here, i, work.states + j] * shown[i]
    inverse = 1.0 / square if square > 0.0 and (weights.lag[0] >= 0 or shown[0] > UNSEEN) else 0.0
    return cross * inverse, inverse


@inlined
def signed_discount(z: float, threshold: float) -> float:
    """Return 1 − w of one standardised innovation, with its sign."""
    ratio = min(z * z / (threshold * threshold), 1e100) ** 2
    return (1.0 if z > 0.0 else -1.0) * ratio / (1.0 + ratio)


@inlined
def shared_odds(agreement: float) -> float:
    """Return the factor on the odds of a shift."""
    return math.exp(agreement / math.sqrt(1.0 + (agreement / _STRONGEST) ** 2))


@kernel
def _agreement(run: FastLoop, weights: Weights, t: int, here: np.uint64) -> tuple[float, float, float]:
    """Fill in `marginals`, whose last rows are l and c. Returns E, Σ l c, and k/Σ l²."""
    work, tape, row, own = run.work, run.tape, slot(run.tape.kinds, t), weights.marginals
    root, count, total, squares, size = math.sqrt(weights.inverses[t]), 0, 0.0, 0.0, 0.0
    for i in range(work.series):
        own[0, i], own[1, i] = 0.0, 0.0
    for i in range(work.series):
        if tape.kinds[row, i] == REGULAR:
            for j in range(i, work.series):
                share = tape.gains[here, i, work.states + j] if j > i else 1.0
                own[0, j] += share * tape.innovations[row, i]
                own[1, j] += share * share * tape.variances[row, i]
            inverse = 1.0 / math.sqrt(own[1, i])
            loading = own[2, i] = inverse * row_dot(work.design, i, weights.direction, 0.0)
            own[3, i] = signed_discount(own[0, i] * inverse * root, weights.settings[THRESHOLD])
            total, squares = total + loading * own[3, i], squares + (loading * own[3, i]) ** 2
            count, size = count + 1, size + loading * loading
    factor = count / size if size > 0.0 else 0.0
    return factor * (total * total - squares), total, factor


@inlined
def _revise(run: FastLoop, weights: Weights, t: int, here: np.uint64, count: int, distance: float) -> None:
    work, tape, settings, row = run.work, run.tape, weights.settings, slot(run.tape.kinds, t)
    ratio = min(distance / (count * settings[THRESHOLD] ** 2), 1e100) ** 2
    discount, shift, direction = ratio / (1.0 + ratio), settings[SHIFT], weights.direction
    size = discount * _shock(run, weights, t, here)[0]
    if count > 1:
        odds = shared_odds(_agreement(run, weights, t, here)[0])
        shift *= odds / (1.0 - shift + shift * odds)
    widening = shift * (1.0 - shift) * weights.inverses[t + 1] * size * size
    lost = 1.0 - settings[SCALE] + settings[SCALE] * discount
    add_scaled(work.mean, shift * size, direction)
    for j in range(work.states):
        if direction[j] != 0.0:
            add_scaled(work.cov[j], widening * direction[j], direction)
    for i in range(work.series):
        if tape.kinds[row, i] == REGULAR:
            gain, weight = tape.gains[here, i], lost * lost * tape.variances[row, i]
            add_scaled(work.mean, -lost * tape.innovations[row, i], gain)
            for j in range(work.states):
                add_scaled(work.cov[j], weight * gain[j], gain)


@entry
def weigh(run: FastLoop, weights: Weights, t: int, here: np.uint64) -> float:
    """Turn the Kalman update of date t into the robust one, and return the date's log density."""
    work, tape, settings, row = run.work, run.tape, weights.settings, slot(run.tape.kinds, t)
    if t == 0:
        _prepare(run, weights)
    (count, distance, inverse_volatility), log = _distance(run, weights, t), weights.logs[t]
    judged = count > 0 and tape.modes[here] != RESOLVING
    tail, freedom = settings[TAIL] * judged, 1.0 / (settings[TAIL] + 1.0 / MOST_FREEDOM)
    density = weights.constants[count, 0] if judged else student_constant(0.0, count)
    density -= 0.5 * (count * log + student_surprise(tail, count, distance))
    for i in range(work.series):
        if tape.kinds[row, i] == REGULAR:
            density -= 0.5 * math.log(tape.variances[row, i])
        elif tape.kinds[row, i] == DIFFUSE:
            density += log_density(DIFFUSE, 0.0, tape.variances[row, i])
    score = (freedom + count) * distance / ((freedom + distance) * count) - 1.0 if judged else 0.0
    moved = settings[PERSISTENCE] * log + settings[VOLATILITY] * score
    weights.logs[t + 1] = moved = min(max(moved, -LARGEST_LOG), LARGEST_LOG)
    weights.inverses[t + 1] = math.exp(-moved)
    if judged:
        _revise(run, weights, t, here, count, distance)
    if tape.densities.size:
        for i in range(work.series):
            tape.variances[row, i] /= inverse_volatility if tape.kinds[row, i] == REGULAR else 1.0
    return float(density)


@inlined
def _quadratic(cov: Matrix, vector: Vector, out: Vector, size: int) -> float:
    """out ← P̄ x over the states, and return x'P̄ x."""
    combine(cov, vector, out, size)
    return dot(out, vector)


@inlined
def _reverse_gains(run: FastLoop, adjoints: Adjoints, t: int, here: np.uint64, lost: float) -> float:
    """Reverse the terms in k, and return the adjoint of g."""
    tape, row, spread, total = run.tape, slot(run.tape.kinds, t), adjoints.row, 0.0
    for i in range(run.work.series):
        if tape.kinds[row, i] == REGULAR:
            gain, innovation, variance = tape.gains[here, i], tape.innovations[row, i], tape.variances[row, i]
            along, square = dot(adjoints.mean, gain), _quadratic(adjoints.cov, gain, spread, run.work.states)
            total += 2.0 * lost * variance * square - innovation * along
            add_scaled(adjoints.gains[i], -lost * innovation, adjoints.mean)
            add_scaled(adjoints.gains[i], 2.0 * lost * lost * variance, spread)
            adjoints.innovations[i] -= lost * along
            adjoints.variances[i] += lost * lost * square
    return total


@inlined
def _reverse_shown(run: FastLoop, weights: Weights, adjoints: Adjoints, i: int, adjoint: float) -> None:
    """Take the adjoint of z s, for series i, back to s and Z."""
    add_row(run.work.design, i, adjoint, weights.direction_adjoint)
    if run.tape.moving_design.size:
        for j in range(run.work.states):
            adjoints.system.design[0, i, j] += adjoint * weights.direction[j]


@inlined
def _reverse_shock(
    run: FastLoop, weights: Weights, adjoints: Adjoints, t: int, here: np.uint64, cross: float, square: float
) -> None:
    """Take the adjoints of Σ e v/F and Σ e²/F back to s, Z and the update."""
    work, tape, row = run.work, run.tape, slot(run.tape.kinds, t)
    shown, adjoint = weights.shown[0], weights.shown[1]
    for i in range(work.series - 1, -1, -1):
        adjoint[i] = 0.0
        if tape.kinds[row, i] != REGULAR:
            continue
        inverse = 1.0 / tape.variances[row, i]
        share, innovation = shown[i] * inverse, tape.innovations[row, i] * inverse
        adjoint[i] = cross * innovation + 2.0 * square * share
        adjoints.innovations[i] += cross * share
        adjoints.variances[i] -= share * (cross * innovation + square * share)
        for j in range(i + 1, work.series):
            adjoint[i] -= tape.gains[here, i, work.states + j] * adjoint[j]
            adjoints.gains[i, work.states + j] -= shown[i] * adjoint[j]
        _reverse_shown(run, weights, adjoints, i, adjoint[i])
    if weights.lag[0] < 0:
        add_scaled(adjoints.gains[0], 1.0 * (work.series == 1), weights.direction_adjoint)
        clear(weights.direction_adjoint)


@kernel
def _reverse_agreement(
    run: FastLoop,
    weights: Weights,
    adjoints: Adjoints,
    t: int,
    here: np.uint64,
    sums: tuple[float, float, float],
) -> float:
    """Take the adjoints of Σ l c, Σ l²c² and Σ l² back to s, Z, the threshold and the update. Returns λ's."""
    work, tape, row, own, log_adjoint = run.work, run.tape, slot(run.tape.kinds, t), weights.marginals, 0.0
    for i in range(work.series):
        if tape.kinds[row, i] != REGULAR:
            continue
        loading, discount = own[2, i], own[3, i]
        product = sums[0] + 2.0 * sums[1] * loading * discount
        loading_adjoint = product * discount + 2.0 * sums[2] * loading
        # That of the log of v²/(F e^λ threshold²).
        ratio = 2.0 * product * loading * discount * (1.0 - abs(discount))
        log_adjoint -= ratio
        weights.adjoints[THRESHOLD] -= 2.0 * ratio / weights.settings[THRESHOLD]
        innovation = 2.0 * ratio / own[0, i] if ratio != 0.0 else 0.0
        variance = -(ratio + 0.5 * loading_adjoint * loading) / own[1, i]
        _reverse_shown(run, weights, adjoints, i, loading_adjoint / math.sqrt(own[1, i]))
        adjoints.innovations[i] += innovation
        adjoints.variances[i] += variance
        for j in range(i):
            if tape.kinds[row, j] == REGULAR:
                share = tape.gains[here, j, work.states + i]
                adjoints.innovations[j] += share * innovation
                adjoints.variances[j] += share * share * variance
                adjoints.gains[j, work.states + i] += (
                    tape.innovations[row, j] * innovation + 2.0 * share * tape.variances[row, j] * variance
                )
    return log_adjoint


@inlined
def _reverse_update(
    run: FastLoop, weights: Weights, adjoints: Adjoints, t: int, here: np.uint64, discount: float, count: int
) -> tuple[float, float]:
    """Reverse the changes to the moments, and return ū and what they add to this date's λ̄."""
    prior, own, spread, log_adjoint = weights.settings[SHIFT], weights.adjoints, adjoints.row, 0.0
    agreement, total, factor = _agreement(run, weights, t, here) if count > 1 else (0.0, 0.0, 0.0)
    odds = shared_odds(agreement) if count > 1 else 1.0
    rest = 1.0 / (1.0 - prior + prior * odds) if count > 1 else 1.0
    shift = prior * odds * rest
    (share, inverse), inverse_volatility = _shock(run, weights, t, here), weights.inverses[t + 1]
    size, widening = discount * share, shift * (1.0 - shift) * inverse_volatility
    along = dot(adjoints.mean, weights.direction)
    square = _quadratic(adjoints.cov, weights.direction, spread, run.work.states)
    add_scaled(weights.direction_adjoint, shift * size, adjoints.mean)
    add_scaled(weights.direction_adjoint, 2.0 * widening * size * size, spread)
    shift_adjoint = size * (along + (1.0 - 2.0 * shift) * inverse_volatility * size * square)
    own[SHIFT] += shift_adjoint * odds * rest * rest
    if count > 1:
        scale = factor * shift_adjoint * shift * (1.0 - shift) / (1.0 + (agreement / _STRONGEST) ** 2) ** 1.5
        sums = 2.0 * scale * total, -scale, -scale * agreement / count
        log_adjoint = _reverse_agreement(run, weights, adjoints, t, here, sums)
    own[LOG_VOLATILITY] -= widening * size * size * square
    size_adjoint = shift * along + 2.0 * widening * size * square
    cross = size_adjoint * discount * inverse
    _reverse_shock(run, weights, adjoints, t, here, cross, -cross * share)
    kappa = weights.settings[SCALE]
    lost_adjoint = _reverse_gains(run, adjoints, t, here, 1.0 - kappa + kappa * discount)
    own[SCALE] -= (1.0 - discount) * lost_adjoint
    return float(size_adjoint * share + kappa * lost_adjoint), log_adjoint


@entry
def reverse_weigh(run: FastLoop, weights: Weights, adjoints: Adjoints, t: int, here: np.uint64) -> None:
    """Add to the adjoints of the Kalman update's gains, innovations and variances, and of the settings."""
    tape, settings, own, row = run.tape, weights.settings, weights.adjoints, slot(run.tape.kinds, t)
    (count, distance, inverse_volatility), scored = _distance(run, weights, t), 1.0 * (t >= run.burn)
    judged, tail = count > 0 and tape.modes[here] != RESOLVING, settings[TAIL]
    distance_adjoint, discount_adjoint, log_adjoint = -0.5 * scored, 0.0, 0.0
    clear(adjoints.innovations)
    if judged:
        limit = count * settings[THRESHOLD] ** 2
        root = min(distance / limit, 1e100)
        weight = 1.0 / (1.0 + root * root)
        discount = root * root * weight
        discount_adjoint, log_adjoint = _reverse_update(run, weights, adjoints, t, here, discount, count)
        own[THRESHOLD] -= discount_adjoint * 4.0 * (root * weight) ** 2 / settings[THRESHOLD]
        discount_adjoint *= 2.0 * root * weight * weight / limit
        distance_adjoint *= (1.0 + count * tail) / (1.0 + tail * distance)
        own[TAIL] += scored * (weights.constants[count, 1] - 0.5 * surprise_slope(tail, count, distance))
    later = own[LOG_VOLATILITY] if abs(weights.logs[t + 1]) < LARGEST_LOG else 0.0
    if judged:
        freedom = 1.0 / (tail + 1.0 / MOST_FREEDOM)
        inverse = 1.0 / (freedom + distance)
        slope = later * settings[VOLATILITY] * inverse * inverse / count
        own[VOLATILITY] += later * ((freedom + count) * distance * inverse / count - 1.0)
        own[TAIL] -= slope * distance * (distance - count) * freedom * freedom
        distance_adjoint += discount_adjoint + slope * (freedom + count) * freedom
    own[PERSISTENCE] += later * weights.logs[t]
    own[LOG_VOLATILITY] = later * settings[PERSISTENCE] - distance_adjoint * distance - 0.5 * count * scored
    own[LOG_VOLATILITY] += log_adjoint
    for i in range(run.work.series):
        if tape.kinds[row, i] == REGULAR or tape.kinds[row, i] == DIFFUSE:
            inverse = 1.0 / tape.variances[row, i]
            weighted = tape.innovations[row, i] * inverse if tape.kinds[row, i] == REGULAR else 0.0
            adjoints.innovations[i] += 2.0 * distance_adjoint * inverse_volatility * weighted
            adjoints.variances[i] -= (
                distance_adjoint * inverse_volatility * weighted * weighted + 0.5 * scored * inverse
            )
    if t == 0:
        _reverse_prepare(run, weights, adjoints)
