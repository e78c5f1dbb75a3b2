"""What is true of every link at every pilot: the labels that campaigns choose and score by."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.geometry import SPEED_OF_LIGHT, direction_angles
from pilotfix.sim.paths import Kind, Paths
from pilotfix.sim.rendering import Listener
from pilotfix.sim.world import World


@dataclass(frozen=True, eq=False)
class Survey:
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


def survey(
    world: World, user: str, listeners: dict[str, Listener], paths: dict[str, list[Paths]]
) -> Survey:
    """`paths` has each node's paths at each of the user's pilots."""
    time_s = np.array([sending.time_s for sending in world.sendings(user)])
    nodes_m = np.array([node.position_m for node in world.session.nodes.values()])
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
        for row, found in enumerate(paths[node]):
            if found:
                gains = listener.array.receive(found, listener.to_world)
                signal = transmitter.level**2 * np.vdot(gains, gains).real / ports
                sinr[row, column] = signal / (noise * occupied)
            if found and found.line_of_sight:
                direct = found.power[found.kind == Kind.DIRECT].sum()
                rice[row, column] = direct / max(found.power.sum() - direct, 1e-10 * direct, 1e-99)
    rice_db, sinr_db = 10 * np.log10(np.maximum([rice, sinr], 1e-10))
    azimuth, reached, in_sight = direction_angles(toward)[0], ~np.isnan(sinr), ~np.isnan(rice)
    return Survey(
        time_s, distance, azimuth, arrives + offset, offset, reached, in_sight, rice_db, sinr_db
    )


def nearest_pilot(times_s: Floats, time_s: ArrayLike) -> Integers:
    """The rows, among rising times, that are nearest to these."""
    return np.asarray(np.searchsorted((times_s[1:] + times_s[:-1]) / 2, np.asarray(time_s, float)))
