"""What every source of samples offers, be it hardware, a recording or a simulation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from pilotfix.core.arrays import Complexes
from pilotfix.core.records import Block, Event
from pilotfix.core.time import NS_PER_S


@dataclass(frozen=True, kw_only=True)
class RadioInfo:
    """A radio's settings, as read back from it."""

    name: str  # what to call it in a message
    ports: int
    sample_rate_hz: float
    carrier_hz: float | None = None
    gain_db: float | None = None
    full_scale: float = 1.0  # the size of I or Q at which the converter clips
    total_samples: int | None = None  # known for recordings
    live: bool = False  # samples are lost if nobody reads them in time
    waits: bool = False  # it is live, but its sender holds its samples back for a slow reader


class Radio(Protocol):
    """A coherent multichannel receiver, with its channels already in port order."""

    @property
    def info(self) -> RadioInfo: ...

    def read(self) -> Block | Event | None:
        """The next samples, news of a gap or a stall, or None at the end.

        A block stays valid for as long as the caller keeps it.
        """

    def close(self) -> None: ...


class Transmitter(Protocol):
    """A radio that sends one burst in every period."""

    def send(self, burst: Complexes) -> Iterator[Event | None]:
        """Send for as long as this is iterated. Each step takes under a second.

        Nothing is on the air at the first step. An Event of kind "start" says when it is.
        `burst` has shape (samples,) and is in full scales: no magnitude is above 1.
        """

    def close(self) -> None:
        """Stop sending. Raises PilotfixError if that cannot be confirmed."""


def duration_ns(samples: int, sample_rate_hz: float) -> int:
    return round(samples * NS_PER_S / sample_rate_hz)


def same_frequency(a_hz: float | None, b_hz: float | None) -> bool:
    """Equal but for a synthesiser's rounding. An unknown frequency contradicts no other."""
    return a_hz is None or b_hz is None or math.isclose(a_hz, b_hz, rel_tol=1e-6, abs_tol=2.0)
