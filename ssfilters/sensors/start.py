"""Where a sensor model's states, and the search for its variances, start."""

from typing import Any

import numpy as np

from ssfilters.arrays import Array, as_floats
from ssfilters.core.covariances import as_covariances, check_covariances
from ssfilters.core.functions import Example, UserFunction
from ssfilters.kernels.discretization import discretize_steps
from ssfilters.sensors.dynamics import Equations
from ssfilters.sensors.logs import Table

# The share of a turn by which an angle may drift between readings, at the search's start.
_ANGLE = 0.002


def read_start(mean: Any, cov: Any, m: int, logs: int) -> tuple[Array, Array | None]:
    """Return each log's first mean, and the covariance that they share, if one was given."""
    means = as_floats("initial_state", 0.0 if mean is None else mean)
    means = means.T if means.shape == (m, 1) and (logs, m) != (m, 1) else means
    means = means[:, None] if m == 1 and means.ndim == 1 else means
    if means.shape not in ((), (m,), (1, m), (logs, m)):
        each = f", or a row of them for each of the {logs} logs" * (logs > 1)
        raise ValueError(f"initial_state must hold {m} values{each}, not the shape {means.shape}.")
    if not np.isfinite(means).all():
        raise ValueError("initial_state holds NaN or infinity.")
    if cov is not None:
        check_covariances("initial_cov", covs := as_covariances("initial_cov", cov, m, None))
    return np.array(np.broadcast_to(means, (logs, m))), None if cov is None else covs[0]


def scatter(table: Table, periods: Array) -> tuple[Array, Array]:
    """Return a guess at each series' noise that a smooth motion does not enter, and its usual interval."""
    schedule = table.schedule
    clock = np.append(0.0, np.nan_to_num(schedule.lengths[:-1], posinf=0.0).cumsum())
    variances, intervals = (
        np.ones(len(periods)),
        np.full(len(periods), np.nan_to_num(schedule.usual, nan=1.0)),
    )
    for i, column in enumerate(table.endog.to_numpy().T):
        seen = np.isfinite(column)
        values, logs = (
            np.unwrap(column[seen], period=periods[i]) if periods[i] else column[seen],
            schedule.logs[seen],
        )
        bends, gaps = np.diff(values, 2)[logs[2:] == logs[:-2]], np.diff(clock[seen])[logs[1:] == logs[:-1]]
        if bends.any():
            # The mean size, which outliers move less than the mean square.
            variances[i] = np.mean(np.abs(bends)) ** 2 / 4
        if gaps.any():
            intervals[i] = np.median(gaps[gaps > 0])
    return variances, intervals


def _slope(function: UserFunction, point: Array, steps: Array, periods: Array | float) -> Array:
    with np.errstate(all="ignore"):
        rises = np.array(
            [function.trial(point + step) - function.trial(point - step) for step in np.diag(steps)]
        )
        rises -= periods * np.round(rises / np.where(np.asarray(periods) > 0, periods, np.inf))
    return np.asarray(np.nan_to_num(rises.T / (2 * steps), posinf=0.0, neginf=0.0))


def diffusion_guess(
    equations: Equations,
    example: Example,
    step: Array,
    cov: Array,
    selection: Array,
    variances: Array,
    intervals: Array,
) -> Array:
    """Return, for each noise, a rate that moves no series by much more than its scatter between readings."""
    m, spread, drift, design = len(cov), np.sqrt(np.diag(cov)), equations.drift, equations.design.copy()
    # The start itself may be a point at which a state has no effect, as a heading has none at rest.
    point = example.state + 0.3 * spread
    steps = 1e-4 * np.where(spread > 0, spread, np.where(point != 0, np.abs(point), 1.0))
    if equations.motion:
        drift = (_slope(equations.motion[0], point, steps, equations.state_periods) - np.eye(m)) / step[0]
    for span, (function, _) in equations.functions:
        design[span] = _slope(function, point, steps, 0.0)
    guesses, nothing = [], np.zeros((m, 0))
    for column in selection.T:
        noises = discretize_steps(
            drift, nothing, np.outer(column, column), intervals, np.zeros((len(design), 0))
        )[2]
        shown = np.nan_to_num(np.einsum("ij,ijk,ik->i", design, noises, design) / variances).max()
        if equations.motion:
            # An angle that is too unsure makes the filter chaotic, however little it shows at the start.
            turns = np.where(equations.state_periods > 0, equations.state_periods, np.inf)
            shown = max(shown, np.max((column / (_ANGLE * turns)) ** 2) * intervals.max())
        # A noise that no sensor shows takes its size from the start.
        guesses.append(0.3 / shown if shown > 0 else (column @ cov @ column or 1.0) / (100 * intervals.max()))
    return np.array(guesses)
