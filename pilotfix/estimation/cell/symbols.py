"""One transform of an OFDM symbol, and each phone's pilot in it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Floats, Integers
from pilotfix.core.compiled import inlined, inner, kernel_brief
from pilotfix.core.fourier import Transform
from pilotfix.core.pilots.cell import Cell, Sounding
from pilotfix.core.pilots.numerology import SUBCARRIERS_PER_BLOCK
from pilotfix.core.pilots.srs import SrsSymbol
from pilotfix.estimation.acquisition.leakage import QUIET_SAMPLES, Leakage
from pilotfix.estimation.acquisition.samples import SampleRun, mixed_down, repetitions
from pilotfix.estimation.acquisition.search import share_threshold
from pilotfix.estimation.algebra.matrices import unit_phasor
from pilotfix.estimation.delay import DelayGrid, DelayProfile, quiet_power, survey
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


@dataclass(slots=True, eq=False)
class Heard:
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
    """Where pilots are looked for. The first axis is the pilot, and delays are in taps."""

    others: Floats  # (pilots, most): at which other ports and phones pass for it; then NaN
    reach: Integers
    band: Integers  # (pilots, 2): the ends of `Spectrum.energy` that take in the next combs
    cell: float  # of resolution
    last_turn: complex
    significant: float  # a tap's power, over that of the quiet ones


class _Alike(NamedTuple):
    """A symbol's pilots of one comb and length, wherever they lie."""

    soundings: list[Sounding]
    grids: list[DelayGrid]
    columns: Integers  # (pilots, subcarriers): of the spectrum
    conjugates: Complex64s  # (pilots, subcarriers)
    expected: _Expected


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
        _advance(values, math.tau * turn, 1 / self.size)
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
        """As `find`, for all of a symbol's pilots. Those of one shape share each call."""
        found = {}
        for soundings, grids, columns, conjugates, expected in self._groups(tuple(due)):
            channels = spectrum.values.take(columns, axis=1).swapaxes(0, 1).copy()
            channels *= conjugates[:, None]
            taps, step_s = grids[0].taps(channels), grids[0].step_s
            # A phone that shares its comb must keep to its own share of the cell's delays.
            centres = np.array([0 if s.rivals_s else round(due[s] / step_s) for s in soundings])
            powers, beams, peaks = _peaks(taps, spectrum.energy, centres, *expected)
            for n, (total, tap, position, height, *peak) in enumerate(peaks.tolist()):
                profile = DelayProfile(taps[n], powers[n], total, int(tap), position, height)
                pilot = soundings[n], spectrum, grids[n], channels[n], profile
                found[soundings[n]] = self._detect(*pilot, beams[n], peak)
        return found

    def _detect(
        self,
        sounding: Sounding,
        spectrum: Spectrum,
        grid: DelayGrid,
        values: Complex64s,
        profile: DelayProfile,
        beam: Complex64s,
        peak: list[float],
    ) -> Heard | None:
        position, power, others_power, gap, quiet, around = peak
        if math.isnan(position):
            return None
        sent = sounding.sent
        free = sent.length - len(sounding.ports_s) - len(sounding.rivals_s)
        rest = (profile.total * sent.length / grid.size - others_power - power) / (free - 1)
        least = _threshold(free, self._false_alarm) * max(rest, 0.0)
        if power < 2 * least:
            # Unlisted ports lower its share, but not the median. `noise` will not do here, for it
            # overlooks the band's edges, where control channels lie.
            median = float(np.median(profile.power))
            least = min(least, self._over_floor(sent) * median / math.log(2))
        if power <= (least := max(least, _NEXT_COMB * sent.length * around)):
            return None
        noise = quiet / (len(values) * grid.taper_energy)
        clarity = min(math.log2(power / least), 1.0)
        late_s, gap_s = position * grid.step_s, gap * grid.step_s
        return Heard(
            sent, spectrum, grid, values, profile, noise, late_s, power, clarity, beam, gap_s
        )

    def _over_floor(self, sent: SrsSymbol) -> float:
        return _threshold(sent.length / 3, self._false_alarm)  # a floor is known less well

    def offsets_of(self, run: SampleRun, pilots: list[Heard]) -> list[tuple[float, float]]:
        """Each one's frequency offset and its variance, in subcarriers, from its prefix."""
        if not pilots:
            return []
        bodies = [heard.spectrum.body + round(heard.late_s * self.rate_hz) for heard in pilots]
        # The prefix begins with the echoes of the symbol before.
        spans = np.add.outer(bodies, (-(3 * self.prefix // 4), self.size - self.prefix // 8))
        beams = np.array([heard.beam for heard in pilots])
        found = repetitions(run, spans, self.leakage.dc, beams, self.size)
        return [
            self._offset(heard, *row) for heard, row in zip(pilots, found.tolist(), strict=True)
        ]

    def _offset(
        self, heard: Heard, angle: float, size: float, energy: float, pairs: float
    ) -> tuple[float, float]:
        offset = heard.spectrum.offset
        if size == 0:
            return offset, math.inf
        independent = pairs * heard.sent.comb * heard.sent.length / self.size
        variance = max((energy / size) ** 2 - 1, 1e-6) / (2 * independent)
        return offset + math.remainder(angle / math.tau - offset, 1), variance / math.tau**2

    def _grouped(self, soundings: tuple[Sounding, ...]) -> list[_Alike]:
        shapes: dict[tuple[int, int], list[Sounding]] = {}
        for each in soundings:
            shapes.setdefault((each.sent.comb, each.sent.length), []).append(each)
        return [self._alike(pilots) for pilots in shapes.values()]

    def _alike(self, soundings: list[Sounding]) -> _Alike:
        sents, spacing_hz = [each.sent for each in soundings], self._cell.numerology.spacing_hz
        grids = [band_grid(sent.first, sent.comb, sent.length, spacing_hz) for sent in sents]
        columns, grid = self._edge + np.array([each.subcarriers for each in grids]), grids[0]
        others_s = [each.ports_s + each.rivals_s for each in soundings]
        most = max(map(len, others_s))
        expected = _Expected(
            np.array([row + (math.nan,) * (most - len(row)) for row in others_s]) / grid.step_s,
            np.array([round(self._reach_s(each) / grid.step_s) for each in soundings]),
            np.column_stack([columns[:, 0] - 1, columns[:, -1] + 2]).clip(0, 2 * self._edge),
            grid.resolution_s / grid.step_s,
            grid.last_turn,
            self._over_floor(sents[0]) * sents[0].length / grid.taper_energy,
        )
        return _Alike(soundings, grids, columns, np.array([*map(_conjugate, sents)]), expected)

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
def _advance(values: Complex64s, turn: float, scale: float) -> None:
    """In place, by `turn` radians a subcarrier from the middle one on."""
    count = values.shape[1]
    factors, step = np.empty(count, np.complex64), unit_phasor(turn)
    phasor = scale * unit_phasor(-turn * (count // 2))
    for n in range(count):
        factors[n] = phasor
        phasor *= step
    for row in values:
        for n in range(count):
            row[n] *= factors[n]


@kernel_brief
def _running_energy(values: Complex64s) -> Floats:
    energy = np.zeros(values.shape[1] + 1)
    for port in range(len(values)):
        for n in range(values.shape[1]):
            energy[n + 1] += values[port, n].real ** 2 + values[port, n].imag ** 2
    for n in range(1, len(energy)):
        energy[n] += energy[n - 1]
    return energy


@kernel_brief
def _peaks(
    taps: Complex64s,
    energy: Floats,
    centres: Integers,
    others: Floats,
    reach: Integers,
    band: Integers,
    cell: float,
    last_turn: complex,
    significant: float,
) -> tuple[Floats, Complex64s, Floats]:
    """For each pilot's taps: their power, a beam on its own peak, and a row of figures.

    Those are the four of its `DelayProfile`; the own peak's position, or NaN, and its power; the
    others' power; the gap to them; the quiet taps' power; and the energy in and beside its band.
    """
    pilots, ports, size = taps.shape
    powers, beams = np.empty((pilots, size)), np.empty((pilots, ports), np.complex64)
    figures = np.zeros((pilots, 10))
    for n in range(pilots):
        row = figures[n]
        power, row[0], row[1], row[2], row[3] = survey(taps[n])
        for tap in range(size):
            powers[n, tap] = power[tap]
        if not 0 < row[0] < math.inf:
            row[4] = math.nan
            continue
        row[8], row[9] = quiet_power(taps[n], last_turn), energy[band[n, 1]] - energy[band[n, 0]]
        own, row[4], row[6], row[7] = _own_peak(
            power, centres[n], reach[n], others[n], cell, significant * row[8]
        )
        row[5] = power[own]
        for port in range(ports):
            beams[n, port] = taps[n, port, own].conjugate() * (1 / math.sqrt(power[own]))
    return powers, beams, figures


@inner
def _highest(power: Floats, centre: int, reach: int) -> int:
    """Of a circular sequence, whose size is a power of two. The index is not wrapped."""
    best, mask = centre, len(power) - 1
    for tap in range(centre - reach, centre + reach + 1):
        if power[tap & mask] > power[best & mask]:
            best = tap
    return best


@inlined
def _own_peak(
    power: Floats, centre: int, reach: int, others: Floats, cell: float, significant: float
) -> tuple[int, float, float, float]:
    """The strongest tap within reach, and what lies beyond. All distances are in taps.

    Gives the tap; its peak's position, or NaN if it is only a flank or a side lobe of something
    beyond; the power of the `others`; and the distance to the nearest pilot that matters.
    """
    size, own = len(power), _highest(power, centre, reach)
    mask = size - 1
    before, top, after = power[(own - 1) & mask], power[own & mask], power[(own + 1) & mask]
    others_power, gap, leak = 0.0, math.inf, max(before, after)
    for delay in others:
        if math.isnan(delay):
            break
        other = _highest(power, centre + round(delay), reach)
        others_power += power[other & mask]
        gap = min(gap, abs(other - own if power[other & mask] > significant else delay))
    for tap in range(centre + reach + 1, centre - reach + size):
        here = power[tap & mask]
        if here >= max(power[(tap - 1) & mask], power[(tap + 1) & mask]):
            apart = min(tap - own, own + size - tap)
            side_lobes = 4 * (cell / (math.pi * apart)) ** 2
            leak = max(leak, here * side_lobes)
            if here > max(significant, top * (_HARMLESS + side_lobes)):
                gap = min(gap, apart)
    if top <= leak:
        return 0, math.nan, 0.0, 0.0
    before, top, after = math.sqrt(before), math.sqrt(top), math.sqrt(after)
    position = own + 0.5 * (after - before) / (2 * top - before - after)
    return own & mask, position, others_power, max(gap, 0.7 * reach, 3 * cell)
