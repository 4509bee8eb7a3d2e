"""`auto`'s weighted members after the last date: all that forecasts and updates need."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ssfilters.arrays import Array, Positions
from ssfilters.core.algorithm import Detail
from ssfilters.core.distribution import Predictive
from ssfilters.core.joint import Joint
from ssfilters.core.online import Packed
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.coefficients import CoefficientErrors
from ssfilters.forecasting.forecaster import Coming, Forecaster
from ssfilters.forecasting.member import Member, Transform
from ssfilters.forecasting.predictive import SpreadPredictive
from ssfilters.forecasting.regressors import Regressors
from ssfilters.forecasting.spread import Spread
from ssfilters.forecasting.watch.events import Watch
from ssfilters.forecasting.watch.judge import LENGTH
from ssfilters.inference.snapshot import arrays_under, pack_filter, unpack_filter

# The weight of the members' disagreement beside their own variances.
_DISAGREEMENT = 1.5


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

    def in_units(self, means: Array, deviations: Array) -> Array:
        """Return the weighted mean of the members' deviations of z, in the series' units."""
        rows = zip(self.members, deviations, means, strict=True)
        return np.asarray(self.weights @ [member.transform.in_units(own, near) for member, own, near in rows])

    def pooled(self, means: Array, deviations: Array) -> tuple[Array, Array]:
        """Return the centre and its error, from each member's forecasts and its deviations of z."""
        centre, own = self.weights @ means, self.in_units(means, deviations)
        return centre, np.hypot(
            own, np.hypot.reduce(np.sqrt(_DISAGREEMENT * self.weights)[:, None] * (means - centre))
        )

    def _means(self, x: Array, steps: Positions) -> tuple[Array, Array, Array]:
        """Return each member's forecasts with its slope and without, and the regressors' deviation."""
        effects, doubts = zip(*(member.transform.later(x) for member in self.members), strict=True)
        sloped, flat = np.swapaxes(
            [
                m.forecasts(m.states(np.array([1.0, 0.0])), effect, steps)
                for m, effect in zip(self.members, effects, strict=True)
            ],
            0,
            1,
        )
        return sloped, flat, self.in_units(sloped, np.array(doubts))

    def ahead(self, coming: Coming) -> tuple[Predictive, Callable[[Array], Joint]]:
        """Return each date's distribution, and their joint one given any known values."""
        (x, steps, is_open), spread, watch = coming, self.spread, self.watch
        means, flat, doubts = self._means(x, steps)
        sizes = watch.sizes(steps) if watch else np.ones(steps.size)
        variances = np.array([member.variances(int(steps.max()) + 1) for member in self.members])
        centre, errors = self.pooled(means, np.sqrt(variances[:, steps]))
        widths = spread.widths(centre, errors, steps, self.steps.taken + steps).clip(spread.doubt)
        widths = spread.with_break(widths * sizes, spread.deviations(self.weights @ flat, centre))
        widths = np.hypot(widths, spread.scale(centre, doubts))
        gap, chances = watch.run(steps) if watch else (0.0, np.zeros(steps.size))
        forecast = SpreadPredictive.of(centre * is_open, widths * is_open, spread, gap, chances)
        return forecast, partial(forecast.joint, self.weights @ variances, steps)

    def _taken(self, value: float, x: Array, position: int) -> Self:
        members, spread, watch, taken = self.members, self.spread, self.watch, True
        if watch:
            means, _, doubts = self._means(x, np.zeros(1, np.intp))
            centre, size = self.weights @ means, spread.profile[position % spread.profile.size]
            error, doubt = spread.deviations(centre, np.array([value])), spread.scale(centre, doubts)
            watch, taken, gap = watch.after(value, error.item(), doubt.item(), size)
            if gap:
                arrived = spread.at(centre, np.array(gap)).item()
                members = [member.shifted(centre.item(), arrived) for member in members]
        y = np.array([value if taken else np.nan])
        members = [
            m.after(m.run(m.transform.forward(y, m.transform.later(x)[0]), Detail.NOTHING)) for m in members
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
