"""Logs of any length, thinned to what a chart can show."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.evaluation.result_files import has_rows, rows_by_names
from pilotfix.files.tables.table import Table

_POINTS_PER_CHART = 24_000


def points_each(series: int) -> int:
    """How many points each of this many series in one chart may keep."""
    return min(3000, max(50, _POINTS_PER_CHART // max(series, 1)))


class Series:
    """Every n-th row of a stream, and the last. n doubles whenever `limit` rows are passed."""

    def __init__(self, names: Sequence[str], limit: int) -> None:
        self.count = 0  # of all the rows that were added
        self._names, self._limit, self._stride = list(names), limit, 1
        self._kept = self._last = np.empty((0, len(names)))

    def add(self, rows: Floats) -> None:
        self._kept = np.concatenate([self._kept, rows[-self.count % self._stride :: self._stride]])
        self._last = rows[-1:]
        self.count += len(rows)
        while len(self._kept) > self._limit:
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    def __getitem__(self, name: str) -> Floats:
        last_is_kept = (self.count - 1) % self._stride == 0
        rows = np.concatenate([self._kept, self._last[last_is_kept:]])
        return rows[:, self._names.index(name)]


def read_series(path: Path, key: str, names: Sequence[str], limit: int) -> dict[str, Series]:
    """time_s and these columns for each text in column `key`. A missing or empty file has none."""
    return {name: each for (name,), each in _read(path, [key], names, limit).items()}


def read_links(path: Path, names: Sequence[str], limit: int) -> dict[str, dict[str, Series]]:
    """The same by node and then by user, so that thinning cannot pass over one user."""
    found: dict[str, dict[str, Series]] = {}
    for (node, user), series in _read(path, ["node", "user"], names, limit).items():
        found.setdefault(node, {})[user] = series
    return found


def _read(
    path: Path, keys: Sequence[str], names: Sequence[str], limit: int
) -> dict[tuple[str, ...], Series]:
    found: dict[tuple[str, ...], Series] = {}
    if has_rows(path):
        columns = ["time_s", *names]
        for chunk in Table(path, ["time_s", *keys], may_be_cut=True).chunks(columns, keys):
            for name, rows in rows_by_names(chunk, keys, columns):
                if len(rows := rows[np.isfinite(rows[:, 0])]):
                    found.setdefault(name, Series(columns, limit)).add(rows)
    return found


def pooled(several: Iterable[Series], name: str) -> Floats:
    return np.concatenate([np.empty(0), *(series[name] for series in several)])


def peaks(sizes: Floats, limit: int) -> Integers:
    """Where the largest of each of at most `limit` stretches lies, so that no spike is hidden."""
    stretch = max(1, -(-len(sizes) // limit))
    padded = np.pad(sizes, (0, -len(sizes) % stretch), constant_values=-1).reshape(-1, stretch)
    return np.asarray(padded.argmax(axis=1) + stretch * np.arange(len(padded)))
