"""The work of fitting many series: each by itself on any number of workers, or pooled."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.evaluation import backtest as backtests
from ssfilters.evaluation.batch import PLAIN_FILTERS, LastTemplate, fit_block, is_level
from ssfilters.evaluation.blocks import Batch, Block, BlockSize, Rows
from ssfilters.evaluation.cluster import Cluster, NoWorkersError
from ssfilters.evaluation.outcomes import BlockOutcome, Outcome, Tables, notice_text
from ssfilters.evaluation.panels import Panel, SizeColumn, split_regressors
from ssfilters.evaluation.pooling import fit_pooled
from ssfilters.fleet.squad import fault_text
from ssfilters.fleet.squads import squad_of
from ssfilters.forecasting.choice import auto
from ssfilters.forecasting.results import AutoResults
from ssfilters.io.dates import fill_gaps
from ssfilters.io.frames import indexed_by_date
from ssfilters.io.progress import track
from ssfilters.models.named import named_model
from ssfilters.named import named_filter
from ssfilters.notices import collecting
from ssfilters.workers import Workers, worker_count

if TYPE_CHECKING:
    from distributed import Client

_BATCH = 20
# Local levels are so quick that a task takes many.
_BLOCK, _LEVEL_BLOCK = BlockSize(_BATCH, 500_000), BlockSize(20_000, 500_000)

Outcomes: TypeAlias = Sequence[Outcome | BlockOutcome]
# Takes batches, and yields each with its outcomes or the exception that ended it.
BatchMap = Callable[[Iterable[Batch]], Iterator[tuple[Batch, Outcomes | Exception]]]


class _Task(NamedTuple):
    """One series' data and its filter, which `auto` lacks, with its regressors and their future values."""

    series: pd.Series
    built: Filter | None
    exog: pd.DataFrame | None = None
    future: pd.DataFrame | None = None
    # The future exposures or trials of counts, under that name.
    sizes: Mapping[str, pd.Series] = {}


def _guarded(name: Hashable, work: Callable[[], Outcome]) -> Outcome:
    """Return one series' outcome with its notices, or else its error."""
    try:
        with collecting() as notices:
            return work()._replace(notice=notice_text(notices))
    # Whatever one series raises, in a user's model or in ours, must not cost the others.
    except Exception as error:
        return Outcome(name, {}, error=fault_text(error))


@dataclass(frozen=True)
class Job:
    """What is to be done with each series. Calling it does that for a batch."""

    model: str | Callable[..., StateSpaceModel]
    filter: str | Callable[[StateSpaceModel], Filter]
    forecast: int
    alpha: float
    origins: int
    options: dict[str, Any]
    sized: SizeColumn
    online: bool = False
    fitted: bool = False
    threads: int = field(default=1, kw_only=True)
    last: LastTemplate = field(default_factory=LastTemplate, kw_only=True)

    @property
    def takes_blocks(self) -> bool:
        """Whether the filter of one series may serve all that have the same dates."""
        named = named_filter(self.filter) if isinstance(self.filter, str) else self.filter
        plain = isinstance(self.model, str) and self.model != "auto" and named in PLAIN_FILTERS
        return plain and not (
            set(self.options) - {"estimation_error"} or self.origins or self.online or self.fitted
        )

    def filter_of(self, series: pd.Series) -> Filter:
        """Return the filter of a series, if the job `takes_blocks`."""
        return cast(Filter, self.build(series).built)

    def build(self, rows: Rows) -> _Task:
        """Return the task of one series, from its first observation on."""
        rows = indexed_by_date(rows)
        if rows.index.has_duplicates:
            raise ValueError(f"The date {rows.index[rows.index.duplicated()][0]} occurs twice.")
        rows = fill_gaps(rows.sort_index().astype(float))
        series = rows if rows.ndim == 1 else rows.iloc[:, 0]
        series = series.loc[series.first_valid_index() : series.last_valid_index() if rows.ndim > 1 else None]
        exog, future = (
            (None, None) if rows.ndim == 1 else split_regressors(rows.iloc[:, 1:], series, self.forecast)
        )
        if self.model == "auto":
            return _Task(series, None, exog, future)
        (exog, sizes), (future, later) = self.sized.split(exog), self.sized.split(future)
        data = (series,) if exog is None else (series, exog)
        model = named_model(self.model, *data) if isinstance(self.model, str) else self.model(*data)
        make = named_filter(self.filter) if isinstance(self.filter, str) else self.filter
        return _Task(series, make(model, **sizes), exog, future, later)

    def _backtest(self, name: Hashable, results: FilterResults | AutoResults) -> pd.DataFrame:
        automatic, steps = isinstance(results, AutoResults), self.forecast or 1
        dates, options = (
            len(results.data) if isinstance(results, AutoResults) else results.nobs,
            {} if automatic else dict(self.options),
        )
        if (start := dates - self.origins * steps) < 2:
            raise ValueError(f"Its {dates} dates are too few for {self.origins} forecasts of {steps} steps.")
        options["fit_horizon"] = options.pop("horizon", 1)
        found = backtests.backtest(
            results, start, steps, refit=True, step=steps, alpha=self.alpha, progress=False, **options
        )
        return found.forecasts.assign(series=[name] * len(found.forecasts))

    def outcome(self, name: Hashable, results: FilterResults | AutoResults, task: _Task) -> Outcome:
        if isinstance(results, AutoResults):
            figures = {"log_share": results.log_share, "period": results.period}
        else:
            figures = dict(results.params, llf=results.llf, nobs=results.nobs, converged=results.converged)
        found = Outcome(name, figures, tested=self._backtest(name, results) if self.origins else None)
        if self.online:
            found = found._replace(kept=(squad_of(name, results.online()), int(task.series.count())))
        if self.fitted:
            values, means = task.series, results.get_prediction().predicted_mean
            found = found._replace(fitted=values.to_frame("observed").assign(mean=means))
        if not self.forecast:
            return found
        frame = results.get_forecast(self.forecast, exog=task.future, **task.sizes).summary_frame(
            alpha=self.alpha
        )
        return found._replace(dates=frame.index, forecast=frame.to_numpy())

    def each(self, batch: Batch, work: Callable[[Hashable, _Task], Outcome]) -> list[Outcome]:
        def one(name: Hashable, rows: Rows) -> Outcome:
            return _guarded(name, lambda: work(name, self.build(rows)))

        return list(itertools.starmap(one, batch))

    def _fitted(self, name: Hashable, task: _Task) -> Outcome:
        if isinstance(task.built, Filter):
            return self.outcome(name, task.built.fit(**self.options), task)
        return self.outcome(name, auto(task.series, exog=task.exog, **self.options), task)

    def __call__(self, batch: Batch) -> Outcomes:
        if not isinstance(batch, Block):
            return self.each(batch, self._fitted)
        found, rest = fit_block(
            batch,
            self.filter_of,
            self.last,
            self.forecast,
            self.alpha,
            self.threads,
            self.options.get("estimation_error", True),
        )
        return [*found, *self.each(rest, self._fitted)]

    def trial(self, batch: Batch) -> float:
        """Return a figure of the first series' fit, by which two processes can be compared."""
        return float(np.nan_to_num(self.each(batch, self._fitted)[0].figures.get("llf", 0.0)))


def _with_retries(
    first: BatchMap, again: BatchMap, batches: Iterable[Batch]
) -> Iterator[Outcome | BlockOutcome]:
    """If a batch's worker dies, its series are tried again one at a time. A cancelled batch is not."""
    for run in (first, again):
        suspects: list[Batch] = []
        for batch, answer in run(batches):
            if isinstance(answer, CancelledError):
                yield from (Outcome(name, {}, error="Its task was cancelled.") for name, _ in batch)
            elif isinstance(answer, NoWorkersError):
                yield from (Outcome(name, {}, error=str(answer)) for name, _ in batch)
            elif not isinstance(answer, Exception):
                yield from answer
            elif len(batch) == 1:
                cause = " ".join(f"{type(answer).__name__}: {answer}".split())
                yield Outcome(next(iter(batch))[0], {}, error=f"Its worker failed: {cause}")
            else:
                suspects += [[item] for item in batch]
        if not (batches := suspects):
            return


def _on_workers(job: Job, batches: Iterator[Batch], count: int) -> Iterator[Outcome | BlockOutcome]:
    first = next(batches)
    # A user's own code might kill its process, so this one takes a share only of the package's.
    shares = isinstance(job.model, str) and isinstance(job.filter, str) and ":" not in job.filter
    with Workers(count - shares) as workers:
        run = partial(workers.map, job, trial=partial(job.trial, first[:1]))
        yield from _with_retries(
            partial(run, here=job if shares else None), run, itertools.chain([first], batches)
        )


def _pooled(job: Job, batches: Iterator[Batch], shared: Sequence[str] | None) -> Iterator[Outcome]:
    tasks: dict[Hashable, _Task] = {}

    def keep(name: Hashable, task: _Task) -> Outcome:
        tasks[name] = task
        return Outcome(name, {})

    built = [outcome for batch in batches for outcome in job.each(batch, keep)]
    fits, failures = fit_pooled({name: cast(Filter, task.built) for name, task in tasks.items()}, shared)
    for outcome in built:
        if (name := outcome.name) in fits:
            found = _guarded(name, partial(job.outcome, name, fits[name], tasks[name]))
            yield found._replace(notice=f"{outcome.notice} {found.notice}".strip())
        else:
            yield outcome._replace(error=outcome.error or failures[name])


def fit_panel(
    job: Job,
    panel: Panel,
    workers: int | None,
    client: Client | None,
    pooled: bool | Sequence[str] = False,
    progress: bool | None = None,
) -> Tables:
    """Fit each series, with `fit_many`'s settings."""
    count, workers = len(panel.names), worker_count(workers, -(-len(panel.names) // _BATCH))
    batches: Iterator[Batch] = iter(lambda: list(itertools.islice(panel.series, _BATCH)), [])
    if panel.blocks is not None and job.takes_blocks and not pooled:
        levels = is_level(job.filter_of)
        batches = panel.blocks(_LEVEL_BLOCK if levels else _BLOCK)
        if levels and client is None:
            job, workers = replace(job, threads=workers), 1
    outcomes: Iterator[Outcome | BlockOutcome]
    if pooled:
        outcomes = _pooled(job, batches, None if pooled is True else pooled)
    elif client is not None:
        run = partial(Cluster(client).map, job)
        outcomes = _with_retries(run, run, batches)
    elif workers > 1:
        outcomes = _on_workers(job, batches, workers)
    else:
        outcomes = (outcome for batch in batches for outcome in job(batch))
    tables = Tables(panel.names, job.forecast)
    for _ in track(
        (k for outcome in outcomes for k in range(tables.add(outcome))), "Series", count, progress
    ):
        pass
    return tables
