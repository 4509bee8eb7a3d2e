"""`auto`'s members that keep a covariance: five trends, each fitted by its likelihood.

They are `StructuralModel`'s forms as plain models, as its statsmodels front costs more to build than these do
to fit.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.core.model import DIFFUSE_STATE, PlainModel, SystemValues
from ssfilters.core.stage import KALMAN, Declaration, Rule, Stages
from ssfilters.core.structure import Structure, default_harmonics
from ssfilters.estimation.search import likelihood_objective
from ssfilters.filters.adaptive import plain_adaptive_rule
from ssfilters.fitting.optimizer import approach
from ssfilters.fitting.parameters import Parameter, Space
from ssfilters.forecasting.member import Member, Transform
from ssfilters.forecasting.reuse import ByThread, room_for
from ssfilters.gaussian.engine import Engine
from ssfilters.kernels.fast_loop import Tape
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.step import constant_scale
from ssfilters.kernels.update import REGULAR
from ssfilters.kernels.workspace import Shape, System, split_system


class Trend(NamedTuple):
    """The factor on the slope from date to date, and whether the slope and the observations have noise."""

    damping: float
    wanders: bool
    noisy: bool = True


TRENDS = {
    "level": Trend(0.0, False),
    "walk": Trend(1.0, False, noisy=False),
    "drift": Trend(1.0, False),
    "damped trend": Trend(0.9, True),
    "trend": Trend(1.0, True),
}
VARIANCES = ("noise", "level", "slope", "season")
# Where they start, over the mean squared change.
START = np.array([0.2, 0.2, 0.003, 0.003])
# Added to the level's variance, so that the likelihood has a maximum even for a straight line.
_FLOOR = 1e-12
# A forecast needs less precision than an estimate does, and another gain counts only if it wins by far.
_PRECISION, _RIVAL_PRECISION, _MAXITER = 0.01, 0.03, 25
# The search's steps in the log of a standard deviation, and in κ.
_SCALE, _KAPPA_SCALE = 0.5, 0.2
_EXACT = 60
_RATES = (0.03, 0.06, 0.12)


def _scaled_rule(values: dict[str, float], system: System) -> Rule:
    scales = np.full(system.initial_state.size, values["kappa"])
    return KALMAN if values["kappa"] == 1 else Rule(constant_scale, scales, feeds_back=False)


def _adaptive_rule(values: dict[str, float], system: System) -> Rule:
    return plain_adaptive_rule(values["rate"], system.initial_state.size)


_SCALED = Stages([Declaration({"kappa": Parameter(1.0, (0.2, 1.8))}, _scaled_rule)])
_ADAPTIVE = Stages([Declaration({"rate": Parameter(_RATES[0])}, _adaptive_rule, constant_scale=False)])


class _Template(NamedTuple):
    """A trend's model, whose parameters are the `used` variances, with what no data change."""

    form: Structure
    used: Mask
    # Whether the seasons have a vague normal start.
    vague: bool
    # It has the diffuse start and the derivatives.
    engine: Engine


@functools.lru_cache(maxsize=16)
def _template(trend: str, periods: tuple[float, ...]) -> _Template:
    damping, wanders, noisy = TRENDS[trend]
    form = Structure(damping > 0, periods, tuple(map(default_harmonics, periods)))
    used, level = np.array([noisy, True, wanders, bool(periods)]), form.shocks["level"]
    seasons = sum(shares for part, shares in form.shocks.items() if part.startswith("season")) + 0 * level
    shocks = np.array([0 * level, level, form.shocks.get("trend", 0 * level), seasons])[used]

    def entries(values: Array) -> dict[str, Array]:
        return form.entries(damping, np.zeros(0), values[0] * noisy, values @ shocks + _FLOOR * level)

    # The first values tell slow harmonics apart too little for an exact diffuse start.
    vague = len(periods) > 1 or any(period != int(period) or period > _EXACT for period in periods)
    known = (seasons > 0) & vague
    system = split_system(shape := Shape(1, form.states, form.states))
    system.design[0], system.selection[0] = form.design, np.eye(form.states)
    np.fill_diagonal(system.initial_cov, known * max(periods, default=0) ** 2)
    names = np.array(VARIANCES)[used]
    space = Space().extended(names.tolist(), [(0.0, math.inf)] * len(names), variance=True)
    base = SystemValues(shape, system.flat, np.where(known, 0, DIFFUSE_STATE))
    model = PlainModel(space, START[used], names == "noise", base, entries)
    engine = Engine.of(model, _SCALED, np.full((1, 1), np.nan))
    engine.gradient(np.append(model.start_params, 1.0))
    return _Template(form, used, vague, engine)


@dataclass(frozen=True)
class Fitted:
    """A fit's four variances. `trace` runs it over its data."""

    transform: Transform
    variances: Array
    trace: Callable[[], Tape | History | None]
    build: Callable[[], Member]

    @functools.cached_property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(trace.densities.sum()) if (trace := self.trace()) else -math.inf

    @functools.cached_property
    def member(self) -> Member:
        """The filter at the first date."""
        return self.build()


class TrendSearch:
    """Fits one trend to any series of up to so many dates whose mean squared change is about one."""

    def __init__(self, trend: str, periods: tuple[float, ...], dates: int) -> None:
        self._trend, self.periods, self._template = trend, periods, _template(trend, periods)
        self._engine = self._template.engine.with_data(np.zeros((dates, 1)))
        self._objective = likelihood_objective(self._engine, _SCALED.extend(self._engine.model.space))
        self._with_stages = functools.cache(self._engine.with_stages)

    def _take(self, y: Array) -> None:
        self._engine.endog[: len(y), 0], self._engine.endog[len(y) :] = y, np.nan

    def _fitted(self, transform: Transform, engine: Engine, y: Array, params: Array, **gain: float) -> Fitted:
        variances, form = np.zeros(START.size), self._template.form
        variances[self._template.used] = params[: engine.count]

        def trace() -> Tape | History | None:
            self._take(y)
            found = engine.trace(params)
            return None if engine.failed else found

        def build() -> Member:
            figures = {"kappa": 1.0, "rate": 0.0, **gain}
            figures |= zip(VARIANCES, variances, strict=True)
            fixed = engine.fixed(params)
            # Vague states take the first cycle to learn.
            fixed = replace(fixed, burn=form.start_dates) if self._template.vague else fixed
            return Member(self._trend, form.periods, form.parts, transform, fixed, figures)

        return Fitted(transform, variances, trace, build)

    def _first(self, start: Array) -> Array:
        return np.asarray(np.maximum(start, 0.02 * START * min(start.sum(), 1.0))[self._template.used])

    def fit(self, transform: Transform, y: Array, start: Array, free_kappa: bool = False) -> Fitted:
        """Maximise the likelihood from these four variances."""
        self._take(y)
        scales = np.array([*[_SCALE] * self._engine.count, _KAPPA_SCALE * free_kappa])
        precision = _RIVAL_PRECISION if free_kappa else _PRECISION
        params = approach(self._objective, np.array([*self._first(start), 1.0]), scales, _MAXITER, precision)
        return self._fitted(transform, self._engine, y, params, kappa=float(params[-1]))

    def adapt(self, y: Array, fitted: Fitted) -> Fitted:
        """Return the best adaptive gain among a few rates. The variances keep their ratios."""
        engine, variances = self._with_stages(_ADAPTIVE), fitted.variances[self._template.used]
        tries = [self._fitted(fitted.transform, engine, y, np.append(variances, rate)) for rate in _RATES]
        rate, best = max(zip(_RATES, tries, strict=True), key=lambda tried: tried[1].llf)
        if (trace := best.trace()) is None:
            return best
        counted = trace.kinds == REGULAR
        params = np.append(
            np.mean(trace.innovations[counted] ** 2 / trace.variances[counted]) * variances, rate
        )
        return self._fitted(fitted.transform, engine, y, params, rate=rate)


_SEARCHES = ByThread(TrendSearch)


def trend_search(trend: str, periods: tuple[float, ...], dates: int) -> TrendSearch:
    """Return a search for a series of this length, which for a short one may have served before."""
    room = room_for(dates, _template(trend, periods).form.states)
    return _SEARCHES.get(trend, periods, room) if room else TrendSearch(trend, periods, dates)
