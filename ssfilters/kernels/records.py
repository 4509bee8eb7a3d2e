"""Records of arrays that compiled code receives as one pointer.

Numba passes a tuple of arrays field by field, and checks each on every call from Python. A `Record`
writes its arrays' addresses and shapes into a table once. After that a call costs the same whatever
the record holds, and functions compiled at different times can share it through `call`.
"""

import ctypes
import dataclasses
import os
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, cast, dataclass_transform, get_args, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates
from numba.np.arrayobj import populate_array

from ssfilters.kernels.compilation import ARITHMETIC, Function, stamped

_WORD = ir.IntType(64)
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64)


class _RecordType(types.Type):
    def __init__(self, name: str, fields: tuple[tuple[str, Any, int], ...]) -> None:
        self.fields = fields
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, self.fields

    def find(self, name: str) -> tuple[Any, int]:
        """Return a field's type and its place in the table."""
        return next(((kind, place) for field, kind, place in self.fields if field == name), (None, 0))


@dataclass_transform(eq_default=False)
class Record:
    """Base of dataclasses whose fields are C-contiguous arrays, integers or other records.

    Compiled code changes the arrays' contents. The fields themselves must not be bound anew.
    """

    _numba_type_: ClassVar[_RecordType]
    _layout: ClassVar[list[tuple[str, Any, int]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(eq=False, repr=False)(cls)
        fields, cls._layout, place = [], [], 0
        for name, hint in get_type_hints(cls, include_extras=True).items():
            if name.startswith("_"):
                continue
            dtype, ndim, kind = None, 0, getattr(hint, "_numba_type_", types.int64)
            if get_args(hint):
                array, ndim = get_args(hint)
                dtype = np.dtype(_element_type(array))
                kind = types.Array(numba.from_dtype(dtype), ndim, "C")
            fields.append((name, kind, place))
            cls._layout.append((name, dtype, ndim))
            place += 1 + ndim
        cls._numba_type_ = _RecordType(cls.__name__, tuple(fields))

    def __post_init__(self) -> None:
        words: list[int] = []
        for name, dtype, ndim in self._layout:
            value = getattr(self, name)
            if dtype is None:
                words.append(getattr(value, "address", value))
            elif value.dtype == dtype and value.ndim == ndim and value.flags.c_contiguous:
                words += (value.ctypes.data, *value.shape)
            else:
                raise TypeError(f"{name} must be a C-contiguous {dtype} array with {ndim} axes.")
        self._table = np.array(words, dtype=np.int64)
        self.address: int = self._table.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("A record holds addresses, so it cannot be copied or pickled. Build another.")


def _element_type(array: Any) -> Any:
    """Return the scalar type of an `NDArray[...]`, which NumPy's releases spell in two ways."""
    last = get_args(array)[-1]
    return (get_args(last) or (last,))[0]


class _RecordModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _RecordType) -> None:
        super().__init__(manager, kind, _WORD)


class _RecordFields(templates.AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, kind: _RecordType, name: str) -> Any:
        return kind.find(name)[0]


def _unbox(kind: _RecordType, record: Any, unboxer: Any) -> Any:
    address = unboxer.pyapi.object_getattr_string(record, "address")
    word = unboxer.pyapi.long_as_longlong(address)
    unboxer.pyapi.decref(address)
    return extending.NativeValue(word)


def _read_field(context: Any, builder: Any, kind: _RecordType, address: Any, name: str) -> Any:
    field, place = kind.find(name)
    table = builder.inttoptr(address, _WORD.as_pointer())

    def word(offset: int) -> Any:
        value = builder.load(builder.gep(table, [_WORD(place + offset)]))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(field, types.Array):
        return word(0)
    array = context.make_array(field)(context, builder)
    shape = [word(1 + axis) for axis in range(field.ndim)]
    strides = [_WORD(field.dtype.bitwidth // 8)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word(0), array.data.type)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


extending.register_model(_RecordType)(_RecordModel)
extending.infer_getattr(_RecordFields)
extending.unbox(_RecordType)(_unbox)
extending.lower_getattr_generic(_RecordType)(_read_field)


def instruction(define: Function) -> Callable[..., Any]:
    """Turn a function that emits LLVM instructions into one that compiled code can call."""
    return cast(Callable[..., Any], extending.intrinsic(define))


@instruction
def call(typing: Any, function: Any, record: Any) -> Any:
    """Run the `Plugin` at the address `function` on a record, or on a record's address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = builder.inttoptr(arguments[0], ir.FunctionType(ir.VoidType(), [_WORD]).as_pointer())
        builder.call(target, [arguments[1]])
        return cgutils.get_null_value(context.get_value_type(types.none))

    return types.none(types.int64, record), emit


def run_plugin(address: int, record: Record) -> None:
    """Run machine code of one record from Python."""
    _CALLBACK(address)(record.address)


def as_plugin(function: Callable[[], None], failed: Callable[[BaseException], None]) -> tuple[int, Any]:
    """Return an address at which compiled code can call Python, and an object that must outlive its use."""

    def callback(record: int) -> None:
        try:
            function()
        # No exception can cross compiled code, so `failed` must make it stop.
        except BaseException as error:
            failed(error)

    pointer = _CALLBACK(callback)
    return int(ctypes.cast(pointer, ctypes.c_void_p).value or 0), pointer


class Plugin:
    """A function of one record, compiled on first use, that the driver calls by its address."""

    # By the name under which a saved file refers to them. The package's own names must never change.
    known: ClassVar[dict[str, "Plugin"]] = {}

    def __init__(self, function: Callable[[Any], None], record: type[Record]) -> None:
        own = function.__module__.startswith("ssfilters.")
        self.name = function.__name__ if own else f"{function.__module__}.{function.__name__}"
        self.known[self.name] = self
        self._function = stamped(function)
        self._record = record
        self.__doc__, self.__module__ = function.__doc__, function.__module__

    def __reduce__(self) -> str:
        return self._function.__name__

    @cached_property
    def _compiled(self) -> Any:
        # A function typed at a prompt has no file to keep a cache beside.
        on_disk = os.path.isfile(self._function.__code__.co_filename)
        signature = types.void(self._record._numba_type_)
        return numba.cfunc(signature, cache=on_disk, **ARITHMETIC)(self._function)

    @property
    def address(self) -> int:
        """Where the machine code starts."""
        return int(self._compiled.address)


def plugin(record: type[Record]) -> Callable[[Callable[[Any], None]], Plugin]:
    """Return the decorator that makes a `Plugin` of a function of this kind of record."""
    return lambda function: Plugin(function, record)
