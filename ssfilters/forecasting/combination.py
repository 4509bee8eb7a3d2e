"""`auto`'s weighted members after the last date: all that forecasts and updates need."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import signal

from ssfilters.arrays import Array, Positions, Seed
from ssfilters.core.algorithm import Detail
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.member import Member
from ssfilters.forecasting.regressors import Regressors
from ssfilters.forecasting.spread import AutoForecast, Spread
from ssfilters.io.dates import DataNotice, date_text
from ssfilters.notices import notify

# The weight of the members' disagreement beside their own variances.
_DISAGREEMENT = 1.5
# A robust member knows of a recent shock, which the sample's errors do not. So much of its width is kept.
_WARY = 0.7


@dataclass(frozen=True)
class Combination:
    """The `weights` add up to one."""

    members: list[Member]
    weights: Array
    spread: Spread
    steps: Steps
    regressors: Regressors

    def _in_units(self, means: Array, deviations: Array) -> Array:
        """Return the weighted mean of the members' deviations of z, in the series' units."""
        factors = [
            m.transform.unit * (row if m.transform.log else 1.0)
            for m, row in zip(self.members, means, strict=True)
        ]
        return np.asarray(
            self.weights @ [factor * row for factor, row in zip(factors, deviations, strict=True)]
        )

    def pooled(self, means: Array, deviations: Array) -> tuple[Array, Array]:
        """Return the centre and its error, from each member's forecasts and its deviations of z."""
        centre, own = self.weights @ means, self._in_units(means, deviations)
        return centre, np.hypot(
            own, np.hypot.reduce(np.sqrt(_DISAGREEMENT * self.weights)[:, None] * (means - centre))
        )

    def _predict(self, count: int, exog: Any) -> tuple[AutoForecast, Array, Positions]:
        """Return the forecast, the variances of z by step, and each date's step."""
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"steps must be at least 1, not {count}.")
        dates, ticks = self.steps.ahead(count)
        x, (positions, is_open) = self.regressors.at(exog, dates), self.steps.positions(ticks)
        # A local hour that repeats is forecast as the next.
        steps = np.maximum(positions - self.steps.taken, 0)
        rows, doubts = zip(*(member.transform.later(x) for member in self.members), strict=True)
        means = np.array(
            [
                m.forecasts(m.fixed.start.moments.mean[None], own, steps)[0]
                for m, own in zip(self.members, rows, strict=True)
            ]
        )
        variances = np.array([member.variances(int(steps.max()) + 1) for member in self.members])
        centre, errors = self.pooled(means, np.sqrt(variances[:, steps]))
        widths = self.spread.widths(centre, errors, steps, positions)
        wary = _WARY * self.weights @ [member.figures["robust"] for member in self.members]
        own = self.spread._replace(trust=0 * self.spread.trust).widths(centre, errors, steps, positions)
        widths = np.maximum(widths, wary * own).clip(self.spread.doubt)
        widths = np.hypot(widths, self.spread.scale(centre, self._in_units(means, np.array(doubts))))
        forecast = AutoForecast(dates, centre * is_open, widths * is_open, self.spread)
        return forecast, self.weights @ variances, steps

    def forecast(self, count: int, exog: Any) -> AutoForecast:
        """Return the distribution at each of the next dates."""
        return self._predict(count, exog)[0]

    def simulate(self, count: int, paths: int, exog: Any, seed: Seed) -> pd.DataFrame:
        """Draw paths with those distributions, and the members' correlation between dates."""
        (forecast, variances, steps), rng = self._predict(count, exog), np.random.default_rng(seed)
        response = np.sqrt(np.diff(np.maximum.accumulate(variances), prepend=0.0) + 1e-300)
        normal = signal.fftconvolve(rng.standard_normal((paths, response.size)), response[None], axes=1)
        normal = normal[:, steps] / np.sqrt(np.cumsum(response**2))[steps]
        divisors = np.sqrt(rng.chisquare(self.spread.freedom, (paths, 1)) / self.spread.freedom)
        return pd.DataFrame(forecast.__at__(normal / divisors).T, forecast.predicted_mean.index)

    def updated(self, value: float, exog: Any) -> Self:
        """Return the combination after the next date's value."""
        dates, ticks = self.steps.ahead(1)
        x, steps = self.regressors.at(exog, dates), self.steps.after(dates, ticks)
        members, values = self.members, np.full(steps.taken - self.steps.taken, np.nan)
        if not (is_open := self.steps.positions(ticks)[1][0]) and abs(value) > 0:
            notify(
                DataNotice(
                    f"The series was always zero at dates like {date_text(dates[0])}, and is still forecast "
                    "so. If that has changed, fit it anew."
                )
            )
        if values.size:
            values[-1] = value if is_open else np.nan
            members = [
                m.after(m.run(m.transform.forward(values, m.transform.later(x)[0]), Detail.NOTHING))
                for m in members
            ]
        spread = self.spread._replace(least=-np.inf) if value < 0 else self.spread
        spread = spread if np.isnan(value) else spread._replace(doubt=0.0)
        return replace(self, members=members, steps=steps, spread=spread)
