"""The derivatives of all that Python writes into a loop's memory, with respect to the parameters."""

from collections.abc import Callable
from typing import Self

import numpy as np
from scipy import sparse

from ssfilters.arrays import Array, Mask
from ssfilters.fitting.differences import moved
from ssfilters.fitting.parameters import Space

# Returns the memory at some parameters, or None if they do not suit the loop.
Inputs = Callable[[Array], Array | None]

_STEP, _WOBBLE = 2.0**-17, 1e-3


def _slopes(inputs: Inputs, point: Array, j: int, step: float) -> Array | None:
    ends = moved(point, j, step), moved(point, j, -step)
    if (ahead := inputs(ends[0])) is None or (behind := inputs(ends[1])) is None:
        return None
    moves = (ahead != behind) & ~np.isnan(ahead)
    return np.asarray(np.subtract(ahead, behind, out=0.0 * moves, where=moves) / (ends[0] - ends[1])[j])


class SetUp:
    """Most entries are linear in the parameters, and their slopes are found once. The others are differenced.

    `straight` has those slopes, by parameter and entry, and `curved` marks the others. A parameter that is
    `stuck` cannot move without changing the loop, or was seen to move nothing.
    """

    def __init__(
        self, point: Array, base: Array, sizes: Array, space: Space, rows: list[tuple[Array, Mask] | None]
    ) -> None:
        self._point, self._base, self._sizes, self._space = point, base, sizes, space
        self._stuck = np.array([row is None for row in rows])
        blank = sparse.csr_array((1, base.size))
        self._straight, self._curved = (
            sparse.vstack([row[k] if row else blank for row in rows], "csr", float) for k in (0, 1)
        )
        self._across, self._reach = self._straight.T.tocsr(), abs(self._straight)
        # The entries that some parameter bends, and those that were later seen to leave their line.
        self._bent, self._strayed = np.ravel(self._curved.sum(axis=0)) > 0, np.zeros(base.size, bool)

    @classmethod
    def probe(cls, inputs: Inputs, params: Array, sizes: Array, space: Space) -> Self | None:
        """Compare the slopes at two points near these parameters, if the loop can run there."""
        # A small parameter's move would be lost in any sum with a larger number.
        reach = np.maximum(np.abs(params), sizes)
        inward = np.where(params - space.lower < space.upper - params, 1.0, -1.0)
        moves = inward * np.minimum(_WOBBLE * reach, (space.upper - space.lower) / 8)
        moves *= [inputs(moved(params, j, moves[j])) is not None for j in range(params.size)]
        first, second = (
            params + moves * (0.6 + sign * 0.3 * np.cos(np.arange(params.size) + 1.0)) for sign in (1, -1)
        )
        if (base := inputs(first)) is None or not moves.any():
            return None
        rows: list[tuple[Array, Mask] | None] = []
        for j, move in enumerate(np.abs(moves)):
            slopes, others = (
                _slopes(inputs, point, j, move / 4) if move else None for point in (first, second)
            )
            if move and (slopes is None or others is None):
                return None
            if slopes is None or others is None or not slopes.any():
                rows.append(None)
                continue
            curved = ~np.isclose(slopes, others, rtol=1e-9, atol=0.0)
            rows.append(
                (sparse.csr_array(np.where(curved, 0.0, slopes)[None]), sparse.csr_array(curved[None]))
            )
        return cls(first, base, sizes, space, rows)

    def chain(
        self, inputs: Inputs, params: Array, wanted: Mask, now: Array, adjoints: Array, skipped: Mask
    ) -> Array:
        """Return the gradient, from the adjoints of the memory as it is `now`.

        It is NaN for a parameter that moves a `skipped` entry, or that has no room for a difference.
        """
        read, space, change = np.flatnonzero(adjoints), self._space, self._across @ (params - self._point)
        base, found = self._base[read], now[read]
        with np.errstate(invalid="ignore"):
            strays = np.abs(found - base - change[read]) > 1e-8 * (np.abs(base) + np.abs(found))
        self._strayed[read] |= strays & ~self._bent[read]
        gradient = np.where(self._stuck | (self._reach @ skipped > 0), np.nan, self._straight @ adjoints)
        bends = (self._curved @ ((adjoints != 0) | skipped) > 0) | self._strayed[read].any()
        for j in np.flatnonzero(wanted & bends & np.isfinite(gradient)).tolist():
            step = _STEP * max(abs(params[j]), 0.0 if space.variance[j] else 0.01 * self._sizes[j])
            inside = (
                space.lower[j] < params[j] - step < params[j] + step < space.upper[j]
                and step > 1e-15 * self._sizes[j]
            )
            slopes = _slopes(inputs, params, j, step) if inside else None
            gradient[j] = np.nan if slopes is None or slopes[skipped].any() else slopes[read] @ adjoints[read]
        return gradient
