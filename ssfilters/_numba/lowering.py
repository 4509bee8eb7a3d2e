"""Short LLVM code for what kernels do most: indexing arrays and counting through ranges.

Numba copies an array's seven fields to the stack for each index. Writing that in Python, and removing it in
LLVM, took most of the time that a kernel needed to compile.
"""

from typing import Any

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils, ir_utils, lowering
from numba.core.base import BaseContext

_WORD = ir.IntType(64)
# The places in Numba's structure of an array.
_ITEMS, _ITEMSIZE, _DATA, _SHAPE, _STRIDES = range(2, 7)
_FIELDS = {"size": _ITEMS, "shape": _SHAPE}
_NEXT = types.Pair(types.int64, types.boolean)


def array_data(builder: IRBuilder, array: Value) -> Value:
    """Return the pointer to an array's first element."""
    return builder.extract_value(array, _DATA)


def array_shape(builder: IRBuilder, array: Value) -> list[Value]:
    """Return the lengths of an array's axes."""
    return [builder.extract_value(array, [_SHAPE, axis]) for axis in range(array.type.elements[_SHAPE].count)]


def array_at(
    context: BaseContext, builder: IRBuilder, kind: types.Array, data: Value, shape: list[Value]
) -> Value:
    """Return a C-contiguous array on memory that it does not own."""
    size = kind.dtype.bitwidth // 8
    array = builder.insert_value(context.get_value_type(kind)(None), _WORD(size), _ITEMSIZE)
    items, stride = None, _WORD(size)
    for axis, length in reversed(list(enumerate(shape))):
        if items is not None:
            stride = builder.mul(items, _WORD(size))
        array = builder.insert_value(array, length, [_SHAPE, axis])
        array = builder.insert_value(array, stride, [_STRIDES, axis])
        items = length if items is None else builder.mul(items, length, flags=["nsw"])
    return builder.insert_value(builder.insert_value(array, items, _ITEMS), data, _DATA)


class Lower(lowering.Lower):
    """Indexes a C-contiguous array of numbers by integers, runs ranges, and leaves all else to Numba."""

    def alloca(self, name: str, kind: types.Type) -> Value:
        if self.context.enable_debuginfo:
            return super().alloca(name, kind)
        # Numba would have LLVM measure the type, for a debugger.
        return cgutils.alloca_once(self.builder, self.context.get_value_type(kind), name=name)

    def lower_expr(self, result: types.Type, expression: Any) -> Value:
        builder, operation = self.builder, expression.op
        if operation in ("getattr", "getiter", "iternext", "pair_first", "pair_second"):
            kind, name = self.typeof(expression.value.name), expression.value.name
            if type(kind) is types.Array and operation == "getattr" and expression.attr in _FIELDS:
                return builder.extract_value(self.loadvar(name), _FIELDS[expression.attr])
            if kind == types.range_state64_type and operation == "getiter" and self._counts_by_one(name):
                return self._start(self.loadvar(name))
            if kind == types.range_iter64_type and operation == "iternext":
                return self._advance(self.loadvar(name))
            if kind == _NEXT:
                return builder.extract_value(self.loadvar(name), int(operation == "pair_second"))
        return super().lower_expr(result, expression)

    def _counts_by_one(self, name: str) -> bool:
        call = ir_utils.guard(ir_utils.get_definition, self.func_ir, name)
        return (
            getattr(call, "op", None) == "call"
            and getattr(self.typeof(call.func.name), "typing_key", None) is range
            and len(call.args) < 3
            and call.vararg is None
        )

    def _start(self, span: Value) -> Value:
        """Return Numba's iterator: the place of the next value, the end, the step, and that of the count."""
        builder = self.builder
        start, stop = builder.extract_value(span, 0), builder.extract_value(span, 1)
        length = builder.sub(stop, start)
        length = builder.select(builder.icmp_signed(">", length, _WORD(0)), length, _WORD(0))
        value, count = (cgutils.alloca_once_value(builder, v) for v in (start, length))
        return cgutils.make_anonymous_struct(builder, [value, stop, _WORD(1), count])

    def _advance(self, iterator: Value) -> Value:
        """Return the next value, and whether there was one."""
        builder = self.builder
        at_value, step, at_count = (builder.extract_value(iterator, i) for i in (0, 2, 3))
        value, count = builder.load(at_value), builder.load(at_count)
        with builder.if_then(more := builder.icmp_signed(">", count, _WORD(0))):
            builder.store(builder.sub(count, _WORD(1), flags=["nsw"]), at_count)
            builder.store(builder.add(value, step), at_value)
        return cgutils.make_anonymous_struct(builder, [value, more])

    def _is_direct(self, array: types.Type, index: types.Type, views: bool) -> bool:
        kinds = tuple(index) if isinstance(index, types.BaseTuple) else (index,)
        return (
            type(array) is types.Array
            and array.layout == "C"
            and array.aligned
            and isinstance(array.dtype, types.Number)
            and all(isinstance(kind, types.Integer) for kind in kinds)
            and (len(kinds) == array.ndim or views)
            and not self.context.enable_boundscheck
        )

    def _locate(self, name: str, index: str) -> tuple[Value, list[Value]]:
        """Return the pointer to what an index selects, and its shape."""
        builder, array, kind, value = (
            self.builder,
            self.loadvar(name),
            self.typeof(index),
            self.loadvar(index),
        )
        several = isinstance(kind, types.BaseTuple)
        indices = (
            list(zip(kind, cgutils.unpack_tuple(builder, value), strict=True)) if several else [(kind, value)]
        )
        shape, offset = array_shape(builder, array), None
        for axis, length in enumerate(shape):
            offset = None if offset is None else builder.mul(offset, length)
            if axis < len(indices):
                kind, place = indices[axis]
                place = self.context.cast(builder, place, kind, types.int64 if kind.signed else types.uint64)
                if kind.signed and getattr(kind, "literal_value", -1) < 0:
                    place = builder.select(
                        builder.icmp_signed("<", place, _WORD(0)), builder.add(place, length), place
                    )
                offset = place if offset is None else builder.add(offset, place)
        return builder.gep(array_data(builder, array), [offset]), shape[len(indices) :]

    def lower_getitem(
        self, result: types.Type, expression: Any, value: Any, index: Any, signature: Any
    ) -> Value:
        # A view would need its owner's reference count.
        if not self._is_direct(self.typeof(value.name), self.typeof(index.name), not self.context.enable_nrt):
            return super().lower_getitem(result, expression, value, index, signature)
        pointer, shape = self._locate(value.name, index.name)
        kind = signature.return_type
        item = (
            array_at(self.context, self.builder, kind, pointer, shape)
            if shape
            else self.builder.load(pointer)
        )
        return self.context.cast(self.builder, item, kind, result)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Value:
        array = self.typeof(target.name)
        if not self._is_direct(array, self.typeof(index.name), views=False):
            return super().lower_setitem(target, index, value, signature)
        item = self.context.cast(
            self.builder, self.loadvar(value.name), self.typeof(value.name), signature.args[2]
        )
        item = self.context.cast(self.builder, item, signature.args[2], array.dtype)
        return self.builder.store(item, self._locate(target.name, index.name)[0])


class CompactLower(Lower):
    """Marks the function as one to keep small."""

    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")
