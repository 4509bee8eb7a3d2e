"""How each member would have forecast the end of the sample, and the weight that this earns it.

The constants were chosen on the M1 and Tourism competitions, car parts, and M4's weekly and hourly series.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.algorithm import Detail
from ssfilters.forecasting.member import Member, Transform
from ssfilters.forecasting.reuse import borrowed_run
from ssfilters.forecasting.watch.events import Events
from ssfilters.kernels.update import DIFFUSE

# The log of each kind's weight before any evidence, and what a logarithm and a season add.
_PRIORS = {
    "level": -3.0,
    "walk": -1.6,
    "drift": -0.2,
    "damped trend": -2.8,
    "trend": -1.9,
    "constant level": -5.0,
    "constant": -1.0,
    "constant ar": -0.9,
}
_LOG, _SEASON = -0.75, 2.0
# A constant gain that stands in for all the trends has about their joint weight.
_ALONE = 1.5
# Past this period, or with several, a covariance costs too much for what it adds.
_SHORT_SEASON = 13
# The powers of the error up to the horizon, of the one-step error and of the density in a weight, with 50
# origins, and how they grow with more. They are far below a likelihood's, as averaging beats picking.
_POWERS, _GROWTH = np.array([0.5, 3.0, 0.35]), np.array([0.75, 0.25, 0.5])
_ORIGINS, _SPELL = 600, 12
# A boom seldom lasts: no slope is forecast beyond so many times the median change of so many last values.
_STEEPEST, _RECENT = 3.0, 30


def is_short(periods: tuple[float, ...]) -> bool:
    """Say whether members with a covariance take these seasons."""
    return all(period == int(period) <= _SHORT_SEASON for period in periods) and len(periods) < 2


class Record(NamedTuple):
    """A member at the first date and after the last, with what it made of the last origins.

    `forecasts` are by origin and step, in the series' units. `first` is the first date that it can predict.
    """

    member: Member
    last: Member
    first: int
    forecasts: Array
    densities: Array


class Sample:
    """The series and its regressors on even steps, and the values that its last origins' forecasts aim at.

    `y` and the `targets` lack the values that the `events` set aside, and the members see no shifts.
    """

    def __init__(self, raw: Array, x: Array, horizon: int, period: float, events: Events) -> None:
        self.raw, self.x, self.horizon, self.events = raw, x, horizon, events
        self.y = y = np.where(events.aside, np.nan, raw)
        self.begin = max(len(y) - max(_ORIGINS, 4 * horizon, min(round(3 * period), 5 * _ORIGINS)), 0)
        self._steps = np.add.outer(np.arange(self.begin, len(y)), np.arange(horizon))
        self.targets = self.by_origin(y, np.nan)
        self._scaled: dict[tuple[bool, float, bytes], tuple[Array, Array, Array]] = {}
        ages = np.arange(len(self.targets))[::-1, None]
        # An error counts half once it is a third of the sample old.
        self.recency = 0.5 ** (ages / max(len(y) / 3, 2 * horizon))

    def by_origin(self, values: Array, beyond: float = 0.0) -> Array:
        """Return figures of each step by the last origins and the steps ahead."""
        return np.asarray(np.append(values, np.full(self.horizon, beyond))[self._steps])

    def _on_scale(self, transform: Transform) -> tuple[Array, Array, Array]:
        if (key := (transform.log, transform.unit, transform.coefficients.tobytes())) not in self._scaled:
            effect = transform.effect(self.x)[0] - self.events.offsets(transform)
            self._scaled[key] = transform.forward(self.y, effect), effect, self.by_origin(effect)
        return self._scaled[key]

    def z(self, transform: Transform) -> Array:
        """Return the series on a member's scale. It must not be changed."""
        return self._on_scale(transform)[0]

    def effect(self, transform: Transform) -> Array:
        """Return what the regressors and the shifts add to that."""
        return self._on_scale(transform)[1]

    def record(self, member: Member) -> Record:
        """Run a member over the sample."""
        (z, _, effects), going, first = self._on_scale(member.transform), member, member.fixed.burn
        for dates in (slice(0, self.begin), slice(self.begin, len(z)))[not self.begin :]:
            run = (
                borrowed_run(going.fixed, z[dates])
                if dates.stop == len(z)
                else going.run(z[dates], Detail.INNOVATIONS)
            )
            going, count = going.after(run), dates.stop - dates.start
            if (learning := np.flatnonzero(run.history.kinds[:count] == DIFFUSE)).size:
                first = max(first, dates.start + int(learning[-1]) + 1)
        forecasts = member.forecasts(run.history.predicted_states[:count], effects)
        stretch = member.transform.unit * (self.y[self.begin :] if member.transform.log else 1.0)
        densities = np.where(
            np.isfinite(z[self.begin :]), run.history.densities[:count] - np.log(stretch), 0.0
        )
        return Record(member, going, first, forecasts, densities)

    def tempered(self, last: Member) -> Member:
        """Return a member after the last date, with a slope that the recent changes make likely."""
        if "trend" not in last.parts or last.transform.compounds:
            return last
        state, (log, unit, *_) = last.fixed.start.moments.mean, last.transform
        slope = (
            abs(state[1])
            * unit
            * (last.transform.back(state[0], self.effect(last.transform)[-1]) if log else 1.0)
        )
        return (
            last.at(last.states(np.array([self._steepest / slope]))[0])
            if slope > self._steepest > 0
            else last
        )

    @functools.cached_property
    def _steepest(self) -> float:
        recent = self.y[np.isfinite(self.y)][-max(4 * self.horizon, _RECENT) :]
        return _STEEPEST * float(np.median(np.abs(np.diff(recent))))

    def judged(self, records: Sequence[Record]) -> slice:
        """Return the origins from which all these members can forecast."""
        return slice(max(max(record.first for record in records) - self.begin, 0), None)

    def scores(self, records: Sequence[Record]) -> Array:
        """Return the log of each member's weight, less that of the best."""
        scores = np.array([_prior(record.member) for record in records])
        origins = self.judged(records)
        if count := np.isfinite(self.targets[origins, 0]).sum():
            errors = np.fmax(np.abs(self.targets[origins] - [r.forecasts[origins] for r in records]), 0.0)
            # Rounding must not tell exact forecasts apart.
            errors += 1e-12 * np.nanmean(np.abs(self.targets[origins])) + 1e-300
            # Each spell has its own size of errors, so that a stormy one does not outweigh the others.
            seen, recency = np.isfinite(self.targets[origins]) * 1.0, self.recency[origins]
            spells = np.append(0, np.flatnonzero(seen[:, 0])[-_SPELL : _SPELL - 1 : -_SPELL][::-1])
            losses = [-np.array([record.densities[origins].sum() for record in records]) / count]
            for sizes, worth in (
                (errors[..., 0], seen[:, 0]),
                (errors.sum(axis=2), (seen * recency).sum(axis=1)),
            ):
                shares = np.add.reduceat(worth, spells)
                losses.insert(0, np.log(np.add.reduceat(sizes, spells, axis=1)) @ shares / shares.sum())
            scores -= _POWERS * (count / 50) ** _GROWTH @ np.array(losses)
        return np.asarray(scores - scores.max())


def _prior(member: Member) -> float:
    extras = _LOG * member.transform.log + _SEASON * bool(member.periods)
    alone = member.kind.startswith("constant") and not is_short(member.periods)
    return _PRIORS[member.kind] + extras + _ALONE * alone
