"""From the symbols of one phone's pilot to its channel: other pilots out, and hops joined."""

import cmath
import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Integers
from pilotfix.core.pilots.cell import Cell
from pilotfix.core.pilots.srs import SrsSymbol
from pilotfix.estimation.acquisition.sharing import delay_filter
from pilotfix.estimation.cell.clock import PHONE_TOLERANCE, Frequency
from pilotfix.estimation.cell.lock import Reception
from pilotfix.estimation.cell.symbols import Heard
from pilotfix.estimation.delay import DelayGrid, DelayProfile

_CARRIER_WALK = 1e-8  # of a phone's, in one second
# Symbols whose phases are continuous agree to about 45°, by von Mises's law. The sum of the
# log odds against random phases is bounded, so that it can change its mind.
_CONCENTRATION, _SURE = 2.0, 4.0
_LOG_MEAN = math.log(np.i0(_CONCENTRATION))
# In gaps to the nearest other pilot: the delays that are kept, and where the others' begin.
_OWN, _OTHERS = (-0.2, 0.4), (-0.55, 0.75)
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
        """Of a pilot that is `separated`, with phases as in the middle of its first symbol."""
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


def separated(receptions: list[Reception]) -> list[Reception]:
    """Each with only its own pilot. All that need the same filter go through it at once."""
    symbols = [list(each.symbols) for each in receptions]
    alike: dict[tuple[int, int], list[tuple[list[Heard], int]]] = {}
    for own in symbols:
        for n, heard in enumerate(own):
            if heard.gap_s < math.inf:
                steps = int(_GAP_STEPS * heard.gap_s / heard.grid.ambiguity_s)
                key = heard.sent.length, min(max(steps, 1), _GAP_STEPS // 2)
                alike.setdefault(key, []).append((own, n))
    for (_, steps), places in alike.items():
        pilots = [own[n] for own, n in places]
        channels = _without_others(pilots, steps)
        profiles = pilots[0].grid.profiles(channels)
        for (own, n), values, profile in zip(places, channels, profiles, strict=True):
            own[n] = own[n]._replace(values=values, profile=profile)
    return [each._replace(symbols=own) for each, own in zip(receptions, symbols, strict=True)]


def _without_others(pilots: list[Heard], steps: int) -> Complex64s:
    """Keeps the delays about each one's strongest path, and removes those beyond the gap.

    Shape (pilots, ports, subcarriers).
    """
    values = np.array([heard.values for heard in pilots])
    matrix, pieces, kept = _separator(count := values.shape[2], steps)
    turns = np.outer([heard.late_s / heard.grid.ambiguity_s for heard in pilots], np.arange(count))
    angles = (math.tau * (turns - turns.round())).astype(np.float32)[:, None]
    advance = np.cos(angles) + 1j * np.sin(angles)
    centred = (values * advance).take(pieces, axis=2).reshape(-1, len(matrix))
    filtered = (centred @ matrix).reshape(*values.shape[:2], -1)
    return np.asarray(filtered.take(kept, axis=2) * advance.conj())


@lru_cache(maxsize=128)
def _separator(count: int, steps: int) -> tuple[Complex64s, Integers, Integers]:
    """The filter; each piece's subcarriers; and which of all the pieces' outputs to keep."""
    length, gap = min(count, _LONGEST_FILTER), steps / _GAP_STEPS
    own, others = (_OWN[0] * gap, _OWN[1] * gap), (_OTHERS[1] * gap, 1 + _OTHERS[0] * gap)
    number = 1 + math.ceil((count - length) / (_LONGEST_FILTER - 2 * _FILTER_MARGIN))
    starts = np.linspace(0, count - length, number).round().astype(np.int64)
    tones = np.arange(count)
    nearest = abs(tones[:, None] - (starts + (length - 1) / 2)).argmin(axis=1)
    pieces = starts[:, None] + np.arange(length)
    matrix = delay_filter(np.arange(float(length)), own, [others])
    return matrix, pieces, nearest * length + tones - starts[nearest]
