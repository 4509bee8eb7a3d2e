"""Users' plain functions `f(state, params, t)`, wrapped so that the driver can call them.

A function is compiled when Numba can do so, along with the plain functions that it calls. Otherwise the
driver calls back into Python.
"""

import collections
import functools
import operator
import types as python_types
import warnings
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba import extending, literal_unroll, types

from ssfilters.arrays import Array
from ssfilters.kernels.core import Fault, raised_errors
from ssfilters.kernels.nonlinear import Evaluation
from ssfilters.kernels.records import as_plugin, instruction, run_plugin

_BAD_SHAPE, _RAISED = Fault.BAD_SHAPE.value, Fault.RAISED.value
_KEPT = 256


class SlowFunctionNotice(UserWarning):
    """A model's function could not be compiled, so it runs as Python."""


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


def _store(result: Any, out: Array) -> bool:
    """Copy a number, tuple, list or array into `out`, and say whether its size was right."""
    values = np.ravel(result)
    if values.size == out.size:
        out[:] = values
    return values.size == out.size


def _store_compiled(result: Any, out: Any) -> Any:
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
        return _store(np.asarray(result).ravel(), out)

    if isinstance(result, types.Number):
        return number
    if isinstance(result, types.Tuple):
        return mixed
    return sequence if getattr(result, "ndim", 1) == 1 and isinstance(result.dtype, types.Number) else nested


extending.overload(operator.getitem, prefer_literal=True)(_by_name)
extending.overload(_store)(_store_compiled)


def _references(function: Any) -> tuple[dict[str, Any], list[Any]]:
    """Return the globals that a function names, and the values that it closes over."""
    codes, names = [function.__code__], set()
    while codes:
        names |= set((code := codes.pop()).co_names)
        codes += [constant for constant in code.co_consts if isinstance(constant, python_types.CodeType)]
    used = {name: function.__globals__[name] for name in sorted(names) if name in function.__globals__}
    return used, [cell.cell_contents for cell in function.__closure__ or ()]


def _fingerprint(value: Any) -> Any:
    """Return what machine code depends on: Numba freezes the values that a function refers to."""
    if isinstance(value, python_types.FunctionType) and not (value.__module__ or "").startswith(
        ("numpy", "scipy")
    ):
        used, closed = _references(value)
        return value.__code__, tuple(
            map(_fingerprint, [*used.values(), *closed, *(value.__defaults__ or ())])
        )
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    return type(value), value


def _jitted(value: Any) -> Any:
    if not isinstance(value, python_types.FunctionType) or (value.__module__ or "").startswith(
        ("numpy", "scipy")
    ):
        return value
    used, closed = _references(value)
    scope = {**value.__globals__, **{name: _jitted(item) for name, item in used.items()}}
    cells = tuple(python_types.CellType(_jitted(item)) for item in closed)
    twin = python_types.FunctionType(value.__code__, scope, value.__name__, value.__defaults__, cells)
    return numba.njit(twin, boundscheck=True, error_model="numpy")


def _compile(function: Any, names: tuple[str, ...], carries: bool) -> Any:
    jitted, kind = _jitted(function), numba.typeof(params_class(names)(*[0.0] * len(names)))

    @instruction
    def pack(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(vector)(context, builder, arguments[0]).data
            places = [context.get_constant(types.intp, i) for i in range(len(names))]
            return context.make_tuple(builder, kind, [builder.load(builder.gep(data, [i])) for i in places])

        return kind(vector), emit

    def evaluate(call: Evaluation) -> None:
        points, values, moved, t = call.points, call.values, call.moved, int(call.counters[0])
        own = points.shape[1] - moved.size
        try:
            for k in range(points.shape[0]):
                for j in range(moved.size):
                    call.params[moved[j]] = points[k, own + j]
                    if carries:
                        values[k, own + j] = points[k, own + j]
                if not _store(
                    jitted(points[k, :own], pack(call.params), t), values[k, :own] if carries else values[k]
                ):
                    call.status[0] = _BAD_SHAPE
        except Exception:
            call.status[0] = _RAISED

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        return numba.cfunc(types.void(Evaluation._numba_type_), error_model="numpy")(evaluate)


_compiled: dict[Any, Any] = {}


class UserFunction:
    """One function of a model. With `carries`, parameters that ride in the state pass through unchanged."""

    def __init__(
        self, name: str, function: Callable[..., Any], names: tuple[str, ...], carries: bool
    ) -> None:
        self.name, self.function, self._names, self._carries = name, function, names, carries

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_machine_code"}

    def __deepcopy__(self, memo: Any) -> "UserFunction":
        return self

    @functools.cached_property
    def _machine_code(self) -> Any:
        try:
            key = _fingerprint(self.function), self._names, self._carries
            if key not in _compiled:
                _compiled[key] = _compile(self.function, self._names, self._carries)
                if len(_compiled) > _KEPT:
                    del _compiled[next(iter(_compiled))]
            return _compiled[key]
        # Numba refuses Python that it does not know with many kinds of error, and none is the user's fault.
        except Exception as error:
            lines = [
                line for line in str(error).replace("\x1b[1m", "").replace("\x1b[0m", "").splitlines() if line
            ]
            cause = next((line for line in lines if not line.startswith("Failed in")), type(error).__name__)
            message = (
                f"Numba cannot compile {self.name} ({cause.strip()}). It runs as Python, many times slower."
            )
            warnings.warn(message, SlowFunctionNotice, stacklevel=2)
            return None

    def run(self, call: Evaluation) -> None:
        """Do in Python what the compiled wrapper does. Errors of the function are raised."""
        own, pack = call.points.shape[1] - call.moved.size, params_class(self._names)
        for point, out in zip(call.points, call.values, strict=True):
            call.params[call.moved] = point[own:]
            if self._carries:
                out[own:], out = point[own:], out[:own]
            with np.errstate(all="ignore"):
                result = self.function(point[:own], pack(*call.params), int(call.counters[0]))
            if not _store(result, out):
                call.status[0] = _BAD_SHAPE

    def apply(self, call: Evaluation) -> None:
        """Evaluate a record from Python."""
        if (compiled := self._machine_code) is None:
            self.run(call)
        else:
            run_plugin(compiled.address, call)

    def bind(self, call: Evaluation) -> tuple[int, Any]:
        """Return the address to call for this record, and an object that must outlive its use."""
        if (compiled := self._machine_code) is not None:
            return int(compiled.address), compiled

        def failed(error: BaseException) -> None:
            call.status[0] = _RAISED
            raised_errors.append(error)

        return as_plugin(lambda: self.run(call), failed)
