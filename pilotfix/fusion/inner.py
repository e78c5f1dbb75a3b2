"""The way to compile the small functions that only kernels call."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])


def inner(function: Function) -> Function:
    """Compiled into the kernels that call it, and plain Python elsewhere. It may not allocate.

    With no entry from Python and no reference counts, it compiles several times faster.
    """
    options = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "_nrt": False}
    return cast(Function, register_jitable(**options)(function))
