"""The steps on which `auto`'s members run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from ssfilters.arrays import Array, Mask, Positions
from ssfilters.io.dates import following, step_days

# Zeros recur by the season only if chance would give them less often than this.
_CHANCE = 1e-3
_HORIZONS = {1: 6, 4: 8, 12: 18, 52: 13}


def usual_horizon(periods: Sequence[float]) -> int:
    """Return the steps to fit for when the user does not say: as in the M competitions, or two cycles."""
    shortest = round(min(periods, default=1))
    return _HORIZONS.get(shortest, min(max(2 * shortest, 6), 96))


def _clock_shifts(dates: pd.Index) -> Positions:
    """Return by how many steps summer time has moved each date's local time since the first."""
    if (
        getattr(dates, "tz", None) is None
        or not isinstance(dates.freq, pd.offsets.Tick)
        or not step_days(dates) < 0.75
    ):
        return np.zeros(len(dates), np.intp)
    offsets = dates.tz_localize(None) - dates.tz_convert(None)
    return np.asarray(np.round((offsets - offsets[0]) / pd.Timedelta(dates.freq)), np.intp)


def _always_zero(values: Array, ticks: Positions, period: int) -> Mask:
    """Say at which places in a cycle a series is always zero, while elsewhere it seldom is."""
    seen = np.isfinite(values)
    counts, others = (np.bincount(ticks[seen] % period, given, period) for given in (None, values[seen] != 0))
    closed = (others == 0) & (counts >= 2)
    if closed.all() or not closed.any():
        return np.zeros(period, bool)
    # The quietest of the other places show how often chance gives a zero.
    shares = 1 - others[others > 0] / counts[others > 0]
    chance = max(
        1 - others.sum() / (counts[~closed].sum() + 1), np.quantile(shares, 0.9) if shares.size else 1.0
    )
    ways = special.gammaln(period + 1) - special.gammaln([closed.sum() + 1, period - closed.sum() + 1]).sum()
    # There are far fewer ways to choose a few stretches of the cycle than as many single places.
    ways = min(ways, np.sum(closed != np.roll(closed, 1)) * np.log(period))
    return np.asarray(
        closed & (ways + counts[closed].sum() * np.log(chance) < np.log(_CHANCE)) & (chance < 0.5)
    )


@dataclass(frozen=True)
class Steps:
    """Counts dates by the local clock, and leaves out the places in a cycle that are `closed`.

    `last` is the last date, and `tick` its count. A local hour that repeats has the same step twice.
    """

    last: pd.Index
    tick: int
    closed: Mask
    # Whether summer time moves the ticks, and the count of steps so far.
    local: bool = False
    taken: int = 0

    @classmethod
    def of(cls, series: pd.Series, periods: Sequence[float]) -> tuple[Self, Positions]:
        """Return the steps after a series, and each of its dates' ticks."""
        ticks = np.arange(len(series)) + _clock_shifts(series.index) * bool(periods)
        ticks -= ticks.min()
        cycles = [
            _always_zero(series.to_numpy(), ticks, int(p)) for p in periods if p == int(p) <= len(series) / 2
        ]
        closed = max((cycle for cycle in cycles if cycle.any()), key=np.mean, default=np.zeros(1, bool))
        index = series.index
        even = isinstance(index, pd.PeriodIndex | pd.RangeIndex) or getattr(index, "freq", None) is not None
        steps = cls(index, 0, closed, bool(periods))
        return steps.after(index if even else pd.RangeIndex(len(index)), ticks), ticks

    def positions(self, ticks: Positions) -> tuple[Positions, Mask]:
        """Return the count of open ticks before each of these, and whether each is open itself."""
        cycles, places = np.divmod(ticks, self.closed.size)
        before: Positions = np.cumsum(~self.closed) - ~self.closed
        return cycles * int(np.sum(~self.closed)) + before[places], ~self.closed[places]

    def place(self, ticks: Positions, rows: Array, fill: float) -> Array:
        """Return the sample's rows by step. A local hour that was skipped gets `fill`."""
        (positions, is_open), placed = self.positions(ticks), np.full((self.taken, *rows.shape[1:]), fill)
        placed[positions[is_open]] = rows[is_open]
        return placed

    def open_period(self, period: float) -> float:
        """Return a season's length in open steps."""
        if period < self.closed.size:
            # Only whole cycles of it may be closed, or it is lost in the longer one.
            counts = (
                set(np.sum(~self.closed.reshape(-1, int(period)), axis=1)) - {0}
                if self.closed.size % period == 0
                else ()
            )
            return float(max(counts)) if len(counts) == 1 else 1.0
        return round(period * float(np.mean(~self.closed)), 6)

    def ahead(self, count: int) -> tuple[pd.Index, Positions]:
        """Return the next dates and their ticks."""
        dates = following(self.last, count)
        shifts = np.zeros(count, np.intp)
        if self.local and getattr(dates, "tz", None) is not None:
            shifts = _clock_shifts(pd.date_range(self.last[0], periods=count + 1, freq=dates.freq))[1:]
        return dates, self.tick + 1 + np.arange(count) + shifts

    def after(self, dates: pd.Index, ticks: Positions) -> Self:
        """Return the steps once these dates have passed."""
        taken = max(int(self.positions(ticks + 1)[0].max()), self.taken)
        return replace(self, last=dates[-1:], tick=int(ticks[-1]), taken=taken)
