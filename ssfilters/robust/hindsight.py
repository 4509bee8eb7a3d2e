"""Judging each innovation of a robust filter with the data on both sides of it.

The result is a Gaussian model with variances by date: the filter's volatility, a wide noise at each outlier,
and a wide shock at each shift. Its smoother is the robust one. Outliers and shifts are found from the
smoother's deletion statistics, against the filter's threshold, kept within a range that means "large": a fit
may put it anywhere when the likelihood hardly depends on it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ssfilters.arrays import Array, Mask
from ssfilters.core.algorithm import Detail, first_memory
from ssfilters.core.fixed import FixedFilter, Labels
from ssfilters.core.stage import KALMAN, Stage
from ssfilters.gaussian.smoothing import smooth
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.update import DIFFUSE, REGULAR
from ssfilters.robust import stage as robust
from ssfilters.theory.covariances import generalized_inverse

# An outlier's variance is at most so many times the nominal one, which keeps that one's digits.
_WIDEST = 1e7
# A shift's variance, over its squared size. So wide a shock is hardly shrunk.
_LOOSE = 10.0
_ROUNDS, _PASSES = 3, 12
# That range, in standard deviations. With a threshold past it, the fitted share of shifts says nothing.
_CUTOFFS = 3.0, 6.0
# Neither kind of innovation is ever taken to be rarer than this.
_RAREST = 0.05


class RobustFigures(NamedTuple):
    """A robust stage's settings by group, and by date its variance factors and each group's weight."""

    threshold: Array
    shift: Array
    slope_changes: Mask
    # Group × series.
    members: Mask
    state_factors: Array
    noise_factors: Array
    weights: Array
    # Whether a share of P is added to the last shock's covariance.
    of_logs: bool = False


def robust_figures(fixed: FixedFilter, history: History) -> RobustFigures:
    """Return those of a run."""
    first = 0
    for rule in fixed.rules:
        if isinstance(rule, Stage) and rule.widen is robust.robust_volatility:
            settings, reports = rule.settings, history.reports[:, first : first + len(rule.reports)]
            series, count = fixed.shape.series, int(settings[robust.GROUP_COUNT])
            members = settings[robust.GROUPS :][:series] == np.arange(count)[:, None]
            thresholds, shifts, _, changing = robust.group_settings(settings, series)
            factors = np.exp(reports[:, 0]), np.exp(reports[:, 1 : 1 + count]) @ members
            return RobustFigures(
                thresholds,
                shifts,
                changing > 0,
                members,
                *factors,
                1 - reports[:, 1 + count :],
                rule.score is robust.robust_score_reading,
            )
        first += len(rule.reports)
    raise ValueError("No stage of this filter is robust.")


def obs_noise(fixed: FixedFilter, figures: RobustFigures) -> Array:
    """Return H by date, at the filter's volatility."""
    roots = np.sqrt(figures.noise_factors)
    return np.asarray(fixed.matrices["obs_cov"] * roots[:, :, None] * roots[:, None, :])


class Hindsight(NamedTuple):
    """The Gaussian filter, and by date and series the size of each outlier and shift, or else 0."""

    fixed: FixedFilter
    outliers: Array
    shifts: Array


class _Evidence(NamedTuple):
    """For a disturbance at each date: its estimate, that one's covariance, and their d per series."""

    sizes: Array
    covs: Array
    distances: Array


def _evidence(scores: Array, information: Array, used: Mask, added: Array | float = 0.0) -> _Evidence:
    """Estimate a disturbance of the `used` series, as if the variance that was `added` for it were not."""
    both = used[:, :, None] & used[:, None, :]
    inverse = generalized_inverse(information * both)
    sizes, covs = (inverse @ (scores * used)[..., None])[..., 0], inverse - added * (inverse != 0)
    distances = np.einsum("ti,tij,tj->t", sizes, generalized_inverse(covs), sizes)
    return _Evidence(sizes, covs, distances / np.maximum(used.sum(axis=1), 1))


def _peaks(distances: Array) -> Mask:
    """Say where a statistic is the first of the largest among its neighbours, which share its cause."""
    ranked = distances * (1 - 1e-6 * np.arange(len(distances)) / len(distances))
    return np.asarray(ranked >= ndimage.maximum_filter1d(ranked, 11))


class _Judge:
    """`wide` is each group's added noise by date, and `jumps` each date's shift in terms of the series."""

    def __init__(
        self, fixed: FixedFilter, endog: Array, history: History, figures: RobustFigures, labels: Labels
    ) -> None:
        self._endog, self._labels, self._figures = endog, labels, figures
        self._seen = (history.kinds == REGULAR) | (history.kinds == DIFFUSE)
        self._last_seen = np.flatnonzero(self._seen.any(axis=1)).max(initial=0)
        matrices, (dates, m) = fixed.matrices, history.predicted_states.shape
        shocks = matrices["selection"] @ matrices["state_cov"] @ matrices["selection"].mT
        self._shocks = shocks * np.append(figures.state_factors[1:], figures.state_factors[-1])[:, None, None]
        self._noise = obs_noise(fixed, figures)
        self._first_regular = int(np.flatnonzero((history.kinds == DIFFUSE).any(axis=1)).max(initial=-1)) + 1
        # The stages before the robust one keep their memory.
        sizes = np.cumsum([np.size(rule.memory) for rule in fixed.rules])[:-1]
        kept = [
            (rule, part)
            for rule, part in zip(fixed.rules, np.split(fixed.start.memory, sizes), strict=True)
            if not isinstance(rule, Stage)
        ]
        rules = tuple(replace(rule, memory=memory) for rule, memory in kept) or (KALMAN,)
        start = fixed.start._replace(memory=first_memory(rules), noise_factors=0 * fixed.start.noise_factors)
        self._plain = replace(
            fixed, matrices=matrices | {"selection": np.eye(m)[None]}, rules=rules, start=start
        )
        self._directions = self._shift_directions(history)
        threshold, finite = figures.threshold, figures.threshold < np.inf
        self._cutoff = np.where(finite, np.clip(threshold, *_CUTOFFS), np.inf)
        self._lasting = np.where(threshold < _CUTOFFS[1], np.clip(figures.shift, _RAREST, 1 - _RAREST), 0.5)
        odds = 1 / np.maximum(figures.weights, 1 / _WIDEST**2) - 1
        odds *= (np.where(finite, threshold, 0.0) / self._cutoff) ** 4
        # Where nearly all large innovations last, none starts as an outlier.
        odds = np.minimum(odds, _WIDEST) * (self._lasting < 0.9)
        self.flagged: Mask = odds > 1
        self.wide = [
            odds[:, g, None, None] * history.error_covs * self._both(g) for g in range(len(figures.members))
        ]
        self.jumps = np.zeros((len(figures.members), dates, endog.shape[1]))
        self.outliers = np.zeros(endog.shape)

    def _both(self, group: int) -> Mask:
        used = self._seen & self._figures.members[group]
        return np.asarray(used[:, :, None] & used[:, None, :])

    def _shift_directions(self, history: History) -> list[Array]:
        """Return, for each group, S Z'(Z S Z')⁺ by date, with S chosen as the filter does."""
        designs, moves = history.designs, np.roll(history.transitions, 1, axis=0)
        unseen, found = 1e-12 * np.diagonal(history.error_covs, axis1=1, axis2=2), []
        for members in self._figures.members:
            covs, rows = np.roll(self._shocks, 1, axis=0), designs * members[:, None]
            if self._figures.of_logs:
                covs += robust.PREDICTED_SHARE * history.predicted_covs
            for lag in range(covs.shape[1], 0, -1):
                hidden = ~(np.einsum("tij,tjk,tik->ti", rows, covs, rows, optimize=True) > unseen).any(axis=1)
                if not hidden.any():
                    break
                covs[hidden] = (moves @ covs @ moves.mT if lag > 1 else history.predicted_covs)[hidden]
            found.append(covs @ rows.mT @ generalized_inverse(rows @ covs @ rows.mT))
        return found

    def gaussian(self, kalman: bool = False) -> FixedFilter:
        """Return the filter with the variances as they are now judged."""
        shocks = self._shocks.copy()
        for directions, jumps in zip(self._directions, self.jumps, strict=True):
            moves = directions[1:] @ jumps[1:, :, None]
            shocks[:-1] += _LOOSE * moves @ moves.mT
        noises = {"state_cov": shocks, "obs_cov": self._noise + sum(self.wide)}
        fixed = replace(
            self._plain, matrices=self._plain.matrices | {n: (c + c.mT) / 2 for n, c in noises.items()}
        )
        return (
            replace(fixed, rules=(KALMAN,), start=fixed.start._replace(memory=np.zeros(0)))
            if kalman
            else fixed
        )

    def _smooth(self) -> tuple[History, Array, Array]:
        """Return a run, with the smoother's r and N after each date."""
        fixed = self.gaussian(kalman=True)
        _, history, state = fixed.run(self._endog, Detail.COVARIANCES, self._labels)
        smoothed = smooth(history, state.moments.cov, fixed.matrices["state_cov"], True, False)
        return history, smoothed.scores, smoothed.weights

    def _odds(self, distances: Array, cutoff: Array) -> Array:
        return np.asarray(np.minimum(distances / cutoff**2, _WIDEST**0.5) ** 2)

    def _outlier_evidence(self, history: History, scores: Array, weights: Array) -> list[_Evidence]:
        gains = history.transitions @ history.gains
        errors = history.precisions @ np.nan_to_num(history.errors)[..., None] - gains.mT @ scores[..., None]
        information = history.precisions + gains.mT @ weights @ gains
        pairs = zip(self._figures.members, self.wide, strict=True)
        return [_evidence(errors[..., 0], information, self._seen & members, wide) for members, wide in pairs]

    def _shift_evidence(self, scores: Array, weights: Array) -> Iterator[_Evidence]:
        scores, weights = np.roll(scores, 1, axis=0)[..., None], np.roll(weights, 1, axis=0)
        for members, directions, jumps in zip(
            self._figures.members, self._directions, self.jumps, strict=True
        ):
            used = self._seen & members & ~jumps.any(axis=1, keepdims=True)
            # A shift just after the start is an outlier at the start, which is the smaller claim.
            used[: self._first_regular + 1] = False
            yield _evidence((directions.mT @ scores)[..., 0], directions.mT @ weights @ directions, used)

    def add_events(self) -> bool:
        """Add each outlier or shift that explains most in its neighbourhood, and say if there was any."""
        history, scores, weights = self._smooth()
        outliers, shifts = (
            self._outlier_evidence(history, scores, weights),
            [*self._shift_evidence(scores, weights)],
        )
        distances = np.array(
            [found.distances * ~self.flagged[:, g] for g, found in enumerate(outliers)]
            + [found.distances for found in shifts]
        )
        # On a tie, as at the last date, the outlier wins. `share_last_surprise` settles that date.
        priors = np.append(0 * self._lasting, 2 * np.log(self._lasting / (1 - self._lasting)))[:, None]
        priors = priors * (np.arange(distances.shape[1]) < self._last_seen)
        large = self._odds(distances, np.tile(self._cutoff, 2)[:, None]) > 1
        scored = np.where(large, distances + priors - priors.min(), 0.0)
        scored[: len(outliers)] *= 1.001
        largest, kinds = scored.max(axis=0), scored.argmax(axis=0)
        dates = np.flatnonzero(_peaks(largest) & (largest > 0))
        for t, (is_shift, g) in zip(dates, np.transpose(np.divmod(kinds[dates], len(shifts))), strict=True):
            if is_shift:
                self.jumps[g, t] = shifts[g].sizes[t]
            else:
                self.flagged[t, g], self.wide[g][t] = True, _WIDEST * _semidefinite(outliers[g].covs[[t]])[0]
        return bool(dates.size)

    def weigh_values(self) -> None:
        """Weigh each value against all the others. One that is no outlier with hindsight comes back."""
        self.outliers[:] = 0.0
        for g, found in enumerate(self._outlier_evidence(*self._smooth())):
            odds = self._odds(found.distances, self._cutoff[g])
            self.flagged[:, g] &= odds > 1
            self.wide[g] = np.where(self.flagged[:, g], odds, np.minimum(odds, 1))[
                :, None, None
            ] * _semidefinite(found.covs)
            self.outliers += self.flagged[:, [g]] * found.sizes

    def shifts(self, designs: Array) -> Array:
        """Return how far each date's shifts of the state move each observed series."""
        moves = sum(d @ jumps[..., None] for d, jumps in zip(self._directions, self.jumps, strict=True))
        return np.asarray((designs @ moves)[..., 0] * self._seen)

    def share_last_surprise(self, history: History) -> None:
        """No later value judges the last ones, so they move the state by the filter's own share."""
        for g, members in enumerate(self._figures.members):
            t, share = (
                np.flatnonzero((self._seen & members).any(axis=1)).max(initial=0),
                self._figures.shift[g],
            )
            if t and self.flagged[t, g] and share > 0:
                size, plausible = self.outliers[t] * members, 1.0
                if self._figures.slope_changes[g]:
                    moved = history.designs[t] @ (history.filtered_states[t] - history.predicted_states[t])
                    plausible = np.clip(moved @ size / (share * size @ size), 0.0, 1.0)
                self.wide[g][t] = plausible * (1 - share * plausible) * np.outer(size, size)
                self.jumps[g, t] = plausible * np.sqrt(share / _LOOSE) * size
                self.outliers[t, members] *= share * plausible <= 0.5


def _semidefinite(covs: Array) -> Array:
    """Remove the negative part that a subtraction has left."""
    spread = np.sqrt(np.abs(np.diagonal(covs, axis1=1, axis2=2)))
    outer = spread[:, :, None] * spread[:, None, :]
    values, vectors = np.linalg.eigh(np.divide(covs, outer, out=np.zeros_like(covs), where=outer > 0))
    return np.asarray((vectors * np.maximum(values, 0.0)[:, None, :]) @ vectors.mT * outer)


def judge(
    fixed: FixedFilter, endog: Array, history: History, figures: RobustFigures, labels: Labels
) -> Hindsight:
    """Find the outliers and the shifts, starting from the values that the filter set aside.

    A filter with no covariance has no smoother, so those are all.
    """
    if not fixed.keeps_cov:
        errors = np.nan_to_num(history.errors)
        return Hindsight(fixed, errors * (figures.weights @ figures.members < 0.5), 0 * errors)
    state = _Judge(fixed, endog, history, figures, labels)
    if figures.threshold.min() < np.inf:
        for _ in range(_ROUNDS):
            state.jumps[:] = 0.0
            for _ in range(_PASSES):
                if not state.add_events():
                    break
            state.weigh_values()
    shifts, last = state.shifts(history.designs), state.outliers.copy()
    state.share_last_surprise(history)
    return Hindsight(state.gaussian(), state.outliers, shifts + last - state.outliers)
