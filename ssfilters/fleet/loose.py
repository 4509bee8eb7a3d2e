"""A squad of any online filters, which go on one by one."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Positions
from ssfilters.core.online import Online, Packed, restored, with_alarms
from ssfilters.fleet.squad import Faults, Inputs, Squad, fault_text
from ssfilters.io.dates import advanced
from ssfilters.notices import collecting


@dataclass(frozen=True)
class Loose(Squad, kind="loose"):
    """Whatever one filter raises, in a user's model or in ours, must not cost the others."""

    filters: list[Online]

    def take(self, rows: Positions) -> Self:
        """Return some of the series."""
        return replace(self, names=[self.names[k] for k in rows], filters=[self.filters[k] for k in rows])

    @classmethod
    def joined(cls, squads: Sequence[Self]) -> Self:
        """Return them as one."""
        names, filters = [n for s in squads for n in s.names], [f for s in squads for f in s.filters]
        return cls(names, squads[0].last, filters)

    def forecast(self, steps: int, inputs: Inputs, alpha: float | None) -> tuple[Array, Faults]:
        """Return by series and step the mean, its error and the limits."""
        found, faults = np.full((len(self.names), steps, 4), np.nan), {}
        for k, online in enumerate(self.filters):
            options = {"alpha": alpha} if alpha else online._point_options  # noqa: SLF001
            try:
                with collecting():
                    found[k] = online.get_forecast(steps, **(inputs[k] if inputs else {}), **options)
            except Exception as error:
                faults[k] = fault_text(error)
        return found, faults

    def step(self, values: Array, inputs: Inputs) -> tuple[Self, Faults]:
        """Return copies of the filters after the next date."""
        filters, faults = [*map(copy.copy, self.filters)], {}
        for k, online in enumerate(filters):
            try:
                with collecting():
                    online.update(float(values[k]), **(inputs[k] if inputs else {}))
            except Exception as error:
                faults[k] = fault_text(error)
        return replace(self, last=advanced(self.last, 1), filters=filters), faults

    def pack(self) -> Packed:
        """Return each filter's facts, and the bytes of all their arrays in a row."""
        facts, parts = [], []
        for online in self.filters:
            own, arrays = with_alarms(online)
            arrays = {name: np.asarray(array) for name, array in arrays.items()}
            forms = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
            facts.append([*online.__file_format__[:2], own, forms])
            parts += [array.tobytes() for array in arrays.values()]
        return Packed({"filters": facts}, {"bytes": np.frombuffer(b"".join(parts), np.uint8)})

    @classmethod
    def unpack(cls, names: list[Hashable], last: pd.Index, packed: Packed, model: object) -> Self:
        """Invert `pack`."""
        filters, start = [], 0
        for kind, version, facts, forms in packed.facts["filters"]:
            arrays = {}
            for name, (dtype, shape) in forms.items():
                array = np.frombuffer(packed.arrays["bytes"], dtype, int(np.prod(shape)), start)
                arrays[name], start = array.reshape(shape).copy(), start + array.nbytes
            filters.append(restored(kind, version, Packed(facts, arrays), model))
        return cls(names, last, filters)
