"""Pilots: which subcarriers a user sends on, and with what values."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pilotfix.core.arrays import Complexes, Integers

if TYPE_CHECKING:
    from pilotfix.session import Waveform
    from pilotfix.session.sections.pilots import SeededPilot


@dataclass(frozen=True, eq=False)
class Pilot:
    """The contents of one OFDM symbol."""

    subcarriers: Integers  # (subcarriers,), signed and rising
    values: Complexes  # (subcarriers,), none zero

    def body(self, fft_size: int) -> Complexes:
        """The symbol without its prefix, at unit mean power, shape (fft_size,)."""
        spectrum = np.zeros(fft_size, complex)
        spectrum[self.subcarriers] = self.values / np.linalg.norm(self.values)
        return np.fft.ifft(spectrum, norm="forward")

    def samples(self, waveform: Waveform) -> Complexes:
        """The whole burst with its prefixes at unit mean power, shape (burst_samples,)."""
        body = self.body(waveform.fft_size)
        symbol = np.concatenate([body[waveform.fft_size - waveform.cyclic_prefix :], body])
        return np.tile(symbol, waveform.symbols)


def seeded_pilot(settings: SeededPilot, user: str) -> Pilot:
    step = 5 if settings.kind == "sparse" else 1
    # Half a step centres the sparse comb, and keeps it off the carrier, where receivers leak.
    subcarriers = step * (np.arange(settings.count) - settings.count // 2) + step // 2
    # Recordings outlive library versions, and a hash, unlike NumPy's generators, never changes.
    seed = user if settings.seed is None else settings.seed
    quadrants = np.frombuffer(hashlib.shake_128(seed.encode()).digest(settings.count), np.uint8) % 4
    return Pilot(subcarriers + settings.offset, np.exp(0.5j * np.pi * (quadrants + 0.5)))
