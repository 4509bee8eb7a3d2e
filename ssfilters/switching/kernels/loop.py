"""The switching filter: each pair of regimes takes the general loop's own update and prediction."""

import math

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.plugins import plugin
from ssfilters._numba.records import Record, at, call, sibling
from ssfilters.arrays import Integers, Matrix, Stack, Vector
from ssfilters.kernels.fast_loop import slot
from ssfilters.kernels.general_loop import (
    LoopArguments,
    open_date,
    predict,
    record_date,
    restart,
    scale_noises,
    update,
    widen,
)
from ssfilters.kernels.predict import has_steady_state, load_obs_noise
from ssfilters.kernels.products import exchange
from ssfilters.kernels.step import LENGTH
from ssfilters.kernels.unpadded import copy_corner, copy_vector
from ssfilters.kernels.update import REGULAR, SINGULAR
from ssfilters.kernels.workspace import CLOCK, DATE, UNRESOLVED, Fault, report
from ssfilters.switching.kernels.chain import LOGITS, settle
from ssfilters.switching.kernels.mixture import Mixture, add_spread, apply_chain, branch, merge, nearest_turn


class Switch(Record):
    """The `outer` pass holds the data, and gets the whole mixture's figures if it `describes` them."""

    outer: LoopArguments
    mix: Mixture
    # The addresses of each regime's pass, and of any that draws values.
    regimes: Integers
    drawing: Integers
    # By date, the uniform draw that chooses a pair.
    choices: Vector
    # 1 if the chosen pair is taken as true, and no values are drawn.
    commits: Integers
    # The addresses of the plug-ins of these names.
    observe: int
    move: int
    describes: Integers
    # How many reports the regimes' own rules have in common.
    reports: int
    # The variance of an innovation over its squared scale.
    variance: Vector
    # By pair: its weight before the update, its log density, and its row of `_figures`.
    priors: Vector
    densities: Vector
    figures: Matrix
    pooled: Vector
    # By regime and series, the sums over dates of the filtered probability, and of that over the variance.
    counts: Matrix
    precisions: Matrix
    # For the smoother, if they have rows. By date and pair: its weight, its share and its figures; and its
    # branch before the move and after it, and the T between.
    updates: Stack
    moves: Stack


@inlined
def _exchange_rows(matrix: Matrix, rows: int, size: int, kept: Vector, first: int, saving: bool) -> int:
    for i in range(rows):
        first = exchange(matrix[i], size, kept, first, saving)
    return first


@kernel
def _whole(matrix: Matrix, kept: Vector, first: int, saving: bool) -> int:
    return _exchange_rows(matrix, matrix.shape[0], matrix.shape[1], kept, first, saving)


@kernel
def _transfer(run: LoopArguments, mean: Vector, cov: Matrix, row: Vector, saving: bool) -> None:
    """Copy these moments and the rest of a pass's state to a branch, or back from it."""
    work, step, m = run.work, run.step, run.work.states
    first = _exchange_rows(cov, m, m, row, exchange(mean, m, row, 0, saving), saving)
    diffuse = row.size - 1 - m - m * m
    if first < diffuse:
        first = _whole(step.transition, row, _whole(step.previous_cov, row, first, saving), saving)
        first = _whole(step.loop.last_noise, row, first, saving)
        first = exchange(step.loop.noise_factors, 1 + work.series, row, first, saving)
        exchange(run.memory, run.memory.size, row, first, saving)
    first = exchange(work.counters, 1, row, diffuse, saving)
    if work.counters[UNRESOLVED] > 0:
        _exchange_rows(work.diffuse, m, m, row, exchange(work.reach, m, row, first, saving), saving)


@kernel
def _figures(run: LoopArguments, reports: int, row: Vector, saving: bool) -> int:
    """Copy a step's figures to a row, or back. Returns where those begin that have seen the date's values."""
    step, m, p = run.step, run.work.states, run.work.series
    first = exchange(step.loop.variances, p, row, exchange(step.loop.innovations, p, row, 0, saving), saving)
    first = _whole(step.innovation_cov, row, exchange(run.forecast, p, row, first, saving), saving)
    first = _whole(step.cov, row, exchange(step.state, m, row, first, saving), saving)
    later = _whole(step.design, row, first, saving)
    first = _whole(step.filtered_cov, row, exchange(step.filtered_state, m, row, later, saving), saving)
    first = exchange(step.scale, m, row, _whole(step.gain, row, first, saving), saving)
    exchange(run.reports, reports, row, first, saving)
    return later


@inlined
def _regime(switch: Switch, j: int) -> LoopArguments:
    run: LoopArguments = sibling(switch.outer, switch.regimes[j])
    return run


@kernel
def _update_pair(switch: Switch, run: LoopArguments, pair: int, t: int) -> None:
    work, factors = run.work, run.step.loop.noise_factors
    _transfer(run, work.mean, work.cov, at(switch.mix.branches, pair), False)
    work.counters[CLOCK], work.fault[0] = switch.outer.work.counters[CLOCK], 0
    copy_vector(switch.outer.endog[t], run.endog[t])
    if factors[0] > 0.0:
        scale_noises(work, factors)
    elif run.stages.shape[0]:
        load_obs_noise(work, t)
    update(run, t, False)


@inlined
def _chosen(switch: Switch, t: int) -> int:
    left, chosen, k = switch.choices[t], 0, switch.regimes.size
    for pair in range(k * k):
        if switch.mix.weights[pair // k, pair % k] > 0.0 and left >= 0.0:
            chosen, left = pair, left - switch.mix.weights[pair // k, pair % k]
    return chosen


@kernel
def _draw(switch: Switch, t: int) -> None:
    """Put a draw from the mixture in place of the date's values."""
    outer, k, chosen = switch.outer, switch.regimes.size, _chosen(switch, t)
    run = sibling(outer, switch.drawing[chosen % k])
    run.work.counters[CLOCK] = outer.work.counters[CLOCK]
    open_date(run, t, False)
    _update_pair(switch, run, chosen, t)
    copy_vector(run.history.values[0], outer.endog[t])
    report(outer.work, run.work.fault[0], t, run.work.fault[2])


@kernel
def _pool(switch: Switch, t: int, run: LoopArguments) -> None:
    """Give the outer pass the mixture's figures. `run` is a regime's that has taken the values."""
    outer, mix, figures, pooled = switch.outer, switch.mix, switch.figures, switch.pooled
    k, m, p, count = mix.filtered.size, mix.states, outer.work.series, switch.reports
    later = _figures(run, count, pooled, True)
    state, nearest = 3 * p + p * p, at(figures, figures.shape[0] - 1)
    copy_vector(pooled, nearest)
    for n in range(pooled.size):
        pooled[n] = 0.0
    for n in range(count, outer.reports.size):
        outer.reports[n] = 0.0
    for pair in range(k * k):
        row, prior, weight = at(figures, pair), switch.priors[pair], mix.weights[pair // k, pair % k]
        if prior > 0.0:
            for n in range(m):
                row[state + n] = nearest_turn(row[state + n], nearest[state + n], mix.turns[n])
                row[later + n] = nearest_turn(row[later + n], nearest[later + n], mix.turns[n])
            first = count + 2 * k + pair * (1 + 4 * p)
            outer.reports[first] = prior
            for i in range(p):
                row[2 * p + i] = nearest_turn(row[2 * p + i], nearest[2 * p + i], run.periods[i])
                outer.reports[first + 1 + 3 * p + i] = row[3 * p + i * (p + 1)]
            exchange(row, 3 * p, outer.reports, first + 1, True)
            for n in range(pooled.size):
                pooled[n] += row[n] * (prior if n < later else weight)
            outer.reports[count + pair % k] += prior
            outer.reports[count + k + pair % k] += weight
    for n in range(3 * p, state):
        pooled[n] *= switch.variance[0]
    for pair in range(k * k):
        if switch.priors[pair] > 0.0:
            row = at(figures, pair)
            add_spread(row, switch.priors[pair], 2 * p, p, pooled)
            add_spread(row, switch.priors[pair], state, m, pooled)
            add_spread(row, mix.weights[pair // k, pair % k], later, m, pooled)
    _figures(outer, count, pooled, False)
    copy_vector(run.step.observed, outer.step.observed)
    history, own, row = outer.history, slot(run.history.kinds, t), slot(outer.history.kinds, t)
    for i in range(p):
        history.kinds[row, i], history.values[row, i] = run.history.kinds[own, i], run.history.values[own, i]
        history.innovations[row, i] = history.values[row, i] - outer.forecast[i]
        history.variances[row, i] = outer.step.innovation_cov[i, i]


@kernel
def _weigh(switch: Switch, largest: float) -> float:
    """Turn the weights into those given the date's values, and return the values' log density."""
    mix, k, p, total = switch.mix, switch.regimes.size, switch.counts.shape[1], 0.0
    for pair in range(k * k):
        weight = switch.priors[pair] and switch.priors[pair] * math.exp(switch.densities[pair] - largest)
        mix.weights[pair // k, pair % k], total = weight, total + weight
    for j in range(k):
        mix.filtered[j] = 0.0
        for i in range(k):
            weight = mix.weights[i, j] = mix.weights[i, j] / total
            mix.filtered[j] += weight
            for n in range(p):
                if weight > 0.0 and switch.figures[i * k + j, p + n] > 0.0:
                    switch.counts[j, n] += weight
                    switch.precisions[j, n] += weight / switch.figures[i * k + j, p + n]
    return largest + math.log(total)


@inlined
def _singular_series(switch: Switch, run: LoopArguments, pair: int, t: int) -> int:
    """Note the variances of the pair's regular values, and count those that have none."""
    kinds, p, count = at(run.history.kinds, slot(run.history.kinds, t)), run.work.series, 0
    for i in range(p):
        switch.figures[pair, p + i] = run.step.loop.variances[i] * (kinds[i] == REGULAR)
        count += kinds[i] == SINGULAR
    return count


@inlined
def _share_diffuse(run: LoopArguments, outer: LoopArguments) -> None:
    if outer.work.counters[UNRESOLVED] > 0 or run.work.counters[UNRESOLVED] > 0:
        outer.work.counters[UNRESOLVED] = run.work.counters[UNRESOLVED]
        copy_corner(run.work.diffuse, outer.work.diffuse)


@plugin(Switch)
def observe_regimes(switch: Switch) -> None:
    """Take the date's values, and leave their log density in the outer pass."""
    outer, mix, k = switch.outer, switch.mix, switch.regimes.size
    t, largest, singular, taken = int(outer.work.counters[DATE]), -math.inf, -1, 0
    if mix.chain.kind == LOGITS and outer.work.counters[CLOCK] > 0:
        apply_chain(mix, outer.step.loop.now)
    for pair in range(k * k):
        switch.priors[pair] = mix.weights[pair // k, pair % k]
    if switch.drawing.size and not switch.commits[0]:
        _draw(switch, t)
    if outer.work.counters[UNRESOLVED] > 0 and outer.history.diffuse.shape[0]:
        copy_corner(outer.work.diffuse, outer.history.diffuse[t])
    for pair in range(k * k):
        if switch.priors[pair] == 0.0 or outer.work.fault[0]:
            continue
        run, switch.densities[pair] = _regime(switch, pair % k), -math.inf
        _update_pair(switch, run, pair, t)
        if switch.describes[0]:
            _figures(run, switch.reports, at(switch.figures, pair), True)
        fault, count = run.work.fault[0], _singular_series(switch, run, pair, t)
        if fault == Fault.IMPOSSIBLE.value:
            taken = taken if largest > -math.inf else pair
            continue
        # A value that one regime fixes exactly has no density to set against another's.
        if fault or 0 <= singular != count:
            report(outer.work, fault or Fault.IMPOSSIBLE.value, t, run.work.fault[2] if fault else 0)
        singular, taken, switch.densities[pair] = count, pair, run.step.loop.density[0]
        largest = max(largest, switch.densities[pair])
        widen(run)
        _transfer(run, run.step.filtered_state, run.step.filtered_cov, at(mix.branches, pair), True)
    run = _regime(switch, taken % k)
    if largest == -math.inf and not outer.work.fault[0]:
        report(outer.work, Fault.IMPOSSIBLE.value, t, run.work.fault[2])
    if outer.work.fault[0]:
        return
    outer.step.loop.density[0] = _weigh(switch, largest)
    _share_diffuse(run, outer)
    if switch.describes[0]:
        _pool(switch, t, run)
    if switch.updates.shape[0]:
        for pair in range(k * k):
            switch.updates[t, pair, 0] = mix.weights[pair // k, pair % k]
            exchange(at(switch.figures, pair), switch.pooled.size, switch.updates[t, pair], 2, True)
    if switch.commits[0]:
        chosen = _chosen(switch, t)
        for pair in range(k * k):
            mix.weights[pair // k, pair % k] = pair == chosen
    if not mix.interacting:
        merge(mix)
    if switch.updates.shape[0]:
        for pair in range(k * k):
            switch.updates[t, pair, 1] = mix.shares[pair // k, pair % k]


@kernel
def _pool_prediction(switch: Switch) -> None:
    """Give the outer pass the moments of the next date's state."""
    mix, work, k, pooled = switch.mix, switch.outer.work, switch.regimes.size, switch.mix.merged
    m, total, first = mix.states, 0.0, -1
    for n in range(m + m * m):
        pooled[n] = 0.0
    for pair in range(k * k):
        total += mix.weights[pair // k, pair % k]
    for spread in range(2):
        for pair in range(k * k):
            row, share = at(mix.branches, pair), mix.weights[pair // k, pair % k] / total
            if share > 0.0 and spread:
                add_spread(row, share, 0, m, pooled)
            elif share > 0.0:
                first = pair if first < 0 else first
                for n in range(m):
                    row[n] = nearest_turn(row[n], mix.branches[first, n], mix.turns[n])
                for n in range(m + m * m):
                    pooled[n] += share * row[n]
    _exchange_rows(work.cov, m, m, pooled, exchange(work.mean, m, pooled, 0, False), False)


@plugin(Switch)
def move_regimes(switch: Switch) -> None:
    """Branch, and move each pair to the next date under its new regime."""
    outer, mix, k = switch.outer, switch.mix, switch.regimes.size
    t, size = int(outer.work.counters[DATE]), mix.merged.size
    branch(mix, outer.step.loop.now)
    for pair in range(k * k):
        if mix.weights[pair // k, pair % k] == 0.0:
            continue
        run, row = _regime(switch, pair % k), at(mix.branches, pair)
        _transfer(run, run.step.filtered_state, run.step.filtered_cov, row, False)
        run.work.fault[0] = 0
        if switch.moves.shape[0]:
            exchange(row, size, switch.moves[t, pair], 0, True)
        predict(run, t, False, run.step.loop.noise_factors[0] > 0.0)
        _transfer(run, run.work.mean, run.work.cov, row, True)
        if switch.moves.shape[0]:
            kept = switch.moves[t, pair]
            kept[_whole(run.step.transition, kept, exchange(row, size, kept, size, True), True)] = 1.0
        if run.work.fault[0]:
            report(outer.work, run.work.fault[0], t, run.work.fault[2])
        _share_diffuse(run, outer)
    if switch.describes[0]:
        _pool_prediction(switch)


@kernel
def _start(switch: Switch) -> None:
    """Take each regime's own moments, with the chain's first probabilities."""
    mix, k = switch.mix, switch.regimes.size
    for j in range(k):
        run = _regime(switch, j)
        _transfer(run, run.work.mean, run.work.cov, at(mix.branches, j * k + j), True)
        _share_diffuse(run, switch.outer)
        for i in range(k):
            mix.weights[i, j] = mix.chain.initial[j] * (i == j)
    _pool_prediction(switch)


@entry
def begin_regimes(switch: Switch) -> None:
    """Set the state of the first date, from regimes that are at theirs."""
    outer = switch.outer
    outer.work.counters[CLOCK], outer.work.fault[0] = 0, 0
    open_date(outer, 0, True)
    settle(switch.mix.chain, outer.step.loop.now)
    copy_vector(switch.mix.chain.initial, switch.mix.filtered)
    _start(switch)


@entry
def run_regimes(switch: Switch, start: int, stop: int) -> float:
    """Move the mixture from date `start` to `stop`. Returns those dates' log density, or −∞ at a fault."""
    outer, work, loglike = switch.outer, switch.outer.work, 0.0
    for t in range(start, stop):
        open_date(outer, t, True)
        for j in range(switch.regimes.size):
            run = _regime(switch, j)
            run.work.counters[CLOCK] = work.counters[CLOCK]
            open_date(run, t, has_steady_state(run.work))
        call(switch.observe, switch)
        if work.fault[0]:
            return -math.inf
        density = outer.step.loop.density[0] if t >= outer.burn else 0.0
        record_date(outer, t, density)
        loglike += density
        if outer.step.loop.now[LENGTH] == math.inf:
            for j in range(switch.regimes.size):
                restart(_regime(switch, j), t)
            _start(switch)
            work.counters[CLOCK] = -1
        else:
            call(switch.move, switch)
        if work.fault[0]:
            return -math.inf
        work.counters[CLOCK] += 1
    if stop > start and not switch.describes[0]:
        _pool_prediction(switch)
    return loglike
