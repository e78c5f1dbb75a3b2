"""A simulated user: what it sends, and when."""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from pilotfix.core.arrays import Complex64s
from pilotfix.core.compiled import kernel
from pilotfix.core.pilots.allocations import Pilot
from pilotfix.core.time import PS_PER_S, to_ps
from pilotfix.session import Waveform
from pilotfix.sim.seeds import RandomWalk, derive_seed, generator
from pilotfix.sim.world.clocks import Clock

# Cubic interpolation in a table this fine is true to -110 dB, even at the band's edge.
_OVERSAMPLING = 32


@dataclass(frozen=True)
class Sending:
    """One pilot's start. The user's clock then reads `slot_ps` plus `late_s`."""

    number: int
    slot_ps: int
    late_s: float
    time_s: float  # true time


@dataclass(frozen=True, eq=False)
class Transmitter:
    """Sends pilot number n when its clock reads n periods. Its carrier follows its clock."""

    waveform: Waveform
    pilot: Pilot
    clock: Clock = field(default_factory=Clock)
    level: float = 0.05  # RMS at a port, in full scales, through a path and an element of gain 1
    frequency_offset_hz: float = 0.0  # on top of what the clock's skew gives
    linewidth_hz: float = 0.0  # of the carrier: Wiener phase noise
    jitter_s: float = 0.0  # each pilot is late by a random time up to this
    active_s: tuple[float, float] = (0.0, math.inf)  # true times
    period_s: float | None = None  # needed only if the waveform has none
    seed: int = 0

    @property
    def period(self) -> float:
        period = self.period_s or self.waveform.period_s
        if period is None:
            raise ValueError("neither the transmitter nor the waveform has a period")
        return period

    @property
    def latest_s(self) -> float:
        """The most by which a pilot follows its multiple of the period."""
        return self.jitter_s

    def sendings(self, start_s: float, stop_s: float) -> list[Sending]:
        """The pilots that start from one true time up to another."""
        start_s, stop_s = max(start_s, self.active_s[0]), min(stop_s, self.active_s[1])
        if start_s >= stop_s:
            return []
        first = math.floor((start_s + self.clock.offset(start_s) - self.latest_s) / self.period)
        last = math.ceil((stop_s + self.clock.offset(stop_s)) / self.period)
        candidates = map(self._sending, range(first, last + 1))
        return [sending for sending in candidates if start_s <= sending.time_s < stop_s]

    def emit(self, number: int, rate: float, cycles_per_sample: float) -> Complex64s:
        """The burst as seen by a receiver for each of whose samples `rate` of ours pass."""
        waveform = self.waveform
        burst = np.empty(math.ceil(waveform.burst_samples / rate - 0.5), np.complex64)
        size, prefix = waveform.fft_size, waveform.cyclic_prefix
        write_symbol(burst, self.pilot, size, prefix, rate, cycles_per_sample)
        if self.linewidth_hz:
            step = math.sqrt(math.tau * self.linewidth_hz / waveform.sample_rate_hz)
            random = generator(self.seed, "phase noise", number)
            start = self._phase_walk.value(self._sending(number).time_s)
            burst *= np.exp(1j * (start + np.cumsum(random.normal(0, step, len(burst)))))
        return burst

    @cached_property
    def _phase_walk(self) -> RandomWalk:
        return RandomWalk(math.sqrt(math.tau * self.linewidth_hz), derive_seed(self.seed, "phase"))

    def _sending(self, number: int) -> Sending:
        slot_ps = number * _period_ps(self.period)
        late = self.jitter_s and generator(self.seed, "jitter", number).uniform(0, self.jitter_s)
        return Sending(number, slot_ps, late, self.clock.time_at(slot_ps / PS_PER_S + late))


_period_ps = lru_cache(to_ps)


def write_symbol(
    burst: Complex64s,
    pilot: Pilot,
    fft_size: int,
    prefix: int,
    rate: float,
    cycles_per_sample: float,
    first: float = 0.0,
) -> None:
    """Fill `burst` with the symbol over and over, from the sender's sample `first` on."""
    table = _symbol_table(pilot, fft_size)
    _resample(table, fft_size, prefix, rate, cycles_per_sample, first, burst)


@lru_cache(maxsize=128)
def _symbol_table(pilot: Pilot, fft_size: int) -> Complex64s:
    spectrum = np.zeros(fft_size * _OVERSAMPLING, complex)
    spectrum[pilot.subcarriers] = pilot.values / np.linalg.norm(pilot.values)
    symbol = np.fft.ifft(spectrum, norm="forward")
    return np.pad(symbol, (1, 3), mode="wrap").astype(np.complex64)


@kernel
def _resample(
    table: Complex64s,
    fft_size: int,
    prefix: int,
    rate: float,
    cycles: float,
    first: float,
    burst: Complex64s,
) -> None:
    turn, carrier, body = np.exp(2j * np.pi * cycles), 1 + 0j, prefix - first
    for n in range(len(burst)):
        if n * rate - body >= fft_size - 0.5:
            body += fft_size + prefix
        time = n * rate - body
        place = (time if time >= 0 else max(time + fft_size, 0.0)) * _OVERSAMPLING
        i = int(place)
        x = place - i
        outer = ((x + 1) * table[i + 3] - (x - 2) * table[i]) * (x * (x - 1) / 6)
        inner = ((x - 1) * table[i + 1] - x * table[i + 2]) * ((x + 1) * (x - 2) / 2)
        burst[n] = (outer + inner) * carrier
        carrier *= turn
