"""What a family of distributions must give, and the predictions that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from ssfilters._numba.plugins import Plugin
from ssfilters.arrays import Array, Seed
from ssfilters.core.distribution import Doubt, Family, Predictive
from ssfilters.core.fixed import Labels
from ssfilters.io.dates import DataNotice
from ssfilters.kernels.step import DIFFUSE_VARIANCE
from ssfilters.notices import notify

# Not a seed that users are likely to have drawn their data with, which would tie the two together.
_RESIDUALS_SEED = 0x5EED_C0DE
# A log-normal rate's mean passes its 97.5% quantile once its variance is so many times the squared mean.
_SKEWED = np.expm1((2 * special.ndtri(0.975)) ** 2)


@dataclass(frozen=True)
class LinkFamily(Family, name="link"):
    """The distribution of a value given its signal. The defaults are those of a log link.

    A value's size is its exposure or its trials, and else 1. A row of `cases` holds a size, and the mean f
    and variance q of a normal signal, which includes the size's offset. Methods average over that signal.
    """

    additive: ClassVar[bool] = False
    # The compiled `condition` of one value, or its draw. See `links.kernels`.
    observe: ClassVar[Plugin]

    @property
    def settings(self) -> list[float]:
        """The numbers that `observe` reads."""
        raise NotImplementedError

    def check(self, values: Array, sizes: Array | None, labels: Labels) -> None:
        """Refuse values that the family cannot take."""
        raise NotImplementedError

    def link(self, values: Array, sizes: Array) -> Array:
        """Return a rough signal from each value alone, for start values."""
        raise NotImplementedError

    def centre(self, values: Array) -> Array:
        """Return the mean that `observe` gives each value's signal where that is diffuse."""
        return np.zeros_like(values)

    def offsets(self, sizes: Array) -> Array:
        """Return what each size adds to the signal."""
        return np.log(np.where(sizes > 0, sizes, 1.0))

    def rate(self, signals: Array) -> Array:
        """Return the mean for a size of 1: the inverse link."""
        with np.errstate(over="ignore"):
            return np.exp(signals)

    def rate_moments(self, signals: Array, covs: Array) -> tuple[Array, Array]:
        """Return the rates' means and covariances by date, given those of their normal signals."""
        means = self.rate(signals + np.diagonal(covs, axis1=1, axis2=2) / 2)
        with np.errstate(over="ignore", invalid="ignore"):
            return means, np.where(covs == 0, 0.0, means[:, :, None] * means[:, None, :] * np.expm1(covs))

    def moments(self, sizes: Array, rates: Array, squares: Array) -> tuple[Array, Array]:
        """Return a value's mean over its rate, and its noise's variance, given the rate's two moments."""
        raise NotImplementedError

    def condition(self, cases: Array, values: Array) -> Array:
        """Return three columns: a value's log density, and the normal observation that tells as much.

        That is its distance from f, and its variance.
        """
        raise NotImplementedError

    def tails(self, cases: Array, values: Array) -> Array:
        """Return two columns: the probabilities of at most each value, and of more."""
        raise NotImplementedError

    def quantiles(self, cases: Array, levels: Array) -> Array:
        """Return the quantiles at rising levels, by level and case."""
        raise NotImplementedError

    def sample(self, cases: Array, rng: np.random.Generator) -> Array:
        """Draw a value for each case."""
        raise NotImplementedError


def rows(cases: Array, values: Array) -> tuple[Array, Array, tuple[int, ...]]:
    """Return a row of `cases` for each value, the values in one line, and the shape that the two share."""
    shape = np.broadcast_shapes(cases.shape[:-1], np.shape(values))
    table = np.array(np.broadcast_to(cases, (*shape, 3)), float, order="C").reshape(-1, 3)
    return table, np.array(np.broadcast_to(values, shape), float, order="C").reshape(-1), shape


@dataclass(frozen=True, kw_only=True)
class LinkPredictive(Predictive):
    """The family's distribution at `cases`, by date and series."""

    _dated: ClassVar[tuple[str, ...]] = ("means", "covs", "cases")

    family: LinkFamily
    cases: Array

    @classmethod
    def of(cls, family: LinkFamily, signals: Array, covs: Array, sizes: Array) -> Self:
        """Return the values' distribution, given their signals' moments and their sizes.

        A diffuse signal has an infinite variance. So has its value, whose mean is that at a signal of zero.
        """
        own, covs = np.arange(signals.shape[1]), covs.copy()
        diffuse = np.isinf(covs[:, own, own])
        signals = np.where(diffuse, 0.0, signals + family.offsets(sizes))
        covs[diffuse[:, :, None] | diffuse[:, None, :]] = 0.0
        covs[:, own, own] = variances = np.maximum(covs[:, own, own], 0.0)
        rates, covs = family.rate_moments(signals, covs)
        with np.errstate(over="ignore", invalid="ignore"):
            factors, noise = family.moments(sizes, rates, rates**2 + covs[:, own, own])
            means, covs = factors * rates, covs * factors[:, :, None] * factors[:, None, :]
        covs[:, own, own] = np.where(sizes > 0, np.where(diffuse, np.inf, covs[:, own, own] + noise), 0.0)
        cases = np.stack([sizes, signals, np.where(diffuse, DIFFUSE_VARIANCE, variances)], axis=-1)
        return cls(np.where(sizes > 0, means, 0.0), covs, family=family, cases=cases)

    def _variances(self, cases: Array) -> Array:
        sizes, signals, variances = cases.reshape(-1, 3, 1).swapaxes(0, 1)
        each = LinkPredictive.of(
            self.family, signals - self.family.offsets(sizes), variances[..., None], sizes
        )
        return np.asarray(each.covs.reshape(*self.means.shape, -1).sum(axis=2))

    def doubted(self, doubt: Doubt) -> Self:
        """Return it with wider signals. The point forecasts stay, and so lie a little below its means."""
        extra = np.tensordot(doubt.weights, doubt.variances + doubt.gaps**2, 1) - doubt.fitted
        cases = self.cases.copy()
        cases.reshape(*extra.shape, -1, 3)[..., 2] += np.nan_to_num(extra, posinf=0.0).clip(0)[..., None]
        with np.errstate(all="ignore"):
            factors = np.nan_to_num(np.sqrt(self._variances(cases) / self._variances(self.cases)), nan=1.0)
            covs = np.where(self.covs == 0, 0.0, self.covs * factors[:, :, None] * factors[:, None, :])
        return replace(self, covs=covs, cases=cases)

    def cdf(self, values: Array) -> Array:
        """Return the probability of at most each value."""
        return np.asarray(self.tails(values)[0])

    def review(self) -> None:
        """Give a notice of the first step at which a far tail rules a forecast's mean."""
        errors, means = self.errors, self.means
        with np.errstate(over="ignore", invalid="ignore"):
            spread = errors**2 - means * self.family.discrete
            skewed = np.nonzero(np.isfinite(errors) & (spread > _SKEWED * means**2))[0]
        if skewed.size:
            notify(
                DataNotice(
                    f"From step {skewed[0] + 1} on, the rate is so uncertain that a far tail rules the "
                    "forecast's mean. Use the quantiles, fewer steps, or a model whose level moves less."
                )
            )

    def _find_quantiles(self, probabilities: Sequence[float]) -> Array:
        """Return the least values that have each probability at or below them."""
        levels, places = np.unique(probabilities, return_inverse=True)
        found = self.family.quantiles(rows(self.cases, self.means)[0], levels.astype(float))
        return found[places].reshape(-1, *self.means.shape)

    def log_density(self, values: Array) -> Array:
        """Return each value's log density, or log probability."""
        cases, flat, shape = rows(self.cases, values)
        return self.family.condition(cases, flat)[:, 0].reshape(shape)

    def tails(self, values: Array) -> Array:
        """Return the probabilities of at most each value, and of more."""
        cases, flat, shape = rows(self.cases, values)
        return self.family.tails(cases, flat).T.reshape(2, *shape)

    def quantile_residuals(self, values: Array, seed: Seed = None) -> Array:
        """Return the normal quantile of each value, or of a uniform draw from a whole number's step.

        They are standard normal if the values have this distribution (Dunn and Smyth, 1996). NaN stays NaN.
        """
        known, step = np.nan_to_num(values), self.family.discrete
        shares = np.random.default_rng(_RESIDUALS_SEED if seed is None else seed).random(values.shape)
        own = self.log_density(known) if step else -np.inf
        with np.errstate(divide="ignore"):
            below = np.logaddexp(np.log(self.tails(known - step)[0]), own + np.log(shares))
            above = np.logaddexp(np.log(self.tails(known)[1]), own + np.log1p(-shares))
        residuals = np.sign(above - below) * special.ndtri_exp(np.minimum(below, above))
        return np.where(np.isnan(values), np.nan, residuals)
