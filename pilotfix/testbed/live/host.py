"""The fusion host: messages in; fixes out to subscribers, the dashboard and the result folder."""

import gc
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, Measurement, Pose, Residual
from pilotfix.core.status import NodeStatus
from pilotfix.core.time import NS_PER_S
from pilotfix.files.digits import Digits
from pilotfix.files.output import claim_outputs
from pilotfix.network.inbox import Inbox
from pilotfix.network.merge import Merge
from pilotfix.network.messages import BadMessage, Message, Reason
from pilotfix.network.publisher import Publisher
from pilotfix.network.wall_clocks import WallClocks
from pilotfix.session import Session
from pilotfix.testbed.live.notices import DISK_FULL, Throttle, disk_full
from pilotfix.testbed.live.restart import Memory, set_aside, was_hosted
from pilotfix.testbed.live.source import is_live
from pilotfix.testbed.live.stopping import Stop
from pilotfix.testbed.methods import open_fusion
from pilotfix.testbed.results import RESULT_FILES, Record, ResultWriter, Summary, session_inputs
from pilotfix.views.dashboard.server import Dashboard

_TICK_S = 0.25  # between statuses, receipts and flushes
_POLL_S = 0.02
_BATCH = 100  # messages taken in before any is fused


@dataclass(frozen=True, kw_only=True)
class HostOptions:
    force: bool = False
    dashboard_port: int | None = None
    supervising: bool = False  # it starts the nodes itself, so any free port will do


class Host:
    """Within a `with` block, call `serve`. `show` gets every event."""

    def __init__(
        self, session: Session, folder: Path, options: HostOptions, show: Callable[[Event], None]
    ) -> None:
        self.stop = Stop()
        self.rejected: Counter[Reason] = Counter()
        self._session, self._folder, self._options, self._show = session, folder, options, show
        self._live = {name: is_live(node) for name, node in session.nodes.items()}
        max_wait_s = session.network.max_wait_s
        self._merge = Merge(self._live, max_wait_s)
        self._wall_clocks = WallClocks(min(session.periods_s, default=0.1) / 4, max_wait_s)
        self._fusion = open_fusion(session)
        self._throttle = Throttle()
        self._dashboard: Dashboard | None = None
        self._next_tick = 0.0
        self._fused_ns: int | None = None  # the time of the latest measurement

    def __enter__(self) -> Self:
        session, options, network = self._session, self._options, self._session.network
        resumes = not (options.force or options.supervising) and was_hosted(self._folder)
        claim_outputs([self._folder / name for name in RESULT_FILES], options.force or resumes)
        self._memory = Memory(session, self._folder, resumes)
        self._fusion.warm_up()
        gc.freeze()  # a collection that walked all of Numba would hold up a fix
        any_port = {
            key: options.supervising and key not in network.model_fields_set
            for key in ("port", "publish_port")
        }
        with ExitStack() as stack:
            inbox = Inbox(network, session.nodes, session.users, any_port["port"])
            self.inbox = stack.enter_context(closing(inbox))
            publisher = Publisher(network, any_port["publish_port"])
            self.publisher = stack.enter_context(closing(publisher))
            if options.dashboard_port is not None:
                self._dashboard = stack.enter_context(Dashboard(session, options.dashboard_port))
            earlier = set_aside(self._folder) if resumes else None
            command = "run" if options.supervising else "host"
            self._results = ResultWriter(
                self._folder,
                session,
                command=command,
                inputs=session_inputs(session),
                as_digits=True,
            )
            stack.enter_context(self.stop.on_signals())
            stack.callback(self._finish)
            if earlier:
                self._emit([Event("host", "restarted", f"The earlier results are in {earlier}.")])
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def serve_alone(self, duration_s: float | None) -> None:
        """Work until stopped, for so long, or until every node has played its recording."""
        end = time.monotonic() + (duration_s or math.inf)
        self.serve(
            lambda: (
                self.stop.requested or (now := time.monotonic()) > end or self._merge.finished(now)
            )
        )

    def serve(self, until: Callable[[], bool]) -> None:
        """Work until the condition holds and no message is waiting."""
        while True:
            over = until()
            taken = self._take_in()
            now = time.monotonic()
            self._fuse(self._merge.release(now))
            for event in self._merge.take_events():
                self._fault(event)
            if now >= self._next_tick:
                self._next_tick = now + _TICK_S
                self._tick(now)
            if over and taken < _BATCH:
                return

    @property
    def addresses(self) -> str:
        text = f"Nodes send to {self.inbox.url}, and fixes are published on {self.publisher.url}."
        return f"{text}\nThe dashboard is at {self._dashboard.url}" if self._dashboard else text

    @property
    def summary(self) -> Summary:
        return self._results.summary

    def progress_s(self, node: str) -> float | None:
        """The time up to which a node has measured, or None before its first samples."""
        progress_ns = self._merge.peers[node].progress_ns
        return None if progress_ns is None else progress_ns / NS_PER_S

    def node_ended(self, node: str, trouble: str | None) -> None:
        """Stop waiting for a node whose process is known to have ended."""
        self._merge.peers[node].gone = True
        if trouble:
            self._emit([Event(node, "ended", trouble, "problem")])

    def check_results(self) -> None:
        """Raise if the result folder, now closed, is not what the user asked for."""
        if self.summary.events[DISK_FULL]:
            raise PilotfixError(
                self._folder,
                "some results are incomplete, because writing failed.",
                "What the files hold is valid. Free some space before the next run.",
            )

    def check_heard(self) -> None:
        """Raise if the time ran out with no measurement. A user who stops it needs no telling."""
        if self.summary.measurements or self.stop.requested:
            return
        if any(peer.heard_at is not None for peer in self._merge.peers.values()):
            raise PilotfixError(
                self._session.place,
                "no node found a pilot.",
                "Check the users' pilots and the waveform, and try `pilotfix doctor` on it.",
            )
        raise PilotfixError(
            self._session.place,
            "no node reached the host.",
            "Start `pilotfix node` for each, with the same network settings and keys.",
        )

    def _take_in(self) -> int:
        for taken in range(_BATCH):
            try:
                if (message := self.inbox.receive(0.0)) is not None:
                    self._accept(message, queued=True)
                elif not taken and (message := self.inbox.receive(_POLL_S)) is not None:
                    self._accept(message, queued=False)
                else:
                    return taken
            except BadMessage as refusal:
                self._refuse("message", refusal)
        return _BATCH

    def _refuse(self, what: str, refusal: BadMessage) -> None:
        self.rejected[refusal.reason] += 1
        self._fault(Event("host", refusal.reason, f"A {what} was dropped: {refusal}.", "problem"))

    def _accept(self, message: Message, queued: bool) -> None:
        if self._live[message.node]:
            self._emit(self._wall_clocks.check(message, time.time_ns(), queued))
        if not self._merge.add(message, time.monotonic()):
            return
        for fault in message.dropped:
            self._refuse(f"measurement of {message.node}", BadMessage("malformed", fault))
        if isinstance(message.record, Event):
            self._emit([message.record])
        elif isinstance(message.record, NodeStatus):
            self.inbox.answer(message.node, self._merge.receipt(message.node))

    def _fuse(self, due: list[Digits]) -> None:
        if due:
            if self._fused_ns is None:
                self._recall()
            self._fused_ns = due[-1].order_ns
        # With nobody in a hurry, pilots are closed exactly as a replay closes them.
        hurry = any(self._live.values())
        try:
            # Fusing what the log will hold makes `fuse` on that log give the same track.
            until_ns = self._merge.horizon_ns if hurry else None
            self._emit(self._fusion.take(due, until_ns, in_order=not hurry))
        finally:
            self._log(due)
        if hurry:
            self._fusion.idle()

    def _log(self, fused: list[Digits]) -> None:
        for each in fused:
            try:
                self._results.write_digits(each)
            except OSError as error:
                self._fault(disk_full("host", error))
            if self._dashboard:
                self._dashboard.offer(each)
        for node, each in {each.node: each for each in fused}.items():
            peer, time_ns = self._merge.peers[node], each.host_time_ns
            if self._live[node] and not peer.reported.lockstep and time_ns is not None:
                peer.latency_s = (time.time_ns() - time_ns) / NS_PER_S

    def _recall(self) -> None:
        """Only now that the nodes have spoken is it known whether they have run on."""
        learnt, events = self._memory.recall(self._starts)
        if learnt is not None:
            self._fusion = open_fusion(self._session, learnt)
        self._emit(events)

    def _remember(self, now: bool = False) -> None:
        if self._fused_ns is not None:
            with self._on_disk():
                self._memory.save(self._fusion, self._starts, self._fused_ns, now)

    @property
    def _starts(self) -> dict[str, int]:
        peers = self._merge.peers.values()
        return {peer.name: peer.start for peer in peers if peer.heard_at is not None}

    def _tick(self, now: float) -> None:
        for name, peer in self._merge.peers.items():
            self.inbox.answer(name, self._merge.receipt(name))
            self._offer(replace(peer.status(now), pose=self.summary.last_poses.get(name)))
        self._emit(self._throttle.due(now))
        self._remember()
        with self._on_disk():
            self._results.flush()

    def _finish(self) -> None:
        try:
            self._fuse(self._merge.flush())
            self._remember(now=True)
            self._emit(self._fusion.flush())
            self._tick(time.monotonic())
            self._emit([*self._throttle.due(math.inf), *self._totals()])
        finally:  # a filter that has failed may do so again
            with self._on_disk():
                self._results.close()

    def _totals(self) -> Iterator[Event]:
        for name, peer in self._merge.peers.items():
            if drops := str(peer.status(time.monotonic()).drops):
                yield Event(name, "drops", f"Drops since the node started, by stage: {drops}.")
            if name not in self.summary.measurements:
                yield Event(name, "no-pilot", "No measurement came from the node.", "problem")
        if rejected := ", ".join(f"{reason} {count}" for reason, count in self.rejected.items()):
            yield Event("host", "rejected", f"Messages dropped in all: {rejected}.")

    def _fault(self, event: Event) -> None:
        """For an event that may come very often."""
        self._emit(self._throttle.admit(event, time.monotonic()))

    def _emit(self, records: Iterable[Record]) -> None:
        for record in records:
            self._offer(record)
            if isinstance(record, Event):
                self._show(record)
            try:  # as `_on_disk`, which is too slow for every record
                self._results.write(record)
            except OSError as error:
                self._fault(disk_full("host", error))

    def _offer(self, record: Record | NodeStatus) -> None:
        # A subscriber to all topics expects no new one, so poses and residuals are not published.
        if not isinstance(record, Measurement | Pose | Residual):
            self.publisher.offer(record)
        if self._dashboard:
            self._dashboard.offer(record)

    @contextmanager
    def _on_disk(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._fault(disk_full("host", error))
