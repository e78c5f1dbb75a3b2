"""The part of an unbroken run of samples that a receiver still needs."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.records import Block
from pilotfix.core.time import NS_PER_S


class SampleRun:
    """Blocks that follow each other without a gap, addressed by the sample counter."""

    def __init__(self, block: Block) -> None:
        self._blocks = deque([block])
        self.first = block.index
        self.stop = block.stop
        self.epoch = block.epoch
        self.ended = block.ends_run

    def continues_with(self, block: Block) -> bool:
        return not self.ended and (block.epoch, block.index) == (self.epoch, self.stop)

    def append(self, block: Block) -> None:
        self._blocks.append(block)
        self.stop, self.ended = block.stop, block.ends_run

    def forget_before(self, index: int) -> None:
        while len(self._blocks) > 1 and self._blocks[0].stop <= index:
            self._blocks.popleft()
        self.first = self._blocks[0].index

    def take(self, first: int, stop: int) -> NDArray[Any]:
        """Those of the samples from `first` to `stop` that exist, shape (samples, ports, 2)."""
        parts = [
            block.samples[max(first - block.index, 0) : stop - block.index]
            for block in self._blocks
            if block.index < stop and block.stop > first
        ]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts) if parts else self._blocks[0].samples[:0]

    def host_time_ns(self, index: int, sample_rate_hz: float) -> int | None:
        """The host's time at a sample, counted on from the stamp of the block that holds it."""
        block = next((block for block in self._blocks if block.stop > index), self._blocks[-1])
        if block.host_time_ns is None:
            return None
        return block.host_time_ns + round((index - block.index) * NS_PER_S / sample_rate_hz)
