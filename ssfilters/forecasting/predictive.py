"""The distribution of `auto`'s combined forecast, date by date and jointly."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, signal, special

from ssfilters.arrays import Array, Positions
from ssfilters.core.distribution import Predictive
from ssfilters.core.joint import Joint, Simulated
from ssfilters.core.mixture import MixturePredictive
from ssfilters.forecasting.spread import Spread
from ssfilters.forecasting.watch.judge import LOOSE
from ssfilters.robust.family import StudentT

# Means are sums over these normal scores. No t is drawn beyond the farthest, as its cube may have no mean.
_SCORES, _FARTHEST = np.linspace(-4.5, 4.5, 37), 20.0
_SHARES = special.softmax(-(_SCORES**2) / 2)
# To put its mean at the centre, a skewed distribution is lowered by at most so many widths.
_LOWERED = 0.75


@functools.lru_cache(maxsize=256)
def _nodes(freedom: float) -> Array:
    half = special.stdtrit(freedom, special.ndtr(-np.abs(_SCORES)))
    return np.asarray(np.sign(_SCORES) * np.minimum(-half, _FARTHEST))[:, None]


@dataclass(frozen=True, kw_only=True)
class SpreadPredictive(Predictive):
    """Student's t on a power of the series, in `widths` about the `centre`, less `lowered` of them.

    With the `chances` that a run of odd values still holds, it lies `gaps` of those widths away.
    """

    centre: Array
    widths: Array
    spread: Spread
    deviations: Array
    lowered: Array
    gaps: Array
    chances: Array

    @classmethod
    def of(
        cls,
        centre: Array,
        widths: Array,
        spread: Spread,
        gap: Array | float = 0.0,
        chances: Array | float = 0.0,
    ) -> Self:
        """Return it with its usual mean at the centre, as far as that can be. The `gap` is in the power."""
        nodes, zeros, middle = _nodes(spread.freedom), np.zeros(centre.size), spread.at(centre, 0 * widths)

        # Squares in the series' own units might overflow.
        unit = (
            np.abs(spread.at(centre, _FARTHEST * widths) - middle)
            + np.abs(spread.at(centre, zeros + gap) - middle)
            + 1e-300
        )

        def moments(draws: Array) -> Array:
            strays = (spread.at(centre, draws * widths) - middle) / unit
            return np.array([_SHARES @ strays, _SHARES @ strays**2])

        gaps, lowered, found = (
            np.divide(gap, widths, out=zeros.copy(), where=widths > 0),
            zeros,
            moments(nodes),
        )
        if spread.median:
            found = (
                np.array([zeros, np.diff(spread.at(centre, np.outer([-1, 1], widths)), axis=0)[0] / unit / 2])
                ** 2
            )
        elif (found[0] > 0).any():
            drop = found[0] - moments(nodes - _LOWERED)[0]
            lowered = _LOWERED * np.divide(found[0], drop, out=zeros.copy(), where=drop > 0).clip(0, 1)
            found = moments(nodes - lowered)
        if np.any(chances):
            found += chances * (moments(nodes * np.hypot(1, LOOSE * gaps) + gaps - lowered) - found)
        means, deviations = middle + unit * found[0], unit * np.sqrt((found[1] - found[0] ** 2).clip(0))
        return cls(
            means[:, None],
            np.full((centre.size, 1, 1), np.nan),
            deviations=deviations,
            centre=centre,
            widths=widths,
            spread=spread,
            lowered=lowered,
            gaps=gaps,
            chances=zeros + chances,
        )

    @functools.cached_property
    def _standard(self) -> MixturePredictive:
        """That of the draws which `values` takes."""
        ones = np.ones((self.centre.size, 1))
        parts = [[1 - self.chances, self.chances], [0 * self.gaps, self.gaps], [ones[:, 0], self._loose]]
        family = StudentT(1 / self.spread.freedom, [0])
        return MixturePredictive(
            0 * ones, ones[..., None], family, components=np.array(parts).transpose(2, 0, 1)[:, None]
        )

    @property
    def _loose(self) -> Array:
        return np.hypot(1, LOOSE * self.gaps)

    def values(self, draws: Array | float) -> Array:
        """Return the values at these draws of the standardised mixture, by date and series."""
        return self.spread.at(self.centre, (draws - self.lowered) * self.widths)[..., None]

    def _draws(self, values: Array) -> Array:
        """Invert `values`. A certain value, as of a closed day, has none."""
        widths = np.where(self.widths > 0, self.widths, np.nan)
        return np.asarray(self.spread.deviations(self.centre, values[..., 0]) / widths + self.lowered)

    @property
    def errors(self) -> Array:
        """The standard deviations."""
        return self.deviations[:, None]

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        """Return quantiles by probability, date and series."""
        if self.chances.any():
            return self.values(self._standard.quantiles(probabilities)[..., 0])
        return self.values(special.stdtrit(self.spread.freedom, np.array(probabilities))[:, None])

    def cdf(self, values: Array) -> Array:
        """Return the probability of at most each value."""
        values, freedom = np.broadcast_to(values, self.means.shape), self.spread.freedom
        draws = self._draws(values)
        usual, odd = special.stdtr(freedom, draws), special.stdtr(freedom, (draws - self.gaps) / self._loose)
        found = np.where(
            self.widths > 0, usual + self.chances * (odd - usual), values[:, 0] >= self.means[:, 0]
        )
        return np.where(np.isnan(values), np.nan, found[:, None] * (values >= self.spread.least))

    def log_density(self, values: Array) -> Array:
        """Return each value's log density. A certain value has none."""
        with np.errstate(divide="ignore", invalid="ignore"):
            stretch = np.maximum(values, self.spread.floor) ** (self.spread.power - 1) / self.widths[:, None]
            return np.asarray(self._standard.log_density(self._draws(values)[..., None]) + np.log(stretch))

    def joint(self, variances: Array, steps: Positions, values: Array) -> Joint:
        """Return a multivariate t with the correlation of these variances by step, given some values.

        Each path draws the date at which an open run ends.
        """
        response = np.sqrt(np.diff(np.maximum.accumulate(variances), prepend=0.0) + 1e-300)
        sizes, seen = np.sqrt(np.cumsum(response**2))[steps], np.isfinite(values[:, 0]) & (self.widths > 0)
        shares = -np.diff(self.chances, prepend=1.0, append=0.0)[: None if self.chances.any() else 1]
        holds = np.arange(shares.size)[:, None] > np.arange(steps.size)
        offsets, scales, freedom = holds * self.gaps, np.where(holds, self._loose, 1.0), self.spread.freedom
        known = ((self._draws(values) - offsets) / scales)[:, seen]
        gain, distances = np.zeros((0, steps.size)), np.zeros(shares.size)
        if count := int(seen.sum()):
            root = linalg.toeplitz(response, 0 * response)[steps] / sizes[:, None]
            inverse = np.linalg.pinv(root[seen] @ root[seen].T, hermitian=True)
            gain, distances = inverse @ root[seen] @ root.T, np.sum(known @ inverse * known, axis=1)
            fits = -(freedom + count) / 2 * np.log1p(distances / freedom) - np.log(scales[:, seen]).sum(
                axis=1
            )
            shares = special.softmax(np.log(shares.clip(1e-300)) + fits)

        def sample(paths: int, rng: np.random.Generator) -> Array:
            normal = signal.fftconvolve(rng.standard_normal((paths, response.size)), response[None], axes=1)
            normal, squares = normal[:, steps] / sizes, rng.chisquare(freedom + count, (paths, 1))
            ends = rng.choice(shares.size, paths, p=shares.clip(0))
            noise = (normal - normal[:, seen] @ gain) * np.sqrt((freedom + distances[ends, None]) / squares)
            draws = offsets[ends] + scales[ends] * (known[ends] @ gain + noise.clip(-_FARTHEST, _FARTHEST))
            return np.where(np.isnan(values), self.values(draws), values)

        return Simulated(sample, None if count else self.means)
