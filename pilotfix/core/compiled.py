"""How inner loops are compiled."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from pilotfix.core.caches import KernelCache
from pilotfix.core.compilers import InnerCompiler, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., object])

# No fast-math. A function is compiled into each kernel that calls it, Numba runs whichever copy it
# met first, and only strict arithmetic makes a first replay round as a later one does.
_SHARED = {"error_model": "numpy", "no_cfunc_wrapper": True}
_OPTIONS = {"pipeline_class": KernelCompiler, **_SHARED}
_INNER = {"pipeline_class": InnerCompiler, **_SHARED}


def kernel(function: Function) -> Function:
    """Compile with Numba on first use, cached on disk, running without the GIL."""
    return _cached(function, nogil=True)


def kernel_brief(function: Function) -> Function:
    """As `kernel`, for microseconds of work. It keeps the GIL, which takes longer to hand over."""
    return _cached(function, nogil=False)


def _cached(function: Function, nogil: bool) -> Function:
    compiled = numba.njit(nogil=nogil, **_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """Built into the kernels that call it, and plain Python elsewhere. It may not allocate.

    With no entry from Python and no reference counts, it compiles several times faster.
    """
    return cast(Function, register_jitable(_nrt=False, **_INNER)(function))


def inner_allocating(function: Function) -> Function:
    """As `inner`, for a function that makes arrays."""
    return cast(Function, register_jitable(**_INNER)(function))


class _FirstRunNotice(event.Listener):  # type: ignore[misc]
    _given = False

    def on_start(self, started: Any) -> None:
        if not self._given and started.data["dispatcher"].__module__.startswith("pilotfix."):
            self._given = True
            logging.getLogger("pilotfix").warning("Compiling inner loops; later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        """Nothing follows the notice."""


event.register("numba:compile", _FirstRunNotice())
