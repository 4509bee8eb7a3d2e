"""What a user's function takes and returns, in Python and in compiled code alike."""

import collections
import functools
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite.ir import IRBuilder, Value
from numba import extending, literal_unroll, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature

from ssfilters._numba.records import Definition, instruction
from ssfilters.arrays import Array


@functools.cache
def params_class(names: tuple[str, ...]) -> Any:
    """Return the named tuple that functions get their parameters in. It also takes names as indices."""
    made: Any = cast(Any, collections.namedtuple)("Params", names)
    made.__getitem__ = lambda self, key: (
        getattr(self, key) if isinstance(key, str) else tuple.__getitem__(self, key)
    )
    return made


def _by_name(params: Any, name: Any) -> Any:
    if isinstance(params, types.NamedUniTuple) and isinstance(name, types.StringLiteral):
        place = params.fields.index(name.literal_value)

        # Numba requires the same signature as this function's, annotations included.
        def member(params: Any, name: Any) -> Any:
            return params[place]

        return member
    return None


def store_result(result: Any, out: Array) -> bool:
    """Copy a number, tuple, list or array into `out`, and say whether its size was right."""
    values = np.ravel(result)
    if values.size == out.size:
        out[:] = values
    return values.size == out.size


def _store_result_compiled(result: Any, out: Any) -> Any:
    def number(result: Any, out: Any) -> bool:
        out[0] = result
        return bool(out.size == 1)

    def mixed(result: Any, out: Any) -> bool:
        place = 0
        for value in literal_unroll(result):
            out[min(place, out.size - 1)] = value
            place += 1
        return bool(place == out.size)

    def sequence(result: Any, out: Any) -> bool:
        for place in range(min(len(result), out.size)):
            out[place] = result[place]
        return bool(len(result) == out.size)

    def nested(result: Any, out: Any) -> bool:
        return store_result(np.asarray(result).ravel(), out)

    if isinstance(result, types.Number):
        return number
    if isinstance(result, types.Tuple):
        return mixed
    return sequence if getattr(result, "ndim", 1) == 1 and isinstance(result.dtype, types.Number) else nested


extending.overload(operator.getitem, prefer_literal=True)(_by_name)
extending.overload(store_result)(_store_result_compiled)


def params_packer(names: tuple[str, ...]) -> Callable[[Array], tuple[float, ...]]:
    """Return the instruction that turns a vector into the named tuple of these parameters."""

    @instruction
    def pack(typing: Context, vector: types.Type) -> Definition:
        named = types.BaseTuple.from_types([vector.dtype] * len(names), params_class(names))

        def emit(context: BaseContext, builder: IRBuilder, signature: Signature, args: list[Value]) -> Value:
            data = context.make_array(vector)(context, builder, args[0]).data
            places = [context.get_constant(types.intp, i) for i in range(len(names))]
            return context.make_tuple(
                builder,
                named,
                [context.unpack_value(builder, vector.dtype, builder.gep(data, [i])) for i in places],
            )

        return named(vector), emit

    return pack
