"""Numba's compiler, less the work that it would do twice."""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.targetconfig import ConfigStack


class KernelCompiler(Compiler):  # type: ignore[misc]
    """Numba compiles a function anew for each set of its caller's flags, even for those that only
    say how Python enters. So a kernel shows the flags of an inner function to what it calls."""

    def define_pipelines(self) -> Any:
        shown = ConfigStack().top()  # a copy: the kernel keeps its own
        shown.no_cpython_wrapper, shown.release_gil = True, False
        return super().define_pipelines()


class InnerCompiler(Compiler):  # type: ignore[misc]
    """Stops short of machine code, which each kernel makes for all that is built into it."""

    def define_pipelines(self) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), "inner")
        return super().define_pipelines()


class _LinkedOnly(JITCodeLibrary):  # type: ignore[misc]
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        """Left to the kernel."""

    def _finalize_final_module(self) -> None:
        self._finalized = True
