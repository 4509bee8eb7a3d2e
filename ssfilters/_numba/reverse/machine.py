"""Compiles the taped form of an entry or a plug-in, with its reverse."""

import functools
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from ssfilters._numba import cache
from ssfilters._numba.compilation import CODE, Code
from ssfilters._numba.reverse.listing import NotDifferentiable
from ssfilters._numba.reverse.transform import taped_module

_libraries: list[object] = []


def _compile(codegen: Any, text: str, name: str) -> Any:
    (module := llvm.parse_assembly(text)).verify()
    # The code was optimised before it was taped. Numba's passes would take several times as long as these.
    builder = llvm.create_pass_builder(codegen._tm, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    (library := codegen.create_library(name)).enable_object_caching()
    library._final_module.link_in(module)
    library._finalize_final_module()
    return library


@functools.cache
def _taped(code: Code) -> int | str:
    """Return its address, or why there is none."""
    codegen, text = code.library.codegen, str(code.library._get_module_for_linking())
    file = cache.file_name("taped", text[text.index("target triple") :])
    name = file.removesuffix(".nbc").replace("-", ".")
    if (library := cache.read(file, codegen.unserialize_library)) is None:
        try:
            library = _compile(codegen, taped_module(text, code.symbol, name), name)
        # Whatever the listing holds that is not understood, differences can still serve.
        except Exception as error:
            return repr(error)
        if code.kept and not library.has_dynamic_globals:
            cache.write(file, library.serialize_using_object_code())
    _libraries.append(library)
    return int(library.get_pointer_to_function(name))


def taped_address(address: int) -> int:
    """Return where the taped form lies of the code at this address."""
    with global_compiler_lock:
        found = _taped(code) if (code := CODE[address]) else "It runs as Python."
    if isinstance(found, str):
        raise NotDifferentiable(found)
    return found
