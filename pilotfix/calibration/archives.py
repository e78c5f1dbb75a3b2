"""NumPy .npz archives, opened without pickle and within a size limit."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.errors import PilotfixError
from pilotfix.files.output import replacing

MAX_UNPACKED_BYTES = 2**30


def read_archive(path: Path, cure: str) -> dict[str, NDArray[Any]]:
    """Every array in the archive. `cure` says how to come by a good file."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise PilotfixError(path, "this unpacks to more than 1 GiB.", cure)
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(
                    archive.open(name), allow_pickle=False
                )
                for name in archive.namelist()
            }
    except OSError as error:
        raise PilotfixError(path, f"{error.strerror or error}.", cure) from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, MemoryError, RuntimeError):
        raise PilotfixError(path, "this is not a whole .npz file of plain arrays.", cure) from None


def read_versioned(path: Path, kind: str, version: int, cure: str) -> dict[str, NDArray[Any]]:
    """An archive that `write_versioned` made, of this kind and no newer than this version."""
    arrays = read_archive(path, cure)
    found = arrays.get("version", np.array(""))
    if str(arrays.get("format")) != f"pilotfix {kind}" or found.shape or found.dtype.kind != "i":
        raise PilotfixError(path, f"this is not a pilotfix {kind} file.", cure)
    if found > version:
        raise PilotfixError(
            path,
            f"this {kind} file has version {found}, and this pilotfix reads up to {version}.",
            "Upgrade pilotfix.",
        )
    return arrays


def write_versioned(path: Path, kind: str, version: int, arrays: Mapping[str, Any]) -> None:
    """Write the archive whole or not at all, under exactly this name."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format=f"pilotfix {kind}", version=version, **arrays)
