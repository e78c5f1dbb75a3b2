"""Puts the nodes' measurements in time order, waiting for slow nodes only so long.

`now` is always a monotonic time in seconds, passed in. See docs/live.md, "Waiting for nodes".
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Mapping

from pilotfix.core.records import Event
from pilotfix.core.time import NS_PER_S
from pilotfix.files.digits import Digits
from pilotfix.network.messages import COLUMNS_VERSION, Message, Receipt
from pilotfix.network.peer import SILENT_S, Peer

PATIENCE_S = 30.0  # with a node that plays a recording and is not heard
_SET_BACK_NS, _SET_BACK_AFTER_S = 10 * NS_PER_S, 2.0
MAX_HELD = 200_000  # measurements; beyond this the oldest go on, whoever is missing


class Merge:
    """Feed it messages with `add`, and take the measurements that are due with `release`."""

    def __init__(self, live: Mapping[str, bool], max_wait_s: float) -> None:
        """`live` says for each node whether its samples come in real time."""
        self._live, self._max_wait_s = live, max_wait_s
        self._events: list[Event] = []
        self.peers = {name: Peer(name, max_wait_s, self._events) for name in live}
        self.horizon_ns: int | None = None  # everything before this has been released
        self._arrivals = itertools.count()
        self._held: list[tuple[int, str, str, int, Digits]] = []
        self._front_ns = -math.inf  # the furthest that any node has come
        self._fronts: deque[tuple[float, float]] = deque()  # when it stood where
        self._overdue_ns = -math.inf  # where it stood `max_wait_s` ago
        self._began: float | None = None
        self._in_time_at = -math.inf  # when a measurement last came in time

    def add(self, message: Message, now: float) -> bool:
        """False if the message is a repeat and should be ignored."""
        peer = self.peers[message.node]
        if not peer.accept(message, now):
            return False
        self._began = now if self._began is None else self._began
        if message.progress_ns is not None:
            self._reach(message.progress_ns, now)
        for measurement in message.measurements:
            self._hold(peer, measurement, now)
        return True

    def release(self, now: float) -> list[Digits]:
        """The measurements that nothing earlier can still precede, in order."""
        for peer in self.peers.values():
            peer.check(now)
        while self._fronts and now - self._fronts[0][0] >= self._max_wait_s:
            self._overdue_ns = self._fronts.popleft()[1]
        bounds = [self._bound(peer) for peer in self.peers.values() if self._awaited(peer, now)]
        return self._release_before(min(bounds, default=self._front_ns))

    def flush(self) -> list[Digits]:
        """All that is held."""
        return self._release_before(self._front_ns)

    def receipt(self, node: str) -> Receipt:
        """A node pauses a recording while much is held, so the one that all wait for hears 0."""
        peer = self.peers[node]
        ahead = peer.progress_ns is not None and (
            self.horizon_ns is None or peer.progress_ns > self.horizon_ns
        )
        return Receipt(
            received=peer.received, held=peer.held if ahead else 0, reads=COLUMNS_VERSION
        )

    def take_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    def finished(self, now: float) -> bool:
        """Whether every node played a recording, and has come to its end or been given up."""
        return not any(self._live[name] or self._awaited(p, now) for name, p in self.peers.items())

    def _hold(self, peer: Peer, measurement: Digits, now: float) -> None:
        order_ns, live = measurement.order_ns, self._live[peer.name]
        if live and self._clocks_were_set_back(order_ns, now):
            self.horizon_ns, self._front_ns, self._overdue_ns = None, -math.inf, -math.inf
            self._fronts.clear()
        # A recording's times may step back. As in a replay, that is for the fusion to judge.
        if live and self.horizon_ns is not None and order_ns < self.horizon_ns:
            peer.late += 1
            text = (
                f"A measurement came {(self.horizon_ns - order_ns) / 1e6:.0f} ms "
                "too late to be fused; the node's log has it. Check its load and its computer's "
                "clock, or raise network.max_wait_s."
            )
            self._events.append(Event(peer.name, "late", text, "problem"))
            return
        node, user = measurement[:2]
        heapq.heappush(self._held, (order_ns, node, user, next(self._arrivals), measurement))
        peer.held += 1
        self._in_time_at = now
        self._reach(order_ns + 1, now)

    def _clocks_were_set_back(self, order_ns: int, now: float) -> bool:
        """Whether this is long past, and for a while nothing better has come."""
        long_past = self.horizon_ns is not None and order_ns < self.horizon_ns - _SET_BACK_NS
        return long_past and now - self._in_time_at > _SET_BACK_AFTER_S

    def _reach(self, order_ns: int, now: float) -> None:
        if order_ns > self._front_ns:
            self._front_ns = order_ns
            self._fronts.append((now, order_ns))

    def _awaited(self, peer: Peer, now: float) -> bool:
        live = self._live[peer.name]
        if peer.gone or peer.stopped or (live and peer.reported.state in ("starting", "stalled")):
            return False
        since = self._began if peer.heard_at is None else peer.heard_at
        patience_s = max(self._max_wait_s, SILENT_S if live else PATIENCE_S)
        return since is None or now - since < patience_s

    def _bound(self, peer: Peer) -> float:
        """How far this node lets the merge go. A recording is never too slow to wait for."""
        progress_ns = -math.inf if peer.progress_ns is None else peer.progress_ns
        return max(progress_ns, self._overdue_ns) if self._live[peer.name] else progress_ns

    def _release_before(self, limit_ns: float) -> list[Digits]:
        due = []
        while self._held and (self._held[0][0] < limit_ns or len(self._held) > MAX_HELD):
            order_ns, node, _, _, measurement = heapq.heappop(self._held)
            self.peers[node].held -= 1
            limit_ns = max(limit_ns, order_ns)
            due.append(measurement)
        if limit_ns > (-math.inf if self.horizon_ns is None else self.horizon_ns):
            self.horizon_ns = int(limit_ns)
        return due
