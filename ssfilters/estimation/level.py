"""Local levels, under Kalman's gain or a scaled one. They are fitted without an optimiser, many at a time.

By the general search, `fit_many` takes 90 times as long, or 290 times with κ, and a single fit 3 to 6 times.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ssfilters._numba.lanes import LANES, aligned_zeros
from ssfilters.arrays import Array, Mask
from ssfilters.core.distribution import Doubt, student_reach
from ssfilters.fitting.parameters import Space
from ssfilters.fitting.ridge import SAME, SteadyMatch
from ssfilters.gaussian.engine import Engine
from ssfilters.kernels import level
from ssfilters.kernels.level import BEST, BEYOND, KAPPA, LOGLIKE, NODES, NOISE, SHOCK, STATE, VARIANCE
from ssfilters.kernels.workspace import UNRESOLVED, Moments, Shape, split_system
from ssfilters.workers import in_threads

# The general search takes shorter series, and says why if they are too short.
_LEAST_VALUES = 6
# A thread takes about so many values at a time.
_SHARE = 30_000
_SCORES, _WEIGHTS = special.roots_hermitenorm(3)
_WEIGHTS /= _WEIGHTS.sum()


class LevelFits(NamedTuple):
    """By series: the `maxima` that `kernels/level.py` finds, the one that is `chosen`, and whether it holds.

    A series that is not `fitted` is too short, constant, or beyond the range of floating point.
    """

    maxima: Array
    chosen: Array
    fitted: Mask
    counts: Array

    def factors(self) -> Array:
        """Return by series the quadrature's factors on the variances: the log-normal that is like 1/χ²."""
        half = (self.counts.clip(3) - 1) / 2
        return np.asarray(
            np.exp(
                np.log(half) - special.digamma(half) + np.sqrt(special.polygamma(1, half)) * _SCORES[:, None]
            )
        ).T

    def _doubt(self, steps: int) -> Doubt:
        """Return the forecasts at the nodes, by draw, series and step."""
        nodes, ahead = self.maxima[:, NODES:].swapaxes(0, 1), np.arange(steps)
        own, fitted = (
            (rows[..., VARIANCE] + rows[..., NOISE])[..., None] + rows[..., SHOCK, None] * ahead
            for rows in (nodes, self.chosen)
        )
        weights = np.multiply.outer(_WEIGHTS, special.softmax(nodes[..., LOGLIKE], axis=0))
        gaps = np.tile(nodes[..., STATE] - self.chosen[:, STATE], (_SCORES.size, 1))[..., None]
        variances = (self.factors().T[:, None, :, None] * own).reshape(-1, *fitted.shape)
        return Doubt(weights.reshape(-1, len(fitted)), gaps, variances, self.chosen[:, [STATE]], fitted)

    def forecasts(self, steps: int, alpha: float) -> Array:
        """Return the mean, its standard error and the limits, by series and step."""
        noise, shock, kappa, state, cov = (self.chosen[:, j] for j in (NOISE, SHOCK, KAPPA, STATE, VARIANCE))
        found, added = np.empty((steps, 4, len(state))), np.zeros(len(state))
        with np.errstate(all="ignore"):
            for errors in found[:, 1]:
                # The gain runs on as if data arrived, and what they would add to the state is uncertain too.
                errors[:], learned = np.sqrt(added + cov + noise), cov * (cov / (cov + noise))
                added, cov = added + kappa**2 * learned, cov - kappa * (2 - kappa) * learned + shock
            reach = special.ndtri(1 - alpha / 2)
            if self.maxima.shape[1] > NODES:
                squares, freedom = self._doubt(steps).moments(found[:, 1].T ** 2)
                found[:, 1], reach = np.sqrt(squares.T), student_reach(freedom.T, 1 - alpha / 2)
            margins = reach * found[:, 1]
            found[:, 0], found[:, 2], found[:, 3] = state, state - margins, state + margins
        return found.transpose(2, 0, 1)


@dataclass(frozen=True)
class LocalLevel:
    """For each parameter, its column in `kernels/level.py`. Without κ, `largest_kappa` is 1."""

    columns: tuple[int, ...]
    largest_kappa: float

    @classmethod
    def of(cls, engine: Engine, space: Space, free: Mask, params: Array) -> Self | None:
        """Recognise a diffuse local level whose two variances are free, as is any scale on its gain."""
        stages, own = engine.stages, engine.stages.count
        simple = engine.fast_loop and engine.model.analytic and not (engine.scaled or engine.resume)
        if not (simple and engine.count == 2 and own < 2 and free.all() and space.variance[:2].all()):
            return None
        system, known = engine.load(params), engine.differentiate(params)
        if engine.shape != Shape(1, 1, 1) or engine.burn or not known.affine or known.base.any():
            return None
        found, expected = split_system(engine.shape, system.flat.copy()), split_system(engine.shape)
        found.flat[known.places] = known.entries(np.array([2.0, 3.0]))
        expected.design[:] = expected.transition[:] = expected.selection[:] = 1.0
        noise = found.obs_cov.item() == 3.0
        expected.obs_cov[:], expected.state_cov[:] = 2.0 + noise, 3.0 - noise
        diffuse = Moments.of(engine.start.flat, 1).counters[UNRESOLVED] == 1
        # One scale, and no other factor on the gain.
        plain = np.all(stages.scales(np.full(own, 0.5)) == 0.5**own) and any(stages.plan.units) == bool(own)
        if not (np.array_equal(found.flat, expected.flat) and diffuse and plain):
            return None
        if own and not space.lower[2] <= 1 <= space.upper[2]:
            return None
        columns = (SHOCK, NOISE) if noise else (NOISE, SHOCK)
        return cls((*columns, *[KAPPA] * own), float(space.upper[2]) if own else 1.0)

    def params(self, figures: Array) -> Array:
        """Return the parameters, from figures whose last axis is that of `kernels/level.py`."""
        return figures[..., self.columns]

    def fit(self, rows: Array, threads: int = 1, nodes: bool = False) -> LevelFits:
        """Fit each row. With `nodes`, its forecasts include the estimates' error.

        Kalman's filter has every steady gain up to 1, so κ stays 1 unless the data ask for more than that.
        """
        # Read-only rows, as pandas gives, would compile the search again.
        rows = np.require(rows, requirements=["C", "W"])
        maxima = np.zeros((len(rows), NODES + LANES * nodes, level.FIGURES))
        counts, length = np.zeros(len(rows), np.int64), max(_SHARE // max(rows.shape[1], 1), 1)

        def fit_share(first: int) -> None:
            share, lanes = slice(first, first + length), aligned_zeros(level.LANE_ROWS, LANES)
            search = level.LevelSearch(np.zeros(rows.shape[1]), lanes, np.zeros(level.GRID))
            level.fit_levels(search, rows[share], self.largest_kappa, maxima[share], counts[share])

        in_threads(fit_share, range(0, len(rows), length), threads)
        kalman, beyond = maxima[:, BEST], maxima[:, BEYOND]
        # The distance between that filter and the nearest Kalman filter, as the ridge's rule measures it.
        apart = 0.5 * counts * (beyond[:, KAPPA] - 1) ** 2 > SAME
        chosen = np.where((apart & (beyond[:, LOGLIKE] > kalman[:, LOGLIKE]))[:, None], beyond, kalman)
        # Changes in the last digits alone are rounding.
        seen = np.sqrt(chosen[:, VARIANCE] + chosen[:, NOISE]) > np.maximum(
            1e-11 * np.abs(chosen[:, STATE]), 1e-140
        )
        fitted = (counts >= _LEAST_VALUES) & np.isfinite(chosen).all(axis=1) & seen
        return LevelFits(maxima, chosen, fitted, counts.astype(float))

    def draws(self, values: Array) -> tuple[Array, Array] | None:
        """Return the parameters at those nodes, and their log weights under a flat prior on the gain."""
        fits = self.fit(values[None], nodes=True)
        nodes = np.tile(fits.maxima[0, NODES:], (_SCORES.size, 1, 1))
        nodes[..., [NOISE, SHOCK]] *= fits.factors()[0, :, None, None]
        logs = nodes[..., LOGLIKE] + np.log(_WEIGHTS)[:, None]
        return (self.params(nodes).reshape(logs.size, -1), logs.ravel()) if fits.fitted[0] else None

    def steady_match(self, params: Array, space: Space, units: Array, count: int) -> SteadyMatch:
        """Compare filters with the one at `params` by their steady gain and variance, over so many values."""
        places = [self.columns.index(column) for column in (NOISE, SHOCK, KAPPA)]
        unit = float(params[places[:2]].sum())

        def steady(values: Array) -> tuple[float, float]:
            noise, shock, kappa = (values[places] / [unit, unit, 1.0]).tolist()
            removed = kappa * (2 - kappa)
            cov = (shock + math.sqrt(shock * (shock + 4 * removed * noise))) / (2 * removed)
            return kappa * cov / (cov + noise), cov + noise

        gain, variance = steady(params)

        def residuals(values: Array) -> Array:
            other, spread = steady(values)
            shift = (other - gain) / math.sqrt(other * (2 - other) + 1 / count)
            return np.asarray(
                math.sqrt(count) * np.array([shift, math.sqrt(0.5) * math.log(spread / variance)])
            )

        scales = np.where(space.variance, np.where(params > 0, params, unit), 1.0) / math.sqrt(count)
        return SteadyMatch(residuals, space, np.ones(params.size, bool), scales, units)
