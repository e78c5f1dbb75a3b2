"""One emulated radio's stream of samples: its queue, its losses and its stalls."""

import random
import threading
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.records import Block
from pilotfix.radio.protocol import Radio, RadioInfo
from pilotfix.sim.emulator.air import Air

_TIMEOUT_S = 0.5  # after which a stalled device gives up on a read
_HOST_ERROR_S = 5e-4


class Source(Protocol):
    """Samples by counter value. The simulator's radios are Sources; `Played` makes any one."""

    @property
    def info(self) -> RadioInfo: ...

    def samples(self, index: int, count: int) -> NDArray[Any]:
        """Shape (count, ports, 2)."""

    def index_at(self, time_s: float) -> int: ...

    def time_at(self, index: int) -> float: ...


class Played:
    """Any Radio as a Source, from time zero. Its gaps, and all after its end, are silent."""

    def __init__(self, radio: Radio) -> None:
        self.info, self._radio = radio.info, radio
        self._block: Block | None = None
        self._start = self._stop = 0  # of that block, in this Source's counter

    def index_at(self, time_s: float) -> int:
        return round(time_s * self.info.sample_rate_hz)

    def time_at(self, index: int) -> float:
        return index / self.info.sample_rate_hz

    def samples(self, index: int, count: int) -> NDArray[Any]:
        """`index` must not step back."""
        out = np.zeros((count, self.info.ports, 2), np.float32)
        while True:
            start, stop = max(index, self._start), min(index + count, self._stop)
            if self._block is not None and start < stop:
                part = self._block.samples[start - self._start : stop - self._start]
                out[start - index : stop - index] = part
            if self._stop >= index + count or not self._advance():
                return out

    def _advance(self) -> bool:
        blocks = (item for item in iter(self._radio.read, None) if isinstance(item, Block))
        last, self._block = self._block, next(blocks, None)
        if self._block is None:
            return False
        gap = self._block.index - last.stop if last and last.epoch == self._block.epoch else 0
        self._start = self._stop + gap
        self._stop = self._start + len(self._block.samples)
        return True


class Feed:
    """Streams a Source in step with the Air, to one reader at a time."""

    def __init__(self, source: Source, air: Air) -> None:
        self.source, self.air = source, air
        self.starts: list[int] = []  # the Source's counter at the start of each stream
        self._lock = threading.Lock()
        self._index, self._capacity = max(source.index_at(0.0), 0), 0
        self._full_at: int | None = None  # where the queue ran over
        self._overflowed = False
        self._stalls: list[tuple[float, float]] = []
        self._drops: list[tuple[float, float, bool]] = []

    def stall(self, length_s: float, at_s: float | None = None) -> None:
        """Let reads time out for a while, from now or from a given time of the Air."""
        start_s = self.air.time_s if at_s is None else at_s
        with self._lock:
            self._stalls.append((start_s, start_s + length_s))

    def drop(self, length_s: float, at_s: float | None = None, flagged: bool = True) -> None:
        """Lose samples between two reads. Unless `flagged`, the device does not say so."""
        with self._lock:
            self._drops.append((self.air.time_s if at_s is None else at_s, length_s, flagged))

    @property
    def time_s(self) -> float:
        """The time of the next sample to be read."""
        return self.source.time_at(self._index)

    @property
    def host_time_ns(self) -> int:
        """The host's clock in lockstep. Like a real one's, its error is new in each stream."""
        error_s = random.Random(self.starts[-1]).uniform(0, _HOST_ERROR_S) if self.starts else 0
        return self.air.host_time_ns(self.time_s + error_s)

    def start(self, capacity: int, index: int | None = None) -> None:
        """Stream from now or from `index`, into a queue of `capacity` samples."""
        with self._lock:
            if index is None:
                index = max(self._index, self.source.index_at(self.air.time_s))
            self._index, self._capacity, self._full_at = index, capacity, None
            self.starts.append(index)
        self.air.move(self, self.time_s)

    def stop(self) -> None:
        self._capacity = 0
        self.air.move(self, None)

    def overflowed(self, clear: bool = False) -> bool:
        """The device's flag, which stays set until it is cleared."""
        with self._lock:
            self._fill_queue()
            overflowed, self._overflowed = self._overflowed, self._overflowed and not clear
            return overflowed

    def read(self, count: int) -> tuple[int, NDArray[Any]]:
        """The next samples with their counter. Raises TimeoutError during a stall."""
        with self._lock:
            self._lose_samples()
            index, now_s = self._index, self.time_s
            stalled_s = max((b - now_s for a, b in self._stalls if a <= now_s), default=0.0)
        if stalled_s > 0:
            self._pass_to(self.source.index_at(now_s + min(stalled_s, _TIMEOUT_S)) + 1)
            raise TimeoutError
        samples = self.source.samples(index, count)
        self._pass_to(index + count)
        return index, samples

    def _pass_to(self, index: int) -> None:
        self.air.wait(self, self.source.time_at(index))
        self._index = index
        self.air.move(self, self.time_s)

    def _fill_queue(self) -> None:
        if self.air.lockstep or not self._capacity or self._full_at is not None:
            return
        if self.source.index_at(self.air.time_s) > self._index + self._capacity:
            self._full_at, self._overflowed = self._index + self._capacity, True

    def _lose_samples(self) -> None:
        self._fill_queue()
        if self._full_at is not None and self._index >= self._full_at:
            self._index = max(self._index, self.source.index_at(self.air.time_s))
            self._full_at, self._overflowed = None, True
        for drop in [drop for drop in self._drops if drop[0] <= self.time_s]:
            self._drops.remove(drop)
            self._index += round(drop[1] * self.source.info.sample_rate_hz)
            self._overflowed |= drop[2]
