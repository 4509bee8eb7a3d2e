"""A forecast as a table of quantiles, whose dates are joined by a normal copula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, Self

import numpy as np
from scipy import special

from ssfilters.arrays import Array
from ssfilters.core.distribution import Predictive
from ssfilters.core.joint import Joint, Normals, Simulated

# The standard normal scores of the table's quantiles. Between them a quantile is linear in its score.
SCORES = np.linspace(-4.0, 4.0, 161)
_MASSES = special.softmax(-(SCORES**2) / 2)


def error_quantiles(errors: Array, weights: Array) -> tuple[Array, Array]:
    """Return weighted errors' quantiles at `SCORES`, and each error's own score.

    Beyond the last few errors the tails go on, a little heavier than a normal's.
    """
    order, shares, scores = np.argsort(errors), weights / weights.sum(), np.empty(errors.size)
    scores[order] = special.ndtri((np.cumsum(shares[order]) - shares[order] / 2).clip(1e-9, 1 - 1e-9))
    edge = -special.ndtri(min(2 * shares @ shares, 0.2))
    inner = np.interp(SCORES.clip(-edge, edge), scores[order], errors[order])
    median = inner[SCORES.size // 2]
    return median + (inner - median) * np.maximum(np.abs(SCORES) / edge, 1.0) ** 1.5, scores.clip(-4, 4)


def unit_rows(loadings: Array) -> Array:
    """Return loadings that give each date a variance of one, or of zero if they are all zero."""
    return np.asarray(loadings / np.maximum(np.hypot.reduce(loadings, axis=1, keepdims=True), 1e-300))


@dataclass(frozen=True, kw_only=True)
class Tabulated(Predictive):
    """`table` has one series' quantiles by date and score. Its point forecasts are means."""

    _dated: ClassVar[tuple[str, ...]] = ("means", "covs", "table")

    table: Array

    @classmethod
    def of(cls, table: Array) -> Self:
        """Return that of these quantiles."""
        means = table[:, :1] + (table - table[:, :1]) @ _MASSES[:, None]
        return cls(means, np.full((len(table), 1, 1), np.nan), table=table)

    @property
    def errors(self) -> Array:
        """The standard deviations. Their squares might overflow."""
        return np.asarray(
            np.hypot.reduce((self.table - self.means) * np.sqrt(_MASSES), axis=1, keepdims=True)
        )

    def values(self, scores: Array) -> Array:
        """Return the values at normal scores (draw × date), by draw, date and series."""
        scores = np.broadcast_to(scores, (len(scores), len(self.table)))
        found = [np.interp(own, SCORES, row) for own, row in zip(scores.T, self.table, strict=True)]
        return np.array(found).T[..., None]

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        """Return quantiles by probability, date and series."""
        return self.values(special.ndtri(np.array(probabilities))[:, None])

    def log_density(self, values: Array) -> Array:
        """Return each value's log density, from the chance of its neighbourhood. A certain value has none."""
        errors = np.where(self.errors > 0, self.errors, np.nan)
        chances = self.cdf(values + errors / 10) - self.cdf(values - errors / 10)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(5 * chances / errors))

    def joint(self, loadings: Callable[[], Array], given: Array) -> Joint:
        """Return the dates' joint distribution, given the values that are not NaN.

        The dates' scores have those `loadings` on standard normal shocks, which only paths need.
        """

        @cache
        def copula() -> Normals:
            # A little noise of each date's own makes every scenario possible.
            rows = unit_rows(loadings())
            covariance = 0.999 * rows @ rows.T
            np.fill_diagonal(covariance, 1.0)
            root = np.asarray(np.linalg.cholesky(covariance), float)
            scores = Normals(np.zeros((1, len(root), 1)), root[None, :, None], np.zeros(1), False)
            if not (known := np.isfinite(given) & (self.errors > 0)).any():
                return scores
            # A value that many quantiles share, such as a bound of zero, takes their middle.
            chances = (self.cdf(given) + self.cdf(np.nextafter(given, -np.inf))) / 2
            return scores.given(np.where(known, special.ndtri(chances).clip(-4, 4), np.nan))

        def sample(count: int, rng: np.random.Generator) -> Array:
            return np.where(np.isnan(given), self.values(copula().draw(count, rng)[..., 0]), given)

        return Simulated(sample, None if np.isfinite(given).any() else self.means)
