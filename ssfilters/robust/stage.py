"""The robust stage: a Student-t density, a weight on the gain, and a variance that follows the data.

For a group of k series with innovation v, scale matrix F and d = v'F⁻¹v:

    w = 1 / (1 + (d / (k·threshold²))²)                     the weight on the gain
    x = S Z'(Z S Z')⁺ (1 − w) v                             the rest of v, as a shock to the state
    a ← a + w K v + shift·x       P ← Joseph(w K) + shift (1 − shift) x x'
    λ ← persistence·λ + volatility·((ν + k) d/(ν + d) − k)/k       with ν = 1/(tail + 1/30)

All covariances are multiplied by e^λ. Several groups go in turn. Each has its own λ for its noise, and the
state takes a mean of their e^λ with weights e^(−2λ), so that one noisy sensor hardly moves it.

One group of several series judges `shift` anew at each date. With c each series' own 1 − w, signed as its
innovation, and A = Z S Z' in units of their standard deviations, the log odds of a shift rise by

    E = Σ_{i≠j} cᵢ Aᵢⱼ cⱼ / mean(Aᵢᵢ)                        levelled off by `shared_odds`

That x divides by the slope Z. Where the slope changes with the state or the date it may be next to zero, and
x is then `_plausible_shock`.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ssfilters._numba.compilation import allocating, inlined, kernel
from ssfilters._numba.lanes import LANES
from ssfilters._numba.plugins import plugin
from ssfilters._numba.records import flat
from ssfilters.arrays import Integers, Matrix, Stack, Vector
from ssfilters.core.stage import Stage
from ssfilters.kernels.products import add_scaled, assign, clear
from ssfilters.kernels.step import Step, gain_change, invert_in_place, joseph_update, multiply_into, total
from ssfilters.kernels.unpadded import add_into, copy_vector, copy_whole, inner, scale_into
from ssfilters.robust.family import StudentT
from ssfilters.robust.kernels.student import student_constant, student_surprise
from ssfilters.robust.kernels.weights import LARGEST_LOG, MOST_FREEDOM, UNSEEN, shared_odds, signed_discount

PARAMETERS = ("tail", "threshold", "shift", "volatility", "persistence")
# Those in which groups may differ.
BY_GROUP = PARAMETERS[1:4]
# Places in `Step.settings`. Each series' group follows them, and then each group's own threshold, shift and
# volatility, if they have their own. A last such row says which groups' slopes change, if any does.
TAIL, THRESHOLD, SHIFT, VOLATILITY, PERSISTENCE, GROUP_COUNT, GROUPS = range(7)
# A slope that changes is not trusted past so many of the state's standard deviations.
_TRUSTED = 5.0
# Of P, in the S of sensors' logs.
PREDICTED_SHARE = 0.01


@inlined
def _setting(step: Step, place: int, group: int) -> float:
    """Return a group's threshold, shift or volatility."""
    first = GROUPS + step.observed.size
    if step.settings.size == first:
        return float(step.settings[place])
    return float(step.settings[first + (place - THRESHOLD) * int(step.settings[GROUP_COUNT]) + group])


@inlined
def _judge(step: Step, group: int, count: int, distance: float, shift: float) -> tuple[float, float]:
    """Note a group's score for the volatility. Returns 1 − w, and the factor on x x' before λ has moved."""
    settings, groups = step.settings, int(step.settings[GROUP_COUNT])
    freedom = 1.0 / (settings[TAIL] + 1.0 / MOST_FREEDOM)
    score = step.memory[groups + group] = (freedom + count) * distance / (freedom + distance) / count - 1.0
    change = (settings[PERSISTENCE] - 1.0) * step.memory[group] + _setting(step, VOLATILITY, group) * score
    ratio = min(distance / (count * _setting(step, THRESHOLD, group) ** 2), 1e100) ** 2
    discount = step.report[1 + groups + group] = ratio / (1.0 + ratio)
    return discount, shift * (1.0 - shift) * math.exp(-change)


@inlined
def _along(cov: Matrix, row: Vector, out: Vector) -> float:
    """out ← C z, and return z'C z."""
    for i in range(row.size):
        out[i] = 0.0
    for i in range(row.size):
        if row[i] != 0.0:
            add_into(out, row[i], cov[i])
    return inner(row, out)


@kernel
def _shown(step: Step, cov: Matrix, rows: Integers, cross: Matrix, shown: Matrix) -> bool:
    """cross ← Z C and shown ← Z C Z' over these series. Returns whether C shows in any of them."""
    seen = False
    for a in range(rows.size):
        shown[a, a] = _along(cov, step.design[rows[a]], cross[a])
        for b in range(a):
            shown[a, b] = shown[b, a] = inner(step.design[rows[b]], cross[a])
        seen |= shown[a, a] > UNSEEN * step.innovation_cov[rows[a], rows[a]]
    return seen


@inlined
def _slope_changes(step: Step, group: int) -> bool:
    place = GROUPS + step.observed.size + (PERSISTENCE - THRESHOLD) * int(step.settings[GROUP_COUNT]) + group
    return bool(place < step.settings.size and step.settings[place] > 0.0)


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
def _joint_shock(
    step: Step, group: int, rows: Integers, precision: Matrix, errors: Vector, out: Vector
) -> None:
    """out ← S Z'(Z S Z')⁺ v. Where no shock can give v, it is the nearest in the metric of F⁻¹."""
    m, k = out.size, rows.size
    room, states = np.zeros((6, k, k)), np.zeros((3, max(m, k), m))
    if _slope_changes(step, group):
        _plausible_shock(step, rows, _setting(step, SHIFT, group), errors, room, out)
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
def _scalar_shock(step: Step, group: int, series: int, error: float, out: Vector) -> bool:
    """`_joint_shock` for one series with a steady slope, if the last shock shows. Returns whether it served.

    It allocates nothing, which makes a forecast 1.5 times as fast.
    """
    shown = _along(step.loop.last_noise, step.design[series], out)
    scale_into(out, error / shown, out)
    return bool(shown > UNSEEN * step.innovation_cov[series, series] and not _slope_changes(step, group))


@inlined
def _members(step: Step, group: int, rows: Integers) -> int:
    """List the observed series of a group, and return their count."""
    count = 0
    for i in range(rows.size):
        if step.observed[i] and step.settings[GROUPS + i] == group:
            rows[count], count = i, count + 1
    return count


@allocating
def _score_jointly(step: Step, group: int, share: float, shift: Vector) -> None:
    """Score the only group observed, whose innovations the Kalman update has already whitened."""
    loop, tail, count, last, distance, log_determinant = step.loop, step.settings[TAIL], 0, 0, 0.0, 0.0
    for i in range(step.observed.size):
        if step.observed[i]:
            count, last = count + 1, i
            distance += loop.innovations[i] ** 2 / loop.variances[i]
            log_determinant += math.log(loop.variances[i])
    if not count:
        return
    loop.density[0] = student_constant(tail, count) - 0.5 * (
        log_determinant + student_surprise(tail, count, distance)
    )
    discount, widening = _judge(step, group, count, distance, share)
    if discount * share == 0.0:
        return
    if not (count == 1 and _scalar_shock(step, group, last, discount * step.innovation[last], shift)):
        rows, table = np.empty(step.observed.size, np.int64), np.zeros((1, count + 1, count))[0]
        _members(step, group, rows)
        for a in range(count):
            table[count, a] = discount * step.innovation[rows[a]]
            for b in range(count):
                table[a, b] = step.precision[rows[a], rows[b]]
        _joint_shock(step, group, rows[:count], table[:count], table[count], shift)
    for i in range(shift.size):
        scale_into(loop.jump_cov[i], widening * shift[i], shift)
    scale_into(shift, share, shift)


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
    add_scaled(mean, _setting(step, SHIFT, group), shock)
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
def _score_in_turn(step: Step, shift: Vector, excess: Vector) -> None:
    """Score and update group by group. `excess` gets the gain that results, less K times the weights.

    A row of the table holds that of the joint vector's covariance, and then that of its gain, each padded.
    """
    loop, (m, p), tail = step.loop, step.gain.shape, step.settings[TAIL]
    width, members = (m + p + LANES - 1) & -LANES, np.empty(p, np.int64)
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
        k = _members(step, group, members)
        if not k:
            continue
        rows, constant, size = members[:k], constant if k == size else student_constant(tail, k), k
        distance = _whiten(step, rows, table, mean, room[1], inverse)
        loop.density[0] += constant - 0.5 * student_surprise(tail, k, distance)
        for a in range(k):
            loop.density[0] -= 0.5 * math.log(loop.variances[rows[a]])
        discount, widening = _judge(step, group, k, distance, _setting(step, SHIFT, group))
        if not (k == 1 and _scalar_shock(step, group, rows[0], discount * loop.innovations[rows[0]], shock)):
            own = np.zeros((1, k + 1, k))[0]
            for a in range(k):
                own[k, a] = discount * (step.innovation[rows[a]] - mean[m + rows[a]])
                for n in range(k):
                    add_into(own[a], inverse[n, a], inverse[n])
            _joint_shock(step, group, rows, own[:k], own[k], shock)
        _take_group(step, group, rows, discount, widening, room)
    # What that update has beyond the one with its gain is added when the stage changes the gain.
    for i in range(m):
        copy_vector(table[i][width:], step.gain[i])
        shift[i] = mean[i] - inner(step.gain[i], step.innovation)
    joseph_update(step)
    for i in range(m):
        scale_into(loop.jump_cov[i], 1.0, table[i])
        for j in range(p):
            excess[i * p + j] = table[i, width + j] - _weight(step, j) * loop.kalman_gain[i, j]
    add_into(flat(loop.jump_cov), -1.0, flat(step.filtered_cov))
    copy_whole(loop.kalman_gain, step.gain)


@inlined
def _weight(step: Step, series: int) -> float:
    return float(1.0 - step.report[1 + int(step.settings[GROUP_COUNT] + step.settings[GROUPS + series])])


@inlined
def _state_log_volatility(logs: Vector) -> float:
    if logs.size == 1:
        return float(logs[0])
    precision, squares = 0.0, 0.0
    for value in logs:
        inverse = math.exp(-value)
        precision, squares = precision + inverse, squares + inverse * inverse
    return math.log(precision / squares)


@inlined
def _open_date(step: Step) -> int:
    """Report the volatilities, clear the shift, and return where that lies in `memory`.

    `memory` holds each group's λ and last score, then the shift, and with several groups the gain's excess.
    `report` gets the state's λ, each group's λ, and each group's 1 − w.
    """
    groups = int(step.settings[GROUP_COUNT])
    step.report[0] = _state_log_volatility(step.memory[:groups])
    for group in range(groups):
        step.report[1 + group] = step.memory[group]
    for i in range(step.state.size):
        step.memory[2 * groups + i] = 0.0
    return 2 * groups


@kernel
def _only_group(step: Step) -> int:
    """Return the group of all the observed series, or −1 if they are of several."""
    found = -1
    for i in range(step.observed.size):
        if step.observed[i]:
            if found >= 0 and step.settings[GROUPS + i] != found:
                return -1
            found = int(step.settings[GROUPS + i])
    return found if found > 0 else 0


@plugin(Step)
def robust_score(step: Step) -> None:
    """Take the date's density, and work out the weight and the shift.

    Earlier releases' files name this for several series too.
    """
    first = _open_date(step)
    _score_jointly(step, 0, _setting(step, SHIFT, 0), step.memory[first:])


@kernel
def _agreement(step: Step, moves: Vector) -> float:
    """Return E: how far the series are surprised as by one shock. `moves` is zero before and after."""
    own, trace, spare = 0.0, 0.0, step.loop.scratch[0, 0]
    for i in range(step.observed.size):
        if step.observed[i]:
            spread, shown = (
                math.sqrt(step.innovation_cov[i, i]),
                _along(step.loop.last_noise, step.design[i], spare),
            )
            surprise = signed_discount(step.innovation[i] / spread, _setting(step, THRESHOLD, 0)) / spread
            own, trace = own + surprise * surprise * shown, trace + shown / (spread * spread)
            add_into(moves, surprise, step.design[i])
    joint = _along(step.loop.last_noise, moves, spare)
    for j in range(moves.size):
        moves[j] = 0.0
    return total(step.observed) * (joint - own) / trace if trace > UNSEEN else 0.0


@plugin(Step)
def robust_score_shared(step: Step) -> None:
    """Do so for several series. The state takes more of a surprise that they share."""
    first, shift = _open_date(step), _setting(step, SHIFT, 0)
    odds = shared_odds(_agreement(step, step.memory[first:]))
    _score_jointly(step, 0, shift * odds / (1.0 - shift + shift * odds), step.memory[first:])


@allocating
def _score_groups(step: Step) -> None:
    first, m, group = _open_date(step), step.state.size, _only_group(step)
    if group < 0:
        _score_in_turn(step, step.memory[first : first + m], step.memory[first + m :])
        return
    for i in range(first + m, step.memory.size):
        step.memory[i] = 0.0
    _score_jointly(step, group, _setting(step, SHIFT, group), step.memory[first : first + m])


@plugin(Step)
def robust_score_in_turn(step: Step) -> None:
    """Do so for each of several groups."""
    _score_groups(step)


@plugin(Step)
def robust_score_reading(step: Step) -> None:
    """Do so for sensors' logs, with a share of P added to S.

    A step between readings is so short that its shock hardly shows in a position, and S alone would explain
    an innovation there by an absurd speed.
    """
    # No shock has led to a log's first reading.
    shock, kept = step.loop.last_noise, 1.0 if step.loop.noise_factors[0] > 0.0 else 0.0
    for i in range(step.state.size):
        for j in range(step.state.size):
            shock[i, j] = kept * shock[i, j] + PREDICTED_SHARE * step.cov[i, j]
    _score_groups(step)


@gain_change
def robust_gain(step: Step) -> None:
    """Weight the gain so far, and add the shift."""
    loop, groups, (m, p), weights = step.loop, int(step.settings[GROUP_COUNT]), step.gain.shape, 0.0
    for j in range(p):
        weight = _weight(step, j)
        weights += weight * step.observed[j]
        for i in range(m):
            step.gain[i, j] *= weight
            step.gain[i, j] += step.memory[2 * groups + m + i * p + j] if groups > 1 else 0.0
    for i in range(m):
        step.scale[i] = weights / total(step.observed) if weights > 0.0 else 1.0
        loop.jump[i] = step.memory[2 * groups + i]
    if loop.has_added_cov[0]:
        add_into(flat(loop.jump_cov), 1.0, flat(loop.added_cov))
    copy_whole(loop.jump_cov, loop.added_cov)
    flat(loop.jump_cov)[:] = 0.0
    loop.has_added_cov[0] = 1.0


@plugin(Step)
def robust_volatility(step: Step) -> None:
    """Move each λ by its score, and put all covariances on the new volatility."""
    groups, factors = int(step.settings[GROUP_COUNT]), step.loop.noise_factors
    logs, before = step.memory[:groups], factors[0] if factors[0] > 0.0 else 1.0
    for group in range(groups):
        moved = (
            step.settings[PERSISTENCE] * logs[group]
            + _setting(step, VOLATILITY, group) * step.memory[groups + group]
        )
        logs[group], step.memory[groups + group] = min(max(moved, -LARGEST_LOG), LARGEST_LOG), 0.0
    for i in range(step.observed.size):
        factors[1 + i] = math.exp(logs[int(step.settings[GROUPS + i])]) if groups > 1 or not i else factors[1]
    factors[0] = math.exp(_state_log_volatility(logs)) if groups > 1 else factors[1]
    scale_into(flat(step.filtered_cov), factors[0] / before, flat(step.filtered_cov))


def by_group(values: Mapping[str, float], kind: str, names: Sequence[str]) -> list[float]:
    """Return each group's threshold, shift or volatility."""
    return [values[kind] if kind in values else values[f"{kind}.{name}"] for name in names]


def group_settings(settings: Vector, series: int) -> Matrix:
    """Return each group's threshold, shift and volatility, and 1 if its slope changes, as its column."""
    table, own = np.zeros((len(BY_GROUP) + 1, int(settings[GROUP_COUNT]))), settings[GROUPS + series :]
    table[:-1] = settings[THRESHOLD : VOLATILITY + 1, None]
    table.flat[: own.size] = own
    return table


def robust_stage(
    values: Mapping[str, float],
    groups: Sequence[int],
    names: Sequence[str],
    states: int,
    logs: bool = False,
    changing: Sequence[int] = (),
    estimated: Sequence[int] = (),
) -> Stage:
    """Return the stage. `groups` has each series' group, as a position in `names`.

    Where each group has its own value, `values` holds them as "threshold.<name>" and so on. `logs` says that
    the dates are sensors' readings. `changing` are the groups whose slope can vanish, and
    `estimated` is `StudentT`'s.
    """
    own = [by_group(values, kind, names) for kind in BY_GROUP]
    shared = {**values, **{kind: row[0] for kind, row in zip(BY_GROUP, own, strict=True)}}
    extra = [] if set(BY_GROUP) <= set(values) and not changing else [value for row in own for value in row]
    extra += [group in changing for group in range(len(names))] if changing else []
    count, suffixes = len(names), [f".{name}" * (len(names) > 1) for name in names]
    reports = [
        "log_volatility.state",
        *(kind + s for kind in ("log_volatility", "discount") for s in suffixes),
    ]
    score = robust_score_shared if len(groups) > 1 and not changing else robust_score
    return Stage(
        correct=robust_gain,
        settings=np.array([*(shared[name] for name in PARAMETERS), count, *groups, *extra], dtype=float),
        memory=np.zeros(2 * count + states + states * len(groups) * (count > 1)),
        reports=tuple(reports),
        feeds_back=bool(values["tail"] or min(own[0]) < math.inf or any(own[2])),
        widen=robust_volatility,
        score=robust_score_reading if logs else robust_score_in_turn if count > 1 else score,
        family=StudentT(values["tail"], tuple(groups), tuple(estimated)),
    )
