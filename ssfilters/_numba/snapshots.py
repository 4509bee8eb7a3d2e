"""A copy of a user's function that holds all that it reads, so that no later change can reach it."""

import contextlib
import copy
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from ssfilters._numba.compilation import ARITHMETIC

_LIBRARIES = {"numba", "numpy", "pandas", "scipy", *sys.stdlib_module_names} - {"__main__"}


def _codes(code: CodeType) -> list[CodeType]:
    return [
        code,
        *(inner for const in code.co_consts if isinstance(const, CodeType) for inner in _codes(const)),
    ]


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


class Snapshot:
    """`function` has its own copies of the globals, attributes, closures and functions that it names.

    With `compiled` it is Numba's, with every index checked. Equal `digest`s mean equal behaviour.
    """

    def __init__(self, function: Callable[..., Any], compiled: bool = False) -> None:
        self._compiled, self._hash = compiled, hashlib.sha256(b"snapshot")
        self._functions: dict[FunctionType, Callable[..., Any]] = {}
        self.function: Callable[..., Any] = self._copy(function, set())
        self.digest = self._hash.hexdigest()[:16]

    def _note(self, value: object) -> None:
        try:
            self._hash.update(pickle.dumps(value))
        except (pickle.PicklingError, TypeError, AttributeError, ValueError):
            self._hash.update(repr((value, id(value))).encode())

    def _wrapped(self, function: Callable[..., Any]) -> Callable[..., Any]:
        checked = numba.njit(boundscheck=True, no_cpython_wrapper=True, error_model=ARITHMETIC["error_model"])
        return checked(function) if self._compiled else function

    def _copy_function(self, function: FunctionType, attributes: set[str]) -> Callable[..., Any]:
        if function not in self._functions:
            codes, scope = _codes(function.__code__), dict(function.__globals__)
            names = {name for code in codes for name in code.co_names}
            cells = tuple(CellType() for _ in function.__closure__ or ())
            made = FunctionType(function.__code__, scope, function.__name__, None, cells)
            if self._compiled:
                # Loading cached code imports its module, and the user's may not exist in a later process.
                made.__module__ = "builtins"
            # A function may call itself, so it is known before what it reads is copied.
            self._functions[function] = self._wrapped(made)
            for code in codes:
                constants = [const for const in code.co_consts if not isinstance(const, CodeType)]
                self._hash.update(repr((code.co_code, code.co_names, code.co_varnames, constants)).encode())
            attributes = attributes | names
            scope |= {name: self._copy(scope[name], attributes) for name in sorted(names & set(scope))}
            for cell, given in zip(cells, function.__closure__ or (), strict=True):
                cell.cell_contents = self._copy(given.cell_contents, attributes)
            made.__defaults__ = self._copy(function.__defaults__, attributes)
            made.__kwdefaults__ = self._copy(function.__kwdefaults__, attributes)
            if self._compiled and made.__defaults__:
                # Numba reads the defaults when it wraps a function.
                self._functions[function] = self._wrapped(made)
        return self._functions[function]

    def _copy_attributes(self, holder: object, attributes: set[str]) -> dict[str, object]:
        # Each name is followed once, as two objects may refer to each other.
        named = sorted(attributes & set(vars(holder)))
        return {name: self._copy(vars(holder)[name], attributes - {name}) for name in named}

    def _copy(self, value: Any, attributes: set[str]) -> Any:
        """Copy a value. `attributes` are the names that the code could look up on it."""
        if isinstance(value, Dispatcher):
            if value.py_func.__module__.startswith("ssfilters."):
                self._note(value.py_func.__qualname__)
                return value
            value = value.py_func
        if isinstance(value, FunctionType) and not _is_library(value.__module__):
            return self._copy_function(value, attributes)
        if isinstance(value, ModuleType):
            self._note(value.__name__)
            if _is_library(value.__name__):
                return value
            module = ModuleType(f"{value.__name__} (as first read)")
            vars(module).update(self._copy_attributes(value, attributes), __getattr__=value.__getattribute__)
            return module
        if isinstance(value, functools.partial):
            function, arguments, options = self._copy((value.func, value.args, value.keywords), attributes)
            return functools.partial(function, *arguments, **options)
        if isinstance(value, MethodType) and isinstance(value.__func__, FunctionType):
            names = {name for code in _codes(value.__func__.__code__) for name in code.co_names}
            return MethodType(self._copy(value.__func__, attributes), self._copy(value.__self__, names))
        # An empty list or dict has nothing to read: the function is there to fill it.
        if type(value) in (tuple, list) and value:
            return type(value)(self._copy(item, attributes) for item in value)
        if type(value) is dict and value:
            self._note(list(value))
            return {key: self._copy(item, attributes) for key, item in value.items()}
        self._note(value)
        if isinstance(value, np.ndarray) or type(value).__module__.startswith("pandas"):
            return copy.deepcopy(value)
        if hasattr(value, "__dict__") and not isinstance(value, type | FunctionType):
            methods = [m for m in vars(type(value)).values() if isinstance(m, FunctionType)]
            names = attributes | {name for method in methods for name in method.__code__.co_names}
            with contextlib.suppress(TypeError):
                if (other := copy.copy(value)) is not value:
                    vars(other).update(self._copy_attributes(value, names))
                    return other
        return value
