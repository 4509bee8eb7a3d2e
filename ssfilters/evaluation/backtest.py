"""Rolling-origin forecasts, and their scores."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ssfilters.adapters.data import Date
from ssfilters.adapters.model import StateSpaceModel
from ssfilters.adapters.named import local_level
from ssfilters.api.filter import Filter
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array
from ssfilters.core.algorithm import Detail
from ssfilters.core.distribution import CRPS_LEVELS, Predictive, crps, interval_score
from ssfilters.diagnostics.forecast import Forecast
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.evaluation.batch import is_batchable, refitted
from ssfilters.filters.kalman import Kalman
from ssfilters.forecasting.choice import auto
from ssfilters.forecasting.results import AutoResults
from ssfilters.gaussian.observation import look_ahead
from ssfilters.inference.fit import FitSettings
from ssfilters.io.dates import seasonal_period
from ssfilters.io.progress import track
from ssfilters.notices import notify
from ssfilters.options import check_alpha
from ssfilters.plots.style import BLUE, DATA, annotate, panels, plain, positions, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_KEYS = "origin", "step", "date", "series"
_FIGURES = "actual", "mean", "se", "lower", "upper", "naive_error", "log_density", "crps"
_DENSE_SEASON = 60
# What can be backtested.
Forecaster: TypeAlias = Filter | FilterResults | AutoResults | StateSpaceModel


def _scores(table: pd.DataFrame) -> pd.Series:
    errors = table["actual"] - table["mean"]
    scores = {
        "rmse": np.sqrt(np.mean(errors**2)),
        "mase": np.mean(errors.abs() / table["naive_error"]),
        "log_score": np.mean(table["log_density"]),
        "coverage": table["actual"].between(table["lower"], table["upper"]).mean(),
        "crps": np.mean(table["crps"]),
        "interval_score": np.mean(table["interval_score"]),
    }
    return pd.Series(scores)


@dataclass(frozen=True)
class Backtest:
    """Forecasts from rolling origins, and their scores.

    Attributes
    ----------
    forecasts
        A row for each origin, step and series with an observed value. An angle's forecast is given within
        half a turn of that value, so their difference is the error.
    alpha
        One less the intervals' coverage.
    """

    forecasts: pd.DataFrame
    alpha: float

    @property
    def scores(self) -> pd.Series:
        """RMSE, MASE, the mean log score, the intervals' coverage, the CRPS and the interval score.

        A higher log score is better. The last two are in the series' units, and lower is better.
        """
        return _scores(self.forecasts)

    @property
    def by_step(self) -> pd.DataFrame:
        """The scores at each horizon."""
        return pd.DataFrame(
            {step: _scores(rows) for step, rows in self.forecasts.groupby("step")}
        ).T.rename_axis("step")

    @property
    def by_series(self) -> pd.DataFrame:
        """The scores of each series."""
        groups = self.forecasts.groupby("series", sort=False)
        return pd.DataFrame({name: _scores(rows) for name, rows in groups}).T.rename_axis("series")

    def summary(self) -> Text:
        """Return the scores by horizon."""
        table = pd.concat([self.by_step, self.scores.to_frame("all").T]).to_string(
            float_format="{:.4g}".format
        )
        count = self.forecasts["origin"].nunique()
        return paragraphs(
            table, f"{count} origin{'s' * (count != 1)}. The intervals aim at {1 - self.alpha:.0%}."
        )

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the first series with its forecasts at the longest horizon."""
        figure, (ax,) = panels(ax=ax)
        table = self.forecasts
        rows = table[(table["step"] == table["step"].max()) & (table["series"] == table["series"].iloc[0])]
        dates = positions(pd.Index(rows["date"]))
        ax.fill_between(
            dates, rows["lower"], rows["upper"], **shade(), label=f"{1 - self.alpha:.0%} interval"
        )
        ax.plot(dates, rows["mean"], color=BLUE, label=f"forecast, {table['step'].max()} ahead")
        ax.plot(dates, rows["actual"], ".", color=DATA, label="observed")
        annotate(ax, f"{plain(rows['series'].iloc[0])}: backtest")
        return figure


class _Forecast(NamedTuple):
    """The forecast from one origin, by step and series."""

    origin: int
    means: Array
    errors: Array
    limits: Array
    log_densities: Array
    crps: Array


def _scored(origin: int, ahead: Predictive, actual: Array, alpha: float) -> _Forecast:
    # With the limits among them, any draws are sorted once.
    quantiles = ahead.quantiles([alpha / 2, 1 - alpha / 2, *CRPS_LEVELS.tolist()])[2:]
    scores = ahead.log_density(actual), crps(quantiles, actual)
    return _Forecast(origin, ahead.means, ahead.errors, ahead.limits(alpha), *scores)


def before(filter_: Filter, date: int) -> Filter:
    """Return the filter with all its data from this date on missing."""
    problem = filter_.__problem__()
    return filter_.__rebind__(replace(problem, model=problem.model.before(date)))


def _filter_forecasts(
    filter_: Filter, origins: range, horizon: int, alpha: float, refit: int, options: dict[str, Any]
) -> Iterator[_Forecast]:
    problem = filter_.__problem__()
    settings = FitSettings(estimation_error=options.get("estimation_error", True))
    plain = options.keys() - {"estimation_error"} == {"horizon"} and options["horizon"] == 1
    data, reusable = problem.data, plain and is_batchable(filter_)
    for number, t in enumerate(origins):
        if number == 0 or (refit and number % refit == 0):
            if reusable:
                fit = refitted(
                    problem, np.where(np.arange(data.nobs)[:, None] < t, data.endog, np.nan), settings
                )
                if fit.failure:
                    notify(ConvergenceWarning(fit.failure))
            else:
                fit = before(filter_, t).fit(**options).__fit__()
            whole, reached = fit.passes.fixed, 0
            opened = whole.open(data.endog, Detail.NOTHING, data.labels)
            members, served = (
                fit.first_members if fit.doubts(None) else None,
                origins[number:][: refit or None],
            )
            doubts = members.doubts(whole, data.endog, served, horizon) if members else None
        if opened.run(reached, reached := t) == -np.inf:
            raise ValueError(f"The filter fitted on earlier data fails before {data.labels.date(t)}.")
        steps = min(horizon, data.nobs - t)
        ahead = look_ahead(whole.window(t, t + steps, opened.state()), steps, data.labels_from(t))
        ahead, actual = ahead.doubted(next(doubts)) if doubts else ahead, data.endog[t : t + steps]
        yield _scored(t, ahead.rescaled(data.dials.turns(ahead.means, near=actual)), actual, alpha)


def auto_before(found: AutoResults, first: int, stop: int) -> Forecast:
    """Forecast these dates by `auto` on those before them."""
    exog, settings = found.__settings__().exog, found.__settings__()
    early = auto(
        found.data.iloc[:first],
        **settings._replace(exog=None if exog is None else exog.iloc[:first])._asdict(),
    )
    # A regressor may be missing where the series is, and there nothing is scored.
    return early.get_forecast(
        stop - first, None if exog is None else np.nan_to_num(exog.to_numpy()[first:stop])
    )


def _auto_forecasts(found: AutoResults, origins: range, horizon: int, alpha: float) -> Iterator[_Forecast]:
    for t in origins:
        actual = found.data.to_numpy()[t : t + horizon, None]
        yield _scored(t, auto_before(found, t, t + len(actual)).__predictive__(), actual, alpha)


def _shortest_season(found: AutoResults) -> int:
    return round(min(found.__settings__().period, default=1))


def as_filter(given: Forecaster) -> Filter:
    """Return a filter of the same data: the one behind results, or a model's Kalman filter.

    For `auto`'s results it is that of a local level, with the shortest season that `auto` considers.
    """
    if isinstance(given, AutoResults):
        period = _shortest_season(given)
        return Kalman(local_level(given.data, period if 1 < period <= _DENSE_SEASON else None))
    given = given.model if isinstance(given, FilterResults) else given
    return given if isinstance(given, Filter) else Kalman(given)


def backtest(
    filter: Forecaster,
    start: Date | None = None,
    horizon: int = 1,
    *,
    refit: bool | int = False,
    step: int = 1,
    alpha: float = 0.05,
    progress: bool | None = None,
    fit_horizon: int = 1,
    **options: Any,
) -> Backtest:
    """Forecast from each date on, with parameters and states that have seen the data before it alone.

    Regressors, exposures and trials count as known. MASE divides by the seasonal naive error before `start`.

    Parameters
    ----------
    filter
        A filter, or its results, whose parameters are not used. A model stands for its Kalman filter.
        For the results of `auto`, every choice and fit is made anew at each origin.
    start
        The first date to forecast, or its position. By default the middle of the sample.
    horizon, step
        How far each forecast reaches, and the dates between origins.
    refit
        Whether to fit anew at each origin, or at every so many. Otherwise the filter is fitted once.
    alpha
        One less the intervals' coverage.
    progress
        Whether to show a progress bar. By default one appears once the run has proved long.
    fit_horizon
        The `horizon` of `fit`, for `criterion="innovation"`.
    **options
        Passed to `fit`.

    Returns
    -------
    Backtest
        Every forecast, with scores by horizon.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import ssfilters as ssf
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
    >>> test = ssf.backtest(ssf.Kalman(model), start=80, horizon=2)
    >>> test.by_step.columns.tolist()
    ['rmse', 'mase', 'log_score', 'coverage', 'crps', 'interval_score']
    """
    given, filter = filter, as_filter(filter)
    model = filter.__problem__().model
    data = model.data
    first, endog = filter.nobs // 2 if start is None else data.anchor(start), filter.endog
    if not 1 < first < filter.nobs or min(horizon, step) < 1 or refit < 0:
        raise ValueError(
            "start must leave data before it and from it on, and horizon and step must be at least 1."
        )
    lag = (
        _shortest_season(given)
        if isinstance(given, AutoResults)
        else model.period or seasonal_period(data.dates)
    )
    period = lag if lag < first else 1
    changes = data.schedule.naive_errors(endog[:first], period)
    naive = np.nanmean(np.abs(changes + data.dials.turns(changes, near=np.zeros_like(changes))), axis=0)
    naive[naive == 0] = np.nan
    check_alpha(alpha)
    origins, rows = range(first, filter.nobs, step), []
    forecasts = (
        _auto_forecasts(given, origins, horizon, alpha)
        if isinstance(given, AutoResults)
        else _filter_forecasts(
            filter, origins, horizon, alpha, int(refit), options | {"horizon": fit_horizon}
        )
    )
    for t, means, errors, limits, *scores in track(forecasts, "Backtest", len(origins), progress):
        for k, i in np.argwhere(np.isfinite(endog[t : t + len(errors)])).tolist():
            figures = endog[t + k, i], means[k, i], errors[k, i], *limits[:, k, i], naive[i]
            keys = data.dates[t - 1], k + 1, data.dates[t + k], data.series.names[i]
            rows.append((*keys, *figures, *(score[k, i] for score in scores)))
    table = pd.DataFrame(rows, columns=[*_KEYS, *_FIGURES])
    table["interval_score"] = interval_score(table["lower"], table["upper"], table["actual"], alpha)
    return Backtest(table, alpha)
