"""What the host knows of one node, from the messages it has had. Times are passed in."""

from dataclasses import replace

from pilotfix.core.records import Event
from pilotfix.core.status import NodeState, NodeStatus
from pilotfix.network.messages import Message

SILENT_S = 1.5  # six heartbeats
_SILENT_STARTING_S = 10.0  # compiling can hold up a node's heartbeat
_WINDOW = 4096  # a message further behind the newest than this is taken for a repeat


class Sequence:
    """Tells new sequence numbers from repeated ones, and counts those still missing."""

    def __init__(self, first: int) -> None:
        self._lowest, self.highest = first, first - 1
        self._seen = 0  # bit n: the number `highest` − n has come
        self._count = 0

    @property
    def missing(self) -> int:
        return self.highest - self._lowest + 1 - self._count

    def add(self, number: int) -> bool:
        """False for a repeat."""
        if number > self.highest:
            self._seen = (self._seen << min(number - self.highest, _WINDOW)) % (1 << _WINDOW)
            self.highest = number
        behind = self.highest - number
        if behind >= _WINDOW or self._seen >> behind & 1:
            return False
        self._seen |= 1 << behind
        self._lowest = min(self._lowest, number)
        self._count += 1
        return True


class Peer:
    """One node across its restarts. Methods add what the user should hear of to `events`."""

    def __init__(self, name: str, max_wait_s: float, events: list[Event]) -> None:
        self.name = name
        self.heard_at: float | None = None
        self.progress_ns: int | None = None  # every measurement before this is in, or given up
        self.held = 0  # measurements that wait to be fused
        self.late = 0
        self.gone = False  # its process is known to have ended
        self.latency_s: float | None = None
        self.reported = NodeStatus(node=name, state="waiting")
        self._max_wait_s, self._events = max_wait_s, events
        self._silent = False
        self.start = -1  # of its process, as its messages give it
        self._sequence = Sequence(0)
        self._claimed_ns: int | None = None  # the progress in the newest message
        self._lost = 0
        self._hole_since: float | None = None

    def accept(self, message: Message, now: float) -> bool:
        """Take note of a message. False if it is a repeat, or from a process since replaced."""
        if message.start != self.start:
            if message.start < self.start and not (self._silent or self.stopped):
                self._tell("stale", "A message came from an earlier start of the node.")
                return False
            self._begin(message)
        if not self._sequence.add(message.sequence):
            self._tell("duplicate", "A message came twice.")
            return False
        if self._silent:
            self._silent = False
            self._tell("back", "The node is heard again.")
        self.heard_at = now
        if message.sequence < self._sequence.highest:
            self._tell("out-of-order", "A message came out of order.")
        else:
            self._claimed_ns = message.progress_ns
            if isinstance(message.record, NodeStatus):
                self.reported = message.record
        self.check(now)
        return True

    def check(self, now: float) -> None:
        """Notice silence, and give up on messages that have been missing for too long."""
        limit_s = _SILENT_STARTING_S if self.reported.state == "starting" else SILENT_S
        if not (self._silent or self.stopped) and self.silent_s(now) > limit_s:
            self._silent = True
            self._tell("silent", "The node has gone silent.")
        if (missing := self._sequence.missing - self._lost) > 0:
            # They may yet come, and hold measurements from before the progress now claimed.
            self._hole_since = now if self._hole_since is None else self._hole_since
            if now - self._hole_since < self._max_wait_s:
                return
            self._tell("lost", f"{missing} of the node's messages never came.")
        self._lost, self._hole_since = self._sequence.missing, None
        self.progress_ns = self._claimed_ns

    @property
    def stopped(self) -> bool:
        return self.reported.state == "stopped"

    @property
    def received(self) -> int:
        return self._sequence.highest + 1

    def silent_s(self, now: float) -> float:
        return 0.0 if self.heard_at is None else now - self.heard_at

    def status(self, now: float) -> NodeStatus:
        """The node's own report, with what only the host can know."""
        drops = self.reported.drops
        return replace(
            self.reported,
            state="silent" if self._silent else self.reported.state,
            silent_s=self.silent_s(now),
            latency_s=self.latency_s,
            drops=replace(drops, network=drops.network + self._lost, late=self.late),
        )

    def _begin(self, message: Message) -> None:
        if self.heard_at is None:
            self._tell("joined", "The node has joined.")
        else:
            self.gone = False
            self._tell("restarted", "The node has restarted.")
        self.start, self._sequence = message.start, Sequence(message.sequence)
        state: NodeState = "starting" if message.progress_ns is None else "running"
        self.reported = NodeStatus(node=self.name, state=state)
        self._silent, self._lost, self._hole_since, self.late = False, 0, None, 0

    def _tell(self, kind: str, text: str) -> None:
        self._events.append(Event(self.name, kind, text))
