"""The world that a session's `simulation` describes, and the radios in it.

Everything follows from the seed and from names, so every process that loads the session hears
the same world, and adding a node or a user changes nothing else.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pilotfix.core.errors import PilotfixError
from pilotfix.session import Session
from pilotfix.session.sections.simulation import (
    BlockageSettings,
)
from pilotfix.sim.cell.phone import PhonePort
from pilotfix.sim.cell.traffic import Sender, Traffic
from pilotfix.sim.hardware.radio import PathRadio, sending_times
from pilotfix.sim.hardware.rendering import Link, Listener
from pilotfix.sim.hardware.transmitter import Sending
from pilotfix.sim.paths import NO_PATHS, Kind, Paths
from pilotfix.sim.tracing.walls import obstacle_at
from pilotfix.sim.world.cell import CellPlayer
from pilotfix.sim.world.site import Site
from pilotfix.sim.world.users import build_traveller

_STANDING_S = 10.0  # how long a simulation lasts if no route ends
_PILOTS_AT_ONCE = 64  # traced in one call
_STEPPING_IN_S = 0.2  # how long a walker takes to cross a direct path's first Fresnel zone


class World(Site):
    """Users, nodes and the paths between them. This is the ground truth."""

    def __init__(self, session: Session) -> None:
        if session.simulation is None:
            cure = "Describe the scene and the users' routes; `pilotfix init madrid DIR` shows how."
            raise PilotfixError(session.place, "simulation is missing.", cure)
        super().__init__(session, session.simulation)
        self._player = player = CellPlayer(session, self.settings) if session.cell else None
        self.users = {
            name: build_traveller(session, self.settings, name, player) for name in session.users
        }
        self._check_places()
        self._period_s = min(user.transmitter.period for user in self.users.values())
        stops = [user.transmitter.active_s[1] for user in self.users.values()]
        last_s = max((stop for stop in stops if stop < math.inf), default=None)
        usual_s = _STANDING_S if last_s is None else max(last_s - self._period_s / 2, 0.0)
        self.duration_s = self.settings.duration_s or usual_s

    def sendings(self, user: str) -> list[Sending]:
        """Every pilot that a user sends."""
        return self.users[user].transmitter.sendings(
            *sending_times(self._period_s, self.duration_s)
        )

    def paths(self, user: str, node: str, times_s: list[float]) -> list[Paths]:
        """The paths at these true times. There are none beyond reach."""
        traveller, node_m = self.users[user], self.poses[node].position_m
        times, found = np.array(times_s), [NO_PATHS] * len(times_s)
        places, reach_m = traveller.position(times), self.settings.tracing.reach_m or math.inf
        near = np.flatnonzero(np.linalg.norm(places - node_m, axis=1) <= reach_m)
        if len(near):
            traced = traveller.paths(self.engine, node_m, times[near])
            for number, paths in zip(near, traced, strict=True):
                for blockage in self._own(node).blockages:
                    paths = _behind(blockage, paths, times_s[number])
                found[number] = paths
        return found

    def link(self, user: str, node: str) -> Link:
        """Of a phone, its first port's."""
        traveller = self.users[user]
        level = self._level(traveller.settings.power_dbm, node)
        return Link(replace(traveller.transmitter, level=level), self._channel(user, node))

    def links(self, node: str) -> list[Link]:
        """One for each port of each user."""
        links = []
        for first in (self.link(user, node) for user in self.users):
            links.append(first)
            if self._player and isinstance(first.transmitter, PhonePort):
                links += [
                    _of_port(port, first) for port in self._player.ports(first.transmitter)[1:]
                ]
        return links

    def traffic(self, node: str, listener: Listener) -> Traffic | None:
        """What a node hears of the cell besides its SRS. None unless the gNB has a place."""
        settings, player = self.settings.cell, self._player
        if player is None or settings.gnb_m is None:
            return None
        place, still = np.array([settings.gnb_m]), np.zeros((1, 3))
        (downlink,) = self.engine.trace(self.poses[node].position_m, place, still, (0.0, 0.0, 1.0))
        senders = [Sender(self._level(settings.power_dbm, node), downlink, lambda time_s: True)]
        for name, user in self.users.items():
            assert isinstance(user.transmitter, PhonePort)
            (paths,) = self.paths(name, node, [user.settings.start_s])
            level = self._level(user.settings.power_dbm, node)
            senders.append(Sender(level, paths, user.transmitter.is_awake))
        return Traffic(
            player.cell, settings, self.waveform, player.clock, listener, senders, player.seed
        )

    def _level(self, power_dbm: float, node: str) -> float:
        return float(10 ** ((power_dbm - self.front_end(node).full_scale_dbm) / 20))

    def _channel(self, user: str, node: str) -> Callable[[float], Paths]:
        transmitter, traced = self.users[user].transmitter, dict[float, Paths]()
        end_s = sending_times(self._period_s, self.duration_s)[1]

        def paths_at(time_s: float) -> Paths:
            if time_s not in traced:
                until_s = min(time_s + _PILOTS_AT_ONCE * transmitter.period, end_s)
                later = transmitter.sendings(math.nextafter(time_s, math.inf), until_s)
                times = [time_s, *(sending.time_s for sending in later)]
                traced.clear()
                traced.update(zip(times, self.paths(user, node, times), strict=True))
            return traced[time_s]

        return paths_at

    def _check_places(self) -> None:
        places = {f"user {name}": user.route.outline() for name, user in self.users.items()}
        for name, pose in self.poses.items():
            places[f"node {name}"] = np.array([pose.position_m])
        if self.settings.cell.gnb_m:
            places["the gNB"] = np.array([self.settings.cell.gnb_m])
        cure = "Move it, or change simulation.scene."
        if any(self.settings.survey_error.position_m):
            cure += " Nodes and beacons need room for simulation.survey_error."
        layout = self.settings.layout
        for who, points in places.items():
            if obstacle := obstacle_at(layout, points):
                x, y, z = points[obstacle[0]]
                raise PilotfixError(
                    self.session.place,
                    f"at ({x:.1f}, {y:.1f}, {z:.1f}) m, {who} is {obstacle[1]}.",
                    cure,
                )


def _of_port(port: PhonePort, first: Link) -> Link:
    return Link(port, lambda time_s: port.from_its_antenna(first.paths(time_s)))


def _behind(blockage: BlockageSettings, paths: Paths, time_s: float) -> Paths:
    """The direct path fades in decibels. Once it has lost half its amplitude it counts as NLoS."""
    inside_s = min(time_s - blockage.start_s, blockage.start_s + blockage.length_s - time_s)
    gain = 10 ** (-blockage.loss_db / 20 * min(max(inside_s / _STEPPING_IN_S + 0.5, 0), 1))
    direct = paths.kind == Kind.DIRECT
    return replace(
        paths,
        field=paths.field * np.where(direct, gain, 1)[:, None],
        kind=np.where(direct & (gain < 0.5), Kind.TRANSMITTED, paths.kind),
    )


class SimulatedRadio(PathRadio):
    """A node's radio in a session's world: gated, or an unbroken stream in `block_samples`."""

    def __init__(
        self,
        session: Session | World,
        node: str,
        block_samples: int | None = None,
        duration_s: float | None = None,
    ) -> None:
        world = session if isinstance(session, World) else World(session)
        listener = world.listener(node)
        traffic = world.traffic(node, listener)
        super().__init__(
            world.waveform,
            listener,
            world.links(node),
            world.duration_s if duration_s is None else duration_s,
            block_samples=block_samples,
            gaps=world.gaps(node),
            name=f"the simulated radio of {node}",
            add_traffic=traffic.add_to if traffic else None,
        )
