"""The update of many series with uncorrelated noise, at a cost linear in their number, and its reverse pass.

Each series conditions the state alone (Koopman and Durbin, 2000): with r = P z and F = z'r + h,

    a ← a + r v/F          P ← P − r r'/F

A gain scale D acts on the date's whole update, so each series then gives back q = (I − D) r:

    a ← a − q v/F          P ← P + q q'/F

Without it, a fit to 100 series with gaps takes 30 times as long.
"""

import math

import numpy as np

from ssfilters._numba.compilation import entry, inlined
from ssfilters._numba.records import at
from ssfilters.arrays import Matrix, Vector
from ssfilters.kernels.adjoint import Adjoints
from ssfilters.kernels.fast_loop import WIDE, FastLoop, slot
from ssfilters.kernels.products import add_row, add_scaled, assign, clear, combine, copy_rows, dot, row_dot
from ssfilters.kernels.update import LOG_TWO_PI, MISSING, REGULAR, SINGULAR, SINGULAR_SHARE, is_possible
from ssfilters.kernels.workspace import Fault, report


@inlined
def _add_square(mean: Vector, cov: Matrix, row: Vector, shift: float, weight: float, states: int) -> None:
    """mean ← mean + shift·row and cov ← cov + weight·row row', within the length of `row`."""
    add_scaled(mean[: row.size], shift, row)
    for j in range(states):
        add_scaled(cov[j, : row.size], weight * row[j], row)


@inlined
def _given_back(run: FastLoop, row: Vector, out: Vector) -> None:
    clear(out)
    for j in range(run.work.states):
        out[j] = (1.0 - run.scale[j]) * row[j]


@inlined
def _is_scaled(run: FastLoop) -> bool:
    found = False
    for j in range(run.work.states):
        found |= run.scale[j] != 1.0
    return found


@entry
def update(run: FastLoop, t: int, here: np.uint64) -> float:
    """Take the observations of date t, and return their log density. No state may be diffuse."""
    work, tape, design, date = run.work, run.tape, run.work.design, slot(run.tape.kinds, t)
    m, intercept, density, size = work.states, at(work.system.obs_intercept, t), 0.0, tape.wide_rows.shape[2]
    tape.modes[here] = WIDE
    copy_rows(work.cov, run.previous, m)
    for i in range(work.series):
        value, row, noise = run.endog[t, i], tape.wide_rows[here, i], work.obs_noise[i, i]
        innovation = value - row_dot(design, i, work.mean, intercept[i])
        tape.kinds[date, i], tape.innovations[date, i], tape.variances[date, i] = MISSING, innovation, 0.0
        if math.isnan(value):
            continue
        clear(row)
        marginal = noise
        for k in range(design.starts[i], design.starts[i + 1]):
            add_scaled(row, design.values[k], work.cov[design.columns[k]])
            marginal += design.values[k] * row_dot(design, i, run.previous[design.columns[k]], 0.0)
        variance = row_dot(design, i, row, noise)
        if variance <= SINGULAR_SHARE * abs(marginal):
            tape.kinds[date, i], work.marginal[i] = SINGULAR, marginal
            if not is_possible(work, i, value, innovation):
                report(work, Fault.IMPOSSIBLE.value, t, i)
            continue
        tape.kinds[date, i], tape.variances[date, i], inverse = REGULAR, variance, 1.0 / variance
        _add_square(work.mean, work.cov, row, innovation * inverse, -inverse, m)
        density -= 0.5 * (LOG_TWO_PI + math.log(variance) + innovation * innovation * inverse)
    if tape.means.shape[0]:
        copy_rows(work.cov, tape.covs[here, 2 * m :], m)
        assign(tape.covs[here, 3 * m], 1.0, work.mean)
    if _is_scaled(run):
        for i in range(work.series):
            if tape.kinds[date, i] == REGULAR:
                back, inverse = work.spare[:size], 1.0 / tape.variances[date, i]
                _given_back(run, tape.wide_rows[here, i], back)
                _add_square(work.mean, work.cov, back, -tape.innovations[date, i] * inverse, inverse, m)
    return density


@entry
def reverse_update(run: FastLoop, adjoints: Adjoints, t: int, here: int) -> None:
    """Move the adjoints of the moments back over `update`, and add to those of Z, d, H's diagonal and D."""
    work, tape, design, date = run.work, run.tape, run.work.design, slot(run.tape.kinds, t)
    m, size, moves, scaled = work.states, tape.wide_rows.shape[2], tape.moving_design.size, _is_scaled(run)
    mean, cov, scored = adjoints.mean[:size], adjoints.cov, 1.0 * (t >= run.burn)
    spread, row_adjoint, back = adjoints.row[:size], work.spare[:size], work.power[0, :size]
    # The adjoints after the whole update, and the moments, which are rebuilt as each series is undone.
    last_mean, last_cov = work.power[1, :size], run.previous
    state, state_cov = work.power[2, :size], work.square
    assign(last_mean, 1.0, mean)
    copy_rows(cov, last_cov, m)
    if moves:
        assign(state, 1.0, tape.covs[here, 3 * m])
        copy_rows(tape.covs[here, 2 * m :], state_cov, m)
    for i in range(work.series - 1, -1, -1):
        if tape.kinds[date, i] != REGULAR:
            continue
        row, inverse = tape.wide_rows[here, i], 1.0 / tape.variances[date, i]
        weighted = tape.innovations[date, i] * inverse
        combine(cov, row, spread, m)
        along, square = dot(mean, row), dot(spread, row)
        assign(row_adjoint, weighted, mean)
        add_scaled(row_adjoint, -2.0 * inverse, spread)
        clear(spread)
        if scaled:
            _given_back(run, row, back)
            combine(last_cov, back, spread, m)
            along, square = along - dot(last_mean, back), square - dot(spread, back)
        for j in range(m):
            back_adjoint = 2.0 * inverse * spread[j] - weighted * last_mean[j]
            adjoints.scale[j] -= row[j] * back_adjoint
            row_adjoint[j] += (1.0 - run.scale[j]) * back_adjoint
        innovation_adjoint = along * inverse - scored * weighted
        variance_adjoint = inverse * (square * inverse - along * weighted)
        variance_adjoint += 0.5 * scored * (weighted * weighted - inverse)
        at(adjoints.system.obs_intercept, t)[i] -= innovation_adjoint
        at(adjoints.system.obs_cov, t)[i, i] += variance_adjoint
        add_row(design, i, variance_adjoint, row_adjoint)
        add_row(design, i, -innovation_adjoint, mean)
        for k in range(design.starts[i], design.starts[i + 1]):
            for j in range(m):
                half = 0.5 * design.values[k] * row_adjoint[j]
                cov[design.columns[k], j] += half
                cov[j, design.columns[k]] += half
        if moves:
            _add_square(state, state_cov, row, -weighted, inverse, m)
            combine(state_cov, row_adjoint, spread, m)
            loadings = at(adjoints.system.design, t)[i]
            for j in range(m):
                loadings[j] += spread[j] + variance_adjoint * row[j] - innovation_adjoint * state[j]
