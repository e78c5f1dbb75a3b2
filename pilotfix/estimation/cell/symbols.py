"""One transform of an OFDM symbol, and each phone's pilot in it."""

import cmath
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Floats, Integers
from pilotfix.core.compiled import inner, kernel_brief
from pilotfix.core.fourier import Transform
from pilotfix.core.oscillation import oscillation
from pilotfix.core.pilots.cell import Cell, Sounding
from pilotfix.core.pilots.numerology import SUBCARRIERS_PER_BLOCK
from pilotfix.core.pilots.srs import SrsSymbol
from pilotfix.estimation.acquisition.leakage import QUIET_SAMPLES, Leakage
from pilotfix.estimation.acquisition.samples import SampleRun, mixed_down, repetition
from pilotfix.estimation.acquisition.search import share_threshold
from pilotfix.estimation.delay import DelayGrid, DelayProfile
from pilotfix.session import Waveform

_REACH_STEPS = 5.75  # timing advance steps that a phone may move by between two pilots
# A carrier that is off by 0.1 ppm puts -35 dB of a pilot on the next comb, sequence and all.
_NEXT_COMB = 1e-3
_HARMLESS = 3e-3  # of the pilot's power: a weaker one at another delay is left in the estimate
_KEPT_SYMBOLS = 1024  # different ones, which hopping makes many


class Spectrum(NamedTuple):
    """A symbol's subcarriers. A path of no delay in it is one whose prefix ended at `body`."""

    body: int
    plus: float  # samples after that counter value
    offset: float  # subcarriers, which were taken out with the phase kept in the body's middle
    values: Complex64s  # (ports, the carrier's subcarriers)
    energy: Floats  # (subcarriers + 1,): summed over the ports, and over the subcarriers below


class Heard(NamedTuple):
    """One symbol of a phone's pilot."""

    sent: SrsSymbol
    spectrum: Spectrum
    grid: DelayGrid
    values: Complex64s  # (ports, subcarriers): the channel, with other pilots at other delays
    profile: DelayProfile
    noise: float
    late_s: float  # of its strongest path
    power: float  # of that path's tap
    clarity: float  # from 0 at the threshold of detection to 1 at twice that
    beam: Complex64s  # (ports,): unit-norm weights that point at it
    gap_s: float  # from it to the nearest other pilot, or infinity


class _Expected(NamedTuple):
    """Where a pilot is looked for. Delays are in taps."""

    sounding: Sounding
    grid: DelayGrid
    others: Floats  # the delays at which other ports and phones pass for it
    reach: int


class _Alike(NamedTuple):
    """A symbol's pilots of one comb and length, wherever they lie."""

    pilots: list[_Expected]
    columns: Integers  # (pilots, subcarriers): of the spectrum
    conjugates: Complex64s  # (pilots, subcarriers)


class Demodulator:
    """The window opens in the middle of the prefix, since phones are as often early as late."""

    def __init__(self, cell: Cell, waveform: Waveform, ports: int, false_alarm: float) -> None:
        self.size, self.prefix = waveform.fft_size, waveform.cyclic_prefix
        self.rate_hz, self.leakage = waveform.sample_rate_hz, Leakage.unknown(ports)
        self._cell, self._false_alarm = cell, false_alarm
        self._edge = SUBCARRIERS_PER_BLOCK * cell.blocks // 2
        self._transform = Transform(self.size, np.arange(-self._edge, self._edge))
        self._groups = lru_cache(_KEPT_SYMBOLS)(self._grouped)

    def spectrum(
        self, run: SampleRun, body: int, plus: float, offset: float, skew: float
    ) -> Spectrum | None:
        """None if the samples are not all there."""
        lead = self.prefix // 2
        if body - lead < run.first or body - lead + self.size > run.stop:
            return None
        samples = run.take(body - lead, body - lead + self.size)
        middle = lead + plus + self.size / 2
        values = self._transform(*mixed_down(samples, self.leakage.dc, offset / self.size, middle))
        turn = (lead + plus + skew * (self.size / 2 - lead)) / self.size
        values *= oscillation(turn, 2 * self._edge, -turn * self._edge) / np.float32(self.size)
        return Spectrum(body, plus, offset, values, _running_energy(values))

    def learn_leakage(self, run: SampleRun, body: int) -> None:
        stop = body - 2 * self.prefix
        self.leakage = self.leakage.updated(run.take(stop - QUIET_SAMPLES, stop))

    def find(self, spectrum: Spectrum, sounding: Sounding, last_s: float = 0.0) -> Heard | None:
        """The pilot, if it is there. `last_s` is how late the phone's last one was."""
        return self.find_all(spectrum, {sounding: last_s})[sounding]

    def find_all(
        self, spectrum: Spectrum, due: Mapping[Sounding, float]
    ) -> dict[Sounding, Heard | None]:
        """As `find`, for all of a symbol's pilots. Those of one shape are transformed as one."""
        found = {}
        for alike in self._groups(tuple(due)):
            channels = spectrum.values.take(alike.columns, axis=1).swapaxes(0, 1).copy()
            channels *= alike.conjugates[:, None]
            profiles = alike.pilots[0].grid.profiles(channels)
            for pilot, values, profile in zip(alike.pilots, channels, profiles, strict=True):
                last_s = due[pilot.sounding]
                found[pilot.sounding] = self._detect(spectrum, pilot, values, profile, last_s)
        return found

    def _detect(
        self,
        spectrum: Spectrum,
        pilot: _Expected,
        values: Complex64s,
        profile: DelayProfile,
        last_s: float,
    ) -> Heard | None:
        sounding, grid, others, reach = pilot
        sent = sounding.sent
        low, high = self._edge + sent.first, self._edge + sent.last + 1
        if not 0 < profile.total < math.inf:
            return None
        noise = grid.noise(profile)
        over_floor = _threshold(sent.length / 3, self._false_alarm)  # a floor is known less well
        # A phone that shares its comb must keep to its own share of the cell's delays.
        centre_s = 0.0 if sounding.rivals_s else last_s
        tap, position, others_power, gap = _own_peak(
            profile.power,
            round(centre_s / grid.step_s),
            reach,
            others,
            grid.resolution_s / grid.step_s,
            over_floor * sent.length * len(values) * noise,
        )
        if math.isnan(position):
            return None
        power, free = profile.power.item(tap), sent.length - len(others)
        rest = (profile.total * sent.length / grid.size - others_power - power) / (free - 1)
        least = _threshold(free, self._false_alarm) * max(rest, 0.0)
        if power < 2 * least:
            # Unlisted ports lower its share, but not the median. `noise` will not do here, for it
            # overlooks the band's edges, where control channels lie.
            least = min(least, over_floor * float(np.median(profile.power)) / math.log(2))
        around = spectrum.energy[min(high + 1, 2 * self._edge)] - spectrum.energy[max(low - 1, 0)]
        if power <= (least := max(least, _NEXT_COMB * sent.length * around)):
            return None
        beam = profile.taps[:, tap].conj() / np.float32(math.sqrt(power))
        clarity = min(math.log2(power / least), 1.0)
        late_s, gap_s = position * grid.step_s, gap * grid.step_s
        return Heard(
            sent, spectrum, grid, values, profile, noise, late_s, power, clarity, beam, gap_s
        )

    def offset_of(self, run: SampleRun, heard: Heard) -> tuple[float, float]:
        """A pilot's frequency offset and its variance, in subcarriers, from its prefix."""
        body = heard.spectrum.body + round(heard.late_s * self.rate_hz)
        # The prefix begins with the echoes of the symbol before.
        samples = run.take(body - 3 * self.prefix // 4, body - self.prefix // 8 + self.size)
        product, energy = repetition(samples, self.leakage.dc, heard.beam, self.size)
        if product == 0:
            return heard.spectrum.offset, math.inf
        independent = (len(samples) - self.size) * heard.sent.comb * heard.sent.length / self.size
        variance = max((energy / abs(product)) ** 2 - 1, 1e-6) / (2 * independent)
        turns = math.remainder(cmath.phase(product) / math.tau - heard.spectrum.offset, 1)
        return heard.spectrum.offset + turns, variance / math.tau**2

    def _grouped(self, soundings: tuple[Sounding, ...]) -> list[_Alike]:
        shapes: dict[tuple[int, int], list[_Expected]] = {}
        for each in soundings:
            sent = each.sent
            grid = band_grid(sent.first, sent.comb, sent.length, self._cell.numerology.spacing_hz)
            others = np.array([*each.ports_s, *each.rivals_s]) / grid.step_s
            pilot = _Expected(each, grid, others, round(self._reach_s(each) / grid.step_s))
            shapes.setdefault((sent.comb, sent.length), []).append(pilot)
        return [
            _Alike(
                pilots,
                self._edge + np.array([pilot.grid.subcarriers for pilot in pilots]),
                np.array([_conjugate(pilot.sounding.sent) for pilot in pilots]),
            )
            for pilots in shapes.values()
        ]

    def _reach_s(self, sounding: Sounding) -> float:
        """How far from where it is expected a pilot is still surely this phone's first port."""
        spread_s = self._cell.timing_spread_s
        return min(
            _REACH_STEPS * self._cell.numerology.advance_step_s,
            0.5 / (sounding.sent.comb * self._cell.numerology.spacing_hz),
            *(abs(delay_s) / 2 for delay_s in sounding.ports_s),
            *(min(abs(delay_s) / 2, abs(delay_s) - spread_s) for delay_s in sounding.rivals_s),
        )


@lru_cache(maxsize=1024)
def band_grid(first: int, comb: int, length: int, spacing_hz: float) -> DelayGrid:
    return DelayGrid(first + comb * np.arange(length), spacing_hz)


@lru_cache(maxsize=4096)
def _conjugate(sent: SrsSymbol) -> Complex64s:
    return sent.pilot.values.conj().astype(np.complex64)


@lru_cache(maxsize=256)
def _threshold(dimensions: float, false_alarm: float) -> float:
    """A tap's power over the mean of the others that noise of any colour reaches so rarely."""
    share = share_threshold(1, dimensions, false_alarm / dimensions)
    return (dimensions - 1) * share / (1 - share) if share < 1 else math.inf


@kernel_brief
def _running_energy(values: Complex64s) -> Floats:
    energy = np.zeros(values.shape[1] + 1)
    for port in range(len(values)):
        for n in range(values.shape[1]):
            energy[n + 1] += values[port, n].real ** 2 + values[port, n].imag ** 2
    for n in range(1, len(energy)):
        energy[n] += energy[n - 1]
    return energy


@inner
def _highest(power: Floats, centre: int, reach: int) -> int:
    """Of a circular sequence. The index is not wrapped."""
    best = centre
    for tap in range(centre - reach, centre + reach + 1):
        if power[tap % len(power)] > power[best % len(power)]:
            best = tap
    return best


@kernel_brief
def _own_peak(
    power: Floats, centre: int, reach: int, others: Floats, cell: float, significant: float
) -> tuple[int, float, float, float]:
    """The strongest tap within reach, and what lies beyond. All distances are in taps.

    Gives the tap; its peak's position, or NaN if it is only a flank or a side lobe of something
    beyond; the power of the `others`; and the distance to the nearest pilot that matters.
    """
    size, own = len(power), _highest(power, centre, reach)
    before, top, after = power[(own - 1) % size], power[own % size], power[(own + 1) % size]
    others_power, gap, leak = 0.0, math.inf, max(before, after)
    for delay in others:
        other = _highest(power, centre + round(delay), reach)
        others_power += power[other % size]
        gap = min(gap, abs(other - own if power[other % size] > significant else delay))
    for tap in range(centre + reach + 1, centre - reach + size):
        here = power[tap % size]
        if here >= max(power[(tap - 1) % size], power[(tap + 1) % size]):
            apart = min(tap - own, own + size - tap)
            side_lobes = 4 * (cell / (math.pi * apart)) ** 2
            leak = max(leak, here * side_lobes)
            if here > max(significant, top * (_HARMLESS + side_lobes)):
                gap = min(gap, apart)
    if top <= leak:
        return 0, math.nan, 0.0, 0.0
    before, top, after = math.sqrt(before), math.sqrt(top), math.sqrt(after)
    position = own + 0.5 * (after - before) / (2 * top - before - after)
    return own % size, position, others_power, max(gap, 0.7 * reach, 3 * cell)
