"""The search for the best maximum of a mixture's likelihood, which has many, and singularities besides.

A regime whose variance shrinks onto a few values has a likelihood without bound. So a regime that holds n
dates keeps at least 10^(−n/5) of the usual variance, and never less than that of the data's rounding. A
penalty enforces that, and is exactly zero elsewhere.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.core.distribution import Family
from ssfilters.estimation.criteria import mean_squared_changes
from ssfilters.estimation.repeats import rounding_steps
from ssfilters.estimation.scoring import climb
from ssfilters.estimation.search import FitOutcome, Rival
from ssfilters.fitting.differences import moved
from ssfilters.fitting.optimizer import Objective, Optimum, minimize
from ssfilters.gaussian import reverse
from ssfilters.kernels.general_loop import History
from ssfilters.switching.engine import RegimeEngine
from ssfilters.switching.stage import Mixed, Reports
from ssfilters.switching.starts import chain_starts, spread_apart

_BATCHES = 4
# The dates that earn a regime a tenfold lower variance.
_DATES_A_DECADE = 5.0
# Of the series' mean squared changes, the least variance of any regime.
_LEAST = 1e-12
# Maxima nearer than the first are the same, and those nearer than the second are nearly as good.
_SAME, _NEAR = 0.02, 1.92


def _least_variances(endog: Array) -> Array:
    """Return each series' floor, which is the variance of its rounding if values repeat."""
    return np.asarray(np.maximum(rounding_steps(endog) ** 2 / 12, _LEAST * mean_squared_changes(endog)))


def shortfalls(counts: Array, precisions: Array, least: Array) -> Array:
    """Return by regime and series how far the log variance lies below its floor, from `Switch`'s sums."""
    logs = np.log(np.maximum(counts, 1e-300) / np.maximum(precisions, 1e-300))
    usual = (counts * logs).sum(axis=0) / np.maximum(counts.sum(axis=0), 1e-300)
    floors = np.maximum(usual - counts * (math.log(10) / _DATES_A_DECADE), np.log(least + 1e-300))
    return np.asarray(np.maximum(floors - logs, 0.0) * (counts > 1e-100))


class _Penalized:
    """The penalised likelihood as `climb` takes it. The free numbers stand in for mapped parameters."""

    def __init__(self, engine: RegimeEngine, free: Mask, centre: Array) -> None:
        self.engine, self._free, self._centre, space = engine, free, centre, engine.model.space
        self._space, self._mapped = space, space.mapped
        self.least, self.failed = _least_variances(engine.endog), False
        lower, upper = space.working_bounds
        self.space = replace(
            space,
            lower=np.where(self._mapped, lower, space.lower),
            upper=np.where(self._mapped, upper, space.upper),
            mapping=None,
        )

    def point(self, params: Array) -> Array:
        return np.where(self._mapped, self._space.to_working(params), params)

    def params(self, point: Array) -> Array:
        if not self._mapped.any():
            return point
        working = np.where(self._space.variance & ~self._mapped, np.sqrt(np.abs(point)), point)
        return np.select(
            [~self._free, self._mapped], [self._centre, self._space.from_working(working)], point
        )

    def run(self, params: Array) -> tuple[float, History]:
        loglike, opened = self.engine.densities(params)
        self.failed, switch = not math.isfinite(loglike), opened.switch
        if self.failed:
            return -math.inf, opened.history
        penalty = float(np.sum(switch.counts * shortfalls(switch.counts, switch.precisions, self.least) ** 2))
        opened.history.densities[:] -= penalty / len(opened.endog)
        return loglike - penalty, opened.history

    def gradient(self, params: Array, free: Mask) -> tuple[float, Array]:
        """Return the loss and its gradient. That is left to differences while a floor is in play."""
        loglike, opened = self.engine.densities(params)
        if (
            not math.isfinite(loglike)
            or shortfalls(opened.switch.counts, opened.switch.precisions, self.least).any()
        ):
            return -self.run(params)[0], np.where(free, np.nan, 0.0)
        return -loglike, -reverse.gradient(self.engine, self._space, params, free)[1]

    def loglike(self, point: Array) -> float:
        return self.run(self.params(point))[0]

    def trace(self, point: Array) -> History:
        return self.run(self.params(point))[1]

    def family(self, point: Array) -> Family:
        return Mixed()


class RegimeSearch:
    """Fits whatever data its engine holds, from a `centre` at which the regimes are alike.

    The centre also has the values of all that is not `free`.
    """

    # For each regime past the first: so many starts take so many steps, and then the best of them take more.
    rounds: tuple[tuple[int, int], ...] = ((40, 0), (20, 4), (8, 8), (3, 40))
    # Further batches of starts follow, until so many starts have reached the best maximum.
    confirmations = 2

    def __init__(
        self,
        engine: RegimeEngine,
        free: Mask,
        centre: Array,
        maxiter: int,
        callback: Callable[[Array], object] | None = None,
    ) -> None:
        self.engine, self.free, self.centre, self.maxiter = engine, free, centre, maxiter
        self.layout, self.space = engine.model.layout, engine.model.space
        self._penalized = penalized = _Penalized(engine, free, centre)
        self.least = penalized.least
        smooth = engine.stages.plan.smooth
        self.objective = Objective(
            self.space,
            lambda at: -penalized.run(at)[0],
            penalized.gradient if reverse.serves(engine, self.space) else None,
            smooth,
            callback,
        )
        typical = np.abs(engine.model.start_params)
        self.sizes = np.where(self.space.variance & (centre > 0), centre, np.where(typical > 0, typical, 1.0))

    def _separation(self, params: Array) -> float:
        """Return how far the regimes' predictions lie apart, in standard deviations."""
        history = self.engine.history(params)
        own = Reports.of(history.reports, self.layout.chain.count, history.values.shape[1])
        possible = (own.weights > 0) / (own.weights > 0).sum(axis=1, keepdims=True).clip(1)
        weights = possible[..., None] * (own.variances > 0)
        squares = np.where(weights > 0, own.squares, 1.0)
        figures = np.array(
            [(own.centres - history.forecasts[:, None]) / np.sqrt(squares), np.log(squares) / math.sqrt(2)]
        )
        figures -= (possible[..., None] * figures).sum(axis=2, keepdims=True)
        return (
            math.nan
            if self.engine.failed
            else float(np.sqrt(np.median((weights * figures**2).sum(axis=(0, 2, 3)))))
        )

    @cached_property
    def _reaches(self) -> Array:
        """For each unbounded parameter that switches, the change that sets its regime a deviation apart."""
        space, reaches = self.space, np.zeros(self.free.size)
        open_ = (
            self.free & ~space.mapped & np.isinf(space.lower) & np.isinf(space.upper) & ~self.layout.shared
        )
        open_[self.layout.of_chain] = False
        at = np.where(self.space.variance & self.free & (self.centre == 0), self.sizes, self.centre)
        before = self._separation(at)
        for j in np.flatnonzero(open_).tolist():
            reach = 1e-3 * self.sizes[j]
            for _ in range(5):
                gap = math.sqrt(abs(self._separation(moved(at, j, reach)) ** 2 - before**2))
                # A step that fails has left the region where the model holds.
                reaches[j] = reaches[j] if math.isnan(gap) else reach
                reach *= 0.4 if math.isnan(gap) else np.clip(0.5 / max(gap, 1e-5), 1e-5, None)
        return reaches

    def starts(self, batch: int, around: Array) -> Array:
        """Return a batch of points around these parameters, always the same."""
        layout, penalized, rng = self.layout, self._penalized, np.random.default_rng(batch)
        count, point = self.rounds[0][0] * (layout.chain.count - 1), penalized.point(around)
        points = spread_apart(
            layout, penalized.space, self.space.mapped, point, self.sizes, self._reaches, count, rng
        )
        starts = np.array([penalized.params(row) for row in points])
        starts[:, layout.of_chain] = chain_starts(layout.chain, self.engine.steps, count, rng)
        return np.where(self.free, starts, self.centre)

    def _climb(self, start: Array, steps: int) -> Optimum:
        penalized = self._penalized
        for _ in range(4):
            if self.objective.value(start) < math.inf:
                break
            start = (start + self.centre) / 2
        point, loglike, taken, _ = climb(
            penalized,
            penalized.space,
            penalized.point(start),
            self.free,
            self.sizes,
            1e-3,
            min(steps, self.maxiter),
            None,
        )
        return Optimum(penalized.params(point), -loglike, np.where(self.free, np.inf, 0.0), taken)

    def _polish(self, start: Array) -> Optimum:
        return minimize(self.objective, start, self.free, self.sizes, self.maxiter)

    def _race(self, starts: Array) -> list[tuple[Optimum, int]]:
        """Return the rough maxima that the best starts reach, each with the count of those that did."""
        field = [(Optimum(start, math.inf, start, 0), 1) for start in starts]
        for count, steps in self.rounds:
            chosen = field[: count * (self.layout.chain.count - 1)]
            field = self._ranked([(self._climb(end.params, steps), hits) for end, hits in chosen], steps > 5)
        return field

    def _ranked(self, field: list[tuple[Optimum, int]], judged: bool) -> list[tuple[Optimum, int]]:
        """Sort maxima and join equal ones. If `judged`, one that needs the floor is a last resort."""
        kept = list[tuple[Optimum, int]]()
        for end, hits in sorted(field, key=lambda entry: entry[0].value):
            if kept and end.value < kept[-1][0].value + _SAME:
                kept[-1] = kept[-1][0], kept[-1][1] + hits
            elif end.value < math.inf:
                kept.append((end, hits))
        limit = self.objective.value(self.centre) - _NEAR if judged else -math.inf
        return [
            entry for entry in kept if entry[0].value < limit and not self.collapsing(entry[0].params)
        ] or kept

    def ends(self) -> list[Optimum]:
        """Return rough maxima, best first. Every other batch starts around the best so far."""
        field = self._race(self.starts(0, self.centre))
        for batch in range(1, _BATCHES):
            if not field or field[0][1] >= self.confirmations * (self.layout.chain.count - 1):
                break
            around = field[0][0].params if batch % 2 else self.centre
            field = self._ranked(field + self._race(self.starts(batch, around)), judged=True)
        return [end for end, _ in field]

    def _sums(self, params: Array) -> tuple[Array, Array]:
        """Return `Switch.counts` and `Switch.precisions`."""
        switch = self.engine.densities(params)[1].switch
        return switch.counts, switch.precisions

    def collapsing(self, params: Array) -> list[int]:
        """Return the regimes whose variance lies below its floor."""
        counts, precisions = self._sums(params)
        below = (shortfalls(counts, precisions, self.least) > 0.01).any(axis=1)
        return np.flatnonzero(below & (counts.max(axis=1) > 0.5)).tolist()

    def doubts(self, params: Array) -> list[str]:
        """Say which regimes of a fit have collapsed, or hold no date."""
        empty = np.flatnonzero(self._sums(params)[0].max(axis=1) < 0.5)
        return [
            f"The variance of regime {j} would shrink onto a few values, or onto values that repeat, where "
            "the likelihood has no bound. A floor holds it up, so its estimates and errors say little."
            for j in self.collapsing(params)
        ] + [
            f"Regime {j} holds no date, so its parameters say nothing. Use fewer regimes, or if the chain "
            "cannot return to it, pass initial_probabilities."
            for j in empty
        ]

    def run(self, given: Array | None) -> FitOutcome:
        """Fit, from the start `given` alone if there is one. Else it is never worse than the centre."""
        ends = self.ends() if given is None else [self._climb(given, self.rounds[-1][1])]
        best = self._polish(ends[0].params if ends else self.centre)
        if given is None and not best.value < self.objective.value(self.centre):
            best = self._polish(self.centre)
        order = self.layout.ordered if self.layout.exchangeable(self.free) else np.array
        rivals = [
            Rival(order(end.params), end.value - best.value)
            for end in ends[1:]
            if _SAME < end.value - best.value < _NEAR
        ]
        return FitOutcome(replace(best, params=order(best.params)), rivals=tuple(rivals))
