"""The structural models that `auto` tries, run straight on the kernels: a statsmodels model costs more to
build than these do to fit.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ssfilters.arrays import Array
from ssfilters.kernels.core import MATRICES, UNRESOLVED, Moments, Shape, allocate_core, split_system
from ssfilters.kernels.runner import KALMAN, Carry, Rule
from ssfilters.kernels.scaled import ScaledLikelihood
from ssfilters.kernels.step import constant_scale
from ssfilters.statespace.engine import date_densities
from ssfilters.statespace.realization import Realization

# Each trend's factor on its slope from date to date, and whether the slope has shocks.
TRENDS = {"level": (0.0, False), "drift": (1.0, False), "damped trend": (0.9, True), "trend": (1.0, True)}
# The logs of the variances of noise, level, slope and season, over the mean squared change.
START = np.log([0.2, 0.2, 0.003, 0.003])
_LEAST, _MOST = -16.0, 2.0


@dataclass(frozen=True)
class Fitted:
    """One structure's estimates, each date's log density, and the filter after the last date."""

    trend: str
    logs: Array
    kappa: float
    llf: float
    densities: Array
    ahead: Realization


class Structure:
    """A level, perhaps a slope, and perhaps a season, for data whose mean squared change is one."""

    def __init__(self, y: Array, trend: str, period: int) -> None:
        (damping, wanders), self._trend = TRENDS[trend], trend
        first = 1 + (damping > 0)
        m = first + period - 1
        shape = Shape(1, m, m)
        self._core = core = allocate_core(shape)
        system, diffuse = core.system, np.ones(m)
        system.design[0, 0, 0], system.transition[0, 0, 0], system.selection[0] = 1.0, 1.0, np.eye(m)
        if damping:
            system.transition[0, :2, 1] = 1.0, damping
        if period > 1:
            system.design[0, 0, first], system.transition[0, first:, first:] = 1.0, np.eye(period - 1, k=-1)
            system.transition[0, first, first:] = -1.0
        self._origin = np.zeros(core.moments.size)
        moments = Moments.of(self._origin, m)
        moments.diffuse[:], moments.reach[:], moments.counters[UNRESOLVED] = np.diag(diffuse), diffuse, m
        positions = split_system(shape, np.arange(system.flat.size, dtype=float))
        self._used = np.array([True, True, wanders, period > 1])
        shocks = np.diag(positions[7][0])[[0, min(1, m - 1), min(first, m - 1)]]
        self._places = np.r_[positions[3][0, 0, 0], shocks].astype(int)[self._used]
        self._likelihood = ScaledLikelihood(core, shape, np.ascontiguousarray(y[:, None]), 0)

    def _loss(self, point: Array) -> tuple[float, Array]:
        count = self._places.size
        self._core.system.flat[self._places] = variances = np.exp(point[:count])
        self._likelihood.scale[:] = point[count] if point.size > count else 1.0
        llf, bar, scale_bar = self._likelihood.gradient(self._origin)
        if not math.isfinite(llf):
            return 1e10, point
        gradient = np.empty(point.size)
        gradient[:count], gradient[count:] = bar[self._places] * variances, scale_bar.sum()
        return -llf, -gradient

    def fit(self, logs: Array, free_kappa: bool = False) -> Fitted:
        """Maximise the likelihood from these log variances, to the precision that a forecast needs."""
        start = np.append(np.clip(logs[self._used], START[self._used] - 4, _MOST), [1.0] * free_kappa)
        bounds = [(_LEAST, _MOST)] * self._places.size + [(0.2, 1.8)] * free_kappa
        point, loss, _ = optimize.fmin_l_bfgs_b(
            self._loss, start, bounds=bounds, pgtol=0.03, factr=1e11, maxiter=25
        )
        found, kappa, core = logs.copy(), float(point[-1]) if free_kappa else 1.0, self._core
        found[self._used] = point[: self._places.size]
        core.system.flat[self._places], self._likelihood.scale[:] = np.exp(found[self._used]), kappa
        trace, m = self._likelihood.trace(self._origin), core.states
        rule = KALMAN if kappa == 1 else Rule(constant_scale, np.full(m, kappa), feeds_back=False)
        carry = Carry(core.moments.copy(), np.zeros((m, m)), np.eye(m), np.zeros(0))
        ahead = Realization({name: getattr(core.system, name).copy() for name in MATRICES}, rule, None, carry)
        return Fitted(
            self._trend,
            found,
            kappa,
            -loss,
            date_densities(trace.kinds, trace.innovations, trace.variances, 0),
            ahead,
        )
