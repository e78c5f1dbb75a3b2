"""The 5G NR sounding reference signal, after 3GPP TS 38.211 5.2.2 and 6.4.1.4."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from pilotfix.core.arrays import Complexes, Integers
from pilotfix.core.pilots.srs_tables import BANDWIDTHS, CYCLIC_SHIFTS, SHORT_SEQUENCES

if TYPE_CHECKING:
    from pilotfix.session.sections.pilots import SrsPilot

_BLOCK = 12  # subcarriers in a resource block


def low_papr_sequence(group: int, number: int, shift: float, length: int) -> Complexes:
    """The standard's r(n) for u = `group`, v = `number` and α = `shift` in radians."""
    n = np.arange(length)
    if length in SHORT_SEQUENCES:
        digits = np.array([int(digit) for digit in SHORT_SEQUENCES[length].split()[group]])
        half_turns = (2 * digits - 3) / 4
    elif length == 30:
        half_turns = -((group + 1) * (n + 1) * (n + 2) % 62) / 31
    else:
        prime = next(p for p in range(length - 1, 1, -1) if _is_prime(p))
        exact_root = prime * (group + 1) / 31
        root = math.floor(exact_root + 0.5) + number * (-1) ** math.floor(2 * exact_root)
        m = n % prime
        half_turns = -(root * m * (m + 1) % (2 * prime)) / prime
    return np.asarray(np.exp(1j * (np.pi * half_turns + shift * n)))


def _is_prime(number: int) -> bool:
    return all(number % factor for factor in range(2, math.isqrt(number) + 1))


def srs_symbol(srs: SrsPilot) -> tuple[Integers, Complexes]:
    """The subcarriers, counted from the middle of the carrier's grid, and their values."""
    widths = BANDWIDTHS[srs.c_srs]
    first_block = srs.freq_domain_shift
    for level in range(1, srs.b_srs + 1):
        branch = 4 * srs.freq_domain_position // widths[level]
        first_block += widths[level] * (branch % (widths[level - 1] // widths[level]))
    length = widths[srs.b_srs] * _BLOCK // srs.comb
    grid_blocks = srs.carrier_blocks or srs.blocks_needed
    first = _BLOCK * first_block + srs.comb_offset - _BLOCK * grid_blocks // 2
    shift = math.tau * srs.cyclic_shift / CYCLIC_SHIFTS[srs.comb]
    values = low_papr_sequence(srs.sequence_id % 30, 0, shift, length)
    return first + srs.comb * np.arange(length), values
