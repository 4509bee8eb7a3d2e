"""A forecast with no choices to make."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilters.arrays import Array
from ssfilters.core.structure import Structure
from ssfilters.forecasting.calendar import Steps, usual_horizon
from ssfilters.forecasting.combination import Combination
from ssfilters.forecasting.constant import GainSearch
from ssfilters.forecasting.counts import count_results
from ssfilters.forecasting.evidence import Record, Sample, is_short, spikes
from ssfilters.forecasting.member import Transform
from ssfilters.forecasting.reasons import explain
from ssfilters.forecasting.regressors import Regressors, aligned
from ssfilters.forecasting.results import AutoResults, AutoSettings, Past
from ssfilters.forecasting.selection import Selection
from ssfilters.forecasting.spread import Spread
from ssfilters.io.dates import DataNotice, date_text
from ssfilters.io.frames import as_pandas, indexed_by_date
from ssfilters.io.seasons import calendar_periods
from ssfilters.models.base import as_endog
from ssfilters.models.structural import as_periods
from ssfilters.notices import notify

_LEAST_DATES = 6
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


def _can_show(y: Array, period: float, shortest: bool) -> bool:
    """Say whether there are two cycles of a season, with a value at every place in a short one."""
    seen = np.flatnonzero(np.isfinite(y))
    whole = not is_short((period,)) or np.unique(seen % period).size == period
    return bool(seen.size >= 2 * period + 3 * shortest and whole)


def _usable_periods(y: Array, steps: Steps, asked: list[float]) -> tuple[dict[float, float], list[float]]:
    """Return each usable season's length in dates by that in open steps, and the seasons that lack data."""
    lengths = {period: length for period in asked if (length := steps.open_period(period)) >= 2}
    usable = {n: period for k, (period, n) in enumerate(lengths.items()) if _can_show(y, n, k == 0)}
    return usable, [period for period in lengths if period not in usable.values()]


def _usable_horizon(horizon: int, y: Array, periods: Iterable[float]) -> int:
    """Return no more steps than leave some origins after the first cycle."""
    spare = int(np.isfinite(y).sum()) - Structure(True, tuple(periods)).start_dates
    return max(min(horizon, spare * 3 // 4, _LONGEST_HORIZON), 1)


def _plain_level(sample: Sample, name: object) -> tuple[list[Record], str]:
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
    return [sample.record(member)], why


def _weighted(sample: Sample, records: list[Record]) -> tuple[list[Record], Array]:
    weights = np.exp(sample.scores(records))
    kept = [k for k in np.argsort(-weights, kind="stable") if weights[k] >= _LEAST_WEIGHT * weights.sum()]
    return [records[k] for k in kept], weights[kept] / weights[kept].sum()


def _spread(sample: Sample, records: list[Record], weights: Array, period: float) -> Spread:
    origins = sample.judged(records)
    combined = np.tensordot(weights, [record.forecasts[origins] for record in records], 1)
    whole = int(period) if period == int(period) else 1
    return Spread.measure(sample.y, sample.targets[origins], combined, sample.recency[origins], whole)


def _doubt(sample: Sample, records: list[Record], weights: Array, spread: Spread, shared: bool) -> float:
    """Return the width at which the intervals hold an outlier at the end, and also what was expected instead.

    If the members have `shared` the innovation, the centre lies between the two.
    """
    expected = weights @ np.array([record.forecasts[-2:, 0] for record in records])
    surprise = np.nanmax(np.abs(spread.deviations(expected, sample.y[-2:])), initial=0.0)
    return float(surprise / 2 * (0.7 if shared else 1.0))


def _describe_spikes(dates: pd.Index, last: object) -> list[str]:
    listed = ", ".join(map(date_text, dates[-3:])) + f", and {len(dates) - 3} earlier" * (len(dates) > 3)
    doubt = " It is too early to tell if the last will stay, so the intervals allow for it." * (last in dates)
    return [f"Outliers are left out: {listed}.{doubt}"] * bool(len(dates))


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
    regressors, x = Regressors.of(frame, isinstance(exog, pd.Series | pd.DataFrame), holidays, series)
    steps, ticks = Steps.of(series, asked)
    values, x = steps.place(ticks, series.to_numpy(), np.nan), steps.place(ticks, x, 0.0)
    periods, short = _usable_periods(values, steps, asked)
    settings = AutoSettings(asked, gain_rules, horizon, None if exog is None else frame, holidays)
    if gain_rules and (
        counted := count_results(series, values, x, ticks, steps, regressors, periods, settings)
    ):
        return counted
    sample = Sample(
        values, x, _usable_horizon(horizon or usual_horizon(asked), values, periods), min(periods, default=1)
    )

    whole, selection, why = sample, Selection(sample, tuple(periods), gain_rules), ""
    if np.isfinite(values).sum() < _LEAST_DATES or np.nanmin(values) == np.nanmax(values):
        records, why = _plain_level(sample, series.name)
    else:
        records = selection.records()
    records, weights = _weighted(sample, records)
    # A long season has no robust member, so its spikes are left out, and all is fitted again.
    outliers = (
        spikes(sample, records[0]) if gain_rules and not is_short(records[0].member.periods) else ticks[:0]
    )
    if outliers.size:
        values = np.where(np.isin(np.arange(values.size), outliers), np.nan, values)
        sample = Sample(values, x, sample.horizon, min(periods))
        records, weights = _weighted(sample, (selection := Selection(sample, tuple(periods), True)).records())
    spread = _spread(sample, records, weights, min(periods, default=1))
    if selection.ends_in_outlier or values.size - 1 in outliers:
        spread = spread._replace(doubt=_doubt(whole, records, weights, spread, selection.ends_in_outlier))
    combination = Combination(steps, regressors, [record.last for record in records], weights, spread)

    # A longer season that the dates only suggest is not missed.
    short = [p for p in short if period is not None or p == asked[0]]
    reasons = (
        [why] if why else explain(combination, periods, short, sample.horizon, selection.remark, gain_rules)
    )
    spiked = series.index[np.isin(steps.positions(ticks)[0], outliers) & steps.positions(ticks)[1]]
    reasons += _describe_spikes(spiked, series.index[-1]) + _unseen_places(whole.y, periods)
    past = Past([r.member for r in records], values, x, ticks, max(r.first for r in records), periods)
    return AutoResults(series, reasons, combination, past, settings)
