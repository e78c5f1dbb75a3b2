"""Everything that leaves a node: messages to the host, its own logs, and the console."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from pilotfix.core.records import Event, Measurement
from pilotfix.core.status import NodeStatus
from pilotfix.files import logs
from pilotfix.network.columns import MOST_ROWS, Columns
from pilotfix.network.messages import COLUMNS_VERSION, MAX_TEXT, Sent
from pilotfix.network.uplink import Uplink
from pilotfix.session import Session
from pilotfix.testbed.live.folder import NodeFiles
from pilotfix.testbed.live.notices import DISK_FULL, Throttle, disk_full
from pilotfix.testbed.live.stopping import Stop

_MAX_HELD = 2000  # measurements at the host, beyond which a recording pauses
_HOST_SILENT_S = 3.0


class Reporter:
    """A live node never waits for the host. One that plays a recording waits, and loses nothing.

    `fault` and `heartbeat` never wait, and any thread may call them.
    """

    def __init__(
        self, session: Session, node: str, start: int, stop: Stop, show: Callable[[Event], None]
    ) -> None:
        self.patient = False  # set once the source is known not to be live
        self.unsent = 0  # measurements
        self.disk_failed = False
        self._uplink = Uplink(session.network, node, start)
        self._node, self._stop, self._show = node, stop, show
        self._address = f"{session.network.address}:{session.network.port}"
        self._lock = threading.RLock()
        self._throttle = Throttle()
        self._logs: dict[type, logs.LogWriter[Any]] = {}
        self._host_silent = False

    def open_logs(self, files: NodeFiles) -> None:
        self._logs = {
            Measurement: logs.LogWriter(files.measurements, logs.MEASUREMENTS),
            Event: logs.LogWriter(files.events, logs.EVENTS),
        }

    def measurements(self, measurements: list[Measurement], progress_ns: int | None = None) -> None:
        """Those of one block. `progress_ns` is a promise as in `progress`, for what comes after."""
        as_columns = self._uplink.receipt.reads >= COLUMNS_VERSION
        size = MOST_ROWS if as_columns else 1
        for first in range(0, len(measurements), size):
            part, is_last = measurements[first : first + size], first + size >= len(measurements)
            sent = Columns.of(part) if as_columns else logs.as_logged(part[0])
            if not self._send(sent, progress_ns if is_last else None):
                self.unsent += len(part)
        for measurement in measurements:
            self._log(Measurement, measurement)

    def progress(self, order_ns: int) -> None:
        """Promise the host that no measurement from before this is still to come."""
        self._send(None, order_ns)

    def event(self, event: Event, may_wait: bool = True) -> None:
        send = self._send if may_wait else self._uplink.send
        line = "".join(letter if letter.isprintable() else " " for letter in event.text[:MAX_TEXT])
        send(replace(event, text=line))
        self._log(Event, (None, event))
        self._show(event)

    def fault(self, event: Event) -> None:
        """An event that may come very often."""
        self.disk_failed |= event.kind == DISK_FULL
        with self._lock:
            passed = self._throttle.admit(event, time.monotonic())
        for each in passed:
            self.event(each, may_wait=False)

    def heartbeat(self, status: NodeStatus) -> None:
        self._uplink.send(status)
        silent = self._uplink.unanswered_s() > _HOST_SILENT_S
        if silent != self._host_silent:
            self._host_silent = silent
            self._tell_of_host()
        self._flush(time.monotonic())

    def close(self, last: NodeStatus) -> None:
        """Finish the logs, and see the last heartbeat into the host's hands."""
        self._flush(float("inf"))
        with suppress(OSError), ExitStack() as stack:
            for log in self._logs.values():
                stack.callback(log.close)
        self._logs = {}
        sent = self._send(last)
        self._uplink.close(wait_s=sent * (30.0 if self.patient and not self._stop.requested else 2))

    def _send(self, record: Sent | None, progress_ns: int | None = None) -> bool:
        while self.patient and not self._stop.requested:
            if self._uplink.receipt.held <= _MAX_HELD and self._uplink.send(record, progress_ns):
                return True
            time.sleep(0.01)
            self._uplink.unanswered_s()
        return self._uplink.send(record, progress_ns)

    def _log(self, kind: type, row: object) -> None:
        if log := self._logs.get(kind):
            self._on_disk(lambda: log.write(row))

    def _flush(self, now: float) -> None:
        with self._lock:
            due = self._throttle.due(now)
        for event in due:
            self.event(event, may_wait=False)
        for log in self._logs.values():
            self._on_disk(log.flush)

    def _on_disk(self, action: Callable[[], None]) -> None:
        try:
            with self._lock:
                action()
        except OSError as error:
            self.fault(disk_full(self._node, error))

    def _tell_of_host(self) -> None:
        if self._host_silent:
            meanwhile = "waits" if self.patient else "keeps logging"
            text = (
                f"The host at {self._address} does not answer, so the node {meanwhile}. "
                "Start it, or check network.address, network.port and the keys."
            )
            event = Event(self._node, "no-host", text)
        else:
            event = Event(self._node, "host-found", f"The host at {self._address} answers.")
        self.event(event, may_wait=False)
