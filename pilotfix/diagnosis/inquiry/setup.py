"""The set-up as a model to be changed: what the session says, and what it takes for granted."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.session import Session

# The estimator learns errors of this size by itself, so they need no cause.
_SLACK_M, _SLACK_DEG = 0.2, 2.0
ANYWHERE_M, ANY_YAW_DEG = 1e3, 1e3
_FOUND_M, _FOUND_DEG = 1.0, 3.0  # what a place and a yaw are good to that an inquiry has fitted


@dataclass(frozen=True, eq=False)
class NodeSetup:
    position_m: Floats
    sigma_m: Floats
    orientation_deg: Floats
    sigma_yaw_deg: float
    recording: str  # the node under whose name its measurements come
    mirrored: bool = False  # its azimuths run the other way
    wiring: tuple[int, ...] | None = None  # for each port, the one under which its signal comes
    gains: Complexes | None = None  # of the chains, beyond any calibration
    lead_s: float = 0.0  # whole periods by which its computer files a pilot later than the others
    hidden: tuple[str, ...] = ()  # beacons that it does not see directly

    def rewired(self, values: Complexes) -> Complexes:
        """Port values (pilots, ports) in the order of this wiring, and without these gains."""
        values = values if self.wiring is None else values[:, list(self.wiring)]
        return values if self.gains is None else values / self.gains


@dataclass(frozen=True, eq=False)
class UserSetup:
    position_m: Floats
    sigma_m: Floats  # ANYWHERE_M along the axes on which it moves


@dataclass(frozen=True, eq=False)
class Setup:
    nodes: dict[str, NodeSetup]
    users: dict[str, UserSetup]
    tied: bool = True  # clocks that the session calls synchronized have no offsets

    @classmethod
    def of(cls, session: Session) -> Self:
        nodes = {
            name: NodeSetup(
                np.array(node.position_m),
                np.hypot(node.sigma_position_m, _SLACK_M),
                np.array(node.orientation_deg),
                math.hypot(node.sigma_orientation_deg[0], _SLACK_DEG),
                name,
            )
            for name, node in session.nodes.items()
        }
        middle_m, users = np.mean([node.position_m for node in nodes.values()], axis=0), {}
        for name, user in session.users.items():
            place_m, sigma_m = middle_m.copy(), np.full(3, ANYWHERE_M)
            if user.position_m:
                place_m, sigma_m = np.array(user.position_m), np.hypot(user.sigma_position_m, 0.01)
            elif user.height_m is not None:
                place_m[2], sigma_m[2] = user.height_m, _SLACK_M
            users[name] = UserSetup(place_m, sigma_m)
        return cls(nodes, users)

    def as_session(self, session: Session) -> Session | None:
        """`session` with this survey. None unless the survey is all in which they differ."""
        nodes, users = dict(session.nodes), dict(session.users)
        for name, node in self.nodes.items():
            stated = nodes[name]
            rewired = node.wiring or node.gains is not None or node.recording != name
            if rewired or node.mirrored or node.lead_s or not self.tied:
                return None
            update = {}
            if not np.allclose(node.position_m, stated.position_m, rtol=0):
                least_m = _FOUND_M * (node.sigma_m >= ANYWHERE_M)
                update["position_m"] = node.position_m
                update["sigma_position_m"] = np.maximum(stated.sigma_position_m, least_m)
            if not np.allclose(node.orientation_deg, stated.orientation_deg):
                least_deg = [_FOUND_DEG, 0, 0]
                update["orientation_deg"] = (node.orientation_deg + 180) % 360 - 180
                update["sigma_orientation_deg"] = np.maximum(
                    stated.sigma_orientation_deg, least_deg
                )
            if update and stated.calibration and stated.calibration.beacon:
                return None  # the mistake is in the log too, by way of the calibration
            nodes[name] = stated.model_copy(
                update={k: tuple(v.tolist()) for k, v in update.items()}
            )
        for name, user in self.users.items():
            if (user.sigma_m != Setup.of(session).users[name].sigma_m).any():
                return None
            if users[name].position_m:
                place_m = tuple(user.position_m.tolist())
                users[name] = users[name].model_copy(update={"position_m": place_m})
        if nodes == session.nodes:
            return None
        return session.model_copy(update={"nodes": nodes, "users": users})

    def with_node(self, name: str, **changes: Any) -> Self:
        return replace(self, nodes=self.nodes | {name: replace(self.nodes[name], **changes)})

    def with_user(self, name: str, **changes: Any) -> Self:
        return replace(self, users=self.users | {name: replace(self.users[name], **changes)})

    def with_yaw(self, name: str, yaw_deg: float, **changes: Any) -> Self:
        angles = np.array([yaw_deg, *self.nodes[name].orientation_deg[1:]])
        return self.with_node(name, orientation_deg=angles, **changes)

    def yaw_deg(self, name: str) -> float:
        return float(self.nodes[name].orientation_deg[0])
