"""The drift that keeps the mean of a wandering rate steady.

If the variance of a log grows by v a step, its exponential's mean grows by the factor exp(v/2). So the level
is given the drift −v/2. That is a part of the state's intercept, and so of the likelihood and of every verb.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import linalg

from ssfilters.arrays import Array, Mask

# The growth of a variance is its mean over 2 to this power of steps.
_DOUBLINGS = 26
_MOVING = ("transition", "selection", "state_cov")


def _long_run(transition: Array, design: Array) -> Array:
    """Return for each series the W at which a shock of covariance S adds tr(W S) to its variance for good.

    It is zero where the variance grows faster than the steps, as under a slope. Complex steps pass through.
    """
    weights, power = design[:, :, None] * design[:, None, :], transition
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            before, weights, power = weights, (weights + power.T @ weights @ power) / 2, power @ power
        sizes, earlier = (np.trace(each.real, axis1=1, axis2=2) for each in (weights, before))
        return np.where((np.isfinite(sizes) & (sizes < 1.5 * earlier))[:, None, None], weights, 0.0)


@dataclass(frozen=True)
class Drift:
    """The columns of `levels` are directions in which the state stays. The design is constant in `steady`."""

    levels: Array
    steady: Mask
    _last: dict[bytes, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, first: Mapping[str, Array], second: Mapping[str, Array]) -> Self | None:
        """Find it from the matrices at two sets of parameters.

        There is none without a level that wanders, or if the model gives that a slope or a drift of its own.
        """
        if any(len(first[name]) > 1 for name in _MOVING):
            return None
        transition, selection, cov = (first[name][0] for name in _MOVING)
        steady, eye = (first["design"] == first["design"][0]).all(axis=(0, 1)), np.eye(len(transition))
        design, shaken = first["design"][0] * steady, np.diag(selection @ cov @ selection.T) > 0
        for _ in shaken:
            shaken = shaken | (transition != 0) @ shaken
        gaps = [matrices["transition"][0] - eye for matrices in (first, second)]
        levels = linalg.null_space(np.vstack([*gaps, eye[~(steady & shaken)]]), 1e-9).round(15)
        levels = levels @ linalg.orth((design @ levels).round(12).T) if levels.size else levels
        own = first["state_intercept"] @ linalg.null_space(gaps[0].T, 1e-9)
        if not levels.size or own.round(12).any() or not _long_run(transition, design).any():
            return None
        return cls(levels, steady)

    def intercept(self, matrices: Mapping[str, Array]) -> Array:
        """Return what it adds to the state's intercept. Series that share a level share the least error."""
        transition, selection, cov = (matrices[name][0] for name in _MOVING)
        design = matrices["design"][0] * self.steady
        if (weights := self._last.get(key := transition.tobytes() + design.tobytes())) is None:
            self._last.clear()
            self._last[key] = weights = _long_run(transition, design)
        growth, loadings = (weights * (selection @ cov @ selection.T)).sum(axis=(1, 2)), design @ self.levels
        normal = loadings.T @ loadings
        # A loading may be zero, and its level then has no drift.
        normal += (1e-15 * np.trace(normal).real or 1.0) * np.eye(len(normal))
        return np.asarray(self.levels @ np.linalg.solve(normal, loadings.T @ growth) / -2)
