"""A result file as one NumPy array with named columns."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.files.logs import Log
from pilotfix.files.tables.table import Table

_NAMES = ("node", "user", "source", "kind", "severity")
_LONG_TEXTS = ("text", "array_axis", "rival_bearings", "port_values")


def read_log(path: Path, log: Log[Any]) -> NDArray[np.void]:
    """A structured array, shape (rows,), with the log's columns. An empty number is NaN."""
    columns = log.header.split(",")
    table = Table(path, columns[:1], columns[1:], may_be_cut=True)
    cells: dict[str, list[Any]] = {name: [] for name in columns}
    for row in table:
        for name, values in cells.items():
            if name in _NAMES or name in _LONG_TEXTS:
                values.append(row.raw(name))
            else:
                values.append(math.nan if (number := row.optional_number(name)) is None else number)
    kinds = dict.fromkeys(_NAMES, str) | dict.fromkeys(_LONG_TEXTS, object)
    arrays = {name: np.array(values, kinds.get(name, float)) for name, values in cells.items()}
    layout = [(name, array.dtype) for name, array in arrays.items()]
    return np.asarray(np.rec.fromarrays(list(arrays.values()), layout))
