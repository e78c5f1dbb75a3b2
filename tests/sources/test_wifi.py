"""Wi-Fi cards' CSI files, packed here bit by bit and unpacked by csiread."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.sources.support import (
    AZIMUTH,
    BAND,
    column,
    damaged,
    measured,
    noisy,
    plane_wave,
    read,
    session_with,
)
from tests.support import missing

INTEL = np.r_[-28:0:2, -1, 1:28:2, 28]
MAC, PACKETS = bytes.fromhex("02a1b2c3d4e5"), 6


@pytest.fixture(autouse=True, scope="module")
def _csiread():
    try:
        import csiread  # noqa: F401
    except ImportError:
        missing("Run: pip install 'pilotfix[wifi]'")


def channel(step, subcarriers):
    """Whole numbers, with a delay and a phase of the packet's own."""
    return noisy(90 * plane_wave((100 + 37 * step) * 1e-9, subcarriers, ports=3), 1, step).round()


def bits(fields, size):
    """(value, width) pairs, lowest bit first."""
    number = 0
    for value, width in reversed(fields):
        number = number << width | int(value) % 2**width
    return number.to_bytes(size, "little")


def counter(step):
    return (2**32 - 50_000 + 20_000 * step) % 2**32


def intel(step):
    order, fields = [2, 0, 1], []
    for values in channel(step, INTEL).T:
        fields += [(0, 3), *((x, 8) for n in order for x in (values[n].real, values[n].imag))]
    head = struct.pack("<BI4x2B5xB2H", 0xBB, counter(step), 3, 1, 0b010010, 192, 0x100)
    return b"\0\3\xc1ab" + struct.pack(">H", 213) + head + bits(fields, 192)


def atheros(step):
    fields = [(x, 10) for value in channel(step, BAND).T.flat for x in (value.imag, value.real)]
    head = struct.pack(">HQH6x3B4xH", 25 + 420 + 7, counter(step), 420, 56, 3, 1, 7)
    return head + bits(fields, 420) + b"payload"


def nexmon(step, mac=MAC):
    bins, records = np.full((3, 64), 3000 + 0j), []
    bins[:, BAND] = channel(step, BAND)
    for core, values in enumerate(bins):
        data = b"\x11\x11\xc0\x80" + mac + struct.pack("<4H", 16 * step, core, 0x1024, 0x65)
        data = (
            b"\xff" * 6 + b"NEXMON" + bytes(30) + data + values.view(float).astype("<i2").tobytes()
        )
        records.append(struct.pack("<4I", 1_772_442_000, 20_000 * step, *[len(data)] * 2) + data)
    return b"".join(records)


CARDS = {
    "intel5300": (b"", intel),
    "atheros": (b"\xff", atheros),
    "bcm43455c0": (b"\xd4\xc3\xb2\xa1" + bytes(20), nexmon),
}


def file_of(card):
    start, packet = CARDS[card]
    return start + b"".join(map(packet, range(PACKETS)))


def session_of(folder, card, data, **radio):
    (folder / "csi").write_bytes(data)
    return session_with(folder, {"driver": "wifi", "path": folder / "csi", "card": card} | radio, 3)


@pytest.mark.parametrize("card", CARDS)
def test_each_card_gives_bearings_at_the_time_of_day_and_no_arrivals(tmp_path, card):
    session = session_of(tmp_path, card, file_of(card), start_time="2026-03-02T09:00:00Z")
    found, events = measured(session)
    np.testing.assert_allclose(column(found, "array_azimuth"), AZIMUTH, atol=0.01)
    assert [each.host_time_ns - 1_772_442_000 * 10**9 for each in found] == [
        20_000_000 * step for step in range(PACKETS)
    ]
    assert {(each.toa_ps, each.phase) for each in found} == {(None, None)} and not events
    estimates, _, error = read(session_of(tmp_path, card, file_of(card)[:-3]))
    assert len(estimates) == PACKETS - 1 and "cut off" in error.cause
    np.testing.assert_array_equal(estimates[2].channel, channel(2, estimates[2].subcarriers))


def test_another_senders_packets_and_another_cards_file_are_named(tmp_path):
    data = file_of("bcm43455c0") + nexmon(7, bytes(range(6)))
    estimates, (event,), _ = read(session_of(tmp_path, "bcm43455c0", data))
    assert len(estimates) == PACKETS and "from 00:01:02:03:04:05" in event.text
    senders = {"00-01-02-03-04-05": "robot"}
    assert len(read(session_of(tmp_path, "bcm43455c0", data, senders=senders))[0]) == 1
    for card, other in zip(CARDS, ["atheros", "bcm43455c0", "intel5300"], strict=True):
        estimates, _, error = read(session_of(tmp_path, card, file_of(other)))
        assert not estimates and error


@pytest.mark.parametrize("card", CARDS)
@given(edits=st.lists(st.tuples(st.integers(0, 80), st.integers(0, 255)), max_size=5))
def test_a_damaged_header_never_reaches_csiread_and_earlier_packets_are_kept(
    tmp_path_factory, card, edits
):
    start, packet = CARDS[card]
    data = start + packet(0) + damaged(packet(1), edits) + packet(2)
    estimates, _, _ = read(session_of(tmp_path_factory.getbasetemp(), card, data))
    np.testing.assert_array_equal(estimates[0].channel, channel(0, estimates[0].subcarriers))
