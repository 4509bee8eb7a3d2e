"""What `auto` goes on with after the last date of a series of counts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ssfilters.arrays import Array
from ssfilters.averaging.outlook import Outlook
from ssfilters.core.distribution import Predictive
from ssfilters.core.fixed import Labels
from ssfilters.core.joint import Joint, Simulated
from ssfilters.forecasting.combination import Combination
from ssfilters.forecasting.forecaster import Coming
from ssfilters.forecasting.spread import Spread
from ssfilters.gaussian.observation import look_ahead
from ssfilters.io.dates import date_text
from ssfilters.links.stage import link_family

# Counts have their own distribution, so no measured width is trusted. They are never negative.
UNMEASURED = Spread(1.0, 0.0, 0.0, np.inf, sizes=np.zeros(1), trust=np.zeros(1), profile=np.ones(1))


@dataclass(frozen=True)
class CountCombination(Combination, name="counts"):
    """Its one member is a filter of counts. Its point forecasts are means."""

    def ahead(self, coming: Coming) -> tuple[Predictive, Callable[[Array], Joint]]:
        """Return each date's distribution, and their joint one given any known values."""
        steps = coming.steps
        fixed, length = self.members[0].fixed, int(steps.max()) + 1
        own, outlook = look_ahead(fixed, length, Labels()).at(steps), Outlook(fixed, None, length, Labels())

        def joint(values: Array) -> Joint:
            (known := np.full((length, 1), np.nan))[steps] = values
            whole, centre = (
                (outlook.given(known), None) if np.isfinite(values).any() else (outlook, own.means)
            )
            return Simulated(lambda count, rng: whole.draw(count, rng)[:, steps], centre, whole=True)

        return own, joint

    def updated(self, value: float, exog: Any) -> Self:
        """Return the combination after the next date's count."""
        labels = Labels(lambda t: date_text(self.steps.ahead(1)[0][0]), ("y",))
        try:
            link_family(self.members[0].fixed).check(np.array([[value]]), np.ones((1, 1)), labels)
        except ValueError as error:
            raise ValueError(f"{error} If the series has such values, call auto on it anew.") from None
        return super().updated(value, exog)
