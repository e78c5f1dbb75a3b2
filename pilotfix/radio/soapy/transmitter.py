"""Sending from a SoapySDR device: timed bursts if its clock can time them, else a stream."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complexes
from pilotfix.core.records import Event
from pilotfix.radio.soapy.link import SoapyLink
from pilotfix.radio.timing import from_ticks, to_ticks
from pilotfix.radio.tuning import Tuning, on_air, still_on_air
from pilotfix.session.sections.radios import SoapyTransmitterSettings

_LEAST_LEAD_S, _MOST_LEAD_S = 0.02, 0.2  # by which a burst is handed over before its time
_PADDING = 256  # zeros around a burst, while amplifiers switch on and filters empty
_STREAM_PIECE_S = 0.1
_TIMEOUT_US = 1_000_000


class SoapyTransmitter:
    """Silent until `send`."""

    def __init__(
        self, settings: SoapyTransmitterSettings, tuning: Tuning, period_samples: int
    ) -> None:
        self._link, self._period = SoapyLink(settings, tuning), period_samples
        self._tuning = tuning

    def send(self, burst: Complexes) -> Iterator[Event | None]:
        link = self._link
        values = np.stack([burst.real, burst.imag], axis=1)
        if link.dtype.kind == "i":
            values = np.rint(values * (link.full_scale - 1))
        values = values.astype(link.dtype)
        yield None
        try:
            if code := link.device.activateStream(link.stream):
                raise RuntimeError(link.soapy.errToStr(code))
            yield on_air(link.name, self._tuning)
            for _ in self._bursts(values) if self._can_time_bursts() else self._stream(values):
                yield self._news()
        except RuntimeError as error:
            raise link.failure(error) from None

    def close(self) -> None:
        link = self._link
        if link.device is None:
            return
        try:
            with suppress(RuntimeError):  # ends a burst that an interrupt cut short
                self._write(np.zeros((1, 2), link.dtype), link.soapy.SOAPY_SDR_END_BURST)
            link.lower_transmit_gains()  # for the bursts that are queued already
            link.device.deactivateStream(link.stream)
        except RuntimeError:
            raise still_on_air(link.name) from None
        finally:
            link.close()

    def _can_time_bursts(self) -> bool:
        """A bladeRF tells its receiver's time, and a LimeSDR's moves only while it receives."""
        device = self._link.device
        if not self._link.has_time or device.getDriverKey() == "bladeRF":
            return False
        before_ns = device.getHardwareTime()
        time.sleep(_LEAST_LEAD_S)
        return bool(device.getHardwareTime() != before_ns)

    def _bursts(self, values: NDArray[Any]) -> Iterator[None]:
        """Each starts when the device's clock reads a multiple of the period."""
        link, rate = self._link, self._link.sample_rate_hz
        padding = min(_PADDING, (self._period - len(values)) // 2)
        padded = np.pad(values, ((padding, padding), (0, 0)))
        flags = link.soapy.SOAPY_SDR_HAS_TIME | link.soapy.SOAPY_SDR_END_BURST
        slot = 0
        while True:
            now = to_ticks(link.device.getHardwareTime(), rate)
            slot = max(slot, (now + round(_LEAST_LEAD_S * rate)) // self._period + 1)
            if slot * self._period - now > _MOST_LEAD_S * rate:
                time.sleep(_LEAST_LEAD_S)
            else:
                self._write(padded, flags, from_ticks(slot * self._period - padding, rate))
                slot += 1
            yield

    def _stream(self, values: NDArray[Any]) -> Iterator[None]:
        period = np.pad(values, ((0, self._period - len(values)), (0, 0)))
        piece = round(_STREAM_PIECE_S * self._link.sample_rate_hz)
        while True:
            for start in range(0, self._period, piece):
                self._write(period[start : start + piece])
                yield

    def _write(self, values: NDArray[Any], flags: int = 0, time_ns: int = 0) -> None:
        link, soapy = self._link, self._link.soapy
        most = link.device.getStreamMTU(link.stream) if flags else len(values)
        while len(values):
            # A driver that takes only a part would end the burst there.
            count = min(most, len(values))
            these = flags if count == len(values) else flags & ~soapy.SOAPY_SDR_END_BURST
            taken = link.device.writeStream(
                link.stream, [values], count, these, time_ns, _TIMEOUT_US
            ).ret
            if taken <= 0:
                raise RuntimeError(f"it takes no samples ({soapy.errToStr(taken)})")
            values, flags = values[taken:], flags & ~soapy.SOAPY_SDR_HAS_TIME

    def _news(self) -> Event | None:
        link = self._link
        code = link.device.readStreamStatus(link.stream, timeoutUs=0).ret
        if code == link.soapy.SOAPY_SDR_TIME_ERROR:
            return Event(link.name, "late", "A pilot reached the device too late and was not sent.")
        if code == link.soapy.SOAPY_SDR_UNDERFLOW:
            return Event(link.name, "gap", "The device ran out of samples, so a pilot slipped.")
        return None
