"""What the dashboard remembers of a run: a bounded amount, kept without locks."""

import math
from collections import deque
from dataclasses import replace
from itertools import count, takewhile
from time import monotonic, time
from typing import Any, TypeVar

from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose, Residual
from pilotfix.core.standing import standing
from pilotfix.core.status import NodeStatus, UserStatus
from pilotfix.core.time import PS_PER_NS, PS_PER_S
from pilotfix.files.digits import Entry, record_of
from pilotfix.session import Session

Record = Entry | Fix | ClockOffset | Event | Pose | Residual | NodeStatus
Item = TypeVar("Item")

_HISTORY = 6000  # fixes, and as many clock offsets, for a page that opens late
_EVENTS = 100


class DashboardState:
    """One thread offers records while others take snapshots.

    Appending to a deque, setting a key and copying either are each atomic, so neither side
    ever waits for the other.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._numbers = count(1)
        self._newest = 0
        self._fixes: deque[tuple[int, Fix]] = deque(maxlen=_HISTORY)
        self._clocks: deque[tuple[int, ClockOffset]] = deque(maxlen=_HISTORY)
        self._events: deque[tuple[int, tuple[float, Event]]] = deque(maxlen=_EVENTS)
        self._problems: list[tuple[float, Event]] = []  # those that stand; they outlast the events
        self._poses: dict[str, Pose] = {}
        self._last_fixes: dict[str, tuple[float, Fix]] = {}
        self._last_clocks: dict[str, ClockOffset] = {}
        self._statuses: dict[str, tuple[float, NodeStatus]] = {}
        self._measurements: dict[tuple[str, str], Entry] = {}
        self._residuals: dict[tuple[str, str], Residual] = {}
        self._ended_at: float | None = None
        self._pictures: dict[tuple[str, str], tuple[int, UserStatus]] = {}

    def offer(self, record: Record) -> None:
        number, nodes, users = next(self._numbers), self._session.nodes, self._session.users
        if isinstance(record, Entry):
            if record.node in nodes and record.user in users:
                self._measurements[record.node, record.user] = record
        elif isinstance(record, Event):
            self._events.append((number, (time(), record)))
            times = {event: then for then, event in self._problems} | {record: time()}
            stand = standing([*(event for _, event in self._problems), record])
            self._problems = [(times[event], event) for event in stand[:_EVENTS]]
        elif isinstance(record, Fix):
            if record.user in users:
                self._fixes.append((number, record))
                self._last_fixes[record.user] = monotonic(), record
        elif record.node not in nodes:
            return
        elif isinstance(record, Residual):
            if record.user in users:
                self._residuals[record.node, record.user] = record
        elif isinstance(record, Pose):
            self._poses[record.node] = record
        elif isinstance(record, ClockOffset):
            self._clocks.append((number, record))
            self._last_clocks[record.node] = record
        else:
            self._statuses[record.node] = monotonic(), record
            for heard in record.users:
                if heard.picture and heard.user in users:
                    self._pictures[record.node, heard.user] = number, heard
        self._newest = number

    def end(self) -> None:
        """The run is over, so nothing grows older from now on."""
        if self._ended_at is None:
            self._ended_at = monotonic()

    def snapshot(self, after: int, user: str) -> dict[str, Any]:
        """The present state, what came since snapshot number `after`, and `user`'s pictures."""
        ended_at, newest = self._ended_at, self._newest
        now = monotonic() if ended_at is None else ended_at

        def news(history: deque[tuple[int, Item]]) -> list[Item]:
            fresh = takewhile(lambda entry: entry[0] > after, reversed(history.copy()))
            return [item for number, item in fresh if number <= newest][::-1]

        return {
            "number": newest,
            "ended": ended_at is not None,
            "fixes": [(fix.user, *fix.position_m[:2]) for fix in news(self._fixes)],
            "clocks": [
                (c.node, c.time_ps / PS_PER_S, c.offset_ps / PS_PER_NS) for c in news(self._clocks)
            ],
            "events": news(self._events),
            "problems": self._problems,
            "poses": [_pose(pose) for pose in self._poses.copy().values()],
            "users": [_user(fix, now - then) for then, fix in self._last_fixes.copy().values()],
            "nodes": [_node(status, now - then) for then, status in self._statuses.copy().values()],
            "offsets": [
                {"node": c.node, "ns": c.offset_ps / PS_PER_NS, "sigma_ns": 1e9 * c.sigma_s}
                for c in self._last_clocks.copy().values()
            ],
            "bearings": self._bearings(),
            "pictures": [
                {"node": node, "picture": heard.picture, "paths": heard.paths}
                for (node, shown), (number, heard) in self._pictures.copy().items()
                if shown == user and number > after
            ],
        }

    def _bearings(self) -> list[dict[str, Any]]:
        """Those of the last few pilots."""
        latest = [m for m in self._measurements.copy().values() if m.azimuth is not None]
        window_ns = 3e9 * max(self._session.periods_s, default=0.3)
        newest_ns = max((m.order_ns for m in latest), default=0)
        return [
            _bearing(record_of(m), self._residuals.get((m.node, m.user)))
            for m in latest
            if newest_ns - m.order_ns < window_ns
        ]


def _bearing(measured: Measurement, residual: Residual | None) -> dict[str, Any]:
    """Angles are in radians. The residual is the link's latest, so it may be a pilot older."""
    names = "node", "user", "azimuth", "sigma_azimuth", "coelevation", "snr_db"
    return {name: getattr(measured, name) for name in names} | {
        "los": measured.los_probability,
        "fit": residual
        and {name: getattr(residual, name) for name in ("bearing", "azimuth", "delay_s", "direct")},
    }


def _pose(pose: Pose) -> dict[str, Any]:
    """In metres and degrees."""
    return {
        "name": pose.node,
        "values": [*pose.position_m, *map(math.degrees, pose.orientation)],
        "sigmas": [*pose.sigma_position_m, *map(math.degrees, pose.sigma_orientation)],
    }


def _user(fix: Fix, age_s: float) -> dict[str, Any]:
    return {
        "name": fix.user,
        "age_s": age_s,
        "position": fix.position_m,
        "sigma": fix.sigma_m,
        "correlation": fix.correlation_xy,
        "velocity": fix.velocity_m_s,
        "clock_ns": None if fix.clock_offset_ps is None else fix.clock_offset_ps / PS_PER_NS,
        "sigma_clock_ns": None if fix.sigma_clock_s is None else 1e9 * fix.sigma_clock_s,
        "nodes": fix.nodes,
    }


def _node(status: NodeStatus, age_s: float) -> dict[str, Any]:
    users = [{"name": u.user, "locked": u.locked, "snr_db": u.snr_db} for u in status.users]
    return {"age_s": age_s, "status": replace(status, users=()), "users": users}
