"""Which members `auto` fits. One tries each transform and set of seasons, and more follow if it holds up."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.structure import Structure, default_harmonics, shared_structure
from ssfilters.forecasting.almanac.effects import COLUMNS
from ssfilters.forecasting.coefficients import CoefficientErrors
from ssfilters.forecasting.constant import GainSearch
from ssfilters.forecasting.evidence import Record, Sample, is_short
from ssfilters.forecasting.kalman import START, TRENDS, Fitted, TrendSearch, trend_search
from ssfilters.forecasting.member import Member, Transform

Periods = tuple[float, ...]
# A gain that drifts, and an autoregression, cannot show in fewer dates.
_DATES_TO_ADAPT, _DATES_FOR_LAG = 100, 60
# What a scaled or an adaptive gain must win by in BIC, and the lead in log score past which growth compounds.
_GAIN_MARGIN, _DECISIVE = 10.0, 100.0
# A group whose first member trails by so much in log weight is dropped.
_HOPELESS = 3.5
# Seasons are dropped if they lose so much in log score.
_NO_SEASON = 5.0
# A level stands still if its forecasts' variance grows by less than this factor over so many steps.
_STILL, _STILL_STEPS = 1.2, 6
# From this share of zeros, a series takes these gains. The slowest needs a long series.
_INTERMITTENT, _SLOW_GAINS = 0.2, (0.03, 0.1, 0.15, 0.2)
_QUICK = 0.7
# Parameters are fitted on at most so many of the last dates, or five of the longest cycles.
_FITTED_DATES = 3000
# The counts of harmonics that a season is tried with, if it is longer than a week of hours.
_LONG_SEASON, _HARMONICS = 168, (4, 12, 36, 84)


class _Group(NamedTuple):
    transform: Transform
    periods: Periods


def is_intermittent(y: Array) -> bool:
    """Say whether a series that is never negative has many zeros after its first other value."""
    values = y[np.isfinite(y)]
    return bool(values.min() == 0 and np.mean(values[np.argmax(values > 0) :] == 0) >= _INTERMITTENT)


class Selection:
    """Without `gain_rules`, all members have Kalman's gain. `remark` says why only one kind is kept.

    The first regressors are `fitted`, and any others are the almanac's.
    """

    def __init__(self, sample: Sample, periods: Periods, gain_rules: bool, fitted: int) -> None:
        self._fitted = fitted
        self._sample, self._periods, self._gain_rules = sample, periods, gain_rules
        self._seen = np.isfinite(sample.y)
        self._trend_search = functools.cache(trend_search)
        self._searches, self._dates = functools.cache(self._search), functools.cache(self._fitted_dates)
        self._numbers: dict[tuple[Periods, bool], Array] = {}
        self._drifts: dict[tuple[bool, Periods], Fitted] = {}
        self.remark = ""

    def _has_covariance(self, periods: Periods) -> bool:
        return is_short(periods) or not self._gain_rules

    def _z(self, transform: Transform) -> Array:
        return self._sample.z(transform)

    def _filled(self, transform: Transform) -> Array:
        """Return z with zeros at its gaps."""
        return np.where(np.isnan(z := self._z(transform)), 0.0, z)

    def _fitted_dates(self, periods: Periods) -> slice:
        """Return the dates that parameters are fitted on."""
        dates = slice(-max(_FITTED_DATES, math.ceil(5 * max(periods, default=0))), None)
        return dates if self._seen[dates].mean() >= 0.5 else slice(None)

    def _trends(self, trend: str, group: _Group) -> tuple[TrendSearch, Array]:
        """Return the search of a Kalman filter, and the values that it fits."""
        z = self._z(group.transform)[self._dates(group.periods)]
        return self._trend_search(trend, group.periods, z.size), z

    def _search(self, periods: Periods, lagged: bool) -> tuple[GainSearch, slice]:
        """Return the search of a constant gain, with the harmonics that suit, and the dates that it fits."""
        dates = self._dates(periods)

        def search(harmonics: list[int]) -> GainSearch:
            form = shared_structure(True, periods, tuple(harmonics), int(lagged))
            return GainSearch(form, self._seen[dates], self._sample.horizon)

        harmonics = [default_harmonics(period) for period in periods]
        for k in (k for k, period in enumerate(periods) if period > _LONG_SEASON):
            z = self._filled(Transform.of(self._sample.y, False, self._sample.x.shape[1]))[dates]
            tries = [
                search([*harmonics[:k], n, *harmonics[k + 1 :]]) for n in _HARMONICS if n <= harmonics[k]
            ]
            harmonics = list(min(tries, key=lambda tried: tried.loss(z, tried.start)).form.harmonics)
        return search(harmonics), dates

    def _constant(self, group: _Group, lagged: bool) -> Member:
        (search, dates), z = self._searches(group.periods, lagged), self._filled(group.transform)
        start = self._numbers.get(key := (group.periods, lagged))
        self._numbers[key] = numbers = search.fit(z[dates], start)
        if len(z[dates]) < len(z):
            search = GainSearch(search.form, self._seen, self._sample.horizon)
        return search.member(group.transform, z, numbers)

    def with_regressors(self, transform: Transform) -> Transform:
        """Return it with the β of least squared error up to the horizon, under a constant gain."""
        if self._fitted < self._sample.x.shape[1]:
            year, holiday, doubt = self._fitted + COLUMNS * transform.log + np.arange(COLUMNS)
            transform.coefficients[[year, holiday]] = 1 / transform.unit
            transform = transform._replace(doubt=int(doubt))
        x, y = self._sample.x[:, : self._fitted], self._filled(transform)
        if not x.size:
            return transform
        search, dates = self._searches(self._periods, self._seen.sum() >= _DATES_FOR_LAG)
        sizes, numbers = np.abs(x[self._seen]).max(axis=0), search.start
        for last in (False, True):
            errors = np.column_stack(
                [search.errors(v[dates] * self._seen[dates], numbers) for v in (y, *(x / sizes).T)]
            )
            weights = np.linalg.pinv(errors[:, 1:], 1e-7) / sizes[:, None]
            slopes = weights @ errors[:, 0]
            rest = ((y - x @ slopes) * self._seen)[dates]
            numbers = numbers if last else search.fit(rest, None)
        loadings, seen = search.loadings(weights, rest, numbers), self._seen
        size = 1 / transform.unit if transform.log else float(np.abs(y).max())
        found = CoefficientErrors.of(slopes, loadings, y[seen], x[seen], self._sample.horizon, size)
        slopes = np.append(slopes, transform.coefficients[self._fitted :])
        return transform._replace(coefficients=slopes, errors=found)

    def _leader(self, group: _Group) -> Record:
        if not self._has_covariance(group.periods):
            return self._sample.record(self._constant(group, True))
        search, z = self._trends("drift", group)
        drift = search.fit(group.transform, z, START)
        self._drifts[group.transform.log, group.periods] = drift
        return self._sample.record(drift.member)

    def _best_gain(self, search: TrendSearch, z: Array, fit: Fitted) -> Fitted:
        """Return the fit with another gain rule, if one clearly beats Kalman's."""
        rivals, dates = [], int(self._seen.sum())
        # With a variance of noise left to give up, κ lies on a ridge and has nothing to add.
        if fit.variances[0] < 0.05 * START[0]:
            rivals.append(search.fit(fit.transform, z, fit.variances, free_kappa=True))
        if dates >= _DATES_TO_ADAPT and not search.periods:
            rivals.append(search.adapt(z, fit))
        best = max(rivals, key=lambda rival: rival.llf, default=fit)
        return best if rivals and 2 * (best.llf - fit.llf) > math.log(dates) + _GAIN_MARGIN else fit

    def _others(self, group: _Group) -> Iterator[Member]:
        """Yield all the members of a group whose leader has a covariance."""
        drift = self._drifts[group.transform.log, group.periods]
        # The drift has no variance of the slope to start from.
        start = np.where([True, True, False, True], drift.variances, START)
        # A constant gain damps its slope too, and a season is seldom all that moves.
        spared = ("damped trend", *["level"] * bool(group.periods)) if self._gain_rules else ()
        for trend in (trend for trend in TRENDS if trend not in spared):
            search, z = self._trends(trend, group)
            fit = drift if trend == "drift" else search.fit(group.transform, z, start)
            # A gain below 1 would only give the walk its noise back, which is the drift.
            best = self._best_gain(search, z, fit) if self._gain_rules and trend != "walk" else fit
            yield best.member
        if self._gain_rules:
            for lagged in (False, True)[: 1 + (self._seen.sum() >= _DATES_FOR_LAG)]:
                if self._seen.sum() - Structure(True, group.periods).start_dates >= self._sample.horizon + 2:
                    yield self._constant(group, lagged)

    def _set_level(self, transform: Transform, gain: float) -> Member:
        z, search = self._filled(transform), GainSearch(shared_structure(False), self._seen, 1)
        member = search.member(transform, z, np.append(math.sqrt(gain), search.start[1:]))
        member.fixed.start.moments.mean[0] = z[self._seen][: round(1 / gain)].mean()
        return replace(member, name=f"constant level {gain:g}")

    def _slow_levels(self, transform: Transform) -> Iterator[Member]:
        """Yield levels with set gains. A few rare events cannot estimate one."""
        long = self._seen.sum() >= _DATES_TO_ADAPT
        yield from (self._set_level(transform, gain) for gain in _SLOW_GAINS[not long :])
        if long:
            yield self._constant(_Group(transform, ()), True)

    def _hopeful(self, leaders: list[Record], final: bool) -> list[Record]:
        scores, origins = self._sample.scores(leaders), self._sample.judged(leaders)
        llf = {(r.member.transform.log, r.member.periods): r.densities[origins].sum() for r in leaders}
        plain = [total for (_, periods), total in llf.items() if not periods]
        seasonal = [total for (_, periods), total in llf.items() if periods]
        # A season's prior must not keep one that is not there.
        if final and plain and seasonal and max(seasonal) < max(plain) - _NO_SEASON:
            return self._hopeful([record for record in leaders if not record.member.periods], final)
        return [record for record, score in zip(leaders, scores, strict=True) if score > -_HOPELESS]

    def records(self) -> list[Record]:
        """Fit the members."""
        y, count = self._sample.y, self._sample.x.shape[1]
        plain = self.with_regressors(Transform.of(y, False, count))
        options = [self._periods[:k] for k in range(len(self._periods) + 1)]
        leaders = [self._leader(_Group(plain, periods)) for periods in options]
        if self._gain_rules and is_intermittent(y):
            none, *seasonal = (r.densities[self._sample.judged(leaders)].sum() for r in leaders)
            if max(seasonal, default=none) < none + _GAIN_MARGIN:
                self.remark = "Many values are zero, so slow levels are used, with no slope."
                return [self._sample.record(member) for member in self._slow_levels(plain)]
        leaders = self._hopeful(leaders, False)
        if np.nanmin(self._sample.raw) > 0:
            log = self.with_regressors(Transform.of(y, True, count))
            logs = [self._leader(_Group(log, record.member.periods)) for record in leaders]
            # With a season, the logarithm wins by its swings, which says little of how the trend will go on.
            origins = self._sample.judged(leaders + logs)
            lead = logs[0].densities[origins].sum() - leaders[0].densities[origins].sum()
            if lead > _DECISIVE and not any(record.member.periods for record in logs):
                leaders, logs = [], [self._leader(_Group(log._replace(compounds=True), ()))]
            leaders += logs
        records: list[Record] = []
        for leader in self._hopeful(leaders, True):
            group = _Group(leader.member.transform, leader.member.periods)
            members = self._others(group) if self._has_covariance(group.periods) else [leader.member]
            records += (
                leader if member is leader.member else self._sample.record(member) for member in members
            )
        if self._gain_rules:
            # Every fitted gain suits the sample's stormiest spell, and may be far too slow once that is over.
            records.append(
                self._sample.record(replace(self._set_level(plain, _QUICK), kind="constant level"))
            )
        return self._narrowed(records)

    def _narrowed(self, records: list[Record]) -> list[Record]:
        """Keep the members of one kind, where past forecasts cannot show that the others are wrong."""
        best, origins = (
            records[int(self._sample.scores(records).argmax())].member,
            self._sample.judged(records),
        )
        plain = [record for record in records if not record.member.periods]
        levels, drifts = ([r for r in plain if r.member.kind == kind] for kind in ("level", "drift"))
        if levels and not best.periods:
            level, drift = (max(kind, key=lambda r: r.densities[origins].sum()) for kind in (levels, drifts))
            first, *_, later = level.last.variances(_STILL_STEPS)
            if later < _STILL * first and level.densities[origins].sum() > drift.densities[origins].sum():
                self.remark = "The series stays about one level, so no slope is used."
                return levels
        return records
