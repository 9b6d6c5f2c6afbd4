"""Has Numba optimise and assemble each kernel once, as a whole.

Left alone, it does so for every routine, and again at each level of calls above it, which takes four times
as long. Should Numba rename the method that is overridden here, compiling is slower and no less right.
"""

from __future__ import annotations

from typing import Any

from llvmlite.binding import Linkage
from numba.core import codegen, compiler


class _InlinedCode(codegen.JITCodeLibrary):
    _shared_module: Any

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "linkonce_odr"  # nothing here calls it, so the optimiser drops it unseen
        self._shared_module = self._final_module.clone()
        super()._optimize_final_module()


class _RoutineCode(_InlinedCode):
    def _optimize_final_module(self) -> None:
        own = next(each for each in self._final_module.functions if not each.is_declaration)
        own.add_function_attribute("noinline")
        super()._optimize_final_module()


class _KernelCode(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = "internal"  # so the optimiser may drop the arguments that it never uses
        super()._optimize_final_module()


def _pipeline(library: Any) -> type:
    class Pipeline(compiler.Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return Pipeline


INLINED, ROUTINE, KERNEL = map(_pipeline, (_InlinedCode, _RoutineCode, _KernelCode))
