"""A trend, seasons and an autoregression in state-space form, with a constant gain that is always stable.

The states are the level, any slope, the seasons' harmonics as pairs that turn, and the autoregression's lags.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ssfilters.arrays import Array, Integers, IntegerTable, Positions
from ssfilters.kernels.structured_gain import Harmonics, structured_gain

# By default a whole period has all its harmonics up to the first count, and another has the second.
_MOST_HARMONICS, _FRACTIONAL_HARMONICS = 84, 12
# The first cycle's least squares lean this much against the seasons, and the more the longer they are.
_RIDGE = 1e-9


def default_harmonics(period: float) -> int:
    """Return how many harmonics a season has unless the user says."""
    return min(int(period // 2), _MOST_HARMONICS if period == int(period) else _FRACTIONAL_HARMONICS)


class Gains(NamedTuple):
    """Shares of an innovation, as in exponential smoothing. Each lies between 0 and 1.

    `ar` is a share of what the level leaves. A season's is per cycle.
    """

    level: float
    trend: float
    seasons: Array
    ar: float


class FirstCycle(NamedTuple):
    """The least squares that start a constant gain, from the values at the first observed `dates`."""

    dates: Positions
    # These turn the values into the first state with no slope, and into the slope.
    to_state: Array
    to_slope: Array


@dataclass(frozen=True)
class Structure:
    """`periods` rise. A harmonic that a shorter season already has is left out of the longer one."""

    sloped: bool
    periods: tuple[float, ...] = ()
    harmonics: tuple[int, ...] = ()
    lags: int = 0

    @cached_property
    def orders(self) -> list[Positions]:
        """Each season's harmonics, as cycles per period."""
        found, taken = [], np.zeros(0)
        for period, count in zip(self.periods, self.harmonics, strict=True):
            orders = np.arange(1, count + 1)
            found.append(orders[~np.isclose(orders[:, None] / period, taken, 1e-6, 0).any(axis=1)])
            taken = np.append(taken, found[-1] / period)
        return found

    @cached_property
    def _seasons(self) -> Positions:
        """Each harmonic's season."""
        return np.repeat(np.arange(len(self.periods)), [len(orders) for orders in self.orders])

    @cached_property
    def _angles(self) -> Array:
        return np.array(
            [2 * math.pi * k / p for p, o in zip(self.periods, self.orders, strict=True) for k in o]
        )

    @cached_property
    def _paired(self) -> Positions:
        """The harmonics that have a second state: all but one that alternates."""
        return np.flatnonzero(~np.isclose(self._angles, math.pi))

    @cached_property
    def _cosines(self) -> Positions:
        """Each harmonic's first state."""
        sizes = 1 + np.isin(np.arange(self._angles.size), self._paired)
        return np.asarray(1 + self.sloped + np.cumsum(sizes) - sizes, dtype=np.intp)

    @cached_property
    def parts(self) -> list[str]:
        """The part that each state belongs to."""
        seasons = np.sort(np.append(self._seasons, self._seasons[self._paired]))
        names = [f"season.{self.periods[k]:g}" for k in seasons]
        return ["level", *["trend"] * self.sloped, *names, *["ar"] * self.lags]

    @cached_property
    def states(self) -> int:
        """The count of states."""
        return len(self.parts)

    @property
    def state_names(self) -> list[str]:
        """A name for each state."""
        names = [*self.parts[: self.states - self.lags], *(f"ar.L{k + 1}" for k in range(self.lags))]
        orders = np.concatenate([np.zeros(0, int), *self.orders])
        for k in self._paired:
            names[self._cosines[k] + 1] += f".sin{orders[k]}"
        for place, order in zip(self._cosines, orders, strict=True):
            names[place] += f".cos{order}"
        return names

    @cached_property
    def design(self) -> Array:
        """Z, as a vector."""
        design = np.zeros(self.states)
        design[[0, *self._cosines, *[self.states - self.lags] * (self.lags > 0)]] = 1.0
        return design

    def transition(self, damping: complex, ar: Sequence[complex] | Array) -> Array:
        """Return T."""
        matrix = np.zeros((self.states,) * 2, np.result_type(float, damping, np.asarray(ar)))
        matrix[0, 0], matrix[self._cosines, self._cosines] = 1.0, np.cos(self._angles)
        if self.sloped:
            matrix[:2, 1] = 1.0, damping
        first, angles = self._cosines[self._paired], self._angles[self._paired]
        matrix[first, first + 1], matrix[first + 1, first] = np.sin(angles), -np.sin(angles)
        matrix[first + 1, first + 1] = np.cos(angles)
        if self.lags:
            matrix[-self.lags :, -self.lags :] = np.vstack([ar, np.eye(self.lags - 1, self.lags)])
        return matrix

    def entries(self, damping: complex, ar: Array, noise: complex, shocks: Array) -> dict[str, Array]:
        """Return T, H and Q with time first, given the variance of the noise and of each state's shock."""
        matrices = self.transition(damping, ar), np.full((1, 1), noise), np.diag(shocks)
        return {
            name: m[None] for name, m in zip(("transition", "obs_cov", "state_cov"), matrices, strict=True)
        }

    @cached_property
    def shocks(self) -> dict[str, Array]:
        """For each part, the share of its variance that each state's shock has."""
        parts, shares = np.array(self.parts), {}
        for name in dict.fromkeys(self.parts):
            own = parts == name
            shares[name] = own / max(self.design[own].sum(), 1.0) * (self.design if name == "ar" else 1.0)
        return shares

    def harmonics_record(self) -> Harmonics:
        """Return them for compiled code. A unit gain moves one seasonal index by the whole innovation."""
        return Harmonics(*self._harmonics, int(self.sloped), self.states)

    @cached_property
    def _harmonics(self) -> tuple[Array, IntegerTable]:
        sizes = 1 + np.isin(np.arange(self._angles.size), self._paired)
        units = sizes / np.array(self.periods)[self._seasons]
        places = np.column_stack([self._seasons, self._cosines, sizes]).astype(np.int64)
        return np.column_stack([np.cos(self._angles), np.sin(self._angles), units]), places

    def gain(self, gains: Gains, damping: float, ar: Array) -> Array:
        """Return the G of two filters in a row: one of the trend and the autoregression, one of the seasons.

        Innovations turn into the series by 1 + A(z) in the first and 1 + S(z) in the second, and each alone
        is stable. G holds the partial fractions of their product, so it is stable too. Merely adding the
        two gains is not, once a slope is learned about as fast as a season turns.
        """
        level, trend, share = map(float, (gains.level, gains.trend, gains.ar))
        seasons, ar = np.array(gains.seasons, float), np.array(ar, float)
        return structured_gain(self.harmonics_record(), level, trend, seasons, share, float(damping), ar)

    @property
    def start_dates(self) -> int:
        """How many values start a constant gain: the longest cycle, and some more to show a slope."""
        more = math.ceil(self.periods[0]) if len(self.periods) > 1 else 1 + len(self.periods)
        return math.ceil(max(self.periods, default=1)) + more * self.sloped

    def first_cycle(self, seen: Positions) -> FirstCycle:
        """Return the start for a series that is observed at these dates."""
        dates = seen[: self.start_dates]
        rows, turns = np.zeros((dates.size, self.states)), dates[:, None] * self._angles
        rows[:, 0], rows[:, self._cosines] = 1.0, np.cos(turns)
        rows[:, self._cosines[self._paired] + 1] = np.sin(turns[:, self._paired])
        ridge = np.ones(self.states)
        ridge[0], ridge[self._cosines] = _RIDGE**2, _RIDGE * 100.0**self._seasons
        ridge[self._cosines[self._paired] + 1] = ridge[self._cosines[self._paired]]
        factor = linalg.cho_factor(rows.T @ rows + np.diag(ridge), check_finite=False)
        to_state = linalg.cho_solve(factor, rows.T, check_finite=False)
        # The slope is the regression on the part of time that no other state explains.
        time = dates - rows @ (to_state @ dates)
        return FirstCycle(dates, to_state, time / size if (size := time @ time) > 1e-6 else 0 * time)

    @cached_property
    def part_numbers(self) -> Integers:
        """Each state's season, counted from 1, or 0."""
        names = [f"season.{period:g}" for period in self.periods]
        return np.array([1 + names.index(part) if part in names else 0 for part in self.parts], np.int64)

    def first_state(self, cycle: FirstCycle, values: Array, trend: float, seasons: Array) -> Array:
        """Return the state at the first date, with these shares of the slope and of each season."""
        first = values[cycle.dates]
        slope = trend * (cycle.to_slope @ first) * self.sloped
        state: Array = cycle.to_state @ (first - slope * cycle.dates)
        state *= np.append(1.0, seasons)[self.part_numbers]
        if self.sloped:
            state[1] = slope
        return state


# Its figures are worked out once for each, which matters to many short series.
shared_structure = functools.lru_cache(maxsize=64)(Structure)
