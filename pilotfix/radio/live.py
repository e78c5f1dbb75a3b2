"""What all live radios share: settling, snapshots, the sample counter, and recovery from faults."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block, Event
from pilotfix.radio.protocol import RadioInfo
from pilotfix.radio.timing import HostClock, to_ticks, whole_samples
from pilotfix.session.sections.radios import Reception

# An emulator in lockstep runs on a time of its own, which it tells under this name.
LOCKSTEP_TIME = "pilotfix_lockstep_ns"
CALIBRATING = "calibrating"  # the kind of event of a radio that pauses by design

_TUNING_S = 0.05  # for synthesisers and gains to settle
_STREAM_SETTLING_S = 0.01  # dropped at each start, which may hold an earlier stream's leftovers
_SNAPSHOT_SETTLING = 1024  # samples
_LONGEST_QUEUE_S, _LONGEST_QUEUE_BLOCKS = 1.0, 40  # no device buffers more than both of these
_STALLS_BEFORE_RECONNECTING = 10
_PAUSE_S, _RETRY_S = 0.1, 0.5  # before a new stream, and between tries to reconnect
_GAPS_BEFORE_ADVICE, _GAPS_BEFORE_GIVING_UP = 3, 30
SLOW_LINK_CURE = "Lower the sample rate, use fewer channels, or set radio.snapshot_s."


class Chunk(NamedTuple):
    """An unbroken run of samples as a device delivers it."""

    samples: NDArray[Any]  # (samples, ports, 2)
    taken_by_ns: int  # a host time at which the last sample had surely been taken
    hardware_ns: int | None = None  # of the first sample
    queue_s: float | None = None  # samples that waited longer mean a loss that it does not report


class Overflow(Exception):
    """Samples were lost. The stream must be started again."""


class Stall(Exception):
    """No samples came, but the device may still be there."""


class LinkLost(Exception):
    """The device must be opened again."""


class Device(Protocol):
    """An open and tuned receiver."""

    @property
    def info(self) -> RadioInfo: ...

    def stream(self, size: int, snapshot: bool) -> Generator[Chunk | Event, None, None]:
        """Start, give chunks of up to `size` samples, and stop when closed.

        Only the first chunk of a snapshot is read. Raises Overflow, Stall or LinkLost.
        """

    def close(self) -> None: ...


def chunk_samples(reception: Reception, sample_rate_hz: float) -> int:
    """How many a device is asked for at once."""
    if reception.snapshot_s is None:
        size = reception.block_s * sample_rate_hz
    else:
        size = reception.snapshot_s * sample_rate_hz + _SNAPSHOT_SETTLING
    return 64 * -int(-size // 64)  # DMA engines want round sizes


class LiveRadio:
    """A Radio over a Device. It recovers from temporary faults and reports each as an Event."""

    def __init__(
        self, connect: Callable[[], Device], reception: Reception, burst_samples: int
    ) -> None:
        self._connect, self._burst_samples = connect, burst_samples
        self._device: Device | None = connect()
        self.info = self._device.info
        rate = self.info.sample_rate_hz
        self._snapshots = reception.snapshot_s is not None
        self._settling = _SNAPSHOT_SETTLING if self._snapshots else round(_STREAM_SETTLING_S * rate)
        self._size = chunk_samples(reception, rate)
        self._longest_queue_s = max(_LONGEST_QUEUE_S, _LONGEST_QUEUE_BLOCKS * self._size / rate)
        self._epoch, self._tuning, self._next_index = -1, 0, 0
        self._host_clock: HostClock | None = None
        self._last_stamp: tuple[int, int] | None = None  # counter and hardware time
        self._given_to: int | None = None  # the counter after the last Block of this epoch
        self._run_samples = self._stream = 0
        self._items = self._supervise()

    def read(self) -> Block | Event | None:
        return next(self._items, None)

    def close(self) -> None:
        """Not while another thread is in `read`."""
        self._items.close()
        self._disconnect()

    def _disconnect(self) -> None:
        device, self._device, self._last_stamp = self._device, None, None
        if device is not None:
            device.close()

    def _event(self, kind: str, text: str) -> Event:
        return Event(self.info.name, kind, text)

    def _supervise(self) -> Generator[Block | Event, None, None]:
        stalls = brief_runs = useless_runs = 0
        time.sleep(_TUNING_S)
        while True:
            device = self._device or (yield from self._reconnect())
            self._run_samples, event = 0, None
            try:
                yield from self._run(device)
            except Overflow as fault:
                brief = self._run_samples < self.info.sample_rate_hz
                brief_runs = brief_runs + 1 if brief else 0
                useless_runs = useless_runs + 1 if self._run_samples < self._burst_samples else 0
                event = self._event("overflow", f"Samples were lost: {fault}.")
                if brief_runs >= _GAPS_BEFORE_ADVICE:
                    event = replace(
                        event, text=f"{event.text} {SLOW_LINK_CURE}", severity="problem"
                    )
            except (Stall, LinkLost) as fault:
                stalls = 1 if self._run_samples else stalls + 1
                event = self._event("stall", f"No samples are coming: {fault}.")
                if isinstance(fault, LinkLost) or stalls % _STALLS_BEFORE_RECONNECTING == 0:
                    self._disconnect()
                elif self.info.live:
                    time.sleep(_PAUSE_S)
            else:
                stalls = brief_runs = useless_runs = 0
            self._stream += 1  # a USRP zeroes its digital mixer's phase whenever it stops
            if useless_runs >= _GAPS_BEFORE_GIVING_UP:
                raise PilotfixError(
                    self.info.name,
                    f"it lost samples {useless_runs} times in a row before one pilot's length.",
                    "Lower the sample rate, use fewer channels, or check the cable and the driver.",
                )
            if event:
                yield event

    def _reconnect(self) -> Generator[Event, None, Device]:
        while self._device is None:
            try:
                self._device = self._connect()
            except PilotfixError as error:
                yield self._event("stall", f"The radio is still away: {error.cause}")
                time.sleep(_RETRY_S)
        time.sleep(_TUNING_S)
        self._tuning += 1
        yield self._event("restart", "The radio was tuned anew, so its phases may have changed.")
        return self._device

    def _run(self, device: Device) -> Generator[Block | Event, None, None]:
        """One unbroken stream or one snapshot."""
        to_drop, continues = self._settling, False
        with closing(device.stream(self._size, self._snapshots)) as chunks:
            for chunk in chunks:
                if isinstance(chunk, Event):
                    yield chunk
                    continue
                index, clock = self._place(chunk, continues)
                dropped = min(to_drop, len(chunk.samples))
                to_drop, index, continues = to_drop - dropped, index + dropped, True
                if self._snapshots:
                    chunks.close()  # now, lest the device stream on while the caller works
                if dropped < len(chunk.samples):
                    yield from self._report_gap(index)
                    self._run_samples += len(chunk.samples) - dropped
                    self._given_to = self._next_index
                    yield Block(
                        chunk.samples[dropped:],
                        index,
                        self._epoch,
                        clock.time_ns(index),
                        "counted" if chunk.hardware_ns is None else "hardware",
                        ends_run=self._snapshots,
                        tuning=self._tuning,
                        stream=self._stream,
                    )

    def _place(self, chunk: Chunk, continues: bool) -> tuple[int, HostClock]:
        """The counter at the chunk's first sample. Starts a new epoch if that is not known."""
        rate, clock = self.info.sample_rate_hz, self._host_clock
        index = self._next_index if continues else None
        if chunk.hardware_ns is not None:
            index = self._follow_stamps(chunk.hardware_ns)
        if index is None or clock is None:
            index = self._first_index(chunk)
            self._epoch, self._given_to, clock = self._epoch + 1, None, None
        self._next_index = index + len(chunk.samples)
        self._last_stamp = None if chunk.hardware_ns is None else (index, chunk.hardware_ns)
        longest_s = chunk.queue_s or self._longest_queue_s
        if clock and clock.observe(self._next_index, chunk.taken_by_ns) > longest_s:
            if chunk.hardware_ns is None:
                raise Overflow("they arrive later than any buffer could explain")
            clock = None  # the counter is intact, so the host's clock was set
        self._host_clock = clock or HostClock(rate, self._next_index, chunk.taken_by_ns)
        return index, self._host_clock

    def _first_index(self, chunk: Chunk) -> int:
        """Across a gap, counted time advances by the host's clock, to keep the logs in order."""
        rate = self.info.sample_rate_hz
        if chunk.hardware_ns is not None:
            return to_ticks(chunk.hardware_ns, rate)
        if self._host_clock is None:
            return 0
        since_ns = chunk.taken_by_ns - self._host_clock.time_ns(self._next_index)
        return self._next_index + max(to_ticks(since_ns, rate) - len(chunk.samples), 0)

    def _follow_stamps(self, hardware_ns: int) -> int | None:
        """None if the hardware time stepped back, or by a part of a sample."""
        if self._last_stamp is None:
            return None
        index, then_ns = self._last_stamp
        step = whole_samples(hardware_ns - then_ns, self.info.sample_rate_hz)
        return None if step is None or index + step < self._next_index else index + step

    def _report_gap(self, index: int) -> Generator[Event, None, None]:
        if self._snapshots:
            return
        if self._given_to is None and self._epoch > 0:
            yield self._event("gap", "A gap of unknown size has started a new clock.")
        elif self._given_to is not None and index > self._given_to:
            yield self._event("gap", f"{index - self._given_to} samples are missing.")
