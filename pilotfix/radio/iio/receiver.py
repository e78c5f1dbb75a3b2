"""Receiving from an IIO board. Stock images give no timestamps, so time is a count of samples."""

import errno
import time
from collections.abc import Generator
from typing import Any

import numpy as np

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event
from pilotfix.radio.iio.link import IioLink
from pilotfix.radio.live import (
    LOCKSTEP_TIME,
    SLOW_LINK_CURE,
    Chunk,
    LinkLost,
    Overflow,
    Stall,
    chunk_samples,
)
from pilotfix.radio.ports import in_port_order
from pilotfix.radio.protocol import RadioInfo, duration_ns
from pilotfix.radio.tuning import Tuning
from pilotfix.session.sections.radios import IioSettings

STATUS_REGISTER, OVERFLOW_BIT = 0x80000088, 4
_QUEUE_BLOCKS = 32
_TIMEOUT_S, _LOCKSTEP_TIMEOUT_S = 1.0, 600.0


class IioReceiver:
    """A Device for LiveRadio."""

    def __init__(self, settings: IioSettings, tuning: Tuning) -> None:
        self._link = link = IioLink(settings, tuning)
        if (settings.gain_db is not None) != link.board.has_rx_gain:
            raise PilotfixError(
                link.name,
                f"this board has {'a' if link.board.has_rx_gain else 'no'} receive gain.",
                f"{'Set' if link.board.has_rx_gain else 'Remove'} radio.gain_db.",
            )
        if settings.snapshot_s is None and "direct_reg_access" not in link.core.debug_attrs:
            raise PilotfixError(
                link.name,
                "its overflow flag cannot be read, so lost samples would pass unnoticed.",
                "Connect through iiod with debugfs mounted, or set radio.snapshot_s.",
            )
        if settings.snapshot_s is None and not link.board.streams:
            raise PilotfixError(
                link.name,
                "this board pauses, with no sign, whenever its memory is full.",
                "Set radio.snapshot_s.",
            )
        key = "radio.block_s" if settings.snapshot_s is None else "radio.snapshot_s"
        link.check_buffer(chunk_samples(settings, tuning.sample_rate_hz), key)
        found = link.tune() | link.set_gains()
        self._columns = [sorted(tuning.channels).index(channel) for channel in tuning.channels]
        self._lockstep = link.core.attrs.get(LOCKSTEP_TIME)
        self.info = RadioInfo(
            name=link.name,
            ports=len(tuning.channels),
            sample_rate_hz=float(next(v for name, v in found.items() if "sample_rate" in name)),
            carrier_hz=tuning.carrier_hz,
            gain_db=next((float(v) for name, v in found.items() if "hardwaregain" in name), None),
            full_scale=link.board.full_scale,
            live=self._lockstep is None,
        )
        self._warned = False

    def stream(self, size: int, snapshot: bool) -> Generator[Chunk | Event, None, None]:
        if not snapshot:
            yield from self._warn_of_slow_link()
        length_ns = duration_ns(size, self.info.sample_rate_hz)
        timeout_s = _TIMEOUT_S + 3e-9 * length_ns if self.info.live else _LOCKSTEP_TIMEOUT_S
        core, buffer = self._link.core, None
        try:
            self._link.sdr.ctx.set_timeout(round(1000 * timeout_s))
            # A queue of one block starts afresh each time; a longer one rides out a busy host.
            buffer = self._open_buffer(size, 1 if snapshot else _QUEUE_BLOCKS)
            due_ns: int | None = self._now_ns() + length_ns
            core.reg_write(STATUS_REGISTER, OVERFLOW_BIT)  # it was set while nobody listened
            while True:
                try:
                    buffer.refill()
                except OSError as error:
                    if isinstance(error, ConnectionError):  # also a link that has gone quiet
                        buffer.cancel()  # or closing it would wait out a second timeout
                    raise Stall(str(error.strerror).lower()) from None
                now_ns = self._now_ns()
                samples = np.frombuffer(buffer.read(), "<i2")
                if len(samples) != 2 * self.info.ports * size:
                    raise Overflow("a transfer came short")
                # The flag tells neither size nor place, so all that is queued goes with it.
                if not snapshot and core.reg_read(STATUS_REGISTER) & OVERFLOW_BIT:
                    raise Overflow("the board's buffer overflowed")
                samples = in_port_order(samples.reshape(size, -1, 2), self._columns)
                yield Chunk(samples, min(now_ns, due_ns or now_ns))
                due_ns = None
        except OSError as error:
            raise LinkLost(str(error.strerror).lower()) from None
        finally:
            # A traceback would keep it open, and the collector could free it after its context.
            del buffer

    def close(self) -> None:
        self._lockstep = None
        self._link.close()

    def _now_ns(self) -> int:
        return time.time_ns() if self._lockstep is None else int(self._lockstep.value)

    def _open_buffer(self, size: int, depth: int) -> Any:
        try:
            return self._link.open_buffer(size, depth)
        except OSError as error:
            if error.errno == errno.EBUSY:  # our own last buffer may still be closing
                raise Stall("the receiver is in use") from None
            if error.errno not in (errno.ENOMEM, errno.EINVAL):
                raise
            raise PilotfixError(
                self.info.name,
                f"it has no room for buffers of {size} samples.",
                "Shorten radio.snapshot_s or radio.block_s.",
            ) from None

    def _warn_of_slow_link(self) -> Generator[Event, None, None]:
        needed = self.info.ports * self.info.sample_rate_hz
        carried = self._link.samples_per_s
        if needed > carried and not self._warned:
            self._warned = True
            yield Event(
                self.info.name,
                "link",
                f"The channels need {needed / 1e6:.3g} MS/s in all, but this board's usual link "
                f"carries {carried / 1e6:.3g}. {SLOW_LINK_CURE}",
            )
