"""Eight doubles at a time.

State vectors are too short for a compiler's own vectoriser, whose loops spend their time in set-up and
remainders. So rows are padded to a multiple of `LANES`, and kernels use these explicit instructions.
LLVM maps them to whatever vector width the processor has.
"""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel.manager import DataModelManager
from numba.core.typeconv import Conversion
from numba.core.typing import Context, Signature

from ssfilters._numba import duals
from ssfilters._numba.duals import DUAL, INDEX, VECTOR, shuffle
from ssfilters._numba.lowering import array_data, array_shape
from ssfilters._numba.records import Definition, instruction
from ssfilters.arrays import Array

LANES: int = VECTOR.count


def padded(size: int) -> int:
    """Round a row's length up to whole vectors."""
    return -(-size // LANES) * LANES


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    block = np.zeros(size + LANES)
    skip = -block.ctypes.data % (8 * LANES) // 8
    return block[skip : skip + size].reshape(shape)


class _LanesType(types.Type):
    """Of doubles, or of dual numbers, which are then eight vectors."""

    def __init__(self, dual: bool) -> None:
        self.dual = dual
        super().__init__("DualLanes" if dual else "Lanes")

    def can_convert_from(self, context: Context, other: types.Type) -> Conversion | None:
        return Conversion.safe if self.dual and isinstance(other, _LanesType) else None


class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        super().__init__(manager, kind, _DUALS if kind.dual else VECTOR)


extending.register_model(_LanesType)(_LanesModel)
_LANES, _DUAL_LANES, _DUALS = _LanesType(False), _LanesType(True), ir.ArrayType(VECTOR, LANES)


def _parts(builder: IRBuilder, kind: types.Type, value: Value) -> list[Value]:
    """Return each lane's dual or float."""
    if kind == _DUAL_LANES:
        return [builder.extract_value(value, i) for i in range(LANES)]
    return [builder.extract_element(value, INDEX(i)) if kind == _LANES else value for i in range(LANES)]


def _joined(builder: IRBuilder, parts: Iterable[Value]) -> Value:
    return cgutils.pack_array(builder, [duals.lifted(builder, part) for part in parts])


@extending.lower_cast(_LanesType, _LanesType)  # type: ignore[untyped-decorator]
def _to_duals(
    context: BaseContext, builder: IRBuilder, kind: _LanesType, _: _LanesType, value: Value
) -> Value:
    return _joined(builder, _parts(builder, kind, value))


def _lanewise(operation: Callable[..., Value], *kinds: types.Type) -> Definition | None:
    """Return an operation on duals, lane by lane, if any of these types has them."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        lanes = zip(*(_parts(builder, *given) for given in zip(kinds, args, strict=True)), strict=True)
        return _joined(builder, [operation(builder, *lane) for lane in lanes])

    return (_DUAL_LANES(*kinds), emit) if DUAL in kinds or _DUAL_LANES in kinds else None


def _spread(builder: IRBuilder, value: Value) -> Value:
    if value.type == VECTOR:
        return value
    first = builder.insert_element(VECTOR(None), value, INDEX(0))
    return shuffle(builder, first, first, [0] * LANES)


def _pointer(
    context: BaseContext, builder: IRBuilder, kind: types.Array, array: Value, index: list[Value]
) -> Value:
    offset = index[-1]
    if len(index) == 2:
        offset = builder.add(offset, builder.mul(index[0], array_shape(builder, array)[1]))
    return builder.bitcast(
        builder.gep(array_data(builder, array), [offset]),
        (_DUALS if kind.dtype == DUAL else VECTOR).as_pointer(),
    )


def _index(builder: IRBuilder, kind: types.Array, index: Value) -> list[Value]:
    return list(cgutils.unpack_tuple(builder, index)) if kind.ndim == 2 else [index]


@instruction
def load(typing: Context, array: types.Type, index: types.Type) -> Definition:
    """Read the vector that starts at `index`: a position, or a (row, column) pair."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        place = _index(builder, array, args[1])
        return builder.load(_pointer(context, builder, array, args[0], place), align=8)

    return (_DUAL_LANES if array.dtype == DUAL else _LANES)(array, index), emit


@instruction
def store(typing: Context, array: types.Type, index: types.Type, value: types.Type) -> Definition:
    """Write a vector, or one number in every lane."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        place = _index(builder, array, args[1])
        pointer = _pointer(context, builder, array, args[0], place)
        dual = array.dtype == DUAL
        lanes = _joined(builder, _parts(builder, value, args[2])) if dual else _spread(builder, args[2])
        builder.store(lanes, pointer, align=8)

    return types.none(array, index, value), emit


@instruction
def zeros(typing: Context) -> Definition:
    """Return a vector of zeros."""
    return _LANES(), lambda context, builder, signature, args: VECTOR(None)


@instruction
def times(typing: Context, first: types.Type, second: types.Type) -> Definition:
    """Return first·second. Either may be a number."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        return builder.fmul(*(_spread(builder, value) for value in args))

    return _lanewise(duals.multiply, first, second) or (_LANES(first, second), emit)


@instruction
def over(typing: Context, first: types.Type, second: types.Type) -> Definition:
    """Return first/second. Either may be a number."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        return builder.fdiv(*(_spread(builder, value) for value in args))

    return _LANES(first, second), emit


@instruction
def fma(typing: Context, first: types.Type, second: types.Type, addend: types.Type) -> Definition:
    """Return first·second + addend. Any of them may be a number."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        kind = ir.FunctionType(VECTOR, [VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        return builder.call(function, [_spread(builder, value) for value in args])

    def of_duals(builder: IRBuilder, a: Value, b: Value, c: Value) -> Value:
        return duals.add(builder, duals.multiply(builder, a, b), c)

    return _lanewise(of_duals, first, second, addend) or (_LANES(first, second, addend), emit)


@instruction
def total(typing: Context, vector: types.Type) -> Definition:
    """Return the sum of the lanes."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        value = args[0]
        if vector.dual:
            return functools.reduce(builder.fadd, _parts(builder, vector, value))
        for half in (4, 2, 1):
            value = builder.fadd(value, shuffle(builder, value, value, [i ^ half for i in range(LANES)]))
        return builder.extract_element(value, INDEX(0))

    return (DUAL if vector.dual else types.float64)(vector), emit


@instruction
def transpose_block(
    typing: Context, source: types.Type, target: types.Type, row: types.Type, column: types.Type
) -> Definition:
    """Write the transpose of the square block at source[row, column] to target[column, row]."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        def line(array: Value, first: Value, second: Value, i: int) -> Value:
            return _pointer(context, builder, source, array, [builder.add(first, first.type(i)), second])

        top, left = args[2:]
        rows = [builder.load(line(args[0], top, left, i), align=8) for i in range(LANES)]
        if source.dtype == DUAL:
            rows = [
                _joined(builder, column)
                for column in zip(*(_parts(builder, _DUAL_LANES, row) for row in rows), strict=True)
            ]
        if source.dtype != DUAL:
            for half in (1, 2, 4):
                low = [j + LANES - half if j & half else j for j in range(LANES)]
                high = [j + LANES if j & half else j + half for j in range(LANES)]
                rows = [
                    shuffle(builder, rows[i & ~half], rows[i | half], high if i & half else low)
                    for i in range(LANES)
                ]
        for i in range(LANES):
            builder.store(rows[i], line(args[1], left, top, i), align=8)

    return types.none(source, target, types.int64, types.int64), emit
