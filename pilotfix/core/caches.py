"""Numba's cache on disk, safer to keep and quicker to load. This leans on Numba's internals."""

import re
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

_COMPILERS = [Path(__file__).with_stem(name) for name in ("compiled", "compilers", "caches")]
_DECORATOR = re.compile(rb"@(kernel|inner)")
_IMPORT = re.compile(rb"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


class _MachineCodeFirst(CompileResultCacheImpl):  # type: ignore[misc]
    """Leaves a kernel's bitcode unread until another kernel is compiled that calls it."""

    def reduce(self, result: Any) -> Any:
        module = result.library._get_module_for_linking()
        values = *module.functions, *module.global_variables
        return {each.name for each in values if not each.is_declaration}, super().reduce(result)

    def rebuild(self, context: Any, payload: Any) -> Any:
        symbols, ((name, kind, (machine_code, bitcode)), *rest) = payload
        context.codegen()._engine._defined_symbols |= symbols
        nothing = llvm.parse_assembly("").as_bitcode()
        result = super().rebuild(context, ((name, kind, (machine_code, nothing)), *rest))
        result.library._get_module_for_linking = cache(partial(llvm.parse_bitcode, bitcode))
        return result


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Raises RuntimeError if there is no folder to write to."""

    _impl_class = _MachineCodeFirst

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        # Numba watches only the kernel's own file, but the kernels, records and constants that it
        # imports are built into it too, and a stale one crashes the process.
        path = Path(function.__code__.co_filename)
        self._cache_file._source_stamp = _stamp(path, path.parents[function.__module__.count(".")])

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile. Machine code needs only the runtime."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


@cache
def _stamp(path: Path, root: Path) -> int:
    """A checksum of a file and of all that it imports from under `root`, at any remove."""
    found, waiting = {path, *_COMPILERS}, [path]
    while waiting:
        new = _imported(waiting.pop(), root) - found
        found |= new
        # Only a file with kernels can pass on more than its own records and constants.
        waiting += [file for file in new if _DECORATOR.search(_source(file))]
    return zlib.crc32(b"".join(sorted(map(_source, found))))


@cache
def _imported(path: Path, root: Path) -> set[Path]:
    modules = {
        (package + b"." + name).strip(b".").decode()
        for package, names in _IMPORT.findall(_source(path))
        for name in (b"", *re.findall(rb"[\w.]+", names))
    }
    return {file for module in modules if (file := _file_of(module, root))}


@cache
def _file_of(module: str, root: Path) -> Path | None:
    file = root / f"{module.replace('.', '/')}.py"
    return file if file.is_file() else None


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()
