"""Known values of some states: the filter's errors against them, and the criterion that minimises those."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilters.adapters.future import future_of
from ssfilters.adapters.model import BoundModel
from ssfilters.arrays import Array, Positions, as_floats
from ssfilters.core.fixed import FilterError
from ssfilters.estimation.criteria import Criterion, long_run_cov
from ssfilters.estimation.problem import Problem
from ssfilters.fitting.optimizer import Objective
from ssfilters.fitting.parameters import Space
from ssfilters.gaussian.engine import Engine
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.update import DIFFUSE

# The weight of the log-likelihood, which chooses among parameters that give the same errors.
_TIE_BREAK = 0.01


class Truth(NamedTuple):
    """`values` of the `states` at `times`, which are `ahead` seconds after the filter's `rows`.

    `inputs` are those in force there.
    """

    times: pd.Index
    rows: Positions
    ahead: Array
    inputs: Array
    states: Positions
    values: Array
    periods: Array

    def errors(self, history: History, means: Array) -> Array:
        """Return the states at `times` less the true ones, with NaN where one is unknown or still diffuse."""
        errors = means[:, self.states] - self.values
        errors -= self.periods * np.round(errors / np.where(self.periods > 0, self.periods, np.inf))
        errors[self.rows < np.flatnonzero((history.kinds == DIFFUSE).any(axis=1)).max(initial=0)] = np.nan
        return np.asarray(errors)


def truth_frames(truth: Any, logs: int, states: list[str]) -> list[pd.DataFrame]:
    """Return a frame for each log, all with the same columns."""
    given = list(truth) if isinstance(truth, list | tuple) else [truth]
    if len(given) != logs:
        raise ValueError(
            f"There are {logs} logs, so truth must be a list of as many frames, with None for none."
        )
    if not all(isinstance(f, pd.Series | pd.DataFrame | None) for f in given) or all(
        f is None for f in given
    ):
        raise TypeError(f"truth must be a frame by time, with a column for some of the states {states}.")
    frames = [pd.DataFrame(frame) for frame in given]
    for name in (name for frame in frames for name in frame if name not in states):
        raise ValueError(f"truth has the column {name!r}, which is none of the states {states}.")
    names = [name for name in states if any(name in frame for frame in frames)]
    return [frame.reindex(columns=names) for frame in frames]


def align(problem: Problem, truth: Any) -> Truth:
    """Match known states to the filter's rows. Those outside the data are left out."""
    schedule, names = problem.data.schedule, problem.model.state_names
    frames, data = truth_frames(truth, schedule.runs, names), problem.data
    times, rows, ahead, inputs = schedule.locate(frames, data.dates if data.times is None else data.times)
    times = data.dates[rows] if schedule.has_calendar else times
    values = np.vstack([as_floats("truth", frame) for frame in frames])
    if np.isinf(values).any():
        raise ValueError("truth holds an infinite value. Mark an unknown one with NaN.")
    used = np.flatnonzero((rows >= 0) & ~np.isnan(values).all(axis=1))
    used = used[np.lexsort([ahead[used], rows[used]])]
    if not used.size:
        dates = problem.data.dates
        raise ValueError(f"truth has no value within the data, which run from {dates[0]} to {dates[-1]}.")
    known = ~np.isnan(values[used]).all(axis=0)
    states = np.array([names.index(name) for name in frames[0].columns[known]])
    figures = ahead[used], inputs[used], states, values[used][:, known], schedule.turns(states)
    return Truth(times[used], rows[used], *figures)


@dataclass(frozen=True, kw_only=True)
class TruthCriterion(Criterion):
    """Σ (Nⱼ/2) log Σ eⱼ² over the known states j, or with `weights`, (N/2) log Σ wⱼ eⱼ².

    Errors depend on the gain alone, which many covariances share. So a small share of the negative
    log-likelihood is added, which picks the covariances that describe the innovations best.
    """

    truth: Truth

    def _terms(self, engine: Engine, params: Array) -> tuple[Array, Array] | None:
        """Return the errors, and each row's log density, or None after a fault."""
        truth, history = self.truth, engine.history(params)
        if engine.failed:
            return None
        means = history.filtered_states[truth.rows]
        if (off := truth.ahead > 0).any():
            scale = float(params[-1]) if engine.scaled else 1.0
            assert isinstance(engine.model, BoundModel)
            future = future_of(engine.model, params[: engine.count], scale)
            steps = truth.rows[off], truth.ahead[off], truth.inputs[off], means[off]
            try:
                means[off] = future.between(partial(engine.fixed, params), engine.endog, *steps, False)[0]
            except FilterError:
                return None
        return truth.errors(history, means), history.densities.copy()

    def _pooled(self, errors: Array) -> tuple[Array, Array]:
        """Return the count of errors and their sum of squares: of each state, or weighted together."""
        counts, squares = np.isfinite(errors).sum(axis=0), np.nansum(errors**2, axis=0)
        if self.weights.size:
            return np.array([counts @ (self.weights > 0)]), np.array([squares @ self.weights])
        return counts, squares

    def objective(self, engine: Engine, space: Space) -> Objective:
        """Return the criterion as a function of the parameters."""

        def value(params: Array) -> float:
            if (terms := self._terms(engine, params)) is None:
                return math.inf
            with np.errstate(over="ignore"):
                counts, squares = self._pooled(terms[0])
            # A state that is read without error has nothing to tune.
            return float(
                0.5 * counts @ np.log(np.where(squares > 0, squares, 1.0)) - _TIE_BREAK * terms[1].sum()
            )

        return Objective(space, value)

    def sandwich(
        self, engine: Engine, params: Array, differentiate: Callable[[Callable[[Array], Array]], Array]
    ) -> tuple[Array, Array]:
        """Return the criterion's Gauss-Newton curvature, and the covariance of its gradient."""
        errors, densities = self._terms(engine, params) or (np.zeros((0, 0)), np.zeros(0))

        def stacked(at: Array) -> Array:
            terms = self._terms(engine, at)
            size = errors.size + densities.size
            return np.full(size, np.nan) if terms is None else np.append(np.nan_to_num(terms[0]), terms[1])

        slopes, (counts, squares) = differentiate(stacked), self._pooled(errors)
        weights = (
            counts / np.where(squares > 0, squares, np.inf) * (self.weights if self.weights.size else 1.0)
        )
        moves, scores = slopes[: errors.size].reshape(*errors.shape, -1), slopes[errors.size :]
        curvature = (
            np.einsum("j,tja,tjb->ab", weights, moves, moves, optimize=True) + _TIE_BREAK * scores.T @ scores
        )
        gradients = -_TIE_BREAK * scores
        np.add.at(gradients, self.truth.rows, np.einsum("tj,tja->ta", weights * np.nan_to_num(errors), moves))
        # A filter's errors last for many rows.
        return curvature, long_run_cov(gradients, math.isqrt(len(gradients)))


def truth_criterion(problem: Problem, truth: Any, weights: Any) -> TruthCriterion:
    """Set the criterion up. `weights` are by state: a mapping, or one for each column of the truth."""
    if truth is None:
        raise ValueError("criterion='truth' needs truth=, a frame with known values of some states.")
    aligned, names = align(problem, truth), problem.model.state_names
    known, chosen = [names[i] for i in aligned.states], np.zeros(0)
    if weights is not None:
        frames = truth if isinstance(truth, list | tuple) else [truth]
        columns = [list(pd.DataFrame(frame)) for frame in frames if frame is not None]
        if not hasattr(weights, "keys"):
            each = np.ravel(weights)
            weights = dict(zip(columns[0], each, strict=True)) if each.size == len(columns[0]) else {}
        for name in (name for name in dict(weights) if not any(name in own for own in columns)):
            raise ValueError(f"weights names {name!r}, but truth has the states {known}.")
        chosen = np.array([weights.get(name, np.nan) for name in known], dtype=float)
        if not (np.all(chosen >= 0) and 0 < chosen.sum() < math.inf):
            raise ValueError(f"weights must be finite numbers for {known}, none negative and not all zero.")
    return TruthCriterion("truth", chosen, 0, False, truth=aligned)
