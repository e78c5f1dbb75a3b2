"""The one way to compile an inner loop."""

import logging
from collections.abc import Callable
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
    # Numba watches only the kernel's own file, but kernels that it imports are built into it.
    if (index := _cache_index(compiled)) is not None:
        imported = [
            _cache_index(value)
            for value in function.__globals__.values()
            if isinstance(value, type(compiled)) and value.__module__ != function.__module__
        ]
        index._source_stamp = [each._source_stamp for each in [index, *imported] if each]
    return cast(Function, compiled)


def _cache_index(compiled: object) -> Any:
    return getattr(getattr(compiled, "_cache", None), "_cache_file", None)


class _FirstRunNotice(event.Listener):  # type: ignore[misc]
    _given = False

    def on_start(self, started: Any) -> None:
        if not self._given and started.data["dispatcher"].__module__.startswith("pilotfix."):
            self._given = True
            logging.getLogger("pilotfix").warning("Compiling inner loops; later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        """Nothing follows the notice."""


event.register("numba:compile", _FirstRunNotice())
