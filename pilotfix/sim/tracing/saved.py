"""Traced paths in a file, so that a slow engine need run only once."""

import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Vector
from pilotfix.files.output import replacing
from pilotfix.sim.paths import Paths, join
from pilotfix.sim.tracing import UPRIGHT, Axes, Engine

FORMAT = 1
_COLUMNS = [column.name for column in fields(Paths)]
_TRACE_AGAIN = "Remove simulation.tracing.saved_paths, and run `pilotfix simulate --save-paths`."


def _links(node_m: Vector, users_m: Floats, velocities_m_s: Floats, dipole: Axes) -> Floats:
    """All that the paths depend on within one scene, shape (links, 12)."""
    return np.hstack(np.broadcast_arrays(node_m, users_m, velocities_m_s, dipole))


class PathRecorder:
    """An engine that keeps what another one finds."""

    def __init__(self, engine: Engine, carrier_hz: float) -> None:
        self._engine, self._carrier_hz = engine, carrier_hz
        self._links = [np.empty((0, 12))]
        self._paths: list[Paths] = []

    def trace(
        self, node_m: Vector, users_m: Floats, velocities_m_s: Floats, dipole: Axes = UPRIGHT
    ) -> list[Paths]:
        found = self._engine.trace(node_m, users_m, velocities_m_s, dipole)
        self._links.append(_links(node_m, users_m, velocities_m_s, dipole))
        self._paths += found
        return found

    def save(self, path: Path) -> None:
        joined = join(self._paths)
        with replacing(path) as temporary:
            np.savez(
                temporary,
                format=FORMAT,
                carrier_hz=self._carrier_hz,
                links=np.concatenate(self._links),
                counts=np.array([len(paths) for paths in self._paths], np.int64),
                **{name: getattr(joined, name) for name in _COLUMNS},
            )


class SavedPaths:
    """An engine that knows only the links in its file."""

    def __init__(self, path: Path, carrier_hz: float) -> None:
        self._path = path
        try:
            with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as file:
                if int(file["format"]) != FORMAT:
                    cause = f"this has format {int(file['format'])}, not {FORMAT}."
                    raise PilotfixError(path, cause, "Upgrade pilotfix.")
                saved_hz, self._tree = float(file["carrier_hz"]), KDTree(file["links"])
                self._edges = np.append(0, np.cumsum(file["counts"]))
                self._paths = Paths(**{name: file[name] for name in _COLUMNS if name in file})
            sizes = {len(getattr(self._paths, name)) for name in _COLUMNS}
            if sizes != {self._edges[-1]} or self._tree.data.shape != (len(self._edges) - 1, 12):
                raise ValueError("sizes differ")
        except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
            raise PilotfixError(path, "this is not a whole file of paths.", _TRACE_AGAIN) from None
        if saved_hz != carrier_hz:
            cause = f"these paths are for {saved_hz / 1e6:g} MHz, not {carrier_hz / 1e6:g} MHz."
            raise PilotfixError(path, cause, _TRACE_AGAIN)

    def trace(
        self, node_m: Vector, users_m: Floats, velocities_m_s: Floats, dipole: Axes = UPRIGHT
    ) -> list[Paths]:
        links = _links(node_m, users_m, velocities_m_s, dipole)
        distances, found = self._tree.query(links, distance_upper_bound=1e-6)
        if np.isinf(distances).any():
            x, y, z = users_m[distances.argmax()]
            raise PilotfixError(
                self._path,
                f"no paths were saved from ({x:.3f}, {y:.3f}, {z:.3f}) m to the node at {node_m}: "
                "the seed, period, routes or nodes have changed.",
                _TRACE_AGAIN,
            )
        return [self._paths[self._edges[link] : self._edges[link + 1]] for link in found]
