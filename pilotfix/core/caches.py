"""Where compiled kernels are kept, such that neither a stale nor a damaged one is ever loaded.

Numba watches only a kernel's own file, but the kernels, records and constants that it imports are
built into it too. So each module has a folder that is named by a checksum of all of those. And
Numba trusts what it reads, which a power cut may have left cut off. So each file gets a seal: an
empty file whose name holds its checksum.
"""

import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_OPTIONS = Path(__file__).with_name("compiled.py")
_DECORATOR = re.compile(rb"@(kernel|inner|inlined)")
_IMPORT = re.compile(rb"^ *(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)
_ROOM_BYTES = 20e6  # several times what one module's kernels take


@cache
def cache_folder(source: Path, module: str) -> Path | None:
    """The folder for this module's kernels, cleared of damaged files. None if there is no room."""
    if not source.is_file():
        return None
    name = f"{_stamp(source, source.parents[module.count('.')]):08x}"
    for home in _homes(source):
        with suppress(OSError):
            folder = home / f"{source.stem}.kernels" / name
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            for stale in set(folder.parent.iterdir()) - {folder}:
                shutil.rmtree(stale, ignore_errors=True)
            if _drop_unsealed(folder) or shutil.disk_usage(folder).free > _ROOM_BYTES:
                return folder
    return None


def seal(folder: Path) -> None:
    """Note the checksums of the files that Numba has just written."""
    for path in _cached_files(folder):
        with suppress(OSError):
            _seal_of(path).touch()


def _homes(source: Path) -> Iterator[Path]:
    own = f"pilotfix-{zlib.crc32(bytes(source.parent)):08x}"  # installs may share a cache
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, own)
    yield source.with_name("__pycache__")
    users = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    yield Path(users or os.path.expanduser("~/.cache"), "numba", own)  # noqa: PTH111


def _drop_unsealed(folder: Path) -> bool:
    """Returns whether any file is left."""
    for path in _cached_files(folder):
        with suppress(FileNotFoundError):  # another process was quicker
            if not _seal_of(path).exists():
                path.unlink()
    return bool(_cached_files(folder))


def _cached_files(folder: Path) -> list[Path]:
    return list(folder.glob("*/*.nb[ic]"))


def _seal_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.{zlib.crc32(path.read_bytes()):08x}")


@cache
def _stamp(path: Path, root: Path) -> int:
    """A checksum of a file and of all that it imports from under `root`, at any remove."""
    found, waiting = {path, _OPTIONS}, [path]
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
    return {file for module in modules - {""} for file in _files_of(module, root, path)}


def _files_of(module: str, root: Path, importer: Path) -> set[Path]:
    """A package stands for the files whose kernels it hands on."""
    path = root / module.replace(".", "/")
    if _exists(file := path.with_suffix(".py")):
        return {file}
    if importer.name != "__init__.py" and _exists(face := path / "__init__.py"):
        return {each for each in _imported(face, root) if _DECORATOR.search(_source(each))}
    return set()


_exists = cache(Path.is_file)


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()
