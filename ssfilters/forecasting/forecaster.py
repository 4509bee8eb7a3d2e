"""What goes on after the last date of `auto`'s series: all that forecasts and updates need."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Mask, Positions
from ssfilters.core.distribution import Predictive
from ssfilters.core.joint import Joint
from ssfilters.core.online import Packed
from ssfilters.diagnostics.forecast import Forecast, Frame
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.regressors import Regressors
from ssfilters.io.dates import DataNotice, date_text
from ssfilters.notices import notify


class Coming(NamedTuple):
    """The next dates: their regressors, their steps counted from 0, and which of them are open."""

    x: Array
    steps: Positions
    is_open: Mask


@dataclass(frozen=True)
class Forecaster(ABC):
    """It turns dates into steps and regressors, and a subclass forecasts those."""

    # By the `name` in a saved file, which must never change.
    known: ClassVar[dict[str, type["Forecaster"]]] = {}
    name: ClassVar[str]

    steps: Steps
    regressors: Regressors

    def __init_subclass__(cls, name: str) -> None:
        cls.name, Forecaster.known[name] = name, cls

    @abstractmethod
    def ahead(self, coming: Coming) -> tuple[Predictive, Callable[[Array], Joint]]:
        """Return each date's distribution, and their joint one given known values, with NaN for others."""

    @abstractmethod
    def after(self, values: Array, x: Array) -> Self:
        """Return it after these steps' values and regressors. Its `steps` are still those before them."""

    @abstractmethod
    def pack(self) -> Packed:
        """Return all but the steps and the regressors as plain data."""

    @classmethod
    @abstractmethod
    def unpack(cls, steps: Steps, regressors: Regressors, packed: Packed) -> Self:
        """Invert `pack`, of this release or an earlier one."""

    @property
    def set_aside(self) -> bool:
        """Whether it left out the last value that it saw."""
        return False

    def coming(self, count: int, exog: Any) -> tuple[pd.Index, Coming]:
        """Return the next dates, and what is known of them."""
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"steps must be at least 1, not {count}.")
        dates, ticks = self.steps.ahead(count)
        positions, is_open = self.steps.positions(ticks)
        # A local hour that repeats is forecast as the next.
        steps = np.maximum(positions - self.steps.taken, 0)
        return dates, Coming(self.regressors.at(exog, dates), steps, is_open)

    def forecast(
        self, count: int, exog: Any, name: str, given: Any = None, past: pd.Series | None = None
    ) -> Forecast:
        """Return the forecast of the series `name`, after its `past` values and in any scenario."""
        dates, coming = self.coming(count, exog)
        own, joint_given = self.ahead(coming)
        frame = (
            Frame(dates, [name])
            if past is None
            else Frame(dates, [name], past.to_numpy()[:, None], past.index)
        )
        joint = joint_given(values := np.full((count, 1), np.nan) if given is None else frame.scenario(given))
        return Forecast(joint.predictive() if np.isfinite(values).any() else own, frame, joint)

    def updated(self, value: float, exog: Any) -> Self:
        """Return it after the next date's value."""
        dates, ticks = self.steps.ahead(1)
        x, steps = self.regressors.at(exog, dates), self.steps.after(dates, ticks)
        values = np.full(steps.taken - self.steps.taken, np.nan)
        if not (is_open := self.steps.positions(ticks)[1][0]) and abs(value) > 0:
            notify(
                DataNotice(
                    f"The series was always zero at dates like {date_text(dates[0])}, and is still forecast "
                    "so. If that has changed, fit it anew."
                )
            )
        values[-1:] = value if is_open else np.nan
        moved = self.after(values, x.repeat(values.size, axis=0)) if values.size else self
        return replace(moved, steps=steps)
