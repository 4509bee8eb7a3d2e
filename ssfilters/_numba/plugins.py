"""Functions of one record, which compiled code calls by their address."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, ClassVar, NamedTuple, TypeVar

import numba
from numba import types

from ssfilters._numba.compilation import CODE, c_function, stamped
from ssfilters._numba.records import Record, RecordType
from ssfilters._numba.signatures import argument_types
from ssfilters._numba.snapshots import Snapshot
from ssfilters.notices import hiding

Argument = TypeVar("Argument", bound=Record)

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64)
_COMPILING = threading.RLock()


class Callback(NamedTuple):
    """The address of machine code, and the object that must outlive its use."""

    address: int
    owner: object = None

    def __call__(self, record: Record) -> None:
        """Run the code from Python."""
        _CALLBACK(self.address)(record.address)


def python_callback(function: Callable[[], None], failed: Callable[[BaseException], None]) -> Callback:
    """Let compiled code call Python."""

    def callback(record: int) -> None:
        try:
            function()
        # No exception can cross compiled code, so `failed` must make it stop.
        except BaseException as error:
            failed(error)

    pointer = _CALLBACK(callback)
    CODE[address := int(ctypes.cast(pointer, ctypes.c_void_p).value or 0)] = None
    return Callback(address, pointer)


def compile_callback(function: Callable[[Argument], None], kind: RecordType, cache: bool) -> Callback:
    """Compile a function of one record, and perhaps keep it on disk."""
    with _COMPILING, hiding(numba.NumbaWarning):
        compiled = c_function(function, types.void(kind), cache)
    return Callback(int(compiled.address), compiled)


@cache
def _c_function(function: Callable[..., int]) -> Any:
    kinds = [types.CPointer(k.dtype) if isinstance(k, types.Array) else k for k in argument_types(function)]
    return c_function(stamped(function), types.int64(*kinds), cache=True)


def c_address(function: Callable[..., int]) -> int:
    """Compile a function for C to call, which gives it a pointer for each array."""
    with _COMPILING:
        return int(_c_function(function).address)


class Plugin:
    """A function of one record that is compiled on first use.

    A user's function runs inside `guard`, which calls it as the global `guarded` and catches its errors.
    """

    # By the name under which a saved file refers to them. The package's own names must never change.
    known: ClassVar[dict[str, "Plugin"]] = {}

    def __init__(
        self,
        function: Callable[[Argument], None],
        record: type[Record],
        guard: Callable[[Argument], None] | None = None,
    ) -> None:
        own = function.__module__.startswith("ssfilters.")
        self.name = function.__name__ if own else f"{function.__module__}.{function.__name__}"
        self.known[self.name] = self
        self._function = stamped(function) if own else function
        self._record, self._guard = record, None if own else guard
        self._versions: dict[str, Plugin] = {}
        self._callbacks: dict[RecordType, Callback] = {}
        self.__doc__, self.__module__ = function.__doc__, function.__module__

    def __reduce__(self) -> str | tuple[object, ...]:
        original = self.known.get(self.name, self)
        return self.name.rpartition(".")[2] if original is self else (Plugin.pinned, (original,))

    def __reduce_for_worker__(self) -> str | tuple[object, ...]:
        """Send a script's plug-in by value, as a worker does not run the script."""
        by_value = self._guard is not None and self.__module__ == "__main__"
        return (type(self), (self._function, self._record, self._guard)) if by_value else self.__reduce__()

    def pinned(self) -> "Plugin":
        """Return the plug-in with all that its function reads fixed as it is now."""
        if self._guard is None:
            return self
        snapshot = Snapshot(self._function, compiled=True)
        if snapshot.digest not in self._versions:
            guarded = FunctionType(
                self._guard.__code__, {**self._guard.__globals__, "guarded": snapshot.function}
            )
            guarded.__qualname__ += "_" + snapshot.digest
            version = object.__new__(type(self))
            vars(version).update(vars(self), _function=stamped(guarded), _guard=None, _callbacks={})
            self._versions[snapshot.digest] = version
        return self._versions[snapshot.digest]

    def compiled(self, one_series: bool) -> Callback:
        """Return the machine code for one series or for any. Ask a user's plug-in to be `pinned` first."""
        if (kind := self._record.__kind__(one_series)) not in self._callbacks:
            self._callbacks[kind] = compile_callback(self._function, kind, cache=True)
        return self._callbacks[kind]

    @property
    def callback(self) -> Callback:
        """That which serves any record of its class."""
        return self.compiled(False)


def plugin(record: type[Argument]) -> Callable[[Callable[[Argument], None]], Plugin]:
    """Return the decorator that makes a `Plugin` of a function of this kind of record."""
    return lambda function: Plugin(function, record)
