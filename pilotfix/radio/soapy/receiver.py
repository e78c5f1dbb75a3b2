"""Receiving from a SoapySDR device, on its own timestamps if they keep step with the samples."""

import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.records import Event
from pilotfix.core.time import NS_PER_S
from pilotfix.radio.live import LOCKSTEP_TIME, Chunk, LinkLost, Overflow, Stall
from pilotfix.radio.protocol import RadioInfo, duration_ns
from pilotfix.radio.soapy.link import SoapyLink
from pilotfix.radio.timing import from_ticks, to_ticks, whole_samples
from pilotfix.radio.tuning import Tuning
from pilotfix.session.sections.radios import SoapySettings

_LEAD_NS, _LONGEST_LEAD_NS = 100_000_000, 3_200_000_000  # of a timed start
_TIMEOUT_NS, _LOCKSTEP_TIMEOUT_NS = 700_000_000, 600 * NS_PER_S
_TRIAL_READS, _TRIAL_SAMPLES = 9, 1000
_FLUSH_READS = 1000


class SoapyReceiver:
    """A Device for LiveRadio."""

    def __init__(self, settings: SoapySettings, tuning: Tuning) -> None:
        self._link = link = SoapyLink(settings, tuning)
        self._rows = [tuning.channels.index(channel) for channel in link.channels]
        self._lead_ns = _LEAD_NS
        self._stamped: bool | None = None  # whether its timestamps can be believed
        self._started = False  # whether this run has given samples
        self._fragment: tuple[int, int] | None = None  # of a datagram: its time, and samples read
        self._lockstep = self._is_lime = False
        with suppress(RuntimeError):
            self._is_lime = link.device.getHardwareKey().startswith("Lime")
            self._lockstep = LOCKSTEP_TIME in link.device.getHardwareInfo()
        self.info = RadioInfo(
            name=link.name,
            ports=len(tuning.channels),
            sample_rate_hz=link.sample_rate_hz,
            carrier_hz=link.carrier_hz,
            gain_db=link.gain_db,
            full_scale=link.full_scale,
            live=not self._lockstep,
        )

    def stream(self, size: int, snapshot: bool) -> Generator[Chunk | Event, None, None]:
        try:
            if self._stamped is None:
                self._stamped = self._try_timestamps()
                yield from self._caveats()
            may_hide_gaps = self._is_lime and self._stamped
            with self._running(size if snapshot and not may_hide_gaps else 0) as start_ns:
                chunks = self._chunks(size, start_ns)
                yield from self._confirmed(chunks) if may_hide_gaps else chunks
        except RuntimeError as error:
            raise LinkLost(str(error).strip().rstrip(".")) from None

    def close(self) -> None:
        self._link.close()

    def _caveats(self) -> Iterator[Event]:
        link, name = self._link, self.info.name
        if not self._stamped:
            text = "Its timestamps are missing or unsound, so time is counted in samples."
            yield Event(name, "time", text)
        if not self._stamped and link.queue_s:
            text = (
                "Without them it does not report lost samples, and only a pause of over "
                f"{link.queue_s:.2g} s is noticed. Update libbladeRF and its SoapySDR module."
            )
            yield Event(name, "time", text, "problem")
        if self._is_lime and self.info.ports > 1 and link.stream_args.get("alignPhase") != "true":
            text = (
                "The phase between its channels may be new at each start. Calibrate it on a "
                "beacon, or set radio.stream_args to alignPhase=true."
            )
            yield Event(name, "alignment", text)

    def _now_ns(self) -> int:
        if self._lockstep:
            return int(self._link.device.getHardwareInfo()[LOCKSTEP_TIME])
        return time.time_ns()

    def _buffer(self, size: int) -> NDArray[Any]:
        """The binding sees only addresses, so each port needs a plain row of the right type."""
        return np.empty((self.info.ports, size, 2), self._link.dtype)

    @contextmanager
    def _running(self, samples: int = 0) -> Iterator[int]:
        """Stream, for so many samples if the driver can. Yields the host time of the start."""
        link, rate = self._link, self.info.sample_rate_hz
        if self._stamped is False:  # nothing else would tell old samples from new
            link.renew_stream()
        flags = start_ns = lead_ns = 0
        if link.has_time:  # several channels start together only at a given time
            flags, lead_ns = link.soapy.SOAPY_SDR_HAS_TIME, self._lead_ns
            start_ns = from_ticks(to_ticks(link.device.getHardwareTime() + lead_ns, rate), rate)
        self._started, self._fragment, burst = False, None, link.soapy.SOAPY_SDR_END_BURST
        try:
            if not samples or link.device.activateStream(
                link.stream, flags | burst, start_ns, samples
            ):
                code = link.device.activateStream(link.stream, flags, start_ns)
                if code == link.soapy.SOAPY_SDR_NOT_SUPPORTED and flags:
                    code = link.device.activateStream(link.stream)
                if code:
                    raise LinkLost(f"its stream does not start ({link.soapy.errToStr(code)})")
            yield self._now_ns() + lead_ns
        finally:
            link.stop()
            self._flush()

    def _flush(self) -> None:
        """What is still on its way would open the next stream."""
        link, rows = self._link, list(self._buffer(1 << 15))
        with suppress(RuntimeError):
            for _ in range(_FLUSH_READS):
                if link.device.readStream(link.stream, rows, 1 << 15, timeoutUs=2000).ret <= 0:
                    break

    def _read(self, buffer: NDArray[Any], start: int) -> tuple[int, int | None]:
        """Ask for the rest of the buffer. Gives the samples that came and their hardware time."""
        link, soapy = self._link, self._link.soapy
        wanted = buffer.shape[1] - start
        timeout_ns = _LOCKSTEP_TIMEOUT_NS if self._lockstep else _TIMEOUT_NS
        timeout_ns += duration_ns(wanted, self.info.sample_rate_hz)
        timeout_ns += 0 if self._started else self._lead_ns
        rows = [buffer[row, start:] for row in self._rows]
        result = link.device.readStream(link.stream, rows, wanted, timeoutUs=timeout_ns // 1000)
        if result.ret > 0:
            self._started = True
            return result.ret, self._time_ns(result.ret, result.flags, result.timeNs)
        if result.ret in (0, soapy.SOAPY_SDR_TIMEOUT):
            raise Stall("the driver timed out")
        late = result.ret in (soapy.SOAPY_SDR_TIME_ERROR, soapy.SOAPY_SDR_STREAM_ERROR)
        if late and not self._started:
            self._lead_ns = min(2 * self._lead_ns, _LONGEST_LEAD_NS)
            raise Stall("the order to start came too late")
        raise Overflow(f"the driver reports {soapy.errToStr(result.ret)}")

    def _time_ns(self, count: int, flags: int, stamp_ns: int) -> int | None:
        """SoapyRemote stamps only the first part of a datagram, so its rest is counted on."""
        soapy = self._link.soapy
        start = (stamp_ns, 0) if flags & soapy.SOAPY_SDR_HAS_TIME else self._fragment
        if start is None:
            return None
        start_ns, before = start
        goes_on = flags & soapy.SOAPY_SDR_MORE_FRAGMENTS
        self._fragment = (start_ns, before + count) if goes_on else None
        return start_ns + duration_ns(before, self.info.sample_rate_hz)

    def _follows(self, earlier_ns: int | None, samples: int, later_ns: int | None) -> bool:
        if earlier_ns is None or later_ns is None:
            return False
        return whole_samples(later_ns - earlier_ns, self.info.sample_rate_hz) == samples

    def _try_timestamps(self) -> bool:
        """Some drivers flag times that stand still, or that gain a tick on every read."""
        buffer = self._buffer(_TRIAL_SAMPLES)
        try:
            with self._running():
                reads = [self._read(buffer, 0) for _ in range(_TRIAL_READS)]
        except Overflow:  # as an older libbladeRF takes every step of two channels' time to be
            if self._link.give_up_metadata():
                return False
            raise
        in_step = [self._follows(a_ns, count, b_ns) for (count, a_ns), (_, b_ns) in pairwise(reads)]
        if sum(in_step) < len(in_step) - 1:  # one may be a true loss
            self._link.give_up_metadata()
            return False
        return True

    def _confirmed(self, chunks: Iterator[Chunk]) -> Iterator[Chunk | Event]:
        """A LimeSDR fills a read across lost packets, which only the next read's time shows."""
        for chunk, following in pairwise(chunks):
            if self._follows(chunk.hardware_ns, len(chunk.samples), following.hardware_ns):
                yield chunk
            else:
                text = "Samples were lost somewhere in a block, so all of it was dropped."
                yield Event(self.info.name, "overflow", text)

    def _chunks(self, size: int, start_ns: int) -> Iterator[Chunk]:
        """Gather reads into chunks, and end a chunk where the timestamps jump."""
        buffer, filled, first_ns = self._buffer(size), 0, None
        queue_s = None if self._stamped else self._link.queue_s
        due_ns: int | None = start_ns + duration_ns(size, self.info.sample_rate_hz)
        while True:
            count, read_ns = self._read(buffer, filled)
            if not self._stamped:
                read_ns = None
            elif read_ns is None:
                raise Overflow("a read came without its timestamp")
            if filled and self._stamped and not self._follows(first_ns, filled, read_ns):
                yield Chunk(buffer[:, :filled].swapaxes(0, 1), self._now_ns(), first_ns)
                after_gap, buffer = buffer[:, filled : filled + count], self._buffer(size)
                buffer[:, :count], filled, due_ns = after_gap, 0, None
            if not filled:
                first_ns = read_ns
            filled += count
            if filled == size:
                now_ns = self._now_ns()
                taken_by_ns = min(now_ns, due_ns or now_ns)
                yield Chunk(buffer.swapaxes(0, 1), taken_by_ns, first_ns, queue_s)
                buffer, filled, due_ns = self._buffer(size), 0, None
