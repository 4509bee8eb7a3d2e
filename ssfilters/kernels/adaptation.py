"""Tuning a few numbers θ in the gain while the filter runs, to lower the mean of v'F⁻¹v.

The gain is G(θ) = G(1) + Σ (θₖ − 1) Dₖ. With s = ∂a/∂θ and g = Z s, an innovation moves θ along g'F⁻¹v.
Weighting by F⁻¹ frees every step from the data's units.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilters._numba.compilation import allocating, kernel
from ssfilters.arrays import Array, Matrix, Stack, Vector
from ssfilters.kernels.step import Step, invert_in_place, multiply_into

GRADIENTS = ADJOINT, RECURSIVE, SPSA = range(3)
SCHEDULES = CONSTANT, DECREASING, AVERAGED = range(3)
# Places in `Step.settings`. A rule's own constants follow them.
RATE, GRADIENT, SCHEDULE, COUNT, LOWER, UPPER, GUARDED, SEED, OWN = range(9)

# An innovation moves θ no further than one of about this many standard deviations.
_OUTLIER = 4.0
# A guarded filter looks at its closed loop again when a θ has moved this far.
_RECHECK = 0.01
_MARGIN = 0.999


class Tuner(NamedTuple):
    """Views of `Step.memory`. All start at zero, so θ is kept as θ − 1."""

    counts: Vector
    moving: Vector
    used: Vector
    checked: Vector
    descent: Vector
    signs: Vector
    curvature: Matrix
    inverse: Matrix
    sensitivity: Matrix
    slopes: Matrix
    base: Matrix
    directions: Stack
    scratch: Matrix


def memory_size(count: int, states: int, series: int) -> int:
    """Return the length of the memory behind a `Tuner`."""
    return (
        2
        + count * (5 + 2 * count + states + series + states * series)
        + states * series
        + 2 * max(states, count)
    )


@allocating
def open_tuner(step: Step) -> Tuner:
    """Split the step's memory."""
    (m, p), q, memory = step.gain.shape, int(step.settings[COUNT]), step.memory
    a = 2 + 5 * q
    b = a + 2 * q * q
    c = b + q * (m + p)
    d = c + (q + 1) * m * p
    return Tuner(
        memory[:2],
        memory[2 : 2 + q],
        memory[2 + q : 2 + 2 * q],
        memory[2 + 2 * q : 2 + 3 * q],
        memory[2 + 3 * q : 2 + 4 * q],
        memory[2 + 4 * q : a],
        memory[a : a + q * q].reshape(q, q),
        memory[a + q * q : b].reshape(q, q),
        memory[b : b + q * m].reshape(q, m),
        memory[b + q * m : c].reshape(q, p),
        memory[c : c + m * p].reshape(m, p),
        memory[c + m * p : d].reshape(q, m, p),
        memory[d : d + 2 * max(m, q)].reshape(2, max(m, q)),
    )


@kernel
def _apply(matrix: Matrix, vector: Vector, out: Vector) -> None:
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        out[i] = total


@kernel
def _weighted(first: Vector, precision: Matrix, second: Vector) -> float:
    total = 0.0
    for i in range(precision.shape[0]):
        for j in range(precision.shape[0]):
            total += first[i] * precision[i, j] * second[j]
    return total


@kernel
def _perturb(step: Step, tuner: Tuner) -> None:
    """Replace the slopes by what one simultaneous perturbation Δ of all θ shows of them: (g Δ) Δ'."""
    count, p = tuner.slopes.shape
    for k in range(count):
        # A hash of the date, so that a resumed run draws the same signs.
        bits = np.uint64(step.settings[SEED] + 1.0 + k + count * tuner.counts[0]) * np.uint64(
            0x9E3779B97F4A7C15
        )
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        tuner.signs[k] = 1.0 if bits >> np.uint64(63) else -1.0
    for i in range(p):
        total = 0.0
        for k in range(count):
            total += tuner.signs[k] * tuner.slopes[k, i]
        for k in range(count):
            tuner.slopes[k, i] = tuner.signs[k] * total


@kernel
def _move(step: Step, tuner: Tuner) -> None:
    """Take one step of the schedule, and project it onto the bounds."""
    settings, slopes, descent, curvature = step.settings, tuner.slopes, tuner.descent, tuner.curvature
    count, rate, schedule = descent.size, settings[RATE], settings[SCHEDULE]
    size = _weighted(step.innovation, step.precision, step.innovation) / (_OUTLIER**2 * step.innovation.size)
    damping, seen = (1.0 + size * size) ** -0.25, 0.0
    for k in range(count):
        descent[k] = damping * _weighted(slopes[k], step.precision, step.innovation)
        for j in range(count):
            if j == k or schedule == DECREASING:
                curvature[k, j] += _weighted(slopes[k], step.precision, slopes[j])
        seen += curvature[k, k]
    if seen == 0.0:
        return
    tuner.counts[0] += 1.0
    steps, changes = tuner.counts[0], tuner.scratch[0]
    if schedule == DECREASING:
        for k in range(count):
            tuner.signs[k] = 1.0
            for j in range(count):
                tuner.inverse[k, j] = rate * curvature[k, j] + (1.0 if j == k else 0.0)
        invert_in_place(tuner.inverse, tuner.signs, changes)
        _apply(tuner.inverse, descent, changes)
    for k in range(count):
        if schedule != DECREASING:
            standard = descent[k] / math.sqrt(curvature[k, k] / steps) if curvature[k, k] > 0.0 else 0.0
            standard /= (1.0 + (standard / _OUTLIER**2) ** 4) ** 0.25
            changes[k] = standard / steps if schedule == AVERAGED else standard
        tuner.moving[k] = min(
            max(tuner.moving[k] + rate * changes[k], settings[LOWER] - 1.0), settings[UPPER] - 1.0
        )
        tuner.used[k] += (tuner.moving[k] - tuner.used[k]) / (steps if schedule == AVERAGED else 1.0)


@kernel
def _set_gain(step: Step, tuner: Tuner, share: float) -> None:
    m, p = step.gain.shape
    for i in range(m):
        for j in range(p):
            step.gain[i, j] = tuner.base[i, j]
            for k in range(tuner.used.size):
                step.gain[i, j] += share * tuner.used[k] * tuner.directions[k, i, j]


@allocating
def _radius(step: Step) -> float:
    """Return the closed loop's spectral radius, as the growth of its norm between two high powers."""
    m = step.state.size
    loop, square = np.empty((m, m)), np.empty((m, m))
    multiply_into(step.gain, step.design, square)
    for i in range(m):
        square[i, i] -= 1.0
    multiply_into(square, step.transition, loop)
    log_size, log_half = 0.0, 0.0
    for _ in range(13):
        size = np.abs(loop).max()
        if not size > 0.0:
            return 0.0
        log_half, log_size = log_size, 2.0 * (log_size + math.log(size))
        loop /= size
        multiply_into(loop, loop, square)
        loop, square = square, loop
    return math.exp((log_size - log_half) / 2.0**12)


@allocating
def _guard(step: Step, tuner: Tuner) -> None:
    """Go back to the last θ that was checked, if this one leaves the loop unstable and worse than θ = 1."""
    moved = 0.0
    for k in range(tuner.used.size):
        moved = max(moved, abs(tuner.used[k] - tuner.checked[k]))
    if moved < _RECHECK * min(1.0, 10.0 * tuner.counts[1]):
        return
    _set_gain(step, tuner, 1.0)
    radius = _radius(step)
    stable = radius < _MARGIN
    if not stable:
        _set_gain(step, tuner, 0.0)
        stable = radius <= _radius(step) + 1e-6
    # Near the edge, the next check comes sooner.
    tuner.counts[1] = abs(1.0 - radius)
    for k in range(tuner.used.size):
        if stable:
            tuner.checked[k] = tuner.used[k]
        else:
            tuner.moving[k] = tuner.used[k] = tuner.checked[k]


@allocating
def adapt(step: Step, tuner: Tuner) -> None:
    """Move θ by this date's innovation, and set the gain to G(θ).

    The rule has filled `base` and `directions`.
    """
    sensitivity, slopes, spare = tuner.sensitivity, tuner.slopes, tuner.scratch[1]
    count, m = sensitivity.shape
    for k in range(count):
        _apply(step.transition, sensitivity[k], spare)
        for i in range(m):
            sensitivity[k, i] = spare[i]
        _apply(step.design, spare, slopes[k])
    observed = step.observed.sum()
    if step.settings[GRADIENT] == SPSA:
        _perturb(step, tuner)
    if observed > 0.0:
        _move(step, tuner)
        if step.settings[GUARDED]:
            _guard(step, tuner)
    _set_gain(step, tuner, 1.0)
    if observed > 0.0:
        for k in range(count):
            _apply(tuner.directions[k], step.innovation, spare)
            for i in range(m):
                if step.settings[GRADIENT] == RECURSIVE:
                    spare[i] += sensitivity[k, i]
                    for j in range(slopes.shape[1]):
                        spare[i] -= step.gain[i, j] * slopes[k, j]
                sensitivity[k, i] = spare[i]
    for k in range(min(count, step.report.size)):
        step.report[k] = 1.0 + tuner.used[k]


def tuner_settings(
    rate: float,
    gradient: int,
    schedule: int,
    count: int,
    bounds: tuple[float, float],
    guarded: bool,
    seed: int,
) -> Array:
    """Return the first `OWN` entries of `Step.settings`."""
    return np.array([rate, gradient, schedule, count, *bounds, guarded, 1000 * seed], dtype=float)
