"""The Python API for notebooks and scripts (docs/api.md). Import these names from `pilotfix`."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.calibration.array_file import load_array
from pilotfix.calibration.eadf import Eadf
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, TrackedPath
from pilotfix.core.time import to_ps
from pilotfix.estimation.acquisition.imported import EstimateImporter
from pilotfix.estimation.paths.link import LinkEstimator, Observation
from pilotfix.files import logs
from pilotfix.fusion import Fusion
from pilotfix.session import Session, load_session, parse_session
from pilotfix.testbed.offline import replay as replaying

__all__ = [
    "ClockOffset",
    "Event",
    "Fix",
    "Measurement",
    "PilotfixError",
    "Tracker",
    "fuse",
    "load_array",
    "load_session",
    "read_measurements",
    "replay",
]


class Tracker:
    """Directions and arrival times from one user's channel estimates at one array."""

    def __init__(
        self,
        array: Eadf,
        subcarriers: ArrayLike,
        subcarrier_spacing_hz: float,
        *,
        orientation_deg: Sequence[float] = (0.0, 0.0, 0.0),
        max_paths: int | None = None,
        node: str = "node",
        user: str = "user",
    ) -> None:
        """`subcarriers` are signed, 0 at the carrier. `max_paths=1` gives the article's EKF."""
        if not subcarrier_spacing_hz > 0:
            raise PilotfixError("Tracker", "the spacing is not positive.", "Give it in hertz.")
        content = {
            "users": {user: {}},
            "nodes": {node: {"position_m": (0, 0, 0), "orientation_deg": tuple(orientation_deg)}},
            "tracker": {} if max_paths is None else {"max_paths": max_paths},
        }
        self._link = LinkEstimator(parse_session(content, place="Tracker"), node, user, array)
        self._importer = EstimateImporter(
            subcarriers, subcarrier_spacing_hz, array.ports, "Tracker"
        )
        self._latest: Observation | None = None

    def update(self, channel: ArrayLike, time_s: float) -> Measurement:
        """`channel` has shape (ports, subcarriers). Zero delay in it is `time_s` at the node."""
        estimate = self._importer.wrap(np.asarray(channel), to_ps(float(time_s)))
        self._latest = self._link.observe(estimate)
        return self._latest.measurement

    @property
    def paths(self) -> tuple[TrackedPath, ...]:
        """Every path in the latest estimate."""
        return self._latest.paths if self._latest else ()


def read_measurements(path: str | Path) -> list[Measurement]:
    """The rows of a measurements.csv."""
    return list(logs.read_measurements(Path(path)))


def fuse(session: Session, measurements: Iterable[Measurement]) -> list[Fix | ClockOffset | Event]:
    """Fixes, node clock offsets and events, in order of time, from measurements in any order."""
    return list(Fusion(session).process(sorted(measurements, key=lambda each: each.order_ns)))


def replay(session: Session, out: str | Path, *, force: bool = False) -> Path:
    """As `pilotfix replay`. Returns the result folder."""
    return replaying.replay(session, Path(out), force).folder
