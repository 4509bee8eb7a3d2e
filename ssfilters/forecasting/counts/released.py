"""The forecaster of counts that files before version 3 hold: one filter of `Counts`, with no effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from ssfilters.arrays import Array
from ssfilters.averaging.outlook import Outlook
from ssfilters.core.algorithm import Detail
from ssfilters.core.distribution import Predictive
from ssfilters.core.fixed import FixedFilter, Labels
from ssfilters.core.joint import Joint
from ssfilters.core.online import Packed
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.counts.forecaster import check_counts
from ssfilters.forecasting.forecaster import Coming, Forecaster
from ssfilters.forecasting.regressors import Regressors
from ssfilters.gaussian.observation import look_ahead
from ssfilters.inference.snapshot import arrays_under, pack_filter, unpack_filter
from ssfilters.io.dates import date_text


@dataclass(frozen=True)
class ReleasedCounts(Forecaster, name="counts"):
    """It goes on as it did when it was saved."""

    fixed: FixedFilter

    def ahead(self, coming: Coming) -> tuple[Predictive, Callable[[Array], Joint]]:
        """Return each date's distribution, and their joint one. An online forecast has no scenario."""
        length = int(coming.steps.max()) + 1
        own = look_ahead(self.fixed, length, Labels()).at(coming.steps)
        return own, lambda values: Outlook(self.fixed, None, length, Labels())

    def after(self, values: Array, x: Array) -> Self:
        """Return it after these steps' counts."""
        binomial = getattr(self.fixed.family, "binomial", False)
        check_counts(values, binomial, lambda t: date_text(self.steps.ahead(1)[0][0]))
        state = self.fixed.run(values[:, None], Detail.NOTHING, Labels()).state
        return replace(self, fixed=replace(self.fixed, start=state))

    def pack(self) -> Packed:
        """Return the filter as plain data."""
        stages, arrays = pack_filter(self.fixed)
        return Packed({"members": [{"fixed": stages}]}, {f"0.{name}": own for name, own in arrays.items()})

    @classmethod
    def unpack(cls, steps: Steps, regressors: Regressors, packed: Packed) -> Self:
        """Invert `pack`."""
        stages = packed.facts["members"][0]["fixed"]
        return cls(steps, regressors, unpack_filter(stages, arrays_under("0.", packed.arrays)))
