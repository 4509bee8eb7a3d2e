"""Numba's types for what a compiled function's annotations say."""

from collections.abc import Callable
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types


def array_type(hint: Any) -> types.Array:
    """Return the type of a `Vector` or the like. NumPy's releases spell the elements' type in two ways."""
    array, ndim, *_ = get_args(hint)
    last = get_args(array)[-1]
    return types.Array(numba.from_dtype(np.dtype((get_args(last) or (last,))[0])), ndim, "C")


def _type_of(hint: Any, one_series: bool) -> types.Type:
    if get_origin(hint) is Annotated:
        return array_type(hint)
    if hint is np.random.Generator:
        return numba.typeof(np.random.default_rng(0))
    if hint in (bool, int, float, np.uint64):
        return numba.typeof(hint())
    if hasattr(hint, "_fields"):
        return types.BaseTuple.from_types(argument_types(hint), hint)
    if hasattr(hint, "__kind__"):
        return hint.__kind__(one_series)
    raise TypeError(f"{hint} names no one type of compiled code. For an array, write Vector or the like.")


def argument_types(function: Callable[..., Any], one_series: bool = False) -> tuple[types.Type, ...]:
    """Return the types of a function's arguments."""
    hints = get_type_hints(function, include_extras=True)
    return tuple(_type_of(hint, one_series) for name, hint in hints.items() if name != "return")
