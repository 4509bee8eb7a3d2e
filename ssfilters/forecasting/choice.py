"""A forecast with no choices to make."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilters.arrays import Array
from ssfilters.core.structure import Structure
from ssfilters.forecasting.almanac.year import YEAR
from ssfilters.forecasting.calendar import Steps, usual_horizon
from ssfilters.forecasting.combination import Combination
from ssfilters.forecasting.constant import GainSearch
from ssfilters.forecasting.counts import count_results
from ssfilters.forecasting.evidence import Record, Sample, is_short
from ssfilters.forecasting.member import Transform
from ssfilters.forecasting.reasons import explain
from ssfilters.forecasting.regressors import Regressors, aligned
from ssfilters.forecasting.results import AutoResults, AutoSettings, Past
from ssfilters.forecasting.selection import Selection
from ssfilters.forecasting.spread import Errors, Spread
from ssfilters.forecasting.watch.events import Events, Watch, find_events
from ssfilters.forecasting.watch.screen import gross_errors
from ssfilters.io.dates import DataNotice, date_text, step_days
from ssfilters.io.frames import as_pandas, indexed_by_date
from ssfilters.io.seasons import calendar_periods
from ssfilters.models.base import as_endog
from ssfilters.models.structural import as_periods
from ssfilters.notices import notify

_LEAST_DATES, _OUTGROWN = 6, 1.5
# Members with less weight are left out, and no gain is fitted for more steps than this.
_LEAST_WEIGHT, _LONGEST_HORIZON = 0.005, 500


def _as_series(y: ArrayLike | pd.Series | pd.DataFrame) -> pd.Series:
    y = indexed_by_date(y)
    data = pd.DataFrame(as_endog(y))
    if data.shape[1] > 1:
        raise ValueError(f"auto takes one series, not {data.shape[1]}. Use fit_many(frame, model='auto').")
    series = data.iloc[:, 0].rename(
        getattr(y, "name", None) or (data.columns[0] if hasattr(y, "columns") else "y")
    )
    if isinstance(series.index, pd.DatetimeIndex | pd.PeriodIndex) and series.index.has_duplicates:
        raise ValueError(f"The date {date_text(series.index[series.index.duplicated()][0])} occurs twice.")
    if np.isinf(series).any():
        raise ValueError(f"{series.name!r} is infinite at {date_text(series.index[np.isinf(series)][0])}.")
    if not series.count():
        raise ValueError(f"{series.name!r} has no observations: all its values are missing.")
    if isinstance(series.index, pd.DatetimeIndex) and series.index.freq is None:
        notify(
            DataNotice(
                "The dates are uneven. Each row counts as one step, and forecasts are labelled by position."
            )
        )
    return series


def _asked_periods(period: float | Sequence[float] | None, dates: pd.Index) -> list[float]:
    given = np.array(period, object, ndmin=1)
    return sorted(calendar_periods(dates) if period is None else as_periods(given[given != 1].tolist()))


def _can_show(y: Array, period: float) -> bool:
    """Say whether there are two cycles of a season, with a value at every place in a short one."""
    seen = np.flatnonzero(np.isfinite(y))
    whole = not is_short((period,)) or np.unique(seen % period).size == period
    return bool(seen.size >= 2 * period and whole)


def _usable_periods(y: Array, steps: Steps, asked: list[float]) -> tuple[dict[float, float], list[float]]:
    """Return each usable season's length in dates by that in open steps, and the seasons that lack data."""
    lengths = {period: length for period in asked if (length := steps.open_period(period)) >= 2}
    usable = {n: period for period, n in lengths.items() if _can_show(y, n)}
    return usable, [period for period in lengths if period not in usable.values()]


def _year(dates: pd.Index, periods: dict[float, float]) -> float:
    """Return the season that is a year of days or finer steps, or 0. A filter would need too many states."""
    days = (
        step_days(dates)
        if getattr(dates, "freq", None) is not None and not isinstance(dates, pd.TimedeltaIndex)
        else math.inf
    )
    return max(
        (period for period in periods.values() if days <= 1.5 and abs(period * days / YEAR - 1) < 0.01),
        default=0,
    )


def _usable_horizon(horizon: int, y: Array, periods: Iterable[float]) -> int:
    """Return no more steps than leave some origins after the first cycle."""
    spare = int(np.isfinite(y).sum()) - Structure(True, tuple(periods)).start_dates
    return max(min(horizon, spare * 3 // 4, _LONGEST_HORIZON), 1)


def _plain_level(sample: Sample, name: object) -> tuple[list[Record], Array, str]:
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
    return [sample.record(member)], np.ones(1), why


def _weighted(sample: Sample, records: list[Record]) -> tuple[list[Record], Array]:
    weights = np.exp(sample.scores(records))
    kept = [k for k in np.argsort(-weights, kind="stable") if weights[k] >= _LEAST_WEIGHT * weights.sum()]
    return [records[k] for k in kept], weights[kept] / weights[kept].sum()


def _errors(sample: Sample, records: list[Record], weights: Array, watch: Watch | None) -> Errors:
    origins, logs = sample.judged(records), sample.events.logs
    combined = blind = np.tensordot(weights, [record.forecasts for record in records], 1)
    if len(sample.events.shifts):
        transform = records[0].member.transform
        offsets = sample.events.offsets(transform)
        coming = np.append(offsets[0], offsets[:-1])[sample.begin :, None] - sample.by_origin(offsets)
        blind = transform.back(transform.forward(combined, coming), 0.0)
    sizes = np.ones_like(combined)
    if watch and logs is not None:
        # Errors that outgrew a calm spell are measured against the size that they showed.
        later = np.pad(logs[1:], (0, 3), "edge")
        shown = sample.by_origin(np.maximum.reduce([later[:-2], later[1:-1], later[2:]]))
        steps, known = np.arange(sample.horizon), logs[sample.begin :, None]
        sizes = np.maximum(watch.sizes(steps, known), watch.sizes(0 * steps, shown) / _OUTGROWN)
    raw = sample.by_origin(sample.raw, np.nan) if watch else sample.targets
    return Errors._make(
        part[origins] for part in (combined, blind, sample.targets, raw, sizes, sample.recency)
    )


def _unseen_places(y: Array, periods: dict[float, float]) -> list[str]:
    """Warn if some places in the shortest season have no value at all."""
    length = min(periods, default=1)
    if length != int(length) or not (
        count := int(length) - np.unique(np.flatnonzero(np.isfinite(y)) % length).size
    ):
        return []
    text = f"{count} of every {length:g} steps have never had a value, so their forecasts mean nothing."
    notify(DataNotice(text))
    return [text]


def auto(
    y: ArrayLike | pd.Series | pd.DataFrame,
    period: float | Sequence[float] | None = None,
    *,
    gain_rules: bool = True,
    horizon: int | None = None,
    exog: Any = None,
    holidays: str | Iterable[Any] | None = None,
) -> AutoResults:
    """Fit several filters, and weigh each by how it would have forecast the series.

    A series that is never negative gets no negative forecast or limit. Whole numbers with many zeros and
    no season are forecast as counts, with whole-number limits.

    Parameters
    ----------
    y
        One series. NaN marks a missing value. Its dates may be text, a column, or out of order.
    period
        The lengths of the seasons to try, or 1 for none. By default the day, week and year of the dates.
    gain_rules
        Whether to try constant, robust, scaled and adaptive gains. False leaves Kalman filters, fitted for
        one step, which are slow for a long season.
    horizon
        How many steps ahead matter. Gains, weights and intervals are fitted for those, and a forecast may
        go further. By default 6 years, 8 quarters, 18 months, 13 weeks, or two of the shortest cycles.
    exog
        Regressors, a row for each date. Dated rows after the series serve for forecasts.
    holidays
        A country or region, such as `"US"` or `"AU-VIC"`, a calendar of the `holidays` package, or a list
        of days that includes future ones.

    Returns
    -------
    AutoResults
        The choices with their reasons, and the combined forecast.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> results = ssf.auto(ssf.datasets.load("air_passengers"))
    >>> results.period
    12
    >>> results.get_forecast(3).conf_int().shape
    (3, 2)
    """
    if horizon is not None and (not isinstance(horizon, int | np.integer) or horizon < 1):
        raise ValueError(f"horizon must be a whole number of steps, at least 1, not {horizon!r}.")
    y, exog = as_pandas(y), as_pandas(exog)
    series = _as_series(y)
    asked = _asked_periods(period, series.index)
    frame = pd.DataFrame(index=series.index) if exog is None else aligned(exog, y, series)
    regressors, dated = Regressors.of(frame, isinstance(exog, pd.Series | pd.DataFrame), holidays, series)
    steps, ticks = Steps.of(series, asked)
    values, x = steps.place(ticks, series.to_numpy(), np.nan), steps.place(ticks, dated, 0.0)
    periods, short = _usable_periods(values, steps, asked)
    settings = AutoSettings(asked, gain_rules, horizon, None if exog is None else frame, holidays)
    if gain_rules and (
        counted := count_results(series, values, x, ticks, steps, regressors, periods, settings)
    ):
        return counted
    year = _year(series.index, periods)
    if year or (regressors.holidays and regressors.holidays.days <= 1.5):
        regressors, x = regressors.with_almanac(series.where(steps.positions(ticks)[1]), dated, bool(year))
        x, periods = steps.place(ticks, x, 0.0), {n: p for n, p in periods.items() if p != year}
    period_, fitted = min(periods, default=1), len(regressors.names)
    steps_ahead = _usable_horizon(horizon or usual_horizon(asked), values, periods)
    plain = np.isfinite(values).sum() < _LEAST_DATES or np.nanmin(values) == np.nanmax(values)
    watched, whole = gain_rules and not plain, int(period_) if period_ == int(period_) else 1
    gross = gross_errors(values, periods) if watched else np.zeros(values.size, bool)

    def chosen(events: Events) -> tuple[Sample, list[Record], Array, str]:
        sample = Sample(values, x, steps_ahead, period_, events)
        if plain or np.nanmin(sample.y) == np.nanmax(sample.y):
            return sample, *_plain_level(sample, series.name)
        selection = Selection(sample, tuple(periods), gain_rules, fitted)
        return sample, *_weighted(sample, selection.records()), selection.remark

    sample, records, weights, remark = chosen(Events(gross))
    spread, watch = Spread.measure(sample.y, _errors(sample, records, weights, None), whole, None), None
    if watched:
        pilot = records[0]
        data = np.vstack([values, *pilot.member.transform.effect(x), np.resize(spread.profile, values.size)])
        events, watch = find_events(pilot.member, pilot.first, data, gross, spread.power, spread.floor)
        if len(events.shifts) or (events.aside != gross).any():
            sample, records, weights, remark = chosen(events)
        sample.events = events
        spread = Spread.measure(sample.y, _errors(sample, records, weights, watch), whole, spread)
    combination = Combination(
        steps,
        regressors,
        [sample.tempered(record.last) if watched else record.last for record in records],
        weights,
        spread,
        watch,
    )

    # A longer season that the dates only suggest is not missed.
    short = [p for p in short if period is not None or p == asked[0]]
    reasons = [remark] if plain else explain(combination, periods, short, sample.horizon, remark, gain_rules)
    if year and regressors.almanac:
        reasons.append(
            f"A season of {year:g} "
            + ("is taken from the earlier years." if regressors.almanac.has_year else "is not used.")
        )
    positions, is_open = steps.positions(ticks)
    reasons += sample.events.describe(series.index[is_open], positions[is_open], watch)
    reasons += _unseen_places(values, periods)
    past = Past(
        [r.member for r in records],
        values,
        x,
        ticks,
        max(r.first for r in records),
        periods,
        sample.events,
        year,
    )
    return AutoResults(series, reasons, combination, past, settings)
