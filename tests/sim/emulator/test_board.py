"""Emulated boards as unmodified pyadi-iio sees them."""

import socket
import threading
from contextlib import contextmanager

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.recordings.sigmf_reader import open_sigmf
from pilotfix.sim.emulator import Air, Feed, IiodServer, Played
from tests.radio.support import (
    CARRIER,
    RATE,
    Counter,
    emulated,
    lockstep_feed,
    noise,
    require_iio,
    wait_until,
    write_sigmf,
)


class Steady(Counter):
    def samples(self, index, count):
        return np.tile(np.int16([500, 0]), (count, 4, 1))


@contextmanager
def fmcomms5(source, **options):
    with emulated(feed=lockstep_feed(source), **options) as server:
        sdr = require_iio().FMComms5(server.uri)
        try:
            yield sdr, server.board
        finally:
            sdr.rx_destroy_buffer()


def test_pyadi_receives_three_buffers_bit_for_bit_and_libiio_has_no_complaint(capfd):
    with fmcomms5(Counter()) as (sdr, _):
        sdr.rx_enabled_channels, sdr.rx_buffer_size = [3, 1], 1001
        received = np.hstack([sdr.rx() for _ in range(3)])
    np.testing.assert_array_equal(received.T, Counter().samples(0, 3003)[:, [3, 1]] @ [1, 1j])
    assert capfd.readouterr().err == ""


def test_a_script_that_forgets_the_second_chip_shows_it():
    with fmcomms5(Counter()) as (sdr, _):
        chain = sdr.ctx.find_device("ad9361-phy").find_channel("voltage0")
        chain.attrs["sampling_frequency"].value = f"{RATE:.0f}"  # with no multichip sync after it
        received = np.real(sdr.rx())
        np.testing.assert_array_equal(received[2, 1:], received[0, :-1])
        sdr.rx_lo_chip_b = int(CARRIER) + 10**8
        assert [chain.any() for chain in sdr.rx()] == [True, True, False, False]


def test_gain_scales_and_clips_and_ports_sit_on_their_channels():
    with fmcomms5(Steady(), gain_db=30) as (sdr, _):
        sdr.gain_control_mode_chan0 = sdr.gain_control_mode_chan1 = "manual"
        sdr.rx_hardwaregain_chan0, sdr.rx_hardwaregain_chan1 = 10, 50
        assert np.array(sdr.rx())[:, 0].tolist() == [50, 2047, 500, 500]
    with fmcomms5(Counter(ports=2), channels=[3, 0]) as (sdr, _):
        assert np.imag(sdr.rx())[:, 0].tolist() == [-1024, 0, 0, -2048]


def test_each_tuning_gives_the_second_chip_a_new_phase():
    with fmcomms5(Steady(), phase_seed=3) as (sdr, board):
        phases = []
        for _ in range(3):
            sdr.rx_lo_chip_b = int(CARRIER)
            phases.append(board.chip_phase)
            expected = [0, 0, phases[-1], phases[-1]]
            np.testing.assert_allclose(np.angle(sdr.rx())[:, 0], expected, atol=2e-3)
    assert abs(np.diff(phases)).min() > 0.1


def test_any_radio_can_be_played_with_silence_in_its_gaps(tmp_path):
    data = noise(30, 4)
    captures = [{"sample_start": 0, "global_index": 500}, {"sample_start": 10, "global_index": 517}]
    radio = open_sigmf(write_sigmf(tmp_path / "a", data * 16, captures))
    with fmcomms5(Played(radio)) as (sdr, _):
        sdr.rx_buffer_size = 8
        received = np.hstack([sdr.rx() for _ in range(5)]).T
    expected = np.insert(data @ [1, 1j], [10] * 7 + [30] * 3, 0, axis=0)
    np.testing.assert_array_equal(received, expected)


def test_in_lockstep_a_fast_reader_waits_for_a_slow_one_until_that_stops():
    air = Air(lockstep=True, speed=np.inf, wait_for=2)
    fast, slow = Feed(Counter(), air), Feed(Counter(), air)
    fast.start(0)
    reader = threading.Thread(target=lambda: [fast.read(3840) for _ in range(200)], daemon=True)
    reader.start()
    slow.start(0)
    for _ in range(50):
        slow.read(3840)
        assert fast.time_s <= slow.time_s + 0.012
    wait_until(lambda: fast.time_s > 0.055)
    assert air.time_s == pytest.approx(0.05)
    slow.stop()
    reader.join(60)
    assert air.time_s == pytest.approx(0.2)


def test_commands_that_make_no_sense_get_an_error_and_the_next_one_works():
    commands = [
        b"BINARY",
        b"ZPRINT",
        b"READ nothing name",
        b"READBUF iio:device1 8",
        b"OPEN iio:device0 8 00000003",
        b"OPEN iio:device1 99999999999 00000003",
        b"READ iio:device0 nothing",
        b"\r\nVERSION",
    ]
    with emulated("pluto") as server, socket.create_connection(server.server_address) as link:
        link.sendall(b"\r\n".join([*commands, b"EXIT", b""]))
        replies = link.makefile().read().split()
    assert replies == [*["-22"] * 5, "-12", "-2", "0.24.emulate"]


def test_it_listens_on_loopback_and_names_a_port_that_is_taken():
    with emulated() as server, pytest.raises(PilotfixError, match="cannot listen here"):
        assert server.server_address[0] == "127.0.0.1"
        IiodServer(server.board, server.port)
