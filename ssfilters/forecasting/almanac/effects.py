"""Learns the almanac of a series, and gives its columns at any dates.

A day's residual is its distance from the same weekday in the weeks around it. Its effect has three shapes: a
constant, the move to the profile of the weekday that holidays are most like, and that profile itself. Groups
of days explain the residuals in turn, from the widest to the narrowest, so each is shrunk toward the last.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Positions
from ssfilters.forecasting.almanac import year
from ssfilters.forecasting.almanac.groups import Days, group_effects
from ssfilters.forecasting.holidays import Holidays, local_times
from ssfilters.io.dates import step_days

# The days on each side of a holiday that may have an effect, and the weeks on each side of a usual day.
_AROUND, _WEEKS = 3, 4
_MOST_SLOTS, _MOST_DAYS = 96, 12 * 365
# The first kinds of group are the holidays'. A key is its kind's number times this, plus the group's.
_NAMED, _KIND = 2, 100_000
# For the series as it is, and then for its logarithm: the year's effect, the holidays', and their deviation.
COLUMNS = 3
# Above every key.
NO_KEY = 5 * _KIND


def _median(stack: Array) -> Array:
    """Return the median over the first axis of what is not NaN."""
    counts, ordered = np.isfinite(stack).sum(axis=0)[None], np.sort(stack, axis=0)
    return np.asarray(sum(np.take_along_axis(ordered, k, 0)[0] for k in ((counts - 1) // 2, counts // 2)) / 2)


def _mean(values: Array, axis: int) -> Array:
    counts = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts, counts, np.nan))


def _nearby(grid: Array) -> Array:
    """Return the median of the same step in the weeks around each day."""
    padded = np.pad(grid, ((7 * _WEEKS,) * 2, (0, 0)), constant_values=np.nan)
    return _median(np.array([padded[7 * k :][: len(grid)] for k in range(2 * _WEEKS + 1) if k != _WEEKS]))


def _profile(grid: Array, days: Positions) -> Array:
    """Return the last year's typical value by weekday and slot, about their mean."""
    grid, days = grid[-365:], days[-365:]
    profile = np.array([_median(np.vstack([grid[days % 7 == k], grid[:1] * np.nan])) for k in range(7)])
    return np.asarray(profile - _mean(profile.ravel(), 0))


def _shapes(profile: Array, weekdays: Positions, residuals: Array, size: float) -> Array:
    """Return them by weekday, slot and shape. The `residuals` are those of the holidays."""

    def misfit(off: Array) -> float:
        return float(np.nansum(np.abs(residuals - (off - profile[weekdays]))))

    off = min(sorted((day for day in profile if np.isfinite(day).any()), key=np.nanmean), key=misfit)
    shapes = np.nan_to_num(np.stack(np.broadcast_arrays(size, off - profile, off - np.nanmean(off)), axis=2))
    return np.asarray(shapes * size / np.sqrt(np.mean(shapes**2, axis=(0, 1))).clip(size))


class Effects(NamedTuple):
    """On one scale: the smooth year's `harmonics`, the `shapes`, and each key's row of `group_effects`.

    Those of many series may be stacked on earlier axes.
    """

    harmonics: Array
    shapes: Array
    keys: Positions
    rows: Array

    @classmethod
    def of(cls, grid: Array, days: Positions, keys: Positions, yearly: bool) -> tuple[Self, Array]:
        """Return them for values by day and slot, and each day's rows as the other days give them."""
        holiday = keys[0] == _AROUND
        usual = np.where(holiday[:, None], np.nan, grid)
        daily = _mean(usual - _profile(usual, days)[days % 7], 1)
        slow = year.trend(daily)
        harmonics = year.harmonics(daily - slow, days) if yearly else np.zeros((2, 0))
        slow += _smooth(harmonics, days)
        nearby = _nearby(usual - slow[:, None])
        # A typing error must not outweigh the other years.
        span = np.ptp(np.nanquantile(grid, [0.0015, 0.9985]))
        residuals = (grid - slow[:, None] - nearby).clip(-span, span)
        seen, squares = np.isfinite(residuals), _mean(residuals**2, 1)
        size = (
            max(np.sqrt(np.quantile(squares[seen.any(axis=1)], 0.7)) if seen.any() else 0.0, 1e-6 * span)
            or 1.0
        )
        profile = _profile(usual - slow[:, None], days)
        shapes = _shapes(profile, days[holiday] % 7, residuals[holiday], size)
        basis, counts = shapes[days % 7] * seen[..., None] / size, seen.sum(axis=1).clip(1)
        left = Days(
            basis.mT @ basis / counts[:, None, None],
            np.einsum("dsi,ds->di", basis, np.nan_to_num(residuals)) / size / counts[:, None],
            np.nan_to_num(squares) / size**2,
            seen.any(axis=1) * 1.0,
        )
        found, others = (
            cls(harmonics, shapes, np.zeros(0, np.intp), np.zeros((0, 4))),
            np.zeros((*keys.shape, 4)),
        )
        for kind in range(len(keys)):
            kept, rows, others[kind] = group_effects(left, keys[kind], bool(kind < _NAMED), _AROUND)
            if kind == 0:
                # Until many holidays have been seen, the next may move the series as much as its week does.
                kept, rows = (
                    (kept, rows)
                    if _AROUND in kept
                    else (np.append(kept, _AROUND), np.vstack([rows, np.zeros(4)]))
                )
                rows[kept == _AROUND, -1] += (
                    np.nanmean((profile / size) ** 2) / (1 + left.counts[holiday].sum()) ** 1.5
                )
                kept, rows = np.sort(kept), rows[np.argsort(kept)]
            found = found._replace(keys=np.append(found.keys, kept), rows=np.vstack([found.rows, rows]))
            left = left.less(found.lookup(keys[kind])[:, :-1])
        return found, others

    def lookup(self, keys: Positions) -> Array:
        """Return the rows of these keys, with zeros for one that has no effect."""
        lead = self.keys.shape[:-1]
        starts = NO_KEY * 2 * np.arange(math.prod(lead)).reshape(lead)
        own, asked = (
            np.append(self.keys + starts[..., None], np.iinfo(np.intp).max),
            np.add.outer(starts, keys),
        )
        places = np.searchsorted(own, asked)
        return np.asarray(
            np.vstack([self.rows.reshape(-1, 4), np.zeros(4)])[np.where(own[places] == asked, places, -1)]
        )

    def columns(self, rows: Array, days: Positions, slots: Positions, first: int) -> Array:
        """Return the `COLUMNS` at some steps, from `rows` by kind and day since the `first`."""
        kinds, at, added = np.moveaxis(rows, -3, 0), days - first, np.zeros(1)
        for kind in kinds:
            added = np.where(kind.any(axis=-1), kind[..., -1], added)
        shapes = self.shapes[..., days % 7, slots, :]
        named, others = (
            np.sum(shapes * part.sum(axis=0)[..., at, :-1], axis=-1) for part in np.split(kinds, [_NAMED])
        )
        daily = _smooth(self.harmonics, first + np.arange(-1, added.shape[-1] + 1))
        shares, before = np.modf(at + (slots + 0.5) / self.shapes.shape[-2] + 0.5)
        smooth = daily[..., before.astype(int)] * (1 - shares) + daily[..., before.astype(int) + 1] * shares
        return np.stack(
            [smooth + others, named, np.sqrt(added[..., at]) * self.shapes[..., 0, 0, :1]], axis=-1
        )


def _smooth(harmonics: Array, days: Positions) -> Array:
    waves = year.waves(days, harmonics.shape[-1]).T
    return np.asarray(harmonics[..., 0, :] @ waves.real - harmonics[..., 1, :] @ waves.imag)


class Almanac(NamedTuple):
    """The `holidays` and their `names`, the `slots` in a day, and the effects on each of the `scales`."""

    holidays: Holidays | None
    names: list[str]
    slots: int
    yearly: bool
    scales: list[Effects]

    @classmethod
    def of(
        cls, series: pd.Series, exog: Array, holidays: Holidays | None, yearly: bool
    ) -> tuple[Self, Array]:
        """Return it, and its columns in the sample. There no day's effect is learned from that day."""
        own = cls(holidays, [], min(max(round(1 / step_days(series.index)), 1), _MOST_SLOTS), yearly, [])
        days, slots = own.places(series.index)
        span = np.arange(days[0], days[-1] + 1)
        own = own._replace(names=sorted({*holidays.named(span[0], span[-1])[1]} - {""}) if holidays else [])
        keys, y, parts = own.keys(span), series.to_numpy(), []
        for values in (y, np.log(y)) if np.nanmin(y) > 0 else (y,):
            # What the user's regressors explain from week to week is not the calendar's.
            changes = (table := np.column_stack([values, exog]))[7 * own.slots :] - table[: -7 * own.slots]
            changes = changes[np.isfinite(changes[:, 0])] / (
                sizes := np.nanmax(np.abs(table), axis=0).clip(1e-300)
            )
            slopes = np.linalg.lstsq(changes[:, 1:], changes[:, 0], 1e-7)[0] / sizes[1:]
            (grid := np.full((span.size, own.slots), np.nan))[days - span[0], slots] = (
                values / sizes[0] - exog @ slopes
            )
            last = slice(-_MOST_DAYS, None)
            effects, others = Effects.of(grid[last], span[last], keys[:, last], yearly)
            effects = effects._replace(
                harmonics=effects.harmonics * sizes[0], shapes=effects.shapes * sizes[0]
            )
            (rows := effects.lookup(keys))[:, last] = others
            own.scales.append(effects)
            parts.append(effects.columns(rows, days, slots, span[0]))
        return own, np.hstack(parts)

    def places(self, dates: pd.Index) -> tuple[Positions, Positions]:
        """Return each date's day since 1970, and its slot in the day."""
        days, seconds = np.divmod(local_times(dates).to_numpy().astype("M8[s]").astype(np.intp), 86_400)
        return days, seconds * self.slots // 86_400

    def keys(self, days: Positions) -> Positions:
        """Return each day's key in each kind of group, or −1.

        The kinds are the distance from a holiday, that with its name, the day of the year, such a day as the
        fourth Thursday of November, and a fifth of a month.
        """
        groups = np.full((5, days.size), -1)
        if self.holidays and (listed := self.holidays.named(days[0] - _AROUND, days[-1] + _AROUND))[0].size:
            nearest = np.abs(days[:, None] - listed[0]).argmin(axis=1)
            names = np.array([self.names.index(n) if n in self.names else -1 for n in listed[1]])[nearest]
            offsets = days - listed[0][nearest] + _AROUND
            groups[0] = np.where(np.abs(offsets - _AROUND) <= _AROUND, offsets, -1)
            groups[1] = np.where((groups[0] >= 0) & (names >= 0), names * (2 * _AROUND + 1) + offsets, -1)
        if self.yearly:
            months = (dates := days.astype("M8[D]")).astype("M8[M]")
            month, day = months.astype(np.intp) % 12, (dates - months).astype(np.intp)
            groups[2:] = (
                31 * month + day,
                35 * month + 7 * (day // 7) + days % 7,
                5 * month + (day // 6).clip(0, 4),
            )
        return np.where(groups < 0, -1, groups + _KIND * np.arange(5)[:, None])

    def columns(self, dates: pd.Index) -> Array:
        """Return the `COLUMNS` of each scale."""
        days, slots = self.places(dates)
        keys = self.keys(np.arange(first := days.min(), days.max() + 1))
        return np.concatenate(
            [own.columns(own.lookup(keys), days, slots, first) for own in self.scales], axis=-1
        )

    @property
    def has_year(self) -> bool:
        """Whether any yearly season was found."""
        return any(own.harmonics.size or (own.keys >= _NAMED * _KIND).any() for own in self.scales)

    def table(self, dates: pd.Index) -> pd.DataFrame:
        """Return by scale the mean effect of the holidays among these dates, together and by name."""
        days, _ = self.places(dates)
        common, named = self.keys(np.arange(days[0], days[-1] + 1))[:_NAMED, days - days[0]]
        effects = pd.DataFrame(
            self.columns(dates)[:, 1::COLUMNS], columns=["plain", "log"][: len(self.scales)]
        )
        effects, named = effects[common == _AROUND], named[common == _AROUND]
        names = [
            f"holiday.{self.names[key % _KIND // (2 * _AROUND + 1)]}" if key >= 0 else None for key in named
        ]
        together = effects.groupby(np.array(["holiday"] * len(effects), object)).mean()
        return pd.concat([together, effects.groupby(np.array(names, object)).mean()])
