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
from ssfilters.statespace.engine.prediction import look_ahead
from ssfilters.statespace.engine.realization import Labels
from ssfilters.statespace.search.criteria import mean_squared_changes

_LEAST_DATES = 6
# A gain that drifts cannot show in fewer dates.
_DATES_TO_ADAPT = 100
# These three were set on the M1 and Tourism competitions. The first is the lead in log score past which one
# transform may be used alone, and the second what another gain rule must win by in BIC.
_DECISIVE = 100.0
_GAIN_MARGIN = 10.0
_WEIGHTS = {"level": 0.1, "walk": 0.3, "drift": 0.3, "damped trend": 0.2, "trend": 0.1}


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
    def of(cls, transform: _Transform, fits: list[Fitted], steps: int, compounds: bool) -> "_Mixture":
        outlooks = [look_ahead(fit.ahead, steps, Labels()) for fit in fits]
        means, weights = np.array([o.means[:, 0] for o in outlooks]), [_WEIGHTS[fit.trend] for fit in fits]
        centre = np.average(means, axis=0, weights=weights)
        variances = [o.covs[:, 0, 0] for o in outlooks] + (means - centre) ** 2
        if transform.log and not compounds:
            # A growth rate seldom lasts, so the rise over the level's forecast is not compounded.
            rise = np.maximum(centre - means[0], 0.0)
            centre = centre - rise + np.log1p(rise * transform.unit) / transform.unit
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
        """Each structure's weight, κ, adaptive rate and variances."""
        rows = {}
        for transform, fits in self._parts:
            for fit in fits:
                weight, variances = _WEIGHTS[fit.trend] / len(self._parts), np.exp(fit.logs) * fit.used
                rows[transform.label(fit)] = [weight, fit.kappa, fit.rate, *variances * transform.unit**2]
        return pd.DataFrame(rows, ["weight", "kappa", "rate", "noise", "level", "slope", "season"]).T

    def get_forecast(self, steps: int = 1) -> AutoForecast:
        """Return the members' combined forecast."""
        if steps < 1:
            raise ValueError(f"steps must be at least 1, not {steps}.")
        mixtures = [
            _Mixture.of(transform, fits, steps, self.log_share == 1) for transform, fits in self._parts
        ]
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


def _best_gain(structure: Structure, fit: Fitted, dates: int) -> Fitted:
    """Return the fit with another gain rule, if one clearly beats Kalman's."""
    rivals = []
    # With a variance of noise left to give up, κ lies on a ridge and has nothing to add.
    if fit.logs[0] < START[0] - 3:
        rivals.append(structure.fit(fit.logs, free_kappa=True))
    if dates >= _DATES_TO_ADAPT and not fit.used[-1]:
        rivals.append(structure.adapt(fit))
    best = max(rivals, key=lambda rival: rival.llf, default=fit)
    return best if 2 * (best.llf - fit.llf) > math.log(dates) + _GAIN_MARGIN else fit


def _fit_trends(transform: _Transform, period: int, drift: Fitted, gain_rules: bool) -> list[Fitted]:
    fits, dates = [], int(np.isfinite(transform.values).sum())
    for trend in TRENDS:
        structure = Structure(transform.values, trend, period)
        fit = drift if trend == "drift" else structure.fit(drift.logs)
        # A gain below 1 would only give the walk its noise back, which is the drift.
        fits.append(_best_gain(structure, fit, dates) if gain_rules and trend != "walk" else fit)
    return fits


def _usable_period(values: Array, period: int) -> tuple[int, list[str]]:
    if period < 1:
        raise ValueError(f"period must be at least 1, not {period}.")
    seen = np.flatnonzero(np.isfinite(values))
    if period > 1 and (seen.size < 2 * period + 3 or np.unique(seen % period).size < period):
        return 1, [f"There is too little data for a season of {period}."]
    return period, []


def _first_scored(values: Array, period: int) -> int:
    """Return the first date that the largest model can predict."""
    seen = np.flatnonzero(np.isfinite(values))
    return int(max(seen[period], *(seen[seen % period == k][0] for k in range(period)))) + 1


def _choose_transforms(scores: list[float], period: int) -> tuple[list[int], str]:
    """Return the places of those to keep, the values being first and their logarithm second, and why."""
    if len(scores) == 1:
        return [0], "The logarithm is not used, as not all values are positive."
    lead = scores[1] - scores[0]
    evidence = f"it changes the log score by {lead:+.1f}"
    if lead < -_DECISIVE:
        return [0], f"The logarithm is not used: {evidence}."
    # With a season, the logarithm wins by its swings, which says little of how the trend will go on.
    if lead > _DECISIVE and period == 1:
        return [1], f"The logarithm is used alone, so growth compounds: {evidence}."
    return [0, 1], f"The logarithm has half the weight, and its growth does not compound: {evidence}."


def _gain_reason(parts: list[tuple[_Transform, list[Fitted]]]) -> str:
    winners = [
        f"{transform.label(fit)} "
        + (f"(adaptive, rate {fit.rate:g})" if fit.rate else f"(κ = {fit.kappa:.2f})")
        for transform, fits in parts
        for fit in fits
        if fit.rate or fit.kappa != 1
    ]
    if winners:
        return f"Another gain beats Kalman's by BIC for: {', '.join(winners)}."
    return "The Kalman gain is kept: no scaled or adaptive gain clearly beats it."


def auto(y: Any, period: int | None = None, *, gain_rules: bool = True) -> AutoResults:
    """Choose a season and one transform or both, fit five trends, and combine them.

    Every choice is made by one-step predictions, each from the data before it.

    Parameters
    ----------
    y
        One series. NaN marks a missing value.
    period
        The season's length, or 1 for none. By default it comes from the dates.
    gain_rules
        Whether a trend may take a scaled or an adaptive gain, which it does only if that wins clearly by BIC.
    """
    series = _as_series(y)
    values = series.to_numpy()
    period, reasons = _usable_period(values, seasonal_period(series.index) if period is None else period)
    first = _first_scored(values, period)
    transforms = [_Transform.of(values, log) for log in (False, True)[: 1 + (np.nanmin(values) > 0)]]

    def trial(period: int) -> tuple[list[Fitted], list[float]]:
        fits = [Structure(transform.values, "drift", period).fit(START) for transform in transforms]
        return fits, [transform.score(fit, first) for transform, fit in zip(transforms, fits, strict=True)]

    drifts, scores = trial(period)
    if period > 1:
        plain, plain_scores = trial(1)
        lead = max(scores) - max(plain_scores)
        verdict = "used" if lead > 0 else "not used"
        reasons.append(f"A season of {period} is {verdict}: it changes the log score by {lead:+.1f}.")
        if lead <= 0:
            period, drifts, scores = 1, plain, plain_scores
    kept, why = _choose_transforms(scores, period)
    parts = [(transforms[k], _fit_trends(transforms[k], period, drifts[k], gain_rules)) for k in kept]
    reasons += [why, "Five trends are averaged, as that forecasts better than picking one."]
    return AutoResults(series, period, reasons + ([_gain_reason(parts)] if gain_rules else []), parts)
