"""The one loop that runs every model with every gain rule, on data or on its own draws."""

import math

from ssfilters.arrays import Flags, Matrix, Stack, Vector
from ssfilters.kernels.compilation import entry, inlined, kernel
from ssfilters.kernels.conditioning import (
    DIFFUSE,
    MISSING,
    REGULAR,
    SINGULAR,
    classify,
    condition_cov,
    is_possible,
    log_density,
    resolve_diffuse,
    scaled_gain,
)
from ssfilters.kernels.core import CLOCK, UNRESOLVED, Core, Fault, at, report
from ssfilters.kernels.likelihood import slot
from ssfilters.kernels.linear import (
    advance_cov,
    advance_mean,
    gain_can_settle,
    load_date,
    observe_cov,
    observe_mean,
)
from ssfilters.kernels.products import add_scaled, symmetrize
from ssfilters.kernels.records import Record, call
from ssfilters.kernels.step import Step

# A place in `Core.counters`: the date within this run, for the model's plug-ins.
DATE = 2


class History(Record):
    """Each date's figures, time first. The first group may be one reused date; the others may be empty."""

    # Each series given the earlier ones of its date, as on a `Tape`, and the value that it took.
    kinds: Flags
    innovations: Matrix
    variances: Matrix
    values: Matrix

    forecasts: Matrix
    errors: Matrix
    error_covs: Stack
    scales: Matrix
    reports: Matrix
    predicted_states: Matrix
    filtered_states: Matrix
    gains: Stack

    predicted_covs: Stack
    filtered_covs: Stack
    precisions: Stack
    designs: Stack
    transitions: Stack
    # The diffuse factor before each update. Dates past the diffuse phase are left untouched.
    diffuse: Stack


class Drive(Record):
    """A model, a rule and data. A plug-in's address is zero for the linear model or the Kalman gain."""

    core: Core
    step: Step
    history: History
    endog: Matrix
    # With any rows, the innovations are these standard normal draws, and NaN marks a gap.
    shocks: Matrix
    # The full turn of each series that is an angle, else zero.
    periods: Vector
    burn: int
    rule: int
    observe: int
    correct: int
    advance: int
    model: int
    ones: Vector
    gain: Vector
    forecast: Vector
    # Row i makes series i's own innovation out of the joint ones.
    mixing: Matrix


@kernel
def _copy(source: Matrix, target: Matrix) -> None:
    """Copy the corner that the two have in common."""
    columns = min(source.shape[1], target.shape[1])
    for i in range(min(source.shape[0], target.shape[0])):
        for j in range(columns):
            target[i, j] = source[i, j]


@inlined
def _copy_vector(source: Vector, target: Vector) -> None:
    for i in range(min(source.size, target.size)):
        target[i] = source[i]


@kernel
def _open_step(drive: Drive) -> None:
    """Show the step the prediction, before any series is seen."""
    core, step = drive.core, drive.step
    m, p = core.states, core.series
    _copy_vector(core.mean, step.state)
    _copy(core.cov, step.cov)
    for i in range(p):
        drive.forecast[i] = core.mean[m + i]
        for j in range(m):
            step.cross_cov[j, i], step.gain[j, i] = core.cov[m + i, j], 0.0
        for j in range(p):
            step.innovation_cov[i, j] = core.cov[m + min(i, j), m + max(i, j)]
            step.precision[i, j], drive.mixing[i, j] = 0.0, 1.0 if i == j else 0.0
    _copy_vector(drive.ones, step.scale)
    for i in range(step.report.size):
        step.report[i] = 0.0


@inlined
def _value(drive: Drive, t: int, i: int, kind: int, variance: float) -> float:
    """Return the value of series i: the observed one, on the nearest turn, or a draw."""
    value, expected = drive.endog[t, i], drive.core.mean[drive.core.states + i]
    if drive.shocks.shape[0]:
        if kind != DIFFUSE:
            return float(expected + math.sqrt(variance) * drive.shocks[t, i])
        # A diffuse value has no distribution to draw from.
        return float(expected if math.isnan(value) else value)
    if drive.periods[i] > 0.0:
        value -= drive.periods[i] * math.floor((value - drive.forecast[i]) / drive.periods[i] + 0.5)
    return float(value)


@inlined
def _collect_gain(drive: Drive, i: int, weight: float) -> None:
    """Add series i's update to the joint gain, and `weight` times its square to the precision."""
    step, gain, mixing = drive.step, drive.gain, drive.mixing
    m, p = step.gain.shape
    for k in range(i + 1):
        for j in range(m):
            step.gain[j, k] += gain[j] * mixing[i, k]
        for j in range(i + 1):
            step.precision[j, k] += weight * mixing[i, j] * mixing[i, k]
        for j in range(i + 1, p):
            mixing[j, k] -= gain[m + j] * mixing[i, k]


@kernel
def _condition(drive: Drive, t: int) -> tuple[float, bool]:
    """Do the Kalman update. Returns its log density and whether it resolved a diffuse direction."""
    core, step, history = drive.core, drive.step, drive.history
    row, given = slot(history.kinds, t), drive.shocks if drive.shocks.shape[0] else drive.endog
    density, resolving = 0.0, False
    for i in range(core.series):
        kind, variance = (MISSING, 0.0) if math.isnan(given[t, i]) else classify(core, i)
        value = math.nan if kind == MISSING else _value(drive, t, i, kind, variance)
        innovation = value - core.mean[core.states + i]
        history.kinds[row, i], history.values[row, i] = kind, value
        history.innovations[row, i], history.variances[row, i] = innovation, variance
        step.observed[i], step.innovation[i] = 0.0, 0.0
        if kind == SINGULAR and not is_possible(core, i, value, innovation):
            report(core, Fault.IMPOSSIBLE.value, t, i)
        if kind == MISSING or kind == SINGULAR:
            continue
        step.observed[i], step.innovation[i] = 1.0, value - drive.forecast[i]
        if kind == DIFFUSE:
            resolve_diffuse(core, i, variance, drive.gain)
            resolving = True
        else:
            scaled_gain(core, i, drive.ones, drive.gain)
        add_scaled(core.mean, innovation, drive.gain)
        condition_cov(core, i, drive.gain)
        _collect_gain(drive, i, 1.0 / variance if kind == REGULAR else 0.0)
        density += log_density(kind, innovation, variance)
    return density, resolving


@kernel
def _drop_rounding(cov: Matrix) -> None:
    """Zero the row and column of a variance that cancellation has taken to zero or below."""
    for i in range(cov.shape[0]):
        if cov[i, i] <= 0.0:
            for j in range(cov.shape[0]):
                cov[i, j], cov[j, i] = 0.0, 0.0


@kernel
def _record(drive: Drive, t: int) -> None:
    step, history = drive.step, drive.history
    if history.forecasts.shape[0]:
        for i in range(drive.forecast.size):
            history.forecasts[t, i] = drive.forecast[i]
            history.errors[t, i] = history.values[t, i] - drive.forecast[i]
        _copy(step.innovation_cov, history.error_covs[t])
        _copy_vector(step.scale, history.scales[t])
        _copy_vector(step.report, history.reports[t])
        _copy_vector(step.state, history.predicted_states[t])
        _copy_vector(step.filtered_state, history.filtered_states[t])
        _copy(step.gain, history.gains[t])
    if history.predicted_covs.shape[0]:
        _copy(step.cov, history.predicted_covs[t])
        _copy(step.filtered_cov, history.filtered_covs[t])
        _copy(step.precision, history.precisions[t])
        _copy(step.design, history.designs[t])


@entry
def drive_filter(drive: Drive, start: int, stop: int) -> float:
    """Move the moments from date `start` to `stop`. Returns those dates' log density, or −∞ at a fault."""
    core, step, history, system = drive.core, drive.step, drive.history, drive.core.system
    m, constant, loglike = core.states, gain_can_settle(core), 0.0
    for t in range(start, stop):
        core.counters[DATE] = t
        if not constant:
            load_date(core, t)
        if drive.observe:
            call(drive.observe, drive.model)
        else:
            if t == start or not constant:
                _copy(at(system.design, t), step.design)
            observe_mean(core, t)
            observe_cov(core, t)
        if core.fault[0] != 0:
            return -math.inf
        if core.counters[UNRESOLVED] > 0 and history.diffuse.shape[0]:
            _copy(core.diffuse, history.diffuse[t])
        _open_step(drive)
        if core.counters[CLOCK] == 0:
            _copy(step.cov, step.previous_cov)
        density, resolving = _condition(drive, t)
        if m > 1:
            symmetrize(core.cov, m, core.right)
        _copy_vector(core.mean, step.filtered_state)
        _copy(core.cov, step.filtered_cov)
        if core.counters[UNRESOLVED] == 0:
            _drop_rounding(step.filtered_cov)
        if drive.correct:
            call(drive.correct, drive.model)
        if drive.rule and not resolving:
            call(drive.rule, step)
        _copy_vector(step.filtered_state, core.mean)
        _copy(step.filtered_cov, core.cov)
        _copy(step.filtered_cov, step.previous_cov)
        _record(drive, t)
        size = density
        for i in range(m):
            size += step.filtered_state[i] + step.filtered_cov[i, i]
        if core.fault[0] == 0 and not math.isfinite(size):
            report(core, Fault.NOT_FINITE.value, t, 0)
        if core.fault[0] != 0:
            return -math.inf
        if drive.advance:
            call(drive.advance, drive.model)
        else:
            if t == start or not constant:
                _copy(at(system.transition, t), step.transition)
            advance_mean(core, t)
            advance_cov(core)
        if core.fault[0] != 0:
            return -math.inf
        if m > 1 and not drive.advance:
            symmetrize(core.cov, m, core.right)
        if history.transitions.shape[0]:
            _copy(step.transition, history.transitions[t])
        core.counters[CLOCK] += 1
        loglike += density if t >= drive.burn else 0.0
    return loglike
