"""The regression on a bank of filters as a forecaster of its own."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilters.arrays import Array, Seed
from ssfilters.bank.distribution import Tabulated
from ssfilters.bank.history import LEAST_VALUES, History
from ssfilters.bank.learning import outlook, past_forecasts
from ssfilters.core.check import Check
from ssfilters.core.columns import Columns
from ssfilters.core.distribution import Predictive
from ssfilters.core.joint import Joint
from ssfilters.core.online import FileFormat, Packed
from ssfilters.diagnostics.forecast import Forecast
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.forecaster import Coming, Forecaster
from ssfilters.forecasting.online import AutoOnline
from ssfilters.forecasting.regressors import Regressors, aligned
from ssfilters.io.dates import DataNotice, date_text
from ssfilters.io.frames import as_pandas, indexed_by_date
from ssfilters.io.seasons import calendar_periods
from ssfilters.models.base import as_endog
from ssfilters.models.structural import as_periods
from ssfilters.notices import notify
from ssfilters.plots.style import Axes, Figure


@dataclass(frozen=True)
class BankForecaster(Forecaster, name="bank"):
    """`past` names the regressors that are known only up to now."""

    history: History
    past: Columns

    def ahead(self, coming: Coming) -> tuple[Predictive, Callable[[Array], Joint]]:
        """Return each date's distribution, and their joint one given any known values."""
        if coming.steps.max() >= (reach := self.history.reach):
            raise ValueError(
                f"The history can show no more than {reach} steps ahead, as a step is learned from its past "
                "cases, and missing values at the end count as steps. Ask for fewer, or use auto."
            )
        table, loadings, novelty = outlook(self.history, coming.x, coming.steps)
        if novelty > 2:
            notify(
                DataNotice(
                    f"The latest errors are {novelty:.2g} times as large as any before, so the past may not "
                    "show what follows, and the intervals may miss. auto allows for a shift."
                )
            )
        own = Tabulated.of(table * coming.is_open[:, None])
        return own, partial(own.joint, loadings)

    def after(self, values: Array, x: Array) -> Self:
        """Return it after these steps."""
        return replace(self, history=self.history.after(values, x))

    def pack(self) -> Packed:
        """Return it as plain data."""
        return Packed({"past": self.past}, self.history.arrays())

    @classmethod
    def unpack(cls, steps: Steps, regressors: Regressors, packed: Packed) -> Self:
        """Invert `pack`."""
        names, named = packed.facts["past"]
        return cls(steps, regressors, History.from_arrays(packed.arrays), Columns(tuple(names), named))


class BankOnline(AutoOnline, saved_as=FileFormat("filter bank", 1)):
    """A `FilterBank` that takes one date at a time. It keeps a window of the data, and learns from it anew.

    Attributes
    ----------
    notes
        A dictionary of plain values of your own, which is saved too.
    """

    _forecaster: BankForecaster

    def update(self, y: Any, exog: Any = None, past_exog: Any = None) -> None:
        """Take the next date's value and regressors. If it raises, nothing has changed.

        Parameters
        ----------
        y
            The value, or NaN.
        exog
            The regressors that are known ahead.
        past_exog
            The others, with NaN for any that is missing.
        """
        before, names = self._forecaster, list(self._forecaster.past.names)
        if (past_exog is None) == bool(names):
            raise ValueError(f"past_exog must have {names}." if names else "The model has no past_exog.")
        row = before.past.read("past_exog", past_exog, self.next_dates).ravel() if names else np.zeros(0)
        if row.size != len(names) or np.isinf(row).any():
            raise ValueError(f"past_exog must have one finite value, or NaN, for each of {names}.")
        super().update(y, exog)
        if (now := self._forecaster).steps.taken > before.steps.taken:
            past = np.vstack([now.history.past[:-1], row])
            self._forecaster = replace(now, history=replace(now.history, past=past))

    def check(self, y: Any, exog: Any = None, past_exog: Any = None) -> Check:
        """Return the `pvalue` and `log_density` of the next value. Its date's `past_exog` has no part."""
        return super().check(y, exog)


@dataclass(frozen=True)
class BankResults:
    """The forecasts of a `FilterBank`.

    Attributes
    ----------
    data
        The series, by date.
    """

    data: pd.Series
    _forecaster: BankForecaster
    _later: pd.DataFrame

    def get_forecast(self, steps: int = 1, exog: Any = None, *, given: Any = None) -> Forecast:
        """Learn each step's regression, and return the forecast.

        Parameters
        ----------
        steps
            The count of dates ahead, up to half of the window.
        exog
            Their regressors, unless the model was given those rows.
        given
            A scenario: known future values by date, with NaN for the others.

        Returns
        -------
        Forecast
            Its point forecasts are means.
        """
        if exog is None and isinstance(steps, int | np.integer) and 0 < steps <= len(self._later):
            exog = self._later.iloc[:steps]
        return self._forecaster.forecast(steps, exog, str(self.data.name), given, self.data)

    def forecast(self, steps: int = 1, exog: Any = None) -> pd.Series:
        """Return the means of `get_forecast`."""
        return self.get_forecast(steps, exog).predicted_mean

    def simulate(
        self, nsimulations: int, repetitions: int | None = None, exog: Any = None, rng: Seed = None
    ) -> pd.Series | pd.DataFrame:
        """Return a path of so many dates from `get_forecast`, or a column for each of the `repetitions`."""
        paths = self.get_forecast(nsimulations, exog).paths(1 if repetitions is None else repetitions, rng)
        return paths[0].rename(self.data.name) if repetitions is None else paths

    def plot_forecast(self, steps: int = 8, ax: Axes | None = None, exog: Any = None) -> Figure:
        """Plot the last observations and the forecast."""
        return self.get_forecast(steps, exog).plot(ax=ax)

    def summary(self) -> Text:
        """Return what is learned from, and the cross-validated errors beside seasonal naive's."""
        own, history = self._forecaster, self._forecaster.history
        y, period, errors = history.y, history.periods[0], {}
        steps = sorted({min(step, history.reach) for step in (1, history.cycle, 7 * history.cycle)})
        for step, (origins, forecasts) in zip(steps, past_forecasts(history, steps), strict=True):
            naive = y[np.maximum(origins - -step % period, 0)]
            errors[step] = pd.DataFrame({"bank": forecasts, "naive": naive}).sub(y[origins + step], axis=0)
        table = pd.DataFrame({step: found.dropna().abs().mean() for step, found in errors.items()})
        listed: dict[str, Sequence[object]] = {
            "Seasons, in open steps": [p for p in history.periods if p > 1],
            "Regressors known ahead": own.regressors.names,
            "Regressors known up to now": own.past.names,
        }
        return paragraphs(
            f"Each step of {self.data.name!r} is a regression on a bank of filters, learned from the last "
            f"{history.seen.size} values. "
            + " ".join(f"{what}: {', '.join(map(str, items))}." for what, items in listed.items() if items),
            "Cross-validated mean absolute errors, by step:\n"
            + table.to_string(float_format="{:.3g}".format),
        )

    def online(self) -> BankOnline:
        """Return an object that goes on from here. Its forecasts take their own `exog`."""
        return BankOnline(self._forecaster, str(self.data.name), len(self.data), {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `online()` as plain data, for `ssfilters.load`."""
        self.online().save(path)


def _as_series(y: Any) -> pd.Series:
    data = pd.DataFrame(as_endog(y := indexed_by_date(y)))
    if data.shape[1] > 1:
        raise ValueError(f"FilterBank takes one series, not {data.shape[1]}. Give the others as past_exog.")
    name = data.columns[0] if hasattr(y, "columns") else getattr(y, "name", None) or "y"
    series, dates = data.iloc[:, 0].rename(name), data.index
    if np.isinf(series).any():
        raise ValueError(f"{name!r} is infinite at {date_text(dates[np.isinf(series)][0])}.")
    if isinstance(dates, pd.DatetimeIndex) and dates.freq is None:
        raise ValueError("FilterBank needs evenly spaced dates, each once. Resample, with NaN for gaps.")
    if series.count() < LEAST_VALUES:
        raise ValueError(
            f"FilterBank needs {LEAST_VALUES} values, and {name!r} has {series.count()}. Use auto."
        )
    return series


class FilterBank:
    """A regression of each step ahead on constant-gain filters of the series and its regressors.

    It is for series of thousands of values. `auto` tries it on those, beside its other members.

    Parameters
    ----------
    y
        One series on even steps. NaN marks a missing value.
    period
        The lengths of the seasons, or 1 for none. By default the day, week and year of the dates.
    exog
        Regressors that are known ahead, a row for each date. Dated rows after the series serve for forecasts.
    past_exog
        Regressors that are known only up to now. They may have gaps.
    holidays
        As for `auto`.

    Examples
    --------
    >>> import numpy as np, ssfilters as ssf
    >>> y = 10 + np.sin(2 * np.pi * np.arange(2400) / 24) + np.random.default_rng(0).normal(0, 0.1, 2400)
    >>> ssf.FilterBank(y, 24).fit().forecast(7).round().tolist()[::6]
    [10.0, 11.0]
    """

    def __init__(
        self,
        y: ArrayLike | pd.Series | pd.DataFrame,
        period: float | Sequence[float] | None = None,
        *,
        exog: Any = None,
        past_exog: Any = None,
        holidays: str | Iterable[Any] | None = None,
    ) -> None:
        y, exog, past_exog = as_pandas(y), as_pandas(exog), as_pandas(past_exog)
        series, given = _as_series(y), np.array(period, object, ndmin=1)
        asked = calendar_periods(series.index) if period is None else as_periods(given[given != 1].tolist())
        none, labelled = pd.DataFrame(index=series.index), pd.Series | pd.DataFrame
        known = none if exog is None else aligned(exog, y, series)
        # A series without values asks for none of the regressors.
        past = none if past_exog is None else aligned(past_exog, y, series * np.nan).iloc[: len(series)]
        if np.isinf(past.to_numpy(float)).any():
            raise ValueError("past_exog holds an infinite value. Mark one that is not known with NaN.")
        regressors, x = Regressors.of(known, isinstance(exog, labelled), holidays, series)
        steps, ticks = Steps.of(series, sorted(asked))
        rows = (steps.place(ticks, np.asarray(part, float), np.nan) for part in (series, x, past))
        history = History.of(next(rows), next(rows), next(rows), [steps.open_period(p) for p in asked])
        if not history.reach:
            raise ValueError(f"{series.name!r} has too few recent values to learn from. Use auto.")
        columns = Columns(tuple(past), isinstance(past_exog, labelled))
        self._results = BankResults(
            series, BankForecaster(steps, regressors, history, columns), known.iloc[len(series) :]
        )

    def fit(self) -> BankResults:
        """Return the results. Each step's regression is solved when it is forecast."""
        return self._results
