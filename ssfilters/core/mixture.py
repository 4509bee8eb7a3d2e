"""Predictions that are a mixture, over regimes or particles."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from ssfilters.arrays import Array
from ssfilters.core.distribution import Family, Predictive

# A mixture of many components keeps so many by its variances, for each of these spans of its centres' ranks.
_VARIANCES, _EDGES = 4, special.ndtr(np.linspace(-2.5, 2.5, 11))
COMPONENTS = _VARIANCES * (_EDGES.size + 1)


def reduced(weights: Array, centres: Array, squares: Array, family: Family) -> Array:
    """Merge a long list of components into `COMPONENTS` by their moments. Returns those three rows."""
    kept = np.flatnonzero(weights > 0)
    kept = kept[np.argsort(centres[kept])]
    weights, centres, logs = weights[kept] / weights.sum(), centres[kept], np.log(squares[kept].clip(1e-300))
    spans = np.searchsorted(np.linspace(logs.min(), logs.max(), _VARIANCES + 1)[1:-1], logs)
    bins = _VARIANCES * np.searchsorted(_EDGES, np.cumsum(weights) - weights / 2) + spans
    totals = np.bincount(bins, weights, COMPONENTS)
    shares = weights / totals[bins]
    means = np.bincount(bins, shares * centres, COMPONENTS)
    spreads = squares[kept] + (centres - means[bins]) ** 2 / family.variance
    return np.array([totals, means, np.bincount(bins, shares * spreads, COMPONENTS)])


def _padded(components: Array, count: int) -> Array:
    """Return so many components, of which the new ones have no weight."""
    more = np.zeros((*components.shape[:-1], count - components.shape[-1]))
    more[:, :, 2] = 1.0
    return np.concatenate([components, more], axis=-1)


@dataclass(frozen=True)
class MixturePredictive(Predictive):
    """Each value is a mixture of the `family`.

    `components` has by date and series their weights, centres and scales, standardised by the moments.
    """

    _dated: ClassVar[tuple[str, ...]] = ("means", "covs", "components")

    components: Array = field(kw_only=True)

    @classmethod
    def of(
        cls, means: Array, covs: Array, family: Family, weights: Array, centres: Array, squares: Array
    ) -> Self:
        """Return the one with these moments, shaped as these components (date × component × series)."""
        weights = np.broadcast_to(weights if weights.ndim == 3 else weights[..., None], centres.shape)
        centres, squares = np.where(weights > 0, centres, 0.0), np.where(weights > 0, squares, 0.0).clip(0)
        centres = centres - (weights * centres).sum(axis=1, keepdims=True)
        errors = np.sqrt((weights * (family.variance * squares + centres**2)).sum(axis=1, keepdims=True))
        errors = np.where(errors > 0, errors, 1.0)
        parts = np.array([weights, centres / errors, np.maximum(np.sqrt(squares) / errors, 1e-150)])
        return cls(means, covs, family, components=parts.transpose(1, 3, 0, 2))

    @property
    def parts(self) -> Array:
        """The components' weights, means and variances, each by date, series and component."""
        (weights, centres, scales), errors = np.moveaxis(self.components, 2, 0), self.errors[..., None]
        with np.errstate(invalid="ignore"):
            return np.array(
                [
                    weights,
                    self.means[..., None] + np.nan_to_num(centres * errors),
                    self.family.variance * (scales * errors) ** 2,
                ]
            )

    def joined(self, dates: slice, earlier: Predictive | None) -> Predictive:
        """Return these dates, after any `earlier` ones."""
        if not isinstance(earlier, MixturePredictive):
            return self.at(dates)
        count = max(part.components.shape[-1] for part in (self, earlier))
        own, other = (replace(part, components=_padded(part.components, count)) for part in (self, earlier))
        return Predictive.joined(own, dates, other)

    def _find_quantiles(self, probabilities: Sequence[float]) -> Array:
        """Return quantiles by probability, date and series."""
        weights, centres, scales = np.moveaxis(self.components.reshape(-1, *self.components.shape[2:]), 1, 0)
        levels = np.array(probabilities)[:, None]
        own = np.where(weights > 0, centres + scales * self.family.quantile(levels)[..., None], np.nan)

        def excess(z: Array, level: Array, row: Array) -> Array:
            found = self.family.cdf((z[..., None] - centres[row]) / scales[row])
            return np.asarray((weights[row] * found).sum(axis=-1) - level)

        # The mixture's quantile lies among those of its components.
        bracket = np.nanmin(own, axis=2) - 1e-9, np.nanmax(own, axis=2) + 1e-9
        rows, tolerances = np.arange(len(weights)), {"xatol": 1e-11}
        found = elementwise.find_root(excess, bracket, args=(levels, rows), tolerances=tolerances).x
        return np.asarray(self.means + found.reshape(-1, *self.means.shape) * self.errors)

    def log_density(self, values: Array) -> Array:
        """Return each value's log density."""
        weights, centres, scales = np.moveaxis(self.components, 2, 0)
        z = (((values - self.means) / self.errors)[..., None] - centres) / scales
        logs = np.where(weights > 0, self.family.log_density(z.clip(-1e150, 1e150)) - np.log(scales), -np.inf)
        return np.asarray(special.logsumexp(logs, axis=-1, b=weights) - np.log(self.errors))
