"""From the symbols of one phone's pilot to its channel: other pilots out, and hops joined."""

import cmath
import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Integers, Singles
from pilotfix.core.compiled import kernel_brief
from pilotfix.core.pilots.cell import Cell
from pilotfix.core.pilots.srs import SrsSymbol
from pilotfix.estimation.acquisition.sharing import delay_filter
from pilotfix.estimation.algebra.matrices import unit_phasor
from pilotfix.estimation.algebra.products import product
from pilotfix.estimation.cell.clock import PHONE_TOLERANCE, Frequency
from pilotfix.estimation.cell.lock import Reception
from pilotfix.estimation.cell.symbols import Heard
from pilotfix.estimation.delay import DelayGrid, DelayProfile

_CARRIER_WALK = 1e-8  # of a phone's, in one second
# Symbols whose phases are continuous agree to about 45°, by von Mises's law. The sum of the
# log odds against random phases is bounded, so that it can change its mind.
_CONCENTRATION, _SURE = 2.0, 4.0
_LOG_MEAN = math.log(np.i0(_CONCENTRATION))
# In gaps to the nearest other pilot: how far after the strongest path the middle of the delays
# that are kept lies; and how far from there these reach, and the others' begin.
_OWN_MIDDLE, _OWN, _OTHERS = 0.1, 0.3, 0.65
_GAP_STEPS = 48  # filters in one ambiguity interval
_LONGEST_FILTER, _FILTER_MARGIN = 192, 48  # subcarriers: a longer pilot is filtered in pieces


class Band(NamedTuple):
    """A channel that a tracker can take as one."""

    grid: DelayGrid
    values: Complex64s  # (ports, subcarriers)
    profile: DelayProfile
    noise: float
    late_s: float
    filtered: bool


class Phone:
    """What lasts from pilot to pilot: its frequency offset, and whether its hops are in phase."""

    def __init__(self, cell: Cell, user: str, offset: float) -> None:
        numerology, first = cell.numerology, cell.resources[user].first_symbol
        self.first_symbol, self._spacing_hz = first, numerology.spacing_hz
        subcarrier = self._spacing_hz / cell.carrier_hz
        self.frequency = Frequency(
            offset, (PHONE_TOLERANCE / subcarrier) ** 2, _CARRIER_WALK / subcarrier
        )
        self._slot_s, self._in_phase = numerology.slot_s, 0.0
        symbols = range(first, first + cell.resources[user].symbol_count)
        terms = {n: numerology.phase_term(cell.carrier_hz, 0, n) for n in symbols}
        self._undoing = {n: terms[first] / term for n, term in terms.items()}
        self._bodies_after = {  # in bodies, so that a subcarrier's offset turns once in each
            n: float(numerology.body_s(0, n) - numerology.body_s(0, first)) * self._spacing_hz
            for n in symbols
        }

    def bands(self, reception: Reception) -> list[Band]:
        """After `separate`. Phases are as in the middle of the pilot's first symbol."""
        for offset, variance in reception.offsets:
            self.frequency.update(reception.slot * self._slot_s, offset, variance)
        symbols = reception.symbols
        bands = [self._in_first_symbol(heard) for heard in symbols]
        if len(bands) == 1:
            return bands
        self._compare_phases(bands)
        if self._in_phase < _SURE:
            return bands
        groups = _touching([heard.sent for heard in symbols])
        return [self._joined([(symbols[n].sent, bands[n]) for n in group]) for group in groups]

    def _in_first_symbol(self, heard: Heard) -> Band:
        values, symbol, profile = heard.values, heard.sent.symbol, heard.profile
        if symbol != self.first_symbol:
            turn = cmath.exp(-1j * math.tau * self.frequency.value * self._bodies_after[symbol])
            factor = np.complex64(self._undoing[symbol] * turn)
            values, profile = values * factor, profile._replace(taps=profile.taps * factor)
        return Band(heard.grid, values, profile, heard.noise, heard.late_s, heard.gap_s < math.inf)

    def _compare_phases(self, bands: list[Band]) -> None:
        """At the strongest path's delay, neighbouring symbols should show one phase."""
        late_s = float(np.median([band.late_s for band in bands]))
        paths = [
            band.values @ np.exp(1j * math.tau * late_s * self._spacing_hz * band.grid.subcarriers)
            for band in sorted(bands, key=lambda band: band.grid.centre_hz)
        ]
        for lower, upper in pairwise(paths):
            agreement = math.cos(cmath.phase(np.vdot(lower, upper)))
            self._in_phase += _CONCENTRATION * agreement - _LOG_MEAN
        self._in_phase = min(max(self._in_phase, -_SURE), 3 * _SURE)

    def _joined(self, parts: list[tuple[SrsSymbol, Band]]) -> Band:
        """Symbols on the same subcarriers are averaged."""
        bands = [band for _, band in parts]
        if len(bands) == 1:
            return bands[0]
        combs = tuple((sent.first, sent.comb, sent.length) for sent, _ in parts)
        grid, columns, counts = _joint_grid(combs, self._spacing_hz)
        values = np.zeros((len(bands[0].values), len(counts)), np.complex64)
        for band, where in zip(bands, columns, strict=True):
            values[:, where] += band.values
        values /= counts
        noise = sum(band.noise for band in bands) / len(bands) * float(np.mean(1 / counts))
        profile = grid.profile(values)
        late_s = grid.peak_delay(profile, bands[0].late_s)
        return Band(grid, values, profile, noise, late_s, any(band.filtered for band in bands))


def _touching(symbols: list[SrsSymbol]) -> list[list[int]]:
    """The symbols' places in the list, in groups that each cover a band without a hole.

    A hole would give side lobes that pass for earlier paths.
    """
    groups: list[list[int]] = []
    top = -math.inf
    for n in sorted(range(len(symbols)), key=lambda n: symbols[n].first):
        if symbols[n].first > top + symbols[n].comb:
            groups.append([])
        groups[-1].append(n)
        top = max(top, symbols[n].last)
    return groups


@lru_cache(maxsize=1024)
def _joint_grid(
    combs: tuple[tuple[int, int, int], ...], spacing_hz: int
) -> tuple[DelayGrid, list[Integers], Integers]:
    """Also each comb's columns in it, and how many combs have each subcarrier."""
    every = [first + step * np.arange(length) for first, step, length in combs]
    subcarriers, counts = np.unique(np.concatenate(every), return_counts=True)
    columns = [np.searchsorted(subcarriers, each) for each in every]
    return DelayGrid(subcarriers, spacing_hz), columns, counts


def separate(receptions: list[Reception]) -> None:
    """Leave each only its own pilot. All of one length go through the delay transform at once."""
    alike: dict[int, list[Heard]] = {}
    for reception in receptions:
        for heard in reception.symbols:
            if heard.gap_s < math.inf:
                alike.setdefault(heard.sent.length, []).append(heard)
    for pilots in alike.values():
        channels = np.array([_without_others(heard) for heard in pilots])
        profiles = pilots[0].grid.profiles(channels)
        for heard, values, profile in zip(pilots, channels, profiles, strict=True):
            heard.values, heard.profile = values, profile


def warm_up_filter() -> None:
    _filtered(np.zeros((1, 2), np.complex64), 0.0, *_separator(2, 1))


def _without_others(heard: Heard) -> Complex64s:
    """Keeps the delays about its strongest path, and removes those beyond the gap."""
    ambiguity_s = heard.grid.ambiguity_s
    steps = min(max(int(_GAP_STEPS * heard.gap_s / ambiguity_s), 1), _GAP_STEPS // 2)
    middle = heard.late_s / ambiguity_s + _OWN_MIDDLE * steps / _GAP_STEPS
    return _filtered(heard.values, math.tau * middle, *_separator(heard.sent.length, steps))


@lru_cache(maxsize=128)
def _separator(count: int, steps: int) -> tuple[Singles, Integers]:
    """The filter; and for each piece its first subcarrier, and the stretch that is taken from it.

    Both ranges of delays are symmetric about zero, which makes the filter real, and the same from
    either end. So it has two halves, which take a piece's even and odd part about its middle.
    """
    length, gap = min(count, _LONGEST_FILTER), steps / _GAP_STEPS
    own, others = (-_OWN * gap, _OWN * gap), (_OTHERS * gap, 1 - _OTHERS * gap)
    number = 1 + math.ceil((count - length) / (_LONGEST_FILTER - 2 * _FILTER_MARGIN))
    starts = np.linspace(0, count - length, number).round().astype(np.int64)
    nearest = abs(np.arange(count)[:, None] - (starts + (length - 1) / 2)).argmin(axis=1)
    bounds = np.searchsorted(nearest, np.arange(number + 1))
    half = delay_filter(np.arange(float(length)), own, [others]).real[:, : length // 2]
    lower, upper = half[: length // 2], half[length // 2 :][::-1]  # an SRS's length is even
    halves = np.array([(lower + upper) / 2, (lower - upper) / 2], np.float32)
    return halves, np.column_stack([starts, bounds[:-1], bounds[1:]])


@kernel_brief
def _filtered(values: Complex64s, turn: float, halves: Singles, pieces: Integers) -> Complex64s:
    """Advanced by `turn` radians a subcarrier, filtered, and delayed again. (ports, subcarriers)"""
    ports, count = values.shape
    advance, step, phasor = np.empty(count, np.complex64), unit_phasor(turn), 1 + 0j
    for k in range(count):
        advance[k] = phasor
        phasor *= step
    half, filtered = halves.shape[1], np.empty_like(values)
    parts, row = np.empty((2, 2 * ports, half), np.float32), np.empty(2 * half, np.complex64)
    for start, low, high in pieces:
        # Loops with indices that cannot be negative run in the processor's vectors.
        for port in range(ports):
            source, turns = values[port, start:], advance[start:]
            for n in range(len(row)):
                row[n] = source[n] * turns[n]
            for n in range(half):
                lower, upper = row[n], row[np.uint64(2 * half - 1 - n)]
                for part, value in enumerate((lower + upper, lower - upper)):
                    parts[part, port, n], parts[part, ports + port, n] = value.real, value.imag
        evens, odds = product(parts[0], halves[0]), product(parts[1], halves[1])
        for port in range(ports):
            for n in range(half):
                even = complex(evens[port, n], evens[ports + port, n])
                odd = complex(odds[port, n], odds[ports + port, n])
                row[n], row[np.uint64(2 * half - 1 - n)] = even + odd, even - odd
            target, source, turns = filtered[port, low:high], row[low - start :], advance[low:]
            for n in range(len(target)):
                target[n] = source[n] * turns[n].conjugate()
    return filtered
