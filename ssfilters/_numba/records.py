"""Records of arrays that compiled code receives as one pointer.

Numba passes a tuple of arrays field by field, and checks each on every call from Python. A `Record`
writes its arrays' addresses and shapes into a table once. After that a call costs the same whatever
the record holds, and functions compiled at different times can share it through `call`.
"""

import ctypes
import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn, cast, dataclass_transform, get_args, get_type_hints

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel.manager import DataModelManager
from numba.core.typing import Context, Signature, templates

from ssfilters._numba.compilation import Function
from ssfilters._numba.lowering import array_at, array_data, array_shape
from ssfilters._numba.signatures import array_type

_WORD = ir.IntType(64)
# What an instruction's definition returns: its signature, and the function that emits its code.
Emit = Callable[[BaseContext, IRBuilder, Signature, list[Value]], Value | None]
Definition = tuple[Signature, Emit]


class RecordType(types.Type):
    """`fields` has each one's name, type and place in the table. The words at `ones` are known to be 1."""

    def __init__(
        self, name: str, fields: tuple[tuple[str, types.Type, int], ...], ones: tuple[int, ...] = ()
    ) -> None:
        self.fields, self.ones = fields, ones
        super().__init__(name)

    @property
    def key(self) -> object:
        return self.name, self.fields, self.ones

    def find(self, name: str) -> tuple[types.Type | None, int]:
        """Return a field's type and its place in the table."""
        return next(((kind, place) for field, kind, place in self.fields if field == name), (None, 0))


def _address(array: Any) -> int:
    """Return `array.ctypes.data`, in a third of its time if the array can be written."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return int(array.ctypes.data) if array.size else 0


@dataclass_transform(eq_default=False)
class Record:
    """Base of dataclasses whose fields are C-contiguous arrays, integers or other records.

    Compiled code changes the arrays' contents. The fields themselves must not be bound anew.

    A record that `narrows` has a second type for one series. There a field named `series` and the axes that
    `arrays` marks are the constant 1, in its records too. Code without those loops runs a quarter faster.
    """

    _numba_type_: ClassVar[RecordType]
    _one_series: ClassVar[RecordType]
    _narrows: ClassVar[bool]
    _layout: ClassVar[list[tuple[str, np.dtype[np.generic] | None, int]]]

    def __init_subclass__(cls, narrows: bool = False) -> None:
        dataclasses.dataclass(eq=False, repr=False)(cls)
        fields, narrow, ones, cls._layout, place = [], [], list[int](), [], 0
        for name, hint in get_type_hints(cls, include_extras=True).items():
            if name.startswith("_"):
                continue
            dtype, ndim, kind = None, 0, types.int64
            ones += (
                [place] if name == "series" and hint is int else [place + 1 + k for k in get_args(hint)[2:]]
            )
            if get_args(hint):
                kind = array_type(hint)
                dtype, ndim = np.dtype(kind.dtype.name), kind.ndim
            elif issubclass(hint, Record):
                kind = hint._numba_type_
            fields.append((name, kind, place))
            narrow.append((name, getattr(hint, "_one_series", kind), place))
            cls._layout.append((name, dtype, ndim))
            place += 1 + ndim
        cls._numba_type_ = RecordType(cls.__name__, tuple(fields))
        cls._one_series = RecordType(f"{cls.__name__}OfOneSeries", tuple(narrow), tuple(ones))
        cls._narrows = narrows

    @classmethod
    def __kind__(cls, one_series: bool) -> RecordType:
        """Return the type for one series, or for any count."""
        return cls._one_series if cls._narrows and one_series else cls._numba_type_

    def __post_init__(self) -> None:
        words: list[int] = []
        for name, dtype, ndim in self._layout:
            value = getattr(self, name)
            if dtype is None:
                words.append(getattr(value, "address", value))
            elif value.dtype == dtype and value.ndim == ndim and value.flags.c_contiguous:
                words += (_address(value), *value.shape)
            else:
                raise TypeError(f"{name} must be a C-contiguous {dtype} array with {ndim} axes.")
        self._table = np.array(words, dtype=np.int64)
        self.address: int = _address(self._table)
        RECORDS[self.address] = self
        if self._narrows and all(words[place] == 1 for place in self._one_series.ones):
            vars(self)["_numba_type_"] = self._one_series

    def __reduce__(self) -> NoReturn:
        raise TypeError("A record holds addresses, so it cannot be copied or pickled. Build another.")


# By the address at which another may hold it.
RECORDS = weakref.WeakValueDictionary[int, Record]()


class _RecordModel(extending.models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: RecordType) -> None:
        super().__init__(manager, kind, _WORD)


class _RecordFields(templates.AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> types.Type | None:
        return kind.find(name)[0]


def _refuse_assignment(
    context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value], name: str
) -> None:
    raise TypeError(f"{name} cannot be replaced. Write into it, as in step.{name}[:] = values.")


def _unbox(kind: RecordType, record: Value, unboxer: Any) -> extending.NativeValue:
    address = unboxer.pyapi.object_getattr_string(record, "address")
    word = unboxer.pyapi.long_as_longlong(address)
    unboxer.pyapi.decref(address)
    return extending.NativeValue(word)


def _read_field(
    context: BaseContext, builder: IRBuilder, kind: RecordType, address: Value, name: str
) -> Value:
    field, place = kind.find(name)
    table = builder.inttoptr(address, _WORD.as_pointer())

    def word(offset: int) -> Value:
        if place + offset in kind.ones:
            return _WORD(1)
        value = builder.load(builder.gep(table, [_WORD(place + offset)]))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(field, types.Array):
        return word(0)
    data = builder.inttoptr(word(0), context.get_data_type(field.dtype).as_pointer())
    return array_at(context, builder, field, data, [word(1 + axis) for axis in range(field.ndim)])


extending.register_model(RecordType)(_RecordModel)
extending.infer_getattr(_RecordFields)
extending.unbox(RecordType)(_unbox)
extending.lower_getattr_generic(RecordType)(_read_field)
extending.lower_setattr_generic(RecordType)(_refuse_assignment)


def instruction(define: Function) -> Callable[..., Any]:
    """Turn a function that emits LLVM instructions into one that compiled code can call."""
    return cast(Callable[..., Any], extending.intrinsic(define))


@instruction
def call(typing: Context, function: types.Type, record: types.Type) -> Definition:
    """Run the `Plugin` at the address `function` on a record, or on a record's address."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        target = builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), [_WORD]).as_pointer())
        builder.call(target, [args[1]])
        return cgutils.get_null_value(context.get_value_type(types.none))

    return types.none(types.int64, record), emit


@instruction
def invoke(typing: Context, function: types.Type, arguments: types.Type) -> Definition:
    """Run the entry at `address_of` on a tuple of arguments. The result means something if it is a float.

    A direct call would compile the entry again, inside its caller. A record may be given by its address.
    """

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        kinds, convention = tuple(map(types.unliteral, arguments.types)), context.call_conv
        target = builder.inttoptr(args[0], convention.get_function_type(types.float64, kinds).as_pointer())
        values = cgutils.unpack_tuple(builder, args[1])
        return convention.call_function(builder, target, types.float64, kinds, values)[1]

    return types.float64(types.int64, arguments), emit


@instruction
def sibling(typing: Context, record: types.Type, address: types.Type) -> Definition:
    """Return the record at an address, which is of the same class as `record`."""
    return record(record, types.int64), lambda context, builder, signature, args: args[1]


@instruction
def at(typing: Context, stack: types.Type, t: types.Type) -> Definition:
    """Return the matrix or vector of date t.

    Numba lets no function without reference counts return a view.
    """
    kind = stack.copy(ndim=stack.ndim - 1)

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        dates, *shape = array_shape(builder, args[0])
        offset = builder.select(builder.icmp_signed(">", dates, dates.type(1)), args[1], dates.type(0))
        for length in shape:
            offset = builder.mul(offset, length)
        return array_at(context, builder, kind, builder.gep(array_data(builder, args[0]), [offset]), shape)

    return kind(stack, types.int64), emit


@instruction
def square(typing: Context, vector: types.Type, size: types.Type) -> Definition:
    """Return a vector's first entries as a square matrix."""
    kind = vector.copy(ndim=2)

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        return array_at(context, builder, kind, array_data(builder, args[0]), [args[1], args[1]])

    return kind(vector, types.int64), emit


@instruction
def flat(typing: Context, matrix: types.Type) -> Definition | None:
    """Return a contiguous matrix as a vector."""
    kind = matrix.copy(ndim=1)

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        size = builder.mul(*array_shape(builder, args[0]), flags=["nsw"])
        return array_at(context, builder, kind, array_data(builder, args[0]), [size])

    return (kind(matrix), emit) if matrix.layout == "C" else None
