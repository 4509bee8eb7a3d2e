"""The window of data that the bank learns from, which is all of its state."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ssfilters.arrays import Array, Positions

# The window holds so many cycles, which is three years of days, but no more than so many steps.
_CYCLES, _LONGEST = 1120, 60_000
# Without a long enough season, the filters' gains and the weights are set by a cycle of so many steps.
_LEAST_CYCLE = 7
# A season of more cycles than this is left to the levels.
_PROFILE_CYCLES = 60
# A step is forecast only if so many past origins show it.
_LEAST_ORIGINS = 20
LEAST_VALUES = 2 * _LEAST_ORIGINS


@dataclass(frozen=True)
class History:
    """The last values `y`, with regressors that are known ahead (`x`) or only up to now (`past`).

    `periods` are the seasons' lengths in whole steps. No forecast lies below `least`.
    """

    y: Array
    x: Array
    past: Array
    periods: tuple[int, ...]
    least: float = 0.0

    @classmethod
    def of(cls, y: Array, x: Array, past: Array, periods: list[float]) -> Self:
        """Return the end of a sample. A broken season, such as 365.25, becomes whole short cycles."""
        periods = [p for p in periods if 2 <= p <= np.isfinite(y).sum() / 2]
        shortest = round(min(periods, default=1))
        periods = [p for p in periods if p <= _PROFILE_CYCLES * max(shortest, _LEAST_CYCLE)]
        whole = {int(p) if p == int(p) else shortest * round(p / shortest) for p in periods}
        return cls(y[:0], x[:0], past[:0], tuple(sorted({shortest, *whole}))).after(y, x, past)

    def arrays(self) -> dict[str, Any]:
        """Return it as a saved file holds it."""
        return {f"bank.{name}": np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        """Invert `arrays`."""
        y, x, past, periods, least = (arrays[f"bank.{n}"] for n in ("y", "x", "past", "periods", "least"))
        return cls(y, x, past, tuple(periods.tolist()), float(least))

    @property
    def cycle(self) -> int:
        """The steps of the shortest season, or of a stand-in for it."""
        return max(self.periods[0], _LEAST_CYCLE)

    @property
    def seen(self) -> Positions:
        """The positions that have a value."""
        return np.flatnonzero(np.isfinite(self.y))

    @property
    def reach(self) -> int:
        """How many steps ahead can be learned from it. Missing values at the end count as steps."""
        if (seen := self.seen).size < LEAST_VALUES:
            return 0
        steps = min((seen[-1] - seen[0]) // 2, seen[-_LEAST_ORIGINS] - seen[0])
        return max(int(steps - (len(self.y) - 1 - seen[-1])), 0)

    def after(self, y: Array, x: Array, past: Array | None = None) -> Self:
        """Return it with these steps added, and the oldest dropped."""
        length = max(min(_CYCLES * self.cycle, _LONGEST), 8 * self.cycle)
        past = np.full((len(y), self.past.shape[1]), np.nan) if past is None else past
        pairs = (self.y, y), (self.x, x), (self.past, past)
        least = -np.inf if (y < 0).any() else self.least
        y, x, past = (np.concatenate(pair)[-length:].copy() for pair in pairs)
        return replace(self, y=y, x=x, past=past, least=least)
