"""What the errors of the regressors' coefficients mean for a forecast."""

import math
from typing import NamedTuple, Self

import numpy as np

from ssfilters.arrays import Array

# Misjudged dynamics can give a regressor with no effect a proof of up to about so many standard errors.
_FIRM = 6.0


class CoefficientErrors(NamedTuple):
    """The coefficients' standard `errors` and their `correlation`.

    The filter's level already holds the effect of the `recent` regressors, so only a move from those is in
    doubt. A move can be far beyond any in the sample, as after a price that hardly varied. So each
    regressor's effect has a normal prior about zero. It is as wide as the effect that the data prove, whose
    coefficient is `proof` standard errors, and then wider: by the series' `span` for the forecast, and by its
    whole `size` for the intervals. Past the regressor's `reach`, its range in the sample, a weak proof
    may mislead. So the intervals then reach back to no further effect.
    """

    recent: Array
    errors: Array
    correlation: Array
    proof: Array
    reach: Array
    span: float
    size: float

    @classmethod
    def of(cls, estimates: Array, loadings: Array, z: Array, x: Array, recent: int, size: float) -> Self:
        """Return them from each estimate's `loadings` on standard shocks. So many rows are `recent`."""
        errors = np.hypot.reduce(loadings, axis=1)
        errors[errors == 0] = 1.0
        directions = loadings / errors[:, None]
        # Chance gives a squared t statistic of up to 2 log n: Donoho and Johnstone's universal threshold.
        proof = np.sqrt(np.maximum((estimates / errors) ** 2 - 2 * math.log(len(z)), 0.0))
        span = float(np.ptp(z))
        correlation, reach = directions @ directions.T, np.ptp(x, axis=0)
        return cls(x[-recent:].mean(axis=0), errors, correlation, proof, reach, span, max(span, size))

    def _shrunk(self, moves: Array, width: float) -> Array:
        """Return (I + diag(prior precisions) · correlation)⁻¹ moves, for each row, in standard errors."""
        precisions = (moves / np.hypot(width, moves * self.proof)) ** 2
        system = np.eye(moves.shape[1]) + precisions[..., None] * self.correlation
        return np.asarray(np.linalg.solve(system, moves[..., None])[..., 0])

    def posterior(self, x: Array, estimates: Array) -> tuple[Array, Array]:
        """Return the rows at which the estimates give the effect's posterior mean, and its deviation."""
        moves = (x - self.recent) * self.errors
        variances = np.sum(self._shrunk(moves, self.size) @ self.correlation * moves, axis=1)
        taken = self._shrunk(moves, self.span) / self.errors
        beyond = (taken - taken.clip(-self.reach, self.reach)) @ (estimates / (1 + (self.proof / _FIRM) ** 4))
        return self.recent + taken, np.hypot(np.sqrt(variances.clip(0)), beyond / 2)
