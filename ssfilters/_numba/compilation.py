"""The decorators that compile the package's functions, and the notice that it is compiling."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
from numba import extending, types
from numba.core import ccallback, event, registry

from ssfilters._numba import helper
from ssfilters._numba.cache import SOURCES, Cache, folder
from ssfilters._numba.pipeline import CompactCompiler, Compiler
from ssfilters._numba.signatures import argument_types

Function = TypeVar("Function", bound=Callable[..., Any])

ARITHMETIC = {"error_model": "numpy", "fastmath": {"contract"}}
# Kernels allocate nothing, so they run without reference counts, which would cost more than their arithmetic.
_OPTIONS = {**ARITHMETIC, "_nrt": False}
# The functions that Python calls, of the modules imported so far.
ENTRIES: list[Callable[..., Any]] = []


class Code(NamedTuple):
    """Numba's library of some machine code, its name there, and whether it is kept on disk."""

    library: Any
    symbol: str
    kept: bool


# What lies at each address that compiled code may call. It is None for Python.
CODE: dict[int, Code | None] = {}


class _Kernel(registry.CPUDispatcher):
    """A function that only compiled code calls."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile it again for each constant, and for a counter's first value.
        return super().get_call_template(
            [types.unliteral(kind) for kind in args],
            {key: types.unliteral(kind) for key, kind in dict(kws).items()},
        )


class _Entry(registry.CPUDispatcher):
    """A function that Python calls. Compiled code calls its `twin`, which gets no machine code."""

    twin: _Kernel

    @property
    def _numba_type_(self) -> types.Type:
        return self.twin._numba_type_

    def compile(self, signature: Any) -> Any:
        if signature in self.overloads:
            return self.overloads[signature].entry_point
        with self._cache.claimed(signature):
            return super().compile(signature)


def _kernel(function: Function, compiler: type[Compiler], **options: object) -> Function:
    # Numba would let it inherit `forceinline` from whichever caller came first.
    options.setdefault("forceinline", False)
    options |= {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, _Kernel(function, {}, options, compiler))


def _entry(function: Function, compiler: type[Compiler], **options: object) -> Function:
    twin = _kernel(stamped(function), compiler, **options)
    compiled = _Entry(
        function, {}, {**options, "nopython": True, "nogil": True, "no_cfunc_wrapper": True}, compiler
    )
    compiled.twin, compiled._cache = cast(_Kernel, twin), Cache(function)
    ENTRIES.append(compiled)
    return cast(Function, compiled)


def c_function(function: Callable[..., Any], signature: Any, cache: bool) -> Any:
    """Compile a function for C to call, and perhaps keep it on disk."""
    kinds = signature.args, signature.return_type
    compiled: Any = ccallback.CFunc(function, kinds, {}, dict(ARITHMETIC), CompactCompiler)
    if cache:
        compiled._cache = Cache(function)
    with compiled._cache.claimed(signature) if cache else contextlib.nullcontext():
        compiled.compile()
    CODE[compiled.address] = Code(compiled._library, compiled.native_name, cache)
    return compiled


def stamped(function: Function) -> Function:
    """Name a function's machine code after all the kernels' sources, which marks it as the package's."""
    function.__qualname__ += "_" + SOURCES
    return function


def kernel(function: Function) -> Function:
    """Compile a function that other compiled code calls."""
    return _kernel(function, CompactCompiler, **_OPTIONS)


def inlined(function: Function) -> Function:
    """Compile a kernel that is so small that it belongs inside its caller."""
    return _kernel(function, CompactCompiler, forceinline=True, **_OPTIONS)


def simd(function: Function) -> Function:
    """Compile a kernel with loops over long rows, which LLVM may reorder and vectorise."""
    return _kernel(function, Compiler, **{**_OPTIONS, "fastmath": {"contract", "reassoc", "nsz"}})


def allocating(function: Function) -> Function:
    """Compile a function that makes or returns arrays, for gain rules to call."""
    return _kernel(function, CompactCompiler, **ARITHMETIC)


def vectorized(function: Function) -> Function:
    """Compile loops over long arrays, which LLVM may reorder and vectorise, and keep them on disk."""
    return _entry(function, Compiler, fastmath=True, error_model="numpy")


def shared(function: Function) -> Function:
    """Let compiled code call a function that stays plain Python for everyone else."""
    return cast(Function, extending.register_jitable(pipeline_class=Compiler)(function))


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk."""
    return _entry(function, CompactCompiler, **_OPTIONS)


def compile_as_annotated(function: Any, one_series: bool) -> int:
    """Compile an entry for the types that its annotations name, and return where its code lies."""
    return _address(function, argument_types(function.py_func, one_series))


def resolved(function: Function, *examples: object) -> Function:
    """Return an entry's code for arguments of these types.

    It skips the check of types, so it must get just those.
    """
    return cast(Function, cast(Any, function).compile(tuple(map(numba.typeof, examples))))


@functools.cache
def _address(function: Any, kinds: tuple[object, ...]) -> int:
    function.compile(kinds)
    result = function.overloads[kinds]
    address = int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))
    CODE[address] = Code(result.library, result.fndesc.llvm_func_name, True)
    return address


def address_of(function: Callable[..., Any], *examples: object) -> int:
    """Return where an entry's code for arguments of these types lies. A record's class is an example too."""
    kinds = (getattr(example, "_numba_type_", None) or numba.typeof(example) for example in examples)
    return _address(function, tuple(kinds))


_NO_CACHE = "No folder for the result can be written, so every run will. Set NUMBA_CACHE_DIR to one that can."


class _Notice(event.Listener):
    """Says once in a process why the first call is slow, and gets help with it."""

    given = False

    def on_start(self, started: event.Event) -> None:
        function = started.data["dispatcher"].py_func
        if not self.given and function.__qualname__.endswith(SOURCES):
            _Notice.given = True
            later = "Later runs reuse the result." if folder() else _NO_CACHE
            print(f"ssfilters: compiling for this machine. {later}", file=sys.stderr)
            if folder() and function.__module__.startswith("ssfilters.kernels."):
                helper.start()

    def on_end(self, ended: event.Event) -> None:
        """Numba requires this method."""


def be_quiet() -> None:
    """Give no notice and start no helper, in a process that is there to compile."""
    _Notice.given = True


event.register("numba:compile", _Notice())
