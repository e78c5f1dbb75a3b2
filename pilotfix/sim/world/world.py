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
from pilotfix.sim.hardware.radio import PathRadio, sending_times
from pilotfix.sim.hardware.rendering import Link
from pilotfix.sim.hardware.transmitter import Sending
from pilotfix.sim.paths import NO_PATHS, Kind, Paths
from pilotfix.sim.tracing.walls import obstacle_at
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
        self.users = {name: build_traveller(session, self.settings, name) for name in session.users}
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
        traveller = self.users[user]
        level_db = traveller.settings.power_dbm - self.front_end(node).full_scale_dbm
        transmitter = replace(traveller.transmitter, level=10 ** (level_db / 20))
        return Link(transmitter, self._channel(user, node))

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


def _behind(blockage: BlockageSettings, paths: Paths, time_s: float) -> Paths:
    """The direct path fades in decibels. Once it has lost half its amplitude it is not in sight."""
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
        super().__init__(
            world.waveform,
            world.listener(node),
            [world.link(user, node) for user in world.users],
            world.duration_s if duration_s is None else duration_s,
            block_samples=block_samples,
            gaps=world.gaps(node),
            name=f"the simulated radio of {node}",
        )
