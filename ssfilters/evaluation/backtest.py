"""Rolling-origin forecasts, their scores, and comparisons with the Kalman filter."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.filters.kalman import Kalman
from ssfilters.io.dates import seasonal_period
from ssfilters.io.progress import track
from ssfilters.kernels.runner import Detail
from ssfilters.plots.style import BLUE, DATA, GUIDE, legend, panels, plain, positions
from ssfilters.statespace.base.filter import Filter
from ssfilters.statespace.engine.checks import check_same_data
from ssfilters.statespace.engine.prediction import Outlook, look_ahead
from ssfilters.statespace.search.criteria import long_run_cov


def _scores(table: pd.DataFrame) -> pd.Series:
    errors = table["actual"] - table["mean"]
    scores = {
        "rmse": np.sqrt(np.mean(errors**2)),
        "mase": np.mean(errors.abs() / table["naive_error"]),
        "log_score": np.mean(stats.norm.logpdf(errors, scale=table["se"])),
        "coverage": table["actual"].between(table["lower"], table["upper"]).mean(),
    }
    return pd.Series(scores)


@dataclass(frozen=True)
class Backtest:
    """`forecasts` has a row for each origin, step and series with an observed value."""

    forecasts: pd.DataFrame
    alpha: float

    @property
    def scores(self) -> pd.Series:
        """RMSE, MASE, the mean normal log score (higher is better), and the intervals' coverage."""
        return _scores(self.forecasts)

    @property
    def by_step(self) -> pd.DataFrame:
        """The scores at each horizon."""
        return pd.DataFrame(
            {step: _scores(rows) for step, rows in self.forecasts.groupby("step")}
        ).T.rename_axis("step")

    def summary(self) -> Text:
        """Return the scores by horizon."""
        table = pd.concat([self.by_step, self.scores.to_frame("all").T]).to_string(
            float_format="{:.4g}".format
        )
        return paragraphs(
            table, f"{self.forecasts['origin'].nunique()} origins. The intervals aim at {1 - self.alpha:.0%}."
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the first series with its forecasts at the longest horizon."""
        figure, (ax,) = panels(ax=ax)
        table = self.forecasts
        rows = table[(table["step"] == table["step"].max()) & (table["series"] == table["series"].iloc[0])]
        dates = positions(pd.Index(rows["date"]))
        ax.fill_between(
            dates,
            rows["lower"],
            rows["upper"],
            color=BLUE,
            alpha=0.18,
            linewidth=0,
            label=f"{1 - self.alpha:.0%} interval",
        )
        ax.plot(dates, rows["mean"], color=BLUE, label=f"forecast, {table['step'].max()} ahead")
        ax.plot(dates, rows["actual"], ".", color=DATA, label="observed")
        ax.set_title(f"{plain(rows['series'].iloc[0])}: backtest", loc="left")
        legend(ax)
        return figure


def _outlooks(
    filter_: Filter, origins: range, horizon: int, refit: int, options: dict[str, Any]
) -> Iterator[tuple[int, Outlook]]:
    for number, t in enumerate(origins):
        if number == 0 or (refit and number % refit == 0):
            fit = filter_._before(t).fit(**options)
            whole, reached = fit.filter_results._realization, 0
            runner = whole.runner(filter_.endog, Detail.NOTHING, filter_._labels)
        if runner.run(reached, reached := t) == -np.inf:
            raise ValueError(f"The filter fitted on earlier data fails before {filter_._labels.date(t)}.")
        steps = min(horizon, filter_.nobs - t)
        yield t, look_ahead(whole.window(t, t + steps, runner.carry()), steps, filter_._labels_from(t))


def backtest(
    filter: Filter,
    start: Any = None,
    horizon: int = 1,
    *,
    refit: bool | int = False,
    step: int = 1,
    alpha: float = 0.05,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Forecast from each date on, with parameters and states that have seen the data before it alone.

    Regressors are taken as known. MASE divides by the seasonal naive error before `start`.

    Parameters
    ----------
    start
        The first date to forecast, or its position. By default the middle of the sample.
    horizon, step
        How far each forecast reaches, and the dates between origins.
    refit
        Whether to fit anew at each origin, or at every so many. Otherwise the filter is fitted once.
    options
        Passed to `fit`.
    """
    first, endog = filter.nobs // 2 if start is None else filter._anchor(start), filter.endog
    if not 1 < first < filter.nobs or min(horizon, step) < 1 or refit < 0:
        raise ValueError(
            "start must leave data before it and from it on, and horizon and step must be at least 1."
        )
    period = lag if (lag := filter._period or seasonal_period(filter._dates)) < first else 1
    naive = np.nanmean(np.abs(endog[period:first] - endog[: first - period]), axis=0)
    origins, rows = range(first, filter.nobs, step), []
    for t, outlook in track(
        _outlooks(filter, origins, horizon, int(refit), options), "Backtest", len(origins), progress
    ):
        errors, limits = outlook.intervals(alpha)
        for k, i in np.argwhere(np.isfinite(endog[t : t + len(errors)])).tolist():
            figures = endog[t + k, i], outlook.means[k, i], errors[k, i], *limits[:, k, i], naive[i]
            rows.append(
                (filter._dates[t - 1], k + 1, filter._dates[t + k], filter._labels.series[i], *figures)
            )
    columns = ["origin", "step", "date", "series", "actual", "mean", "se", "lower", "upper", "naive_error"]
    return Backtest(pd.DataFrame(rows, columns=columns), alpha)


@dataclass(frozen=True)
class Comparison:
    """Several filters' `backtests`, and the name of the `baseline` among them."""

    backtests: dict[str, Backtest]
    baseline: str

    def _losses(self, name: str) -> pd.Series:
        """Return the mean squared error at each origin, less the baseline's, in units of the naive error."""
        own, base = (self.backtests[key].forecasts for key in (name, self.baseline))
        gaps = ((own["actual"] - own["mean"]) ** 2 - (base["actual"] - base["mean"]) ** 2) / base[
            "naive_error"
        ] ** 2
        return gaps.groupby(base["origin"]).mean()

    def _test(self, name: str) -> list[float]:
        gaps, horizon = self._losses(name).to_numpy(), int(self.backtests[name].forecasts["step"].max())
        count = len(gaps)
        if np.abs(gaps).max() < 1e-4 or count <= 2 * horizon:
            return [0.0, 1.0]
        spread = long_run_cov((gaps - gaps.mean())[:, None], 2 * (horizon - 1))[0, 0]
        # Harvey, Leybourne and Newbold's correction for short samples.
        statistic = gaps.sum() * np.sqrt(
            (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count / spread
        )
        return [statistic, 2 * stats.t.sf(abs(statistic), count - 1)]

    @property
    def table(self) -> pd.DataFrame:
        """The scores, and Diebold and Mariano's test of squared errors.

        A negative `dm` beats the baseline. Its variance is Newey and West's even at one step, since a wrong
        model's losses are autocorrelated.
        """
        table = pd.DataFrame({name: test.scores for name, test in self.backtests.items()}).T
        table[["dm", "dm_pvalue"]] = [self._test(name) for name in self.backtests]
        return table

    def summary(self) -> Text:
        """Return the table, and which differences are clear."""
        table = self.table
        clear = table[table["dm_pvalue"] < 0.05]
        verdicts = [
            f"{name} is {'better' if dm < 0 else 'worse'} than {self.baseline}."
            for name, dm in clear["dm"].items()
        ]
        return paragraphs(
            table.to_string(float_format="{:.4g}".format),
            "At the 5% level: " + (" ".join(verdicts) or f"no filter differs from {self.baseline}."),
        )

    def plot(self) -> Any:
        """Draw each filter's RMSE by horizon, and its running loss against the baseline."""
        figure, (by_step, running) = panels(1, 2)
        for name, test in self.backtests.items():
            by_step.plot(test.by_step["rmse"], marker="o", label=plain(name))
            losses = self._losses(name).cumsum()
            running.plot(positions(losses.index), losses)
        by_step.set(xlabel="steps ahead", xticks=test.by_step.index[:: -(-len(test.by_step) // 12)])
        by_step.set_title("RMSE", loc="left")
        running.axhline(0, **GUIDE)
        running.set_title(f"Running squared error, less that of {plain(self.baseline)}", loc="left")
        legend(by_step)
        return figure


def compare(
    filters: Mapping[str, Filter],
    start: Any = None,
    horizon: int = 1,
    *,
    baseline: str | None = None,
    **options: Any,
) -> Comparison:
    """Backtest filters of the same data, and test each against a baseline. Options go to `backtest`.

    The baseline is by default the first `Kalman` among them, or else one added on the first filter's model.
    """
    filters = dict(filters)
    if not filters or baseline not in (None, *filters):
        raise ValueError(
            f"compare needs filters by name, and a baseline that is one of them: {list(filters)}."
        )
    check_same_data([other.endog for other in filters.values()])
    first = next(iter(filters.values()))
    baseline = baseline or next((name for name, other in filters.items() if isinstance(other, Kalman)), None)
    if baseline is None:
        filters = {(baseline := "Kalman baseline"): Kalman(first.model), **filters}
    return Comparison(
        {name: backtest(other, start, horizon, **options) for name, other in filters.items()}, baseline
    )
