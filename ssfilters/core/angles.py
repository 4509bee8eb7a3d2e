"""Series that are angles. A filter's states run on through whole turns, and its predictions must not."""

import math
from typing import NamedTuple, Self

import numpy as np

from ssfilters.arrays import Array


class Dials(NamedTuple):
    """Each series' full turn, or zero if it does not wrap, and the least value that it shows."""

    periods: Array
    lows: Array

    @classmethod
    def of(cls, periods: Array, endog: Array) -> Self:
        """Tell from the data's extremes which dials are signed. Data that are unwrapped have none."""
        least, greatest = np.fmin.reduce(endog), np.fmax.reduce(endog)
        signed = (least < 0) | ((periods == 2 * math.pi) & ~(greatest > math.pi))
        return cls(np.where(greatest - least > 1.5 * periods, 0.0, periods), -0.5 * periods * signed)

    def turns(self, values: Array, near: Array | None = None) -> Array:
        """Return the whole turns that take values (… × series) to the dial, or nearest to those `near`."""
        if not self.periods.any():
            return np.zeros(np.shape(values))
        lows = self.lows if near is None else np.where(np.isnan(near), self.lows, near - self.periods / 2)
        counts = np.floor((values - lows) / np.where(self.periods > 0, self.periods, np.inf))
        return np.asarray(-self.periods * np.nan_to_num(counts))

    def wrapped(self, values: Array) -> Array:
        """Return the values as the dials show them."""
        return values + self.turns(values) if self.periods.any() else values
