"""Series that have the same last date and the same kind of filter, and so take a step together."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import pandas as pd

from ssfilters.arrays import Array, Positions
from ssfilters.core.online import Packed

# For each series, the keyword arguments of its `update` or `get_forecast`, if it has regressors.
Inputs = Sequence[dict[str, Any]] | None
# Why some series failed, by their place in the squad.
Faults = dict[int, str]


@dataclass(frozen=True)
class Squad(ABC):
    """`last` is the last date, as an index of one that knows its step. No method changes a squad."""

    # By the `kind` in a saved file, which must never change.
    known: ClassVar[dict[str, type["Squad"]]] = {}
    kind: ClassVar[str]

    names: list[Hashable]
    last: pd.Index

    def __init_subclass__(cls, kind: str = "") -> None:
        if kind:
            cls.kind, Squad.known[kind] = kind, cls

    @property
    def layout(self) -> Hashable:
        """What squads of one kind and last date must share to be joined."""
        return None

    @abstractmethod
    def take(self, rows: Positions) -> Self:
        """Return some of the series."""

    @classmethod
    @abstractmethod
    def joined(cls, squads: Sequence[Self]) -> Self:
        """Return those of one layout as one."""

    @abstractmethod
    def forecast(self, steps: int, inputs: Inputs, alpha: float | None) -> tuple[Array, Faults]:
        """Return by series and step the mean, its error and, for an `alpha`, the limits."""

    @abstractmethod
    def step(self, values: Array, inputs: Inputs) -> tuple[Self, Faults]:
        """Return the squad after the next date. The series that have faults are no longer sound in it."""

    @abstractmethod
    def pack(self) -> Packed:
        """Return all but the names and the last date as plain data."""

    @classmethod
    @abstractmethod
    def unpack(cls, names: list[Hashable], last: pd.Index, packed: Packed, model: object) -> Self:
        """Invert `pack`. `model` supplies any functions."""


def fault_text(error: Exception) -> str:
    """Return an error as one line."""
    return " ".join(str(error).split()) or type(error).__name__
