"""The nodes' clocks and the network's time (docs/fusion.md).

A clock's offset is a whole number of picoseconds, its origin, plus a state in metres. No clock is
special: only differences are ever measured, and they are taken against the reference for output.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import ClockOffset
from pilotfix.core.time import PS_PER_S
from pilotfix.fusion.article.kalman import JointState
from pilotfix.fusion.article.models import (
    FORGOTTEN_OFFSET_M,
    METRES_PER_PS,
    UNKNOWN_OFFSET_M,
    UNKNOWN_SKEW_M_S,
)
from pilotfix.session import Session

NODE_SKEW_WALK = 3e-9  # per √s, a TCXO
_OFFSET_WALK_S = 1e-11  # per √s: cables and synthesisers of phase-locked nodes follow the weather
_EXACT = 1e-6  # metres, or metres per second


@dataclass(eq=False, slots=True)
class Clock:
    """A user's clock, or a node's. Clocks whose differences have been measured share a `group`."""

    origin_ps: int = 0
    group: list["Clock"] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.group = [self]

    def join(self, other: "Clock") -> None:
        if other.group is not self.group:
            small, large = sorted((self.group, other.group), key=len)
            large += small
            for clock in small:
                clock.group = large

    def leave(self) -> None:
        rest = self.group
        rest.remove(self)
        self.group = [self]
        if not any(isinstance(clock, NodeClock) for clock in rest):
            for clock in rest:  # users are tied to one another only through nodes
                clock.group = [clock]

    def shift_group(self, step_ps: int) -> None:
        """Move the origins of the whole group, which changes no difference within it."""
        for clock in self.group:
            clock.origin_ps += step_ps if isinstance(clock, NodeClock) else -step_ps


@dataclass(eq=False, slots=True, kw_only=True)
class NodeClock(Clock):
    name: str
    index: int
    position_m: tuple[float, float, float]
    epoch: int | None = None
    placed: bool = False  # the origin is right to about a millisecond
    declared: bool = False  # the session says that its offset is zero
    measured: bool = False  # the state has taken in an arrival, or is known from the session


class NodeClocks:
    """Every node's clock, and the joint state that holds them."""

    def __init__(self, session: Session, user_states: int) -> None:
        self.nodes = {
            name: NodeClock(name=name, index=index, position_m=node.position_m)
            for index, (name, node) in enumerate(session.nodes.items())
        }
        self.positions = np.array([node.position_m for node in self.nodes.values()])
        self.reference = self.nodes[session.fusion.reference or next(iter(self.nodes))]
        self.synchronized = session.fusion.clocks == "synchronized"
        self.free_running = session.fusion.clocks == "free-running"
        count = len(self.nodes)
        sigmas = [_EXACT if self.synchronized else UNKNOWN_OFFSET_M] * count
        sigmas += [UNKNOWN_SKEW_M_S] * count * self.free_running
        self.joint = JointState(len(session.users), user_states, np.square(sigmas))
        self.lead_s = 0.0  # from the time at which the states stand to the current pilot
        self._time_ps: int | None = None
        self._pacemaker: NodeClock | None = None  # the network's time runs at its rate
        self._heard: set[int] = set()
        if self.synchronized:
            for node in self.nodes.values():
                node.placed = node.measured = node.declared = True
                node.join(self.reference)

    def advance(self, time_ps: int, heard: list[NodeClock]) -> None:
        """Bring the states up to a pilot. Between steps, offsets follow their skews exactly."""
        if self._time_ps is None:
            self._time_ps, self._pacemaker = time_ps, heard[0]
            if self.free_running:
                skew = len(self.nodes) + heard[0].index
                self.joint.clock_covariance[skew, skew] = _EXACT**2
        if len(self._heard) < len(self.nodes):
            self._heard.update(node.index for node in heard)
        self.lead_s = (time_ps - self._time_ps) / PS_PER_S
        if self.lead_s > (0.035 if self.free_running else 1.0):
            if not self.synchronized:
                self._wander(self.lead_s)
            self._time_ps, self.lead_s = time_ps, 0.0

    def restart(self, nodes: list[NodeClock], *, keep_skews: bool = False) -> None:
        """Forget these nodes' offsets, and their skews, which a wrong arrival also spoils."""
        variances = {node.index: UNKNOWN_OFFSET_M**2 for node in nodes if node.measured}
        if self.free_running and not keep_skews:
            if self._pacemaker in nodes:
                others = (
                    node for node in self.nodes.values() if node.measured and node not in nodes
                )
                self._pacemaker = next(others, self._pacemaker)
            for node in nodes:
                if node is not self._pacemaker:
                    variances[len(self.nodes) + node.index] = UNKNOWN_SKEW_M_S**2
        if variances:
            which = np.array(self._in_use())
            noise = np.array([variances.get(index, 0.0) for index in which.tolist()])
            for node in nodes:
                node.origin_ps = self.offset_ps(node)
            self.joint.move_clocks(which, np.diag(1.0 * (noise == 0)), np.diag(noise))
        for node in nodes:
            node.leave()
            node.declared = node.measured = False

    def offset_m(self, node: NodeClock, ahead_s: float = 0.0) -> float:
        """The state at the current pilot, or `ahead_s` after it."""
        offset = self.joint.clocks.item(node.index)
        if self.free_running:
            offset += (self.lead_s + ahead_s) * self.joint.clocks.item(len(self.nodes) + node.index)
        return float(offset)

    def offset_ps(self, node: NodeClock, ahead_s: float = 0.0) -> int:
        """The node's reading minus the network's time."""
        return node.origin_ps + round(self.offset_m(node, ahead_s) / METRES_PER_PS)

    def sigma_between_m(self, node: NodeClock, other: NodeClock) -> float:
        entry, i, j = self.joint.clock_covariance.item, node.index, other.index
        return math.sqrt(max(entry(i, i) + entry(j, j) - 2 * entry(i, j), 0.0))

    def offsets(self, time_ps: int) -> list[ClockOffset]:
        """Every measured offset from the reference. `time_ps` is only a label."""
        reference, count, states = self.reference, len(self.nodes), self.joint.clocks
        return [
            ClockOffset(
                time_ps=time_ps,
                node=node.name,
                offset_ps=self.offset_ps(node) - self.offset_ps(reference),
                sigma_s=self.sigma_between_m(node, reference) / SPEED_OF_LIGHT,
                skew=float(states[count + node.index] - states[count + reference.index])
                / SPEED_OF_LIGHT
                if self.free_running
                else None,
            )
            for node in self.nodes.values()
            if node.group is reference.group
            and node is not reference
            and not (node.declared and reference.declared)
        ]

    def _in_use(self) -> list[int]:
        """The states that may be correlated with anything."""
        offsets = [node.index for node in self.nodes.values() if node.measured]
        return (
            offsets + [len(self.nodes) + index for index in sorted(self._heard)] * self.free_running
        )

    def _wander(self, elapsed_s: float) -> None:
        which = np.array(self._in_use())
        if not len(which):
            return
        count = len(self.nodes)
        is_offset = which < count
        transition = np.eye(len(which))
        noise = np.diag(is_offset * (_OFFSET_WALK_S * SPEED_OF_LIGHT) ** 2 * elapsed_s)
        if self.free_running:
            assert self._pacemaker is not None
            node = which % count
            same, pace = node[:, None] == node, self._pacemaker.index
            transition += elapsed_s * (same & is_offset[:, None] & ~is_offset)
            # Against the pacemaker, its own wander appears in all the others at once.
            density = (same + 1.0) * (NODE_SKEW_WALK * SPEED_OF_LIGHT) ** 2
            density *= np.outer(node != pace, node != pace)
            power = 1 + is_offset[:, None] + 1 * is_offset  # t³/3, t²/2 and t
            noise += density * elapsed_s**power / power
        self.joint.move_clocks(which, transition, noise)
        variances = self.joint.clock_covariance.diagonal()[:count]
        if variances.max() > FORGOTTEN_OFFSET_M**2:
            nodes = self.nodes.values()
            self.restart([each for each in nodes if variances[each.index] > FORGOTTEN_OFFSET_M**2])
