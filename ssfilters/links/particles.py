"""Predictions behind a link when the signal is not normal, but a mixture of particles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from ssfilters.arrays import Array, Mask, Seed
from ssfilters.core.algorithm import Algorithm, Detail
from ssfilters.core.distribution import Predictive
from ssfilters.core.fixed import run_checked
from ssfilters.gaussian.diffuse import DiffuseStart
from ssfilters.gaussian.passes import Passes
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.update import DIFFUSE, REGULAR
from ssfilters.links.family import LinkFamily, LinkPredictive
from ssfilters.links.importance import by_importance
from ssfilters.links.observation import LinkObservation
from ssfilters.links.stage import link_family, link_reports, signal_moments
from ssfilters.particles.cloud import CloudPass, mixtures
from ssfilters.particles.exact import own_loglike
from ssfilters.particles.kernels.cloud import PARTICLES
from ssfilters.particles.observation import chosen_components, whitened

# Quantiles come from so many draws at each date, always from one seed.
_DRAWS = 8000
# Importance sampling serves while its weights are worth this share of its draws, as on all but long series.
_LEAST_SHARE = 0.05


@dataclass(frozen=True, kw_only=True)
class LinkMixture(LinkPredictive):
    """`cases` and `weights` are by date, series and component."""

    _dated: ClassVar[tuple[str, ...]] = (*LinkPredictive._dated, "weights")  # noqa: SLF001

    weights: Array

    @classmethod
    def mixing(cls, family: LinkFamily, parts: Array, covs: Array, sizes: Array) -> Self:
        """Return it for signals with these weights, centres and variances, and in all these covariances."""
        weights, centres, variances = parts
        own, diffuse = np.arange(sizes.shape[1]), np.isinf(np.diagonal(covs, axis1=1, axis2=2))[..., None]
        columns = (
            np.where(weights > 0, centres, 0.0),
            np.where(diffuse, np.inf, variances),
            sizes[..., None] + 0 * weights,
        )
        signals, variances, each_size = (column.reshape(-1, 1) for column in columns)
        each = LinkPredictive.of(family, signals, variances[..., None], each_size)
        normal = LinkPredictive.of(family, (weights * centres).sum(axis=2), covs, sizes)
        means, squares = (
            each.means.reshape(weights.shape),
            np.where(weights > 0, each.covs.reshape(weights.shape), 0.0),
        )
        mean = (weights * means).sum(axis=2)
        with np.errstate(all="ignore"):
            spread = (weights * (squares + (means - mean[..., None]) ** 2)).sum(axis=2)
            # The series' correlations are those under normal signals.
            factors = np.sqrt(spread) / normal.errors
            joint = np.nan_to_num(normal.covs * factors[:, :, None] * factors[:, None, :])
        joint[:, own, own] = spread
        return cls(mean, joint, family=family, cases=each.cases.reshape(*weights.shape, 3), weights=weights)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw so many of each value, on a last axis."""
        chosen = chosen_components(np.repeat(self.weights[:, :, None], count, axis=2), rng)
        return self.family.sample(np.take_along_axis(self.cases, chosen, 2).reshape(-1, 3), rng).reshape(
            chosen.shape[:3]
        )

    def _find_quantiles(self, probabilities: Sequence[float]) -> Array:
        """Return the least values that have each probability at or below them."""
        found, levels = np.zeros((len(probabilities), *self.means.shape)), (np.arange(_DRAWS) + 0.5) / _DRAWS
        for at in np.ndindex(self.means.shape):
            cases = self.cases[at][np.searchsorted(self.weights[at].cumsum()[:-1], levels)]
            draws = self.family.sample(cases, np.random.default_rng(0))
            found[:, *at] = np.quantile(draws, probabilities, method="inverted_cdf")
        return found

    def log_density(self, values: Array) -> Array:
        """Return each value's log density, or log probability."""
        return np.asarray(
            special.logsumexp(super().log_density(np.asarray(values)[..., None]), -1, self.weights)
        )

    def tails(self, values: Array) -> Array:
        """Return the probabilities of at most each value, and of more."""
        return np.asarray((super().tails(np.asarray(values)[..., None]) * self.weights).sum(axis=-1))


class ParticleLink(LinkObservation, family=LinkFamily, algorithm=CloudPass):
    """The stage reports each signal's mixture, given the earlier dates."""

    def one_step(self, reports: Array, error_covs: Array, in_turn: bool = False) -> LinkMixture:
        """Return each date's distribution given the earlier dates."""
        _, covs, sizes = signal_moments(reports, error_covs)
        return LinkMixture.mixing(link_family(self.fixed), mixtures(self.fixed, reports), covs, sizes)

    def ahead(self, steps: int, signal: bool) -> Predictive:
        """Predict so many dates, by moving the particles on with no data."""
        blank = np.full((steps, self.fixed.shape.series), np.nan)
        run_checked(ran := self.fixed.open(blank, Detail.COVARIANCES, self.labels), self.labels)
        return self.predicted(ran.history, signal)

    def by_algorithm(self, ran: Algorithm, information_set: str, signal: bool) -> Predictive:
        """Return it from the particles' draws of the states."""
        history, found = ran.history, ran.given(information_set, signal)
        _, variances, *_, sizes = link_reports(history.reports, ran.work.series)
        unseen = np.isnan(history.values) | (sizes == 0) | (information_set == "predicted")
        if information_set != "smoothed" or ran.state().moments.unresolved:
            dates, series = np.nonzero(np.isinf(variances) & unseen)
        else:
            dates = series = np.zeros(0, np.intp)
        parts, found.covs[dates, series, series] = found.parts, np.inf
        return found if signal else LinkMixture.mixing(link_family(self.fixed), parts, found.covs, sizes)

    def with_hindsight(
        self, endog: Array, rng: np.random.Generator, fewer: int = 1
    ) -> tuple[float, Array] | None:
        """Return those of importance sampling, unless the filter goes on from earlier particles."""
        fixed = self.fixed
        if fixed.start.memory.any():
            return None
        normal = replace(fixed, rules=fixed.rules[:-1], start=fixed.start._replace(memory=np.zeros(0)))
        passes = Passes(normal, endog, self.labels, DiffuseStart(normal.start.flat))
        draws = -(-int(fixed.rules[-1].settings[PARTICLES]) // fewer)
        gap, _, paths, share = by_importance(passes, draws)(rng, True)
        return None if paths is None or share < _LEAST_SHARE else (own_loglike(passes) + gap, paths)

    def redrawn(self, history: History, rng: np.random.Generator) -> Array:
        """Draw each value given the earlier dates. One that resolves a diffuse direction stays as it is."""
        regular = (history.kinds == REGULAR) & ~(history.kinds == DIFFUSE).any(axis=1, keepdims=True)
        return np.where(
            regular, self.one_step(history.reports, history.error_covs).sample(1, rng)[..., 0], history.values
        )

    def residuals(self, history: History, counted: Mask, in_turn: bool = True, seed: Seed = None) -> Array:
        """Return quantile residuals."""
        scores = super().residuals(history, counted, False, seed)
        return self._in_turn(scores, history) if in_turn else scores

    def _in_turn(self, scores: Array, history: History) -> Array:
        return whitened(scores, self.predicted(history, False).covs)
