"""From one user's channel estimates at one node to Measurements."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.compiled import kernel_brief
from pilotfix.core.frozen import quick_maker
from pilotfix.core.geometry import array_to_world, direction_angles, spherical_basis, wrap_angle
from pilotfix.core.records import Measurement, TrackedPath
from pilotfix.core.time import PS_PER_S, wrap_ps
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.paths.bearings.bearing import Bounds, Sigma, array_sigmas, world_sigmas
from pilotfix.estimation.paths.bearings.rivals import RivalSearch
from pilotfix.estimation.paths.bearings.view import array_view
from pilotfix.estimation.paths.choice import DirectPathFinder
from pilotfix.estimation.paths.direct import DirectPath
from pilotfix.estimation.paths.flattening import Flattener
from pilotfix.estimation.paths.los import los_probability, new_link
from pilotfix.estimation.paths.phase import CarrierPhase
from pilotfix.estimation.paths.tracking.path_set import PathSet
from pilotfix.session import Session

_LEVEL = math.cos(math.radians(3))


@dataclass(frozen=True, slots=True, eq=False)
class Observation:
    """Everything that a node learnt from one pilot."""

    measurement: Measurement
    estimate: ChannelEstimate
    tracked: PathSet | None = None  # None from a user's own tracker
    direct: int = 0  # the path that was reported
    to_world: Floats = field(default_factory=lambda: np.eye(3))

    @property
    def paths(self) -> tuple[TrackedPath, ...]:
        if self.tracked is None:
            return ()
        delay, azimuth, coelevation = self.tracked.parameters.T
        angles = direction_angles(spherical_basis(azimuth, coelevation)[0] @ self.to_world.T)
        power_db = 10 * np.log10(self.tracked.power / self.tracked.power.max() + 1e-12)
        rows = np.column_stack([*angles, delay - delay[self.direct], power_db])
        return tuple(TrackedPath(*row) for row in rows.tolist())


_new_measurement, _new_observation = quick_maker(Measurement), quick_maker(Observation)


class LinkEstimator:
    """Tracks the paths, picks the direct one and turns it to the world's frame."""

    def __init__(self, session: Session, node: str, user: str, array: Eadf) -> None:
        self._node, self._user = node, user
        self._period_ps = session.waveform.period_ps if session.waveform else None
        self._to_world = array_to_world(session.nodes[node].orientation_deg)
        sender = session.users[user]
        height = sender.position_m[2] if sender.position_m else sender.height_m
        drop_m = None if height is None else session.nodes[node].position_m[2] - height
        below = None if drop_m is None else bool(drop_m * self._to_world[2, 2] >= 0)
        self._view = array_view(array, below)
        self._tracker = DirectPathFinder(array, session.tracker, self._view.sector, self._to_world)
        self._bounds, self._los = self._view.bounds, new_link(drop_m)
        self._gives_los = session.tracker.method != "article"
        # A cone holds its own mirror images, and a known height settles up or down.
        sector = self._view.sector if self._view.axis else array.sector
        if self._view.flat and below is not None and abs(self._to_world[2, 2]) > _LEVEL:
            top, bottom = self._view.sector.coelevation_min, self._view.sector.coelevation_max
            sector = replace(sector, coelevation_min=top, coelevation_max=bottom)
        self._rivals = RivalSearch(array, sector, self._tracker.model_error)
        self._flattener = Flattener(array, self._tracker.model_error)
        self._phase = CarrierPhase()

    def update(self, estimate: ChannelEstimate) -> Measurement:
        return self.observe(estimate).measurement

    def warm_up(self, estimate: ChannelEstimate) -> None:
        self._tracker.warm_up(estimate)

    def observe(self, estimate: ChannelEstimate) -> Observation:
        estimate = self._flattener.flattened(estimate)
        return self._report(estimate, *self._tracker.update(estimate))

    @staticmethod
    def observe_all(pilots: Sequence[tuple["LinkEstimator", ChannelEstimate]]) -> list[Observation]:
        """The next pilot of several users of one node, each as if it were taken alone."""
        due = [(link._tracker, link._flattener.flattened(estimate)) for link, estimate in pilots]
        rows = zip(pilots, due, DirectPathFinder.update_all(due), strict=True)
        return [link._report(estimate, *found) for (link, _), (_, estimate), found in rows]

    def _report(
        self, estimate: ChannelEstimate, tracked: PathSet, direct: DirectPath
    ) -> Observation:
        self._flattener.aim(estimate, tracked, direct.path)
        delay, own_azimuth, own_coelevation = tracked.parameters[direct.path].tolist()
        world, own, los = _judged(
            self._bounds,
            self._los,
            own_azimuth,
            own_coelevation,
            direct,
            tracked.weights,
            tracked.snr,
        )
        time_ps = estimate.time_ps + round(delay * PS_PER_S)
        toa_ps = wrap_ps(time_ps, self._period_ps) if self._period_ps else time_ps
        rivals = self._rivals.find(tracked, direct, own_azimuth, own_coelevation)
        from_delay = math.tau * estimate.grid.centre_hz * direct.sigma_delay_s
        sigma_phase = min(math.sqrt(direct.disturbance / 2 + from_delay**2), math.pi)
        beams, port_values = tracked.heard(direct.path)
        phase = self._phase.measure(estimate, beams, delay, sigma_phase)
        measurement = _new_measurement(
            time_ps=time_ps,
            node=self._node,
            user=self._user,
            azimuth=None if world[0] is None else direct.azimuth,
            sigma_azimuth=world[0],
            coelevation=None if world[1] is None else direct.coelevation,
            sigma_coelevation=world[1],
            toa_ps=None if estimate.ambiguous else toa_ps,
            sigma_toa_s=None if estimate.ambiguous else direct.sigma_delay_s,
            epoch=estimate.epoch,
            host_time_ns=estimate.host_time_ns,
            frequency_offset_hz=estimate.frequency_offset_hz,
            sigma_frequency_offset_hz=estimate.sigma_frequency_offset_hz,
            los_probability=los if self._gives_los else None,
            snr_db=10 * math.log10(tracked.snr),
            rice_db=10 * math.log10(direct.rice),
            paths=len(tracked.parameters),
            array_azimuth=wrap_angle(own_azimuth),
            sigma_array_azimuth=own[0],
            array_coelevation=own_coelevation,
            sigma_array_coelevation=own[1],
            array_axis=self._view.axis,
            sigma_cone=own[2],
            rivals=rivals,
            phase=phase.value if phase else None,
            sigma_phase=phase.sigma if phase else None,
            arc=phase.arc if phase else None,
            port_values=port_values,
        )
        return _new_observation(measurement, estimate, tracked, direct.path, self._to_world)


@kernel_brief
def _judged(
    view: Bounds,
    link: Floats,
    azimuth: float,
    coelevation: float,
    direct: DirectPath,
    weights: Complexes,
    snr: float,
) -> tuple[tuple[Sigma, Sigma], tuple[Sigma, Sigma, Sigma], float]:
    """The path's `world_sigmas`, its `array_sigmas` and its `los_probability`."""
    world = world_sigmas(view, azimuth, coelevation, direct.sigma_azimuth, direct.sigma_coelevation)
    los = los_probability(link, direct, weights[direct.path], snr, world[1] is not None)
    return world, array_sigmas(view, azimuth, coelevation, direct.errors), los
