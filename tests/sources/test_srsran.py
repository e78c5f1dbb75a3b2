"""srsRAN's dump of uplink grids, with its log."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pilotfix.session.pilot_loading import load_cell
from tests.sources.support import (
    CARRIER,
    column,
    damaged,
    measured,
    noisy,
    plane_wave,
    read,
    session_with,
)

BLOCKS, SLOTS = 24, [20439, 20459, 20460, 20479, 19, 39]  # the frame number wraps
CELL = {"carrier_hz": CARRIER, "subcarrier_spacing_hz": 30e3, "resource_blocks": BLOCKS}
PATHS = {"a": (210e-9, 0.4), "b": (-90e-9, -0.7)}  # of port 0: delay and azimuth


def phone(ports, comb_offset):
    resource = {
        "nrofSRS-Ports": ports,
        "transmissionComb": {"n2": {"combOffset-n2": comb_offset, "cyclicShift-n2": 3}},
        "resourceMapping": {"startPosition": 1, "nrofSymbols": "n1", "repetitionFactor": "n1"},
        "freqDomainPosition": 0,
        "freqDomainShift": 2,
        "freqHopping": {"c-SRS": 5, "b-SRS": 0, "b-hop": 0},
        "groupOrSequenceHopping": "groupHopping",
        "resourceType": {"periodic": {"periodicityAndOffset-p": {"sl20": 19}}},
        "sequenceId": 17,
    }
    return {"srs": resource}


def session_in(folder, **cell):
    radio = {"driver": "srsran", "path": folder / "grids.bin", "log": folder / "gnb.log"}
    users = {"a": phone("port1", 0), "b": phone("ports2", 1)}
    return session_with(folder, radio, cell=CELL | cell, users=users)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Phone a skips its third SRS, and the second port of b is the stronger."""
    folder = tmp_path_factory.mktemp("srsran")
    cell = load_cell(session_in(folder))
    grids, lines = noisy(np.zeros((len(SLOTS), 4, 14, 12 * BLOCKS)), 0.02), []
    for n, slot in enumerate(SLOTS):
        for user, port in [("a", 0)] * (n != 3) + [("b", 0), ("b", 1)]:
            for sent in cell.resources[user].symbols(cell.numerology, BLOCKS, slot, port):
                (delay_s, azimuth), own = PATHS[user], sent.pilot.subcarriers
                channel = (1 + port) * plane_wave(delay_s, own, 30e3, azimuth + port)
                grids[n, :, sent.symbol, own + 6 * BLOCKS] += (channel * sent.pilot.values).T
        time_s, place = 1 + (slot - SLOTS[0]) % 20480 / 2000, f"{slot // 20}.{slot % 20}"
        start = f"2026-03-02T09:00:{time_s:09.6f} [PHY     ] [I] [{place:>8}]"
        lines.append(f"{start} PUSCH: rnti=0x4601\n")
        lines.append(
            f"{start} RX_SYMBOL: sector=0 offset={n * grids[0].size} size={grids[0].size}\n"
        )
    grids.astype("<c8").tofile(folder / "grids.bin")
    (folder / "gnb.log").write_text("".join(lines))
    return folder


def test_each_phone_gets_its_own_bearing_and_delay_and_a_skipped_srs_gives_nothing(folder):
    found, events = measured(session_in(folder))
    for user, (delay_s, azimuth) in PATHS.items():
        own = [each for each in found if each.user == user]
        slots = np.array([20439, 20459, 20499, 20519, *[20479] * (user == "b")])
        symbol_s = (12 * (2048 + 144) + 16 * 2) / (2048 * 30e3)
        expected_s = np.sort(slots) / 2000 + symbol_s + delay_s
        np.testing.assert_allclose(column(own, "time_ps") / 1e12, expected_s, 0, 2e-9)
        np.testing.assert_allclose(column(own, "array_azimuth"), azimuth, atol=0.01)
    assert found[0].host_time_ns == 1_772_442_001 * 10**9 and not events


def changed(folder, scratch, name, change):
    for each in ("grids.bin", "gnb.log"):
        data = (folder / each).read_bytes()
        (scratch / each).write_bytes(change(data) if each == name else data)
    return read(session_in(scratch))


def test_a_cut_dump_another_width_and_another_log_are_named(folder, tmp_path):
    estimates, _, error = changed(folder, tmp_path, "grids.bin", lambda data: data[:-5])
    assert len(estimates) == 7 and "cut off" in error.cause
    assert "resource_blocks" in read(session_in(folder, resource_blocks=25))[2].cure
    assert "phy_level" in changed(folder, tmp_path, "gnb.log", lambda data: b"idle\n")[2].cure


@given(st.lists(st.tuples(st.integers(-105, -1), st.integers(0, 255)), max_size=3))
def test_a_damaged_log_entry_costs_no_other(folder, tmp_path_factory, edits):
    scratch = tmp_path_factory.getbasetemp()
    assert len(changed(folder, scratch, "gnb.log", lambda data: damaged(data, edits))[0]) >= 7
