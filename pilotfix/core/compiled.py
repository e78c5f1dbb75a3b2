"""How inner loops are compiled."""

import logging
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])

# No fast-math. Numba runs one copy of a called function when it has just compiled and another from
# its cache, and only strict arithmetic makes a first replay round as a later one does.
_ARITHMETIC = {"error_model": "numpy"}
_OPTIONS = {"nogil": True, "no_cfunc_wrapper": True, **_ARITHMETIC}


def kernel(function: Function) -> Function:
    """Compile with Numba on first use, cached on disk, running without the GIL."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(**_OPTIONS)(function))
    # Numba watches only the kernel's own file, but kernels and records from the files beside it
    # are built into it too, and a stale one crashes the process.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        index._source_stamp = _stamp(Path(function.__code__.co_filename).parent)
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """Built into the kernels that call it, and plain Python elsewhere. It may not allocate.

    With no entry from Python and no reference counts, it compiles several times faster.
    """
    return cast(Function, register_jitable(_nrt=False, **_ARITHMETIC)(function))


def inner_allocating(function: Function) -> Function:
    """As `inner`, for a function that makes arrays."""
    return cast(Function, register_jitable(**_ARITHMETIC)(function))


@cache
def _stamp(folder: Path) -> int:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return zlib.crc32(
        Path(__file__).read_bytes()
        + b"".join(source for source in sources if b"@kernel" in source or b"@inner" in source)
    )


class _FirstRunNotice(event.Listener):  # type: ignore[misc]
    _given = False

    def on_start(self, started: Any) -> None:
        if not self._given and started.data["dispatcher"].__module__.startswith("pilotfix."):
            self._given = True
            logging.getLogger("pilotfix").warning("Compiling inner loops; later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        """Nothing follows the notice."""


event.register("numba:compile", _FirstRunNotice())
