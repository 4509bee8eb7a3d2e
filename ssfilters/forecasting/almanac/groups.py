"""The effects of groups of days. Most have none, so each is shrunk by a prior that all of them teach."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ssfilters.arrays import Array, Positions

# The prior mixes normals that are so many times as wide as the group's own noise. The first is no effect.
_WIDTHS = np.array([1e-6, 1.0, 3.0, 10.0, 100.0])
# A group's noise is the usual one, with the worth of so many days.
_WORTH, _ROUNDS = 2.0, 12


class Days(NamedTuple):
    """Each day's means, over its steps, of the shapes' products, the shapes times a residual, and its square.

    The residuals are in units of their usual size.
    """

    products: Array
    moments: Array
    squares: Array
    counts: Array

    def less(self, effects: Array) -> "Days":
        """Return them once each day has lost its effect."""
        fitted = np.einsum("dij,dj->di", self.products, effects)
        squares = self.squares - np.sum(effects * (2 * self.moments - fitted), axis=1)
        return Days(self.products, self.moments - fitted, squares.clip(0), self.counts)


def _posteriors(groups: Days, widths: Array) -> tuple[Array, Array, Array]:
    """Return by width and group the log evidence, the coefficients and the noise's variance."""
    scaled = np.eye(groups.moments.shape[1]) + np.multiply.outer(widths**2, groups.products)
    means = np.linalg.solve(scaled, np.multiply.outer(widths**2, groups.moments)[..., None])[..., 0]
    left = _WORTH + (groups.squares - np.sum(means * groups.moments, axis=2)).clip(0)
    logs = -(np.linalg.slogdet(scaled)[1] + (_WORTH + groups.counts) * np.log(left)) / 2
    return logs, np.asarray(means), left / (_WORTH + groups.counts - 1).clip(1)


def group_effects(days: Days, keys: Positions, named: bool, sure: int) -> tuple[Positions, Array, Array]:
    """Return the keys that have an effect, their rows, and each day's row as the group's other days give it.

    A row has the coefficients of the shapes, and the variance that is added to the usual one. A key of −1 is
    in no group. A group that the user has not `named` needs two days, as one may be an accident.
    The group with the key `sure` is taken to have a large effect.
    """
    within, own = (
        np.flatnonzero((keys >= 0) & (days.counts > 0)),
        np.zeros((keys.size, days.moments.shape[1] + 1)),
    )
    found, groups = np.unique(keys[within], return_inverse=True)
    totals = Days._make(np.zeros((found.size, *part.shape[1:])) for part in days)
    for total, part in zip(totals, days, strict=True):
        np.add.at(total, groups, part[within])
    widths = _WIDTHS[: None if named else -1]
    logs, prior = _posteriors(totals, widths)[0], np.ones((widths.size, 1))
    for _ in range(_ROUNDS * bool(found.size)):
        prior = special.softmax(logs + np.log(prior), axis=0).sum(axis=1, keepdims=True) + (
            0.5 if named else 0.05
        )

    def rows(sums: Days, keys: Positions) -> Array:
        logs, means, noises = _posteriors(sums, widths)
        logs[:2, keys == sure] = -np.inf
        weights = special.softmax(logs + np.log(prior), axis=0)
        added = (np.sum(weights * noises, axis=0) * (1 + 1 / sums.counts.clip(1)) - 1).clip(0)
        kept = (weights[0] < 0.5) & (sums.counts >= 2 - named)
        return np.asarray(np.column_stack([np.einsum("wg,wgi->gi", weights, means), added]) * kept[:, None])

    kept = np.asarray((whole := rows(totals, found)).any(axis=1))
    members = within[kept[groups]]
    own[members] = rows(
        Days._make(
            total[groups[kept[groups]]] - part[members] for total, part in zip(totals, days, strict=True)
        ),
        keys[members],
    )
    return found[kept], whole[kept], own
