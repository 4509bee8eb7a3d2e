"""`auto`'s weighted members after the last date: all that forecasts and updates need."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import linalg, signal

from ssfilters.arrays import Array, Positions
from ssfilters.core.algorithm import Detail
from ssfilters.core.distribution import Predictive
from ssfilters.core.joint import Joint, Simulated
from ssfilters.core.online import Packed
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.coefficients import CoefficientErrors
from ssfilters.forecasting.forecaster import Coming, Forecaster
from ssfilters.forecasting.member import Member, Transform
from ssfilters.forecasting.regressors import Regressors
from ssfilters.forecasting.spread import Spread, SpreadPredictive
from ssfilters.inference.snapshot import arrays_under, pack_filter, unpack_filter

# The weight of the members' disagreement beside their own variances.
_DISAGREEMENT = 1.5
# A robust member knows of a recent shock, which the sample's errors do not. So much of its width is kept.
_WARY = 0.7


def _joint(own: SpreadPredictive, variances: Array, steps: Positions, values: Array) -> Joint:
    """Return the multivariate t with those distributions and the members' correlation, given some values."""
    response = np.sqrt(np.diff(np.maximum.accumulate(variances), prepend=0.0) + 1e-300)
    sizes, seen = np.sqrt(np.cumsum(response**2))[steps], np.isfinite(values[:, 0]) & (own.widths > 0)
    known = own.spread.deviations(own.centre[seen], values[seen, 0]) / own.widths[seen]
    gain, distance, freedom = np.zeros((0, steps.size)), 0.0, own.spread.freedom
    if seen.any():
        root = linalg.toeplitz(response, 0 * response)[steps] / sizes[:, None]
        inverse = np.linalg.pinv(root[seen] @ root[seen].T, hermitian=True)
        gain, distance = inverse @ root[seen] @ root.T, float(known @ inverse @ known)

    def at(draws: Array) -> Array:
        return np.where(np.isnan(values), own.values(known @ gain + draws), values)

    def sample(count: int, rng: np.random.Generator) -> Array:
        normal = signal.fftconvolve(rng.standard_normal((count, response.size)), response[None], axes=1)
        normal = normal[:, steps] / sizes
        divisors = np.sqrt(rng.chisquare(freedom + known.size, (count, 1)) / (freedom + distance))
        return at((normal - normal[:, seen] @ gain) / divisors)

    return Simulated(sample, at(np.zeros(1)))


@dataclass(frozen=True)
class Combination(Forecaster, name="filters"):
    """The `weights` add up to one."""

    members: list[Member]
    weights: Array
    spread: Spread

    def _in_units(self, means: Array, deviations: Array) -> Array:
        """Return the weighted mean of the members' deviations of z, in the series' units."""
        factors = [
            m.transform.unit * (row if m.transform.log else 1.0)
            for m, row in zip(self.members, means, strict=True)
        ]
        return np.asarray(
            self.weights @ [factor * row for factor, row in zip(factors, deviations, strict=True)]
        )

    def pooled(self, means: Array, deviations: Array) -> tuple[Array, Array]:
        """Return the centre and its error, from each member's forecasts and its deviations of z."""
        centre, own = self.weights @ means, self._in_units(means, deviations)
        return centre, np.hypot(
            own, np.hypot.reduce(np.sqrt(_DISAGREEMENT * self.weights)[:, None] * (means - centre))
        )

    def ahead(self, coming: Coming) -> tuple[Predictive, Callable[[Array], Joint]]:
        """Return each date's distribution, and their joint one given any known values."""
        x, steps, is_open = coming
        positions = self.steps.taken + steps
        rows, doubts = zip(*(member.transform.later(x) for member in self.members), strict=True)
        means = np.array(
            [
                m.forecasts(m.fixed.start.moments.mean[None], own, steps)[0]
                for m, own in zip(self.members, rows, strict=True)
            ]
        )
        variances = np.array([member.variances(int(steps.max()) + 1) for member in self.members])
        centre, errors = self.pooled(means, np.sqrt(variances[:, steps]))
        widths = self.spread.widths(centre, errors, steps, positions)
        wary = _WARY * self.weights @ [member.figures["robust"] for member in self.members]
        own = self.spread._replace(trust=0 * self.spread.trust).widths(centre, errors, steps, positions)
        widths = np.maximum(widths, wary * own).clip(self.spread.doubt)
        widths = np.hypot(widths, self.spread.scale(centre, self._in_units(means, np.array(doubts))))
        forecast = SpreadPredictive.of(centre * is_open, widths * is_open, self.spread)
        return forecast, partial(_joint, forecast, self.weights @ variances, steps)

    def after(self, values: Array, x: Array) -> Self:
        """Return the combination after these steps."""
        members = [
            m.after(m.run(m.transform.forward(values, m.transform.later(x)[0]), Detail.NOTHING))
            for m in self.members
        ]
        spread = self.spread._replace(least=-np.inf) if values[-1] < 0 else self.spread
        spread = spread if np.isnan(values[-1]) else spread._replace(doubt=0.0)
        return replace(self, members=members, spread=spread)

    def pack(self) -> Packed:
        """Return it as plain data."""
        arrays, members = dict[str, Any](), []
        for k, member in enumerate(self.members):
            stages, own = pack_filter(member.fixed)
            arrays |= {f"{k}.{name}": array for name, array in own.items()}
            members.append(vars(member) | {"fixed": stages, "transform": member.transform._asdict()})
        return Packed({"members": members, "weights": self.weights, "spread": self.spread._asdict()}, arrays)

    @classmethod
    def unpack(cls, steps: Steps, regressors: Regressors, packed: Packed) -> Self:
        """Invert `pack`."""
        facts, arrays = packed
        members = [_member(m, arrays_under(f"{k}.", arrays)) for k, m in enumerate(facts["members"])]
        spread = Spread(**with_arrays(facts["spread"], sizes=float, trust=float, profile=float))
        return cls(steps, regressors, members, np.array(facts["weights"]), spread)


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
