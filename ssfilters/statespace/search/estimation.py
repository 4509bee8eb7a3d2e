"""The search behind `fit`: its starts, the nested Kalman fit, and the rule for a ridge."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.fitting import ridge
from ssfilters.fitting.differences import measure_scales
from ssfilters.fitting.optimizer import NEGLIGIBLE, Objective, Optimum, minimize
from ssfilters.fitting.parameters import Space
from ssfilters.kernels.conditioning import DIFFUSE, REGULAR
from ssfilters.statespace.engine.checks import too_few
from ssfilters.statespace.engine.cycle import cycle_starts, has_cycle
from ssfilters.statespace.engine.engine import Engine, Gain
from ssfilters.statespace.search.criteria import Criterion
from ssfilters.statespace.search.identification import steady_experiment

# The projected gradient at which a start that may lose is stopped.
ROUGH = 1e-2
_FINE = 1e-5


@dataclass(frozen=True)
class GainSearch:
    """What the search must know about a filter's own parameters.

    `nested`, `units` and each start list all that are declared, in their order, whether fixed or not.

    Parameters
    ----------
    nested
        Their values at which the filter is the Kalman filter, if it has such.
    starts
        Further values to start from.
    units
        For those that may lie on a ridge with the variances, a change in each that would matter.
    grid
        For one parameter in which the likelihood is rough, rising values that span its range.
    smooth
        Whether the likelihood has derivatives everywhere.
    """

    nested: Sequence[float] | None = None
    starts: Sequence[Sequence[float]] = ()
    units: Sequence[float] | None = None
    grid: Sequence[float] = ()
    smooth: bool = True

    def _among(self, estimated: Sequence[bool]) -> "GainSearch":
        """Return the plan for those of the declared parameters that are estimated."""

        def chosen(values: Sequence[float]) -> list[float]:
            if len(values) != len(estimated):
                raise ValueError(f"gain_search needs one value for each of the {len(estimated)} parameters.")
            return list(itertools.compress(values, estimated))

        if not any(estimated):
            return GainSearch(smooth=self.smooth)
        nested, units = (None if values is None else chosen(values) for values in (self.nested, self.units))
        return replace(self, nested=nested, units=units, starts=[chosen(start) for start in self.starts])


@dataclass(frozen=True)
class Identification:
    """The parameters that a ridge leaves open, and gain parameters whose holding removes the ridge."""

    open: Mask
    anchors: Mask


@dataclass(frozen=True)
class Estimate:
    """The outcome of a fit."""

    optimum: Optimum
    baseline: Optimum | None = None
    identification: Identification | None = None


def likelihood_objective(engine: Engine, space: Space) -> Objective:
    """Return the negative log-likelihood."""

    team = engine.team

    def value(params: Array) -> float:
        return -team.member.loglike(params)

    def gradient(params: Array) -> tuple[float, Array]:
        loglike, score = team.member.gradient(params)
        return -loglike, -score

    return Objective(space, value, gradient if engine.exact else None, each=team.map)


def natural_scales(objective: Objective, params: Array, free: Mask) -> Array:
    """Return about one standard error of each free parameter, in its own units."""
    space = objective.space
    spare = 1e-3 * params[space.variance].max(initial=0.0) or 0.1
    guess = np.where(params != 0, 0.05 * np.abs(params), np.where(space.variance, spare, 0.1))
    return measure_scales(objective.value, params, free, space.lower, space.upper, guess, objective.each)


class Search:
    """Fits one filter to whatever data its engine holds."""

    def __init__(
        self,
        engine: Engine,
        space: Space,
        gain: GainSearch,
        free: Mask,
        maxiter: int,
        criterion: Criterion | None = None,
    ) -> None:
        self.engine, self.space, self.plan, self.free, self.maxiter = engine, space, gain, free, maxiter
        self.criterion = criterion
        objective = (
            likelihood_objective(engine, space) if criterion is None else criterion.objective(engine, space)
        )
        self.objective = replace(objective, smooth=gain.smooth)
        self.own = np.zeros(free.size, bool)
        self.own[engine.count : engine.count + engine.gain.count] = True
        self.variances = free & space.variance & ~self.own
        self.sizes = np.ones(free.size)
        self.sizes[self.own] = 1.0 if gain.units is None else gain.units

    def with_gain(self, params: Array, values: Sequence[float]) -> Array:
        """Return the parameters with the gain's free ones set to these values, within their bounds."""
        other = params.copy()
        other[self.own] = values
        return np.where(self.free, np.clip(other, self.space.lower, self.space.upper), params)

    def rescaled(self, params: Array, strict: bool = False) -> Array:
        """Multiply the free variances by the factor that gives the innovations the size that is predicted."""
        trace = self.engine.trace(params)
        if self.engine.core.fault[0]:
            return params
        counted = trace.kinds == REGULAR
        counted[: self.engine.skipped] = False
        errors, variances = trace.innovations[counted], trace.variances[counted]
        if strict and errors.size < max(self.free.sum(), 1):
            raise ValueError(too_few(errors.size, int(np.sum(trace.kinds == DIFFUSE)), int(self.free.sum())))
        if not (self.variances.any() and errors.size):
            return params
        if strict and np.abs(errors).max() <= 1e-13 * np.nanmax(np.abs(self.engine.endog)):
            raise ValueError("The model predicts the data exactly, so there is no variance to estimate.")
        other = np.where(self.variances, params * np.mean(errors**2 / variances), params)
        return other if self.objective.value(other) < self.objective.value(params) else params

    def descend(self, start: Array, free: Mask | None = None, precision: float = _FINE) -> Optimum:
        """Run the optimiser from one start."""
        chosen = self.free if free is None else free
        return minimize(self.objective, start, chosen, self.sizes, self.maxiter, precision)

    def _other_starts(self, start: Array, found: Optimum) -> Iterator[Array]:
        """Yield starts that give the lead to a variance that the first search left small or at zero."""
        if has_cycle(model := self.engine.reader.model):
            for other in cycle_starts(model, self.space, start):
                yield self.rescaled(np.where(self.free & ~self.own, other, start))
        shares = np.where(self.variances, found.params / self.sizes, np.inf)
        for j in np.argsort(shares)[: min(self.variances.sum() - 1, 2)]:
            if shares[j] < 1e-3 or not found.converged:
                lead = np.where(self.variances, 0.03 * self.sizes, start)
                lead[j] = self.sizes[j]
                yield self.rescaled(lead)
        if not found.converged and (mapped := self.space.mapped & self.free).any():
            working = self.space.to_working(start)
            yield np.where(mapped, self.space.from_working(np.where(mapped, 0.1 * working, working)), start)

    def _best(self, first: Optimum, starts: Iterable[Array], precision: float = _FINE) -> Optimum:
        best, others = first, [] if first.exhausted else list(starts)
        for found in self.objective.each(lambda start: self.descend(start, precision=ROUGH), others):
            if precision == ROUGH:
                best = found if found.value < best.value else best
            elif found.value < best.value - 100 * NEGLIGIBLE or (
                found.value < best.value and not best.converged
            ):
                found = self.descend(found.params)
                # A search that cannot converge has usually run into a singularity of the likelihood.
                best = found if found.converged or not best.converged else best
        return best

    def plain(self, start: Array, several: bool) -> Optimum:
        """Fit without a nested model to lean on."""
        first = self.rescaled(start, strict=True)
        positive = self.variances & (first > 0)
        self.adopt_sizes(np.where(positive, first, first[positive].max() if positive.any() else 1.0))
        found = self.descend(first if several else start)
        return self._best(found, self._other_starts(first, found)) if several else found

    def adopt_sizes(self, sizes: Array) -> None:
        """Take these as large but plausible values of the model's variances."""
        self.sizes = np.where(self.own, self.sizes, sizes)

    def measure_sizes(self, params: Array) -> None:
        """Take the variances' sizes from a fitted point, where some may be zero."""
        self.adopt_sizes(
            np.where(
                params > 0, params, natural_scales(self.objective, params, self.variances & (params == 0))
            )
        )

    def lifted(self, params: Array) -> Array:
        """Return the parameters with no free variance at or near zero, where a search would leave it."""
        return np.where(self.variances, np.maximum(params, 0.03 * self.sizes), params)

    def kalman(self) -> "Search":
        """Return the search for the Kalman filter on the same data."""
        engine = self.engine.sibling(Gain.kalman(self.engine.gain.count, self.engine.reader.model.k_states))
        engine.endog = self.engine.endog
        return Search(engine, self.space, GainSearch(), self.free & ~self.own, self.maxiter, self.criterion)

    def nests(self, start: Array) -> bool:
        """Say whether the free parameters can turn the filter into Kalman's."""
        nested = self.plan.nested
        if nested is None or not (self.own & self.free).any():
            return False
        return np.array_equal(self.with_gain(start, nested)[self.own], nested)

    def _scan(self, start: Array) -> list[Array]:
        """Return the best two points of a profile over the grid, to start from."""
        if not (len(self.plan.grid) and (self.own & self.free).any()):
            return []
        held, profile = self.free & ~self.own, [Optimum(start, math.inf, start, 0)]
        for value in self.plan.grid:
            tries = (self.with_gain(params, [value]) for params in (start, profile[-1].params))
            profile.append(self.descend(min(tries, key=self.objective.value), held, ROUGH))
        return [found.params for found in sorted(profile, key=lambda found: found.value)[:2]]

    def beyond(self, baseline: Optimum, given: Array | None = None, precision: float = _FINE) -> Optimum:
        """Free the gain, from the Kalman fit and from other values."""
        lifted = self.lifted(baseline.params)
        first = self.descend(baseline.params, precision=precision)
        if given is not None:
            return self._best(first, [given], precision)
        starts = [self.rescaled(self.with_gain(lifted, values)) for values in self.plan.starts]
        return self._best(first, starts + self._scan(baseline.params), precision)

    def run(self, start: Array, given: bool, resolve_ridge: bool) -> Estimate:
        """Fit. With a start `given` by the user, no others are tried but the Kalman fit."""
        if not self.free.any():
            return Estimate(Optimum(start, self.objective.value(start), np.zeros(start.size), 0))
        if not self.nests(start):
            found = self.plain(start, several=not given)
            if given or not (self.own & self.free).any():
                return Estimate(found)
            starts = [self.with_gain(found.params, values) for values in self.plan.starts]
            return Estimate(self._best(found, starts + self._scan(found.params)))
        assert self.plan.nested is not None
        kalman = self.kalman()
        baseline = kalman.plain(self.with_gain(start, self.plan.nested), several=True)
        self.adopt_sizes(kalman.sizes)
        self.engine.derivatives = kalman.engine.derivatives
        raw = Estimate(self.beyond(baseline, start if given else None), baseline)
        return self.resolve(raw) if resolve_ridge and math.isfinite(raw.optimum.value) else raw

    def _experiment(self, params: Array) -> ridge.Experiment | None:
        units = np.zeros(params.size)
        units[self.own] = 0.0 if self.plan.units is None else self.plan.units
        if not (units * self.free).any():
            return None
        scales = natural_scales(likelihood_objective(self.engine, self.space), params, self.free)
        return steady_experiment(self.engine, params, self.space, self.free, scales, units * self.free)

    def identify(self, params: Array, experiment: ridge.Experiment | None = None) -> Identification:
        """Find what the steady state leaves open at these parameters."""
        experiment = experiment or self._experiment(params)
        if experiment is None:
            return Identification(np.zeros(params.size, bool), np.zeros(params.size, bool))
        return Identification(*ridge.find_ridge(experiment, params, self.space.on_boundary(params)))

    def resolve(self, raw: Estimate) -> Estimate:
        """Among the parameters that give the same steady-state filter, take those nearest Kalman's gain."""
        params, baseline = raw.optimum.params, raw.baseline
        assert baseline is not None
        experiment = self._experiment(params)
        found = self.identify(params, experiment)
        if experiment is None or not found.open.any():
            return replace(raw, identification=found)
        optimum = baseline
        if (end := ridge.nearest(experiment, baseline.params)) is not None:
            held = self.space.on_boundary(end) & found.open & ~self.own
            anchors = ridge.find_ridge(experiment, end, held)[1]
            refit = self.descend(end, self.free & ~held & ~anchors)
            optimum = refit if refit.value < baseline.value else baseline
        final = self.identify(optimum.params)
        # At the Kalman fit the gain was held, whatever the information there says.
        anchors = final.anchors if optimum is not baseline else self.own & self.free
        return Estimate(optimum, baseline, Identification(final.open | (found.open & self.own), anchors))
