"""A squad of `auto`'s forecasters as arrays with a row for each series, which NumPy moves all at once."""

import json
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Mask, Positions
from ssfilters.core.online import Packed
from ssfilters.fleet.squad import Squad
from ssfilters.forecasting.forecaster import Forecaster
from ssfilters.io.dates import advanced, following, step_days


def is_stackable(forecaster: Forecaster) -> bool:
    """Say whether it needs no regressors of the user's, and no summer time moves its steps."""
    last = forecaster.steps.last
    return not forecaster.regressors.columns.names and not (
        getattr(last, "tz", None) and step_days(following(last, 3)) < 0.75
    )


@dataclass(frozen=True)
class Stack(Squad):
    """`shared` is JSON of what the series have in common. `closed` is their cycle from the next date on."""

    shared: str
    closed: tuple[bool, ...]
    arrays: dict[str, Any]

    @classmethod
    def one(
        cls, name: Hashable, forecaster: Forecaster, shared: dict[str, Any], arrays: dict[str, Any]
    ) -> Self:
        """Return that of one series."""
        steps, rows = forecaster.steps, {key: np.array(array)[None] for key, array in arrays.items()}
        closed = tuple(np.roll(steps.closed, -steps.tick - 1).tolist())
        return cls([name], steps.last, json.dumps(shared), closed, rows)

    @property
    def layout(self) -> Hashable:
        """What is shared, and the arrays' shapes."""
        return self.shared, self.closed, *(array.shape[1:] for array in self.arrays.values())

    def take(self, rows: Positions) -> Self:
        """Return some of the series."""
        arrays = {key: array[rows] for key, array in self.arrays.items()}
        return replace(self, names=[self.names[k] for k in rows], arrays=arrays)

    @classmethod
    def joined(cls, squads: Sequence[Self]) -> Self:
        """Return them as one."""
        arrays = {key: np.concatenate([squad.arrays[key] for squad in squads]) for key in squads[0].arrays}
        return replace(squads[0], names=[name for squad in squads for name in squad.names], arrays=arrays)

    def coming(self, count: int) -> tuple[Positions, Mask]:
        """Return the next dates' steps, and which are open."""
        is_open = ~np.resize(self.closed, count)
        return np.cumsum(is_open) - is_open, is_open

    def moved(self, **arrays: Any) -> Self:
        """Return it a date later, with these arrays changed."""
        closed = self.closed[1:] + self.closed[:1]
        return replace(self, last=advanced(self.last, 1), closed=closed, arrays=self.arrays | arrays)

    def pack(self) -> Packed:
        """Return it as plain data."""
        return Packed({"shared": self.shared, "closed": self.closed}, self.arrays)

    @classmethod
    def unpack(cls, names: list[Hashable], last: pd.Index, packed: Packed, model: object) -> Self:
        """Invert `pack`."""
        return cls(names, last, packed.facts["shared"], tuple(packed.facts["closed"]), packed.arrays)
