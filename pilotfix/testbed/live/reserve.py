"""Memory that is set aside, so that a live radio's reader never waits for fresh pages."""

from collections import deque
from dataclasses import replace

import numpy as np

from pilotfix.core.records import Block

HEAP_BYTES = 30 << 20  # just under the largest array that glibc will take from its heap


def warm_heap() -> None:
    """Have this thread's heap keep pages for some blocks, rather than return and touch them anew.

    glibc keeps up to twice the size of the largest array that has been freed. Others ignore this.
    """
    np.empty(HEAP_BYTES, np.uint8)
    np.ones(HEAP_BYTES, np.uint8)


class Reserve:
    """A ring of pages for blocks that have to wait.

    A queue that grows takes fresh pages, and on a virtual machine touching those can be slower than
    the radio. The reader would then fall behind just when estimation has.
    """

    def __init__(self, size: int) -> None:
        """In bytes."""
        self._memory = np.ones(size, np.uint8)
        self._held: deque[tuple[Block, int, int]] = deque()  # each with the span of its bytes

    def hold(self, block: Block) -> Block:
        """The block with its samples in here, or as it was if they do not fit."""
        samples = block.samples
        if (first := self._room(samples.nbytes)) is None:
            return block
        strides = np.empty_like(samples).strides  # another order of axes would be slow to copy
        copy = np.ndarray(samples.shape, samples.dtype, self._memory, first, strides)
        copy[...] = samples
        self._held.append((block := replace(block, samples=copy), first, first + samples.nbytes))
        return block

    def release(self, block: Block) -> Block:
        """The block with samples of its own again. Those that were held must come in order."""
        if not self._held or self._held[0][0] is not block:
            return block
        self._held.popleft()
        return replace(block, samples=block.samples.copy("K"))

    def _room(self, size: int) -> int | None:
        oldest, end = (self._held[0][1], self._held[-1][2]) if self._held else (0, 0)
        if end <= oldest and self._held:  # the ring has wrapped
            return end if end + size <= oldest else None
        if end + size <= len(self._memory):
            return end
        return 0 if size <= oldest else None
