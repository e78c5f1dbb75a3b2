"""The checks that a new lock must pass before any pilot is believed.

One symbol cannot tell a comb offset from a frequency offset, nor a cyclic shift from a delay.
A lock that is wrong in either way finds pilots all the same, and gives them to the wrong phones.
"""

import cmath
import math
from collections.abc import Hashable
from statistics import median

import numpy as np

from pilotfix.estimation.acquisition.samples import SampleRun
from pilotfix.estimation.cell.clock import SlotClock
from pilotfix.estimation.cell.search import prefix_likeness
from pilotfix.estimation.cell.symbols import Demodulator, Heard

_BASELINE_S = 0.039  # over which a drift is measured
_DRIFTS, _LONG_S = 5, 0.3  # so many outvote steps of timing; or three that add up to this time
_AGREES = 0.4  # subcarriers between the frequency offset and the one that the drift implies
_PREFIXES = 4, 12  # the fewest that can pass a lock, and the most that it is given


class Trial:
    """Gathers the evidence. Each verdict is None until there is enough."""

    def __init__(self, demodulator: Demodulator, clock: SlotClock, check_drift: bool) -> None:
        self._demodulator, self._clock, self._check_drift = demodulator, clock, check_drift
        self._arrivals: dict[Hashable, tuple[int, int, float]] = {}  # slot, counter, samples after
        self._drifts: list[float] = []
        self._drifted_s = 0.0
        self._likeness, self._prefixes = np.zeros(demodulator.size + 1), 0
        self._tolerance_s = math.inf

    @property
    def drift_agrees(self) -> bool | None:
        """Pilots drift across the counter by the same share as their carrier is off."""
        if not self._check_drift:
            return True
        if len(self._drifts) < (3 if self._drifted_s > _LONG_S else _DRIFTS):
            return None
        mismatch = median(self._drifts) - self._clock.carrier_skew
        return abs(mismatch) < _AGREES * self._clock.subcarrier

    @property
    def prefix_agrees(self) -> bool | None:
        """The prefix lies where the pilot's delay puts it, and not at one of its aliases."""
        if self._prefixes < _PREFIXES[0]:
            return None
        samples = int(self._likeness.argmax()) - self._demodulator.size // 2
        if abs(samples) < self._tolerance_s * self._clock.rate_hz:
            return True
        return None if self._prefixes < _PREFIXES[1] else False

    def add_arrival(self, sender: Hashable, slot: int, heard: Heard) -> None:
        clock = self._clock
        start, plus = clock.body(slot, 0)  # so that all of a phone's symbols compare
        arrival = slot, start, plus + heard.late_s * clock.rate_hz
        first = self._arrivals.setdefault(sender, arrival)
        if (interval_s := (slot - first[0]) * clock.slot_s) > _BASELINE_S:
            samples = arrival[1] - first[1] + arrival[2] - first[2]
            self._drifts.append(samples / (interval_s * clock.rate_hz) - 1)
            self._drifted_s += interval_s
            self._arrivals[sender] = arrival

    def add_prefix(self, run: SampleRun, heard: Heard) -> None:
        size, prefix = self._demodulator.size, self._demodulator.prefix
        body = heard.spectrum.body + round(heard.late_s * self._clock.rate_hz)
        likeness = prefix_likeness(run, body, heard.beam, size, prefix)
        self._likeness += (likeness * cmath.exp(-1j * math.tau * heard.spectrum.offset)).real
        self._prefixes += 1
        # A phone may have four ports, whatever its resource said when it was printed.
        alias_s = min(heard.gap_s, heard.grid.ambiguity_s / (4 if heard.sent.comb < 8 else 2))
        self._tolerance_s = min(self._tolerance_s, alias_s / 2)
