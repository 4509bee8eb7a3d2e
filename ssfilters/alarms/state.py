"""The alarms of an online filter's series, by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np

from ssfilters.alarms import step
from ssfilters.arrays import Array, Integers

# At a higher rate one event is hardly over before the next.
_HIGHEST = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Alarms:
    """An online filter's `alarms` after its last update. `set_alarms` starts them.

    An event's kind is "outlier", "shift up", "shift down", "variance up" or "variance down".
    """

    _series: Sequence[str]
    _states: Array
    _raised: Integers

    @classmethod
    def start(cls, series: Sequence[str], rate: float) -> Self:
        """Return those of these series before any value."""
        if not isinstance(rate, Real) or not 0 < rate <= _HIGHEST:
            raise ValueError(
                f"rate is the share of values that raise a false alarm, above 0 and at most {_HIGHEST}, not "
                f"{rate!r}."
            )
        return cls(series, step.first_states(rate, len(series)), np.full(len(series), step.NONE, np.int64))

    def after(self, scores: Array, innovations: Array) -> Self:
        """Return them after each series' normal score, or NaN, and its innovation."""
        states, raised = self._states.copy(), np.empty_like(self._raised)
        step.advance(states, scores, innovations, raised)
        return type(self)(self._series, states, raised)

    def __pack__(self) -> Array:
        return np.column_stack([self._states, self._raised])

    @classmethod
    def __unpack__(cls, series: Sequence[str], saved: Array) -> Self:
        if saved.shape != (len(series), step.SIZE + 1):
            raise TypeError(f"The alarms have the shape {saved.shape}.")
        return cls(series, np.array(saved[:, :-1], float, order="C"), saved[:, -1].astype(np.int64))

    def _named(self, kinds: Array | Integers) -> dict[str, str]:
        pairs = zip(self._series, kinds.tolist(), strict=True)
        return {name: step.KINDS[int(kind)] for name, kind in pairs if kind != step.NONE}

    @property
    def rate(self) -> float:
        """The share of each series' values that raise a false alarm."""
        return float(self._states[0, step.RATE])

    @property
    def raised(self) -> dict[str, str]:
        """By series, the kind of each event that the last update began."""
        return self._named(self._raised)

    @property
    def ongoing(self) -> dict[str, str]:
        """By series, the kind of each event that is not over. An outlier may turn out to be another kind."""
        return self._named(np.where(self._states[:, step.OPEN] > 0, self._states[:, step.KIND], step.NONE))

    def __repr__(self) -> str:
        return f"Alarms(rate={self.rate:g}, raised={self.raised}, ongoing={self.ongoing})"
