"""A node's work when other software makes its channel estimates."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from pilotfix.core.records import Event, RawEstimate
from pilotfix.core.time import NS_PER_S, PS_PER_NS
from pilotfix.radio.timing import HostClock
from pilotfix.sources.estimate_messages import as_recorded
from pilotfix.sources.protocol import Source
from pilotfix.testbed.live.notices import disk_full
from pilotfix.testbed.live.stopping import Stop

_STALL_S = 2.0
_DISORDER_NS = 20_000_000  # by which a live source's latency may vary


class EstimateReader:
    """What a source gives until it ends, `duration_s` is over, or `stop` is asked.

    A live source's estimates get a host time if they have none, and epochs from `first_epoch` on.
    """

    def __init__(
        self, source: Source, node: str, duration_s: float | None, stop: Stop, first_epoch: int
    ) -> None:
        """`first_epoch` is 0 unless the source is live."""
        self.air_s = 0.0  # since the first estimate
        self._source, self._node, self._duration_s, self._stop = source, node, duration_s, stop
        self._first_epoch, self._live = first_epoch, bool(first_epoch)
        self._last: RawEstimate | None = None
        self._came_ns = time.monotonic_ns()  # when it did
        self._clock: HostClock | None = None

    @property
    def progress_ns(self) -> int | None:
        """A time, as `Measurement.order_ns` counts it, before which no pilot is still to come."""
        if self._last is None:
            return None
        if not self._live:  # nobody is in a hurry
            return _order_ns(self._last) - NS_PER_S
        return _order_ns(self._last) + time.monotonic_ns() - self._came_ns - _DISORDER_NS

    def __iter__(self) -> Iterator[RawEstimate | Event | None]:
        began = quiet_since = time.monotonic()
        for item in self._source:
            now, spent_s = time.monotonic(), 0.0
            if isinstance(item, RawEstimate):
                item, quiet_since = self._placed(item), now
            elif self._live and now - quiet_since > _STALL_S:
                spent_s, quiet_since = now - began, now  # a silent source has no air time to count
                yield Event(self._node, "stall", "No channel estimates are coming.")
            if self._stop.requested or max(self.air_s, spent_s) >= (self._duration_s or math.inf):
                return
            yield item if isinstance(item, RawEstimate | Event) else None

    def _placed(self, estimate: RawEstimate) -> RawEstimate:
        last, time_ns = self._last, estimate.time_ps // PS_PER_NS
        estimate = replace(estimate, epoch=estimate.epoch + self._first_epoch)
        if self._live and estimate.host_time_ns is None:
            step_ns = time_ns - last.time_ps // PS_PER_NS if last else 0
            silence_ns = time.monotonic_ns() - self._came_ns
            same_clock = last and last.epoch == estimate.epoch
            if not (self._clock and same_clock and -NS_PER_S < step_ns < silence_ns + NS_PER_S):
                self._clock = HostClock(NS_PER_S, time_ns, time.time_ns())
            self._clock.observe(time_ns, time.time_ns())
            estimate = replace(estimate, host_time_ns=self._clock.time_ns(time_ns))
        if last is not None:
            by_own_clock_ns = time_ns - last.time_ps // PS_PER_NS
            own = last.epoch == estimate.epoch and by_own_clock_ns > -NS_PER_S
            self.air_s += (
                by_own_clock_ns if own else max(_order_ns(estimate) - _order_ns(last), 0)
            ) / NS_PER_S
        self._last, self._came_ns = estimate, time.monotonic_ns()
        return estimate


class EstimateRecorder:
    """Writes each estimate as it comes. They are small, so no thread is needed."""

    def __init__(self, path: Path, node: str, tell: Callable[[Event], None]) -> None:
        self._file, self._node, self._tell = path.open("wb", buffering=0), node, tell

    def write(self, estimate: RawEstimate) -> None:
        whole = self._file.tell()
        try:
            rest = as_recorded(estimate)
            while rest:
                rest = rest[self._file.write(rest) :]
        except (ValueError, TypeError):  # it is unfit, and was counted as such
            pass
        except OSError as error:
            self._file.truncate(self._file.seek(whole))
            self._tell(disk_full(self._node, error))

    def close(self) -> None:
        self._file.close()


def _order_ns(estimate: RawEstimate) -> int:
    host_time_ns = estimate.host_time_ns
    return estimate.time_ps // PS_PER_NS if host_time_ns is None else host_time_ns
