"""The one way to compile an inner loop."""

import logging
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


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


@cache
def _stamp(folder: Path) -> int:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return zlib.crc32(b"".join(source for source in sources if b"@kernel" in source))


class _FirstRunNotice(event.Listener):  # type: ignore[misc]
    _given = False

    def on_start(self, started: Any) -> None:
        if not self._given and started.data["dispatcher"].__module__.startswith("pilotfix."):
            self._given = True
            logging.getLogger("pilotfix").warning("Compiling inner loops; later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        """Nothing follows the notice."""


event.register("numba:compile", _FirstRunNotice())
