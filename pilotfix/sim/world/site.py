"""A simulated scene with its nodes, before any user walks through it."""

from functools import cached_property
from typing import TypeVar

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.geometry import array_to_world
from pilotfix.session import Session
from pilotfix.session.fields import Section
from pilotfix.session.sections.simulation import (
    ArraySettings,
    FrontEndSettings,
    SimulatedNode,
    SimulationSettings,
)
from pilotfix.sim.hardware.equipment import (
    build_array,
    build_clock,
    build_front_end,
    build_synthesiser,
)
from pilotfix.sim.hardware.interference import interference_gain
from pilotfix.sim.hardware.radio import Gap
from pilotfix.sim.hardware.rendering import Listener
from pilotfix.sim.seeds import derive_seed, generator
from pilotfix.sim.tracing import Engine
from pilotfix.sim.tracing.saved import SavedPaths
from pilotfix.sim.tracing.sionna import SionnaEngine
from pilotfix.sim.tracing.tracer import Tracer
from pilotfix.sim.world.clocks import Clock
from pilotfix.sim.world.poses import true_pose

Settings = TypeVar("Settings", bound=Section)

_HOST_ERROR_S = 1e-3  # the standard deviation of a host's time of day


class Site:
    """Each node's true pose and equipment, and the engine that finds paths to it."""

    def __init__(self, session: Session, settings: SimulationSettings) -> None:
        self.session, self.settings = session, settings
        self.waveform = session.require_waveform()
        self._check_names()
        self.poses = {
            name: true_pose(node, self._own(name), self.settings.survey_error, self._seed(name))
            for name, node in session.nodes.items()
        }

    @cached_property
    def engine(self) -> Engine:
        tracing, carrier_hz = self.settings.tracing, self.waveform.carrier_hz
        if tracing.saved_paths:
            return SavedPaths(tracing.saved_paths, carrier_hz)
        kind = SionnaEngine if tracing.engine == "sionna" else Tracer
        return kind(self.settings.scene, tracing, carrier_hz, self.settings.seed)

    def listener(self, node: str) -> Listener:
        self.session.node(node)  # a wrong name gets the usual message
        orientation = self.poses[node].orientation_deg
        array, crowd = build_array(self.array(node)), self.settings.interference
        seed, rate_hz = self._seed(node), self.waveform.sample_rate_hz
        interference_mw = None
        if crowd.per_km2:
            gain = interference_gain(
                array,
                array_to_world(orientation),
                crowd.per_km2,
                self.waveform.carrier_hz,
                generator(seed, "interferers"),
            )
            interference_mw = gain * 10 ** (crowd.power_dbm / 10) * rate_hz / crowd.bandwidth_hz
        front_end = build_front_end(
            self.front_end(node), array.ports, rate_hz, interference_mw, seed
        )
        host_error_s = generator(seed, "host").normal(0, _HOST_ERROR_S)
        clock, synthesiser = self.clock(node), build_synthesiser(self.front_end(node), seed)
        return Listener(array, orientation, clock, front_end, 0, host_error_s, seed, synthesiser)

    def clock(self, node: str) -> Clock:
        kind = self.settings.clocks or self.session.fusion.clocks
        return build_clock(kind, self._own(node).clock, self._seed(node))

    def array(self, node: str) -> ArraySettings:
        array = _overlaid(self.settings.array, self._own(node).array)
        if not array.per_node:
            return array
        return array.model_copy(update={"seed": derive_seed(array.seed, "array", node)})

    def front_end(self, node: str) -> FrontEndSettings:
        return _overlaid(self.settings.front_end, self._own(node).front_end)

    def gaps(self, node: str) -> list[Gap]:
        return [Gap(gap.start_s, gap.length_s, gap.known_size) for gap in self.front_end(node).gaps]

    def _own(self, node: str) -> SimulatedNode:
        return self.settings.nodes.get(node, SimulatedNode())

    def _seed(self, node: str) -> int:
        return derive_seed(self.settings.seed, "node", node)

    def _check_names(self) -> None:
        for group in ("users", "nodes"):
            known = getattr(self.session, group)
            for name in getattr(self.settings, group):
                if name not in known:
                    cause = f"simulation.{group}.{name} is not among the session's {group}."
                    raise PilotfixError(self.session.place, cause, suggest(name, known))
        for name in self.session.unsurveyed:
            if self._own(name).position_m is None:
                cause = f"{name} has no position_m, and the simulator must know where it truly is."
                cure = f"Give simulation.nodes.{name} a position_m and an orientation_deg."
                raise PilotfixError(self.session.place, cause, cure)


def _overlaid(common: Settings, own: Settings | None) -> Settings:
    if own is None:
        return common
    return common.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})
