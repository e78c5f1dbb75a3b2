"""A session's users as the simulator plays them."""

import math
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Vector
from pilotfix.session import Session
from pilotfix.session.pilot_loading import load_pilot
from pilotfix.session.sections.simulation import SimulatedUser, SimulationSettings
from pilotfix.sim.hardware.equipment import build_clock
from pilotfix.sim.hardware.transmitter import Transmitter
from pilotfix.sim.paths import Paths
from pilotfix.sim.seeds import derive_seed, generator
from pilotfix.sim.tracing import Engine
from pilotfix.sim.world.antenna import Antenna
from pilotfix.sim.world.cell import CellPlayer
from pilotfix.sim.world.madrid import random_drive
from pilotfix.sim.world.poses import drawn
from pilotfix.sim.world.routes import Route
from pilotfix.sim.world.walks import CLEARANCE_M, random_walk

_SPEEDS_KM_H = {"vehicle": 50.0, "pedestrian": 4.5, "static": 4.5}
USUAL_HEIGHT_M = 1.5  # if neither the user nor a waypoint gives one
_JITTER = 0.2  # of the idle time between pilots, for users whose clock is per-pilot


@dataclass(frozen=True)
class Traveller:
    """A transmitter on its route. Times are true times, shape (n,)."""

    settings: SimulatedUser
    route: Route
    antenna: Antenna
    transmitter: Transmitter

    def position(self, time_s: Floats) -> Floats:
        return self.antenna.position(time_s - self.settings.start_s)

    def velocity(self, time_s: Floats) -> Floats:
        return self.antenna.velocity(time_s - self.settings.start_s)

    def paths(self, engine: Engine, node_m: Vector, time_s: Floats) -> list[Paths]:
        since_s = time_s - self.settings.start_s
        motion = self.position(time_s), self.velocity(time_s)
        return self.antenna.shaped(
            engine.trace(node_m, *motion, self.antenna.dipole(since_s)), since_s
        )


def build_traveller(
    session: Session, simulation: SimulationSettings, name: str, player: CellPlayer | None = None
) -> Traveller:
    settings, waveform = simulation.users.get(name, SimulatedUser()), session.require_waveform()
    seed = derive_seed(simulation.seed, "user", name)
    route = _route(session, simulation, name, seed)
    period_s = waveform.period_s or settings.interval_s
    idle_s = period_s - waveform.burst_samples / waveform.sample_rate_hz
    if idle_s < -1e-9 * period_s:
        cause = f"simulation.users.{name}.interval_s is shorter than one pilot."
        raise PilotfixError(session.place, cause, "Lengthen it.")
    stop_s = min(settings.stop_s or math.inf, settings.start_s + route.duration_s)
    transmitter = Transmitter(
        waveform,
        load_pilot(session, name),
        build_clock("user", settings.clock, seed),
        linewidth_hz=settings.linewidth_hz,
        jitter_s=_JITTER * max(idle_s, 0) if session.users[name].clock == "per-pilot" else 0.0,
        active_s=(settings.start_s, stop_s),
        period_s=period_s,
        seed=seed,
    )
    if player:
        transmitter = player.phone(name, transmitter, settings)
    antenna = Antenna(settings.antenna, route, settings.dipole_axis, seed)
    return Traveller(settings, route, antenna, transmitter)


def _route(session: Session, simulation: SimulationSettings, name: str, seed: int) -> Route:
    user, key = session.users[name], f"simulation.users.{name}.route"
    settings = simulation.users.get(name, SimulatedUser()).route
    if settings is None:
        if user.position_m is None:
            cure = "Give one, such as {waypoints_m: [[0, 0], [10, 5]]}."
            raise PilotfixError(session.place, f"{key} is missing.", cure)
        place = drawn(user.position_m, simulation.survey_error.position_m, seed, "position")
        return Route(np.array([place]))
    plan = list(settings.waypoints_m)
    if settings.crossings:
        if simulation.scene.built_in != "madrid":
            cure = "Give waypoints_m, or set simulation.scene to madrid."
            raise PilotfixError(session.place, f"{key}.crossings needs Madrid's streets.", cure)
        plan = random_drive(generator(seed, "route"), settings.crossings).tolist()
    if settings.walk_m:
        if (scene := simulation.layout).room is None:
            cure = "Give simulation.scene.room, or waypoints_m."
            raise PilotfixError(session.place, f"{key}.walk_m needs a room.", cure)
        if (walk := random_walk(generator(seed, "route"), scene, settings.walk_m)) is None:
            cause = (
                f"{key}.walk_m finds no way that keeps {CLEARANCE_M} m from walls and furniture."
            )
            raise PilotfixError(session.place, cause, "Clear the room, or give waypoints_m.")
        plan = walk.tolist()
    height = USUAL_HEIGHT_M if user.height_m is None else user.height_m
    waypoints = np.array([(*point, height)[:3] for point in plan])
    speed = settings.speed_km_h or _SPEEDS_KM_H[user.motion]
    speeds = speed / 3.6, settings.turn_speed_km_h / 3.6
    return Route(waypoints, *speeds, settings.loop, settings.pauses_s)
