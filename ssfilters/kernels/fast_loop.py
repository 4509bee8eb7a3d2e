"""The log-likelihood of a linear system under a constant gain scale.

This is the general loop without its plug-ins or history. Once the covariance is in steady state, it
moves the mean alone until a value is missing.
"""

import math

import numpy as np

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.records import Record, at, invoke
from ssfilters.arrays import Flags, Indices, Integers, Matrix, Stack, Vector
from ssfilters.kernels.predict import (
    has_steady_state,
    load_date,
    predict_cov,
    predict_mean,
    predict_observation_cov,
    predict_observation_mean,
)
from ssfilters.kernels.products import (
    add_scaled,
    assign,
    clear,
    copy_rows,
    dot,
    row_dot,
    symmetrize,
    transform,
)
from ssfilters.kernels.update import (
    DIFFUSE,
    MISSING,
    REGULAR,
    SINGULAR,
    classify,
    condition_cov,
    is_possible,
    log_density,
    resolve_diffuse,
    resolves,
    scaled_gain,
)
from ssfilters.kernels.workspace import UNRESOLVED, Fault, Workspace, report

# How a date was run: in full, in full while part of the state was diffuse, with the steady-state gain
# or by a weighted update's scalar filter, or by `wide`.
FULL, PARTLY_DIFFUSE, RESOLVING, STEADY, WIDE = 0, 1, 2, 3, 4

_STEADY_CHANGE = 4e-15
_FORGOTTEN = 1e-11
# So many dates pass between two looks for a steady state, and between two removals of asymmetry.
CHECK_EVERY = 4


class Tape(Record):
    """What a pass leaves behind. An array of one date is reused, and one of none is not filled."""

    # By date and series: what each contributed, given the earlier series of its date.
    kinds: Flags
    innovations: Matrix
    variances: Matrix
    # Each date's log density, or none.
    densities: Vector
    # By date from the start of the pass.
    modes: Integers
    gains: Stack
    rows: Stack
    # `rows` of the states alone, at a `WIDE` date.
    wide_rows: Stack
    # Only for derivatives with respect to Z or T: the predicted and the filtered mean, and P, P⁺T',
    # P∞ and P∞⁺T' one under the other. The smoother keeps P alone.
    means: Stack
    covs: Stack
    # The entries of Z and of T that parameters move, as row·states + column.
    moving_design: Indices
    moving_transition: Indices


class FastLoop(Record):
    """A linear system, its data, and the scale on each row of the gain (1 for the series' rows)."""

    work: Workspace
    endog: Matrix
    burn: int
    scale: Vector
    ones: Vector
    previous: Matrix
    tape: Tape
    # The addresses, or zeros, of `wide.update`, and of a `WeightedUpdate`'s entries and its record.
    update_wide: int
    weigh: int
    weigh_scalar: int
    weights: int


@inlined
def slot(array: Matrix | Flags | Integers, date: int) -> np.uint64:
    """Return where a date goes in an array of the tape."""
    return np.uint64(date if array.shape[0] > 1 else 0)


@kernel
def _gram(first: Matrix, second: Matrix, out: Matrix, size: int) -> None:
    for i in range(size):
        clear(out[i])
        for j in range(size):
            out[i, j] = dot(first[i], second[j])


@inlined
def _update_jointly(run: FastLoop, t: int, here: np.uint64) -> tuple[float, bool]:
    """Take the observations of date t. Returns their log density and whether every series was regular."""
    work, tape = run.work, run.tape
    m, values, row = work.states, run.endog[t], slot(tape.kinds, t)
    mode = FULL
    predict_observation_mean(work, t)
    predict_observation_cov(work)
    if work.counters[UNRESOLVED] > 0:
        mode = RESOLVING if resolves(work, values) else PARTLY_DIFFUSE
        if tape.means.shape[0]:
            _gram(work.diffuse, work.diffuse, tape.covs[here, 2 * m :], m)
    density, regular = 0.0, mode == FULL
    for i in range(work.series):
        kind, variance = (MISSING, 0.0) if math.isnan(values[i]) else classify(work, i)
        innovation = values[i] - work.mean[m + i]
        tape.kinds[row, i], tape.innovations[row, i], tape.variances[row, i] = kind, innovation, variance
        regular &= kind == REGULAR
        if kind == SINGULAR and not is_possible(work, i, values[i], innovation):
            report(work, Fault.IMPOSSIBLE.value, t, i)
        if kind == MISSING or kind == SINGULAR:
            continue
        gain = tape.gains[here, i]
        if kind == DIFFUSE:
            resolve_diffuse(work, i, variance, gain)
        else:
            scaled_gain(work, i, run.ones if mode == RESOLVING else run.scale, gain)
        assign(tape.rows[here, i], 1.0, work.cov[m + i])
        add_scaled(work.mean, innovation, gain)
        condition_cov(work, i, gain)
        if not run.weigh:
            density += log_density(kind, innovation, variance)
    tape.modes[here] = mode
    if run.weigh:
        return invoke(run.weigh, (run, run.weights, t, here)), False
    return density, regular


@inlined
def _full_step(run: FastLoop, t: int, here: np.uint64) -> tuple[float, bool]:
    """Run date t with its covariance. Returns its log density, and whether a steady state may follow it."""
    work, tape, m = run.work, run.tape, run.work.states
    keeps = tape.means.shape[0] > 0
    if tape.covs.shape[0]:
        copy_rows(work.cov, tape.covs[here], m)
    if keeps:
        assign(tape.means[here, 0], 1.0, work.mean)
    if run.update_wide and work.counters[UNRESOLVED] == 0:
        density, regular = invoke(run.update_wide, (run, t, here)), False
    else:
        density, regular = _update_jointly(run, t, here)
    if keeps:
        assign(tape.means[here, 1], 1.0, work.mean)
    predict_mean(work, t)
    predict_cov(work)
    if keeps:
        copy_rows(work.right, tape.covs[here, m:], m)
        if tape.modes[here] == PARTLY_DIFFUSE or tape.modes[here] == RESOLVING:
            _gram(work.square, work.diffuse, tape.covs[here, 3 * m :], m)
    return density, regular


@kernel
def _is_steady(cov: Matrix, previous: Matrix, size: int) -> bool:
    """Say whether no entry has changed by more than rounding, on the scale of its two variances."""
    for i in range(size):
        for j in range(i, -1, -1):
            spread = math.sqrt(abs(cov[i, i])) * math.sqrt(abs(cov[j, j]))
            if not abs(cov[i, j] - previous[i, j]) <= _STEADY_CHANGE * spread:
                return False
    return True


@kernel
def _forgets(work: Workspace, gains: Matrix, steps: int) -> bool:
    """Say whether the closed loop loses a disturbance within `steps`.

    A covariance can stand still while its derivative does not, as when a variance is zero. Both have
    converged once the loop has had the time to forget where it began.
    """
    m, probe, spare = work.states, work.power[0], work.spare
    clear(probe)
    for i in range(m):
        probe[i] = math.cos(1.0 + i * i)
    for _ in range(steps):
        for i in range(work.series):
            probe[m + i] = row_dot(work.design, i, probe, 0.0)
        for i in range(work.series):
            add_scaled(probe, -probe[m + i], gains[i])
        transform(work.transition, probe, spare)
        if dot(probe, probe) < _FORGOTTEN:
            return True
    return False


@kernel
def _steady_scalar(run: FastLoop, first: int, stop: int, gain: float) -> tuple[int, float]:
    """`_steady_state` for one state and one series, held in registers. Returns the next date and Σ v².

    That makes a long local level's likelihood 10 times as fast, and with `adjoint`'s its gradient 6 times.
    """
    system, endog, innovations = run.work.system, run.endog, run.tape.innovations
    design, transition = system.design[0, 0, 0], system.transition[0, 0, 0]
    closed, forward = transition * (1.0 - gain * design), transition * gain
    state, squares, t = run.work.mean[0], 0.0, first
    while t < stop and not math.isnan(endog[np.uint64(t), 0]):
        value = endog[np.uint64(t), 0] - at(system.obs_intercept, t)[0]
        innovation = value - design * state
        innovations[slot(innovations, t), 0] = innovation
        squares += innovation * innovation
        state = closed * state + (forward * value + at(system.state_intercept, t)[0])
        t += 1
    run.work.mean[0] = state
    return t, squares


@kernel
def _steady_state(run: FastLoop, start: int, first: int, stop: int) -> tuple[int, float]:
    """Reuse the gain of the date before `first` up to the next gap. Returns that date and the density."""
    work, tape = run.work, run.tape
    m, p, mean = work.states, work.series, work.mean
    gains = tape.gains[slot(tape.modes, first - 1 - start)]
    variances = tape.variances[slot(tape.kinds, first - 1)]
    keeps = tape.means.shape[0] > 0
    t, surprise = first, 0.0
    if m + p == 2 and not keeps:
        t, squares = _steady_scalar(run, first, stop, gains[0, 0])
        surprise = squares / variances[0]
    while t < stop:
        values, complete = run.endog[t], True
        for i in range(p):
            complete &= not math.isnan(values[i])
        if not complete:
            break
        if keeps:
            assign(tape.means[t - start, 0], 1.0, mean)
        predict_observation_mean(work, t)
        for i in range(p):
            innovation = values[i] - mean[m + i]
            tape.innovations[slot(tape.kinds, t), i] = innovation
            surprise += innovation * innovation / variances[i]
            add_scaled(mean, innovation, gains[i])
        if keeps:
            assign(tape.means[t - start, 1], 1.0, mean)
        predict_mean(work, t)
        t += 1
    constant = 0.0
    for i in range(p):
        constant -= 2.0 * log_density(REGULAR, 0.0, variances[i])
        if tape.kinds.shape[0] > 1:
            for date in range(first, t):
                tape.kinds[date, i], tape.variances[date, i] = REGULAR, variances[i]
    if tape.densities.size:
        for date in range(first, t):
            square = 0.0
            for i in range(p):
                square += tape.innovations[date, i] ** 2 / variances[i]
            tape.densities[date] = -0.5 * (square + constant)
    return t, -0.5 * (surprise + constant * (t - first))


@inlined
def _stays_regular(work: Workspace) -> bool:
    """Say whether the one series of one state has a finite variance above zero from now on."""
    least = work.system.design[0, 0, 0] ** 2 * work.noise[0, 0] + work.obs_noise[0, 0]
    return bool(work.counters[UNRESOLVED] == 0 and least > 0.0)


@entry
def forward(run: FastLoop, start: int, stop: int) -> float:
    """Move the moments from date `start` to `stop`. Returns those dates' log density, or −∞ at a fault."""
    work, m = run.work, run.work.states
    constant = has_steady_state(work)
    loglike, t = 0.0, start
    # The count of regular dates in a row, and the count at which to look for a steady state again.
    streak, patience = 0, 0
    while t < stop:
        if not constant:
            load_date(work, t)
        checks = constant and t % CHECK_EVERY == 0 and streak >= patience and t >= run.burn
        if checks:
            copy_rows(work.cov, run.previous, m)
        here = slot(run.tape.modes, t - start)
        density, regular = _full_step(run, t, here)
        if m > 1 and t % CHECK_EVERY == 0:
            symmetrize(work.cov, m, work.right)
        if work.fault[0] == 0 and not math.isfinite(density):
            report(work, Fault.NOT_FINITE.value, t, 0)
        if work.fault[0] != 0:
            return -math.inf
        density = density if t >= run.burn else 0.0
        loglike += density
        if run.tape.densities.size:
            run.tape.densities[t] = density
        streak = streak + 1 if regular else 0
        first = t = t + 1
        if checks and regular and _is_steady(work.cov, run.previous, m):
            if _forgets(work, run.tape.gains[here], streak):
                t, density = _steady_state(run, start, t, stop)
                loglike += density
            else:
                patience = 2 * streak
        elif run.weigh_scalar and constant and t >= run.burn and _stays_regular(work):
            t, loglike = stop, loglike + invoke(run.weigh_scalar, (run, run.weights, start, t, stop))
        if run.tape.modes.size > 1:
            for date in range(first, t):
                run.tape.modes[date - start] = STEADY
    if not math.isfinite(loglike):
        report(work, Fault.NOT_FINITE.value, stop - 1, 0)
        return -math.inf
    return loglike
