"""What `auto` goes on with after the last date of a series of counts, and its forecasts."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilters.arrays import Positions, Seed
from ssfilters.core.fixed import Labels
from ssfilters.forecasting.combination import Combination
from ssfilters.forecasting.spread import AutoForecast, Spread
from ssfilters.gaussian.observation import look_ahead
from ssfilters.io.dates import date_text
from ssfilters.links.family import LinkPredictive
from ssfilters.links.stage import link_family

# Counts have their own distribution, so no measured width is trusted. They are never negative.
UNMEASURED = Spread(1.0, 0.0, 0.0, np.inf, sizes=np.zeros(1), trust=np.zeros(1), profile=np.ones(1))


@dataclass(frozen=True)
class CountForecast(AutoForecast):
    """A forecast of counts. Its centre is its mean, and its quantiles are whole numbers."""

    _counts: LinkPredictive

    @classmethod
    def __build__(cls, dates: pd.Index, counts: LinkPredictive, steps: Positions) -> Self:
        """Return the forecast of these dates, which are those steps of the distribution."""
        own = counts.at(steps)
        return cls(dates, own.means[:, 0], own.errors[:, 0], UNMEASURED, own)

    def __counts__(self) -> LinkPredictive:
        """Return the distribution."""
        return self._counts

    @property
    def se_mean(self) -> pd.Series:
        """The counts' standard deviations."""
        return pd.Series(self._widths, self._dates, name="mean_se")

    def quantiles(self, probabilities: ArrayLike) -> pd.DataFrame:
        """Return a column for each probability."""
        levels = np.array(probabilities, dtype=float, ndmin=1)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"Probabilities must lie between 0 and 1, not {levels}.")
        return pd.DataFrame(self._counts.quantiles(levels.tolist())[..., 0].T, self._dates, levels)


@dataclass(frozen=True)
class CountCombination(Combination):
    """Its one member is a filter of counts."""

    def _ahead(self, count: int, exog: Any) -> tuple[pd.Index, Positions]:
        """Return the next dates, and each one's step."""
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"steps must be at least 1, not {count}.")
        dates, ticks = self.steps.ahead(count)
        self.regressors.at(exog, dates)
        return dates, np.maximum(self.steps.positions(ticks)[0] - self.steps.taken, 0)

    def forecast(self, count: int, exog: Any) -> AutoForecast:
        """Return the distribution at each of the next dates."""
        dates, steps = self._ahead(count, exog)
        counts = look_ahead(self.members[0].fixed, int(steps.max()) + 1, Labels())
        assert isinstance(counts, LinkPredictive)
        return CountForecast.__build__(dates, counts, steps)

    def simulate(self, count: int, paths: int, exog: Any, seed: Seed) -> pd.DataFrame:
        """Draw paths of counts."""
        (dates, steps), fixed = self._ahead(count, exog), self.members[0].fixed
        shocks = fixed.family.draw(np.random.default_rng(seed), (paths, int(steps.max()) + 1, 1))
        return pd.DataFrame(fixed.paths(shocks, Labels())[:, steps, 0].T, dates)

    def updated(self, value: float, exog: Any) -> Self:
        """Return the combination after the next date's count."""
        labels = Labels(lambda t: date_text(self.steps.ahead(1)[0][0]), ("y",))
        try:
            link_family(self.members[0].fixed).check(np.array([[value]]), np.ones((1, 1)), labels)
        except ValueError as error:
            raise ValueError(f"{error} If the series has such values, call auto on it anew.") from None
        return super().updated(value, exog)
