"""What is true of every link at every pilot: the labels that campaigns choose and score by."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT, direction_angles
from pilotfix.core.time import NS_PER_S, PS_PER_S
from pilotfix.sim.hardware.radio import START_NS
from pilotfix.sim.hardware.rendering import Listener
from pilotfix.sim.paths import Kind, Paths, join
from pilotfix.sim.world.world import World


class Stamped(Protocol):
    """A channel estimate or a measurement."""

    @property
    def time_ps(self) -> int: ...
    @property
    def epoch(self) -> int | None: ...
    @property
    def host_time_ns(self) -> int | None: ...


@dataclass(frozen=True, eq=False)
class Labels:
    """One user's links. All but `time_s` have shape (pilots, nodes), in the session's order."""

    time_s: Floats  # (pilots,): the true time of sending
    distance_m: Floats
    azimuth: Floats  # of the straight line
    arrival_s: Floats  # the node's reading when a pilot would arrive along that line
    node_offset_s: Floats
    reached: Booleans  # by at least one path
    line_of_sight: Booleans
    rice_db: Floats  # the direct path over all others, at an isotropic antenna; NaN if blocked
    sinr_db: Floats  # per port and pilot subcarrier, all paths counted; NaN if not reached

    def pilot_of(self, column: int, heard: Stamped) -> int | None:
        """The row of the pilot that a node heard, or None if the user sends none."""
        if not len(self.time_s):
            return None
        if heard.epoch and heard.host_time_ns:  # the counter has restarted, so it cannot tell
            return _nearest(self.time_s, (heard.host_time_ns - START_NS) / NS_PER_S)
        return _nearest(self.arrival_s[:, column], heard.time_ps / PS_PER_S)


def label_links(
    world: World, user: str, listeners: dict[str, Listener], paths: dict[str, list[Paths]]
) -> Labels:
    """`paths` has each node's paths at each of the user's pilots."""
    time_s = np.array([sending.time_s for sending in world.sendings(user)])
    nodes_m = np.array([pose.position_m for pose in world.poses.values()])
    toward = world.users[user].position(time_s)[:, None] - nodes_m
    distance = np.linalg.norm(toward, axis=-1)
    arrives = time_s[:, None] + distance / SPEED_OF_LIGHT
    offset, rice, sinr = np.full((3, *distance.shape), np.nan)
    for column, node in enumerate(world.session.nodes):
        listener, transmitter = listeners[node], world.link(user, node).transmitter
        offset[:, column] = [listener.clock.offset(time) for time in arrives[:, column].tolist()]
        front_end, ports = listener.front_end, listener.array.ports
        noise = front_end.noise**2
        if front_end.interference is not None:
            noise += np.trace(front_end.interference).real / ports
        occupied = len(transmitter.pilot.subcarriers) / world.waveform.fft_size
        every = join(paths[node])
        rows = np.repeat(np.arange(len(time_s)), [len(each) for each in paths[node]])
        at_ports = np.mean(abs(listener.array.receive(every, listener.to_world)) ** 2, axis=1)
        is_direct = every.kind == Kind.DIRECT
        signal, direct, others = (
            np.bincount(rows, power, len(time_s))
            for power in (at_ports, every.power * is_direct, every.power * ~is_direct)
        )
        sinr[rows, column] = signal[rows] * transmitter.level**2 / (noise * occupied)
        seen = rows[is_direct]
        rice[seen, column] = direct[seen] / (others[seen] + 1e-10 * direct[seen] + 1e-99)
    rice_db, sinr_db = 10 * np.log10(np.maximum([rice, sinr], 1e-10))
    azimuth, reached, in_sight = direction_angles(toward)[0], ~np.isnan(sinr), ~np.isnan(rice)
    return Labels(
        time_s, distance, azimuth, arrives + offset, offset, reached, in_sight, rice_db, sinr_db
    )


def _nearest(rising: Floats, value: float) -> int:
    return int(np.searchsorted((rising[1:] + rising[:-1]) / 2, value))
