"""Numba's compiler, less the work that it would do twice. This leans on Numba's internals."""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.targetconfig import ConfigStack


class KernelCompiler(Compiler):  # type: ignore[misc]
    """Shares what it calls with the inner functions.

    Numba compiles a function anew for each set of its caller's flags, even for flags that only say
    how Python enters that caller.
    """

    def define_pipelines(self) -> Any:
        shown = ConfigStack().top()  # a copy, so the kernel keeps its own flags
        shown.no_cpython_wrapper, shown.release_gil = True, False
        return super().define_pipelines()


class InnerCompiler(Compiler):  # type: ignore[misc]
    """Stops short of machine code, which each kernel makes anyway for all that is built into it."""

    def define_pipelines(self) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx, self.state.func_id.func_qualname)
        return super().define_pipelines()


class _LinkedOnly(JITCodeLibrary):  # type: ignore[misc]
    def __init__(self, context: Any, name: str) -> None:
        super().__init__(context.codegen(), name)
        self._context = context

    def _optimize_final_module(self) -> None:
        """Left to the kernel."""

    def _finalize_final_module(self) -> None:
        """Load only the pointers through which `print` and `raise` find Python's objects."""
        pointers = self.codegen.create_library(self.name)
        module = pointers.create_ir_module(self.name)
        for variable in self._final_module.global_variables:
            if "NumbaEnv" in variable.name:
                self._context.declare_env_global(module, variable.name)
        pointers.add_ir_module(module)
        pointers.finalize()
        self._finalized = True
