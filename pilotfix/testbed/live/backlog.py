"""The bounded queue between a thread that makes blocks and one that may be slower."""

import threading
from collections import deque
from collections.abc import Iterator

from pilotfix.core.records import Block, Event
from pilotfix.testbed.live.reserve import Reserve

_MAX_EVENTS = 1000  # in case a radio that gives no samples complains without pause
_LARGEST_RESERVE = 1 << 28  # bytes


class Backlog:
    """Holds up to `capacity` samples, and always at least one block.

    Once full, it takes nothing more until it is empty. A slow consumer thus gets long unbroken
    runs with one gap between them, not a scatter of blocks too short to hold a pilot. Blocks keep
    their counter values, so the gap shows as a jump.
    """

    def __init__(self, capacity: int, overflow: Event) -> None:
        """`overflow` is queued wherever blocks begin to be dropped."""
        self.dropped = 0  # blocks
        self._capacity, self._overflow = capacity, overflow
        self._dropping = False
        self._items: deque[Block | Event] = deque()
        self._samples = self._events = 0
        self.closed = False
        self._changed = threading.Condition()
        self._reserve, self._at_hand = Reserve(0), 0

    def reserve(self, sample_bytes: int, at_hand: int) -> None:
        """Before any block: set memory aside for what waits beyond the bytes that are `at_hand`."""
        self._at_hand = at_hand
        self._reserve = Reserve(min(self._capacity * sample_bytes, _LARGEST_RESERVE))

    def put(self, item: Block | Event, wait: bool = False) -> None:
        """With `wait`, a block waits for room instead of being dropped."""
        with self._changed:
            if isinstance(item, Event):
                if self._events >= _MAX_EVENTS:
                    return
                self._events += 1
            else:
                count = len(item.samples)
                if wait:
                    self._changed.wait_for(lambda: self.closed or self._has_room(count))
                was_dropping, self._dropping = self._dropping, not self._has_room(count)
                if self._dropping:
                    self.dropped += 1
                    if not was_dropping:
                        self.put(self._overflow)
                    return
                self._samples += count
                if len(self._items) * item.samples.nbytes > self._at_hand:
                    item = self._reserve.hold(item)
            self._items.append(item)
            self._changed.notify_all()

    def close(self) -> None:
        """Nothing more will come. What is queued can still be taken."""
        with self._changed:
            self.closed = True
            self._changed.notify_all()

    def __iter__(self) -> Iterator[Block | Event]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._items or self.closed)
                if not self._items:
                    return
                item = self._items.popleft()
                if isinstance(item, Event):
                    self._events -= 1
                else:
                    self._samples -= len(item.samples)
                    item = self._reserve.release(item)
                self._changed.notify_all()
            yield item

    def _has_room(self, count: int) -> bool:
        fits = self._samples + count <= self._capacity
        return self._samples == 0 or (fits and not self._dropping)
