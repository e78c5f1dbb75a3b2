"""The time that all emulated radios share."""

import threading
import time

from pilotfix.core.time import NS_PER_S

_LEAD_S = 0.01  # by which one reader may be ahead of another in lockstep
_CATCH_UP_S = 0.05  # of lost time that lockstep makes up for


class Air:
    """Simulated time in seconds. It starts when a radio first streams.

    Normally it follows the host's clock, and a reader that falls behind loses samples. In
    lockstep it waits for the slowest radio that is streaming, so nothing is lost on a busy
    machine. It then runs at up to `speed` times real time, once `wait_for` radios have started.
    """

    def __init__(self, lockstep: bool = False, speed: float = 1.0, wait_for: int = 0) -> None:
        self.lockstep = lockstep
        self._speed, self._wait_for = (speed, wait_for) if lockstep else (1.0, 0)
        self._changed = threading.Condition()
        self._positions: dict[object, float] = {}  # of the radios that are streaming
        self._seen: set[object] = set()
        self._started_s: float | None = None  # on the monotonic clock
        self._reached_s = 0.0
        self._origin_ns = time.time_ns()
        self._closed = False

    @property
    def time_s(self) -> float:
        if self.lockstep or self._started_s is None:
            return self._reached_s
        return time.monotonic() - self._started_s

    @property
    def started(self) -> bool:
        return self._started_s is not None

    def host_time_ns(self, time_s: float) -> int:
        """The time of day. In lockstep it stands in for the host's."""
        return self._origin_ns + round(time_s * NS_PER_S)

    def start(self) -> None:
        with self._changed:
            if self._started_s is None:
                self._origin_ns, self._started_s = time.time_ns(), time.monotonic()

    def move(self, reader: object, time_s: float | None) -> None:
        """Note how far a radio has read, or with None that it has stopped."""
        with self._changed:
            if time_s is None:
                self._positions.pop(reader, None)
            else:
                self._positions[reader] = time_s
                self._seen.add(reader)
                self.start()
            self._reached_s = max(self._reached_s, min(self._positions.values(), default=0.0))
            self._changed.notify_all()

    def wait(self, reader: object, time_s: float) -> None:
        """Until this radio may have the samples up to `time_s`."""
        with self._changed:
            if self.lockstep:
                self._changed.wait_for(lambda: self._closed or self._has_turn(reader))
            assert self._started_s is not None
            late_s = time.monotonic() - self._started_s - time_s / self._speed
            if self.lockstep and late_s > _CATCH_UP_S:
                self._started_s += late_s - _CATCH_UP_S
            if self._closed:
                raise ConnectionAbortedError
        time.sleep(max(-late_s, 0))

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _has_turn(self, reader: object) -> bool:
        ahead_s = self._positions.get(reader, 0.0) - min(self._positions.values(), default=0.0)
        return len(self._seen) >= self._wait_for and ahead_s <= _LEAD_S
