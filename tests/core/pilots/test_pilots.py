import itertools

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.session import parse_session
from pilotfix.session.pilot_loading import load_pilot, load_pilots, read_pilot_table

WAVEFORM = {
    "carrier_hz": 3.5e9,
    "subcarrier_spacing_hz": 75e3,
    "fft_size": 2048,
    "cyclic_prefix": 144,
}


def session_of(*pilots, ppm=100):
    return parse_session(
        {
            "waveform": WAVEFORM,
            "users": {f"u{n}": {"pilot": pilot} for n, pilot in enumerate(pilots)},
            "nodes": {"an0": {"position_m": [0, 0, 7]}},
            "receiver": {"max_offset_ppm": ppm},
        }
    )


def srs(**keys):
    return {"kind": "srs", "c_srs": 24, "comb": 4} | keys


@pytest.mark.parametrize(("kind", "step", "hz"), [("contiguous", 1, 19.2e6), ("sparse", 5, 96e6)])
def test_the_articles_allocations_have_256_subcarriers_over_their_bandwidths(kind, step, hz):
    subcarriers = load_pilot(session_of(kind), "u0").subcarriers
    assert len(subcarriers) == 256
    assert set(np.diff(subcarriers)) == {step}
    assert (np.ptp(subcarriers) + step) * 75e3 == hz
    assert abs(subcarriers.mean()) <= 0.5


def test_a_seed_gives_the_same_pilot_for_ever():
    # SHAKE-128 of no bytes begins 7f 9c 2b a4 e8 8f 82 7d (FIPS 202).
    values = load_pilot(session_of({"kind": "sparse", "seed": ""}), "u0").values[:8]
    quadrants = np.array([0x7F, 0x9C, 0x2B, 0xA4, 0xE8, 0x8F, 0x82, 0x7D]) % 4
    assert np.allclose(values, (1 + 1j) / np.sqrt(2) * 1j**quadrants)


def test_seeded_pilots_correlate_weakly_at_every_delay_and_frequency_offset():
    pilots = load_pilots(session_of(*["contiguous"] * 12)).values()
    for a, b in itertools.combinations(pilots, 2):
        products = [a.values * np.roll(b.values, shift).conj() for shift in range(-10, 11)]
        assert abs(np.fft.fft(products, 1024)).max() / 256 < 0.28


def test_a_burst_has_unit_power_and_its_prefix():
    session = session_of("sparse")
    burst = load_pilot(session, "u0").samples(session.waveform)
    assert np.mean(abs(burst[144:]) ** 2) == pytest.approx(1)
    assert np.allclose(burst[:144], burst[-144:])


def test_a_written_table_reads_back_exactly(tmp_path):
    pilot = load_pilot(session_of(srs(cyclic_shift=5)), "u0")
    rows = np.c_[pilot.subcarriers, pilot.values.real, pilot.values.imag]
    np.savetxt(
        tmp_path / "pilot.csv", rows, "%.17g", ",", header="subcarrier,real,imag", comments=""
    )
    again = load_pilot(session_of(tmp_path / "pilot.csv"), "u0")
    assert (again.subcarriers == pilot.subcarriers).all()
    assert (again.values == pilot.values).all()


def test_a_table_is_sorted_and_loses_its_zeros(tmp_path):
    (tmp_path / "p.csv").write_text("subcarrier,real,imag\n3.0,0,1\n0,0,0\n-2,-1,0\n")
    pilot = read_pilot_table(tmp_path / "p.csv")
    assert pilot.subcarriers.tolist() == [-2, 3]
    assert pilot.values.tolist() == [-1, 1j]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,1,0\n1,0,1", "line 3: subcarrier 1 is repeated"),
        ("1,1,0\n2.5,0,1", "line 3: subcarrier is '2.5'"),
        ("1,1,0\n2,nan,1", "line 3: real has no usable value"),
        ("1,1,0\n2,0,0", "fewer than two"),
        ("1,1,0\n75000,1,0", "not its frequency"),
        ("1,1,0\n1024,1,0", "holds -1024 to 1023"),
    ],
)
def test_a_bad_table_is_explained(tmp_path, rows, message):
    (tmp_path / "p.csv").write_text(f"subcarrier,real,imag\n{rows}\n")
    with pytest.raises(PilotfixError, match=message):
        load_pilot(session_of(tmp_path / "p.csv"), "u0")


@pytest.mark.parametrize(
    ("pilots", "ppm"),
    [
        (["sparse", "sparse", "contiguous", {"kind": "sparse", "offset": 1}], 100),
        ([srs(cyclic_shift=n) for n in range(12)], 100),
        ([srs(c_srs=0, comb=8, cyclic_shift=n) for n in range(6)], 0),
        ([srs(comb_offset=n, sequence_id=n) for n in range(4)], 100),
        ([srs(comb_offset=n) for n in range(4)], 10),
        ([srs(sequence_id=n) for n in range(30)], 100),
    ],
)
def test_users_share_a_band_by_comb_cyclic_shift_or_sequence(pilots, ppm):
    assert len(load_pilots(session_of(*pilots, ppm=ppm))) == len(pilots)


@pytest.mark.parametrize(
    ("pilots", "message"),
    [
        (["sparse", "contiguous", {"kind": "sparse", "seed": "u0"}], "u0 and u2 have the same"),
        ([srs(sequence_id=1), srs(sequence_id=31)], "the same pilot. Give"),
        ([srs(comb_offset=1), srs()], "moved by 1 .*max_offset_ppm below 10.7"),
        ([srs(), srs(comb_offset=2, cyclic_shift=3)], "moved by 2"),
    ],
)
def test_users_that_cannot_be_told_apart_are_refused(pilots, message):
    with pytest.raises(PilotfixError, match=message):
        load_pilots(session_of(*pilots))
