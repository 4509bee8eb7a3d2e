"""A forecast with no choices to make."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ssfilters.arrays import Array
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.evaluation.structures import START, TRENDS, Fitted, Structure
from ssfilters.io.dates import date_text, following, seasonal_period
from ssfilters.models.base import as_endog
from ssfilters.plots.series import plot_prediction
from ssfilters.statespace.criteria import mean_squared_changes
from ssfilters.statespace.prediction import look_ahead
from ssfilters.statespace.realization import Labels

_LEAST_DATES = 6
# The log score by which the logarithm may lose and still be used, and each trend's share of the forecast.
# Both gave the least MASE on a coarse grid, over the M1 and Tourism competitions.
_LOG_ALLOWANCE = 3.0
_WEIGHTS = {"level": 0.2, "drift": 0.4, "damped trend": 0.3, "trend": 0.1}


@dataclass(frozen=True)
class _Transform:
    """z = (log y or y) / unit, whose mean squared change is one."""

    log: bool
    unit: float
    values: Array

    @classmethod
    def of(cls, y: Array, log: bool) -> "_Transform":
        values = np.log(y) if log else y
        unit = math.sqrt(mean_squared_changes(values[:, None])[0])
        return cls(log, unit, values / unit)

    def back(self, z: Array) -> Array:
        return np.asarray(np.exp(z * self.unit) if self.log else z * self.unit)

    def score(self, fitted: Fitted, first: int) -> float:
        """Return the log density of the data as given, from a date on."""
        later = self.values[first:][np.isfinite(self.values[first:])]
        return float(
            fitted.densities[first:].sum()
            - later.size * math.log(self.unit)
            - self.log * self.unit * later.sum()
        )


@dataclass(frozen=True)
class AutoForecast:
    """The combined forecast. After a log transform, `predicted_mean` is the median."""

    predicted_mean: pd.Series
    _centre: Array
    _spread: Array
    _freedom: int
    _transform: _Transform

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals' `lower` and `upper` limits."""
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, not {alpha}.")
        limits = self._centre[:, None] + np.outer(
            self._spread, special.stdtrit(self._freedom, [alpha / 2, 1 - alpha / 2])
        )
        return pd.DataFrame(self._transform.back(limits), self.predicted_mean.index, ["lower", "upper"])

    @property
    def se_mean(self) -> pd.Series:
        """The forecast's standard deviation, to first order after a log transform."""
        return (
            self._spread
            * self._transform.unit
            * (self.predicted_mean if self._transform.log else self.predicted_mean * 0 + 1)
        )

    def summary_frame(self, endog: int = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Return the forecast with statsmodels' columns."""
        frame = pd.concat([self.predicted_mean, self.se_mean, self.conf_int(alpha)], axis=1)
        return frame.set_axis(["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"], axis=1)


@dataclass(frozen=True)
class AutoResults:
    """What `auto` chose: `log`, `period`, and the `members` that it combines. `reasons` says why."""

    data: pd.Series
    period: int
    reasons: list[str]
    _transform: _Transform
    _fits: list[Fitted]

    @property
    def log(self) -> bool:
        """Whether the data's logarithm is modelled."""
        return self._transform.log

    @property
    def members(self) -> pd.DataFrame:
        """Each structure's weight, κ and variances."""
        weights = np.array([_WEIGHTS[fit.trend] for fit in self._fits])
        used = np.array([[True, True, TRENDS[fit.trend][1], self.period > 1] for fit in self._fits])
        variances = np.exp([fit.logs for fit in self._fits]) * used * self._transform.unit**2
        table = np.column_stack([weights / weights.sum(), [fit.kappa for fit in self._fits], variances])
        return pd.DataFrame(
            table, [fit.trend for fit in self._fits], ["weight", "kappa", "noise", "level", "slope", "season"]
        )

    def get_forecast(self, steps: int = 1) -> AutoForecast:
        """Forecast by the members' mixture, whose spread includes their disagreement."""
        if steps < 1:
            raise ValueError(f"steps must be at least 1, not {steps}.")
        outlooks = [look_ahead(fit.ahead, steps, Labels()) for fit in self._fits]
        means, weights = (
            np.array([o.means[:, 0] for o in outlooks]),
            np.array([_WEIGHTS[fit.trend] for fit in self._fits]),
        )
        centre = np.average(means, axis=0, weights=weights)
        variance = np.average(
            [o.covs[:, 0, 0] for o in outlooks] + (means - centre) ** 2, axis=0, weights=weights
        )
        mean = pd.Series(
            self._transform.back(centre), following(self.data.index, steps), name="predicted_mean"
        )
        freedom = max(int(np.isfinite(self._transform.values).sum()) - self.period - 3, 2)
        return AutoForecast(mean, centre, np.sqrt(variance), freedom, self._transform)

    def forecast(self, steps: int = 1) -> pd.Series:
        """Return the point forecasts."""
        return self.get_forecast(steps).predicted_mean

    def summary(self) -> Text:
        """Return what was chosen, and why."""
        return paragraphs(" ".join(self.reasons), self.members.to_string(float_format="{:.3g}".format))

    def plot_forecast(self, steps: int = 8, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the last observations and the forecast."""
        return plot_prediction(
            self.data.iloc[-max(60, 6 * steps) :],
            self.get_forecast(steps).summary_frame(alpha=alpha),
            1 - alpha,
            True,
            ax,
        )


def _as_series(y: Any) -> pd.Series:
    data = pd.DataFrame(as_endog(y))
    if data.shape[1] > 1:
        raise ValueError(f"auto takes one series, not {data.shape[1]}. Use fit_many(frame, model='auto').")
    series = data.iloc[:, 0].rename(
        getattr(y, "name", None) or (data.columns[0] if hasattr(y, "columns") else "y")
    )
    if np.isinf(series).any():
        raise ValueError(f"{series.name!r} is infinite at {date_text(series.index[np.isinf(series)][0])}.")
    if series.count() < _LEAST_DATES or series.min() == series.max():
        raise ValueError(
            f"auto needs at least {_LEAST_DATES} observations that are not constant, and has "
            f"{series.count()}."
        )
    return series


def auto(y: Any, period: int | None = None, *, gain_rules: bool = True) -> AutoResults:
    """Choose a transform and a season, fit four trends, and combine them.

    Every choice is made by one-step predictions, each from the data before it.

    Parameters
    ----------
    y
        One series. NaN marks a missing value.
    period
        The season's length, or 1 for none. By default it comes from the dates.
    gain_rules
        Whether a trend may take a scaled gain, which it does only if that wins by BIC.
    """
    series = _as_series(y)
    values, period = series.to_numpy(), seasonal_period(series.index) if period is None else period
    seen, reasons = np.flatnonzero(np.isfinite(values)), []
    if period < 1:
        raise ValueError(f"period must be at least 1, not {period}.")
    if period > 1 and (seen.size < 2 * period + 3 or np.unique(seen % period).size < period):
        reasons, period = [f"There is too little data for a season of {period}."], 1
    # All are scored from the first date that the largest model can predict.
    first = int(max(seen[period], *(seen[seen % period == k][0] for k in range(period)))) + 1
    transforms = [_Transform.of(values, log) for log in (False, True)[: 1 + (np.nanmin(values) > 0)]]
    trials = [Structure(transform.values, "drift", period).fit(START) for transform in transforms]
    scores = [transform.score(fit, first) for transform, fit in zip(transforms, trials, strict=True)]
    log = len(scores) > 1 and scores[1] > scores[0] - _LOG_ALLOWANCE
    transform, drift = transforms[log], trials[log]
    if len(scores) > 1:
        reasons.append(
            f"The logarithm is {'used' if log else 'not used'}: it changes the log score by "
            f"{scores[1] - scores[0]:+.1f}, and is preferred unless it loses {_LOG_ALLOWANCE:g}."
        )
    if period > 1:
        plain = Structure(transform.values, "drift", 1).fit(drift.logs)
        lead = scores[log] - transform.score(plain, first)
        reasons.append(
            f"A season of {period} is {'used' if lead > 0 else 'not used'}: it changes the log score "
            f"by {lead:+.1f}."
        )
        period, drift = (period, drift) if lead > 0 else (1, plain)
    fits = []
    for trend in TRENDS:
        structure = Structure(transform.values, trend, period)
        fit = drift if trend == "drift" else structure.fit(drift.logs)
        # With a variance of noise left to give up, κ lies on a ridge and has nothing to add.
        if gain_rules and fit.logs[0] < START[0] - 3:
            scaled = structure.fit(fit.logs, free_kappa=True)
            fit = scaled if 2 * (scaled.llf - fit.llf) > math.log(seen.size) else fit
        fits.append(fit)
    winners = [f"{fit.trend} (κ = {fit.kappa:.2f})" for fit in fits if fit.kappa != 1]
    reasons.append("Four trends are averaged, as that forecasts better than picking one.")
    if winners:
        reasons.append(f"A scaled gain wins by BIC for: {', '.join(winners)}.")
    elif gain_rules:
        reasons.append("The Kalman gain is kept: no scaled gain beats it.")
    return AutoResults(series, period, reasons, transform, fits)
