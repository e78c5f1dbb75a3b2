"""Where nodes and beacons truly stand, which is not quite where the survey has them."""

from dataclasses import dataclass

from pilotfix.core.records import Vector
from pilotfix.session import Node
from pilotfix.session.sections.simulation import SimulatedNode, SurveyErrorSettings
from pilotfix.sim.seeds import generator


@dataclass(frozen=True)
class TruePose:
    position_m: Vector
    orientation_deg: Vector  # yaw, pitch, roll


def true_pose(node: Node, own: SimulatedNode, error: SurveyErrorSettings, seed: int) -> TruePose:
    """As the simulation gives it, or else drawn about the session's."""
    return TruePose(
        own.position_m or drawn(node.position_m, error.position_m, seed, "position"),
        own.orientation_deg or drawn(node.orientation_deg, error.orientation_deg, seed, "turn"),
    )


def drawn(surveyed: Vector, sigmas: Vector, seed: int, label: str) -> Vector:
    x, y, z = generator(seed, "survey", label).normal(surveyed, sigmas).tolist()
    return x, y, z
