"""A node's work when other software makes its channel estimates."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from pilotfix.core.records import Event, RawEstimate
from pilotfix.core.time import NS_PER_S, PS_PER_NS, PS_PER_S
from pilotfix.radio.timing import HostClock
from pilotfix.sources.estimate_messages import as_recorded
from pilotfix.sources.protocol import Source
from pilotfix.testbed.live.notices import disk_full
from pilotfix.testbed.live.stopping import Stop

_STALL_S = 2.0
# A live source's latency varies. The host waits out twice the most by which it has lately risen.
_FIRST_JITTER_NS, _LONGEST_JITTER_NS, _JITTER_MEMORY_NS = 25e6, 0.25e9, 30e9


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
        self._jitter_ns = _FIRST_JITTER_NS

    @property
    def progress_ns(self) -> int | None:
        """A time, as `Measurement.order_ns` counts it, before which no pilot is still to come."""
        if self._last is None:
            return None
        if not self._live:  # nobody is in a hurry
            return _order_ns(self._last) - NS_PER_S
        silence_ns = time.monotonic_ns() - self._came_ns
        return _order_ns(self._last) + silence_ns - round(2 * self._jitter_ns)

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
        last, silence_ns = self._last, time.monotonic_ns() - self._came_ns
        estimate = replace(estimate, epoch=estimate.epoch + self._first_epoch)
        step_ns = None  # by the source's own clock, if that has run on
        if last and last.epoch == estimate.epoch and estimate.time_ps > last.time_ps - PS_PER_S:
            step_ns = (estimate.time_ps - last.time_ps) // PS_PER_NS
        if self._live and estimate.host_time_ns is None:
            runs_on = step_ns is not None and step_ns < silence_ns + NS_PER_S
            estimate = replace(estimate, host_time_ns=self._host_time_ns(estimate, runs_on))
        if last:
            later_ns = max(_order_ns(estimate) - _order_ns(last), 0)
            self.air_s += (later_ns if step_ns is None else step_ns) / NS_PER_S
            kept_ns = self._jitter_ns * math.exp(-silence_ns / _JITTER_MEMORY_NS)
            self._jitter_ns = min(max(kept_ns, silence_ns - later_ns), _LONGEST_JITTER_NS)
        self._last, self._came_ns = estimate, self._came_ns + silence_ns
        return estimate

    def _host_time_ns(self, estimate: RawEstimate, clock_runs_on: bool) -> int:
        time_ns, now_ns = estimate.time_ps // PS_PER_NS, time.time_ns()
        if self._clock is None or not clock_runs_on:
            self._clock = HostClock(NS_PER_S, time_ns, now_ns)
        self._clock.observe(time_ns, now_ns)
        return self._clock.time_ns(time_ns)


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
