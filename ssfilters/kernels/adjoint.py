"""The exact gradient of `fast_loop.forward`, by one reverse pass over its tape.

A quantity's adjoint, written with a bar, is the log-likelihood's derivative in it.
For one series' update, with u = C̄ k and C̄ the joint covariance's adjoint:

    k̄ = 2 F u − 2 C̄ r + m̄ v          r̄ = −2 u          F̄ = k'u          v̄ = k'm̄

Dates in steady state share one gain, so they add to its k̄ and F̄, and leave C̄ as it is.
"""

import numpy as np

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.lanes import LANES, fma, load, store, times, zeros
from ssfilters._numba.records import Record, at, invoke
from ssfilters.arrays import Indices, Matrix, Vector
from ssfilters.kernels.fast_loop import CHECK_EVERY, PARTLY_DIFFUSE, RESOLVING, STEADY, WIDE, FastLoop, slot
from ssfilters.kernels.predict import noise_varies
from ssfilters.kernels.products import (
    Sparse,
    add_row,
    add_scaled,
    assign,
    clear,
    compress,
    dot,
    sandwich,
    symmetrize,
    transform,
)
from ssfilters.kernels.start import same_group, sum_stationary
from ssfilters.kernels.update import DIFFUSE, REGULAR
from ssfilters.kernels.workspace import System, Workspace


class Adjoints(Record):
    """Derivatives of the log-likelihood with respect to the fields of the same names."""

    system: System
    # The memory behind the padded fields after it.
    padded: Vector
    scale: Vector
    mean: Vector
    cov: Matrix
    diffuse: Matrix
    noise: Matrix
    gains: Matrix
    variances: Vector
    innovations: Vector
    row: Vector
    transposed: Sparse
    # The addresses, or zeros, of the reverse passes of `wide.update` and of a `WeightedUpdate`.
    reverse_wide: int
    reverse_weigh: int
    reverse_weigh_scalar: int


@inlined
def _add_outer(target: Matrix, moving: Indices, first: Vector, second: Vector) -> None:
    for place in moving:
        i, j = divmod(place, np.uint64(target.shape[1]))
        target[i, j] += first[i] * second[j]


@kernel
def _add_products(target: Matrix, moving: Indices, first: Matrix, second: Matrix) -> None:
    for place in moving:
        i, j = divmod(place, np.uint64(target.shape[1]))
        target[i, j] += 2.0 * dot(first[i], second[j])


@kernel
def _flush_noise(work: Workspace, adjoints: Adjoints, t: int) -> None:
    """Turn the adjoint of R Q R' into those of R and Q."""
    selection, state_cov = at(work.system.selection, t), at(work.system.state_cov, t)
    selection_adjoint, cov_adjoint = at(adjoints.system.selection, t), at(adjoints.system.state_cov, t)
    m, shocks = selection.shape
    column = work.spare
    for k in range(shocks):
        clear(column)
        for i in range(m):
            if selection[i, k] != 0.0:
                add_scaled(column, selection[i, k], adjoints.noise[i])
        for i in range(m):
            for j in range(shocks):
                cov_adjoint[k, j] += column[i] * selection[i, j]
                selection_adjoint[i, j] += 2.0 * column[i] * state_cov[k, j]
    for i in range(m):
        clear(adjoints.noise[i])


@inlined
def _reverse_predict_mean(run: FastLoop, adjoints: Adjoints, t: int, here: int) -> None:
    work, mean, moving = run.work, adjoints.mean, run.tape.moving_transition
    intercept = at(adjoints.system.state_intercept, t)
    if moving.size:
        _add_outer(at(adjoints.system.transition, t), moving, mean, run.tape.means[here, 1])
    transform(adjoints.transposed, mean, work.spare)
    for i in range(work.states):
        intercept[i] += work.spare[i]


@inlined
def _reverse_predict_cov(
    run: FastLoop, adjoints: Adjoints, cov: Matrix, t: int, here: int, part: int
) -> None:
    work, moving = run.work, run.tape.moving_transition
    if moving.size:
        _add_products(
            at(adjoints.system.transition, t), moving, cov, run.tape.covs[here, part * work.states :]
        )
    sandwich(adjoints.transposed, cov, cov[:0], work.left, work.right)


@inlined
def _reverse_update_mean(run: FastLoop, adjoints: Adjoints, t: int, i: int, gain: Vector) -> None:
    tape, row = run.tape, slot(run.tape.kinds, t)
    innovation = tape.innovations[row, i]
    innovation_adjoint = dot(adjoints.mean, gain)
    add_scaled(adjoints.gains[i], innovation, adjoints.mean)
    if run.weigh:
        innovation_adjoint += adjoints.innovations[i]
    elif t >= run.burn:
        inverse = 1.0 / tape.variances[row, i]
        weighted = innovation * inverse if tape.kinds[row, i] == REGULAR else 0.0
        innovation_adjoint -= weighted
        adjoints.variances[i] += 0.5 * (weighted * weighted - inverse)
    adjoints.mean[run.work.states + i] = -innovation_adjoint


@inlined
def _contract(work: Workspace, cov: Matrix, i: int, gain: Vector, row: Vector, u: Vector, w: Vector) -> None:
    """u ← C̄ k and w ← C̄ r, over the rows that the update of series i changed."""
    m = work.states
    for lane in range(0, gain.size, LANES):
        first, second = zeros(), zeros()
        for j in range(m + work.series):
            if j < m or j > m + i:
                line = load(cov, (j, lane))
                first, second = fma(gain[j], line, first), fma(row[j], line, second)
        store(u, lane, first)
        store(w, lane, second)


@inlined
def _set_series(work: Workspace, cov: Matrix, i: int, half_row: Vector, variance_adjoint: float) -> None:
    """Put r̄/2 in the row and column of series i, and F̄ where they cross."""
    own = work.states + i
    assign(cov[own], 1.0, half_row)
    for j in range(work.states + work.series):
        cov[j, own] = half_row[j]
    cov[own, own] = variance_adjoint


@inlined
def _reverse_update_cov(run: FastLoop, adjoints: Adjoints, t: int, here: int, i: int) -> None:
    work, tape, date = run.work, run.tape, slot(run.tape.kinds, t)
    gain, row, gain_adjoint = tape.gains[here, i], tape.rows[here, i], adjoints.gains[i]
    u, w, inverse = adjoints.row, work.spare, 1.0 / tape.variances[date, i]
    _contract(work, adjoints.cov, i, gain, row, u, w)
    add_scaled(gain_adjoint, 2.0 * row[work.states + i], u)
    add_scaled(gain_adjoint, -2.0, w)
    through_gain = adjoints.variances[i] - dot(gain_adjoint, gain) * inverse
    variance_adjoint = dot(gain, u)
    if tape.kinds[date, i] == DIFFUSE:
        assign(u, -1.0, u)
        _set_series(work, adjoints.cov, i, u, variance_adjoint)
        if tape.covs.shape[0]:
            _reverse_resolve(work, adjoints, i, gain, inverse, through_gain)
    else:
        scaled = tape.modes[here] != RESOLVING
        scale = run.scale if scaled else run.ones
        for lane in range(0, gain.size, LANES):
            share = times(load(gain_adjoint, lane), inverse)
            store(u, lane, fma(times(0.5, share), load(scale, lane), times(-1.0, load(u, lane))))
            if scaled:
                store(adjoints.scale, lane, fma(share, load(row, lane), load(adjoints.scale, lane)))
        _set_series(work, adjoints.cov, i, u, variance_adjoint + through_gain)
    clear(gain_adjoint)
    adjoints.variances[i] = 0.0


@kernel
def _reverse_resolve(
    work: Workspace, adjoints: Adjoints, i: int, gain: Vector, inverse: float, rest: float
) -> None:
    """Reverse k = r∞/F∞ and C∞ ← C∞ − r∞ r∞'/F∞."""
    u = adjoints.row
    _contract(work, adjoints.diffuse, i, gain, gain, u, work.spare)
    variance_adjoint = dot(gain, u) + rest
    assign(u, -1.0, u)
    add_scaled(u, 0.5 * inverse, adjoints.gains[i])
    _set_series(work, adjoints.diffuse, i, u, variance_adjoint)


@inlined
def _reverse_observation_mean(run: FastLoop, adjoints: Adjoints, t: int, here: int) -> None:
    work, mean, design = run.work, adjoints.mean, run.work.design
    if run.tape.moving_design.size:
        series = mean[work.states :]
        _add_outer(at(adjoints.system.design, t), run.tape.moving_design, series, run.tape.means[here, 0])
    intercept = at(adjoints.system.obs_intercept, t)
    for i in range(work.series):
        weight = mean[work.states + i]
        intercept[i] += weight
        add_row(design, i, weight, mean)


@kernel
def _reverse_observation_cov(
    run: FastLoop, adjoints: Adjoints, cov: Matrix, t: int, here: int, part: int
) -> None:
    """C̄ ← E' C̄ E with E = [I; Z], and clear the series' rows."""
    work, design, moving = run.work, run.work.design, run.tape.moving_design
    m, p = work.states, work.series
    for i in range(p):
        for k in range(design.starts[i], design.starts[i + 1]):
            column, value = design.columns[k], design.values[k]
            for row in range(m + p):
                cov[row, column] += value * cov[row, np.uint64(m + i)]
    if moving.size:
        for i in range(m, m + p):
            for j in range(m, m + p):
                cov[i, j] = 0.0
        _add_products(at(adjoints.system.design, t), moving, cov[m:], run.tape.covs[here, part * m :])
    for i in range(p):
        for k in range(design.starts[i], design.starts[i + 1]):
            add_scaled(cov[design.columns[k]], design.values[k], cov[m + i])
        clear(cov[m + i])


@kernel
def _reverse_scalar(run: FastLoop, adjoints: Adjoints, first: int, stop: int, gain: float) -> None:
    """Reverse a steady stretch of one state and one series, held in registers."""
    system, innovations = run.work.system, run.tape.innovations
    design, transition = system.design[0, 0, 0], system.transition[0, 0, 0]
    closed, inverse = transition * (1.0 - gain * design), 1.0 / run.tape.variances[first, 0]
    state, gain_adjoint, squares = adjoints.mean[0], 0.0, 0.0
    for t in range(stop - 1, first - 1, -1):
        innovation = innovations[np.uint64(t), 0]
        at(adjoints.system.state_intercept, t)[0] += state
        at(adjoints.system.obs_intercept, t)[0] += innovation * inverse - transition * gain * state
        gain_adjoint += state * innovation
        squares += innovation * innovation
        state = closed * state + design * inverse * innovation
    adjoints.mean[0] = state
    adjoints.gains[0, 0] += transition * gain_adjoint
    adjoints.variances[0] += 0.5 * inverse * (squares * inverse - (stop - first))


@kernel
def _reverse_steady_state(run: FastLoop, adjoints: Adjoints, start: int, last: int) -> int:
    """Reverse the steady stretch that ends at date `last`, and return the date whose gain it used."""
    source = last
    while run.tape.modes[source - start] == STEADY:
        source -= 1
    if run.weigh:
        invoke(adjoints.reverse_weigh_scalar, (run, run.weights, adjoints, start, source + 1, last + 1))
        return source
    gains = run.tape.gains[source - start]
    if run.work.states + run.work.series == 2 and not run.tape.means.shape[0]:
        _reverse_scalar(run, adjoints, source + 1, last + 1, gains[0, 0])
        return source
    for t in range(last, source, -1):
        _reverse_predict_mean(run, adjoints, t, t - start)
        for i in range(run.work.series - 1, -1, -1):
            _reverse_update_mean(run, adjoints, t, i, gains[i])
        _reverse_observation_mean(run, adjoints, t, t - start)
    return source


@inlined
def _reverse_full(run: FastLoop, adjoints: Adjoints, t: int, here: int) -> None:
    work, tape, m = run.work, run.tape, run.work.states
    mode = tape.modes[here]
    diffuse = (mode == PARTLY_DIFFUSE or mode == RESOLVING) and tape.covs.shape[0] > 0
    for i in range(m):
        add_scaled(adjoints.noise[i], 1.0, adjoints.cov[i])
    if noise_varies(work):
        _flush_noise(work, adjoints, t)
    _reverse_predict_mean(run, adjoints, t, here)
    _reverse_predict_cov(run, adjoints, adjoints.cov, t, here, 1)
    if diffuse:
        _reverse_predict_cov(run, adjoints, adjoints.diffuse, t, here, 3)
    if m > 1 and t % CHECK_EVERY == 0:
        symmetrize(adjoints.cov, m, work.right)
    if mode == WIDE:
        invoke(adjoints.reverse_wide, (run, adjoints, t, here))
        return
    if run.weigh:
        invoke(adjoints.reverse_weigh, (run, run.weights, adjoints, t, here))
    for i in range(work.series - 1, -1, -1):
        kind = tape.kinds[slot(tape.kinds, t), i]
        if kind == REGULAR or kind == DIFFUSE:
            _reverse_update_mean(run, adjoints, t, i, tape.gains[here, i])
            _reverse_update_cov(run, adjoints, t, here, i)
    obs_cov = at(adjoints.system.obs_cov, t)
    for i in range(work.series):
        for j in range(work.series):
            obs_cov[i, j] += adjoints.cov[m + i, m + j]
    _reverse_observation_mean(run, adjoints, t, here)
    for part in range(0, 3 if diffuse else 1, 2):
        _reverse_observation_cov(run, adjoints, adjoints.diffuse if part else adjoints.cov, t, here, part)


@entry
def backward(run: FastLoop, adjoints: Adjoints, start: int, stop: int) -> None:
    """Propagate the adjoints from date `stop` back to `start`, over the tape that `forward` wrote."""
    work, system = run.work, run.work.system
    compress(system.transition[0].T, adjoints.transposed, work.states)
    t = stop - 1
    while t >= start:
        if run.tape.modes[t - start] == STEADY:
            t = _reverse_steady_state(run, adjoints, start, t)
        if system.design.shape[0] > 1:
            compress(system.design[t], work.design, work.states)
        if system.transition.shape[0] > 1:
            compress(system.transition[t].T, adjoints.transposed, work.states)
        _reverse_full(run, adjoints, t, t - start)
        t -= 1


@entry
def backward_start(work: Workspace, adjoints: Adjoints) -> None:
    """Reverse `start.begin`, whose moments `work` must hold."""
    m, transition = work.states, work.system.transition[0]
    stationary = False
    for i in range(m):
        adjoints.system.initial_state[i] = adjoints.mean[i]
        stationary |= work.groups[i] > 0
        for j in range(adjoints.cov.shape[1]):
            if j < m:
                adjoints.system.initial_cov[i, j] = adjoints.cov[i, j]
            if j >= m or not same_group(work, i, j):
                adjoints.cov[i, j] = 0.0
    if stationary:
        sum_stationary(work, transition.T, adjoints.mean, adjoints.cov)
        moved = work.square
        for i in range(m):
            clear(moved[i])
            for j in range(m):
                if transition[i, j] != 0.0 and same_group(work, i, j):
                    add_scaled(moved[i], transition[i, j], work.cov[j])
        for i in range(m):
            if work.groups[i] > 0:
                add_scaled(adjoints.noise[i], 1.0, adjoints.cov[i])
                adjoints.system.state_intercept[0, i] += adjoints.mean[i]
                assign(work.spare, adjoints.mean[i], work.mean)
                for j in range(m):
                    add_scaled(work.spare, 2.0 * adjoints.cov[i, j], moved[j])
                for j in range(m):
                    if work.groups[j] == work.groups[i]:
                        adjoints.system.transition[0, i, j] += work.spare[j]
    _flush_noise(work, adjoints, 0)
