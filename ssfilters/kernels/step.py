"""What a gain rule sees of one date, and the updates that rules share."""

from collections.abc import Callable

from ssfilters.arrays import Matrix, Vector
from ssfilters.kernels.compilation import kernel
from ssfilters.kernels.records import Plugin, Record


class Step(Record):
    """One date of a filter with m states and p series, after the Kalman update and before it is kept.

    A gain rule reads what it needs, and changes `filtered_state`, `filtered_cov`, `gain` and `scale`.
    It also runs on dates with nothing observed, but not on those that resolve a diffuse direction.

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
    """

    state: Vector
    cov: Matrix
    previous_cov: Matrix
    design: Matrix
    transition: Matrix
    observed: Vector
    innovation: Vector
    innovation_cov: Matrix
    precision: Matrix
    cross_cov: Matrix
    gain: Matrix
    filtered_state: Vector
    filtered_cov: Matrix
    scale: Vector
    settings: Vector
    memory: Vector
    report: Vector


def gain_rule(function: Callable[[Step], None]) -> Plugin:
    """Compile a function of a `Step` with Numba, on first use, as a filter's correction."""
    return Plugin(function, Step)


@kernel
def apply_scale(step: Step) -> None:
    """Turn the Kalman update into the one with gain D K, where D = diag(step.scale).

    With G = K F K', the covariance is P − G + (I − D) G (I − D).
    """
    scale, cov, filtered = step.scale, step.cov, step.filtered_cov
    for i in range(scale.size):
        step.filtered_state[i] -= (1.0 - scale[i]) * (step.filtered_state[i] - step.state[i])
        for j in range(step.innovation.size):
            step.gain[i, j] *= scale[i]
        for j in range(scale.size):
            filtered[i, j] += (1.0 - scale[i]) * (1.0 - scale[j]) * (cov[i, j] - filtered[i, j])


@kernel
def apply_gain(step: Step) -> None:
    """Update with whatever `step.gain` holds: a + G v, and Joseph's P − G M' − M G' + G F G'."""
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


@gain_rule
def constant_scale(step: Step) -> None:
    """Scale each state's correction by its entry of `settings`."""
    for i in range(step.scale.size):
        step.scale[i] = step.settings[i]
    apply_scale(step)


@kernel
def invert_in_place(matrix: Matrix, used: Vector, sizes: Vector) -> None:
    """Invert a covariance over the rows that `used` marks, by Gauss-Jordan sweeps.

    The others become zero, as do those that earlier rows determine. `sizes` is scratch space.
    """
    size = used.size
    for i in range(size):
        for j in range(size):
            matrix[i, j] *= used[i] * used[j]
        sizes[i] = abs(matrix[i, i])
    for k in range(size):
        inverse = 1.0 / matrix[k, k] if matrix[k, k] > 1e-11 * sizes[k] else 0.0
        matrix[k, k] = 1.0
        for j in range(size):
            matrix[k, j] *= inverse
        for i in range(size):
            if i != k:
                weight, matrix[i, k] = matrix[i, k], 0.0
                for j in range(size):
                    matrix[i, j] -= weight * matrix[k, j]


@kernel
def multiply_into(first: Matrix, second: Matrix, out: Matrix) -> None:
    """out ← first·second, for small dense matrices."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(second.shape[0]):
                total += first[i, k] * second[k, j]
            out[i, j] = total
