"""The arrays in a MATLAB file of any version. A struct's fields are named `struct.field`."""

import math
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from pilotfix.core.errors import PilotfixError

_MAX_DEPTH = 8  # of structs within structs
_HDF5 = b"\x89HDF"

_Named = Iterator[tuple[str, NDArray[Any]]]


def read_matlab(path: Path, max_values: int) -> dict[str, NDArray[Any]]:
    """Shapes are as MATLAB shows them. Text is an array of strings, be it chars or cells."""
    try:
        with path.open("rb") as file:
            start = file.read(516)
            if start.startswith((b"MATLAB 7.3", _HDF5)) or start.endswith(_HDF5):
                return _read_hdf5(path, max_values)
            file.seek(0)
            _refuse_huge(path, [shape for _, shape, _ in scipy.io.whosmat(file)], max_values)
            loaded = scipy.io.loadmat(file)
        return dict(each for name, value in loaded.items() for each in _flat(name, value, 0))
    except (
        OSError,
        ValueError,
        TypeError,
        LookupError,
        EOFError,
        RuntimeError,
        zlib.error,
        scipy.io.matlab.MatReadError,
    ) as error:
        cause = "this is not a whole .mat file of numbers"
        if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError):
            cause = str(error.strerror)
        raise PilotfixError(path, f"{cause}.", "Check the path, or save it again.") from None


def _refuse_huge(path: Path, shapes: Sequence[Sequence[int]], max_values: int) -> None:
    if sum(map(math.prod, shapes)) > max_values:
        raise PilotfixError(path, f"there are over {max_values:,} values.", "Save a part of it.")


def _flat(name: str, value: object, depth: int) -> _Named:
    if not isinstance(value, np.ndarray) or depth > _MAX_DEPTH:
        return
    if value.dtype.names:
        for field in value.dtype.names if value.size == 1 else ():
            yield from _flat(f"{name}.{field}", value[field].flat[0], depth + 1)
    elif value.dtype != object:
        yield name, value
    elif all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in value.flat):
        yield name, np.array(["".join(cell.flat) for cell in value.flat], str)


def _read_hdf5(path: Path, max_values: int) -> dict[str, NDArray[Any]]:
    """Version 7.3 is HDF5, with the axes reversed and each array's class in an attribute."""
    try:
        import h5py
    except ImportError:
        cure = "Run: pip install 'pilotfix[matlab]'. Or save it with -v7."
        raise PilotfixError(path, "MATLAB 7.3 files need h5py.", cure) from None

    def is_plain(item: Any) -> bool:
        """An array that is stored in this file, not in others that it names."""
        return isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external)

    with h5py.File(path, "r") as file:
        items: dict[str, Any] = {}
        file.visititems(items.__setitem__)  # it follows no link to another file
        items = {name: item for name, item in items.items() if is_plain(item)}
        _refuse_huge(path, [item.shape or () for item in items.values()], max_values)
        arrays = {}
        for name, item in items.items():
            if name.startswith("#") or item.attrs.get("MATLAB_empty"):
                continue
            values = _hdf5_array(item)
            if _class(item) == "cell":
                cells = [file[reference] for reference in values.flat]
                if not all(is_plain(cell) and _class(cell) == "char" for cell in cells):
                    continue
                values = np.array(["".join(_hdf5_array(cell)) for cell in cells], str)
            if values.dtype != object:
                arrays[name.replace("/", ".")] = values
        return arrays


def _class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _hdf5_array(item: Any) -> NDArray[Any]:
    values = np.asarray(item[()]).T
    if values.dtype.names == ("real", "imag"):
        return np.asarray(values["real"] + 1j * values["imag"])
    if _class(item) == "char":
        return np.array(["".join(map(chr, row.flat)) for row in np.atleast_2d(values)], str)
    return values
