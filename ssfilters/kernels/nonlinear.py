"""How a nonlinear system moves and is observed: by its Jacobian, or by sigma points.

With P = C C' and points m ± c·C[:, j], write d_j for the odd part of f along column j, per unit of c,
e_j for the even part, and δ = Σ e_j / c². Then

    mean = f(m) + δ          cov = Σ d_j d_j' + [Σ e_j e_j' / c² + (β − α²) δ δ']

Statistical linearisation leaves out the bracket, and the extended filter also δ. The slope D C⁻¹
stands in for Z or T.
"""

import math

from ssfilters._numba.compilation import inlined, kernel
from ssfilters._numba.plugins import plugin
from ssfilters._numba.records import Record, call
from ssfilters.arrays import Integers, Matrix, Vector
from ssfilters.kernels.step import TIME, Step
from ssfilters.kernels.workspace import DATE, Fault, Workspace, report

EXTENDED, STATISTICAL, UNSCENTED = 0, 1, 2
# A filtered variance below this share of the predicted one has lost too many digits to subtraction.
_CANCELLED = 1e-5


class Evaluation(Record):
    """One of a user's functions at several points.

    Its wrapper fills `values`, or puts a `Fault` in `status`.
    """

    points: Matrix
    values: Matrix
    params: Vector
    # As `LoopMemory.now`, or the time alone.
    time: Vector
    # The parameters that ride at the end of the state, by position.
    moved: Integers
    status: Integers


class Linearized(Record):
    """A function, and what its last linearisation gave. `jacobian` is zero if the user gave none."""

    number: int
    function: int
    evaluation: Evaluation
    jacobian: int
    jacobian_evaluation: Evaluation
    periods: Vector
    mean: Vector
    # D, and the covariance that it leaves out.
    spread: Matrix
    rest: Matrix


class Nonlinear(Record):
    """Both functions. `weights` holds c and β − α²."""

    work: Workspace
    step: Step
    method: int
    weights: Vector
    factor: Matrix
    kept: Matrix
    transition: Linearized
    observation: Linearized


@kernel
def factorize(cov: Matrix, factor: Matrix) -> None:
    """Cholesky's lower factor, with a column of zeros where no variance is left."""
    for j in range(factor.shape[0]):
        pivot = cov[j, j]
        for k in range(j):
            pivot -= factor[j, k] * factor[j, k]
        root = math.sqrt(pivot) if pivot > 1e-15 * cov[j, j] and pivot > 0.0 else 0.0
        factor[j, j], inverse = root, 1.0 / root if root > 0.0 else 0.0
        for i in range(j + 1, factor.shape[0]):
            entry = cov[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = entry * inverse


@inlined
def _evaluate(model: Nonlinear, function: int, evaluation: Evaluation, number: int) -> None:
    work = model.work
    evaluation.status[0], evaluation.time[0] = 0, model.step.loop.now[TIME]
    call(function, evaluation)
    values, total = evaluation.values, 0.0
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            total += values[i, j]
    if evaluation.status[0] or not math.isfinite(total):
        report(work, evaluation.status[0] or Fault.BAD_VALUE.value, int(work.counters[DATE]), number)


@inlined
def _apart(value: float, centre: float, period: float) -> float:
    """Return value − centre, the short way round if it is an angle."""
    gap = value - centre
    return gap - period * math.floor(gap / period + 0.5) if period > 0.0 else gap


@inlined
def _difference_step(work: Workspace, j: int) -> float:
    return float(1e-4 * math.sqrt(max(work.cov[j, j], 0.0)) + 6e-6 * abs(work.mean[j]) or 1e-6)


@kernel
def _by_jacobian(model: Nonlinear, part: Linearized, slope: Matrix) -> None:
    work, factor, points, values = model.work, model.factor, part.evaluation.points, part.evaluation.values
    size, m = slope.shape
    for j in range(m):
        for k in range(points.shape[0]):
            points[k, j] = work.mean[j]
        part.jacobian_evaluation.points[0, j] = work.mean[j]
        if not part.jacobian:
            points[1 + j, j] += _difference_step(work, j)
            points[1 + m + j, j] -= _difference_step(work, j)
    _evaluate(model, part.function, part.evaluation, part.number)
    if part.jacobian:
        _evaluate(model, part.jacobian, part.jacobian_evaluation, part.number + 2)
    for i in range(size):
        part.mean[i] = values[0, i]
        for j in range(m):
            if part.jacobian:
                slope[i, j] = part.jacobian_evaluation.values[0, i * m + j]
            else:
                rise = _apart(values[1 + j, i], values[1 + m + j, i], part.periods[i])
                slope[i, j] = rise / (2.0 * _difference_step(work, j))
        for j in range(m):
            part.spread[i, j] = 0.0
            for k in range(j, m):
                part.spread[i, j] += slope[i, k] * factor[k, j]


@kernel
def _by_sigma_points(model: Nonlinear, part: Linearized, slope: Matrix) -> None:
    work, factor, points, values = model.work, model.factor, part.evaluation.points, part.evaluation.values
    (size, m), spread, reach = slope.shape, part.spread, model.weights[0]
    for i in range(m):
        centre = points[0, i] = work.mean[i]
        for j in range(m):
            points[1 + j, i] = centre + reach * factor[i, j]
            points[1 + m + j, i] = centre - reach * factor[i, j]
    _evaluate(model, part.function, part.evaluation, part.number)
    half, weight = 0.5 / reach, 1.0 / (reach * reach)
    # The first row of `values` comes to hold δ, and the next m the even parts.
    for i in range(size):
        centre, period, shift = values[0, i], part.periods[i], 0.0
        for j in range(m):
            ahead = _apart(values[1 + j, i], centre, period)
            behind = _apart(values[1 + m + j, i], centre, period)
            spread[i, j], values[1 + j, i] = half * (ahead - behind), 0.5 * (ahead + behind)
            shift += weight * values[1 + j, i]
        part.mean[i], values[0, i] = centre + shift, shift
    for j in range(m - 1, -1, -1):
        inverse = 1.0 / factor[j, j] if factor[j, j] > 0.0 else 0.0
        for i in range(size):
            entry = spread[i, j]
            for k in range(j + 1, m):
                entry -= slope[i, k] * factor[k, j]
            slope[i, j] = entry * inverse
    if model.method == UNSCENTED:
        for i in range(size):
            for k in range(i + 1):
                total = 0.0
                for j in range(m):
                    total += values[1 + j, i] * values[1 + j, k]
                part.rest[i, k] = part.rest[k, i] = (
                    weight * total + model.weights[1] * values[0, i] * values[0, k]
                )


@inlined
def find_slope(model: Nonlinear, part: Linearized, slope: Matrix) -> None:
    """Find the function's mean, D and the slope, from the factor of the state's covariance."""
    if model.method == EXTENDED:
        _by_jacobian(model, part, slope)
    else:
        _by_sigma_points(model, part, slope)


@kernel
def linearize(model: Nonlinear, part: Linearized, slope: Matrix, noise: Matrix, first: int) -> None:
    """Write the function's mean and covariance into the joint moments, from row `first` on."""
    work, spread = model.work, part.spread
    factorize(work.cov, model.factor)
    find_slope(model, part, slope)
    for i in range(slope.shape[0]):
        work.mean[first + i] = part.mean[i]
        for k in range(i + 1):
            total = noise[i, k] + part.rest[i, k]
            for j in range(slope.shape[1]):
                total += spread[i, j] * spread[k, j]
            work.cov[first + i, first + k] = work.cov[first + k, first + i] = total


@plugin(Nonlinear)
def predict_observation(model: Nonlinear) -> None:
    """Fill in the series' rows of the joint moments."""
    work, part = model.work, model.observation
    m = work.states
    linearize(model, part, model.step.design, work.obs_noise, m)
    for i in range(work.series):
        work.marginal[i] = work.cov[m + i, m + i]
        for k in range(m):
            total = 0.0
            for j in range(k + 1):
                total += part.spread[i, j] * model.factor[k, j]
            work.cov[m + i, k] = total


@plugin(Nonlinear)
def predict_state(model: Nonlinear) -> None:
    """Move the state's moments to the next date."""
    linearize(model, model.transition, model.step.transition, model.work.noise, 0)


@plugin(Nonlinear)
def refine(model: Nonlinear) -> None:
    """After a very sharp update, rebuild P⁺ as the sum of squares (C − K D)(C − K D)' + K (H + rest) K'."""
    step, part, kept = model.step, model.observation, model.kept
    (m, p), sharp = step.gain.shape, False
    for i in range(m):
        sharp |= step.filtered_cov[i, i] < _CANCELLED * step.cov[i, i]
    if not sharp:
        return
    noise = model.work.obs_noise
    for i in range(m):
        for j in range(m):
            kept[i, j] = model.factor[i, j]
            for k in range(p):
                kept[i, j] -= step.gain[i, k] * part.spread[k, j]
        for j in range(i + 1):
            total = 0.0
            for k in range(m):
                total += kept[i, k] * kept[j, k]
            for k in range(p):
                for n in range(p):
                    total += step.gain[i, k] * (noise[k, n] + part.rest[k, n]) * step.gain[j, n]
            step.filtered_cov[i, j] = step.filtered_cov[j, i] = total
