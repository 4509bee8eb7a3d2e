"""The shock to the state that would explain an innovation: x in `robust.stage`."""

import math

import numpy as np

from ssfilters._numba.compilation import allocating, inlined, kernel
from ssfilters.arrays import Integers, Matrix, Stack, Vector
from ssfilters.kernels.step import Step, invert_in_place, multiply_into, total
from ssfilters.kernels.unpadded import add_into, copy_vector, copy_whole, fill, inner, scale_into
from ssfilters.robust.kernels.layout import (
    SHIFT,
    setting,
    slope_changes,
)
from ssfilters.robust.kernels.weights import UNSEEN

# A slope that changes is not trusted past so many of the state's standard deviations.
_TRUSTED = 5.0


@inlined
def along(cov: Matrix, row: Vector, out: Vector) -> float:
    """out ← C z, and return z'C z."""
    fill(out, 0.0)
    for i in range(row.size):
        if row[i] != 0.0:
            add_into(out, row[i], cov[i])
    return inner(row, out)


@kernel
def _shown(step: Step, cov: Matrix, rows: Integers, cross: Matrix, shown: Matrix) -> bool:
    """cross ← Z C and shown ← Z C Z' over these series. Returns whether C shows in any of them."""
    seen = False
    for a in range(rows.size):
        shown[a, a] = along(cov, step.design[rows[a]], cross[a])
        for b in range(a):
            shown[a, b] = shown[b, a] = inner(step.design[rows[b]], cross[a])
        seen |= shown[a, a] > UNSEEN * step.innovation_cov[rows[a], rows[a]]
    return seen


@kernel
def _times(matrix: Matrix, vector: Vector, out: Vector) -> None:
    for i in range(out.size):
        out[i] = inner(matrix[i], vector)


@kernel
def _plausible_shock(
    step: Step, rows: Integers, shift: float, errors: Vector, room: Stack, out: Vector
) -> None:
    """out ← P Z'(A + shift·(F − A))⁻¹ v with A = Z P Z', shortened to within `_TRUSTED` deviations.

    That is Kalman's correction for the covariance P/shift. So shift·x is never more than Kalman's own.
    """
    m, k, shown, inverse, used, solved = out.size, rows.size, room[0], room[1], room[2, 0], room[3, 0]
    for a in range(k):
        used[a] = 1.0
        for b in range(k):
            for i in range(m):
                shown[a, b] += step.design[rows[a], i] * step.cross_cov[i, rows[b]]
            inverse[a, b] = (1.0 - shift) * shown[a, b] + shift * step.innovation_cov[rows[a], rows[b]]
    invert_in_place(inverse, used, solved)
    _times(inverse, errors, solved)
    _times(shown, solved, used)
    shortening = 1.0 / math.sqrt(1.0 + inner(solved, used) / _TRUSTED**2)
    for i in range(m):
        out[i] = 0.0
        for a in range(k):
            out[i] += step.cross_cov[i, rows[a]] * solved[a] * shortening


@kernel
def _later_shown(
    step: Step, rows: Integers, cross: Matrix, shown: Matrix, cov: Matrix, moved: Matrix
) -> None:
    """Do as `_shown` for the latest earlier shock that shows, or else for P."""
    copy_whole(step.loop.last_noise, cov)
    for _ in range(1, cov.shape[0]):
        for i in range(cov.shape[0]):
            _times(step.transition, cov[i], moved[i])
        multiply_into(step.transition, moved, cov)
        if _shown(step, cov, rows, cross, shown):
            return
    _shown(step, step.cov, rows, cross, shown)


@allocating
def joint_shock(
    step: Step, group: int, rows: Integers, precision: Matrix, errors: Vector, out: Vector
) -> None:
    """out ← S Z'(Z S Z')⁺ v. Where no shock can give v, it is the nearest in the metric of F⁻¹."""
    m, k = out.size, rows.size
    room, states = np.zeros((6, k, k)), np.zeros((3, max(m, k), m))
    if slope_changes(step, group):
        _plausible_shock(step, rows, setting(step, SHIFT, group), errors, room, out)
        return
    cross, shown, inverse, weighted = states[0], room[0], room[1], room[2]
    used, solved, target = room[3, 0], room[4, 0], room[5, 0]
    if not _shown(step, step.loop.last_noise, rows, cross, shown):
        _later_shown(step, rows, cross, shown, states[1][:m], states[2][:m])
    copy_whole(shown, inverse)
    copy_vector(errors, target)
    for a in range(k):
        used[a] = shown[a, a] > UNSEEN * step.innovation_cov[rows[a], rows[a]]
    invert_in_place(inverse, used, solved)
    for a in range(k):
        used[a] = inverse[a, a] > 0.0
    if total(used) < k:
        # Least squares on the columns of Z S Z' that are independent.
        for a in range(k):
            if used[a]:
                _times(precision, shown[a], weighted[a])
                _times(shown, weighted[a], inverse[a])
        _times(weighted, errors, target)
        invert_in_place(inverse, used, solved)
    _times(inverse, target, solved)
    scale_into(out, solved[0], cross[0])
    for a in range(1, k):
        add_into(out, solved[a], cross[a])


@inlined
def scalar_shock(step: Step, group: int, series: int, error: float, out: Vector) -> bool:
    """`joint_shock` for one series with a steady slope, if the last shock shows. Returns whether it served.

    It allocates nothing, which makes a forecast 1.5 times as fast.
    """
    shown = along(step.loop.last_noise, step.design[series], out)
    scale_into(out, error / shown, out)
    return bool(shown > UNSEEN * step.innovation_cov[series, series] and not slope_changes(step, group))
