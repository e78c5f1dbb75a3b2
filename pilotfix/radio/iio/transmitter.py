"""Sending from an IIO board, which repeats one period from its own memory."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from pilotfix.core.arrays import Complexes
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event
from pilotfix.radio.iio.link import IioLink
from pilotfix.radio.tuning import Tuning, on_air, still_on_air
from pilotfix.session.sections.radios import IioTransmitterSettings

_FULL_SCALE = 32767  # converters of fewer bits use the top ones
_POLL_S, _TIMEOUT_MS = 0.2, 5000


class IioTransmitter:
    """Silent until `send`."""

    def __init__(
        self, settings: IioTransmitterSettings, tuning: Tuning, period_samples: int
    ) -> None:
        self._link, self._period_samples = IioLink(settings, tuning), period_samples
        self._tuning = tuning
        self._buffer: Any = None
        self._link.check_buffer(period_samples, "waveform.period_s")

    def send(self, burst: Complexes) -> Iterator[Event | None]:
        link = self._link
        period = np.zeros((self._period_samples, 2), "<i2")
        period[: len(burst)] = np.rint(_FULL_SCALE * np.stack([burst.real, burst.imag], axis=1))
        try:
            link.tune()
            yield None
            self._load(bytearray(period))
            link.set_gains()
            yield on_air(link.name, self._tuning)
            while True:
                time.sleep(_POLL_S)
                link.sdr.ctx.set_timeout(_TIMEOUT_MS)  # only to learn that it is still there
                yield None
        except OSError as error:
            raise link.failure(error) from None

    def close(self) -> None:
        if self._link.sdr is None:
            return
        try:
            self._link.silence()
        except PilotfixError:
            raise still_on_air(self._link.name) from None
        finally:
            self._buffer = None
            self._link.close()

    def _load(self, period: bytearray) -> None:
        try:
            self._buffer = self._link.open_buffer(self._period_samples, depth=1, cyclic=True)
        except (ConnectionError, TimeoutError):
            raise
        except OSError as error:
            raise PilotfixError(
                self._link.name,
                f"it cannot take a period of {self._period_samples} samples: {error.strerror}.",
                "Shorten waveform.period_s, and stop any other program that sends with it.",
            ) from None
        self._buffer.write(period)
        self._buffer.push()
