"""`auto`'s weighted members after the last date: all that forecasts and updates need."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ssfilters.arrays import Array, Positions
from ssfilters.core.algorithm import Detail
from ssfilters.core.distribution import Predictive
from ssfilters.core.joint import Joint
from ssfilters.core.online import Packed
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.coefficients import CoefficientErrors
from ssfilters.forecasting.forecaster import Coming, Forecaster
from ssfilters.forecasting.member import Member, Transform, within_reach
from ssfilters.forecasting.predictive import SpreadPredictive
from ssfilters.forecasting.regressors import Regressors
from ssfilters.forecasting.spread import Spread
from ssfilters.forecasting.watch.events import Watch
from ssfilters.forecasting.watch.judge import LENGTH
from ssfilters.inference.snapshot import arrays_under, pack_filter, unpack_filter

# The weight of the members' disagreement beside their own variances.
_DISAGREEMENT = 1.5


class Views(NamedTuple):
    """By member and date, after any axis of series: the forecasts, and those with no slope.

    Their own `deviations`, and the regressors' `doubts`, are in the series' units.
    """

    weights: Array
    means: Array
    flat: Array
    deviations: Array
    doubts: Array

    def _mean(self, figures: Array) -> Array:
        return np.asarray((self.weights[..., None, :] @ figures)[..., 0, :])

    @property
    def centre(self) -> Array:
        """The combined forecasts."""
        return self._mean(self.means)

    def doubt(self, spread: Spread) -> Array:
        """Return the part of the `widths` that comes from the regressors and from rounding."""
        return spread.scale(self.centre, np.hypot(self._mean(self.doubts), spread.grain))

    def widths(self, spread: Spread, sizes: Array | float, steps: Positions, positions: Positions) -> Array:
        """Return the scale in the power, if the errors now have these relative `sizes`."""
        centre = self.centre
        apart = np.sqrt(_DISAGREEMENT * self.weights)[..., None] * (self.means - centre[..., None, :])
        errors = np.hypot(self._mean(self.deviations), np.hypot.reduce(apart, axis=-2))
        widths = spread.widths(centre, errors, steps, positions).clip(spread.doubt)
        widths = spread.with_break(widths, spread.deviations(self._mean(self.flat), centre))
        return np.hypot(spread.resized(centre, widths, sizes), self.doubt(spread))


@dataclass(frozen=True)
class Combination(Forecaster, name="filters"):
    """The `weights` add up to one."""

    members: list[Member]
    weights: Array
    spread: Spread
    watch: Watch | None = None

    @property
    def set_aside(self) -> bool:
        """Whether the last value belongs to an open run of odd ones."""
        return bool(self.watch and self.watch.state[LENGTH])

    def views(self, means: Array, flat: Array, deviations: Array, doubts: Array) -> Views:
        """Return the members' views, given their deviations and doubts of z."""
        rows = zip(self.members, np.stack([deviations, doubts], axis=1), means, strict=True)
        sizes = np.array([member.transform.in_units(own, near) for member, own, near in rows])
        return Views(self.weights, means, flat, sizes[:, 0], sizes[:, 1])

    def _views(self, x: Array, steps: Positions, variances: Array) -> Views:
        effects, doubts = zip(*(member.transform.later(x) for member in self.members), strict=True)
        pairs = zip(self.members, effects, strict=True)
        found = np.array([m.forecasts(m.states(np.array([1.0, 0.0])), effect, steps) for m, effect in pairs])
        return self.views(found[:, 0], found[:, 1], np.sqrt(variances), np.array(doubts))

    def ahead(self, coming: Coming) -> tuple[Predictive, Callable[[Array], Joint]]:
        """Return each date's distribution, and their joint one given any known values."""
        (x, steps, is_open), watch = coming, self.watch
        variances = np.array([member.variances(int(steps.max()) + 1) for member in self.members])
        views, sizes = self._views(x, steps, variances[:, steps]), watch.sizes(steps) if watch else 1.0
        widths = views.widths(self.spread, sizes, steps, self.steps.taken + steps)
        run = watch.run(steps) if watch else ()
        forecast = SpreadPredictive.of(views.centre * is_open, widths * is_open, self.spread, *run)
        return forecast, partial(forecast.joint, self.weights @ variances, steps)

    def _taken(self, value: float, x: Array, position: int) -> Self:
        members, spread, watch, taken = self.members, self.spread, self.watch, True
        values = np.full((len(members), 1), value)
        if watch:
            views = self._views(x, np.zeros(1, np.intp), 0 * np.nan_to_num(values))
            centre, size = views.centre, spread.profile[position % spread.profile.size]
            error, doubt = spread.deviations(centre, values[0]), views.doubt(spread)
            watch, taken, gap = watch.after(value, error.item(), doubt.item(), size)
            if gap:
                arrived = spread.at(centre, np.array(gap)).item()
                members = [
                    m.shifted(own.item(), arrived) for m, own in zip(members, views.means, strict=True)
                ]
            values = within_reach(
                values if taken else values * np.nan,
                views.means,
                np.array([[m.transform.log] for m in members]),
            )
        members = [
            m.after(m.run(m.transform.forward(y, m.transform.later(x)[0]), Detail.NOTHING))
            for m, y in zip(members, values, strict=True)
        ]
        spread = spread._replace(least=-np.inf) if value < 0 and taken else spread
        spread = spread if np.isnan(value) else spread._replace(doubt=0.0)
        return replace(self, members=members, spread=spread, watch=watch)

    def after(self, values: Array, x: Array) -> Self:
        """Return the combination after these steps."""
        now = self
        for k, value in enumerate(values):
            now = now._taken(value, x[k : k + 1], self.steps.taken + k)
        return now

    def pack(self) -> Packed:
        """Return it as plain data."""
        arrays, members = dict[str, Any](), []
        for k, member in enumerate(self.members):
            stages, own = pack_filter(member.fixed)
            arrays |= {f"{k}.{name}": array for name, array in own.items()}
            members.append(vars(member) | {"fixed": stages, "transform": member.transform._asdict()})
        watch = self.watch and self.watch._asdict()
        return Packed(
            {"members": members, "weights": self.weights, "spread": self.spread._asdict(), "watch": watch},
            arrays,
        )

    @classmethod
    def unpack(cls, steps: Steps, regressors: Regressors, packed: Packed) -> Self:
        """Invert `pack`."""
        facts, arrays = packed
        members = [_member(m, arrays_under(f"{k}.", arrays)) for k, m in enumerate(facts["members"])]
        spread = Spread(**with_arrays(facts["spread"], sizes=float, trust=float, profile=float))
        watch = facts["watch"] and Watch(**with_arrays(facts["watch"], state=float, periods=float))
        return cls(steps, regressors, members, np.array(facts["weights"]), spread, watch)


def with_arrays(fields: dict[str, Any], **kinds: type) -> Any:
    """Return saved fields, with these as arrays."""
    return fields | {name: np.array(fields[name], kind) for name, kind in kinds.items()}


def _member(saved: dict[str, Any], arrays: dict[str, Any]) -> Member:
    if errors := saved["transform"]["errors"]:
        *parts, span, size = errors
        errors = CoefficientErrors._make([*map(np.array, parts), span, size])
    transform = Transform(**with_arrays(saved["transform"], coefficients=float) | {"errors": errors})
    fixed = unpack_filter(saved["fixed"], arrays)
    objects: dict[str, Any] = {"fixed": fixed, "transform": transform, "periods": tuple(saved["periods"])}
    return Member(**saved | objects)
