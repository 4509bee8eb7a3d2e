"""The distribution about `auto`'s forecast: Student's t on a power of the series.

Its width at each step is that of the combination's errors in the sample, as far as there are enough of them,
and otherwise that of the members' own variances and their disagreement. The constants were chosen with those
of `evidence`.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ssfilters.arrays import Array, Positions

# The logarithm is not among the powers: on erratic data its upper limits are absurd.
_POWERS, _USUAL_POWER, _POWER_PRIOR = np.array([1 / 3, 2 / 3, 1.0]), 0.6, 8.0
# The members' variances are worth so many errors, and a flat profile over the season so many cycles.
_MODEL_WORTH, _FLAT_WORTH = 10.0, 15.0
# The share of the size that comes from absolute errors, and by how many errors' worth the fit shrank them.
_ABSOLUTE, _OPTIMISM = 0.4, 0.6
_LEAST_CYCLES = 8
# A rare event counts as an error of so many usual ones.
_FAR = 4.0
# A trend that has always held may still end, so its rise is in doubt, by at most so many widths. A short
# sample's intervals are wide anyway, and a long one has shown its breaks. The doubt stands in for a share of
# the members' own errors.
_BREAK, _MOST, _SHORT, _LONG, _OWN = 2.68, 3.5, 20.0, 200.0, 0.8


def _raised(values: Array, power: float, floor: float) -> Array:
    return values if power == 1 else np.maximum(values, floor) ** power / power


def _grain(y: Array) -> float:
    """Return the deviation of rounding to the series' least step, by the share of its values that repeat."""
    changes = np.abs(np.diff(y[np.isfinite(y)]))
    return float(changes[changes > 0].min() * np.mean(changes == 0) / math.sqrt(12)) if changes.any() else 0.0


def _with_events(usual: Array, whole: Array, counts: Array) -> Array:
    """Return errors by origin and step, in which outliers and shifts count as far as they are common."""
    if not len(whole):
        return whole
    steps = np.arange(whole.shape[1])
    # One event is in so many errors, and the 95% limits need not hold the rarest of the others.
    ranks = np.minimum(steps + 1 + counts // 30, len(whole) - 1)
    common = np.sort(whole, axis=0)[-1 - ranks, steps]
    far = _FAR * np.hypot.reduce(np.minimum(usual, 10 * common)) / np.sqrt(counts.clip(1))
    return np.asarray(np.minimum(whole, np.maximum(common, far)))


class Errors(NamedTuple):
    """The combined `forecasts` of the last origins, by origin and step. The last origin is the last date's.

    `targets` lack the outliers, which are among the `raw` values. The forecasts know of the shifts ahead,
    and the `blind` ones do not. `sizes` are those that the errors were expected to have.
    """

    forecasts: Array
    blind: Array
    targets: Array
    raw: Array
    sizes: Array
    recency: Array


class Spread(NamedTuple):
    """`sizes` and `trust` are by step, and `profile` is a factor by place in the shortest season.

    No power is taken of less than `floor`, and no value lies below `least`. `own` is a factor on the members'
    errors, and `breaks` one on a trend's rise. `grain` is the rounding of a series that moves in steps.
    The last three are set by files of versions 1 and 2 alone: a least share of the members' errors, whether
    the centre is the median, and a least width until an update.
    """

    power: float
    floor: float
    least: float
    freedom: float
    sizes: Array
    trust: Array
    profile: Array
    own: float = 1.0
    breaks: float = 0.0
    grain: float = 0.0
    wary: float = 0.0
    median: bool = False
    doubt: float = 0.0

    @classmethod
    def measure(cls, y: Array, found: Errors, period: int, earlier: "Spread | None") -> Self:
        """Fit it to a series' errors, with the power of any `earlier` one."""
        smallest, seen = float(np.nanmin(y)), np.isfinite(found.raw)
        floor, least = smallest / 2, 0.0 if smallest >= 0 else -math.inf
        kept = np.isfinite(found.targets[:, 0])
        actual, predicted = found.targets[kept, 0], found.forecasts[kept, 0]

        def fit(power: float) -> float:
            errors = _raised(actual, power, floor) - _raised(predicted, power, floor)
            density = (power - 1) * np.log(actual).sum() - actual.size * np.log(
                np.abs(errors).mean() + 1e-300
            )
            return float(density - _POWER_PRIOR * (power - _USUAL_POWER) ** 2)

        if earlier:
            power, floor = earlier.power, earlier.floor
        else:
            power = float(max(_POWERS, key=fit)) if smallest > 0 and actual.size else 1.0

        def gaps(values: Array, forecasts: Array) -> Array:
            raised = _raised(values, power, floor) - _raised(np.maximum(forecasts, least), power, floor)
            return np.asarray(np.fmax(np.abs(raised), 0.0) / found.sizes)

        errors = gaps(found.targets, found.forecasts)
        if earlier:
            errors = _with_events(errors, gaps(found.raw, found.blind), seen.sum(axis=0))
        shares = found.recency * seen
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        absolute = math.sqrt(math.pi / 2) * np.sum(shares * errors, axis=0)
        root = np.hypot.reduce(np.sqrt(shares) * errors, initial=0.0)
        worth = seen.sum(axis=0) / np.arange(1, seen.shape[1] + 1)
        sizes = (_ABSOLUTE * absolute + (1 - _ABSOLUTE) * root) * np.sqrt(
            1 + _OPTIMISM / np.maximum(worth, 1)
        )
        profile = np.ones(1)
        if (cycles := actual.size / period) > _LEAST_CYCLES and period > 1 and absolute.all():
            places = (np.add.outer(np.arange(len(y) - len(seen), len(y)), np.arange(seen.shape[1])) % period)[
                seen
            ]
            means = np.bincount(places, (errors / absolute)[seen], period) / np.bincount(
                places, None, period
            ).clip(1)
            profile = 1 + cycles / (cycles + _FLAT_WORTH) * (math.sqrt(math.pi / 2) * means - 1)
        measured = cls(
            power, floor, least, 2 + actual.size / 4, sizes, worth / (worth + _MODEL_WORTH), profile
        )
        return (
            measured._replace(
                grain=_grain(y),
                own=_OWN,
                breaks=_BREAK * actual.size / (actual.size + _SHORT) / (1 + (actual.size / _LONG) ** 2),
            )
            if earlier
            else measured
        )

    def scale(self, centre: Array, errors: Array) -> Array:
        """Return errors in the series' units as those of the power."""
        base = np.maximum(centre, self.floor)
        return self.deviations(base, base + errors) if self.power < 1 else errors

    def widths(self, centre: Array, errors: Array, steps: Positions, positions: Positions) -> Array:
        """Return the power's scale at these steps ahead, from the members' `errors` in the series' units.

        Past the horizon, it keeps its ratio to theirs.
        """
        own, within = self.own * self.scale(centre, errors), np.minimum(steps, self.sizes.shape[-1] - 1)
        trust = self.trust[..., within]
        widths = np.hypot(np.sqrt(trust) * self.sizes[..., within], np.sqrt(1 - trust) * own)
        if (beyond := steps > within).any():
            known = own[..., last := np.flatnonzero(~beyond)[-1:]]
            ratio = widths[..., last] / np.where(known > 0, known, 1.0)
            widths = np.where(beyond & (known > 0), own * ratio, widths)
        return np.asarray(
            np.maximum(widths, self.wary * own) * self.profile[..., positions % self.profile.shape[-1]]
        )

    def with_break(self, widths: Array, rise: Array) -> Array:
        """Return widths that allow for the end of a trend, which has made this `rise` in the power."""
        added = self.breaks * np.divide(np.abs(rise), widths, out=0 * widths, where=widths > 0) ** (2 / 3)
        return np.asarray(widths * np.hypot(1, added * _MOST / np.hypot(added, _MOST)))

    def resized(self, centre: Array, widths: Array, sizes: Array | float) -> Array:
        """Return widths times the errors' present sizes. That may not lift a root by more than a doubling."""
        if self.power == 1:
            return widths * sizes
        base = np.maximum(centre, 2 * self.floor)
        return np.minimum(widths * sizes, np.maximum(widths, self.scale(base, base)))

    def at(self, centre: Array, deviations: Array) -> Array:
        """Return the values that lie so far from the centre in the power."""
        if self.power < 1:
            raised = np.maximum(self.power * (_raised(centre, self.power, self.floor) + deviations), 0.0)
            deviations = np.where(
                deviations == 0,
                0.0,
                raised * (raised * raised if self.power < 0.5 else np.sqrt(raised))
                - np.maximum(centre, self.floor),
            )
        return np.asarray(np.maximum(centre + deviations, self.least))

    def deviations(self, centre: Array, values: Array) -> Array:
        """Return how far values lie from the centre in the power."""
        return _raised(values, self.power, self.floor) - _raised(centre, self.power, self.floor)
