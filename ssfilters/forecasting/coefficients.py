"""What the errors of the regressors' coefficients mean for a forecast."""

import math
from typing import NamedTuple, Self

import numpy as np

from ssfilters.arrays import Array


class CoefficientErrors(NamedTuple):
    """The coefficients' standard `errors` and their `correlation`.

    The filter's level already holds the effect of the `recent` regressors, so only a move from those is in
    doubt. A move can be far beyond any in the sample, as after a price that hardly varied. So each
    regressor's effect has a normal prior about zero. It is as wide as the effect that the data prove, whose
    coefficient is `proof` standard errors, and then wider: by the series' `span` for the forecast, and by its
    whole `size` for the intervals.
    """

    recent: Array
    errors: Array
    correlation: Array
    proof: Array
    span: float
    size: float

    @classmethod
    def of(cls, estimates: Array, loadings: Array, z: Array, x: Array, size: float) -> Self:
        """Return them from each estimate's `loadings` on standard shocks, and the recent `x`."""
        errors = np.hypot.reduce(loadings, axis=1)
        errors[errors == 0] = 1.0
        directions = loadings / errors[:, None]
        # Chance gives a squared t statistic of up to 2 log n: Donoho and Johnstone's universal threshold.
        proof = np.sqrt(np.maximum((estimates / errors) ** 2 - 2 * math.log(len(z)), 0.0))
        span = float(np.ptp(z))
        return cls(x.mean(axis=0), errors, directions @ directions.T, proof, span, max(span, size))

    def _shrunk(self, moves: Array, width: float) -> Array:
        """Return (I + diag(prior precisions) · correlation)⁻¹ moves, for each row, in standard errors."""
        precisions = (moves / np.hypot(width, moves * self.proof)) ** 2
        system = np.eye(moves.shape[1]) + precisions[..., None] * self.correlation
        return np.asarray(np.linalg.solve(system, moves[..., None])[..., 0])

    def posterior(self, x: Array) -> tuple[Array, Array]:
        """Return the rows at which the estimates give the effect's posterior mean, and its deviation."""
        moves = (x - self.recent) * self.errors
        variances = np.sum(self._shrunk(moves, self.size) @ self.correlation * moves, axis=1)
        return self.recent + self._shrunk(moves, self.span) / self.errors, np.sqrt(variances.clip(0))
