"""`auto`'s results for counts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ssfilters.arrays import Array, Positions
from ssfilters.diagnostics.forecast import Forecast, Frame
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.diagnostics.tuning import Tuning
from ssfilters.forecasting.counts.bank import REGIMES
from ssfilters.forecasting.counts.fitting import Fitted
from ssfilters.forecasting.counts.forecaster import CountForecaster
from ssfilters.forecasting.counts.loop import ACTIVE, CHANCE, LEVEL_GAIN, LIFT_GAIN, RATE
from ssfilters.forecasting.counts.predictive import CountMixture
from ssfilters.forecasting.results import AutoResults, OneStep
from ssfilters.links.observation import LinkObservation

# Not a seed that users are likely to have drawn their data with, which would tie the two together.
_RESIDUALS_SEED = 0x5EED_C0DE


class CountPast(NamedTuple):
    """The fit, each date's tick, and each season's dates by its steps."""

    fitted: Fitted
    ticks: Positions
    periods: dict[float, float]


@dataclass(frozen=True)
class CountAutoResults(AutoResults):
    """Its members are the regimes of one filter."""

    _combination: CountForecaster  # type: ignore[assignment]
    _past: CountPast  # type: ignore[assignment]

    @property
    def periods(self) -> tuple[float, ...]:
        """The lengths of the seasons that are larger than their errors."""
        effects = self._combination.effects
        shown = [p for n, p in self._past.periods.items() if effects.shows(n)]
        return tuple(int(p) if p == int(p) else p for p in shown)

    @property
    def log_share(self) -> float:
        """0, as the counts are fitted as they are."""
        return 0.0

    @property
    def members(self) -> pd.DataFrame:
        """Each regime's chance at the next date, its rate, and what a step adds to its relative variances."""
        bank = self._combination.bank
        now = {"weight": bank.state[:, CHANCE], "mean": bank.state[:, RATE] * bank.regimes[:, ACTIVE]}
        return (
            pd.DataFrame(now, REGIMES.index)
            .join(REGIMES[["level", "lift"]])
            .assign(dispersion=bank.dispersion)
        )

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each regressor's shrunk effect on the `log` of the rate."""
        effects = self._combination.effects
        own = effects.coefficients[effects.seasons == 0] / effects.spans
        return pd.DataFrame({"log": own}, self._combination.regressors.names)

    def summary(self) -> Text:
        """Return what was chosen, and why."""
        tables = self.members.drop(columns="dispersion"), self.coefficients
        shown = (table.to_string(float_format="{:.3g}".format) for table in tables if len(table))
        return paragraphs(" ".join(self.reasons), *shown)

    @cached_property
    def _dated(self) -> tuple[Positions, Array]:
        """Each date's step, and 1 where it is open."""
        positions, is_open = self._combination.steps.positions(self._past.ticks)
        return np.minimum(positions, len(self._past.fitted.columns) - 1), is_open.astype(np.float64)

    def _expected(self, states: Array, factors: Array) -> CountMixture:
        return CountMixture.of(self._combination.bank, states, factors, 0 * factors)

    @cached_property
    def _one_step(self) -> OneStep:
        first = int(np.argmax(self.data.notna())) + 1
        steps, is_open = self._dated[0][first:], self._dated[1][first:]
        past, data = self._past.fitted, self.data.iloc[first:]
        own = self._expected(past.states[steps], past.factors[steps] * is_open)
        values = np.where(is_open, data, np.nan)[:, None]
        ranks = np.random.default_rng(_RESIDUALS_SEED).random(values.shape)
        ranks = ranks * own.cdf(values) + (1 - ranks) * own.cdf(values - 1)
        residuals = special.ndtri(ranks[:, 0].clip(1e-15, 1 - 1e-15))
        gains = past.figures[steps, LEVEL_GAIN] + past.figures[steps, LIFT_GAIN] + 0 * residuals
        frames = (
            pd.DataFrame({self.data.name: c}, data.index) for c in (residuals, np.ones(steps.size), gains)
        )
        return OneStep(Forecast(own, Frame(data.index, [str(self.data.name)])), *frames)

    @cached_property
    def components(self) -> pd.DataFrame:
        """The `trend`, each season, any `regressors` and the `remainder`, which add up to the series.

        The trend is the expected count given the data up to each date. Each factor's part is what it adds.
        """
        (steps, is_open), past, now = self._dated, self._past, self._combination
        logs, seasons = past.fitted.columns[steps] * now.effects.coefficients, now.effects.seasons
        parts = {f"season.{p:g}": np.exp(logs @ (seasons == n)) for n, p in past.periods.items()}
        if now.steps.closed.any():
            name = f"season.{now.steps.closed.size}"
            parts[name] = parts.get(name, 1.0) * is_open
        if now.regressors.names:
            parts["regressors"] = np.exp(logs @ (seasons == 0))
        factors = np.cumprod([np.ones(steps.size), *parts.values()], axis=0)
        sums = [self._expected(past.fitted.states[steps + 1], row).means[:, 0] for row in factors]
        frame = pd.DataFrame(np.diff(sums, axis=0, prepend=0.0).T, self.data.index, ["trend", *parts])
        return frame.assign(remainder=self.data - frame.sum(axis=1))

    def tuning(self, lags: int | None = None) -> Tuning:
        """Judge the filter by its randomised quantile residuals."""
        return replace(super().tuning(lags), _advice=LinkObservation.advice)
