"""A Radio that hears lists of paths."""

import heapq
import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s
from pilotfix.core.records import Block, Event
from pilotfix.core.time import NS_PER_S
from pilotfix.radio.protocol import RadioInfo
from pilotfix.session import Waveform
from pilotfix.sim.hardware.rendering import RINGING, Burst, Link, Listener, render
from pilotfix.sim.hardware.transmitter import Sending
from pilotfix.sim.seeds import derive_seed

START_NS = 1_767_225_600 * NS_PER_S  # the time of day at true time zero: 2026-01-01 00:00 UTC
_LONGEST_DELAY_S = 20e-6  # 6 km


@dataclass(frozen=True)
class Gap:
    """Samples that the radio loses, in true time."""

    start_s: float
    length_s: float
    known_size: bool = True  # if not, the counter starts again in a new epoch


def sending_times(period_s: float, duration_s: float) -> tuple[float, float]:
    """When pilots are sent: from half a period, so that small clock offsets cut none off."""
    return period_s / 2, period_s / 2 + duration_s


class PathRadio:
    """Gives `duration_s` worth of each link's pilots.

    With `block_samples` it is an unbroken stream. Without, it gives only a segment around each
    burst, with between one and two times `margin_samples` of noise on either side.
    `add_traffic` adds other signals to samples (count, ports) that begin at a counter value.
    """

    def __init__(
        self,
        waveform: Waveform,
        listener: Listener,
        links: Sequence[Link],
        duration_s: float,
        *,
        block_samples: int | None = None,
        margin_samples: int = 128,
        gaps: Sequence[Gap] = (),
        name: str = "simulated radio",
        add_traffic: Callable[[Complex64s, int], None] | None = None,
    ) -> None:
        self._listener, self._links, self._rate = listener, links, waveform.sample_rate_hz
        self._margin, self._add_traffic = margin_samples, add_traffic
        self._noise_seed = derive_seed(listener.seed, "noise")
        self._lasts_s = 1.01 * waveform.burst_samples / self._rate + _LONGEST_DELAY_S
        period = min((link.transmitter.period for link in links), default=0.0)
        self._first_s, self._last_s = sending_times(period, duration_s)
        self._bursts: dict[tuple[int, int], Burst | None] = {}
        self.share_done = 0.0  # of the time, by what has been read
        self.first_index = max(self.index_at(0.0), 0)
        spans = self._segments() if block_samples is None else self._stream(block_samples)
        self._retuned_at = [self.index_at(time_s) for time_s in listener.synthesiser.announced_s]
        self._output = self._play(self._cut(spans), sorted(gaps, key=lambda gap: gap.start_s))
        self.info = RadioInfo(
            name=name,
            ports=listener.array.ports,
            sample_rate_hz=self._rate,
            carrier_hz=waveform.carrier_hz,
            full_scale=listener.front_end.full_scale,
        )

    def read(self) -> Block | Event | None:
        return next(self._output, None)

    def blocks(self) -> Iterator[Block]:
        """The rest of the samples, without the news of gaps."""
        return (item for item in self._output if isinstance(item, Block))

    def close(self) -> None:
        self._output = iter(())

    def index_at(self, time_s: float) -> int:
        """The sample counter at a true time."""
        reading = time_s + self._listener.clock.offset(time_s)
        return self._listener.counter_start + math.ceil(reading * self._rate)

    def time_at(self, index: int) -> float:
        """The true time of a sample."""
        return self._listener.clock.time_at((index - self._listener.counter_start) / self._rate)

    def samples(self, index: int, count: int) -> NDArray[Any]:
        """Any stretch of the stream, (count, ports, 2), whatever has been read before."""
        front_end = self._listener.front_end
        signal = front_end.background(self._noise_seed, index, count, self.info.ports)
        if self._add_traffic:
            self._add_traffic(signal, index)
        since, until = (
            self.time_at(index) - self._lasts_s,
            self.time_at(index + count + RINGING + 2),
        )
        heard = {
            (link, sending.number): self._burst(link, sending)
            for _, link, sending in self._sendings(since, until)
        }
        for burst in filter(None, heard.values()):
            start, stop = max(index, burst.index), min(index + count, burst.stop)
            if start < stop:
                part = burst.samples[start - burst.index : stop - burst.index]
                signal[start - index : stop - index] += part
        return front_end.convert(signal)

    def _sendings(self, since_s: float, until_s: float) -> list[tuple[float, int, Sending]]:
        since_s, until_s = max(since_s, self._first_s), min(until_s, self._last_s)
        return sorted(
            (sending.time_s, number, sending)
            for number, link in enumerate(self._links)
            for sending in link.transmitter.sendings(since_s, until_s)
        )

    def _burst(self, number: int, sending: Sending) -> Burst | None:
        key, link = (number, sending.number), self._links[number]
        if key not in self._bursts:
            if len(self._bursts) > 4 * len(self._links):
                del self._bursts[next(iter(self._bursts))]
            paths = link.paths(sending.time_s)
            burst = render(link.transmitter, sending, paths, self._listener) if paths else None
            self._bursts[key] = burst
        return self._bursts[key]

    def _stream(self, size: int) -> Iterator[tuple[int, int, bool]]:
        index = self.first_index
        end_s = self._last_s + self._lasts_s
        while self.time_at(index + size + 1) < end_s:
            yield index, index + size, False
            index += size
        yield index, min(index + size, self.index_at(end_s)), True

    def _segments(self) -> Iterator[tuple[int, int, bool]]:
        """Each segment's start and stop, and that a gap follows. Bursts that touch share one."""
        waiting: list[tuple[int, int]] = []
        done = self.first_index
        for time_s, link, sending in self._every_sending():
            earliest = self.index_at(time_s) - RINGING - 2 * self._margin - 2
            while waiting and waiting[0][1] < earliest:
                start, stop = heapq.heappop(waiting)
                while waiting and waiting[0][0] <= stop:
                    stop = max(stop, heapq.heappop(waiting)[1])
                if stop >= earliest:
                    heapq.heappush(waiting, (start, stop))
                elif stop > done:
                    yield max(start, done), stop, True
                    done = stop
            if sending and (burst := self._burst(link, sending)):
                # A fixed margin would tell a receiver where the burst is.
                spare = derive_seed(self._noise_seed, link, sending.number) % (self._margin + 1)
                start, stop = (
                    burst.index - self._margin - spare,
                    burst.stop + 2 * self._margin - spare,
                )
                heapq.heappush(waiting, (start, stop))

    def _every_sending(self) -> Iterator[tuple[float, int, Sending | None]]:
        """In order of time, and then a mark that lies after them all."""
        second = 0
        while second < self._last_s:
            yield from self._sendings(second, second + 1)
            second += 1
        yield self._last_s + self._lasts_s + 1 + 4 * self._margin / self._rate, 0, None

    def _cut(self, spans: Iterator[tuple[int, int, bool]]) -> Iterator[tuple[int, int, bool]]:
        """The same samples, in spans of one tuning each."""
        for start, stop, ends_run in spans:
            for index in self._retuned_at:
                if start < index < stop:
                    yield start, index, False
                    start = index
            yield start, stop, ends_run

    def _play(
        self, spans: Iterator[tuple[int, int, bool]], gaps: list[Gap]
    ) -> Iterator[Block | Event]:
        epoch = origin = resume = 0
        for start, stop, ends_run in spans:
            while (start := max(start, resume)) < stop:
                cut = min(stop, self.index_at(gaps[0].start_s)) if gaps else stop
                if start < cut:
                    time_s = self.time_at(start)
                    self.share_done = min(time_s / (self._last_s + self._lasts_s), 1.0)
                    yield Block(
                        self.samples(start, cut - start),
                        start - origin,
                        epoch,
                        START_NS + round((time_s + self._listener.host_error_s) * NS_PER_S),
                        "hardware",
                        ends_run and cut == stop,
                        bisect_right(self._retuned_at, start),
                    )
                if cut == stop:
                    break
                gap = gaps.pop(0)
                resume = max(resume, self.index_at(gap.start_s + gap.length_s))
                if gap.known_size:
                    yield Event(self.info.name, "gap", f"{resume - cut} samples were lost.")
                else:
                    epoch, origin = epoch + 1, resume
                    yield Event(self.info.name, "gap", "Samples were lost, so the clock restarts.")
