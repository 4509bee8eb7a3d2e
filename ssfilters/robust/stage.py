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
x is then Kalman's correction for a larger P.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ssfilters._numba.compilation import allocating, inlined, kernel
from ssfilters._numba.plugins import plugin
from ssfilters._numba.records import flat
from ssfilters.arrays import Matrix, Vector
from ssfilters.core.stage import Stage
from ssfilters.kernels.step import Step, gain_change, total
from ssfilters.kernels.unpadded import add_into, copy_whole, fill, scale_into
from ssfilters.robust.family import StudentT
from ssfilters.robust.kernels.layout import (
    GROUP_COUNT,
    GROUPS,
    PERSISTENCE,
    SHIFT,
    THRESHOLD,
    VOLATILITY,
    setting,
    weight_of,
)
from ssfilters.robust.kernels.scores import score_in_turn, score_jointly
from ssfilters.robust.kernels.shocks import along
from ssfilters.robust.kernels.weights import LARGEST_LOG, UNSEEN, shared_odds, signed_discount

PARAMETERS = ("tail", "threshold", "shift", "volatility", "persistence")
# Those in which groups may differ.
BY_GROUP = PARAMETERS[1:4]
# Of P, in the S of sensors' logs.
PREDICTED_SHARE = 0.01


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
    fill(step.memory[2 * groups :][: step.state.size], 0.0)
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
    score_jointly(step, 0, setting(step, SHIFT, 0), step.memory[first:])


@kernel
def _agreement(step: Step, moves: Vector) -> float:
    """Return E: how far the series are surprised as by one shock. `moves` is zero before and after."""
    own, trace, spare = 0.0, 0.0, step.loop.scratch[0, 0]
    for i in range(step.observed.size):
        if step.observed[i]:
            inverse = 1.0 / math.sqrt(step.innovation_cov[i, i])
            shown = along(step.loop.last_noise, step.design[i], spare)
            surprise = signed_discount(step.innovation[i] * inverse, setting(step, THRESHOLD, 0)) * inverse
            own, trace = own + surprise * surprise * shown, trace + shown * inverse * inverse
            add_into(moves, surprise, step.design[i])
    joint = along(step.loop.last_noise, moves, spare)
    fill(moves, 0.0)
    return total(step.observed) * (joint - own) / trace if trace > UNSEEN else 0.0


@plugin(Step)
def robust_score_shared(step: Step) -> None:
    """Do so for several series. The state takes more of a surprise that they share."""
    first, shift = _open_date(step), setting(step, SHIFT, 0)
    odds = shared_odds(_agreement(step, step.memory[first:]))
    score_jointly(step, 0, shift * odds / (1.0 - shift + shift * odds), step.memory[first:])


@allocating
def _score_groups(step: Step) -> None:
    first, m, group = _open_date(step), step.state.size, _only_group(step)
    if group < 0:
        score_in_turn(step, step.memory[first : first + m], step.memory[first + m :])
        return
    fill(step.memory[first + m :], 0.0)
    score_jointly(step, group, setting(step, SHIFT, group), step.memory[first : first + m])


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
        weight = weight_of(step, j)
        weights += weight * step.observed[j]
        for i in range(m):
            step.gain[i, j] *= weight
    if groups > 1:
        add_into(flat(step.gain), 1.0, step.memory[2 * groups + m :])
    fill(step.scale, weights / total(step.observed) if weights > 0.0 else 1.0)
    scale_into(loop.jump, 1.0, step.memory[2 * groups :])
    if loop.has_added_cov[0]:
        add_into(flat(loop.jump_cov), 1.0, flat(loop.added_cov))
    copy_whole(loop.jump_cov, loop.added_cov)
    loop.has_added_cov[0] = 1.0


@plugin(Step)
def robust_volatility(step: Step) -> None:
    """Move each λ by its score, and put all covariances on the new volatility."""
    groups, factors = int(step.settings[GROUP_COUNT]), step.loop.noise_factors
    logs, before = step.memory[:groups], factors[0] if factors[0] > 0.0 else 1.0
    for group in range(groups):
        moved = (
            step.settings[PERSISTENCE] * logs[group]
            + setting(step, VOLATILITY, group) * step.memory[groups + group]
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
