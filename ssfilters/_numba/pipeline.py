"""Numba's compiler, less the work that the package's kernels do not need.

Everything here is a subclass or a copy, so the user's own Numba code is compiled as ever.
"""

import copy
import functools
import gc
from types import CodeType
from typing import Any

from llvmlite import binding
from numba import _dynfunc
from numba.core import (
    codegen,
    compiler,
    compiler_machinery,
    cpu,
    environment,
    registry,
    typed_passes,
    untyped_passes,
)

from ssfilters._numba.lowering import CompactLower, Lower
from ssfilters._numba.operators import typing_context
from ssfilters._numba.processor import FamilyCodegen


class _Library(codegen.JITCodeLibrary):
    """The code of a function that Python or C calls, with that of all its callees."""

    def _optimize_final_module(self) -> None:
        # Numba runs a rough pass before this one, after which the kernels were about 3% slower.
        passes = self._codegen._module_pass_manager()
        # Numba 0.61 gives no builder with them.
        passes, *builder = passes if isinstance(passes, tuple) else [passes]
        passes.run(self._final_module, *builder)

    def _finalize_final_module(self) -> None:
        super()._finalize_final_module()
        # Numba leaves a callee's environment to the callee's own machine code, which is not in this engine.
        for variable in self._final_module.global_variables:
            if (found := environment.lookup_environment(variable.name)) is not None:
                self.codegen.set_env(variable.name, found)


class _Part(codegen.JITCodeLibrary):
    """The code of a function that only compiled code calls.

    Just its callers' copies ever run. Numba would optimise it with all its callees, and make machine code.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Codegen(FamilyCodegen):
    _library_class = _Library

    def _function_pass_manager(self, *module: Any) -> Any:
        """Only tidy each function, as it is optimised with its entry."""
        # Numba 0.61 passes a module, and does no more than that.
        if module:
            return super()._function_pass_manager(*module)
        passes = binding.create_new_function_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        return passes, self._pass_builder()


class _Context(cpu.CPUContext):
    def load_additional_registries(self) -> None:
        """They are loaded once, by `target_context`. Numba would do it after every lookup that fails."""

    def get_executable(self, library: Any, description: Any, scope: Any) -> Any:
        if not isinstance(library, _Part):
            return super().get_executable(library, description, scope)
        library.finalize()
        # It has no code, and is the key by which callers find the library.
        return _dynfunc.make_function(description.lookup_module(), description.qualname, "", 0, scope, ())


@functools.cache
def target_context() -> Any:
    """Return a context that shares Numba's definitions, and has its own engine for machine code."""
    usual = registry.cpu_target.target_context
    usual.refresh()
    context = copy.copy(usual.subtarget(_internal_codegen=_Codegen("ssfilters")))
    context.__class__ = _Context
    return context


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "ssfilters_lowering"
    lowering_class = Lower


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(typed_passes.NativeLowering):
    _name = "ssfilters_compact_lowering"
    lowering_class = CompactLower


class Compiler(compiler.CompilerBase):
    """Lets LLVM unroll and vectorise loops."""

    lowering: type = _Lowering

    def __init__(self, typing: Any, target: Any, library: Any, *details: Any) -> None:
        flags = details[2]
        typing = typing_context(flags)
        super().__init__(typing, target_context().subtarget(typing_context=typing), library, *details)

    def define_pipelines(self) -> list[compiler_machinery.PassManager]:
        state = self.state
        if state.flags.no_cpython_wrapper and state.flags.no_cfunc_wrapper:
            state.library = _Part(state.targetctx.codegen(), state.func_id.func_qualname)
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        # They fuse arithmetic on whole arrays, and keep the typed source for `inspect_types`.
        needless = {typed_passes.NopythonRewrites, typed_passes.AnnotateTypes}
        if not any(isinstance(constant, CodeType) for constant in state.func_id.code.co_consts):
            needless.add(untyped_passes.InlineClosureLikes)
        if not state.flags.nrt:
            # It marks where each variable's reference count falls.
            needless.add(typed_passes.IRLegalization)
        pipeline.passes = [
            (self.lowering if step is typed_passes.NativeLowering else step, text)
            for step, text in pipeline.passes
            if step not in needless
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        # The compiler makes millions of objects, and the searches for cycles among them took a tenth of it.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class CompactCompiler(Compiler):
    """Keeps LLVM from unrolling and vectorising loops. On rows this short, that costs time twice."""

    lowering = _CompactLowering
