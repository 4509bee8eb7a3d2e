"""Copies of records, with a dual number for each float. Compiled code that gets one differentiates itself."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from ssfilters._numba import dual_math  # noqa: F401
from ssfilters._numba.duals import DIRECTIONS, DUAL
from ssfilters._numba.lanes import aligned_zeros
from ssfilters._numba.plugins import SOURCES, Callback, compile_callback
from ssfilters._numba.records import Record, RecordType
from ssfilters.arrays import Array


class NotDifferentiable(Exception):
    """Some of the code runs as Python, or does not compile for dual numbers."""


@functools.cache
def _dual_type(kind: types.Type) -> types.Type:
    if isinstance(kind, RecordType):
        return RecordType("Dual" + kind.name, tuple((name, _dual_type(k), at) for name, k, at in kind.fields))
    return kind.copy(dtype=DUAL) if getattr(kind, "dtype", None) == types.float64 else kind


@functools.lru_cache(maxsize=256)
def _dual_callback(function: Any, kind: RecordType, cache: bool) -> Callback | None:
    try:
        return compile_callback(function, _dual_type(kind), cache)
    # Numba refuses what it cannot do for a new type with many kinds of error.
    except Exception:
        return None


class DualCopy:
    """A record's table, with the addresses of dual arrays in it."""

    def __init__(self, kind: RecordType, table: Any) -> None:
        self._numba_type_, self._table, self.address = _dual_type(kind), table, int(table.ctypes.data)


class DualCopies:
    """Arrays that share memory share it in their dual copies too. Those of integers are not copied."""

    def __init__(self, addressed: Sequence[Record], skipped: Sequence[Array]) -> None:
        """Take the records that others hold by their address, and the large arrays that are not `inputs`."""
        self._addressed = {record.address: record for record in addressed}
        self._skipped = {id(_owner(array)) for array in skipped}
        self._records: dict[int, DualCopy] = {}
        self._memory: dict[int, tuple[Array, Array]] = {}
        self._alive: list[object] = []

    def of(self, record: Record) -> DualCopy:
        """Return a record's dual copy."""
        if record.address not in self._records:
            table, kind = record._table.copy(), record._numba_type_
            self._records[record.address] = DualCopy(kind, table)
            for name, _, place in kind.fields:
                table[place] = self._word(getattr(record, name), int(table[place]))
        return self._records[record.address]

    def _word(self, value: Any, word: int) -> int:
        if isinstance(value, Record) or word in self._addressed:
            return self.of(self._addressed.get(word, value)).address
        if not isinstance(value, np.ndarray):
            return self._code(word) if word in SOURCES else word
        if value.dtype == np.int64 and value.ndim == 2:
            # A table of stages holds addresses.
            self._alive.append(
                table := np.array([self._word(w, w) for w in value.ravel().tolist()], np.int64)
            )
            return int(table.ctypes.data)
        if value.dtype != float or not value.size:
            return word
        if id(owner := _owner(value)) not in self._memory:
            duals = aligned_zeros(owner.size, 1 + DIRECTIONS)
            duals[:, 0] = (flat := owner.reshape(-1, order="A"))
            self._memory[id(owner)] = flat, duals
        flat, duals = self._memory[id(owner)]
        return int(duals.ctypes.data + (word - flat.ctypes.data) * (1 + DIRECTIONS))

    def _code(self, address: int) -> int:
        source = SOURCES[address]
        if source is None or (callback := _dual_callback(*source)) is None:
            raise NotDifferentiable
        self._alive.append(callback)
        return callback.address

    def _inputs(self) -> list[tuple[Array, Array]]:
        return [pair for key, pair in self._memory.items() if key not in self._skipped]

    def inputs(self) -> Array:
        """Return all the floats of the originals, as they are now."""
        return np.concatenate([flat for flat, _ in self._inputs()])

    def seed(self, values: Array, slopes: Array) -> None:
        """Give the copies these `inputs`, with a row of derivatives for each direction."""
        numbers, start = np.zeros((values.size, 1 + DIRECTIONS)), 0
        numbers[:, 0], numbers[:, 1 : 1 + len(slopes)] = values, slopes.T
        for flat, duals in self._inputs():
            duals[:] = numbers[start : (start := start + flat.size)]
        for key in self._skipped & set(self._memory):
            flat, duals = self._memory[key]
            duals[:, 0] = flat


def _owner(array: Array) -> Array:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array
