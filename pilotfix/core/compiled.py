"""How inner loops are compiled."""

import logging
import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from pilotfix.core.compilers import InnerCompiler, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., object])

# No fast-math. A function is compiled into each kernel that calls it, Numba runs whichever copy it
# met first, and only strict arithmetic makes a first replay round as a later one does.
_SHARED = {"error_model": "numpy", "no_cfunc_wrapper": True}
_OPTIONS = {"nogil": True, "pipeline_class": KernelCompiler, **_SHARED}
_INNER = {"pipeline_class": InnerCompiler, **_SHARED}
_IMPORT = re.compile(rb"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile with Numba on first use, cached on disk, running without the GIL."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(**_OPTIONS)(function))
    # Numba watches only the kernel's own file, but the kernels, records and constants that it
    # imports are built into it too, and a stale one crashes the process.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        path = Path(function.__code__.co_filename)
        index._source_stamp = _stamp(path, path.parents[function.__module__.count(".")])
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """Built into the kernels that call it, and plain Python elsewhere. It may not allocate.

    With no entry from Python and no reference counts, it compiles several times faster.
    """
    return cast(Function, register_jitable(_nrt=False, **_INNER)(function))


def inner_allocating(function: Function) -> Function:
    """As `inner`, for a function that makes arrays."""
    return cast(Function, register_jitable(**_INNER)(function))


@cache
def _stamp(path: Path, root: Path) -> int:
    """A checksum of a file and of all that it imports from under `root`, at any remove."""
    found, waiting = {path, Path(__file__)}, [path]
    while waiting:
        new = _imported(waiting.pop(), root) - found
        found |= new
        # Only a file with kernels can pass on more than its own records and constants.
        waiting += [file for file in new if re.search(rb"@(kernel|inner)", _source(file))]
    return zlib.crc32(b"".join(sorted(map(_source, found))))


@cache
def _imported(path: Path, root: Path) -> set[Path]:
    modules = {
        root.joinpath(*(package + b"." + name).decode().split("."))
        for package, names in _IMPORT.findall(_source(path))
        for name in (b"", *re.findall(rb"[\w.]+", names))
    }
    return set(filter(Path.is_file, (module.with_suffix(".py") for module in modules - {root})))


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()


class _FirstRunNotice(event.Listener):  # type: ignore[misc]
    _given = False

    def on_start(self, started: Any) -> None:
        if not self._given and started.data["dispatcher"].__module__.startswith("pilotfix."):
            self._given = True
            logging.getLogger("pilotfix").warning("Compiling inner loops; later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        """Nothing follows the notice."""


event.register("numba:compile", _FirstRunNotice())
