"""`auto`'s combinations of filters, stacked. One at a time, they take about ten times as long."""

import json
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ssfilters.arrays import Array, Positions
from ssfilters.fleet.squad import Faults, Inputs
from ssfilters.fleet.stack import Stack
from ssfilters.forecasting.almanac.effects import COLUMNS, NO_KEY, Almanac, Effects
from ssfilters.forecasting.almanac.year import HARMONICS
from ssfilters.forecasting.combination import Combination, Views
from ssfilters.forecasting.holidays import Holidays
from ssfilters.forecasting.member import LARGEST_LOG, LEAST_SHARE, ROUGH, Member, within_reach
from ssfilters.forecasting.predictive import SpreadPredictive
from ssfilters.forecasting.spread import Spread
from ssfilters.forecasting.watch import judge
from ssfilters.forecasting.watch.events import Watch
from ssfilters.io.dates import following
from ssfilters.kernels.mean_loop import split_transition

_SPREAD = ("floor", "least", "freedom", "sizes", "trust", "profile", "own", "breaks", "grain")


def _padded(array: Any, *shape: int, fill: int = 0) -> Array:
    found = np.full(shape, fill, np.asarray(array).dtype)
    found[tuple(map(slice, np.shape(array)))] = array
    return found


def _is_plain(member: Member) -> bool:
    fixed = member.fixed
    return not fixed.keeps_cov or (fixed.is_kalman and not fixed.start.moments.unresolved)


def _member(member: Member, states: int, kept: int) -> dict[str, Any]:
    """Return its arrays for so many states, of which so many have a covariance."""
    fixed, transform, matrices = member.fixed, member.transform, member.fixed.matrices
    own, sloped = slice(None if fixed.keeps_cov else 0), "trend" in member.parts
    return {
        "bands": _padded(split_transition(matrices["transition"][0])[0], 3, states),
        "design": _padded(matrices["design"][0, 0], states),
        "mean": _padded(fixed.start.moments.mean, states),
        "gain": _padded(np.zeros(0) if fixed.keeps_cov else fixed.rules[0].settings, states),
        "cov": _padded(fixed.start.moments.cov[own, own], kept, kept),
        "shocks": _padded(matrices["state_cov"][0].diagonal()[own], kept),
        "noise": matrices["obs_cov"].item(),
        "kalman": fixed.keeps_cov,
        "log": transform.log,
        "unit": transform.unit,
        "sloped": sloped,
        "straight": transform.log and sloped and not transform.compounds,
    }


def _effects(scales: list[Effects]) -> dict[str, Any]:
    both, count = [scales[0], scales[-1]], 2 ** int(max(own.keys.size for own in scales)).bit_length()
    return {
        "harmonics": [_padded(own.harmonics, 2, HARMONICS) for own in both],
        "shapes": [own.shapes for own in both],
        "keys": [_padded(own.keys, count, fill=NO_KEY) for own in both],
        "rows": [_padded(own.rows, count, 4) for own in both],
    }


def _transited(bands: Array, vectors: Array) -> Array:
    """Return T times each vector of the last axis."""
    found = bands[..., 1, :] * vectors
    found[..., 1:] += bands[..., 0, 1:] * vectors[..., :-1]
    found[..., :-1] += bands[..., 2, :-1] * vectors[..., 1:]
    return np.asarray(found)


@dataclass(frozen=True)
class FilterStack(Stack, kind="filters"):
    """Arrays are by series and member. Spare members have no weight, and Kalman filters no `gain`."""

    @classmethod
    def of(cls, name: Hashable, own: Combination) -> Self | None:
        """Return that of one series, unless some gain is scaled or adapts, or some state is diffuse."""
        almanac, spread = own.regressors.almanac, own.spread
        if not own.watch or own.regressors.names or not all(map(_is_plain, own.members)):
            return None
        states, count = max(2, *(len(m.parts) for m in own.members)), 2 * -(-len(own.members) // 2)
        kept = max(len(m.parts) * m.fixed.keeps_cov for m in own.members)
        members = [_member(member, states, kept) for member in [*own.members, own.members[0]][:count]]
        arrays: dict[str, Any] = {key: [member[key] for member in members] for key in members[0]}
        arrays |= {key: np.atleast_1d(getattr(spread, key)) for key in _SPREAD}
        others = {
            "profile": np.roll(spread.profile, -own.steps.taken),
            "weights": _padded(own.weights, count),
            "watch": own.watch.state,
            "overall": [own.watch.overall],
        }
        shared = {
            "power": spread.power,
            "periods": own.watch.periods.tolist(),
            "almanac": almanac and almanac[:-1],
        }
        return cls.one(name, own, shared, arrays | others | (_effects(almanac.scales) if almanac else {}))

    def _parts(self) -> tuple[Spread, Watch]:
        shared, arrays = json.loads(self.shared), self.arrays
        spread = Spread(shared["power"], **{key: arrays[key] for key in _SPREAD})
        return spread, Watch(arrays["watch"], np.array(shared["periods"]), arrays["overall"])

    def _dated(self, count: int) -> tuple[Array, Array]:
        """Return the almanac's effect on z at the next dates, and its deviation."""
        arrays, log = self.arrays, self.arrays["log"][..., None, None]
        columns = np.zeros((len(self.names), 2, count, COLUMNS))
        if saved := json.loads(self.shared)["almanac"]:
            effects = Effects._make(arrays[key] for key in Effects._fields)
            almanac = Almanac._make([saved[0] and Holidays(*saved[0]), *saved[1:], [effects]])
            columns = almanac.columns(following(self.last, count))
        own = np.where(log, columns[:, 1:], columns[:, :1]) / arrays["unit"][..., None, None]
        return own[..., 0] + own[..., 1], own[..., 2]

    def _views(self, steps: Positions) -> tuple[Views, Array]:
        """Return the members' forecasts at these steps, and the almanac's effect."""
        a, (effects, doubts) = self.arrays, self._dated(steps.size)
        backward, kept = (
            np.stack(
                [
                    np.roll(a["bands"][..., 2, :], 1, -1),
                    a["bands"][..., 1, :],
                    np.roll(a["bands"][..., 0, :], -1, -1),
                ],
                axis=-2,
            ),
            a["cov"].shape[-1],
        )
        reached = [a["design"]]
        for _ in range(steps.max()):
            reached.append(_transited(backward, reached[-1]))
        rows = np.stack(reached, axis=-2)
        some, noise = rows[..., :kept], a["noise"][..., None]
        lasting = noise * (rows @ a["gain"][..., None])[..., 0] ** 2
        lasting[..., 0] = 0.0
        lasting[..., 1:] += (some[..., :-1, :] ** 2 @ a["shocks"][..., None])[..., 0]
        variances = noise + np.einsum("...i,...i", some @ a["cov"], some) + np.cumsum(lasting, axis=-1)
        unit, log = a["unit"][..., None], a["log"][..., None]
        rise = (rows[..., 1] * (a["mean"][..., 1] * a["sloped"])[..., None])[..., steps] * unit
        flat = ((rows @ a["mean"][..., None])[..., steps, 0] + effects) * unit - rise
        rise = np.where(a["straight"][..., None] & (rise > 0), np.log1p(np.abs(rise)), rise)
        means, flat = (np.exp(np.minimum(z, LARGEST_LOG), out=z, where=log) for z in (flat + rise, flat))
        units = unit * np.where(log, means, 1.0)
        return Views(
            a["weights"], means, flat, np.sqrt(variances[..., steps]) * units, doubts * units
        ), effects

    def forecast(self, steps: int, inputs: Inputs, alpha: float | None) -> tuple[Array, Faults]:
        """Return by series and step the mean, its error and, for an `alpha`, the limits."""
        (spread, watch), (ahead, is_open) = self._parts(), self.coming(steps)
        views, found = self._views(ahead)[0], np.zeros((len(self.names), steps, 4))
        centres, widths = (
            views.centre * is_open,
            views.widths(spread, watch.sizes(ahead), ahead, ahead) * is_open,
        )
        gaps, chances = np.zeros((2, *centres.shape))
        for k in np.flatnonzero(running := watch.state[:, judge.LENGTH] > 0):
            gaps[k], chances[k] = watch._replace(state=watch.state[k]).run(ahead)
        kinds = np.where(running, -1, 1) * self.arrays["freedom"][:, 0]
        for kind in np.unique(kinds):
            rows = kinds == kind
            bounds = {key: self.arrays[key][rows].repeat(steps) for key in ("floor", "least")}
            centre, width, gap, chance = (part[rows].ravel() for part in (centres, widths, gaps, chances))
            own = SpreadPredictive.of(
                centre, width, spread._replace(freedom=abs(kind), **bounds), gap, chance
            )
            figures = np.hstack([own.means, own.errors, *(own.limits(alpha) if alpha else [])])
            found[rows, :, : figures.shape[1]] = figures.reshape(rows.sum(), steps, -1)
        return found, {}

    def step(self, values: Array, inputs: Inputs) -> tuple[Self, Faults]:
        """Return the stack after the next date."""
        if self.closed[0]:
            return self.moved(), {}
        a, (spread, watch), (views, effects) = self.arrays, self._parts(), self._views(np.zeros(1, np.intp))
        y, centre, states = values[:, None], views.centre, watch.state.copy()
        given = np.hstack([y, spread.deviations(centre, y), views.doubt(spread), spread.profile[:, :1]])
        verdicts = np.array(
            [
                [judge.judge(state, watch.periods, *row)]
                for state, row in zip(states, given.tolist(), strict=True)
            ]
        )
        taken = (verdicts == judge.USUAL) | (verdicts == judge.RECURRING)

        def on_scale(levels: Array) -> Array:
            return np.asarray(
                np.where(a["log"], np.log(np.where(levels > 0, levels, np.nan)), levels) / a["unit"]
            )

        arrived, expected = spread.at(centre, states[:, judge.GAP, None]), views.means[..., 0]
        arrived = np.where(a["log"], np.maximum(arrived, LEAST_SHARE * expected), arrived)
        jumps = np.nan_to_num(on_scale(arrived) - on_scale(expected))
        jumps *= verdicts == judge.SHIFT
        mean, cov, kept = a["mean"].copy(), a["cov"].copy(), a["cov"].shape[-1]
        mean[..., 0] += jumps
        cov[..., :1, :1] += ((ROUGH * jumps) ** 2 * a["kalman"])[..., None, None]

        z = on_scale(within_reach(np.where(taken, y, np.nan), expected, a["log"]))
        errors = z - effects[..., 0] - np.sum(a["design"] * mean, axis=-1)
        shared = (cov @ a["design"][..., :kept, None])[..., 0]
        variances = np.sum(shared * a["design"][..., :kept], axis=-1) + a["noise"]
        gain = a["gain"].copy()
        gain[..., :kept] += shared / variances[..., None]
        learned = np.isfinite(errors) / variances
        cov -= learned[..., None, None] * shared[..., None] * shared[..., None, :]
        for _ in range(2):
            cov = _transited(a["bands"][..., None, :, :kept], cov).mT
        return self.moved(
            mean=_transited(a["bands"], mean + gain * np.nan_to_num(errors)[..., None]),
            cov=(cov + cov.mT) / 2 + a["shocks"][..., None] * np.eye(kept),
            watch=states,
            least=np.where(taken & (y < 0), -np.inf, a["least"]),
            profile=np.roll(a["profile"], -1, axis=1),
        ), {}
