"""A node's SigMF recording, written by a thread of its own so that no disk delays the radio."""

import bisect
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block, Event
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.radio.protocol import RadioInfo, duration_ns
from pilotfix.radio.recordings.sigmf_writer import SigmfWriter
from pilotfix.session import Waveform
from pilotfix.testbed.live.backlog import Backlog
from pilotfix.testbed.live.notices import DISK_FULL

_SLOW_DISK = "The disk fell behind, so the recording has a gap. Record bursts only."


class Recorder:
    """A live radio's blocks are dropped if the disk is too slow. Any other source waits."""

    def __init__(
        self,
        path: Path,
        info: RadioInfo,
        node: str,
        capacity: int,
        tell: Callable[[Event], None],
    ) -> None:
        self._writer = SigmfWriter(path, info)
        self._backlog = Backlog(capacity, Event(node, "slow-disk", _SLOW_DISK, "problem"))
        self._node, self._tell, self._wait = node, tell, not info.live
        self._unwritten = 0
        self._thread = threading.Thread(target=self._write, name="recorder", daemon=True)
        self._thread.start()

    @property
    def dropped(self) -> int:
        """Blocks that are missing from the recording."""
        return self._backlog.dropped + self._unwritten

    def write(self, block: Block) -> None:
        self._backlog.put(block, self._wait)

    def close(self) -> None:
        self._backlog.close()
        self._thread.join()
        self._writer.close()

    def _write(self) -> None:
        for item in self._backlog:
            if isinstance(item, Event):
                self._tell(item)
            elif self._unwritten:
                self._unwritten += 1
            else:
                try:
                    self._writer.write(item)
                except PilotfixError as error:
                    self._unwritten = 1
                    self._tell(Event(self._node, DISK_FULL, str(error), "problem"))


class BurstCutter:
    """Passes on only the samples that channel estimates were made of, and a margin around them."""

    def __init__(self, waveform: Waveform, sink: Callable[[Block], None]) -> None:
        self._rate, self._margin = waveform.sample_rate_hz, waveform.fft_size // 2
        self._sink = sink
        self._reach = waveform.burst_samples + self._margin  # how early a span may start
        self._blocks: deque[Block] = deque()  # in which a pilot may yet be reported
        self._wanted: list[tuple[int, int, int]] = []  # epoch, first counter value, stop

    def want(self, estimate: ChannelEstimate) -> None:
        assert estimate.span is not None and estimate.epoch is not None
        first, stop = estimate.span
        bisect.insort(self._wanted, (estimate.epoch, first - self._margin, stop + self._margin))

    def feed(self, block: Block, settled_index: int) -> None:
        """Call it after `want` for the block's pilots. None before `settled_index` is to come."""
        self._blocks.append(block)
        while self._blocks and (
            block.ends_run
            or self._blocks[0].epoch != block.epoch
            or self._blocks[0].stop + self._reach <= settled_index
        ):
            self._cut(self._blocks.popleft())

    def flush(self) -> None:
        while self._blocks:
            self._cut(self._blocks.popleft())

    def _cut(self, block: Block) -> None:
        done = 0  # users may send at once, and no sample is written twice
        for epoch, first, stop in self._wanted:
            start, end = max(first - block.index, done), stop - block.index
            if epoch == block.epoch and start < min(end, len(block.samples)):
                done = end
                time_ns = block.host_time_ns
                if time_ns is not None:
                    time_ns += duration_ns(start, self._rate)
                # A copy, so that a short piece in the queue does not keep a long block alive.
                samples = block.samples[start:end].copy()
                self._sink(
                    replace(block, samples=samples, index=block.index + start, host_time_ns=time_ns)
                )
        self._wanted = [w for w in self._wanted if (w[0], w[2]) > (block.epoch, block.stop)]
