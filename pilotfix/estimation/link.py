"""From one user's channel estimates at one node to Measurements."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import array_to_world, direction_angles, spherical_basis
from pilotfix.core.records import Measurement, TrackedPath
from pilotfix.core.session import Session
from pilotfix.core.time import PS_PER_S, wrap_ps
from pilotfix.estimation.channel import ChannelEstimate
from pilotfix.estimation.direct import choose
from pilotfix.estimation.sight import los_probability
from pilotfix.estimation.tracker import PathSet, PathTracker

_USEFUL_SIGMA = math.radians(15)  # beyond this an angle's error is not even roughly Gaussian


@dataclass(frozen=True, slots=True, eq=False)
class Observation:
    """Everything that a node learnt from one pilot."""

    measurement: Measurement
    estimate: ChannelEstimate
    tracked: PathSet
    direct: int  # the path that was reported
    to_world: Floats  # (3, 3)

    @property
    def paths(self) -> tuple[TrackedPath, ...]:
        delay, azimuth, coelevation = self.tracked.parameters.T
        angles = direction_angles(spherical_basis(azimuth, coelevation)[0] @ self.to_world.T)
        power_db = 10 * np.log10(self.tracked.power / self.tracked.power.max() + 1e-12)
        rows = np.column_stack([*angles, delay - delay[self.direct], power_db])
        return tuple(TrackedPath(*row) for row in rows.tolist())


class LinkEstimator:
    """Tracks the paths, picks the direct one and turns it to the world's frame."""

    def __init__(self, session: Session, node: str, user: str, array: Eadf) -> None:
        self._node, self._user = node, user
        self._article = session.tracker.method == "article"
        self._period_ps = session.waveform.period_ps if session.waveform else None
        self._to_world = array_to_world(session.nodes[node].orientation_deg)
        sender = session.users[user]
        height = sender.position_m[2] if sender.position_m else sender.height_m
        self._drop_m = math.nan if height is None else session.nodes[node].position_m[2] - height
        sector = array.sector
        self._sees_coelevation = sector.coelevation_max > sector.coelevation_min
        if _mirrors_itself(array):
            below = not self._drop_m < 0  # most users are, so that is the guess without a height
            half = "coelevation_min" if below == (self._to_world[2, 2] > 0) else "coelevation_max"
            sector = replace(sector, **{half: math.pi / 2})
            self._sees_coelevation = height is not None
        self._sector: Sector = sector
        self._tracker = PathTracker(array, session.tracker, sector)

    def observe(self, estimate: ChannelEstimate) -> Observation:
        tracked = self._tracker.update(estimate)
        direct = choose(tracked, estimate.grid.resolution_s, self._to_world)
        delay, own_azimuth, own_coelevation = tracked.parameters[direct.path].tolist()
        # A path held at the sector's edge really comes from somewhere beyond it.
        azimuth_known, coelevation_known = self._inside(own_azimuth, own_coelevation)
        azimuth_known &= direct.sigma_azimuth < _USEFUL_SIGMA
        coelevation_known &= azimuth_known and direct.sigma_coelevation < _USEFUL_SIGMA / 3
        time_ps = estimate.time_ps + round(delay * PS_PER_S)
        toa_ps = wrap_ps(time_ps, self._period_ps) if self._period_ps else time_ps
        drop_m = self._drop_m if coelevation_known else math.nan
        measurement = Measurement(
            time_ps=time_ps,
            node=self._node,
            user=self._user,
            azimuth=direct.azimuth if azimuth_known else None,
            sigma_azimuth=direct.sigma_azimuth if azimuth_known else None,
            coelevation=direct.coelevation if coelevation_known else None,
            sigma_coelevation=direct.sigma_coelevation if coelevation_known else None,
            toa_ps=None if estimate.ambiguous else toa_ps,
            sigma_toa_s=None if estimate.ambiguous else direct.sigma_delay_s,
            epoch=estimate.epoch,
            host_time_ns=estimate.host_time_ns,
            frequency_offset_hz=estimate.frequency_offset_hz,
            sigma_frequency_offset_hz=estimate.sigma_frequency_offset_hz,
            los_probability=None if self._article else los_probability(tracked, direct, drop_m),
            snr_db=10 * math.log10(tracked.snr),
            rice_db=10 * math.log10(direct.rice),
            paths=len(tracked.parameters),
        )
        return Observation(measurement, estimate, tracked, direct.path, self._to_world)

    def _inside(self, azimuth: float, coelevation: float) -> tuple[bool, bool]:
        sector, margin = self._sector, 1e-6
        turned = azimuth - sector.azimuth_start
        return (
            sector.azimuth_span > math.tau - margin
            or margin < turned < sector.azimuth_span - margin,
            self._sees_coelevation
            and sector.coelevation_min + margin < coelevation < sector.coelevation_max - margin,
        )


def _mirrors_itself(array: Eadf) -> bool:
    """Whether directions above and below the array's own horizon look alike to it."""
    sector = array.sector
    tilt = min(math.pi / 2 - sector.coelevation_min, sector.coelevation_max - math.pi / 2, 0.35)
    if tilt < 0.02:
        return False
    azimuth = sector.azimuth_start + sector.azimuth_span * (np.arange(12) + 0.5) / 12
    up, down = (array.response(azimuth, math.pi / 2 + sign * tilt)[..., 0] for sign in (-1, 1))
    overlap = np.abs(np.sum(up.conj() * down, axis=1)).sum()
    coherence = overlap / np.sum(np.linalg.norm(up, axis=1) * np.linalg.norm(down, axis=1))
    # Ports that are spread in height by a tenth of a wavelength would part the two by more.
    return bool(1 - coherence**2 < (math.tau * 0.1 * math.sin(tilt)) ** 2)
