"""The factors by which seasons and regressors multiply a count's rate."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ssfilters.arrays import Array, Positions
from ssfilters.core.structure import Structure, default_harmonics
from ssfilters.forecasting.counts.loop import CURVATURE, SLOPE, whiten

# The sizes that a season or a regressor's effect may have in the log, and the log of each one's prior chance.
_SIZES = np.array([0.001, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2])
_PRIOR = np.log([10, 1, 1, 1, 1, 0.5, 0.25, 0.1])
# In a few cycles a few lumps pass for a season. So its log odds fall by this, over the count of cycles.
_FEW_CYCLES = 20.0
# A harmonic's variance falls as one of these powers of its order: a season is rough or smooth.
_DECAYS = np.array([1.0, 3.0])
# A regressor counts as far as this share of its range beyond it. No step of the fit moves a log by more.
_BEYOND, _STRIDE = 0.5, 2.0


class Effects(NamedTuple):
    """The log of a date's factor is its `columns` times the `coefficients`, whose errors have `variances`.

    The columns are the harmonics of `orders` cycles in `periods` steps, and the regressors over their
    `ranges`, which are a row of least values and one of greatest.
    """

    periods: Array
    orders: Array
    ranges: Array
    coefficients: Array
    variances: Array

    @classmethod
    def none(cls, periods: tuple[float, ...], x: Array) -> Self:
        """Return them before any fit, given the regressors at the dates that have a count."""
        orders = Structure(False, periods, tuple(map(default_harmonics, periods))).orders
        lengths, flat = (
            np.repeat(periods, [*map(len, orders)]),
            np.concatenate([np.zeros(0), *orders], dtype=float),
        )
        zeros = np.zeros(2 * flat.size + x.shape[1])
        return cls(lengths.astype(float), flat, np.array([x.min(axis=0), x.max(axis=0)]), zeros, zeros)

    @property
    def spans(self) -> Array:
        """The regressors' ranges, or 1 where one never varied."""
        return np.where(self.ranges[1] > self.ranges[0], self.ranges[1] - self.ranges[0], 1.0)

    @property
    def seasons(self) -> Array:
        """Each column's period, or 0 for a regressor."""
        return np.concatenate([self.periods, self.periods, 0 * self.spans])

    def shows(self, period: float) -> bool:
        """Say whether a season is larger than its error."""
        return bool((self.coefficients**2 - self.variances) @ (self.seasons == period) > 0)

    def columns(self, steps: Positions, x: Array) -> Array:
        """Return a row for each of these steps, counted from the sample's first."""
        (least, most), angles = self.ranges, 2 * np.pi * np.outer(steps, self.orders / self.periods)
        held = x.clip(least - _BEYOND * (most - least), most + _BEYOND * (most - least))
        return np.hstack([np.cos(angles), np.sin(angles), held / self.spans])

    def factors(self, columns: Array) -> Array:
        """Return each row's factor."""
        return np.asarray(np.exp(columns @ self.coefficients))

    def improved(self, columns: Array, figures: Array) -> Self:
        """Take a Gauss-Newton step from the filter's figures at these coefficients.

        Each season and each regressor has a normal prior, averaged over the sizes by their evidence.
        """
        whiten(new := columns.copy(), figures, np.zeros((2, columns.shape[1])))
        information = new.T @ (new * figures[:, [CURVATURE]])
        pulls, seasons = figures[:, SLOPE] @ new + information @ self.coefficients, self.seasons
        together = np.where(seasons > 0, seasons[:, None] == seasons, np.eye(seasons.size))
        shares = np.r_[self.orders, self.orders, np.ones(self.spans.size)] ** -_DECAYS[:, None]
        shares *= 2 / (shares @ together + (seasons == 0))
        options = np.multiply.outer(_SIZES**2, shares).reshape(-1, seasons.size)
        odds = (_PRIOR[:, None] + np.outer(_SIZES[0] == _SIZES, _FEW_CYCLES * seasons / len(columns))).repeat(
            _DECAYS.size, axis=0
        )
        priors = options[len(options) // 2]
        for _ in range(3):
            # What the data say of each coefficient, apart from its own prior.
            cov = np.linalg.inv(information + np.diag(1 / priors))
            precisions, own = (1 / cov.diagonal() - 1 / priors).clip(0), cov @ pulls / cov.diagonal()
            errors = options / (1 + options * precisions)
            evidence = (own**2 * errors + np.log(errors / options)) @ together / 2
            error = np.sum(special.softmax(evidence + odds, axis=0) * errors, axis=0)
            priors = error / (1 - error * precisions)
        cov = np.linalg.inv(information + np.diag(1 / priors))
        step = cov @ pulls - self.coefficients
        step /= max(np.abs(columns @ step).max() / _STRIDE, 1.0)
        return self._replace(coefficients=self.coefficients + step, variances=cov.diagonal().copy())
