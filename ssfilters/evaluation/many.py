"""Many series: each by itself on any number of workers, or pooled."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter
from ssfilters.arrays import Array
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.evaluation import backtest as backtests
from ssfilters.evaluation.jobs import Job, fit_panel
from ssfilters.evaluation.nightly import Fleet
from ssfilters.evaluation.panels import SizeColumn, split
from ssfilters.fleet import health
from ssfilters.fleet.rows import Layout
from ssfilters.fleet.squads import merged
from ssfilters.named import named_filter
from ssfilters.options import check_alpha

if TYPE_CHECKING:
    from distributed import Client

ManySeries: TypeAlias = pd.DataFrame | pd.Series | Array | Mapping[Any, ArrayLike]


@dataclass(frozen=True)
class ManyResults:
    """The fits of many series.

    Attributes
    ----------
    table
        A row of estimates for each series that was fitted.
    forecasts
        The mean, standard error and limits, by series and date.
    errors
        Why each other series failed, by name.
    notices
        What is worth knowing of a series that was fitted, such as absent dates or too few values, by name.
    backtest
        If one was asked for, the `Backtest` of all the series, with `scores`, `by_step` and `by_series`.
    fitted
        If asked for, the `observed` values and their one-step predictions' `mean`, by series and date.
    """

    table: pd.DataFrame
    forecasts: pd.DataFrame
    errors: dict[Hashable, str]
    notices: dict[Hashable, str] = field(default_factory=dict)
    backtest: backtests.Backtest | None = None
    fitted: pd.DataFrame | None = None
    _fleet: Callable[[], Fleet] | None = None

    def online(self) -> Fleet:
        """Return all the series' filters as one object, which takes new rows and is saved as one file."""
        if self._fleet is None:
            raise ValueError("The filters were not kept. Call fit_many with online=True.")
        return self._fleet()

    def summary(self) -> Text:
        """Return the counts, the spread of the estimates, and the first failures."""
        stalled = int((~self.table["converged"]).sum()) if "converged" in self.table else 0
        counts = (
            f"{len(self.table)} series were fitted, of which {stalled} did not converge. {len(self.errors)} "
            "failed."
        ) + f" {len(self.notices)} have a notice." * bool(self.notices)
        numbers = self.table.select_dtypes("number")
        spread = (
            numbers.quantile([0.1, 0.5, 0.9]).to_string(float_format="{:.4g}".format) if len(numbers) else ""
        )
        return paragraphs(
            counts,
            spread,
            "" if self.backtest is None else self.backtest.summary(),
            *(f"{name}: {error}" for name, error in itertools.islice(self.errors.items(), 10)),
        )


def fit_many(
    frame: ManySeries,
    model: str | Callable[..., StateSpaceModel] = "level",
    filter: str | Callable[[StateSpaceModel], Filter] = "scaled",
    *,
    forecast: int = 0,
    by: str | None = None,
    date: str | None = None,
    value: str | None = None,
    exog: str | Sequence[str] | None = None,
    future: ManySeries | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    alpha: float = 0.05,
    backtest: int = 0,
    workers: int | None = None,
    client: Client | None = None,
    pooled: bool | Sequence[str] = False,
    online: bool = False,
    fitted: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> ManyResults:
    """Fit each series of a frame. One that fails is reported, and costs none of the others.

    Parameters
    ----------
    frame, by, date, value
        A column for each series or, with `by`, a long frame and its columns of names, dates and values.
        It may be of pandas, polars or Arrow. A dict of series may have different dates for each.
    model, filter
        Names as on the command line, or functions of a series and of a model. `model="auto"` uses `auto`.
    forecast
        How many steps to forecast.
    exog
        The columns that are regressors. Rows after a series' last value give their future values. A
        function as `model` gets them as its second argument.
    future
        Such rows as a frame of their own, with the same columns of names, dates and regressors.
    exposure, trials
        For `Counts`, the column that holds them. It is read as a regressor is, and a function as `filter`
        gets it under that keyword.
    alpha
        The share that the intervals leave out.
    backtest
        How many times to forecast the end of each series from the data before, `forecast` steps at a
        time. Each time it is fitted anew.
    workers, client
        The count of local cores to use, by default all, or a Dask client.
    pooled
        Whether the series share κ and all else but their observation noise, or the names that they
        share. A pooled fit runs in this process, and wants series in the same units. Counts have no
        units, and share all their parameters.
    online, fitted
        Whether to keep the filters for `online()`, and the one-step predictions as `fitted`.
    progress
        Whether to show a progress bar. By default one appears once the run has proved long.
    **options
        Passed to `fit`, or to `auto`, such as `horizon` or `holidays`.

    Returns
    -------
    ManyResults
        The estimates, the forecasts and the failures.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> nile = ssf.datasets.load("nile")
    >>> many = ssf.fit_many({"early": nile.iloc[:50], "late": nile.iloc[50:]}, "level", "kalman", forecast=2)
    >>> many.table.index.tolist(), many.forecasts.shape, many.errors
    (['early', 'late'], (4, 4), {})
    """
    check_alpha(alpha)
    if min(forecast, backtest) < 0 or (pooled and backtest):
        raise ValueError("forecast and backtest are counts, and a pooled fit has no backtest.")
    if not isinstance(exog, str | list | tuple | pd.Index | None):
        raise TypeError("exog takes the names of columns. Put the regressors in the frame.")
    sized = SizeColumn.of(exposure, trials, "auto" if model == "auto" else filter)
    job, names = (
        Job(model, filter, forecast, alpha, backtest, options, sized, online, fitted),
        [exog] if isinstance(exog, str) else exog,
    )
    panel = split(frame, by, date, value, [*(() if names is None else names), *sized.columns], future)
    if isinstance(filter, str):
        named_filter(filter)
    if pooled and (model == "auto" or options):
        raise ValueError(
            "A pooled fit maximises the likelihood of one named model. It takes neither auto nor options."
        )
    tables = fit_panel(job, panel, workers, client, pooled, progress)
    tested = (
        backtests.Backtest(pd.concat(parts, ignore_index=True), alpha) if (parts := tables.tested()) else None
    )
    layout = Layout(by, date, value, list(() if names is None else names), sized.name, list(sized.columns))
    recipe, table = None if pooled else {"model": model, "filter": filter, **options}, tables.take_table()
    squads, figures = (
        merged(squad for squad, _ in tables.kept()),
        health.fresh([count for _, count in tables.kept()]),
    )
    fleet = partial(Fleet, squads, table.index, figures, layout, recipe) if online else None
    return ManyResults(
        table, tables.forecasts(alpha), tables.errors(), tables.notices(), tested, tables.fitted(), fleet
    )
