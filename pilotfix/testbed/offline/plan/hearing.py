"""From a session's nodes and traced paths to what the bound needs."""

import math
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Complexes, Floats, Integers
from pilotfix.core.geometry import SPEED_OF_LIGHT, wrap_angle
from pilotfix.core.records import Vector
from pilotfix.evaluation.bound import Band, Response, Waves
from pilotfix.session.pilot_loading import load_pilot
from pilotfix.session.sections.radios import SimSettings
from pilotfix.session.sections.simulation import SimulatedUser
from pilotfix.sim.hardware.equipment import build_array
from pilotfix.sim.paths import Kind, Paths, join
from pilotfix.sim.tracing import Engine
from pilotfix.sim.world.site import Site
from pilotfix.testbed.pipeline import load_node_array

_NEAREST_WAVELENGTHS = 1.0  # within this of a node no plane wave arrives


@dataclass(frozen=True, eq=False)
class Arrivals:
    """What reaches one node from those of some places that it sees."""

    seen: Integers  # (links,): the places' numbers
    direct: Waves  # (links,)
    echoes: Waves
    link: Integers  # (echoes,)


class Hearing:
    """One user's pilot, as the site's nodes would receive it."""

    def __init__(self, site: Site, user: str) -> None:
        self._site = site
        self.sender = site.settings.users.get(user, SimulatedUser())
        pilot = load_pilot(site.session, user)
        powers = abs(pilot.values) ** 2
        spacing_hz = site.waveform.subcarrier_spacing_hz
        self.band = Band(pilot.subcarriers.astype(float) * spacing_hz, powers / powers.sum())

    def uses_file(self, node: str) -> bool:
        """Whether the node's array file is the better word on its array than the simulation."""
        settings = self._site.session.nodes[node]
        if settings.array is None or isinstance(settings.radio, SimSettings):
            return False
        return settings.array.exists() or self._site.session.simulation is None

    def response(self, node: str) -> Response:
        """Scaled so that a path's field gives the whole pilot's amplitude over the noise."""
        site, listener = self._site, self._site.listener(node)
        front_end, waveform = listener.front_end, site.waveform
        level = 10 ** ((self.sender.power_dbm - site.front_end(node).full_scale_dbm) / 20)
        amplitude = level * math.sqrt(waveform.fft_size * waveform.symbols)
        rounding = 1 / (6 * front_end.full_scale**2)  # a twelfth of a step squared, in I and in Q
        noise: Complexes = np.eye(listener.array.ports, dtype=complex)
        noise *= front_end.noise**2 + rounding
        if front_end.interference is not None:
            noise = noise + front_end.interference
        if self.uses_file(node):
            return self._from_file(node, amplitude / math.sqrt(noise.diagonal().real.mean()))
        whitening = amplitude * np.linalg.inv(np.linalg.cholesky(noise))
        return lambda azimuth, coelevation: (
            whitening @ listener.array.response(azimuth, coelevation)
        )

    def arrivals(self, engine: Engine, node_m: Vector, places_m: Floats) -> Arrivals:
        away_m = np.linalg.norm(places_m - node_m, axis=1)
        nearest_m = _NEAREST_WAVELENGTHS * SPEED_OF_LIGHT / self._site.waveform.carrier_hz
        reach_m = self._site.settings.tracing.reach_m or math.inf
        near = np.flatnonzero((away_m > nearest_m) & (away_m <= reach_m))
        users_m, axis = places_m[near], self.sender.dipole_axis
        traced = engine.trace(node_m, users_m, 0 * users_m, axis) if len(near) else []
        paths, place = join(traced), np.repeat(near, [len(each) for each in traced])
        is_direct = paths.kind == Kind.DIRECT
        seen = place[is_direct]
        is_echo = ~is_direct & np.isin(place, seen)
        link = np.searchsorted(seen, place[is_echo])
        return Arrivals(seen, _waves(paths[is_direct]), _waves(paths[is_echo]), link)

    def _from_file(self, node: str, amplitude: float) -> Response:
        """A scan's level is arbitrary, so its ports get the mean gain of the simulated array's."""
        array = load_node_array(self._site.session, node)
        sector = array.sector
        everywhere = sector.spread(1000)
        gains = [
            np.sum(abs(each.response(*everywhere)) ** 2) / each.ports
            for each in (build_array(self._site.array(node)), array)
        ]
        columns = np.eye(2)[["VH".index(name) for name in array.polarizations]]
        columns *= amplitude * math.sqrt(gains[0] / gains[1])

        def response(azimuth: Floats, coelevation: Floats) -> Complexes:
            within = sector.nearest(azimuth, coelevation)
            scanned = abs(wrap_angle(within[0] - azimuth)) < 1e-4
            return np.asarray(array.response(azimuth, within[1]) @ columns * scanned[:, None, None])

        return response


def _waves(paths: Paths) -> Waves:
    return Waves(paths.azimuth, paths.coelevation, paths.field, paths.delay_s * SPEED_OF_LIGHT)
