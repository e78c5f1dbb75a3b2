"""The downlink and the phones' data: what a node hears of a cell besides its SRS."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s
from pilotfix.core.oscillation import oscillation
from pilotfix.core.pilots.allocations import Pilot
from pilotfix.core.pilots.cell import Cell
from pilotfix.core.pilots.numerology import SUBCARRIERS_PER_BLOCK, SYMBOLS_PER_SLOT
from pilotfix.session import Waveform
from pilotfix.session.sections.simulation import SimulatedCell
from pilotfix.sim.hardware.rendering import RINGING, Listener, render
from pilotfix.sim.hardware.transmitter import Sending, Transmitter
from pilotfix.sim.paths import Paths
from pilotfix.sim.seeds import derive_seed, generator, uniform
from pilotfix.sim.world.clocks import Clock

# By a slot's letter in a TDD pattern: the symbols of the downlink, and those of the uplink.
DIRECTIONS = {
    "D": (range(14), range(0)),
    "S": (range(6), range(10, 14)),
    "U": (range(0), range(14)),
}

_UPLINK_LEAD_S = 25600 / (4096 * 480e3)  # N_TA,offset of FR1: 13 µs
_DIFFERENT_SLOTS = 3  # that are rendered for each sender, and then used again


class Sender(NamedTuple):
    """Of data, as one node hears it."""

    level: float  # as a Transmitter's
    paths: Paths
    is_awake: Callable[[float], bool]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Data(Transmitter):
    """A slot of random QPSK on the whole carrier."""

    cell: Cell

    def emit(self, number: int, rate: float, cycles_per_sample: float) -> Complex64s:
        cell, subcarriers = self.cell, self.pilot.subcarriers
        quadrants = generator(self.seed, number).integers(
            4, size=(SYMBOLS_PER_SLOT, len(subcarriers))
        )
        symbols = ((0, n, Pilot(subcarriers, 1j**row)) for n, row in enumerate(quadrants))
        samples = cell.numerology.modulate(symbols, cell.carrier_hz, self.waveform.fft_size)
        return samples.astype(np.complex64) * oscillation(cycles_per_sample, len(samples))


class Traffic:
    """The gNB fills the downlink. The phones take the uplink's slots in turn, up to their SRS.

    It is only interference, so each sender keeps the channel that it has at the start, and its
    slots are placed to the nearest sample.
    """

    def __init__(
        self,
        cell: Cell,
        settings: SimulatedCell,
        waveform: Waveform,
        clock: Clock,
        listener: Listener,
        senders: Sequence[Sender],
        seed: int,
    ) -> None:
        """The first of the `senders` is the gNB."""
        self._cell, self._settings, self._clock, self._listener = cell, settings, clock, listener
        self._waveform = waveform.model_copy(update={"symbols": SYMBOLS_PER_SLOT})
        self._senders, self._seed = senders, seed
        rate_hz = waveform.sample_rate_hz
        self._edges = [
            round(cell.numerology.start_s(0, n) * rate_hz) for n in range(SYMBOLS_PER_SLOT + 1)
        ]
        self._rendered: dict[tuple[int, int], tuple[Complex64s, int]] = {}

    def add_to(self, signal: Complex64s, index: int) -> None:
        """`signal`, shape (samples, ports), begins at this counter value."""
        numerology, listener, rate_hz = (
            self._cell.numerology,
            self._listener,
            self._waveform.sample_rate_hz,
        )
        time_s = listener.clock.time_at((index - listener.counter_start) / rate_hz)
        reading_s = time_s + self._clock.offset(time_s)
        first = math.floor((reading_s - 2 * _UPLINK_LEAD_S) / numerology.slot_s)
        last = math.floor((reading_s + 1.001 * len(signal) / rate_hz) / numerology.slot_s)
        for slot in range(first, last + 1):
            if uniform(self._seed, "load", slot) >= self._settings.load:
                continue
            downlink, uplink = DIRECTIONS[self._settings.slots[slot % len(self._settings.slots)]]
            sounded = [
                each.first_symbol
                for each in self._cell.resources.values()
                if slot % each.period == each.offset
            ]
            uplink = range(uplink.start, min([uplink.stop, *sounded]))
            start_s = float(numerology.start_s(slot, 0))
            phone = 1 + derive_seed(self._seed, "turn", slot) % (len(self._senders) - 1)
            self._add(signal, index, 0, slot, start_s + _UPLINK_LEAD_S, downlink)
            self._add(signal, index, phone, slot, start_s, uplink)

    def _add(
        self,
        signal: Complex64s,
        index: int,
        sender: int,
        slot: int,
        reading_s: float,
        symbols: range,
    ) -> None:
        if not symbols or not len(self._senders[sender].paths):
            return
        time_s = self._clock.time_at(reading_s)
        if not self._senders[sender].is_awake(time_s):
            return
        samples, delay = self._slot_of(sender, derive_seed(self._seed, slot) % _DIFFERENT_SLOTS)
        origin = self._index_at(time_s) + delay - index
        start = max(origin + self._edges[symbols.start], 0)
        stop = min(origin + self._edges[symbols.stop], len(signal))
        if start < stop:
            signal[start:stop] += samples[start - origin : stop - origin]

    def _slot_of(self, sender: int, number: int) -> tuple[Complex64s, int]:
        """As the node hears it from its first path on, and that path's delay in samples."""
        if (sender, number) not in self._rendered:
            level, paths, _ = self._senders[sender]
            edge = SUBCARRIERS_PER_BLOCK * self._cell.blocks // 2
            carrier = Pilot(np.arange(-edge, edge), np.ones(2 * edge, complex))
            seed = derive_seed(self._seed, "data", sender)
            data = _Data(self._waveform, carrier, self._clock, level, seed=seed, cell=self._cell)
            burst = render(
                data, Sending(number, 0, self._clock.offset(0.0), 0.0), paths, self._listener
            )
            self._rendered[sender, number] = (
                burst.samples[RINGING:],
                burst.index + RINGING - self._index_at(0.0),
            )
        return self._rendered[sender, number]

    def _index_at(self, time_s: float) -> int:
        reading_s = time_s + self._listener.clock.offset(time_s)
        return self._listener.counter_start + round(reading_s * self._waveform.sample_rate_hz)
