"""The robust stage's density, weights and shift at one date, for one group or for several in turn."""

import math

import numpy as np

from ssfilters._numba.compilation import allocating, inlined
from ssfilters._numba.lanes import LANES
from ssfilters._numba.records import flat
from ssfilters.arrays import Integers, Matrix, Stack, Vector
from ssfilters.kernels.products import add_scaled, assign, clear
from ssfilters.kernels.step import Step, joseph_update
from ssfilters.kernels.unpadded import add_into, copy_vector, copy_whole, fill, inner, scale_into
from ssfilters.robust.kernels.layout import (
    GROUP_COUNT,
    GROUPS,
    PERSISTENCE,
    SHIFT,
    TAIL,
    THRESHOLD,
    VOLATILITY,
    members,
    setting,
    weight_of,
)
from ssfilters.robust.kernels.shocks import joint_shock, scalar_shock
from ssfilters.robust.kernels.student import student_constant, student_surprise
from ssfilters.robust.kernels.weights import MOST_FREEDOM


@inlined
def _judge(step: Step, group: int, count: int, distance: float, shift: float) -> tuple[float, float]:
    """Note a group's score for the volatility. Returns 1 − w, and the factor on x x' before λ has moved."""
    settings, groups = step.settings, int(step.settings[GROUP_COUNT])
    freedom = 1.0 / (settings[TAIL] + 1.0 / MOST_FREEDOM)
    score = step.memory[groups + group] = (freedom + count) * distance / (freedom + distance) / count - 1.0
    change = (settings[PERSISTENCE] - 1.0) * step.memory[group] + setting(step, VOLATILITY, group) * score
    ratio = min(distance / (count * setting(step, THRESHOLD, group) ** 2), 1e100) ** 2
    discount = step.report[1 + groups + group] = ratio / (1.0 + ratio)
    return discount, shift * (1.0 - shift) * math.exp(-change)


@allocating
def score_jointly(step: Step, group: int, share: float, shift: Vector) -> None:
    """Score the only group observed, whose innovations the Kalman update has already whitened."""
    loop, tail, count, last, distance, log_determinant = step.loop, step.settings[TAIL], 0, 0, 0.0, 0.0
    for i in range(step.observed.size):
        if step.observed[i]:
            count, last = count + 1, i
            distance += loop.innovations[i] ** 2 / loop.variances[i]
            log_determinant += math.log(loop.variances[i])
    if not count:
        return fill(flat(loop.jump_cov), 0.0)
    loop.density[0] = student_constant(tail, count) - 0.5 * (
        log_determinant + student_surprise(tail, count, distance)
    )
    discount, widening = _judge(step, group, count, distance, share)
    if discount * share == 0.0:
        return fill(flat(loop.jump_cov), 0.0)
    if not (count == 1 and scalar_shock(step, group, last, discount * step.innovation[last], shift)):
        rows, table = np.empty(step.observed.size, np.int64), np.zeros((1, count + 1, count))[0]
        members(step, group, rows)
        for a in range(count):
            table[count, a] = discount * step.innovation[rows[a]]
            for b in range(count):
                table[a, b] = step.precision[rows[a], rows[b]]
        joint_shock(step, group, rows[:count], table[:count], table[count], shift)
    for i in range(shift.size):
        scale_into(loop.jump_cov[i], widening * shift[i], shift)
    return scale_into(shift, share, shift)


@inlined
def _whiten(
    step: Step, rows: Integers, table: Matrix, mean: Vector, whitened: Matrix, inverse: Matrix
) -> float:
    """Factorise a group's covariance as L L', and return d. If values are drawn, first set its innovations.

    `whitened` gets L⁻¹ times its rows of `table`, less those of the identity, and `inverse` gets L⁻¹.
    """
    loop, m, distance = step.loop, step.state.size, 0.0
    for a in range(rows.size):
        i, own, value = rows[a], whitened[a], -mean[m + rows[a]]
        assign(own, 1.0, table[m + i])
        clear(inverse[a])
        own[mean.size + i], inverse[a, a] = own[mean.size + i] - 1.0, 1.0
        for b in range(a):
            weight = whitened[b, m + i]
            add_scaled(own, -weight, whitened[b])
            add_scaled(inverse[a], -weight, inverse[b])
            value -= weight * loop.innovations[rows[b]] / math.sqrt(loop.variances[rows[b]])
        loop.variances[i], root = own[m + i], math.sqrt(own[m + i])
        if loop.drawn[0]:
            step.innovation[i] = root * loop.shocks[i] - value
        loop.innovations[i] = value + step.innovation[i]
        distance += (loop.innovations[i] / root) ** 2
        assign(own, 1.0 / root, own)
        assign(inverse[a], 1.0 / root, inverse[a])
    return distance


@inlined
def _take_group(
    step: Step, group: int, rows: Integers, discount: float, widening: float, room: Stack
) -> None:
    """Update the joint moments and the gain, in the rows of the states and of the later groups."""
    loop, (m, p), table, whitened = step.loop, step.gain.shape, room[0], room[1]
    width = (m + p + LANES - 1) & -LANES
    mean, shock, change = room[2, 0][:width], room[2, 1][:width], room[3, 0]
    for i in range(p):
        shock[m + i] = inner(step.design[i], shock)
    add_scaled(mean, setting(step, SHIFT, group), shock)
    for a in range(rows.size):
        value = loop.innovations[rows[a]] / math.sqrt(loop.variances[rows[a]])
        add_scaled(mean, (1.0 - discount) * value, whitened[a])
        assign(change, discount - 1.0, whitened[a])
        assign(change[:width], 1.0 + discount, change)
        for i in range(m + p):
            if i < m or step.settings[GROUPS + i - m] > group:
                add_scaled(table[i], whitened[a, i], change)
                if a == 0:
                    add_scaled(table[i][:width], widening * shock[i], shock)


@allocating
def score_in_turn(step: Step, shift: Vector, excess: Vector) -> None:
    """Score and update group by group. `excess` gets the gain that results, less K times the weights.

    A row of the table holds that of the joint vector's covariance, and then that of its gain, each padded.
    """
    loop, (m, p), tail = step.loop, step.gain.shape, step.settings[TAIL]
    width, listed = (m + p + LANES - 1) & -LANES, np.empty(p, np.int64)
    room = np.zeros((5, m + p, width + (p + LANES - 1) & -LANES))
    table, mean, shock, inverse = room[0], room[2, 0][:width], room[2, 1][:m], room[4]
    for i in range(m):
        copy_vector(step.cov[i], table[i])
        for j in range(p):
            table[i, m + j] = table[m + j, i] = step.cross_cov[i, j]
    for j in range(p):
        scale_into(table[m + j][m:], 1.0, step.innovation_cov[j])
    loop.density[0], constant, size = 0.0, 0.0, 0
    for group in range(int(step.settings[GROUP_COUNT])):
        k = members(step, group, listed)
        if not k:
            continue
        rows, constant, size = listed[:k], constant if k == size else student_constant(tail, k), k
        distance = _whiten(step, rows, table, mean, room[1], inverse)
        loop.density[0] += constant - 0.5 * student_surprise(tail, k, distance)
        for a in range(k):
            loop.density[0] -= 0.5 * math.log(loop.variances[rows[a]])
        discount, widening = _judge(step, group, k, distance, setting(step, SHIFT, group))
        if not (k == 1 and scalar_shock(step, group, rows[0], discount * loop.innovations[rows[0]], shock)):
            own = np.zeros((1, k + 1, k))[0]
            for a in range(k):
                own[k, a] = discount * (step.innovation[rows[a]] - mean[m + rows[a]])
                for n in range(k):
                    add_into(own[a], inverse[n, a], inverse[n])
            joint_shock(step, group, rows, own[:k], own[k], shock)
        _take_group(step, group, rows, discount, widening, room)
    # What that update has beyond the one with its gain is added when the stage changes the gain.
    for i in range(m):
        copy_vector(table[i][width:], step.gain[i])
        shift[i] = mean[i] - inner(step.gain[i], step.innovation)
    joseph_update(step)
    for i in range(m):
        scale_into(loop.jump_cov[i], 1.0, table[i])
        for j in range(p):
            excess[i * p + j] = table[i, width + j] - weight_of(step, j) * loop.kalman_gain[i, j]
    add_into(flat(loop.jump_cov), -1.0, flat(step.filtered_cov))
    copy_whole(loop.kalman_gain, step.gain)
