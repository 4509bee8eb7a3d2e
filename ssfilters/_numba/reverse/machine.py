"""Compiles the taped form of an entry or a plug-in, with its reverse."""

import functools
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from ssfilters._numba import cache
from ssfilters._numba.compilation import CODE
from ssfilters._numba.reverse.listing import NotDifferentiable
from ssfilters._numba.reverse.transform import taped_module

_libraries: list[object] = []


def _compile(codegen: Any, text: str, name: str) -> Any:
    try:
        (module := llvm.parse_assembly(text)).verify()
    except RuntimeError as error:
        raise NotDifferentiable(str(error)) from None
    # The code was optimised before it was taped. Numba's passes would take several times as long as these.
    builder = llvm.create_pass_builder(codegen._tm, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    (library := codegen.create_library(name)).enable_object_caching()
    library._final_module.link_in(module)
    library._finalize_final_module()
    return library


@functools.cache
def taped_address(address: int) -> int:
    """Return where the taped form lies of the code at this address."""
    if (code := CODE[address]) is None:
        raise NotDifferentiable("It runs as Python.")
    with global_compiler_lock:
        codegen, text = code.library.codegen, str(code.library._get_module_for_linking())
        file = cache.file_name("taped", text[text.index("target triple") :])
        name = file.removesuffix(".nbc").replace("-", ".")
        if (library := cache.read(file, codegen.unserialize_library)) is None:
            library = _compile(codegen, taped_module(text, code.symbol, name), name)
            if code.kept and not library.has_dynamic_globals:
                cache.write(file, library.serialize_using_object_code())
        _libraries.append(library)
        return int(library.get_pointer_to_function(name))
