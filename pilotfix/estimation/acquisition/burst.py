"""From a rough time and frequency offset to a confirmed burst and its channel."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Singles
from pilotfix.core.pilots.allocations import Pilot
from pilotfix.estimation.acquisition.channel import ChannelEstimator
from pilotfix.estimation.acquisition.leakage import QUIET_SAMPLES, Leakage
from pilotfix.estimation.acquisition.samples import SampleRun, as_complex, mixed_down, repetition
from pilotfix.estimation.acquisition.search import share_threshold, whitening_of
from pilotfix.estimation.acquisition.sharing import ShiftSeparator, cyclic_shifts
from pilotfix.estimation.delay import DelayGrid, DelayProfile
from pilotfix.session import Waveform

SURE = 8.0  # log odds
_SEARCH_SIGMA = 0.15  # subcarriers: the error of a candidate's offset
_SETTLED_OFFSET = 0.01  # subcarriers: leaves inter-carrier interference below −35 dB


class _Peak(NamedTuple):
    """The strongest path."""

    tap: int
    late: float  # samples by which it follows the burst's `start`
    beam: Complex64s  # (ports,): unit-norm weights that point at it
    power: float  # of one sample, through `beam`
    stands_out: bool  # from noise, at the stated false-alarm rate


@dataclass(slots=True, eq=False)
class Burst:
    """A burst as demodulated at one timing and frequency offset."""

    start: int  # the counter value at which the strongest path was expected
    offset: float  # subcarriers
    leakage: Leakage
    symbols: Complex64s  # (symbols, ports, subcarriers): the channel at each
    values: Complex64s  # (ports, subcarriers): their mean
    profile: DelayProfile
    peak: _Peak
    sigma_offset: float = _SEARCH_SIGMA
    alignment: float = 0.0  # log odds that `start` is right, and not an alias of the delay

    @property
    def power(self) -> float:
        """The strongest path's tap power."""
        return self.profile.height


class BurstReader:
    """Settles a burst's timing and frequency offset, and says whether it is there at all."""

    def __init__(
        self,
        waveform: Waveform,
        pilot: Pilot,
        others: Iterable[Pilot],
        ports: int,
        false_alarm: float,
        shared_oscillator: bool,
    ) -> None:
        self._waveform, self._pilot = waveform, pilot
        self._rate, self._length = waveform.sample_rate_hz, waveform.burst_samples
        self.grid = DelayGrid(pilot.subcarriers, waveform.subcarrier_spacing_hz)
        # Without a prefix nothing could check the search's choice among a comb's aliases.
        self.has_aliases = self.grid.comb > 1 and waveform.cyclic_prefix > 0
        self.leakage = Leakage.unknown(ports)
        # The window opens this far before the strongest path's prefix ends: the direct path may
        # come earlier, but most echoes come later.
        self.backoff = waveform.cyclic_prefix // 3
        self.drift_per_subcarrier = (
            waveform.subcarrier_spacing_hz / waveform.carrier_hz if shared_oscillator else 0.0
        )
        self._estimator = ChannelEstimator(waveform, pilot)
        shifts = cyclic_shifts(pilot, others, self.grid)
        self.separator = (
            ShiftSeparator(self.grid, shifts, self.backoff / self._rate) if shifts else None
        )
        dimensions = len(pilot.subcarriers) * (self.separator.noise_kept if self.separator else 1)
        self._plain_threshold = share_threshold(1, dimensions, false_alarm)
        self._white_threshold = share_threshold(ports, dimensions, false_alarm)

    def span(self, start: int) -> tuple[int, int]:
        """The samples that `follow` may use for a burst at `start`."""
        prefix = self._waveform.cyclic_prefix
        return start - prefix - QUIET_SAMPLES, start + self._length + prefix

    def follow(self, run: SampleRun, start: int, offset: float, sigma: float) -> Burst | None:
        """The burst expected at `start` with `offset` ± `sigma` subcarriers, if it is there."""
        moved = False
        for _ in range(3):
            burst = self._demodulate(run, start, offset, self.separator)
            if burst is None or not burst.peak.stands_out:
                return None
            if abs(burst.peak.late) > max(self.backoff / 2, 1) and not moved:
                start, moved = start + round(burst.peak.late), True
                continue
            correction, variance, burst.alignment = self._measure_offset(run, burst)
            # A correction far beyond `sigma` means that the sender has jumped.
            weight = 1 / (1 + variance / max(sigma**2, correction**2 - 9 * variance))
            burst.offset = offset = offset + weight * correction
            burst.sigma_offset = math.sqrt(weight * variance) if weight else sigma
            if abs(weight * correction) < _SETTLED_OFFSET:
                break
        return burst if burst and burst.alignment > -SURE else None

    def acquire(self, run: SampleRun, start: int, offset: float, max_offset: float) -> Burst | None:
        """The burst behind a candidate from the search, if it is real."""
        if self._waveform.symbols > 1:
            start = self._start_by_symbols(run, start, offset)
        for _ in range(3):
            burst = self._demodulate(run, start, offset, None)
            if burst is None:
                return None
            correction, variance, _ = self._measure_offset(run, burst)
            offset += correction / (1 + variance / _SEARCH_SIGMA**2)
            start += round(burst.peak.late)
            if (burst := self._demodulate(run, start, offset, None)) is None:
                return None
            whole, late = self._whole_subcarriers(run, burst, max_offset)
            if whole == 0:
                break
            offset, start = offset + whole, start + round(late)
        if burst and (
            self.separator or (self.has_aliases and self._measure_offset(run, burst)[2] < 0)
        ):
            start += self._move_by_edges(run, start, burst)
        return self.follow(run, start, offset, _SEARCH_SIGMA)

    def _demodulate(
        self, run: SampleRun, start: int, offset: float, separator: ShiftSeparator | None
    ) -> Burst | None:
        lead = self._waveform.cyclic_prefix - self.backoff
        if start + lead < run.first or start + self._length - self.backoff > run.stop:
            return None
        first = max(start - self.backoff, run.first)
        leakage = self.leakage.updated(run.take(first - QUIET_SAMPLES, first))
        signal = self._signal(run, start, offset, leakage)
        symbols = self._estimator.least_squares(signal, offset * self.drift_per_subcarrier, lead)
        shared = symbols[0] if len(symbols) == 1 else symbols.mean(axis=0)
        values = separator.apply(shared) if separator else shared
        profile = self.grid.profile(values)
        if not 0 < profile.total < math.inf:
            return None
        peak = self._strongest(values, profile)
        if separator:
            share = profile.power[peak.tap] / (values.shape[1] * np.vdot(shared, shared).real)
            if not separator.owns(peak.late / self._rate, share):
                return None
        return Burst(start, offset, leakage, symbols, values, profile, peak)

    def _signal(self, run: SampleRun, start: int, offset: float, leakage: Leakage) -> Singles:
        """From the first FFT window to the end of the last, without DC and frequency offset."""
        prefix, first = self._waveform.cyclic_prefix, start - self.backoff
        samples = run.take(first + prefix, first + self._length)
        # In the pilot's middle an error in the offset leaves the carrier's phase alone.
        middle = self._length / 2 - prefix
        return mixed_down(samples, leakage.dc, offset / self._waveform.fft_size, middle)

    def _strongest(self, values: Complex64s, profile: DelayProfile) -> _Peak:
        tap, count = profile.tap, values.shape[1]
        power = profile.power.item(tap)
        # This test is cheap and holds for noise of any colour. Whitening sees further.
        if power * self.grid.size > self._plain_threshold * count * profile.total:
            beam = profile.taps[:, tap].conj() / math.sqrt(power)
            return _Peak(tap, self._late(profile), beam, power / count**2, True)
        whitening = whitening_of(values)
        white = self.grid.profile(whitening @ values)
        beam = white.taps[:, white.tap].conj() @ whitening
        beam /= np.linalg.norm(beam)
        power = abs(complex(beam @ profile.taps[:, white.tap]) / count) ** 2
        stands_out = bool(white.power[white.tap] > self._white_threshold * count)
        return _Peak(white.tap, self._late(white), beam, power, stands_out)

    def _late(self, profile: DelayProfile) -> float:
        """The samples by which the strongest path is later than expected."""
        return self.grid.peak_delay(profile, self.backoff / self._rate) * self._rate - self.backoff

    def _measure_offset(self, run: SampleRun, burst: Burst) -> tuple[float, float, float]:
        """The offset that remains and its variance, in subcarriers, from what the burst repeats.

        Also the log odds that the prefix is where it should be: on an alias of the delay it is not.
        """
        size, prefix = self._waveform.fft_size, self._waveform.cyclic_prefix
        start, beam = burst.start + round(burst.peak.late), burst.peak.beam
        samples = run.take(
            max(start, burst.start - self.backoff),
            min(start + prefix + size, burst.start + self._length + self.backoff),
        )
        count = max(len(samples) - size, 0)
        product, energy = repetition(samples, burst.leakage.dc, beam, size)
        product *= cmath.exp(-2j * math.pi * burst.offset)
        # In place, the path alone gives this product; out of place, only chance gives any.
        expected, chance = 0.8 * count * burst.peak.power, energy**2 / max(count, 1)
        seen = max(product.real, abs(product) - math.sqrt(chance))
        aligned = expected * (2 * seen - expected) / (chance + 1e-300)
        lag = 1.0
        if len(burst.symbols) > 1:
            steered = beam @ burst.symbols
            between = complex(np.vdot(steered[:-1], steered[1:]))
            product, count, lag = between, steered[1:].size, 1 + prefix / size
            energy = sum(float(np.vdot(end, end).real) for end in (steered[:-1], steered[1:])) / 2
        if product == 0:
            return 0.0, math.inf, aligned
        phase_variance = max((energy / abs(product)) ** 2 - 1, 1e-6) / (2 * count)
        turn = 2 * math.pi * lag
        return cmath.phase(product) / turn, phase_variance / turn**2, aligned

    def _whole_subcarriers(
        self, run: SampleRun, burst: Burst, max_offset: float
    ) -> tuple[int, float]:
        """The offset that remains in whole subcarriers, and the path's delay with it.

        A Zadoff-Chu pilot correlates nearly as well at a wrong offset and another delay. Only
        the right offset keeps all the energy on the pilot's subcarriers.
        """
        reach = math.ceil(max_offset + 0.5)
        shifts = np.arange(-reach, reach + 1) - round(burst.offset)
        bins = (self._pilot.subcarriers + shifts[:, None]) % self._waveform.fft_size
        signal = self._signal(run, burst.start, burst.offset, burst.leakage)
        i, q = signal[:, : self._waveform.fft_size] @ burst.peak.beam
        shifted = np.fft.fft(i + 1j * q)[bins]
        channels = (shifted / self._pilot.values).astype(np.complex64)
        peaks = np.abs(self.grid.profile(channels).taps).max(axis=1).astype(float) ** 2
        energy = np.sum(np.abs(shifted) ** 2, axis=1)
        best = int(np.argmax(np.where(peaks > 0.5 * peaks.max(), energy, 0)))
        return int(shifts[best]), self._late(self.grid.profile(channels[best, None]))

    def _start_by_symbols(self, run: SampleRun, start: int, offset: float) -> int:
        """A long pilot loses less by a slip of one symbol than by the search's coarse lags."""

        def power(at: int) -> float:
            burst = self._demodulate(run, at, offset, None)
            return burst.power if burst else 0.0

        symbols, step = self._waveform.symbols, self._length // self._waveform.symbols
        reach = 1 + symbols // 6
        return max((start + move * step for move in range(-reach, reach + 1)), key=power)

    def _move_by_edges(self, run: SampleRun, start: int, burst: Burst) -> int:
        """Of the delay's aliases and other users' shifts, the move that takes in most energy."""
        shifts_s = self.separator.shifts_s if self.separator else []
        moves = [
            round((alias * self.grid.ambiguity_s - shift) * self._rate)
            for shift in [0.0, *shifts_s]
            for alias in (0, -1, 1, -2, 2)
        ]

        def energy(move: int) -> float:
            samples = run.take(start + move, start + move + self._length)
            return float(
                np.sum(np.abs((as_complex(samples) - burst.leakage.dc) @ burst.peak.beam) ** 2)
            )

        return max(moves, key=energy)
