"""Criteria besides the likelihood, each on the scale of a negative log-likelihood, with their sandwich."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.fitting.optimizer import Objective
from ssfilters.fitting.parameters import Space
from ssfilters.gaussian.engine import Engine
from ssfilters.gaussian.horizon import horizon_errors
from ssfilters.kernels.update import counted_values

CRITERIA = ("likelihood", "innovation", "matching", "whiteness")


class IdentificationError(ValueError):
    """A criterion cannot determine the free parameters. The message names them."""


@dataclass(frozen=True)
class Criterion:
    """(N/2) log Σ w v² over N innovations, plus half the squared sums of some moments by date.

    The moments have mean zero under the filter's own density, and are scaled so that each sum has
    variance one. "innovation" has the first term, and one moment that sets the overall variance when
    the gain leaves it open. "matching" has the whitened innovations' covariance less the identity.
    "whiteness" adds their autocorrelations, which that density implies to be zero. With a `horizon`, the
    errors of all the forecasts up to so many steps take the innovations' place in the first term.
    """

    name: str
    weights: Array
    lags: int
    scalable: bool
    horizon: int = 1

    def parts(self, engine: Engine, params: Array) -> tuple[Array, Array] | None:
        """Return the weighted innovations and the moments, each by date, or None after a fault."""
        by_date = self.name == "innovation" and max(len(self.weights), self.horizon) > 1
        joint = engine.history(params) if by_date else None
        trace = joint or engine.trace(params)
        if engine.failed:
            return None
        counted = counted_values(trace.kinds, engine.skipped)
        whitened = np.where(counted, trace.innovations, 0.0) / np.sqrt(
            np.where(counted, trace.variances, 1.0)
        )
        squares = whitened**2 - counted
        if self.name == "innovation":
            errors = np.where(counted, joint.errors if joint else trace.innovations, 0.0)
            system = engine.work.system
            if joint and self.horizon > 1:
                errors = horizon_errors(joint, system.design, system.transition, counted, self.horizon)[0]
            errors = (errors * np.sqrt(self.weights)).reshape(len(errors), -1)
            size = squares.sum(axis=1, keepdims=True) / math.sqrt(2 * max(counted.sum(), 1))
            return errors, size if self.scalable else size[:, :0]
        counts = np.maximum(counted.sum(axis=0), 1)
        # Dividing by the sample's own size keeps a large predicted variance from passing for whiteness.
        unit = whitened / np.sqrt(np.maximum(np.sum(whitened**2, axis=0), 1e-300)) * counts**0.25
        rows, columns = np.tril_indices(len(counts), -1)
        moments = [squares / np.sqrt(2 * counts), unit[:, rows] * unit[:, columns]]
        for lag in range(1, self.lags + 1):
            products = np.zeros((len(unit), len(counts), len(counts)))
            products[lag:] = unit[lag:, :, None] * unit[:-lag, None, :]
            moments.append(products.reshape(len(unit), -1))
        return whitened[:, :0], np.hstack(moments)

    def objective(self, engine: Engine, space: Space) -> Objective:
        """Return the criterion as a function of the parameters."""
        count = np.isfinite(engine.endog).sum()

        def value(params: Array) -> float:
            if (parts := self.parts(engine, params)) is None:
                return math.inf
            errors, moments = parts
            fit = count * math.log(np.sum(errors**2) or math.inf) if errors.size else 0.0
            with np.errstate(over="ignore"):
                return float(0.5 * (fit + np.sum(moments.sum(axis=0) ** 2)))

        return Objective(space, value)

    def sandwich(
        self, engine: Engine, params: Array, differentiate: Callable[[Callable[[Array], Array]], Array]
    ) -> tuple[Array, Array]:
        """Return the criterion's Gauss-Newton curvature, and the covariance of its gradient."""

        def stacked(at: Array) -> Array:
            parts = self.parts(engine, at)
            if parts is None:
                return np.full(errors.size + moments.shape[1], np.nan)
            return np.append(parts[0], parts[1].sum(axis=0))

        errors, moments = self.parts(engine, params) or (np.zeros((0, 0)),) * 2
        slopes = differentiate(stacked)
        error_slopes, moment_slopes = slopes[: errors.size], slopes[errors.size :]
        weight = np.isfinite(engine.endog).sum() / np.sum(errors**2) if errors.size else 0.0
        curvature = weight * error_slopes.T @ error_slopes + moment_slopes.T @ moment_slopes
        scores = weight * np.einsum("ti,tia->ta", errors, error_slopes.reshape(*errors.shape, params.size))
        scores += (moments - moments.mean(axis=0)) @ moment_slopes
        # Forecasts from nearby origins share their errors.
        return curvature, long_run_cov(scores, 2 * (self.horizon - 1))


def long_run_cov(scores: Array, least_lags: int = 0) -> Array:
    """Return Newey and West's covariance of the sum of the rows."""
    lags = min(max(int(4 * (len(scores) / 100) ** (2 / 9)), least_lags), len(scores) - 1)
    cov = scores.T @ scores
    for lag in range(1, lags + 1):
        cross = scores[lag:].T @ scores[:-lag]
        cov += (1 - lag / (lags + 1)) * (cross + cross.T)
    return cov


def mean_squared_changes(endog: Array) -> Array:
    """Return a scale for each series' variances that needs no model."""
    changes = [np.diff(column[np.isfinite(column)]) for column in endog.T]
    return np.array([np.mean(change**2) if change.any() else 1.0 for change in changes])


def _scales_freely(engine: Engine, space: Space, params: Array, free: Mask) -> bool:
    """Say whether the free parameters can multiply obs_cov and state_cov by one factor."""
    if engine.scaled and free[-1]:
        return True

    def covariances(at: Array) -> Array:
        system = engine.load(at)
        return np.append(system.obs_cov, system.state_cov)

    chosen = free & np.pad(engine.sets_variance(params), (0, params.size - engine.count))
    # Such a parameter is a variance or a covariance, or else an entry of a square root.
    trials = [
        np.where(chosen, params * np.where(space.variance, 4.0, factor), params) for factor in (4.0, 2.0)
    ]
    return any(
        np.allclose(covariances(trial), 4 * covariances(params), rtol=1e-9, atol=0) for trial in trials
    )


def choose_criterion(
    name: str,
    engine: Engine,
    space: Space,
    start: Array,
    free: Mask,
    weights: Any,
    lags: int,
    horizon: int = 1,
) -> Criterion:
    """Set a criterion up, or refuse more free parameters than it has equations."""
    series = engine.endog.shape[1]
    weights = (
        1 / mean_squared_changes(engine.endog) if weights is None else np.array(weights, dtype=float, ndmin=1)
    )
    if weights.shape != (series,) or not (np.all(weights >= 0) and 0 < weights.sum() < math.inf):
        raise ValueError(f"weights must be {series} finite numbers, none negative and not all zero.")
    if not 1 <= lags < len(engine.endog):
        raise ValueError(f"lags must be at least 1 and below the {len(engine.endog)} dates, not {lags}.")
    lags = lags if name == "whiteness" else 0
    equations = series * (series + 1) // 2 + lags * series**2
    if name != "innovation" and free.sum() > equations:
        advice = "Raise lags" if lags else "Use criterion='whiteness'"
        raise IdentificationError(
            f"The {name} criterion has {equations} equation{'s' * (equations > 1)}, so it cannot identify "
            f"{free.sum()} parameters: {', '.join(np.array(space.names)[free])}. {advice}, or hold some "
            "fixed."
        )
    scalable = name == "innovation" and _scales_freely(engine, space, start, free)
    return Criterion(name, weights, lags, scalable, horizon)
