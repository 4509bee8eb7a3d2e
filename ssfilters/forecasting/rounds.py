"""The rounds of `auto`'s fit: without the gross errors, and again once a member has judged the sample."""

import functools
from dataclasses import dataclass

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.structure import Structure
from ssfilters.forecasting.constant import GainSearch
from ssfilters.forecasting.evidence import Record, Sample
from ssfilters.forecasting.member import Member, Transform
from ssfilters.forecasting.selection import Selection
from ssfilters.forecasting.spread import Errors, Spread
from ssfilters.forecasting.watch.events import STORM, Events, Watch, find_events
from ssfilters.forecasting.watch.screen import gross_errors
from ssfilters.io.dates import DataNotice
from ssfilters.notices import notify

_LEAST_DATES = 6
# Members with less weight are left out.
_LEAST_WEIGHT = 0.005
# Errors have outgrown their expected size if they show one that is so many times as large.
_OUTGROWN = 1.5


@dataclass(frozen=True)
class Chosen:
    """The members that have weight, the best first. `remark` says why only one kind is kept."""

    sample: Sample
    records: list[Record]
    weights: Array
    remark: str

    @functools.cached_property
    def centres(self) -> Array:
        """The combined forecasts by origin and step."""
        return np.tensordot(self.weights, [record.forecasts for record in self.records], 1)

    def errors(self, watch: Watch | None) -> Errors:
        """Return all that the intervals are measured on."""
        sample, combined = self.sample, self.centres
        blind, sizes, raw = combined, np.ones_like(combined), sample.targets
        if len(sample.events.shifts):
            offsets = sample.events.offsets(transform := self.records[0].member.transform)
            coming = np.append(offsets[0], offsets[:-1])[sample.begin :, None] - sample.by_origin(offsets)
            blind = transform.back(transform.forward(combined, coming), 0.0)
        if watch and (logs := sample.events.logs) is not None:
            # A new size takes up to three values to show.
            later, steps = np.pad(logs[1:], (0, 3), "edge"), np.arange(sample.horizon)
            shown = sample.by_origin(np.maximum.reduce([later[:-2], later[1:-1], later[2:]]))
            sizes = np.maximum(
                watch.sizes(steps, logs[sample.begin :, None], STORM),
                watch.sizes(0 * steps, shown, STORM) / _OUTGROWN,
            )
            raw = sample.by_origin(sample.raw, np.nan)
        origins = sample.judged(self.records)
        return Errors._make(
            part[origins] for part in (combined, blind, sample.targets, raw, sizes, sample.recency)
        )


def is_plain(y: Array) -> bool:
    """Say whether nothing can be estimated from a series."""
    return bool(np.isfinite(y).sum() < _LEAST_DATES or np.nanmin(y) == np.nanmax(y))


def _plain_level(sample: Sample, name: object) -> Chosen:
    """Return the member of a series from which nothing can be estimated, and why."""
    values = sample.y[np.isfinite(sample.y)]
    search = GainSearch(Structure(False), np.isfinite(sample.y), 1)
    transform = Transform.of(sample.y, False, sample.x.shape[1])
    numbers = np.append(np.sqrt(0.5), search.start[1:])
    member = search.member(transform, np.nan_to_num(sample.y / transform.unit), numbers)
    if values.size == 1:
        member.fixed.matrices["obs_cov"][:] += values[0] ** 2
    why = (
        f"{name!r} is constant, so it is forecast to stay so, with no uncertainty."
        if values.size >= _LEAST_DATES
        else f"{name!r} has only {values.size} observation{'s' * (values.size > 1)}, so it is forecast by a "
        "level that takes up half of each innovation. The intervals are a rough guess."
    )
    notify(DataNotice(why))
    return Chosen(sample, [sample.record(member)], np.ones(1), why)


def _weighted(sample: Sample, records: list[Record]) -> tuple[list[Record], Array]:
    weights = np.exp(sample.scores(records))
    kept = [k for k in np.argsort(-weights, kind="stable") if weights[k] >= _LEAST_WEIGHT * weights.sum()]
    return [records[k] for k in kept], weights[kept] / weights[kept].sum()


def fit_members(
    y: Array, x: Array, fitted: int, periods: tuple[float, ...], horizon: int, gain_rules: bool, name: object
) -> tuple[Chosen, list[Member], Spread, Watch | None]:
    """Return the choice, its members after the last step, their intervals, and the watch that goes on.

    The first regressors are `fitted`, and any others are the almanac's.
    """
    period, plain = min(periods, default=1), is_plain(y)
    watched, whole = gain_rules and not plain, int(period) if period == int(period) else 1

    def choose(events: Events) -> Chosen:
        sample = Sample(y, x, horizon, period, events)
        if plain or np.nanmin(sample.y) == np.nanmax(sample.y):
            return _plain_level(sample, name)
        selection = Selection(sample, periods, gain_rules, fitted)
        return Chosen(sample, *_weighted(sample, selection.records()), selection.remark)

    chosen = choose(Events(gross := gross_errors(y, periods) if watched else np.zeros(y.size, bool)))
    spread, pilot = Spread.measure(chosen.sample.y, chosen.errors(None), whole, None), chosen.records[0]
    if not watched:
        return chosen, [record.last for record in chosen.records], spread, None
    data = np.vstack([y, *pilot.member.transform.effect(x), np.resize(spread.profile, y.size)])
    events, watch = find_events(
        pilot.member, pilot.last, pilot.first, data, gross, spread.power, spread.floor
    )
    if len(events.shifts) or (events.aside != gross).any():
        chosen = choose(events)
        watch = watch.refitted(pilot.last, chosen.records[0].last)
    # The intervals go by the size of the combination's errors, which may be far below the pilot's.
    origins = chosen.sample.judged(chosen.records)
    data[0], first = chosen.sample.y, min(chosen.sample.begin + origins.start, y.size)
    data[1, first:], data[2] = (
        chosen.centres[origins, 0],
        pilot.member.transform.in_units(data[2], np.nan_to_num(y)),
    )
    watch, logs = watch.resized(data[:, first:].copy(), spread.power, spread.floor)
    chosen.sample.events = events._replace(logs=np.append(np.full(first, watch.overall), logs))
    members = [chosen.sample.tempered(record.last) for record in chosen.records]
    return chosen, members, Spread.measure(chosen.sample.y, chosen.errors(watch), whole, spread), watch
