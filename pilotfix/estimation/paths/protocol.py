"""What a tracker is given, and what it must offer (docs/api.md)."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.geometry import array_to_world, direction_angles, spherical_basis
from pilotfix.core.records import Measurement
from pilotfix.core.time import to_ps, wrap_ps
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.session import Session


class LinkTracker(Protocol):
    """Follows one user at one node. It is made from a `Link`."""

    def update(self, estimate: ChannelEstimate) -> Measurement | None:
        """Take in the next pilot. None if it shows nothing."""


@dataclass(frozen=True, eq=False)
class Link:
    """One user as one node hears it."""

    session: Session
    node: str
    user: str
    array: Eadf

    def measurement(
        self,
        estimate: ChannelEstimate,
        *,
        azimuth: float | None = None,
        sigma_azimuth: float | None = None,
        coelevation: float | None = None,
        sigma_coelevation: float | None = None,
        delay_s: float | None = None,
        sigma_delay_s: float | None = None,
    ) -> Measurement:
        """The direct path, given in the array's frame and after `estimate.time_ps`, for the host.

        An azimuth without a co-elevation is taken to lie in the array's horizontal plane.
        """
        time_ps = estimate.time_ps + to_ps(float(estimate.delay_s if delay_s is None else delay_s))
        period_ps = self.session.waveform.period_ps if self.session.waveform else None
        toa_ps = wrap_ps(time_ps, period_ps) if period_ps else time_ps
        timed = delay_s is not None and not estimate.ambiguous
        theta = math.pi / 2 if coelevation is None else coelevation
        world: list[float | None] = [None] * 4
        if azimuth is not None:
            world = self._in_world(azimuth, theta, sigma_azimuth, sigma_coelevation)
        return Measurement(
            time_ps=time_ps,
            node=self.node,
            user=self.user,
            azimuth=world[0],
            sigma_azimuth=world[1],
            coelevation=None if coelevation is None else world[2],
            sigma_coelevation=world[3],
            toa_ps=toa_ps if timed else None,
            sigma_toa_s=sigma_delay_s if timed else None,
            epoch=estimate.epoch,
            host_time_ns=estimate.host_time_ns,
            frequency_offset_hz=estimate.frequency_offset_hz,
            sigma_frequency_offset_hz=estimate.sigma_frequency_offset_hz,
            array_azimuth=azimuth,
            sigma_array_azimuth=sigma_azimuth,
            array_coelevation=None if azimuth is None else theta,
            sigma_array_coelevation=sigma_coelevation,
        )

    def _in_world(
        self,
        azimuth: float,
        theta: float,
        sigma_azimuth: float | None,
        sigma_coelevation: float | None,
    ) -> list[float | None]:
        """Azimuth, its sigma, co-elevation and its sigma, turned by the node's orientation."""
        rotation = array_to_world(self.session.nodes[self.node].orientation_deg)
        toward, down, along = (rotation @ axis for axis in spherical_basis(azimuth, theta))
        world_azimuth, world_theta = map(float, direction_angles(toward))
        _, world_down, world_along = spherical_basis(world_azimuth, world_theta)
        errors = np.array(  # the error ellipse's two axes on the unit sphere
            [along * math.sin(theta) * (sigma_azimuth or 0), down * (sigma_coelevation or 0)]
        )
        across = float(np.linalg.norm(errors @ world_along)) / max(math.sin(world_theta), 1e-9)
        return [
            world_azimuth,
            None if sigma_azimuth is None else across,
            world_theta,
            None if sigma_coelevation is None else float(np.linalg.norm(errors @ world_down)),
        ]
