"""The built-in tracker, for channel estimates from anywhere."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Measurement, TrackedPath
from pilotfix.core.time import to_ps
from pilotfix.estimation.acquisition.imported import EstimateImporter
from pilotfix.estimation.paths.link import LinkEstimator, Observation
from pilotfix.session import parse_session


@dataclass(frozen=True, slots=True)
class WeightedPath(TrackedPath):
    """It adds response @ weights · exp(−j 2π f delay_s) to the channel, at f from the carrier."""

    delay_s: float  # after the estimate's zero delay
    weights: tuple[complex, ...]  # for each of the array's polarisations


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
        self._scale = 1.0

    def update(self, channel: ArrayLike, time_s: float) -> Measurement:
        """`channel` has shape (ports, subcarriers). Zero delay in it is `time_s` at the node."""
        values = np.asarray(channel)
        estimate = self._importer.wrap(values, to_ps(float(time_s)))
        self._scale = self._importer.scale
        self._latest = self._link.observe(estimate)
        return self._latest.measurement

    @property
    def paths(self) -> tuple[WeightedPath, ...]:
        """Every path in the latest estimate."""
        if self._latest is None or (tracked := self._latest.tracked) is None:
            return ()
        delays_s = tracked.parameters[:, 0]
        # The filter refers its weights to the middle of the band.
        to_carrier = np.exp(1j * math.tau * self._latest.estimate.grid.centre_hz * delays_s)
        weights = self._scale * tracked.weights * to_carrier[:, None]
        return tuple(
            WeightedPath(**asdict(path), delay_s=delay_s, weights=tuple(row))
            for path, delay_s, row in zip(
                self._latest.paths, delays_s.tolist(), weights.tolist(), strict=True
            )
        )
