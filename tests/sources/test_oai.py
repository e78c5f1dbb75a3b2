"""OpenAirInterface's T tracer, as a file and as a socket."""

import socket
import struct
import threading
from contextlib import closing
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pilotfix.testbed.inputs import input_of, open_input
from tests.sources.support import (
    AZIMUTH,
    column,
    damaged,
    measured,
    noisy,
    plane_wave,
    read,
    session_with,
)

SIZE, DELAY_S, START_S = 512, 310e-9, 1_772_000_000
WAVEFORM = {"subcarrier_spacing_hz": 30e3, "fft_size": SIZE, "period_s": 0.08}
WIDE, NARROW = np.arange(-144, 120), np.arange(-144, -48)


def event(number, body, time_s=0.0):
    head = struct.pack("<qqi", START_S + int(time_s), round(time_s % 1 * 1e9), number)
    return struct.pack("<i", len(head + body)) + head + body


def buffer(data):
    return struct.pack("<i", len(data)) + data


def opening(has_port=True):
    """The estimate's event has the number 2."""
    fields = "int,gNB_ID : int,rnti : int,frame : int,subframe : int,antenna"
    text = (
        "#general\nID = FIRST\n    FORMAT = int,x\nID = GNB_PHY_UL_FREQ_CHANNEL_ESTIMATE_OLD\n"
        "ID = GNB_PHY_UL_FREQ_CHANNEL_ESTIMATE\n    DESC = ID = X\n    GROUP = ALL\n"
        f"    FORMAT = {fields}{' : int,port' * has_port} : buffer,chest_t\nID = LAST\n"
    ).encode()
    return event(-1, buffer(text[:70])) + event(-1, buffer(text[70:])) + event(-2, b"")


def srs(step, rnti=0x4601, band=WIDE, carrier_bin=SIZE // 2, has_port=True, antennas=4, gain=900):
    bins = np.zeros((4, SIZE), complex)
    bins[:, band + carrier_bin] = noisy(gain * plane_wave(DELAY_S, band, 30e3), 20, step)
    pairs, frame = bins.view(float).round().astype("<i2"), (1000 + 8 * step) % 1024
    events = []
    for antenna in range(antennas):
        for port in range(1 + has_port):
            numbers = [0, rnti, frame, 0, antenna, port][: 5 + has_port]
            body = np.array(numbers, "<i4").tobytes() + buffer(pairs[antenna ^ port].tobytes())
            events.append(event(2, body, 0.08 * step))
    return b"".join(events) + event(0, b"1234")


def traced(folder, data, ports=4, **radio):
    (folder / "trace.raw").write_bytes(data)
    radio = {"driver": "oai", "path": folder / "trace.raw"} | radio
    return session_with(folder, radio, ports, waveform=WAVEFORM)


@pytest.mark.parametrize(
    ("band", "carrier_bin", "has_port"),
    [
        (WIDE, 0, False),
        (WIDE, 0, True),
        (WIDE, 256, True),
        (WIDE, 144, True),
        (NARROW, 0, False),
        (NARROW, 256, True),
    ],
)
def test_every_order_of_bins_gives_the_bearing_and_delay_across_a_wrap(
    tmp_path, band, carrier_bin, has_port
):
    events = [srs(step, 0x4601, band, carrier_bin, has_port) for step in range(6)]
    session = traced(tmp_path, opening(has_port) + b"".join(events))
    found, said = measured(session)
    np.testing.assert_allclose(column(found, "array_azimuth"), AZIMUTH, atol=0.01)
    expected_s = 10 + 0.08 * np.arange(6) + DELAY_S
    np.testing.assert_allclose(column(found, "time_ps") / 1e12, expected_s, 0, 5e-9)
    assert found[5].host_time_ns == START_S * 10**9 + 400_000_000 and not said
    assert abs(read(session)[0][0].subcarriers.mean() - band.mean()) < 13


def test_other_phones_silence_and_missing_antennas_are_left_out_and_a_cut_is_told(tmp_path):
    events = [srs(0, 0xBEEF), srs(1), srs(2, gain=0), srs(3, antennas=1), srs(4), srs(5)[:-99]]
    session = traced(tmp_path, opening() + b"".join(events), senders={"0x4601": "robot"})
    estimates, said, error = read(session)
    assert [each.time_ps // 10**10 for each in estimates] == [1008, 1032, 1040]
    assert "RNTI is beef" in said[0].text and "1 of 4 antennas" in said[1].text
    assert "cut off" in error.cause
    assert len(read(traced(tmp_path, opening() + srs(0, antennas=1), ports=1))[0]) == 1
    assert "no SRS" in read(traced(tmp_path, opening()))[2].cause
    assert "list of its events" in read(traced(tmp_path, srs(0)))[2].cause


def test_the_socket_is_asked_for_that_event_alone_and_a_new_gnb_has_a_new_clock(tmp_path):
    asked = []

    def gnb(server):
        for rest in (srs(0) + srs(1)[:5000], srs(2)):
            with server.accept()[0] as link:
                link.sendall(opening())
                asked.append(link.recv(21, socket.MSG_WAITALL))
                link.sendall(rest)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=gnb, args=[server], daemon=True).start()
        radio = {"driver": "oai", "host": "127.0.0.1", "port": server.getsockname()[1]}
        need = input_of(session_with(tmp_path, radio, waveform=WAVEFORM), "an0")
        with closing(open_input(need)) as source:
            estimates = (each for each in islice(source, 9999) if each is not None)
            assert [each.epoch for each in islice(estimates, 2)] == [0, 1]
    assert asked == [struct.pack("<B5i", 1, 4, 0, 0, 1, 0)] * 2


@given(st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), max_size=4), st.booleans())
def test_damage_gives_a_clear_error_or_a_drop_and_keeps_what_came_before(
    tmp_path_factory, edits, in_opening
):
    first, rest = opening() + srs(0), srs(1) + srs(2)
    data = damaged(first, edits) + rest if in_opening else first + damaged(rest, edits)
    estimates, _, _ = read(traced(tmp_path_factory.getbasetemp(), data))
    assert in_opening or estimates[0].time_ps == 10**13
