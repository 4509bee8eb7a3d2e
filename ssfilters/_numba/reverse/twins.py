"""Copies of records whose floats lie in one arena, on which taped code runs forward and back."""

import ctypes
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ssfilters._numba.compilation import CODE, address_of
from ssfilters._numba.lanes import aligned_zeros, padded
from ssfilters._numba.records import RECORDS, Record
from ssfilters._numba.reverse import runtime
from ssfilters._numba.reverse.machine import taped_address
from ssfilters.arrays import Array

# In doubles: the tape that stays in the processor's cache, and the first heap. Either may grow to the most.
_TAPE, _HEAP, _MOST = 1 << 20, 1 << 13, 1 << 27
# Past its limit, the tape has room for any code without a loop.
_SLACK = 1 << 16
# An entry, and its arguments: records, vectors and whole numbers.
Call = tuple[Any, ...]


@functools.lru_cache(maxsize=16)
def _tape(room: int, thread: int) -> Array:
    """Return a thread's tape. Every fitted filter keeps its twins, and would be large with its own."""
    return np.empty(room + _SLACK)


def _owner(array: Array) -> Array:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


class Twins:
    """Arrays that share memory share it in the arena too. Those of integers are the originals' own."""

    def __init__(self, roots: Sequence[Record | Array], constant: Array) -> None:
        """Take what the calls will be given, and data that may stay outside."""
        self._constant = _owner(constant)
        self._records, self._places = dict[int, Record](), dict[int, tuple[int, Array]]()
        # The first place takes an entry's result.
        self.size = padded(1)
        for root in roots:
            self._collect(root)
        self._shared, self.room = np.zeros(runtime.WORDS, np.int64), _TAPE
        self._allocate(_HEAP)

    def _collect(self, value: object) -> None:
        if isinstance(value, np.ndarray) and value.dtype == np.int64:
            for word in value.ravel().tolist():
                self._collect(word)
        elif isinstance(value, int) and value in RECORDS:
            self._collect(RECORDS[value])
        elif isinstance(value, Record) and value.address not in self._records:
            self._records[value.address] = value
            for name, _, _ in value._numba_type_.fields:
                self._collect(getattr(value, name))
        elif isinstance(value, np.ndarray) and value.dtype == float and value.size:
            owner = _owner(value)
            if owner is not self._constant and id(owner) not in self._places:
                # Rows stay as well aligned as they were.
                start = self.size + owner.ctypes.data // 8 % padded(1)
                self._places[id(owner)], self.size = (
                    (start, owner.reshape(-1, order="A")),
                    padded(start + owner.size),
                )

    def _allocate(self, heap: int) -> None:
        self._arena, self._shadow = (
            aligned_zeros(self.size + heap),
            aligned_zeros(self.size + heap + runtime.SINK // 4),
        )
        self.values, self.adjoints = self._arena[: self.size], self._shadow[: self.size]
        self._pairs = [
            (self.values[start : start + flat.size], flat) for start, flat in self._places.values()
        ]
        self._tables = {address: record._table.copy() for address, record in self._records.items()}
        self._alive, self._bound = list[Any](), dict[tuple[object, ...], Callable[..., int]]()
        for address, record in self._records.items():
            for name, _, place in record._numba_type_.fields:
                self._tables[address][place] = self._word(getattr(record, name), int(record._table[place]))
        start, size = self._arena.ctypes.data, self._arena.nbytes
        self._shared[[runtime.ARENA, runtime.SIZE, runtime.SHADOW]] = start, size, self._shadow.ctypes.data
        self._shared[runtime.HEAP_LIMIT], self._heap = start + size, start + self.values.nbytes

    def _word(self, value: object, word: int) -> int:
        """Return what a twin's table holds for a field, whose first word is this."""
        if not isinstance(value, np.ndarray):
            twin = self._tables.get(word)
            return (
                int(twin.ctypes.data) if twin is not None else taped_address(word) if word in CODE else word
            )
        if (
            value.dtype == np.int64
            and (words := [self._word(w, w) for w in value.ravel().tolist()]) != value.ravel().tolist()
        ):
            self._alive.append(np.array(words, np.int64))
            return int(self._alive[-1].ctypes.data)
        return int(self.values[self.span(value)].ctypes.data) if id(_owner(value)) in self._places else word

    def span(self, array: Array) -> slice:
        """Return where a contiguous array lies in `values` and `adjoints`."""
        start, flat = self._places[id(_owner(array))]
        start += (array.ctypes.data - flat.ctypes.data) // 8
        return slice(start, start + array.size)

    def load(self) -> Array:
        """Copy the originals' floats, and return them all."""
        for twin, flat in self._pairs:
            twin[:] = flat
        return self.values

    def _function(self, entry: Any, arguments: Sequence[Any]) -> Callable[..., int]:
        key = entry, *(id(given) for given in arguments if not isinstance(given, int))
        if key not in self._bound:
            words = [self._arena.ctypes.data, self._shared[-1:].ctypes.data]
            for given in arguments:
                if isinstance(given, np.ndarray):
                    words += [0, 0, given.size, 8, self._word(given, 0), given.size, 8]
                elif isinstance(given, Record):
                    words.append(self._word(given, given.address))
            kinds = [ctypes.c_int64] * (len(words) + len(arguments) + 2 - len(key))
            code, shared = (
                ctypes.CFUNCTYPE(ctypes.c_int, *kinds)(taped_address(address_of(entry, *arguments))),
                self._shared.ctypes.data,
            )
            self._bound[key] = lambda *numbers: code(*words, *numbers, shared)
        return self._bound[key]

    def differentiate(self, call: Call, weight: float) -> float | None:
        """Run an entry forward and back, with this adjoint for its result, and return that result.

        Whole numbers come last among its arguments. If the tape or the heap is full, it returns None.
        """
        (entry, *arguments), shared = call, self._shared
        tape = _tape(self.room, threading.get_ident()) if self.room <= _TAPE else np.empty(self.room + _SLACK)
        start = tape.ctypes.data
        shared[: runtime.HEAP_LIMIT] = start, start + 8 * self.room, self._heap
        shared[runtime.FULL] = 0
        self._function(entry, arguments)(*(given for given in arguments if isinstance(given, int)))
        if shared[runtime.FULL] or shared[runtime.TOP] >= shared[runtime.LIMIT]:
            return None
        self.adjoints[0] = weight
        _REVERSE(int(tape.view(np.int64)[(shared[runtime.TOP] - start) // 8 - 1]))(shared.ctypes.data)
        return float(self.values[0])

    def grow(self, tape: bool) -> bool:
        """Enlarge the heap if that was full, or else the tape if allowed to. Say whether either grew."""
        if self._shared[runtime.FULL] and (heap := 8 * (self._arena.size - self.size)) <= _MOST:
            self._allocate(heap)
        elif tape and not self._shared[runtime.FULL] and self.room < _MOST:
            self.room *= 4
        else:
            return False
        return True

    def clear(self) -> None:
        """Set all adjoints to zero."""
        self._shadow.fill(0.0)


_REVERSE = ctypes.CFUNCTYPE(None, ctypes.c_int64)
