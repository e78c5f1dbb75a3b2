"""A simulated phone's SRS, with the liberties that the standard allows a phone."""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pilotfix.core.arrays import Complex64s
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.pilots.cell import Cell
from pilotfix.core.time import PS_PER_S, to_ps
from pilotfix.session.sections.simulation import PhoneSettings
from pilotfix.sim.hardware.transmitter import Sending, Transmitter, write_symbol
from pilotfix.sim.paths import Paths
from pilotfix.sim.seeds import uniform

_ADJUSTMENT_S = 0.2  # between a phone's own corrections of its timing and its power
_OWN_STEP_S = 1 / 30.72e6
_OWN_STEPS = 2  # to either side, of timing and of power


@dataclass(frozen=True, eq=False, kw_only=True)
class PhonePort(Transmitter):
    """One antenna port. Its clock is the cell's, which reads zero at the start of frame 0.

    A sending is late by its place in the period, and by the phone's timing error.
    """

    cell: Cell
    user: str
    settings: PhoneSettings
    port: int = 0

    @property
    def latest_s(self) -> float:
        return self.period

    def sendings(self, start_s: float, stop_s: float) -> list[Sending]:
        return [
            sending
            for sending in super().sendings(start_s, stop_s)
            if self.is_awake(sending.time_s)
            and uniform(self.seed, "skip", sending.number) >= self.settings.skipped_share
        ]

    def is_awake(self, time_s: float) -> bool:
        asleep = (0 <= time_s - each.start_s < each.length_s for each in self.settings.sleeps)
        return self.active_s[0] <= time_s < self.active_s[1] and not any(asleep)

    def emit(self, number: int, rate: float, cycles_per_sample: float) -> Complex64s:
        cell, numerology, size = self.cell, self.cell.numerology, self.waveform.fft_size
        slot = self._slot(number) % numerology.slots_per_hyperframe
        symbols = cell.symbols(self.user, slot, self.port)
        first = symbols[0].symbol
        edges = [  # in the phone's own samples
            int(
                (numerology.start_s(slot, n) - numerology.start_s(slot, first))
                * size
                * numerology.spacing_hz
            )
            for n in range(first, first + len(symbols) + 1)
        ]
        burst = np.empty(math.ceil(edges[-1] / rate - 0.5), np.complex64)
        for sent, start, stop in zip(symbols, edges, edges[1:], strict=False):
            begin, end = (math.ceil(edge / rate - 0.5) for edge in (start, stop))
            part, prefix = burst[begin:end], stop - start - size
            write_symbol(
                part, sent.pilot, size, prefix, rate, cycles_per_sample, begin * rate - start
            )
            part *= numerology.phase_term(cell.carrier_hz, slot, sent.symbol)
            part *= cmath.exp(1j * math.tau * cycles_per_sample * begin)
        burst *= self._gain(number)
        return burst

    def from_its_antenna(self, paths: Paths) -> Paths:
        """Those of the first port's antenna, for this one's. The ports stand above each other."""
        nearer_s = self.port * self.settings.port_spacing_m * paths.leaving[:, 2] / SPEED_OF_LIGHT
        turn = np.exp(1j * math.tau * self.cell.carrier_hz * nearer_s)
        return replace(paths, delay_s=paths.delay_s - nearer_s, field=paths.field * turn[:, None])

    def _slot(self, number: int) -> int:
        resource = self.cell.resources[self.user]
        return number * resource.period + resource.offset

    def _sending(self, number: int) -> Sending:
        slot_ps, numerology = number * self._period_ps, self.cell.numerology
        subframe, slot = divmod(self._slot(number), numerology.slots_per_subframe)
        late_s = (subframe * PS_PER_S // 1000 - slot_ps) / PS_PER_S + self._starts_s[slot]
        late_s += _OWN_STEP_S * self._level("timing", number, _ADJUSTMENT_S, _OWN_STEPS)
        steps = self._level(
            "advance", number, self.settings.advance_interval_s, self.settings.advance_steps
        )
        late_s += numerology.advance_step_s * steps
        return Sending(number, slot_ps, late_s, self.clock.time_at(slot_ps / PS_PER_S + late_s))

    def _gain(self, number: int) -> complex:
        """A slot's phase is new, and the same on all ports but for each one's constant."""
        level_db = self.settings.power_step_db * self._level(
            "power", number, _ADJUSTMENT_S, _OWN_STEPS
        )
        turns = uniform(self.seed, "slot", number) + uniform(self.seed, "port", self.port)
        ports = self.cell.resources[self.user].ports
        return cmath.rect(10 ** (level_db / 20) / math.sqrt(ports), math.tau * turns)

    def _level(self, what: str, number: int, held_s: float, most: int) -> int:
        """A whole number up to `most` on either side, drawn anew after each `held_s`."""
        stretch = math.floor(number * self.period / held_s + uniform(self.seed, what))
        return math.floor((2 * most + 1) * uniform(self.seed, what, stretch)) - most

    @cached_property
    def _period_ps(self) -> int:
        return to_ps(self.period)

    @cached_property
    def _starts_s(self) -> list[float]:
        """Of the first symbol in each slot of a subframe."""
        numerology, symbol = self.cell.numerology, self.cell.resources[self.user].first_symbol
        return [float(numerology.start_s(n, symbol)) for n in range(numerology.slots_per_subframe)]
