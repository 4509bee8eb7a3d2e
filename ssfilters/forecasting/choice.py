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
from ssfilters.forecasting.blend import blended
from ssfilters.forecasting.calendar import Steps, usual_horizon
from ssfilters.forecasting.combination import Combination
from ssfilters.forecasting.counts import count_results
from ssfilters.forecasting.evidence import is_short
from ssfilters.forecasting.reasons import explain
from ssfilters.forecasting.regressors import Regressors, aligned
from ssfilters.forecasting.results import AutoResults, AutoSettings, Past
from ssfilters.forecasting.rounds import fit_members, is_plain
from ssfilters.io.dates import DataNotice, date_text, step_days
from ssfilters.io.frames import as_pandas, indexed_by_date
from ssfilters.io.seasons import calendar_periods
from ssfilters.models.base import as_endog
from ssfilters.models.structural import as_periods
from ssfilters.notices import notify

# No gain is fitted for more steps.
_LONGEST_HORIZON = 500


def _as_series(y: ArrayLike | pd.Series | pd.DataFrame) -> pd.Series:
    """Return one series by its dates, or say what is wrong with it."""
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
    """Return the seasons that were given, or those of the dates."""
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

    A series that is never negative gets no negative forecast or limit. Low whole numbers are forecast as
    counts, with whole-number limits.

    Parameters
    ----------
    y
        One series. NaN marks a missing value. Its dates may be text, a column, or out of order.
    period
        The lengths of the seasons to try, or 1 for none. By default the day, week and year of the dates.
    gain_rules
        Whether to try constant, scaled and adaptive gains and the bank of filters, and to judge outliers.
        False leaves Kalman filters, fitted for one step, which are slow for a long season.
    horizon
        How many steps ahead matter. Gains, weights and intervals are fitted for those, and a forecast may
        go further. By default 6 years, 8 quarters, 18 months, 13 weeks, or two of the shortest cycles.
    exog
        Regressors, a row for each date. Dated rows after the series serve for forecasts.
    holidays
        A country or region, such as `"US"` or `"AU-VIC"`, a calendar of the `holidays` package, a list of
        days that includes future ones, or a dictionary of their names.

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
    horizon = _usable_horizon(horizon or usual_horizon(asked), values, periods)
    chosen, members, spread, watch = fit_members(
        values, x, len(regressors.names), tuple(periods), horizon, gain_rules, series.name
    )
    combination, events = (
        Combination(steps, regressors, members, chosen.weights, spread, watch),
        chosen.sample.events,
    )
    blend, learned = (
        blended(combination, values, regressors.plain(x), periods, horizon, chosen.centres)
        if watch
        else (None, [])
    )

    # A longer season that the dates only suggest is not missed.
    short = [p for p in short if period is not None or p == asked[0]]
    reasons = (
        [chosen.remark]
        if is_plain(values)
        else explain(combination, periods, short, year, horizon, chosen.remark, gain_rules)
    )
    positions, is_open = steps.positions(ticks)
    reasons += (
        learned
        + events.describe(series.index[is_open], positions[is_open], watch)
        + _unseen_places(values, periods)
    )
    first = max(record.first for record in chosen.records)
    past = Past([record.member for record in chosen.records], values, x, ticks, first, periods, events, year)
    return AutoResults(series, reasons, combination, past, settings, blend)
