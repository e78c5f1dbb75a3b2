"""How inner loops are compiled."""

import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from pilotfix.core.caches import cache_folder, seal

Function = TypeVar("Function", bound=Callable[..., object])

# No fast-math. A function is compiled into each kernel that calls it, Numba runs whichever copy it
# met first, and only strict arithmetic makes a first replay round as a later one does.
_OPTIONS = {"error_model": "numpy"}
# For arguments in compiled code. A literal would have the function compiled once more.
YES, NO, FIRST = cast(bool, np.True_), cast(bool, np.False_), cast(int, np.int64(0))
_folders: dict[object, Path] = {}  # of each cached kernel
_unsealed: list[Path] = []


def kernel(function: Function) -> Function:
    """Compile with Numba on first use, cached on disk, running without the GIL."""
    return _cached(function, nogil=True)


def kernel_brief(function: Function) -> Function:
    """As `kernel`, for microseconds of work. It keeps the GIL, which takes longer to hand over."""
    return _cached(function, nogil=False)


@cache
def kernel_for(function: Function, signature: object) -> Function:
    """As `kernel`, but compiled now. Arguments are converted to this signature of Numba's."""
    return _cached(function, True, signature)


def _cached(function: Function, nogil: bool, *signature: object) -> Function:
    folder = cache_folder(Path(function.__code__.co_filename), function.__module__)
    if folder is None:
        return cast(Function, numba.njit(*signature, nogil=nogil, **_OPTIONS)(function))
    # Numba reads the setting as it decorates. Other code's kernels keep their own place.
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled = numba.njit(*signature, nogil=nogil, cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = before
    _folders[compiled] = folder
    if signature:
        seal(folder)
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """Built into the kernels that call it, and plain Python elsewhere.

    With no entry from Python, it compiles faster than a kernel.
    """
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inner_brief(function: Function) -> Function:
    """As `inner`, for nanoseconds of work. LLVM always inlines it, and so drops the counting of
    references to its arrays, which would take longer."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """For a function with one caller, or a few lines that only call large kernels. It becomes part
    of its caller, so LLVM optimises it once less. A call from Python compiles it, uncached."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


class _Compilation(event.Listener):  # type: ignore[misc]
    _announced = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].__module__ or ""  # generated code has none
        if not self._announced and module.startswith("pilotfix."):
            self._announced = True
            logging.getLogger("pilotfix").warning("Compiling inner loops; later runs reuse them.")

    def on_end(self, ended: event.Event) -> None:
        if folder := _folders.get(ended.data["dispatcher"]):
            _unsealed.append(folder)


class _CompilerLock(event.Listener):  # type: ignore[misc]
    """Numba saves a kernel after it has compiled it, and before it lets go of this lock."""

    def on_start(self, started: event.Event) -> None:
        """Nothing has been written yet."""

    def on_end(self, ended: event.Event) -> None:
        while _unsealed:
            seal(_unsealed.pop())


event.register("numba:compile", _Compilation())
event.register("numba:compiler_lock", _CompilerLock())
