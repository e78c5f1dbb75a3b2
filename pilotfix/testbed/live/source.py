"""A radio's output as a node takes it: for a set time, and never held up if it is live."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from pilotfix.core.records import Block, Event
from pilotfix.core.time import NS_PER_S
from pilotfix.radio.protocol import Radio
from pilotfix.radio.timing import HostClock
from pilotfix.session import Node
from pilotfix.session.sections.radios import is_stream
from pilotfix.testbed.live.backlog import Backlog
from pilotfix.testbed.live.reserve import warm_heap
from pilotfix.testbed.live.stopping import Stop

_BEHIND_S, _BEHIND_BLOCKS = 0.015, 3  # a reader later than both is not just jittering
_CATCHING_UP_S = 0.1  # about what a device can queue


def is_live(node: Node) -> bool:
    """Whether its data come as they happen. A host's session need not name the radios."""
    return node.radio is None or is_stream(node.radio)


class AirTime:
    """Seconds since the first sample: by the counter, and by host time from epoch to epoch."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._rate = sample_rate_hz
        self._last: Block | None = None
        self.seconds = 0.0  # at the start of the latest block

    def advance(self, block: Block) -> float:
        if (last := self._last) is not None:
            if block.epoch == last.epoch:
                self.seconds += (block.index - last.index) / self._rate
            else:
                passed_s = ((block.host_time_ns or 0) - (last.host_time_ns or 0)) / NS_PER_S
                self.seconds += max(passed_s, len(last.samples) / self._rate)
        self._last = block
        return self.seconds


def read_radio(
    radio: Radio, duration_s: float | None, stop: Stop, first_epoch: int
) -> Iterator[Block | Event]:
    """What the radio gives until it ends, `duration_s` of air time is over, or `stop` is asked."""
    rate, began = radio.info.sample_rate_hz, time.monotonic()
    air = AirTime(rate)
    while not stop.requested and (item := radio.read()) is not None:
        if isinstance(item, Event):
            yield item
            # A radio that has stalled has no air time to count.
            if duration_s and item.kind == "stall" and time.monotonic() - began > duration_s:
                return
            continue
        block = replace(item, epoch=item.epoch + first_epoch) if first_epoch else item
        if duration_s:
            left = round((duration_s - air.advance(block)) * rate)
            if left <= len(block.samples):
                if left > 0:
                    yield replace(block, samples=block.samples[:left], ends_run=True)
                return
        yield block


def copied_to(
    sink: Callable[[Block], None], items: Iterator[Block | Event]
) -> Iterator[Block | Event]:
    for item in items:
        if isinstance(item, Block):
            sink(item)
        yield item


class RightOfWay:
    """Holds estimation back while the reader is behind the radio.

    A search for pilots takes all the time that it can get, and on shared cores the reader queues
    behind it. It has the backlog to fall back on, and the reader has only the device's buffer. A
    lower priority would not do: a thread that is left waiting for a core may hold the GIL.
    """

    def __init__(
        self, sample_rate_hz: float, now_ns: Callable[[], int] = time.monotonic_ns
    ) -> None:
        self._rate, self._now_ns = sample_rate_hz, now_ns
        self._clock: tuple[int, HostClock] | None = None  # with its epoch
        self.clear = threading.Event()
        self.clear.set()

    def note(self, block: Block) -> None:
        """For the reader, as each block comes."""
        now_ns, known = self._now_ns(), self._clock
        if known is None or known[0] != block.epoch:
            known = self._clock = block.epoch, HostClock(self._rate, block.stop, now_ns)
        late_s, block_s = known[1].observe(block.stop, now_ns), len(block.samples) / self._rate
        if late_s > max(_BEHIND_S, _BEHIND_BLOCKS * block_s):
            self.clear.clear()
        elif late_s < max(_BEHIND_S / _BEHIND_BLOCKS, block_s):
            self.clear.set()

    def give(self, items: Iterator[Block | Event]) -> Iterator[Block | Event]:
        """For estimation: the same items, each once the reader has caught up."""
        for item in items:
            if not self.clear.wait(_CATCHING_UP_S):  # then it is the link that has become slower
                self._clock = None
                self.clear.set()
            yield item


def read_ahead(
    items: Iterator[Block | Event], backlog: Backlog, wait: bool, stop: Stop
) -> Iterator[Block | Event]:
    """The same items, drawn by another thread. Unless it may `wait`, a full backlog drops some."""
    failures: list[Exception] = []

    def draw() -> None:
        try:
            warm_heap()
            for item in items:
                backlog.put(item, wait)
        except Exception as error:
            failures.append(error)
        finally:
            backlog.close()

    thread = threading.Thread(target=draw, name="reader", daemon=True)
    thread.start()
    try:
        yield from backlog
    finally:
        if not backlog.closed:
            stop.requested = True
            backlog.close()
        thread.join(timeout=10)
    if failures:
        raise failures[0]
