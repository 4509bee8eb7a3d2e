"""A scalar diffusion's Euler paths with filters beside them, and its filter on sampled increments."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.plugins import plugin
from ssfilters._numba.records import Record, call
from ssfilters.arrays import Array, Matrix, Stack, Vector
from ssfilters.kernels.nonlinear import Evaluation
from ssfilters.kernels.step import INPUTS, LENGTH, TIME, Step
from ssfilters.kernels.workspace import DATE, Fault, Workspace, report


def over_states(function: Callable[..., Any], takes_params: bool) -> Callable[[Array, Any, int], Array]:
    """Turn f(t, x) into a function of a vector of x.

    The time is the last parameter, so its terms are computed once.
    """

    def plain(states: Array, params: Any, date: int) -> Array:
        values, time = np.empty(states.size), params[-1]
        for i in range(states.size):
            values[i] = function(time, states[i])
        return values

    def with_params(states: Array, params: Any, date: int) -> Array:
        values, time = np.empty(states.size), params[-1]
        for i in range(states.size):
            values[i] = function(time, states[i], params)
        return values

    return with_params if takes_params else plain


class Functions(Record):
    """The drift and the observation, each with the record that it is evaluated on."""

    drift: int
    drifts: Evaluation
    observation: int
    observations: Evaluation


class Paths(Record):
    """Some paths. The rows of `states` are the truth, the bound-optimal estimate, and two linear filters'."""

    functions: Functions
    # The same functions on an even grid, to interpolate in where that is as good and cheaper.
    gridded: Functions
    states: Matrix
    increments: Vector
    # By step: its time and length, σ, ρ, the three gains, and the linear part's a and c.
    table: Matrix


@inlined
def _evaluate(function: int, evaluation: Evaluation, states: Matrix, time: float) -> None:
    """Evaluate at as many leading rows of the states as the record has."""
    evaluation.params[evaluation.params.size - 1] = time
    for k in range(evaluation.points.shape[0]):
        for i in range(evaluation.points.shape[1]):
            evaluation.points[k, i] = states[k, i]
    call(function, evaluation)


@kernel
def _interpolate(paths: Paths, time: float, spacing: float) -> bool:
    """Fill in both functions from a grid, if the paths outnumber it and it is finer than `spacing`.

    With one step's noise as the spacing, the error is far below that of Euler's method. Without the grid, a
    study takes 1.6 to 2.2 times as long.
    """
    states, gridded, functions = paths.states, paths.gridded, paths.functions
    grid, low, high = gridded.drifts.points, math.inf, -math.inf
    for k in range(2):
        for i in range(states.shape[1]):
            low = states[k, i] if states[k, i] < low else low
            high = states[k, i] if states[k, i] > high else high
    width = (high - low) / (grid.shape[1] - 2)
    if states.shape[1] < grid.shape[1] or not 0.0 < width <= spacing:
        return False
    for j in range(grid.shape[1]):
        grid[0, j] = low + j * width
    _evaluate(gridded.observation, gridded.observations, grid, time)
    _evaluate(gridded.drift, gridded.drifts, grid, time)
    drift, shown, inverse = gridded.drifts.values[0], gridded.observations.values[0], 1.0 / width
    for k in range(2):
        row, drifts, observations = states[k], functions.drifts.values[k], functions.observations.values[k]
        for i in range(row.size):
            place = (row[i] - low) * inverse
            left = np.uint64(place if place > 0.0 else 0.0)
            share, right = place - left, left + np.uint64(1)
            drifts[i] = drift[left] + share * (drift[right] - drift[left])
            observations[i] = shown[left] + share * (shown[right] - shown[left])
    return not (gridded.drifts.status[0] or gridded.observations.status[0])


@entry
def advance_paths(paths: Paths, first: int, shocks: Stack) -> None:
    """Take an Euler step for each pair of rows of standard normal shocks, and sum the increments."""
    functions, states = paths.functions, paths.states
    drifts, shown = functions.drifts.values, functions.observations.values
    for step in range(shocks.shape[0]):
        row = paths.table[first + step]
        length, root = row[1], math.sqrt(row[1])
        if not _interpolate(paths, row[0], row[2] * root):
            _evaluate(functions.drift, functions.drifts, states, row[0])
            _evaluate(functions.observation, functions.observations, states, row[0])
        for i in range(states.shape[1]):
            increment = shown[0, i] * length + row[3] * root * shocks[step, 1, i]
            paths.increments[i] += increment
            states[0, i] += drifts[0, i] * length + row[2] * root * shocks[step, 0, i]
            states[1, i] += drifts[1, i] * length + row[4] * (increment - shown[1, i] * length)
            for k in range(2, 4):
                states[k, i] += row[7] * states[k, i] * length + row[3 + k] * (
                    increment - row[8] * states[k, i] * length
                )


class Increments(Record):
    """The filter on sampled increments. Its covariance is Kalman's with the slopes at their bounds.

    Those slopes, a₊ and b₋, are each step's inputs.
    """

    work: Workspace
    step: Step
    functions: Functions


@inlined
def _at_estimate(model: Increments, function: int, evaluation: Evaluation, time: float, number: int) -> float:
    evaluation.params[evaluation.params.size - 1], evaluation.points[0, 0] = time, model.work.mean[0]
    evaluation.status[0] = 0
    call(function, evaluation)
    if evaluation.status[0] or not math.isfinite(evaluation.values[0, 0]):
        report(
            model.work, evaluation.status[0] or Fault.BAD_VALUE.value, int(model.work.counters[DATE]), number
        )
    return float(evaluation.values[0, 0])


@plugin(Increments)
def predict_increment(model: Increments) -> None:
    """Predict dy = h(t, x̂) Δ."""
    work, functions = model.work, model.functions
    now = model.step.loop.now
    time, length, observation_slope = now[TIME], now[LENGTH], now[INPUTS + 1]
    design = model.step.design[0, 0] = observation_slope * length
    work.mean[1] = length * _at_estimate(model, functions.observation, functions.observations, time, 1)
    work.cov[1, 0] = design * work.cov[0, 0]
    work.cov[1, 1] = work.marginal[0] = design * work.cov[1, 0] + work.obs_noise[0, 0]


@plugin(Increments)
def predict_estimate(model: Increments) -> None:
    """x̂ ← x̂ + g(t, x̂) Δ."""
    work, functions = model.work, model.functions
    now = model.step.loop.now
    time, length, drift_slope = now[TIME], now[LENGTH], now[INPUTS]
    growth = model.step.transition[0, 0] = 1.0 + drift_slope * length
    work.mean[0] += length * _at_estimate(model, functions.drift, functions.drifts, time, 0)
    work.cov[0, 0] = growth * growth * work.cov[0, 0] + work.noise[0, 0]


class EulerStep(Record):
    """The drift or the observation, on a row of states. `moves` says that it is the drift."""

    function: int
    evaluation: Evaluation
    now: Vector
    moves: int


@plugin(EulerStep)
def euler_step(step: EulerStep) -> None:
    """Give each state's next one, x + g(t, x) Δ, or its increment h(t, x) Δ."""
    points, values, params = step.evaluation.points, step.evaluation.values, step.evaluation.params
    params[params.size - 1] = step.now[TIME]
    call(step.function, step.evaluation)
    for i in range(points.shape[1]):
        values[0, i] = step.moves * points[0, i] + step.now[LENGTH] * values[0, i]
