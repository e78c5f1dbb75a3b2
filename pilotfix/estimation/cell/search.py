"""Finding any one SRS in a stream that is full of data and downlink."""

import cmath
import math
from itertools import cycle
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.core.fourier import padded_spectrum, smooth_size
from pilotfix.estimation.acquisition.samples import SampleRun, as_complex
from pilotfix.estimation.acquisition.search import share_threshold
from pilotfix.estimation.cell.timetable import Template, Timetable
from pilotfix.session import Waveform

_WINDOWS = 32  # in one step, half a symbol apart
_PORTS = 2  # at a time: the threshold must hold for one source, so more would gain little
_MOST_TONES = 192
_CHIRP_FROM = 72  # a sequence this long, moved by a few of its tones, is the same one delayed
_FALSE_ALARM = 1e-7  # for each delay, offset and window. A false detection costs only time
_ALLOWANCE_S = 0.12  # of air that may be searched at once, after a pause
_LEAST_SHARE = 0.03  # of the air time after that


class Detection(NamedTuple):
    """A symbol that holds the template, at some whole number of subcarriers and cyclic shift."""

    template: Template
    body: int  # the counter value at which its prefix ends
    fraction: float  # of a subcarrier, in its frequency offset


class Search:
    """Sweeps one recurrence for each template in turn, and a second if that finds anything.

    It is slower than the radio, so it works on a share of the air time. A sweep that has to
    pause goes on a whole number of recurrences later, and so misses no part of one.
    """

    def __init__(
        self, timetable: Timetable, waveform: Waveform, ports: int, max_offset: float, share: float
    ) -> None:
        self._size, self._prefix = waveform.fft_size, waveform.cyclic_prefix
        self._max_offset, self._share = max_offset, max(share, _LEAST_SHARE)
        self._slot_samples = timetable.cell.numerology.slot_s * waveform.sample_rate_hz
        self._allowance = _ALLOWANCE_S * waveform.sample_rate_hz
        pairs = np.array_split(np.arange(ports), math.ceil(ports / _PORTS))
        self._sweeps = cycle([(each, pair) for pair in pairs for each in timetable.templates()])
        self.cursor = 0  # windows that begin before this counter value have been dealt with
        self._credit, self._left = 0.0, 0  # in samples: to search, and of this sweep
        self._next_sweep()

    @property
    def sweep_is_over(self) -> bool:
        return self._left <= 0

    def start(self, index: int) -> None:
        self.cursor, self._credit = index, self._allowance
        self._left, self._extended = self._recurrence, False

    def step(self, run: SampleRun) -> list[Detection] | None:
        """Search on. None if that needs more samples."""
        size, hop = self._size, self._size // 2
        if self.sweep_is_over:
            self._next_sweep()
        if self.cursor < run.first:
            self._pass(run.first - self.cursor, searched=False)
            return []
        if self._credit <= 0:
            self.cursor += self._recurrence
            self._credit += self._share * self._recurrence
            return []
        if self.cursor + (_WINDOWS + 4) * hop > run.stop and not run.ended:
            return None
        samples = run.take(self.cursor, self.cursor + (_WINDOWS + 1) * hop)
        detections = []
        if len(samples) >= size:
            for window, beam in self._candidates(as_complex(samples[:, self._ports])):
                weights = np.zeros(samples.shape[1], np.complex64)
                weights[self._ports] = beam
                detections.append(self._detection(run, self.cursor + window * hop, weights))
        if detections and not self._extended:
            self._left, self._extended = self._left + self._recurrence, True
        self._pass(min(_WINDOWS * hop, len(samples)), searched=True)
        return detections

    def _pass(self, samples: int, searched: bool) -> None:
        self.cursor, self._left = self.cursor + samples, self._left - samples
        self._credit = min(self._credit + (self._share - searched) * samples, self._allowance)

    def _next_sweep(self) -> None:
        self.template, self._ports = next(self._sweeps)
        self._left = self._recurrence = round(self.template.recurrence * self._slot_samples)
        self._extended = False
        sent, pilot = self.template.sent, self.template.sent.pilot
        reach = 0 if sent.length >= _CHIRP_FROM else math.ceil(2 * self._max_offset)
        halves = np.arange(-reach, 2 * sent.comb + reach)  # of a subcarrier
        spare = max(sent.length - _MOST_TONES, 0) // 2
        tones = slice(spare, sent.length - spare)
        self._bins: Integers = (2 * pilot.subcarriers[tones] + halves[:, None]) % (2 * self._size)
        self._conjugate = pilot.values[tones].conj().astype(np.complex64)

    def _candidates(self, signal: Complex64s) -> list[tuple[int, Complex64s]]:
        """The windows in which one delay holds too much of a comb's energy, each with its beam.

        Being a share, the test is the same in silence and in a strong downlink.
        """
        by_port = np.ascontiguousarray((signal - signal.mean(axis=0)).T)
        windows = sliding_window_view(by_port, self._size, axis=1)[:, :: self._size // 2]
        spectra = padded_spectrum(windows, 2 * self._size, axis=2)
        tones = len(self._conjugate)
        combs = _combs(spectra, self._bins, self._conjugate, smooth_size(4 * tones // 3))
        least_share = share_threshold(1, tones, _FALSE_ALARM) * tones / combs.shape[3]
        powers, beams = _strongest(padded_spectrum(combs, combs.shape[3], axis=3), least_share)
        # In silence a part of a symbol has as large a share as the whole, but less power.
        around = np.pad(powers, 1)
        found = np.flatnonzero((powers >= around[:-2]) & (powers > around[2:]))
        return [(window, beams[window]) for window in found.tolist()]

    def _detection(self, run: SampleRun, window: int, beam: Complex64s) -> Detection:
        likeness = prefix_likeness(run, window, beam, self._size, self._prefix)
        best = int(np.argmax(abs(likeness)))
        fraction = cmath.phase(likeness[best]) / math.tau
        return Detection(self.template, window + best - self._size // 2, fraction)


def prefix_likeness(
    run: SampleRun, body: int, beam: Complex64s, size: int, prefix: int
) -> Complexes:
    """The correlation of a prefix with its symbol's end, for each body within half a symbol.

    A comb repeats within its symbol, and a cyclic shift is a delay, so only this tells where the
    symbol truly lies. Its phase is the frequency offset's turn in one body. Shape (size + 1,).
    """
    first, signal = body - size // 2 - prefix, np.zeros(2 * size + prefix, complex)
    there = as_complex(run.take(first, first + len(signal))) @ beam
    signal[max(run.first - first, 0) :][: len(there)] = there - there.mean()
    early, late = signal[:-size], signal[size:]
    terms = np.array([early.conj() * late, (abs(early) ** 2 + abs(late) ** 2) / 2])
    sums = np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0)))
    product, energy = sums[:, prefix:] - sums[:, :-prefix]
    return np.asarray(product / (energy.real + 1e-9 * energy.real.max() + 1e-300))


@kernel
def _combs(spectra: Complex64s, bins: Integers, conjugate: Complex64s, size: int) -> Complex64s:
    """Each offset's tones over the sequence, padded: shape (windows, offsets, ports, size)."""
    ports, windows = spectra.shape[:2]
    combs = np.zeros((windows, len(bins), ports, size), np.complex64)
    for window in range(windows):
        for offset in range(len(bins)):
            for port in range(ports):
                row, out = spectra[port, window], combs[window, offset, port]
                for tone in range(len(conjugate)):
                    out[tone] = row[bins[offset, tone]] * conjugate[tone]
    return combs


@kernel
def _strongest(taps: Complex64s, least_share: float) -> tuple[Floats, Complex64s]:
    """Each window's strongest tap with this share of its offset's energy: its power and beam."""
    windows, offsets, ports, size = taps.shape
    powers, beams = np.zeros(windows), np.zeros((windows, ports), np.complex64)
    power = np.empty(size, np.float32)
    for window in range(windows):
        for offset in range(offsets):
            power[:] = 0
            for port in range(ports):
                row = taps[window, offset, port]
                for tap in range(size):
                    power[tap] += row[tap].real * row[tap].real + row[tap].imag * row[tap].imag
            best, total = 0, 0.0
            for tap in range(size):
                total += power[tap]
                if power[tap] > power[best]:
                    best = tap
            if power[best] > max(least_share * total, powers[window]):
                powers[window] = power[best]
                for port in range(ports):
                    value = taps[window, offset, port, best]
                    beams[window, port] = value.conjugate() / math.sqrt(power[best])
    return powers, beams
