"""What a gain rule sees of one date, and the updates that rules share."""

from collections.abc import Callable
from typing import cast

from ssfilters._numba.compilation import inlined, kernel
from ssfilters._numba.plugins import Plugin
from ssfilters._numba.records import Record, flat
from ssfilters.arrays import (
    BySeries,
    Integers,
    Matrix,
    SeriesColumns,
    SeriesRows,
    SeriesSquare,
    SeriesStack,
    Vector,
)
from ssfilters.kernels.unpadded import add_into, add_product, inner, scale_into

# Places in `LoopMemory.now`.
TIME, LENGTH, INPUTS = 0, 1, 2
# The variance that stands for infinity in the signal of a value that is not normal.
DIFFUSE_VARIANCE = 25.0


class Observation(Record):
    """One series at one date, for a stage that puts a normal value in place of one that is not normal."""

    # The series' number, its signal's mean before the date, and whether each series' signal was then diffuse.
    series: Integers
    forecast: Vector
    was_diffuse: Vector
    # The signal's mean and variance given the earlier series of the date, and 1 if it is still diffuse.
    # The stage replaces a diffuse signal's mean by the one that it takes.
    signal: Vector
    # Each series' value. If the values are being drawn, the stage sets it.
    values: Vector
    # The stage's answer: the normal value, or NaN for none, and its noise's variance.
    pseudo: Vector


class LoopMemory(Record):
    """What the general loop shares with its stages, beyond what a user's rule needs."""

    # This step's time, its length, and its inputs.
    now: Vector
    # K and P − K F K'.
    kalman_gain: SeriesColumns
    kalman_cov: Matrix
    # What the stages so far add to the state and to its covariance, beyond the update with their gain.
    shift: Vector
    added_cov: Matrix
    # 0 while `added_cov` is to be taken as zero.
    has_added_cov: Vector
    # What a `GainChange` adds to the state, and a covariance that its stage may add with that.
    jump: Vector
    jump_cov: Matrix
    # The product of the scales so far, and the last one that `apply_scale` used.
    scale: Vector
    last_scale: Vector
    # R Q R' of the shock that led to this date, as the model has it.
    last_noise: Matrix
    # The factors that a widening stage has put on the state's noise, and then on each series'.
    # They are zero until one has.
    noise_factors: Vector
    # Each series given the earlier ones of its date, and the date's log density. A scoring stage sets them.
    innovations: Vector
    variances: Vector
    density: Vector
    # 1 if the values are being drawn, and then their standardised innovations.
    drawn: Vector
    shocks: Vector
    observation: Observation
    # Space for a matrix like the gain, and for two like its transpose.
    excess: SeriesColumns
    scratch: SeriesStack
    # Set to 1 by a rule that raised an error.
    failed: Vector


class Step(Record, narrows=True):
    """One date of a filter with m states and p series, after the Kalman update and before it is kept.

    A gain rule reads what it needs, and changes `filtered_state`, `filtered_cov`, `gain` and `scale`.
    It also runs on dates with nothing observed, but not on those that resolve a diffuse direction.
    In a filter that takes a filter, it finds the gain and the filtered moments that the rules before it left.

    Attributes
    ----------
    state, cov
        The prediction a (m) and its covariance P (m × m).
    previous_cov
        The last date's filtered covariance; at the first date, P.
    design, transition
        Z (p × m), and the T (m × m) that led to this date. A nonlinear model gives its linearisation.
    observed
        1 for each series that takes part in this update, else 0 (p).
    innovation, innovation_cov, precision
        v (p), F (p × p), and the inverse of F over the observed series, with zeros for the others.
    cross_cov
        P Z' (m × p).
    gain, filtered_state, filtered_cov
        K (m × p), a + K v and P − K F K' on entry.
    scale
        The factor on each state's correction (m), reported as `results.gain_scale`. Ones on entry.
    settings
        The rule's constants, such as its parameters' values.
    memory
        Whatever the rule keeps from date to date. It is saved and resumed with the state.
    report
        Figures that the rule wants recorded at each date. Zeros on entry.
    loop
        The filter's own working memory. A rule leaves it alone.
    """

    state: Vector
    cov: Matrix
    previous_cov: Matrix
    design: SeriesRows
    transition: Matrix
    observed: BySeries
    innovation: BySeries
    innovation_cov: SeriesSquare
    precision: SeriesSquare
    cross_cov: SeriesColumns
    gain: SeriesColumns
    filtered_state: Vector
    filtered_cov: Matrix
    scale: Vector
    settings: Vector
    memory: Vector
    report: Vector
    loop: LoopMemory = cast(LoopMemory, 0)


def guarded(step: Step) -> None:
    """Stands for a user's rule in `_guard`."""


def _guard(step: Step) -> None:
    try:
        guarded(step)
    except Exception:
        step.loop.failed[0] = 1.0


def gain_rule(function: Callable[[Step], None]) -> Plugin:
    """Compile a function of a `Step` with Numba, on first use, as a filter's correction.

    Parameters
    ----------
    function : callable
        Takes a `Step`, changes it in place, and returns nothing. The globals and closures that it reads
        are fixed when a filter first uses it.

    Returns
    -------
    Plugin
        The `correct` of a `Rule`.

    Examples
    --------
    Halve every correction. `Filter` shows how a filter takes such a rule.

    >>> from ssfilters.rules import Rule, apply_scale, gain_rule
    >>> @gain_rule
    ... def halve(step):
    ...     step.scale[:] = 0.5
    ...     apply_scale(step)
    >>> Rule(halve).is_kalman
    False
    """
    return Plugin(function, Step, _guard)


class GainChange(Plugin):
    """A correction that sets `gain` and `scale` alone, and leaves the update to the loop."""


def gain_change(function: Callable[[Step], None]) -> GainChange:
    """Compile such a correction."""
    return GainChange(function, Step)


@kernel
def _add_gain_error(step: Step, base: Matrix, sign: float) -> None:
    """filtered_cov ← base ± (G − K) F (G − K)', which is what a gain G costs over Kalman's."""
    (m, p), excess, columns, weighted = (
        step.gain.shape,
        step.loop.excess,
        step.loop.scratch[0],
        step.loop.scratch[1],
    )
    for i in range(m):
        for k in range(p):
            excess[i, k] = step.gain[i, k] - step.loop.kalman_gain[i, k]
            columns[k, i] = sign * excess[i, k]
    if m >= p:
        add_product(step.innovation_cov, columns, base[:0], weighted)
    else:
        for i in range(m):
            for k in range(p):
                weighted[k, i] = sign * inner(excess[i], step.innovation_cov[k])
    add_product(excess, weighted, base, step.filtered_cov)


@inlined
def joseph_update(step: Step) -> None:
    """Update with whatever `step.gain` holds: a + G v, and P − K F K' + (G − K) F (G − K)'."""
    m, p = step.gain.shape
    for i in range(m):
        state = step.state[i]
        for k in range(p):
            step.gain[i, k] = gain = step.gain[i, k] * step.observed[k]
            state += gain * step.innovation[k]
        step.filtered_state[i] = state
    _add_gain_error(step, step.loop.kalman_cov, 1.0)


@inlined
def add_direct_changes(step: Step) -> None:
    """Add to the filtered moments what the stages so far have done to them, apart from their gain."""
    loop, m = step.loop, step.state.size
    for i in range(m):
        step.filtered_state[i] += loop.shift[i]
    if loop.has_added_cov[0]:
        add_into(flat(step.filtered_cov), 1.0, flat(loop.added_cov))


@kernel
def apply_scale(step: Step) -> None:
    """Turn the update with gain G into the one with gain D G, where D = diag(step.scale).

    It is for use inside a `gain_rule`, and cannot be called from Python.

    Parameters
    ----------
    step : Step
        The date, after the rule has set its `scale`. It is changed in place.
    """
    scale, loop = step.scale, step.loop
    _add_gain_error(step, step.filtered_cov, -1.0)
    for i in range(scale.size):
        step.filtered_state[i] -= (1.0 - scale[i]) * (step.filtered_state[i] - step.state[i])
        for j in range(step.innovation.size):
            step.gain[i, j] *= scale[i]
        loop.scale[i], loop.last_scale[i] = loop.scale[i] * loop.last_scale[i], scale[i]
    _add_gain_error(step, step.filtered_cov, 1.0)


@kernel
def apply_gain(step: Step) -> None:
    """Update with whatever `step.gain` holds: a + G v, and Joseph's P − G M' − M G' + G F G'.

    It is for use inside a `gain_rule`, and cannot be called from Python.

    Parameters
    ----------
    step : Step
        The date, after the rule has set its `gain`. It is changed in place.
    """
    # Not `joseph_update`, as the rule may have changed P, M or F.
    m, p = step.gain.shape
    gain, cross, filtered = step.gain, step.cross_cov, step.filtered_cov
    for i in range(m):
        step.filtered_state[i] = step.state[i]
        for j in range(m):
            filtered[i, j] = step.cov[i, j]
        for k in range(p):
            gain[i, k] *= step.observed[k]
            step.filtered_state[i] += gain[i, k] * step.innovation[k]
    for i in range(m):
        for k in range(p):
            half = -cross[i, k]
            for n in range(p):
                half += 0.5 * gain[i, n] * step.innovation_cov[n, k]
            for j in range(m):
                filtered[i, j] += half * gain[j, k]
                filtered[j, i] += half * gain[j, k]
    add_direct_changes(step)


@gain_change
def constant_scale(step: Step) -> None:
    """Scale each state's correction by its entry of `settings`."""
    for i in range(step.scale.size):
        step.scale[i] = step.settings[i]
        for j in range(step.innovation.size):
            step.gain[i, j] *= step.scale[i]


@gain_change
def constant_gain(step: Step) -> None:
    """Take the gain from `settings`, state by series."""
    m, p = step.gain.shape
    for i in range(m):
        for j in range(p):
            step.gain[i, j] = step.settings[i * p + j] * step.observed[j]


@kernel
def invert_in_place(matrix: Matrix, used: Vector, sizes: Vector) -> None:
    """Invert a covariance over the rows that `used` marks, by Gauss-Jordan sweeps.

    The others become zero, as do those that earlier rows determine. `sizes` is scratch space.
    """
    size = used.size
    for i in range(size):
        sizes[i] = abs(matrix[i, i])
    for k in range(size):
        if not (used[k] and matrix[k, k] > 1e-11 * sizes[k]):
            for i in range(size):
                matrix[i, k] = matrix[k, i] = 0.0
            continue
        inverse = 1.0 / matrix[k, k]
        for i in range(size):
            if i != k:
                weight = -inverse * matrix[i, k]
                add_into(matrix[i], weight, matrix[k])
                matrix[i, k] = weight
        scale_into(matrix[k], inverse, matrix[k])
        matrix[k, k] = inverse


@kernel
def multiply_into(first: Matrix, second: Matrix, out: Matrix) -> None:
    """out ← first·second, for small dense matrices."""
    add_product(first, second, out[:0], out)


@inlined
def total(vector: Vector) -> float:
    """Return the sum. NumPy's takes longer to compile."""
    found = 0.0
    for i in range(vector.size):
        found += vector[i]
    return found
