"""All that a filter takes from one date to the next."""

from typing import NamedTuple, Self

import numpy as np

from ssfilters.arrays import Array
from ssfilters.kernels.workspace import Moments


class FilterState(NamedTuple):
    """`flat` is laid out as `Workspace.moments`. The others are the fields of `Step` and its `loop`."""

    flat: Array
    previous_cov: Array
    transition: Array
    memory: Array
    last_noise: Array
    noise_factors: Array

    @classmethod
    def first(cls, flat: Array, memory: Array, states: int, series: int) -> Self:
        """Return the state before the first date."""
        zeros = np.zeros((states, states))
        return cls(flat.copy(), zeros, np.eye(states), memory, zeros, np.zeros(1 + series))

    @property
    def moments(self) -> Moments:
        """Views of the predicted mean and covariance."""
        return Moments.of(self.flat, len(self.transition))

    @property
    def packed(self) -> Array:
        """All its numbers, as one vector."""
        return np.concatenate(self, axis=None)

    def unpacked(self, packed: Array) -> Self:
        """Return views of such a vector, in this state's shapes."""
        parts = np.split(packed, np.cumsum([part.size for part in self[:-1]]))
        return type(self)(*(part.reshape(own.shape) for part, own in zip(parts, self, strict=True)))

    def copy(self) -> Self:
        """Return a state that shares no memory with this one."""
        return type(self)(*(array.copy() for array in self))
