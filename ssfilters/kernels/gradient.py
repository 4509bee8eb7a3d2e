"""The exact gradient of `likelihood.forward`, by one reverse pass over its tape.

A bar marks the log-likelihood's derivative with respect to a quantity. For one series' update,
with u = C̄ k and C̄ the joint covariance's bar:

    k̄ = 2 F u − 2 C̄ r + m̄ v          r̄ = −2 u          F̄ = k'u          v̄ = k'm̄

Settled dates share one gain, so they add to its k̄ and F̄, and leave C̄ as it is.
"""

import numpy as np

from ssfilters.arrays import Indices, Matrix, Vector
from ssfilters.kernels.compilation import entry, inlined, kernel
from ssfilters.kernels.conditioning import DIFFUSE, REGULAR
from ssfilters.kernels.core import Core, System, at
from ssfilters.kernels.lanes import LANES, fma, load, store, times, zeros
from ssfilters.kernels.likelihood import FULL, RESOLVING, SETTLED, Scaled, slot
from ssfilters.kernels.linear import noise_varies
from ssfilters.kernels.products import (
    Sparse,
    add_scaled,
    assign,
    clear,
    compress,
    dot,
    row_dot,
    sandwich,
    symmetrize,
)
from ssfilters.kernels.records import Record
from ssfilters.kernels.start import same_group, sum_stationary


class Bars(Record):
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
    row: Vector
    transposed: Sparse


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
def _flush_noise(core: Core, bars: Bars, t: int) -> None:
    """Turn the bar of R Q R' into those of R and Q."""
    selection, state_cov = at(core.system.selection, t), at(core.system.state_cov, t)
    selection_bar, cov_bar = at(bars.system.selection, t), at(bars.system.state_cov, t)
    m, shocks = selection.shape
    column = core.spare
    for k in range(shocks):
        clear(column)
        for i in range(m):
            if selection[i, k] != 0.0:
                add_scaled(column, selection[i, k], bars.noise[i])
        for i in range(m):
            for j in range(shocks):
                cov_bar[k, j] += column[i] * selection[i, j]
                selection_bar[i, j] += 2.0 * column[i] * state_cov[k, j]
    for i in range(m):
        clear(bars.noise[i])


@inlined
def _reverse_advance_mean(run: Scaled, bars: Bars, t: int, here: int) -> None:
    core, mean, moving = run.core, bars.mean, run.tape.moving_transition
    intercept = at(bars.system.state_intercept, t)
    if moving.size:
        _add_outer(at(bars.system.transition, t), moving, mean, run.tape.means[here, 1])
    assign(core.spare, 1.0, mean)
    clear(mean)
    for i in range(core.states):
        intercept[i] += core.spare[i]
        mean[i] = row_dot(bars.transposed, i, core.spare, 0.0)


@inlined
def _reverse_advance_cov(run: Scaled, bars: Bars, cov: Matrix, t: int, here: int, part: int) -> None:
    core, moving = run.core, run.tape.moving_transition
    if moving.size:
        _add_products(at(bars.system.transition, t), moving, cov, run.tape.covs[here, part * core.states :])
    sandwich(bars.transposed, cov, cov[:0], core.left, core.right)


@inlined
def _reverse_update_mean(run: Scaled, bars: Bars, t: int, i: int, gain: Vector) -> None:
    tape, row = run.tape, slot(run.tape.kinds, t)
    innovation = tape.innovations[row, i]
    innovation_bar = dot(bars.mean, gain)
    add_scaled(bars.gains[i], innovation, bars.mean)
    if t >= run.burn:
        inverse = 1.0 / tape.variances[row, i]
        weighted = innovation * inverse if tape.kinds[row, i] == REGULAR else 0.0
        innovation_bar -= weighted
        bars.variances[i] += 0.5 * (weighted * weighted - inverse)
    bars.mean[run.core.states + i] = -innovation_bar


@inlined
def _contract(core: Core, cov: Matrix, i: int, gain: Vector, row: Vector, u: Vector, w: Vector) -> None:
    """u ← C̄ k and w ← C̄ r, over the rows that the update of series i changed."""
    m = core.states
    for lane in range(0, gain.size, LANES):
        first, second = zeros(), zeros()
        for j in range(m + core.series):
            if j < m or j > m + i:
                line = load(cov, (j, lane))
                first, second = fma(gain[j], line, first), fma(row[j], line, second)
        store(u, lane, first)
        store(w, lane, second)


@inlined
def _set_series(core: Core, cov: Matrix, i: int, half_row: Vector, variance_bar: float) -> None:
    """Put r̄/2 in the row and column of series i, and F̄ where they cross."""
    own = core.states + i
    assign(cov[own], 1.0, half_row)
    for j in range(core.states + core.series):
        cov[j, own] = half_row[j]
    cov[own, own] = variance_bar


@inlined
def _reverse_update_cov(run: Scaled, bars: Bars, t: int, here: int, i: int) -> None:
    core, tape, date = run.core, run.tape, slot(run.tape.kinds, t)
    gain, row, gain_bar = tape.gains[here, i], tape.rows[here, i], bars.gains[i]
    u, w, inverse = bars.row, core.spare, 1.0 / tape.variances[date, i]
    _contract(core, bars.cov, i, gain, row, u, w)
    add_scaled(gain_bar, 2.0 * row[core.states + i], u)
    add_scaled(gain_bar, -2.0, w)
    through_gain = bars.variances[i] - dot(gain_bar, gain) * inverse
    variance_bar = dot(gain, u)
    if tape.kinds[date, i] == DIFFUSE:
        assign(u, -1.0, u)
        _set_series(core, bars.cov, i, u, variance_bar)
        if tape.covs.shape[0]:
            _reverse_resolve(core, bars, i, gain, inverse, through_gain)
    else:
        scaled = tape.modes[here] != RESOLVING
        scale = run.scale if scaled else run.ones
        for lane in range(0, gain.size, LANES):
            share = times(load(gain_bar, lane), inverse)
            store(u, lane, fma(times(0.5, share), load(scale, lane), times(-1.0, load(u, lane))))
            if scaled:
                store(bars.scale, lane, fma(share, load(row, lane), load(bars.scale, lane)))
        _set_series(core, bars.cov, i, u, variance_bar + through_gain)
    clear(gain_bar)
    bars.variances[i] = 0.0


@kernel
def _reverse_resolve(core: Core, bars: Bars, i: int, gain: Vector, inverse: float, rest: float) -> None:
    """Reverse k = r∞/F∞ and C∞ ← C∞ − r∞ r∞'/F∞."""
    u = bars.row
    _contract(core, bars.diffuse, i, gain, gain, u, core.spare)
    variance_bar = dot(gain, u) + rest
    assign(u, -1.0, u)
    add_scaled(u, 0.5 * inverse, bars.gains[i])
    _set_series(core, bars.diffuse, i, u, variance_bar)


@inlined
def _reverse_observe_mean(run: Scaled, bars: Bars, t: int, here: int) -> None:
    core, mean, design = run.core, bars.mean, run.core.design
    if run.tape.moving_design.size:
        series = mean[core.states :]
        _add_outer(at(bars.system.design, t), run.tape.moving_design, series, run.tape.means[here, 0])
    intercept = at(bars.system.obs_intercept, t)
    for i in range(core.series):
        weight = mean[core.states + i]
        intercept[i] += weight
        for k in range(design.starts[i], design.starts[i + 1]):
            mean[design.columns[k]] += design.values[k] * weight


@kernel
def _reverse_observe_cov(run: Scaled, bars: Bars, cov: Matrix, t: int, here: int, part: int) -> None:
    """C̄ ← E' C̄ E with E = [I; Z], and clear the series' rows."""
    core, design, moving = run.core, run.core.design, run.tape.moving_design
    m, p = core.states, core.series
    for i in range(p):
        for k in range(design.starts[i], design.starts[i + 1]):
            column, value = design.columns[k], design.values[k]
            for row in range(m + p):
                cov[row, column] += value * cov[row, np.uint64(m + i)]
    if moving.size:
        for i in range(m, m + p):
            for j in range(m, m + p):
                cov[i, j] = 0.0
        _add_products(at(bars.system.design, t), moving, cov[m:], run.tape.covs[here, part * m :])
    for i in range(p):
        for k in range(design.starts[i], design.starts[i + 1]):
            add_scaled(cov[design.columns[k]], design.values[k], cov[m + i])
        clear(cov[m + i])


@kernel
def _reverse_scalar(run: Scaled, bars: Bars, first: int, stop: int, gain: float) -> None:
    """Reverse a settled stretch of one state and one series, held in registers."""
    system, innovations = run.core.system, run.tape.innovations
    design, transition = system.design[0, 0, 0], system.transition[0, 0, 0]
    closed, inverse = transition * (1.0 - gain * design), 1.0 / run.tape.variances[first, 0]
    state, gain_bar, squares = bars.mean[0], 0.0, 0.0
    for t in range(stop - 1, first - 1, -1):
        innovation = innovations[np.uint64(t), 0]
        at(bars.system.state_intercept, t)[0] += state
        at(bars.system.obs_intercept, t)[0] += innovation * inverse - transition * gain * state
        gain_bar += state * innovation
        squares += innovation * innovation
        state = closed * state + design * inverse * innovation
    bars.mean[0] = state
    bars.gains[0, 0] += transition * gain_bar
    bars.variances[0] += 0.5 * inverse * (squares * inverse - (stop - first))


@kernel
def _reverse_settled(run: Scaled, bars: Bars, start: int, last: int) -> int:
    """Reverse the settled stretch that ends at date `last`, and return the date whose gain it used."""
    source = last
    while run.tape.modes[source - start] == SETTLED:
        source -= 1
    gains = run.tape.gains[source - start]
    if run.core.states + run.core.series == 2 and not run.tape.means.shape[0]:
        _reverse_scalar(run, bars, source + 1, last + 1, gains[0, 0])
        return source
    for t in range(last, source, -1):
        _reverse_advance_mean(run, bars, t, t - start)
        for i in range(run.core.series - 1, -1, -1):
            _reverse_update_mean(run, bars, t, i, gains[i])
        _reverse_observe_mean(run, bars, t, t - start)
    return source


@inlined
def _reverse_full(run: Scaled, bars: Bars, t: int, here: int) -> None:
    core, tape, m = run.core, run.tape, run.core.states
    diffuse = tape.modes[here] != FULL and tape.covs.shape[0] > 0
    for i in range(m):
        add_scaled(bars.noise[i], 1.0, bars.cov[i])
    if noise_varies(core):
        _flush_noise(core, bars, t)
    _reverse_advance_mean(run, bars, t, here)
    _reverse_advance_cov(run, bars, bars.cov, t, here, 1)
    if diffuse:
        _reverse_advance_cov(run, bars, bars.diffuse, t, here, 3)
    if m > 1 and t % 4 == 0:
        symmetrize(bars.cov, m, core.right)
    for i in range(core.series - 1, -1, -1):
        kind = tape.kinds[slot(tape.kinds, t), i]
        if kind == REGULAR or kind == DIFFUSE:
            _reverse_update_mean(run, bars, t, i, tape.gains[here, i])
            _reverse_update_cov(run, bars, t, here, i)
    obs_cov = at(bars.system.obs_cov, t)
    for i in range(core.series):
        for j in range(core.series):
            obs_cov[i, j] += bars.cov[m + i, m + j]
    _reverse_observe_mean(run, bars, t, here)
    for part in range(0, 3 if diffuse else 1, 2):
        _reverse_observe_cov(run, bars, bars.diffuse if part else bars.cov, t, here, part)


@entry
def backward(run: Scaled, bars: Bars, start: int, stop: int) -> None:
    """Carry the bars from date `stop` back to `start`, over the tape of `forward(run, start, stop)`."""
    core, system = run.core, run.core.system
    compress(system.transition[0].T, bars.transposed, core.states)
    t = stop - 1
    while t >= start:
        if run.tape.modes[t - start] == SETTLED:
            t = _reverse_settled(run, bars, start, t)
        if system.design.shape[0] > 1:
            compress(system.design[t], core.design, core.states)
        if system.transition.shape[0] > 1:
            compress(system.transition[t].T, bars.transposed, core.states)
        _reverse_full(run, bars, t, t - start)
        t -= 1


@entry
def backward_start(core: Core, bars: Bars) -> None:
    """Reverse `start.begin`, whose moments `core` must hold."""
    m, transition = core.states, core.system.transition[0]
    stationary = False
    for i in range(m):
        bars.system.initial_state[i] = bars.mean[i]
        stationary |= core.groups[i] > 0
        for j in range(bars.cov.shape[1]):
            if j < m:
                bars.system.initial_cov[i, j] = bars.cov[i, j]
            if j >= m or not same_group(core, i, j):
                bars.cov[i, j] = 0.0
    if stationary:
        sum_stationary(core, transition.T, bars.mean, bars.cov)
        moved = core.square
        for i in range(m):
            clear(moved[i])
            for j in range(m):
                if transition[i, j] != 0.0 and same_group(core, i, j):
                    add_scaled(moved[i], transition[i, j], core.cov[j])
        for i in range(m):
            if core.groups[i] > 0:
                add_scaled(bars.noise[i], 1.0, bars.cov[i])
                bars.system.state_intercept[0, i] += bars.mean[i]
                assign(core.spare, bars.mean[i], core.mean)
                for j in range(m):
                    add_scaled(core.spare, 2.0 * bars.cov[i, j], moved[j])
                for j in range(m):
                    if core.groups[j] == core.groups[i]:
                        bars.system.transition[0, i, j] += core.spare[j]
    _flush_noise(core, bars, 0)
