"""Eight doubles at a time.

State vectors are too short for a compiler's own vectoriser, whose loops spend their time in set-up and
remainders. So rows are padded to a multiple of `LANES`, and kernels use these explicit instructions.
LLVM maps them to whatever vector width the processor has.
"""

import math

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel.manager import DataModelManager
from numba.core.typing import Context, Signature

from ssfilters._numba.lowering import array_data, array_shape
from ssfilters._numba.records import Definition, instruction
from ssfilters.arrays import Array

LANES = 8
VECTOR, INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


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
    pass


class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        super().__init__(manager, kind, VECTOR)


extending.register_model(_LanesType)(_LanesModel)
_LANES = _LanesType("Lanes")


def shuffle(builder: IRBuilder, first: Value, second: Value, order: list[int]) -> Value:
    """Pick entries of two vectors by their places in both together."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INDEX, len(order)), order))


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
    return builder.bitcast(builder.gep(array_data(builder, array), [offset]), VECTOR.as_pointer())


def _index(builder: IRBuilder, kind: types.Array, index: Value) -> list[Value]:
    return list(cgutils.unpack_tuple(builder, index)) if kind.ndim == 2 else [index]


@instruction
def load(typing: Context, array: types.Type, index: types.Type) -> Definition:
    """Read the vector that starts at `index`: a position, or a (row, column) pair."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        place = _index(builder, array, args[1])
        return builder.load(_pointer(context, builder, array, args[0], place), align=8)

    return _LANES(array, index), emit


@instruction
def store(typing: Context, array: types.Type, index: types.Type, value: types.Type) -> Definition:
    """Write a vector, or one number in every lane."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        place = _index(builder, array, args[1])
        pointer = _pointer(context, builder, array, args[0], place)
        builder.store(_spread(builder, args[2]), pointer, align=8)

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

    return _LANES(first, second), emit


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

    return _LANES(first, second, addend), emit


@instruction
def total(typing: Context, vector: types.Type) -> Definition:
    """Return the sum of the lanes."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        value = args[0]
        for half in (4, 2, 1):
            value = builder.fadd(value, shuffle(builder, value, value, [i ^ half for i in range(LANES)]))
        return builder.extract_element(value, INDEX(0))

    return types.float64(vector), emit


@instruction
def frozen(typing: Context, number: types.Type) -> Definition:
    """Return the number, which the reverse pass then takes as a constant."""

    def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
        kind = ir.FunctionType(VECTOR.element, [VECTOR.element])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.arithmetic.fence.f64"), args
        )

    return types.float64(types.float64), emit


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
