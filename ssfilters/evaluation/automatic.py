"""A forecast with no choices to make."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ssfilters.arrays import Array
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.evaluation.structures import START, TRENDS, Fitted, Structure
from ssfilters.io.dates import DataNotice, date_text, following, seasonal_period
from ssfilters.models.base import as_endog
from ssfilters.plots.series import plot_prediction
from ssfilters.statespace.criteria import mean_squared_changes
from ssfilters.statespace.prediction import look_ahead
from ssfilters.statespace.realization import Labels

_LEAST_DATES = 6
# The lead in log score past which one transform is used alone. Short of it, the two are averaged.
_DECISIVE = 20.0
# What a scaled gain must win by in BIC. This and each trend's share were set on M1 and Tourism.
_GAIN_MARGIN = 10.0
_WEIGHTS = {"level": 0.1, "drift": 0.5, "damped trend": 0.3, "trend": 0.1}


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

    def label(self, fitted: Fitted) -> str:
        return "log " * self.log + fitted.trend

    def score(self, fitted: Fitted, first: int) -> float:
        """Return the log density of the data as given, from a date on."""
        later = self.values[first:][np.isfinite(self.values[first:])]
        return float(
            fitted.densities[first:].sum()
            - later.size * math.log(self.unit)
            - self.log * self.unit * later.sum()
        )


@dataclass(frozen=True)
class _Mixture:
    """The trends' mixture under one transform, whose spread includes their disagreement."""

    transform: _Transform
    centre: Array
    spread: Array

    @classmethod
    def of(cls, transform: _Transform, fits: list[Fitted], steps: int) -> "_Mixture":
        outlooks = [look_ahead(fit.ahead, steps, Labels()) for fit in fits]
        means, weights = np.array([o.means[:, 0] for o in outlooks]), [_WEIGHTS[fit.trend] for fit in fits]
        centre = np.average(means, axis=0, weights=weights)
        variances = [o.covs[:, 0, 0] for o in outlooks] + (means - centre) ** 2
        return cls(transform, centre, np.sqrt(np.average(variances, axis=0, weights=weights)))

    def at(self, deviations: float) -> Array:
        return self.transform.back(self.centre + deviations * self.spread)


@dataclass(frozen=True)
class AutoForecast:
    """The combined forecast. Each quantile is the mean of the transforms', so the centre is a median."""

    _dates: Any
    _mixtures: list[_Mixture]
    _freedom: int

    def _at(self, deviations: float) -> Array:
        return np.asarray(np.mean([mixture.at(deviations) for mixture in self._mixtures], axis=0))

    @property
    def predicted_mean(self) -> pd.Series:
        """The point forecasts."""
        return pd.Series(self._at(0), self._dates, name="predicted_mean")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals' `lower` and `upper` limits."""
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, not {alpha}.")
        reach = special.stdtrit(self._freedom, 1 - alpha / 2)
        return pd.DataFrame({"lower": self._at(-reach), "upper": self._at(reach)}, self._dates)

    @property
    def se_mean(self) -> pd.Series:
        """Half the distance between the quantiles that lie one standard deviation from the centre."""
        return pd.Series((self._at(1) - self._at(-1)) / 2, self._dates, name="mean_se")

    def summary_frame(self, endog: int = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Return the forecast with statsmodels' columns."""
        frame = pd.concat([self.predicted_mean, self.se_mean, self.conf_int(alpha)], axis=1)
        return frame.set_axis(["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"], axis=1)


@dataclass(frozen=True)
class AutoResults:
    """What `auto` chose: `log_share`, `period`, and the `members` that it combines. `reasons` says why."""

    data: pd.Series
    period: int
    reasons: list[str]
    _parts: list[tuple[_Transform, list[Fitted]]]

    @property
    def log_share(self) -> float:
        """The weight of the models of the data's logarithm: 0, 0.5 or 1."""
        return sum(transform.log for transform, _ in self._parts) / len(self._parts)

    @property
    def members(self) -> pd.DataFrame:
        """Each structure's weight, κ and variances."""
        rows = {}
        for transform, fits in self._parts:
            for fit in fits:
                used = [True, True, TRENDS[fit.trend][1], self.period > 1]
                variances = np.exp(fit.logs) * used * transform.unit**2
                rows[transform.label(fit)] = [_WEIGHTS[fit.trend] / len(self._parts), fit.kappa, *variances]
        return pd.DataFrame(rows, ["weight", "kappa", "noise", "level", "slope", "season"]).T

    def get_forecast(self, steps: int = 1) -> AutoForecast:
        """Return the members' combined forecast."""
        if steps < 1:
            raise ValueError(f"steps must be at least 1, not {steps}.")
        mixtures = [_Mixture.of(transform, fits, steps) for transform, fits in self._parts]
        freedom = max(int(self.data.count()) - self.period - 3, 2)
        return AutoForecast(following(self.data.index, steps), mixtures, freedom)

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
    if series.count() < _LEAST_DATES:
        raise ValueError(f"auto needs at least {_LEAST_DATES} observations, and has {series.count()}.")
    if series.min() == series.max():
        raise ValueError(f"{series.name!r} is constant, so it has no variance to estimate.")
    if isinstance(series.index, pd.DatetimeIndex) and series.index.freq is None:
        warnings.warn(
            "The dates are uneven. Each row counts as one step, and forecasts are labelled by position.",
            DataNotice,
            stacklevel=3,
        )
    return series


def _fit_trends(transform: _Transform, period: int, drift: Fitted, gain_rules: bool) -> list[Fitted]:
    fits, penalty = [], math.log(np.isfinite(transform.values).sum())
    for trend in TRENDS:
        structure = Structure(transform.values, trend, period)
        fit = drift if trend == "drift" else structure.fit(drift.logs)
        # With a variance of noise left to give up, κ lies on a ridge and has nothing to add.
        if gain_rules and fit.logs[0] < START[0] - 3:
            scaled = structure.fit(fit.logs, free_kappa=True)
            fit = scaled if 2 * (scaled.llf - fit.llf) > penalty + _GAIN_MARGIN else fit
        fits.append(fit)
    return fits


def auto(y: Any, period: int | None = None, *, gain_rules: bool = True) -> AutoResults:
    """Choose a season and one transform or both, fit four trends, and combine them.

    Every choice is made by one-step predictions, each from the data before it.

    Parameters
    ----------
    y
        One series. NaN marks a missing value.
    period
        The season's length, or 1 for none. By default it comes from the dates.
    gain_rules
        Whether a trend may take a scaled gain, which it does only if that wins clearly by BIC.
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
    best = int(np.argmax(scores))
    kept = [k for k, score in enumerate(scores) if score > scores[best] - _DECISIVE]
    if len(scores) > 1:
        choice = "has half the weight" if len(kept) > 1 else "is used" if best else "is not used"
        reasons.append(
            f"The logarithm {choice}: it changes the log score by {scores[1] - scores[0]:+.1f}, "
            f"and {_DECISIVE:g} either way is decisive."
        )
    else:
        reasons.append("The logarithm is not used, as not all values are positive.")
    if period > 1:
        plain = {best: Structure(transforms[best].values, "drift", 1).fit(trials[best].logs)}
        lead = scores[best] - transforms[best].score(plain[best], first)
        reasons.append(
            f"A season of {period} is {'used' if lead > 0 else 'not used'}: it changes the log score "
            f"by {lead:+.1f}."
        )
        if lead <= 0:
            period = 1
            for k in kept:
                trials[k] = plain.get(k) or Structure(transforms[k].values, "drift", 1).fit(trials[k].logs)
    parts = [(transforms[k], _fit_trends(transforms[k], period, trials[k], gain_rules)) for k in kept]
    winners = [f"{t.label(fit)} (κ = {fit.kappa:.2f})" for t, fits in parts for fit in fits if fit.kappa != 1]
    reasons.append("Four trends are averaged, as that forecasts better than picking one.")
    if winners:
        reasons.append(f"A scaled gain wins by BIC for: {', '.join(winners)}.")
    elif gain_rules:
        reasons.append("The Kalman gain is kept: no scaled gain clearly beats it.")
    return AutoResults(series, period, reasons, parts)
