"""The loop that runs every model with every gain rule, on data or on its own draws.

At each date it predicts the observations and finds Kalman's gain, scores the innovations, lets the stages
change the gain, updates with it, and predicts the next state. Stages may widen the covariances before that.
"""

import math

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.lanes import frozen
from ssfilters._numba.records import Record, at, call, flat
from ssfilters.arrays import BySeries, Flags, IntegerTable, Matrix, Stack, Vector
from ssfilters.kernels.fast_loop import CHECK_EVERY, slot
from ssfilters.kernels.predict import (
    has_steady_state,
    load_date,
    load_noise,
    load_obs_noise,
    predict_cov,
    predict_mean,
    predict_observation_cov,
    predict_observation_mean,
)
from ssfilters.kernels.products import add_scaled, assign, clear, symmetrize
from ssfilters.kernels.step import LENGTH, TIME, Step, add_direct_changes, joseph_update
from ssfilters.kernels.unpadded import add_into, copy_corner, copy_vector, copy_whole, fill
from ssfilters.kernels.update import (
    DIFFUSE,
    MISSING,
    REGULAR,
    SINGULAR,
    classify,
    condition_cov,
    diffuse_variance,
    is_possible,
    log_density,
    resolve_diffuse,
    scaled_gain,
)
from ssfilters.kernels.workspace import CLOCK, DATE, UNRESOLVED, Fault, Workspace, report

# The columns of `LoopArguments.stages`.
WIDEN, SCORE, CORRECT, STEP, SETS_MOMENTS = range(5)
# A filtered variance may fall below zero by this share of the predicted ones.
_ROUNDING = 1e-8


class History(Record):
    """Each date's figures, time first. The first group may be one reused date; the others may be empty."""

    # Each series given the earlier ones of its date, as on a `Tape`, and the value that it took.
    kinds: Flags
    innovations: Matrix
    variances: Matrix
    values: Matrix
    densities: Vector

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


class LoopArguments(Record, narrows=True):
    """A model, stages and data. A plug-in's address is zero where there is none."""

    work: Workspace
    # The first stage's step, and the reports of all.
    step: Step
    reports: Vector
    # A row for each stage: its plug-ins, its step, and whether its correction sets the filtered moments.
    stages: IntegerTable
    history: History
    endog: Matrix
    # With any rows, the innovations are these standardised draws, and NaN marks a gap.
    shocks: Matrix
    # With any rows, each step's time, length and inputs. Without rows, or where it is NaN, time counts the
    # dates. An infinite length ends a log, and the filter starts anew from that date's c and Q.
    steps: Matrix
    # All the stages' memories, and what they hold at a first date.
    memory: Vector
    first_memory: Vector
    # The full turn of each series that is an angle, else zero.
    periods: Vector
    # The plug-ins that bring the predicted and the filtered state within any bounds, and their record.
    project_predicted: int
    project_filtered: int
    bounds: int
    burn: int
    # 0 for a filter that takes its state as known.
    keeps_cov: int
    # 1 if there are stages, and all are the package's own changes of the gain. These never read
    # `previous_cov`, and keep P symmetric to rounding.
    gains_alone: int
    # A nonlinear model's plug-ins, and their record.
    predict_observation: int
    refine: int
    predict_state: int
    model: int
    # The plug-in of a stage that gives the data's density and normal values in their place, and its step.
    observe: int
    observing: int
    ones: Vector
    gain: Vector
    forecast: BySeries
    # R Q R' before any stage's factor.
    noise: Matrix
    # Row i, which is padded, is the joint mean's slope in series i's innovation.
    slopes: Matrix
    # It makes one series' own innovation out of the joint ones.
    mixing: BySeries


@inlined
def _open_step(run: LoopArguments) -> None:
    """Show the step the prediction, before any series is seen."""
    work, step = run.work, run.step
    m, p = work.states, work.series
    copy_vector(work.mean, step.state)
    copy_corner(work.cov, step.cov)
    for i in range(p):
        run.forecast[i] = work.mean[m + i]
        for j in range(m):
            step.cross_cov[j, i] = work.cov[m + i, j]
        for j in range(i, p):
            step.innovation_cov[i, j] = step.innovation_cov[j, i] = work.cov[m + i, m + j]
    fill(flat(step.precision), 0.0)
    copy_vector(run.ones, step.scale)
    fill(run.reports, 0.0)
    if work.counters[CLOCK] == 0:
        copy_corner(step.cov, step.previous_cov)
        copy_corner(work.noise, step.loop.last_noise)


@inlined
def _value(run: LoopArguments, t: int, i: int, kind: int, variance: float) -> float:
    """Return the value of series i: the observed one, on the nearest turn, or a draw."""
    value, expected = run.endog[t, i], run.work.mean[run.work.states + i]
    if run.shocks.shape[0]:
        if kind != DIFFUSE:
            return float(expected + math.sqrt(variance) * run.shocks[t, i])
        # A diffuse value has no distribution to draw from.
        return float(expected if math.isnan(value) else value)
    if run.periods[i] > 0.0:
        value -= run.periods[i] * math.floor((value - run.forecast[i]) / run.periods[i] + 0.5)
    return float(value)


@kernel
def _pseudo_observation(run: LoopArguments, t: int, i: int) -> float:
    """Return the normal value that a stage puts in place of series i, and add the variance of its noise."""
    work, step, seen = run.work, run.step, run.step.loop.observation
    row, unresolved = work.states + i, work.counters[UNRESOLVED] > 0
    if i == 0:
        for j in range(work.series):
            seen.was_diffuse[j] = unresolved and diffuse_variance(work, j) > 0.0
    seen.series[0], seen.forecast[0], seen.values[i] = i, run.forecast[i], run.endog[t, i]
    seen.signal[0], seen.signal[1] = work.mean[row], work.cov[row, row]
    seen.signal[2] = unresolved and diffuse_variance(work, i) > 0.0
    step.loop.shocks[i] = run.shocks[t, i] if run.shocks.shape[0] else 0.0
    call(run.observe, run.observing)
    # With that noise the series is never singular, however small it is beside the signal's variance.
    work.cov[row, row], work.marginal[i] = max(work.cov[row, row], 0.0) + seen.pseudo[1], 0.0
    step.innovation_cov[i, i] += seen.pseudo[1]
    return float(seen.pseudo[0])


@inlined
def _collect_gain(run: LoopArguments, i: int, weight: float) -> None:
    """Add series i's update to the joint gain, and `weight` times its square to the precision."""
    row, mixing = run.work.states + i, run.mixing
    for k in range(i):
        mixing[k] = -run.slopes[k, row]
        add_scaled(run.slopes[k], mixing[k], run.gain)
    assign(run.slopes[i], 1.0, run.gain)
    for k in range(i, mixing.size):
        mixing[k] = k == i
    for k in range(i + 1):
        add_into(run.step.precision[k], weight * mixing[k], mixing)


@inlined
def _only_gains(run: LoopArguments) -> bool:
    """Say whether the first to follow the Kalman update is a stage that changes the gain alone."""
    return bool(run.stages.shape[0] and not (run.stages[0, SETS_MOMENTS] or run.refine))


@inlined
def _kalman_update(run: LoopArguments, t: int) -> tuple[float, bool]:
    """Do the Kalman update, from which the stages start.

    Returns its log density, and whether it resolved a diffuse direction.
    """
    work, step, history = run.work, run.step, run.history
    row, given = slot(history.kinds, t), run.shocks if run.shocks.shape[0] else run.endog
    density, resolving = 0.0, False
    for i in range(work.series):
        value = _pseudo_observation(run, t, i) if run.observe else given[t, i]
        kind, variance = (MISSING, 0.0) if math.isnan(value) else classify(work, i)
        if kind != MISSING and not run.observe:
            value = _value(run, t, i, kind, variance)
        innovation = value - work.mean[work.states + i]
        history.kinds[row, i], history.values[row, i] = kind, value
        history.innovations[row, i], history.variances[row, i] = innovation, variance
        step.loop.innovations[i], step.loop.variances[i] = innovation, variance
        step.observed[i], step.innovation[i] = 0.0, 0.0
        if kind == SINGULAR and not is_possible(work, i, value, innovation):
            report(work, Fault.IMPOSSIBLE.value, t, i)
        if kind == MISSING or kind == SINGULAR:
            clear(run.slopes[i])
            continue
        step.observed[i], step.innovation[i] = 1.0, value - run.forecast[i]
        if kind == DIFFUSE:
            resolve_diffuse(work, i, variance, run.gain)
            resolving = True
        else:
            scaled_gain(work, i, run.ones, run.gain)
        add_scaled(work.mean, innovation, run.gain)
        condition_cov(work, i, run.gain)
        _collect_gain(run, i, 1.0 / variance if kind == REGULAR else 0.0)
        density += log_density(kind, innovation, variance)
    for i in range(work.series):
        for j in range(work.states):
            step.gain[j, i] = run.slopes[i, j]
    # What stages leave is not exactly symmetric anyway, and the prediction makes it so.
    if work.states > 1 and not run.stages.shape[0]:
        symmetrize(work.cov, work.states, work.right)
    copy_vector(work.mean, step.filtered_state)
    # Such a stage does not read the filtered covariance.
    cov = step.loop.kalman_cov if _only_gains(run) and not resolving else step.filtered_cov
    copy_corner(work.cov, cov)
    if work.counters[UNRESOLVED] == 0:
        _drop_rounding(cov)
    return step.loop.density[0] if run.observe else density, resolving


@inlined
def _drop_rounding(cov: Matrix) -> None:
    """Zero the row and column of a variance that cancellation has taken to zero or below. Slopes remain."""
    for i in range(cov.shape[0]):
        if cov[i, i] <= 0.0:
            for j in range(cov.shape[0]):
                cov[i, j] -= frozen(cov[i, j])
                cov[j, i] -= frozen(cov[j, i])


@inlined
def record_date(run: LoopArguments, t: int, density: float) -> None:
    """Copy the step's figures into the history."""
    step, history = run.step, run.history
    history.densities[slot(history.kinds, t)] = density
    if history.forecasts.shape[0]:
        for i in range(run.forecast.size):
            history.forecasts[t, i] = run.forecast[i]
            history.errors[t, i] = history.values[t, i] - run.forecast[i]
        copy_corner(step.innovation_cov, history.error_covs[t])
        copy_vector(step.scale, history.scales[t])
        copy_vector(run.reports, history.reports[t])
        copy_vector(step.state, history.predicted_states[t])
        copy_vector(step.filtered_state, history.filtered_states[t])
        copy_corner(step.gain, history.gains[t])
    if history.predicted_covs.shape[0]:
        copy_corner(step.cov, history.predicted_covs[t])
        copy_corner(step.filtered_cov, history.filtered_covs[t])
        copy_corner(step.precision, history.precisions[t])
        copy_corner(step.design, history.designs[t])
    if run.observe:
        copy_vector(step.loop.observation.values, history.values[slot(history.kinds, t)])


@kernel
def scale_noises(work: Workspace, factors: Vector) -> None:
    """Put the widening stages' factors on this date's H, as D H D with D their roots."""
    load_obs_noise(work, int(work.counters[DATE]))
    for i in range(work.series):
        work.obs_noise[i, i] *= factors[1 + i]
        for j in range(i):
            if work.obs_noise[i, j] != 0.0:
                work.obs_noise[i, j] *= math.sqrt(factors[1 + i] * factors[1 + j])
                work.obs_noise[j, i] = work.obs_noise[i, j]


@inlined
def _call_stages(run: LoopArguments, kind: int) -> bool:
    """Call each stage's plug-in of this kind, and say whether there was any."""
    found = False
    for stage in range(run.stages.shape[0]):
        if run.stages[stage, kind]:
            call(run.stages[stage, kind], run.stages[stage, STEP])
            found = True
    return found


@inlined
def _predict_observations(run: LoopArguments, t: int, same_matrices: bool) -> None:
    work, step = run.work, run.step
    if run.predict_observation:
        call(run.predict_observation, run.model)
    else:
        if not same_matrices:
            copy_corner(at(work.system.design, t), step.design)
        predict_observation_mean(work, t)
        predict_observation_cov(work)
    if work.counters[UNRESOLVED] > 0 and run.history.diffuse.shape[0]:
        copy_corner(work.diffuse, run.history.diffuse[t])


@inlined
def _score(run: LoopArguments, t: int) -> bool:
    """Let a stage replace the normal density, and say whether one did. It may also redraw the innovations."""
    step, loop, history, row = run.step, run.step.loop, run.history, slot(run.history.kinds, t)
    if run.shocks.shape[0]:
        copy_vector(run.shocks[t], loop.shocks)
    if not _call_stages(run, SCORE):
        return False
    for i in range(run.work.series):
        if step.observed[i]:
            history.innovations[row, i], history.variances[row, i] = loop.innovations[i], loop.variances[i]
            if run.shocks.shape[0]:
                history.values[row, i] = run.forecast[i] + step.innovation[i]
    return True


@kernel
def _update_moments(step: Step) -> None:
    """Set the filtered moments to those of the stages so far."""
    joseph_update(step)
    add_direct_changes(step)


@kernel
def _note_direct_changes(step: Step) -> None:
    """Find how far a rule has left the filtered moments from the update with its gain."""
    loop = step.loop
    copy_vector(step.filtered_state, loop.shift)
    copy_corner(step.filtered_cov, loop.added_cov)
    joseph_update(step)
    loop.has_added_cov[0] = 1.0
    for i in range(step.state.size):
        loop.shift[i] -= step.filtered_state[i]
    add_into(flat(loop.added_cov), -1.0, flat(step.filtered_cov))


@kernel
def _has_negative_variance(step: Step) -> bool:
    least, total = 0.0, 0.0
    for i in range(step.state.size):
        least, total = min(least, step.filtered_cov[i, i]), total + step.cov[i, i]
    return least < -_ROUNDING * total


@inlined
def _change_gain(run: LoopArguments, t: int) -> None:
    """Run the stages' corrections in order. A factor on the gain is one on any earlier shift too."""
    step, loop = run.step, run.step.loop
    for stage in range(run.stages.shape[0]):
        if not run.stages[stage, CORRECT]:
            continue
        sets_moments = run.stages[stage, SETS_MOMENTS] != 0
        if sets_moments and stage > 0:
            _update_moments(step)
        for i in range(step.scale.size):
            step.scale[i], loop.last_scale[i], loop.jump[i] = 1.0, 1.0, 0.0
        call(run.stages[stage, CORRECT], run.stages[stage, STEP])
        for i in range(step.scale.size):
            loop.scale[i] *= step.scale[i]
            loop.shift[i] = step.scale[i] * loop.shift[i] + loop.jump[i]
        if sets_moments:
            if run.work.counters[UNRESOLVED] == 0 and _has_negative_variance(step):
                report(run.work, Fault.RULE_VARIANCE.value, t, 0)
            _note_direct_changes(step)


@inlined
def _apply_stages(run: LoopArguments, t: int) -> None:
    """Score, change the gain, and update with the gain that the last stage leaves."""
    step, loop = run.step, run.step.loop
    copy_whole(step.gain, loop.kalman_gain)
    if not _only_gains(run):
        copy_whole(step.filtered_cov, loop.kalman_cov)
    for i in range(step.state.size):
        loop.shift[i], loop.scale[i] = 0.0, 1.0
    loop.has_added_cov[0] = 0.0
    if _score(run, t) and run.stages[0, SETS_MOMENTS]:
        # Scoring may have redrawn the innovations.
        _update_moments(step)
    _change_gain(run, t)
    _update_moments(step)
    copy_vector(loop.scale, step.scale)
    if not run.keeps_cov:
        copy_corner(loop.kalman_cov, step.filtered_cov)
    if loop.failed[0]:
        report(run.work, Fault.RULE_RAISED.value, t, 0)


@inlined
def update(run: LoopArguments, t: int, same_matrices: bool) -> float:
    """Take the observations of date t, and return their log density."""
    work, step, m = run.work, run.step, run.work.states
    # Not every prediction comes from `predict`: the step to new data is taken outside the loop.
    if run.bounds:
        call(run.project_predicted, run.bounds)
    _predict_observations(run, t, same_matrices)
    if work.fault[0]:
        return -math.inf
    _open_step(run)
    step.loop.density[0], resolving = _kalman_update(run, t)
    if run.refine:
        call(run.refine, run.model)
    if run.stages.shape[0] and not resolving:
        _apply_stages(run, t)
    if run.bounds:
        call(run.project_filtered, run.bounds)
    density = step.loop.density[0] if t >= run.burn else 0.0
    record_date(run, t, density)
    size = step.loop.density[0]
    for i in range(m):
        size += step.filtered_state[i] + step.filtered_cov[i, i]
    if work.fault[0] == 0 and not math.isfinite(size):
        report(work, Fault.NOT_FINITE.value, t, 0)
    return float(density)


@inlined
def widen(run: LoopArguments) -> bool:
    """Let the stages change the filtered covariance and the noises' factors, and say whether one may have."""
    return _call_stages(run, WIDEN)


@inlined
def predict(run: LoopArguments, t: int, same_matrices: bool, widened: bool) -> None:
    """Move the filtered state of date t to the next date. With `same_matrices`, the last call's serve."""
    work, step, loop, m = run.work, run.step, run.step.loop, run.work.states
    if widened:
        if not same_matrices:
            load_noise(work, t)
            assign(flat(run.noise), 1.0, flat(work.noise))
        copy_corner(run.noise, loop.last_noise)
        assign(flat(work.noise[:m]), loop.noise_factors[0], flat(run.noise))
    copy_vector(step.filtered_state, work.mean)
    copy_corner(step.filtered_cov, work.cov)
    if not (run.gains_alone and same_matrices):
        copy_whole(step.filtered_cov, step.previous_cov)
    if run.predict_state:
        call(run.predict_state, run.model)
    else:
        if not same_matrices:
            copy_corner(at(work.system.transition, t), step.transition)
        predict_mean(work, t)
        predict_cov(work)
        if m > 1 and not (run.gains_alone and int(work.counters[CLOCK]) % CHECK_EVERY):
            symmetrize(work.cov, m, work.right)
    if run.bounds:
        call(run.project_predicted, run.bounds)
    if run.history.transitions.shape[0]:
        copy_corner(step.transition, run.history.transitions[t])


@kernel
def restart(run: LoopArguments, t: int) -> None:
    """Forget all that the dates up to t have shown."""
    work, step = run.work, run.step
    load_noise(work, t)
    load_obs_noise(work, t)
    copy_vector(at(work.system.state_intercept, t), work.mean)
    copy_vector(run.first_memory, run.memory)
    for i in range(work.states):
        for j in range(work.states):
            work.cov[i, j], step.transition[i, j] = work.noise[i, j], 1.0 if i == j else 0.0
    fill(step.loop.noise_factors, 0.0)
    work.counters[CLOCK] = -1


@inlined
def open_date(run: LoopArguments, t: int, constant: bool) -> None:
    """Load the step and the matrices of date t."""
    work, loop = run.work, run.step.loop
    work.counters[DATE] = t
    if run.steps.shape[0]:
        copy_vector(run.steps[t], loop.now)
    if not run.steps.shape[0] or math.isnan(loop.now[TIME]):
        loop.now[TIME], loop.now[LENGTH] = work.counters[CLOCK], 1.0
    if not constant:
        load_date(work, t)


@entry
def run_filter(run: LoopArguments, start: int, stop: int) -> float:
    """Move the moments from date `start` to `stop`. Returns those dates' log density, or −∞ at a fault."""
    work, loop, loglike = run.work, run.step.loop, 0.0
    constant, widened = has_steady_state(work), loop.noise_factors[0] > 0.0
    for t in range(start, stop):
        open_date(run, t, constant)
        if widened:
            scale_noises(work, loop.noise_factors)
        loglike += update(run, t, constant and t > start)
        if loop.now[LENGTH] == math.inf:
            restart(run, t)
            widened = False
        elif not work.fault[0]:
            widened = widen(run)
            predict(run, t, constant and t > start, widened)
        if work.fault[0]:
            return -math.inf
        work.counters[CLOCK] += 1
    if run.gains_alone and stop > start + 1:
        copy_whole(run.step.filtered_cov, run.step.previous_cov)
    return loglike
