"""The SRS of a cell against what TS 38.211 states, and against properties that it is built for."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from pilotfix.core.pilots.cell import Cell
from pilotfix.core.pilots.numerology import Numerology
from pilotfix.core.pilots.srs import SrsResource, gold_sequence
from pilotfix.core.pilots.srs_tables import BANDWIDTHS, CYCLIC_SHIFTS, STAGGERED_SYMBOLS

AT_30 = Numerology(30_000)
TC = Fraction(1, 480_000 * 4096)


def bits_by_the_book(seed, length):
    x1, x2 = [1] + [0] * 30, [seed >> n & 1 for n in range(31)]
    for n in range(1600 + length):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append((x2[n + 3] + x2[n + 2] + x2[n + 1] + x2[n]) % 2)
    return [(x1[n + 1600] + x2[n + 1600]) % 2 for n in range(length)]


@pytest.mark.parametrize("mu", range(3))
def test_symbols_have_the_standards_lengths_and_fill_a_subframe(mu):
    numerology, start = Numerology(15_000 << mu), Fraction(0)
    for count in range(14 << mu):
        prefix = (144 * 64 // 2**mu + 16 * 64 * (count in (0, 7 << mu))) * TC
        assert numerology.start_s(*divmod(count, 14)) == start
        assert numerology.body_s(*divmod(count, 14)) == start + prefix
        start += prefix + 2048 * 64 // 2**mu * TC
    assert start == Fraction(1, 1000)


def test_with_the_phase_term_a_subcarrier_is_the_same_wave_on_any_carrier():
    """That is what it is for: a receiver that is tuned elsewhere sees no turn between symbols."""
    resource, size = SrsResource(period=1, symbol_count=4, start_position=3, repetition=4), 256
    waves = []
    for carrier_hz, blocks in ((3489.42e6, 4), (3489.42e6 + 12 * 30e3, 6)):
        symbols = [(1, each.symbol, each.pilot) for each in resource.symbols(AT_30, blocks, 1)]
        samples = AT_30.modulate(symbols, carrier_hz, size)
        time_s = float(AT_30.start_s(1, 10)) + np.arange(len(samples)) / (size * 30e3)
        waves.append(samples * np.exp(2j * np.pi * (carrier_hz - 3489.42e6) * time_s))
    assert len(waves[0]) == 4 * (256 + 18) and np.allclose(*waves)
    assert abs(np.angle(samples[274] / samples[0], deg=True)) > 30


def test_groups_and_sequences_hop_by_the_gold_sequence():
    bits = bits_by_the_book(777, 8 * 14 * 20)
    assert gold_sequence(777, 100) == sum(bit << n for n, bit in enumerate(bits[:100]))
    keys = {"period": 1, "symbol_count": 2, "start_position": 4, "sequence_id": 777, "c_srs": 2}
    for slot in range(15, 25):
        groups = SrsResource(**keys, sequence_hopping="groupHopping").symbols(AT_30, 51, slot)
        numbers = SrsResource(**keys, sequence_hopping="sequenceHopping").symbols(AT_30, 51, slot)
        for n, by_group, by_number in zip((9, 10), groups, numbers, strict=True):
            at = slot % 20 * 14 + n
            hop = sum(bits[8 * at + m] << m for m in range(8))
            assert (by_group.group, by_group.number) == ((hop + 777) % 30, 0)
            assert (by_number.group, by_number.number) == (777 % 30, bits[at])


@pytest.mark.parametrize("c_srs", range(0, 64, 3))
def test_hops_tile_their_band_once_in_each_cycle(c_srs):
    for b_hop, b_srs in ((0, 1), (0, 2), (0, 3), (1, 3)):
        resource = SrsResource(
            period=5, offset=2, c_srs=c_srs, b_srs=b_srs, b_hop=b_hop, freq_domain_position=c_srs
        )
        slots = range(2, 2 + 2 * resource.cycle(AT_30), 5)
        firsts = [resource.symbols(AT_30, 273, slot)[0].first for slot in slots]
        width, hops = 12 * BANDWIDTHS[c_srs][b_srs], resource.hops
        assert firsts[:hops] == firsts[hops:]
        assert sorted(firsts[:hops]) == [min(firsts) + width * n for n in range(hops)]
        assert hops * width == 12 * BANDWIDTHS[c_srs][b_hop]


def test_four_hops_come_in_the_standards_order():
    resource = SrsResource(period=1, c_srs=3, b_srs=1, symbol_count=4, start_position=3)
    assert [(each.first + 96) // 48 for each in resource.symbols(AT_30, 16, 0)] == [0, 2, 1, 3]


@pytest.mark.parametrize(("comb", "ports"), list(product((2, 4, 8), (2, 4))))
def test_ports_are_orthogonal(comb, ports):
    for shift in range(CYCLIC_SHIFTS[comb]):
        resource = SrsResource(period=1, c_srs=4, comb=comb, ports=ports, cyclic_shift=shift)
        grid = np.zeros((ports, 192), complex)
        for port in range(ports):
            pilot = resource.symbols(AT_30, 16, 0, port)[0].pilot
            grid[port, pilot.subcarriers + 96] = pilot.values
        assert np.allclose(grid @ grid.conj().T, 192 / comb * np.eye(ports))


@pytest.mark.parametrize("comb", STAGGERED_SYMBOLS)
def test_a_positioning_srs_fills_its_comb_evenly(comb):
    for count in (n for n in STAGGERED_SYMBOLS[comb] if n <= comb):
        resource = SrsResource(
            period=1, comb=comb, comb_offset=1, symbol_count=count, start_position=13,
            positioning=True,
        )  # fmt: skip
        symbols = resource.symbols(AT_30, 4, 0)
        used = np.sort(np.concatenate([each.pilot.subcarriers for each in symbols]))
        assert set(np.diff(used)) == {comb // count} and symbols[0].first == -23


def test_a_cyclic_shift_is_known_as_the_delay_that_it_looks_like():
    resources = {
        name: SrsResource(period=2, comb=4, c_srs=6, cyclic_shift=shift)
        for name, shift in (("a", 1), ("b", 4))
    }
    layout = Cell(AT_30, 3.5e9, 25, resources).soundings(0)
    (own,), (other,) = layout["a"], layout["b"]
    delayed = np.exp(-1j * math.tau * 4 * 30e3 * np.arange(72) * own.rivals_s[0])
    assert np.allclose(other.sent.pilot.values, own.sent.pilot.values * delayed)
