"""The results of `auto`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Positions, Seed
from ssfilters.core.fixed import Labels
from ssfilters.diagnostics.forecast import Forecast, Frame
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.diagnostics.tuning import Tuning, tested_lags
from ssfilters.forecasting.combination import Combination
from ssfilters.forecasting.forecaster import Forecaster
from ssfilters.forecasting.kalman import VARIANCES
from ssfilters.forecasting.member import Member, Transform
from ssfilters.forecasting.online import AutoOnline
from ssfilters.forecasting.predictive import SpreadPredictive
from ssfilters.forecasting.reasons import season_shares, share
from ssfilters.forecasting.watch.events import Events
from ssfilters.gaussian.diffuse import DiffuseStart
from ssfilters.gaussian.passes import Passes
from ssfilters.io.dates import seasonal_period
from ssfilters.plots.series import plot_components, plot_prediction
from ssfilters.plots.style import Axes, Figure


class AutoSettings(NamedTuple):
    """The arguments with which `auto` does the same for part of the data."""

    period: list[float]
    gain_rules: bool
    horizon: int | None
    exog: pd.DataFrame | None
    holidays: Any


class Past(NamedTuple):
    """The members at the first date, the sample on their steps, and each date's tick.

    `first` is the first step that all can predict. `periods` has each season's dates, by its steps.
    """

    members: list[Member]
    y: Array
    x: Array
    ticks: Positions
    first: int
    periods: dict[float, float]
    events: Events
    # The length of any season that is the almanac's.
    year: float

    def z(self, transform: Transform) -> tuple[Array, Array, Array]:
        """Return the series as a member saw it, the regressors' effect, and the sum of the later shifts."""
        effect, offsets = transform.effect(self.x)[0], self.events.offsets(transform)
        return (
            transform.forward(np.where(self.events.aside, np.nan, self.y), effect - offsets),
            effect,
            offsets,
        )


class OneStep(NamedTuple):
    """The one-step predictions, and by date the residuals, the scale on the gain and the effective gain."""

    predicted: Forecast
    innovations: pd.DataFrame
    scales: pd.DataFrame
    shares: pd.DataFrame


@dataclass(frozen=True)
class AutoResults:
    """What `auto` chose, and its combined forecast.

    Attributes
    ----------
    data
        The series, by date.
    reasons
        A sentence for each choice.
    """

    data: pd.Series
    reasons: list[str]
    _combination: Combination
    _past: Past
    _settings: AutoSettings
    # The combination with the bank of filters, if that earned weight.
    _blend: Forecaster | None = None

    def __settings__(self) -> AutoSettings:
        """Return the arguments with which `auto` does the same for part of the data."""
        return self._settings

    @property
    def periods(self) -> tuple[float, ...]:
        """The lengths of the seasons that have most of the weight."""
        shares = season_shares(self._combination, self._past.periods)
        if (almanac := self._combination.regressors.almanac) and almanac.has_year:
            shares[self._past.year] = 1.0
        return tuple(int(p) if p == int(p) else p for p, weight in shares.items() if weight > 0.5)

    @property
    def period(self) -> int:
        """The shortest of those, to the nearest date, or 1 if there is none."""
        return round(min(self.periods, default=1))

    @property
    def log_share(self) -> float:
        """The weight of the members that are fitted to the logarithm."""
        return round(share(self._combination, lambda member: member.transform.log), 12)

    @property
    def members(self) -> pd.DataFrame:
        """Each filter's weight, κ, adaptive rate and variances, whether it is robust, and any constant gains.

        A constant gain has one variance, that of its innovations, as `noise`.
        """
        rows = {}
        for member, weight in zip(self._combination.members, self._combination.weights, strict=True):
            unit = member.transform.unit
            variances = {name: float(member.figures.get(name, 0.0)) * unit * unit for name in VARIANCES}
            figures = {
                "weight": weight,
                "kappa": 1.0,
                "rate": 0.0,
                "robust": float(self._combination.watch is not None),
                **variances,
                **member.figures,
            }
            rows[member.label(self._past.periods)] = figures | variances
        names = {f"gain.season.{n:g}": f"gain.season.{p:g}" for n, p in self._past.periods.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename(columns=names)

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each regressor's effect on the series as it is (`plain`), and on its `log`, where each is used."""
        transforms = {"log" if m.transform.log else "plain": m.transform for m in self._combination.members}
        names, almanac = self._combination.regressors.names, self._combination.regressors.almanac
        table = pd.DataFrame(
            {name: own.coefficients[: len(names)] * own.unit for name, own in transforms.items()}, names
        )
        parts = [table, almanac.table(self.data.index)[list(table)]] if almanac else []
        return pd.concat([part for part in parts if len(part)] or [table])

    @property
    def _name(self) -> str:
        return str(self.data.name)

    def _future(self, steps: int, exog: Any) -> Any:
        known = self._settings.exog
        if exog is None and known is not None and len(later := known.iloc[len(self.data) :][:steps]) == steps:
            return later
        return exog

    def get_forecast(self, steps: int = 1, exog: Any = None, *, given: Any = None) -> Forecast:
        """Return the combined forecast.

        Parameters
        ----------
        steps
            The count of dates ahead.
        exog
            Their regressors, unless `auto` was given those rows.
        given
            A scenario: known future values by date, with NaN for the others.

        Returns
        -------
        Forecast
            Its point forecasts are means.
        """
        return (self._blend or self._combination).forecast(
            steps, self._future(steps, exog), self._name, given, self.data
        )

    def forecast(self, steps: int = 1, exog: Any = None) -> pd.Series:
        """Return the point forecasts of `get_forecast`."""
        return self.get_forecast(steps, exog).predicted_mean

    def simulate(
        self,
        nsimulations: int,
        repetitions: int | None = None,
        exog: Any = None,
        rng: Seed = None,
        *,
        seed: Seed = None,
    ) -> pd.Series | pd.DataFrame:
        """Draw paths after the last date. At each date they have the forecast's distribution.

        Parameters
        ----------
        nsimulations
            The count of dates.
        repetitions
            The count of paths, if more than one is wanted.
        exog
            As for `get_forecast`.
        rng, seed
            Either is a number or a NumPy generator.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            By date, with a column for each repetition.
        """
        if repetitions is not None and repetitions < 1:
            raise ValueError(f"repetitions must be at least 1, not {repetitions}.")
        paths = self.get_forecast(nsimulations, exog).paths(repetitions or 1, seed if rng is None else rng)
        return paths[0].rename(self.data.name) if repetitions is None else paths

    def online(self) -> AutoOnline:
        """Return a small object that goes on from here with the same members, weights and interval scales.

        It holds no data, so its forecasts take their own `exog`.
        """
        return AutoOnline(self._blend or self._combination, str(self.data.name), len(self.data), {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `online()` as plain data, for `ssfilters.load`. To keep the data too, use pickle."""
        self.online().save(path)

    def summary(self) -> Text:
        """Return what was chosen, and why."""
        style = {"float_format": "{:.3g}".format, "na_rep": ""}
        members, coefficients = self.members, self.coefficients
        usual = members.columns.isin(["kappa", "rate", "robust"]) & (members.nunique() == 1) | (
            members.columns == "robust"
        )
        shown = members.loc[:, ~usual].round({name: 6 for name in members if "." in name})
        shown = shown.replace(dict.fromkeys([*VARIANCES, "rate"], 0.0), np.nan).dropna(axis=1, how="all")
        effects = coefficients.to_string(**style) if len(coefficients) else ""
        return paragraphs(" ".join(self.reasons), shown.to_string(**style), effects)

    def _by_date(self, by_step: Array) -> tuple[Array, Array]:
        """Return figures with the steps last at each date, and whether the date is open."""
        positions, is_open = self._combination.steps.positions(self._past.ticks)
        return by_step[..., np.minimum(positions, by_step.shape[-1] - 1)], is_open.astype(np.float64)

    @cached_property
    def _one_step(self) -> OneStep:
        past, combination, figures = self._past, self._combination, []
        for member in past.members:
            z, effect, offsets = past.z(member.transform)
            history = member.run(z).history
            shares = history.gains[:, :, 0] @ member.fixed.matrices["design"][0, 0]
            deviations = np.sqrt(history.error_covs[:, 0, 0].clip(0) * member.fixed.family.variance)
            means = member.transform.back(
                history.forecasts[:, 0], effect - np.append(offsets[0], offsets[:-1])
            )
            figures.append(
                [means, deviations, member.transform.effect(past.x)[1], history.scales[:, 0], shares]
            )
        positions = combination.steps.positions(past.ticks)[0]
        later = positions >= past.first
        by_date, is_open = self._by_date(np.swapaxes(figures, 0, 1))
        (means, deviations, doubts, scales, shares), is_open = by_date[..., later], is_open[later]
        views, watch = combination.views(means, means, deviations, doubts), combination.watch
        centre, dates, first, sizes = views.centre, self.data.index[later], 0 * positions[later], np.ones(1)
        if watch and past.events.logs is not None:
            sizes = watch.sizes(first, self._by_date(past.events.logs)[0][later])
        widths = (
            views.widths(combination.spread._replace(doubt=0.0), sizes, first, positions[later]) * is_open
        )
        residuals = combination.spread.deviations(centre, self.data.to_numpy()[later])
        innovations = residuals / np.where(widths > 0, widths, np.nan)
        effective = np.where(np.isnan(innovations), np.nan, combination.weights @ shares)
        columns = innovations, combination.weights @ scales, effective
        frames = [pd.DataFrame({self.data.name: column}, dates) for column in columns]
        return OneStep(
            Forecast(
                SpreadPredictive.of(centre * is_open, widths, combination.spread), Frame(dates, [self._name])
            ),
            *frames,
        )

    def get_prediction(self) -> Forecast:
        """Return the combined one-step predictions, from the first date that every member can predict."""
        return self._one_step.predicted

    @cached_property
    def components(self) -> pd.DataFrame:
        """The `trend`, each season, any `regressors` and the `remainder`, which add up to the series.

        They are weighted means of the members' smoothed parts, in the series' units. So a season that has
        only part of the weight is partly in the trend.
        """
        past, combination = self._past, self._combination
        fitted = {steps for member in past.members for steps in member.periods}
        seasons = {f"season.{n:g}": f"season.{p:g}" for n, p in past.periods.items() if n in fitted}
        totals = np.zeros((len(seasons) + 3, len(past.y)))
        for member, weight in zip(past.members, combination.weights, strict=True):
            (z, effect, offsets), design = past.z(member.transform), member.fixed.matrices["design"][0, 0]
            passes = Passes(member.fixed, z[:, None], Labels(), DiffuseStart(member.fixed.start.flat))
            loadings = design * (np.array(member.parts) == np.array(["level", *seasons])[:, None])
            sums, back = np.cumsum(loadings @ passes.smoothed_states.T, axis=0), member.transform.back
            year = past.x[:, own.doubt - 2] / own.unit if (own := member.transform).doubt else 0 * effect
            totals += weight * np.vstack(
                [back(sums, -offsets), back(sums[-1], np.array([year, effect]) - offsets)]
            )
        parts, is_open = self._by_date(np.diff(totals, axis=0, prepend=0.0))
        frame = pd.DataFrame(
            parts.T, self.data.index, ["trend", *seasons.values(), f"season.{past.year:g}", "regressors"]
        )
        frame = frame if past.year in self.periods else frame.drop(columns=f"season.{past.year:g}")
        if combination.steps.closed.any():
            name = f"season.{combination.steps.closed.size}"
            if name not in frame:
                frame.insert(1, name, 0.0)
            frame[name] -= (1 - is_open) * frame.sum(axis=1)
        frame = frame if len(self.coefficients) else frame.drop(columns="regressors")
        return frame.assign(remainder=self.data - frame.sum(axis=1))

    def tuning(self, lags: int | None = None) -> Tuning:
        """Judge the combination by its one-step errors, as a filter's `tuning` does.

        Its gain is the members' weighted mean.
        """
        _, innovations, scales, effective = self._one_step
        period = self.period if self.period > 1 else seasonal_period(innovations.index)
        lags = tested_lags(innovations, lags, period)
        return Tuning(innovations, scales, effective, lags, innovations, period, {})

    def plot_tuning(self, lags: int | None = None) -> Figure:
        """Return the figure of `tuning`."""
        return self.tuning(lags).plot()

    def plot_fit(self, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot the series with the combined one-step predictions."""
        frame = self.get_prediction().summary_frame(alpha=alpha)
        return plot_prediction(self.data, frame, 1 - alpha, False, ax)

    def plot_forecast(
        self, steps: int = 8, alpha: float = 0.05, ax: Axes | None = None, exog: Any = None
    ) -> Figure:
        """Plot the last observations and the forecast."""
        frame = self.get_forecast(steps, exog).summary_frame(alpha=alpha)
        return plot_prediction(self.data.iloc[-max(60, 6 * steps) :], frame, 1 - alpha, True, ax)

    def plot_components(self, history: int | None = None) -> Figure:
        """Plot the series and its `components`, over all dates or so many of the last."""
        dates = slice(-history if history else None, None)
        return plot_components(self.data.iloc[dates], self.components.iloc[dates])
