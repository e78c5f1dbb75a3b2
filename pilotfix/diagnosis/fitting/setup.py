"""A set-up that may be the true one: a session, and how its measurements are to be read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypedDict, Unpack

import numpy as np

from pilotfix.core.arrays import Complexes
from pilotfix.core.records import Measurement, Vector
from pilotfix.fusion.hypotheses.setups import Unknown
from pilotfix.fusion.model.variables import (
    NODE_DELAY,
    NODE_ORIENTATION,
    NODE_POSITION,
    USER_POSITION,
    Part,
)
from pilotfix.session import Session

# What may be left unknown.
YAW, NODE_PLACE, NODE_HEIGHT = NODE_ORIENTATION[:1], NODE_POSITION[:2], NODE_POSITION[2:]
USER_PLACE, USER_HEIGHT, DELAY = USER_POSITION[:2], USER_POSITION[2:], NODE_DELAY[:]

_FOUND_M, _FOUND_DEG = 1.0, 3.0  # what a place and a yaw are good to that a few looks have given

Frame = Callable[[Measurement], Measurement]


@dataclass(frozen=True, eq=False)
class Reading:
    """How to come by one node's measurements."""

    recording: str  # the node under whose name they come
    frame: Frame | None = None  # puts their angles into the frame that their columns name
    mirrored: bool = False  # its azimuths run the other way
    wiring: tuple[int, ...] | None = None  # for each port, the one under which its signal comes
    gains: Complexes | None = None  # of the chains, beyond any calibration
    lead_s: float = 0.0  # whole periods by which its computer files a pilot later than the others

    def rewired(self, values: Complexes) -> Complexes:
        """Port values (pilots, ports) in the order of this wiring, and without these gains."""
        values = values if self.wiring is None else values[:, list(self.wiring)]
        return values if self.gains is None else values / self.gains

    def is_plain(self, name: str) -> bool:
        changed = self.frame or self.mirrored or self.wiring or self.lead_s
        return self.recording == name and self.gains is None and not changed


class _ReadingChanges(TypedDict, total=False):
    recording: str
    frame: Frame
    mirrored: bool
    wiring: tuple[int, ...]
    gains: Complexes | None
    lead_s: float


@dataclass(frozen=True, eq=False)
class Setup:
    session: Session
    nodes: dict[str, Reading]
    unknowns: tuple[Unknown, ...] = ()
    exchanged: tuple[str, str] | None = None  # two users that send each other's pilots

    @classmethod
    def of(cls, session: Session) -> Self:
        return cls(session, {name: Reading(name) for name in session.nodes})

    def sender(self, user: str) -> str:
        """Of the pilots that come under this name."""
        pair = self.exchanged
        return pair[1 - pair.index(user)] if pair and user in pair else user

    def yaw(self, name: str) -> float:
        return math.radians(self.session.nodes[name].orientation_deg[0])

    def unknown(self, part: Part, owner: str) -> Unknown | None:
        return next((each for each in self.unknowns if each[:2] == (part, owner)), None)

    def with_reading(self, name: str, **changes: Unpack[_ReadingChanges]) -> Self:
        return replace(self, nodes=self.nodes | {name: replace(self.nodes[name], **changes)})

    def with_node(self, name: str, **figures: Vector) -> Self:
        node = self.session.nodes[name].model_copy(update=figures)
        update = {"nodes": self.session.nodes | {name: node}}
        return replace(self, session=self.session.model_copy(update=update))

    def with_beacon(self, name: str, position_m: Vector) -> Self:
        user = self.session.users[name].model_copy(update={"position_m": position_m})
        update = {"users": self.session.users | {name: user}}
        return replace(self, session=self.session.model_copy(update=update))

    def with_yaw(self, name: str, yaw: float) -> Self:
        _, pitch, roll = self.session.nodes[name].orientation_deg
        yaw_deg = (math.degrees(yaw) + 180) % 360 - 180
        return self.with_node(name, orientation_deg=(yaw_deg, pitch, roll))

    def with_unknowns(self, *unknowns: Unknown) -> Self:
        keys = [each[:2] for each in unknowns]
        kept = [each for each in self.unknowns if each[:2] not in keys]
        return replace(self, unknowns=(*kept, *unknowns))

    def surveyed(self) -> Self:
        """With each place and yaw that was unknown all along put into the session."""
        setup, rest = self, []
        for each in self.unknowns:
            name, start = each.owner, each.start or ()
            if each.since_s > -math.inf or each.part in (DELAY, USER_HEIGHT):
                rest.append(each)
            elif each.part == USER_PLACE:
                place_m = setup.session.users[name].position_m or (0.0, 0.0, 0.0)
                setup = setup.with_beacon(name, (start[0], start[1], place_m[2]))
            elif each.part == YAW:
                sigma, pitch, roll = setup.session.nodes[name].sigma_orientation_deg
                sigmas = max(sigma, _FOUND_DEG), pitch, roll
                setup = setup.with_yaw(name, start[0]).with_node(name, sigma_orientation_deg=sigmas)
            elif each.part.variable is NODE_POSITION:
                node = setup.session.nodes[name]
                place, sigma_m = np.array(node.position_m), np.array(node.sigma_position_m)
                place[each.part.axes] = start
                sigma_m[each.part.axes] = np.maximum(sigma_m[each.part.axes], _FOUND_M)
                figures = {"position_m": place, "sigma_position_m": sigma_m}
                setup = setup.with_node(name, **{k: tuple(v.tolist()) for k, v in figures.items()})
            else:
                rest.append(each)
        return replace(setup, unknowns=tuple(rest))

    def as_session(self, stated: Session) -> Session | None:
        """The session with this survey. None unless the survey is all that was wrong."""
        setup = self.surveyed()
        plain = all(reading.is_plain(name) for name, reading in self.nodes.items())
        changed = [node for name, node in stated.nodes.items() if node != setup.session.nodes[name]]
        if any(node.calibration and node.calibration.beacon for node in changed):
            return None  # the mistake is in the log too, by way of the calibration
        whole = plain and not setup.unknowns and not setup.exchanged
        return setup.session if whole and (changed or setup.session.users != stated.users) else None
