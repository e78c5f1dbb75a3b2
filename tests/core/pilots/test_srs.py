import numpy as np
import pytest
from pydantic import ValidationError

from pilotfix.core.pilots.srs import low_papr_sequence, srs_symbol
from pilotfix.core.pilots.srs_tables import BANDWIDTHS
from pilotfix.session.sections.pilots import SrsPilot


def symbol(**keys):
    return srs_symbol(SrsPilot(kind="srs", **keys))


@pytest.mark.parametrize(
    ("length", "prime", "group", "number", "root"),
    [(36, 31, 10, 0, 11), (72, 71, 6, 0, 16), (120, 113, 7, 1, 30), (192, 191, 29, 1, 184)],
)
def test_long_sequences_are_extended_zadoff_chu(length, prime, group, number, root):
    sequence = low_papr_sequence(group, number, 0.0, length)
    m = np.arange(length) % prime
    assert np.allclose(sequence, np.exp(-1j * np.pi * root * m * (m + 1) / prime))
    assert np.allclose(abs(np.fft.fft(sequence[:prime])), np.sqrt(prime))


def test_length_30_is_a_zadoff_chu_sequence_without_its_first_value():
    for group in range(30):
        whole = np.concatenate([[1], low_papr_sequence(group, 0, 0.0, 30)])
        assert np.allclose(abs(np.fft.fft(whole)), np.sqrt(31))


@pytest.mark.parametrize("length", [6, 12, 18, 24])
def test_short_sequences_are_distinct_qpsk_of_low_peak_power(length):
    sequences = np.array([low_papr_sequence(group, 0, 0.0, length) for group in range(30)])
    assert np.allclose(sequences**4, -1)
    assert len(np.unique(sequences.round(3), axis=0)) == 30
    peak_db = 10 * np.log10((abs(np.fft.fft(sequences, 1024)) ** 2).max(axis=1) / length)
    assert peak_db.max() < 4  # random QPSK has about 6 dB


@pytest.mark.parametrize(("comb", "shifts"), [(2, 8), (4, 12), (8, 6)])
def test_cyclic_shifts_are_orthogonal(comb, shifts):
    values = np.array([symbol(c_srs=12, comb=comb, cyclic_shift=n)[1] for n in range(shifts)])
    assert np.allclose(values @ values.conj().T, 48 * 12 / comb * np.eye(shifts))


@pytest.mark.parametrize("c_srs", [0, 9, 36, 55, 63])
@pytest.mark.parametrize("b_srs", range(4))
def test_combs_and_positions_tile_the_sounded_band(c_srs, b_srs):
    whole, part = BANDWIDTHS[c_srs][0], BANDWIDTHS[c_srs][b_srs]
    used = [
        symbol(c_srs=c_srs, b_srs=b_srs, comb=4, comb_offset=k, freq_domain_position=p)[0]
        for p in range(0, whole // 4, part // 4)
        for k in range(4)
    ]
    assert np.sort(np.concatenate(used)).tolist() == list(range(-6 * whole, 6 * whole))


def test_the_shift_counts_from_the_lower_edge_of_the_carrier():
    subcarriers, _ = symbol(c_srs=3, freq_domain_shift=5, carrier_blocks=51, comb_offset=1)
    assert subcarriers[[0, -1]].tolist() == [-306 + 60 + 1, -306 + 60 + 191]


@pytest.mark.parametrize(
    "keys",
    [
        {"comb_offset": 2},
        {"comb": 8, "cyclic_shift": 6},
        {"carrier_blocks": 15},
        {"freq_domain_shift": 1},
    ],
)
def test_parameters_outside_the_standard_are_refused(keys):
    with pytest.raises(ValidationError):
        symbol(c_srs=3, **keys)
