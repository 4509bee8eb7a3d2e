"""The search behind `fit`: its starts, the nested Kalman fit, and the rule for a ridge."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ssfilters.adapters.model import BoundModel
from ssfilters.adapters.starts import simpler_trends
from ssfilters.arrays import Array, Mask
from ssfilters.estimation.checks import too_few
from ssfilters.estimation.criteria import Criterion
from ssfilters.estimation.identification import steady_match
from ssfilters.estimation.level import LocalLevel
from ssfilters.estimation.scoring import climb
from ssfilters.fitting import edges, ridge
from ssfilters.fitting.differences import measure_scales, moved
from ssfilters.fitting.optimizer import Objective, Optimum, minimize
from ssfilters.fitting.parameters import Space
from ssfilters.gaussian import reverse
from ssfilters.gaussian.engine import Engine
from ssfilters.kernels.level import BEST, KAPPA, LOGLIKE, RIVAL
from ssfilters.kernels.minimizer import NEGLIGIBLE
from ssfilters.kernels.update import DIFFUSE, REGULAR

# The projected gradient at which a start that may lose is stopped.
ROUGH = 1e-2
_FINE = 1e-5
MAXITER = 1000
# A maximum this near the highest is nearly as good: a likelihood ratio test at 5% could not reject it.
_NEAR = 1.92
# A simpler trend is searched from if its log-likelihood starts within this of the maximum so far.
_PLAUSIBLE = 20.0
# Two searches whose log-likelihoods differ by less have ended at the same maximum, or at its mirror image.
_SAME = 5e-3
# How many of the rough searches' different ends are run on to their maximum.
_POLISHED = 3
# At most so many corners, each with another variance at zero, are searched from at a time.
_CORNERS = 12
# Where each likelihood is costly, as for long nonlinear logs, only the nearest are.
_COSTLY_CORNERS = 3
# The shares of its usual size that a variance at zero takes in those starts.
_LIFTS = (0.03, 3.0)
# A maximum lies beside a corner if that loses less than so much log-likelihood a date.
_BESIDE = 0.25
# A user who allows fewer iterations than this wants a short fit, so no other start follows one that ran out.
_AMPLE = 200
# A covariance that keeps over this share of its first error at the last date has not settled.
_UNSETTLED = 1e-3
# The most steps of Fisher scoring before L-BFGS-B takes over.
_SCORING_STEPS = 60
# The factors on the noise at which a trend is tried, from one that follows the data to a straight line.
_NOISE_FACTORS = 10.0 ** np.arange(-3, 10)


@dataclass(frozen=True)
class Identification:
    """The parameters that a ridge leaves open, and gain parameters whose holding removes the ridge."""

    open: Mask
    anchors: Mask


class Rival(NamedTuple):
    """Another local maximum of the likelihood, and by how much it is lower than the highest."""

    params: Array
    shortfall: float


@dataclass(frozen=True)
class FitOutcome:
    """The outcome of a fit. `rivals` are the other maxima that are nearly as good, best first."""

    optimum: Optimum
    baseline: Optimum | None = None
    identification: Identification | None = None
    rivals: tuple[Rival, ...] = ()


def _lowest(ends: Iterable[Optimum]) -> Optimum:
    return min(ends, key=lambda end: end.value)


def likelihood_objective(engine: Engine, space: Space) -> Objective:
    """Return the negative log-likelihood."""

    def value(params: Array) -> float:
        return -engine.loglike(params)

    def gradient(params: Array, free: Mask) -> tuple[float, Array]:
        loglike, score = reverse.gradient(engine, space, params, free)
        return -loglike, -score

    compiled = partial(engine.compiled_search, space)
    return Objective(space, value, gradient if reverse.serves(engine, space) else None, compiled=compiled)


def natural_scales(objective: Objective, params: Array, free: Mask) -> Array:
    """Return about one standard error of each free parameter, in its own units."""
    space = objective.space
    spare = 1e-3 * params[space.variance].max(initial=0.0) or 0.1
    guess = np.where(params != 0, 0.05 * np.abs(params), np.where(space.variance, spare, 0.1))
    return measure_scales(objective.value, params, free, space.lower, space.upper, guess)


class Search:
    """Fits one filter to whatever data its engine holds."""

    def __init__(
        self,
        engine: Engine,
        space: Space,
        free: Mask,
        maxiter: int = MAXITER,
        criterion: Criterion | None = None,
        callback: Callable[[Array], object] | None = None,
    ) -> None:
        self.engine, self.space, self.free, self.maxiter = engine, space, free, maxiter
        self.plan = engine.stages.plan
        self.criterion = criterion
        objective = (
            likelihood_objective(engine, space) if criterion is None else criterion.objective(engine, space)
        )
        self.objective = replace(objective, smooth=self.plan.smooth, callback=callback)
        # Every minimum that a search from one of several starts has reached.
        self._minima: list[Optimum] = []
        self.own = np.zeros(free.size, bool)
        self.own[engine.own] = True
        self.variances = free & space.variance & ~self.own
        self.sizes = np.ones(free.size)
        # Interleaved rows are many, and their likelihood has no exact gradient unless the fast loop serves.
        logs = isinstance(engine.model, BoundModel) and not engine.model.data.schedule.has_calendar
        self._scores = logs and criterion is None and self.plan.smooth and not engine.exact
        self.sizes[self.own] = [unit or 1.0 for unit in self.plan.units]

    def with_gain(self, params: Array, values: Sequence[float] | Array) -> Array:
        """Return the parameters with the gain's free ones at these values, within bounds. NaN keeps one."""
        other = params.copy()
        other[self.own] = np.where(np.isnan(values), params[self.own], values)
        return np.where(self.free, np.clip(other, self.space.lower, self.space.upper), params)

    def _innovations(self, params: Array) -> tuple[Array, Array]:
        """Return the innovations that count and their variances. There are none if the filter fails."""
        trace = self.engine.trace(params)
        counted = (trace.kinds == REGULAR) & (not self.engine.failed)
        counted[: self.engine.skipped] = False
        return trace.innovations[counted], trace.variances[counted]

    def rescaled(self, params: Array, strict: bool = False) -> Array:
        """Multiply the free variances by the factor that gives the innovations the size that is predicted."""
        errors, variances = self._innovations(params)
        if self.engine.failed:
            return params
        if strict and errors.size < max(self.free.sum(), 1):
            diffuse = int(np.sum(self.engine.trace(params).kinds == DIFFUSE))
            raise ValueError(too_few(errors.size, diffuse, int(self.free.sum())))
        if not (self.variances.any() and errors.size):
            return params
        # On a link's scale the innovations are not the data's, and their noise never vanishes.
        exact = strict and np.abs(errors).max() <= 1e-13 * np.nanmax(np.abs(self.engine.endog))
        if exact and self.engine.stages.additive:
            raise ValueError("The model predicts the data exactly, so there is no variance to estimate.")
        other = np.where(self.variances, params * np.mean(errors**2 / variances), params)
        return other if self.objective.value(other) < self.objective.value(params) else params

    def descend(self, start: Array, free: Mask | None = None, precision: float = _FINE) -> Optimum:
        """Run the optimiser from one start."""
        chosen = self.free if free is None else free
        if not self._scores or not chosen.any() or (chosen & self.space.mapped).any():
            found = minimize(self.objective, start, chosen, self.sizes, self.maxiter, precision)
            if precision < ROUGH and (pinned := edges.pinned(self.objective, found)).any():
                rest = self.descend(found.params, chosen & ~pinned, precision)
                return replace(rest, iterations=found.iterations + rest.iterations)
            return found
        enough, steps = 1e-3 if precision == ROUGH else 1e-8, min(self.maxiter, _SCORING_STEPS)
        near, loglike, taken, arrived = climb(
            self.engine, self.space, start, chosen, self.sizes, enough, steps, self.objective.callback
        )
        if precision == ROUGH and arrived:
            return Optimum(near, -loglike, np.where(chosen, np.inf, 0.0), taken)
        found = minimize(self.objective, near, chosen, self.sizes, self.maxiter - taken, precision)
        return replace(found, iterations=found.iterations + taken)

    def _candidate(self, values: Array, start: Array) -> Array:
        """Return the start with these values for the model's free parameters."""
        other = np.concatenate([values, start[values.size :]])
        if self.free[: values.size].all():
            return other
        if self.space.mapping and self.space.mapping.shares:
            # A held parameter sets the range of which the others take a share.
            working = np.where(self.free, self.space.to_working(other), self.space.to_working(start))
            other = self.space.from_working(working)
        return np.where(self.free, other, start)

    def _value_at_best_scale(self, params: Array) -> float:
        """Return, up to a constant, the negative log-likelihood with a free factor on all variances."""
        if not self.variances.any():
            return self.objective.value(params)
        errors, variances = self._innovations(params)
        if not errors.any():
            return math.inf
        return 0.5 * float(errors.size * np.log(np.mean(errors**2 / variances)) + np.log(variances).sum())

    @property
    def noises(self) -> Mask:
        """Which of the free variances are the observations'."""
        return self.variances & np.isin(np.arange(self.free.size), np.flatnonzero(self.engine.model.noises))

    def _stiffness_peaks(self, start: Array, found: Array) -> list[Array]:
        """Return the peaks of the likelihood over the noise's share, for a trend of one or two states.

        Such a trend may follow a season or a cycle that it lacks, or pass through it. Each is a maximum.
        A peak within a step of the scan from `found` is that one.
        """
        engine = self.engine
        if not engine.fast_loop or self.criterion is not None or self.variances.sum() < 2:
            return []
        if engine.work.states > 2 or engine.work.series > 1:
            return []
        noise = self.noises
        if noise.sum() != 1:
            return []
        tries = np.where(self.variances & ~noise, start / _NOISE_FACTORS[:, None], start)
        values = np.array([math.inf, *map(self._value_at_best_scale, tries), math.inf])
        peaks = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])
        with np.errstate(all="ignore"):
            factors = (found / start)[noise] / (found / start)[self.variances & ~noise]
            steps = np.log10(np.clip(factors, *_NOISE_FACTORS[[0, -1]]) / _NOISE_FACTORS[:, None])
        return list(tries[peaks & ~(np.abs(steps) < 1).all(axis=1)])

    def _simpler_trends(self, start: Array, found: Array) -> list[Array]:
        """Return the trends with one kind of shock that the data do not rule out."""
        trends = simpler_trends(self.space, start, found)
        tries = [other for other in trends if self.variances[other != found].all()]
        if self.criterion is not None or not tries:
            return []
        worst = self._value_at_best_scale(found) + _PLAUSIBLE
        return [other for other in tries if self._value_at_best_scale(other) < worst]

    def _other_starts(self, start: Array, found: Optimum) -> Iterator[Array]:
        """Yield the model's own further starts, and some led by a variance that `found` has near zero."""
        count = self.engine.count
        groups = self.engine.model.other_starts(start[:count], found.params[:count])
        yield from map(self.rescaled, () if groups else self._stiffness_peaks(start, found.params))
        for group in groups:
            tries = [self._candidate(values, start) for values in group]
            best = min(tries, key=self._value_at_best_scale) if len(tries) > 1 else tries[0]
            if np.isfinite(self.space.to_working(best)[self.free]).all():
                yield self.rescaled(best)
        yield from map(self.rescaled, self._simpler_trends(start, found.params))
        shares = np.where(self.variances, found.params / self.sizes, np.inf)
        for j in np.argsort(shares)[: min(self.variances.sum() - 1, 2)]:
            if shares[j] < 1e-3 or not found.converged:
                lead = np.where(self.variances, 0.03 * self.sizes, start)
                lead[j] = self.sizes[j]
                yield self.rescaled(lead)
        if not found.converged and (mapped := self.space.mapped & self.free).any():
            working = self.space.to_working(start)
            yield np.where(mapped, self.space.from_working(np.where(mapped, 0.1 * working, working)), start)

    def _hops(self, best: Optimum) -> list[Optimum]:
        """Search roughly from each of the plan's hops, and where that is cheap with the noise leading.

        Under a heavy tail, the noise can take over what the Kalman fit gave to the shocks.
        """
        ends = [best]
        for hop in self.plan.hops:
            start = self.with_gain(self.off_zero(_lowest(ends).params), hop)
            ends.append(self.descend(start, precision=ROUGH))
        if self.plan.hops and self.engine.exact and self.noises.sum() == 1 < self.variances.sum():
            lead = self.off_zero(_lowest(ends).params)
            lead = np.select([self.noises, self.variances], [lead[self.variances].sum(), 0.02 * lead], lead)
            ends.append(self.descend(self.with_gain(lead, np.mean(self.plan.hops, axis=0)), precision=ROUGH))
        return ends[1:]

    def _best(
        self, first: Optimum, starts: Iterable[Array], precision: float = _FINE, hop: bool = False
    ) -> Optimum:
        """Search roughly from each start, run the most promising on, and return the best minimum."""
        ends = []
        if not (first.exhausted and self.maxiter < _AMPLE):
            ends = [self.descend(start, precision=ROUGH) for start in list(starts)]
            ends += self._hops(_lowest([first, *ends])) if hop else []
        return _lowest([first, *ends]) if precision == ROUGH else self._polished(first, ends)

    def _polished(self, first: Optimum, ends: Iterable[Optimum]) -> Optimum:
        """Run on those rough ends that may beat the first minimum or rival it, and return the best."""
        best, seen, polished = first, [first.value], 0
        self._minima.append(first)
        for end in sorted(ends, key=lambda found: found.value):
            leads = end.value < best.value - (100 * NEGLIGIBLE if best.converged else 0.0)
            differs = all(abs(end.value - value) > _SAME for value in seen)
            if not (leads or (differs and end.value < best.value + _NEAR and polished < _POLISHED)):
                continue
            found, polished = self.descend(end.params), polished + 1
            seen += [end.value, found.value]
            self._minima.append(found)
            # A search that cannot converge has usually run into a singularity of the likelihood.
            if found.converged == best.converged:
                best = found if found.value < best.value - NEGLIGIBLE else best
            elif found.converged and found.value < best.value + _SAME:
                best = found
        return best

    def _beside_a_corner(self, best: Optimum) -> bool:
        """Say whether one variance can go to zero at a small loss."""
        params, places = best.params, np.flatnonzero(self.variances)
        if places.size > _CORNERS and self.objective.gradient is not None:
            # One gradient spares a likelihood for each: with all halved, it pulls least on the nearest.
            pull = abs(
                self.objective.gradient(np.where(self.variances, params / 2, params), self.variances)[1]
                * params
            )
            places = places[np.argsort(pull[places])[:_CORNERS]]
        limit = best.value + _BESIDE * len(self.engine.endog)
        return any(self.objective.value(moved(params, j, -params[j])) < limit for j in places.tolist())

    def _corners(self, best: Optimum) -> list[Array]:
        """Return starts with one more variance at zero, and with any others lifted off it.

        There are none for a maximum that is far from every corner, as they would cost several fits.
        """
        zeros = self.variances & (best.params == 0)
        if not (zeros.any() or self._beside_a_corner(best)):
            return []
        lifts = [np.where(zeros, share * self.sizes, best.params) for share in _LIFTS[: 1 + zeros.any()]]
        tries = [
            moved(at, j, -at[j]) for at in lifts for j in np.flatnonzero(self.variances & ~zeros).tolist()
        ]
        losses = np.array([self.objective.value(start) for start in tries])
        if self._scores:
            return [tries[k] for k in np.argsort(losses)[:_COSTLY_CORNERS]]
        ranks = np.linspace(0, len(tries) - 1, min(len(tries), _CORNERS)).round().astype(int)
        return [tries[k] for k in np.argsort(losses)[ranks]]

    def _best_corner(self, best: Optimum) -> Optimum:
        """Move from corner to corner while that gains.

        With several series, the states can follow any few of them exactly, and each choice may be a maximum.
        """
        while self.engine.work.series > 1 and self.variances.sum() > 1:
            found = self._best(best, self._corners(best))
            if not found.value < best.value - _SAME:
                return found
            best = found
        return best

    def _parted(self, best: Optimum, other: Optimum) -> bool:
        """Say whether the likelihood has a valley between the two."""
        between = (best.params + share * (other.params - best.params) for share in (0.5, 0.8, 0.95))
        return any(self.objective.value(params) > other.value + _SAME for params in between)

    def rivals(self, best: Optimum) -> tuple[Rival, ...]:
        """Return the other maxima of the likelihood that are nearly as high, with a valley in between."""
        kept = [best]
        if self.criterion is None:
            for found in sorted(self._minima, key=lambda found: found.value):
                near = kept[-1].value + _SAME < found.value < best.value + _NEAR
                if found.converged and near and self._parted(best, found):
                    kept.append(found)
        return tuple(Rival(found.params, found.value - best.value) for found in kept[1:])

    def from_model_starts(self, start: Array, several: bool) -> Optimum:
        """Fit without a nested model to lean on."""
        first = self.rescaled(start, strict=True)
        positive = self.variances & (first > 0)
        self.adopt_sizes(np.where(positive, first, first[positive].max() if positive.any() else 1.0))
        found = self.descend(first if several else start)
        return self._best_corner(self._best(found, self._other_starts(first, found))) if several else found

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

    def off_zero(self, params: Array) -> Array:
        """Return the parameters with no free variance at or near zero, where a search would leave it."""
        return np.where(self.variances, np.maximum(params, 0.03 * self.sizes), params)

    def kalman(self) -> "Search":
        """Return the search with the gain's parameters held. Unless a stage is fixed on, that is Kalman's."""
        engine = (
            self.engine.with_stages(self.engine.stages.switched_off()) if self.plan.kalman else self.engine
        )
        free, callback = self.free & ~self.own, self.objective.callback
        return Search(engine, self.space, free, self.maxiter, self.criterion, callback)

    def nests(self, start: Array) -> bool:
        """Say whether the free parameters can turn the filter into Kalman's."""
        nested = self.plan.nested
        if nested is None or not (self.own & self.free).any():
            return False
        return np.array_equal(self.with_gain(start, nested)[self.own], nested)

    def _scan(self, start: Array) -> list[Array]:
        """Return the best two points of a profile over the grid, to start from."""
        best = []
        for j, grid in ((self.engine.count + place, grid) for place, grid in self.plan.grids.items()):
            rough = np.arange(start.size) == j
            profile = [Optimum(start, math.inf, start, 0)]
            if self.free[j]:
                for value in np.clip(grid, self.space.lower[j], self.space.upper[j]):
                    tries = (np.where(rough, value, params) for params in (start, profile[-1].params))
                    profile.append(
                        self.descend(min(tries, key=self.objective.value), self.free & ~self.own, ROUGH)
                    )
            best += [found.params for found in sorted(profile[1:], key=lambda found: found.value)[:2]]
        return best

    def free_gain(
        self,
        baseline: Optimum,
        given: Array | None = None,
        precision: float = _FINE,
        others: Sequence[Array] = (),
    ) -> Optimum:
        """Free the gain, from the Kalman fit and from other values."""
        lifted = self.off_zero(baseline.params)
        if given is not None:
            return self._best(self.descend(baseline.params, precision=precision), [given], precision)
        starts = [self.rescaled(self.with_gain(lifted, values)) for values in self.plan.all_starts]
        costly = self._scores or (self.plan.hops and not self.engine.exact)
        if not (costly and starts) or self.plan.grids:
            first = self.descend(baseline.params, precision=precision)
            return self._best(first, [*starts, *others, *self._scan(baseline.params)], precision, hop=True)
        # Only the best rough end is run on. The Kalman fit is a slow start, so only data near it get it.
        ends = [self.descend(start, precision=ROUGH) for start in [*starts, *others]]
        if not self._scores and _lowest(ends).value > baseline.value - _PLAUSIBLE:
            ends.append(self.descend(baseline.params, precision=ROUGH))
        ends += self._hops(_lowest(ends))
        best = self.descend(_lowest([baseline, *ends]).params, precision=precision)
        if self._scores:
            return best
        return self._polished(
            best, [end for end in ends if end.value < best.value + _NEAR and self._parted(best, end)]
        )

    def unsettled(self, params: Array) -> Mask:
        """Say which free scales are so near 2 that the covariance cannot settle within the sample.

        The gain then depends on the date, and the likelihood can peak by that alone.
        """
        scales = self.own & self.free
        scales[self.own] &= self.engine.stages.are_scales
        return np.asarray(scales & (params > 1 + _UNSETTLED ** (0.5 / len(self.engine.endog))))

    def excess_noise(self, params: Array) -> Mask:
        """Return the observations' variances, if a scale is unsettled and shocks can take their place."""
        noise = self.noises if self.unsettled(params).any() else np.zeros(params.size, bool)
        return np.asarray(noise & params[noise].any() & (self.variances & ~noise).any())

    def _settled(self, best: Optimum, baseline: Optimum) -> Optimum:
        """Pass over such a peak. As in a local level, no noise and a lower κ give the gains above 1."""
        if not (noise := self.excess_noise(best.params)).any():
            return best
        start = np.select([noise, self.unsettled(best.params)], [0.0, 1.5], self.off_zero(best.params))
        self._minima = [found for found in self._minima if not self.unsettled(found.params).any()]
        noiseless = self.descend(self.rescaled(start), self.free & ~noise)
        return _lowest([baseline, noiseless, *self._minima])

    def _fit_level(self, start: Array) -> FitOutcome | None:
        """Return the best of all the steady states, with κ nearest 1, if this is a local level."""
        level = LocalLevel.of(self.engine, self.space, self.free, start) if self.criterion is None else None
        if level is None or not (fits := level.fit(self.engine.endog.T)).fitted[0]:
            return None
        (maxima,), (chosen,), flat = fits.maxima, fits.chosen, np.zeros(start.size)
        best = Optimum(level.params(chosen), -float(chosen[LOGLIKE]), flat, 1)
        if not self.own.any():
            self._minima.append(Optimum(level.params(maxima[RIVAL]), -float(maxima[RIVAL, LOGLIKE]), flat, 1))
            return FitOutcome(best, rivals=self.rivals(best))
        count = int(np.isfinite(self.engine.endog).sum())
        found = self.identify(best.params, level.steady_match(best.params, self.space, self.own * 1.0, count))
        if chosen[KAPPA] == 1:
            found = Identification(found.open | self.own, self.own)
        baseline = Optimum(level.params(maxima[BEST]), -float(maxima[BEST, LOGLIKE]), flat, 1)
        return FitOutcome(best, baseline, found)

    def run(self, start: Array, given: bool, resolve_ridge: bool) -> FitOutcome:
        """Fit. With a start `given` by the user, no others are tried but the Kalman fit."""
        if not self.free.any():
            return FitOutcome(Optimum(start, self.objective.value(start), np.zeros(start.size), 0))
        level = self._fit_level(start) if resolve_ridge and not given else None
        if level is not None and self.objective.callback is None and self.maxiter >= _AMPLE:
            return level
        # A callback or a low limit asks for iterations. Unless they run out, the estimates must not change.
        outcome = self._iterate(start, given, resolve_ridge)
        if not self.engine.fast_loop:
            cleared = edges.clear_of_zero(self.objective, outcome.optimum, self.variances, self.sizes)
            outcome = replace(outcome, optimum=cleared)
        if level is None or not outcome.optimum.converged:
            return outcome
        return replace(level, optimum=replace(level.optimum, iterations=outcome.optimum.iterations))

    def _iterate(self, start: Array, given: bool, resolve_ridge: bool) -> FitOutcome:
        if not self.nests(start):
            found = self.from_model_starts(start, several=not given)
            if not given and (self.own & self.free).any():
                starts = [self.with_gain(found.params, values) for values in self.plan.all_starts]
                found = self._best(found, starts + self._scan(found.params), hop=True)
            return FitOutcome(found, rivals=self.rivals(found))
        assert self.plan.nested is not None
        kalman = self.kalman()
        baseline = kalman.from_model_starts(self.with_gain(start, self.plan.nested), several=True)
        self.adopt_sizes(kalman.sizes)
        # Each maximum of the Kalman fit may lead to another one of this filter.
        others = [rival.params for rival in kalman.rivals(baseline)]
        # Behind a link, the fit with no dispersion may give that noise to the wrong shock.
        others += [] if self.engine.stages.additive or self.variances.sum() < 2 else [start]
        found = self.free_gain(baseline, start if given else None, others=others)
        raw = FitOutcome(self._settled(found, baseline) if resolve_ridge and not given else found, baseline)
        outcome = self.resolve(raw) if resolve_ridge and math.isfinite(raw.optimum.value) else raw
        # The points of a ridge are all the same filter.
        on_ridge = outcome.identification is not None and outcome.identification.open.any()
        return outcome if on_ridge else replace(outcome, rivals=self.rivals(outcome.optimum))

    def _steady_match(self, params: Array) -> ridge.SteadyMatch | None:
        units = np.zeros(params.size)
        units[self.own] = self.plan.units
        if not (units * self.free).any():
            return None
        scales = natural_scales(likelihood_objective(self.engine, self.space), params, self.free)
        return steady_match(self.engine, params, self.space, self.free, scales, units * self.free)

    def identify(self, params: Array, match: ridge.SteadyMatch | None = None) -> Identification:
        """Find what the steady state leaves open at these parameters."""
        match = match or self._steady_match(params)
        if match is None:
            return Identification(np.zeros(params.size, bool), np.zeros(params.size, bool))
        return Identification(*ridge.find_ridge(match, params, self.space.on_boundary(params)))

    def resolve(self, raw: FitOutcome) -> FitOutcome:
        """Among the parameters that give the same steady-state filter, take those nearest Kalman's gain."""
        params, baseline = raw.optimum.params, raw.baseline
        assert baseline is not None
        match = self._steady_match(params)
        found = self.identify(params, match)
        if match is None or not found.open.any():
            return replace(raw, identification=found)
        # The gain's parameters that the data do determine stay as they were found.
        optimum, toward = baseline, np.where(self.own & ~found.open, params, baseline.params)
        end = ridge.nearest(match, toward)
        if end is None and not np.array_equal(toward, baseline.params):
            end = self.rescaled(toward)
        if end is not None:
            held = self.space.on_boundary(end) & found.open & ~self.own
            anchors = ridge.find_ridge(match, end, held)[1]
            refit = self.descend(end, self.free & ~held & ~anchors)
            optimum = refit if refit.value < baseline.value else baseline
        if not self.engine.fast_loop and optimum.value > raw.optimum.value + _NEAR:
            # A gain that depends on the data has no steady state, and here the data tell the two apart.
            return replace(raw, identification=Identification(*np.zeros((2, params.size), bool)))
        final = self.identify(optimum.params)
        # At the Kalman fit the gain was held, whatever the information there says.
        anchors = final.anchors if optimum is not baseline else self.own & self.free
        return FitOutcome(optimum, baseline, Identification(final.open | (found.open & self.own), anchors))
