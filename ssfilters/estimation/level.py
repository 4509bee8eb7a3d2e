"""Local levels, under Kalman's gain or a scaled one. They are fitted without an optimiser, many at a time.

By the general search, `fit_many` takes 90 times as long, or 290 times with κ, and a single fit 3 to 6 times.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from ssfilters._numba.lanes import LANES, aligned_zeros
from ssfilters.arrays import Array, Mask
from ssfilters.fitting.parameters import Space
from ssfilters.fitting.ridge import SAME, SteadyMatch
from ssfilters.gaussian.engine import Engine
from ssfilters.kernels import level
from ssfilters.kernels.level import BEST, BEYOND, KAPPA, LOGLIKE, NOISE, SHOCK, STATE, VARIANCE
from ssfilters.kernels.workspace import UNRESOLVED, Moments, Shape, split_system
from ssfilters.workers import in_threads

# The general search takes shorter series, and says why if they are too short.
_LEAST_VALUES = 6
# A thread takes about so many values at a time.
_SHARE = 30_000


class LevelFits(NamedTuple):
    """By series: the `maxima` that `kernels/level.py` finds, the one that is `chosen`, and whether it holds.

    A series that is not `fitted` is too short, constant, or beyond the range of floating point.
    """

    maxima: Array
    chosen: Array
    fitted: Mask

    def forecasts(self, steps: int, alpha: float) -> Array:
        """Return the mean, its standard error and the limits, by series and step."""
        noise, shock, kappa, state, cov = (self.chosen[:, j] for j in (NOISE, SHOCK, KAPPA, STATE, VARIANCE))
        found, added = np.empty((steps, 4, len(state))), np.zeros(len(state))
        with np.errstate(all="ignore"):
            for errors in found[:, 1]:
                # The gain runs on as if data arrived, and what they would add to the state is uncertain too.
                errors[:], learned = np.sqrt(added + cov + noise), cov * (cov / (cov + noise))
                added, cov = added + kappa**2 * learned, cov - kappa * (2 - kappa) * learned + shock
            margins = ndtri(1 - alpha / 2) * found[:, 1]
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

    def fit(self, rows: Array, threads: int = 1) -> LevelFits:
        """Fit each row.

        Kalman's filter has every steady gain up to 1, so κ stays 1 unless the data ask for more than that.
        """
        rows, maxima = np.ascontiguousarray(rows), np.zeros((len(rows), BEYOND + 1, level.FIGURES))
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
        return LevelFits(maxima, chosen, (counts >= _LEAST_VALUES) & np.isfinite(chosen).all(axis=1) & seen)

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
