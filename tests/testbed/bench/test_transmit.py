"""`pilotfix transmit` through the real vendor libraries, against emulated devices on loopback."""

import signal
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block
from pilotfix.radio.timing import to_ticks
from pilotfix.session import load_session, parse_session, save_session
from pilotfix.session.pilot_loading import load_pilot
from pilotfix.sim.emulator import Air, Feed
from pilotfix.testbed.bench.transmit import transmit
from pilotfix.testbed.receivers import open_receiver
from tests.cell_support import CARRIER_HZ, cell_session, srs
from tests.radio.soapy_server import (
    END_BURST,
    HAS_TIME,
    TIME_ERROR,
    SoapyServer,
    soapy_module,  # noqa: F401
)
from tests.radio.support import CARRIER, RATE, WAVEFORM, Counter, emulated, wait_until
from tests.support import run_pilotfix

PERIOD = 38400


def sender(folder, radio, **waveform):
    content = {
        "waveform": WAVEFORM | waveform,
        "users": {"rover": {"pilot": {"kind": "contiguous", "count": 120}, "radio": radio}},
        "nodes": {"an0": {"position_m": [0, 0, 2]}},
    }
    save_session(parse_session(content, folder), folder / "session.yaml")
    return load_session(folder / "session.yaml")


def iio_sender(folder, server, board="pluto", channel=0, **waveform):
    radio = {"driver": "iio", "uri": server.uri, "board": board, "channel": channel}
    return sender(folder, radio, **waveform)


def assert_is_the_pilot(samples, session, full_scale):
    burst = load_pilot(session, "rover").samples(session.waveform)
    expected = np.zeros(len(samples), complex)
    expected[: len(burst)] = 0.5 * burst / abs(burst).max()
    np.testing.assert_allclose(samples @ [1, 1j] / full_scale, expected, atol=1.5 / 2048)


def transmit_gains(board):
    return [
        board.attributes.number(address)
        for address in board.attributes.values
        if address.kind == "output"
        and address.name in ("hardwaregain", "channel_nco_gain_scale")
        and not address.channel.endswith("_q")
    ]


def tones(board):
    return {value for address, value in board.attributes.values.items() if address.name == "raw"}


@pytest.mark.parametrize(
    ("name", "channel", "gains"),
    [("pluto", 0, [-20]), ("fmcomms5", 2, [-89.75, -89.75, -20, -89.75]), ("ad9081", 1, [0.1] * 4)],
)
def test_an_iio_board_repeats_one_period_at_half_of_full_scale(tmp_path, name, channel, gains):
    with emulated(name) as server:
        board, session = server.board, iio_sender(tmp_path, server, name, channel)
        with closing(transmit(session, "rover", CARRIER, -20)) as steps:
            assert next(steps) is None
            assert board.sending is None
            assert next(steps).kind == "start"
            assert board.sending.shape == (PERIOD, 2)
            assert_is_the_pilot(board.sending, session, 32768)
            assert transmit_gains(board) == gains
            assert tones(board) == {"0"}
        assert board.sending is None
        assert set(transmit_gains(board)) == {0 if name == "ad9081" else -89.75}


def test_a_phones_srs_is_sent_until_it_repeats_and_a_node_locks_to_it(tmp_path):
    resource = srs(5, 3, comb=2, c_srs=2, b_srs=1, symbols=2, hopping="groupHopping")
    with emulated("pluto") as server:
        radio = {"driver": "iio", "uri": server.uri, "board": "pluto"}
        session = cell_session([resource], {"users.a.radio": radio})
        with closing(transmit(session, "a", CARRIER_HZ, -20)) as steps:
            assert [next(steps), next(steps).kind] == [None, "start"]
            sent = server.board.sending.astype(np.float32)
    assert len(sent) == 0.03 * 11.52e6  # three hops at 2.5 ms, and the groups of a frame
    sent += np.random.default_rng(0).normal(0, 100, sent.shape).astype(np.float32)
    receiver = open_receiver(session, 1)
    blocks = (Block(sent[:, None], n * len(sent)) for n in range(11))
    last = [[each for each in receiver.feed(b) if not each.more_bands] for b in blocks][-1]
    assert np.diff([each.time_ps / 1e12 + each.delay_s for each in last]) == pytest.approx(
        [2.5e-3] * 11, abs=30e-9
    )
    assert max(len(each.subcarriers) for each in last) == 48  # in phase, and so joined


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGKILL"])
def test_the_transmitter_stops_on_every_signal(tmp_path, name):
    with emulated("pluto") as server:
        arguments = [
            iio_sender(tmp_path, server).path,
            "rover",
            "--frequency-hz=2.45e9",
            "--gain-db=-20",
        ]
        command = [sys.executable, "-m", "pilotfix", "transmit", *arguments]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            assert "Sending on 2450 MHz at a gain of -20 dB" in process.stdout.readline()
            assert server.board.sending is not None
            process.send_signal(getattr(signal, name))
            rest = process.stdout.read()
        wait_until(lambda: server.board.sending is None)
        assert name == "SIGKILL" or server.board.emissions[-1] is None
        if name != "SIGKILL":  # then it is the closed connection that ends the buffer
            assert (process.returncode, rest) == (0, "The transmitter has stopped.\n")
            assert transmit_gains(server.board) == [-89.75]


def test_a_killed_transmitter_leaves_no_tones(tmp_path):
    with emulated("ad9361") as server:
        steps = transmit(iio_sender(tmp_path, server, "ad9361"), "rover", CARRIER, -20)
        assert next(filter(None, steps)).kind == "start"
    wait_until(lambda: server.board.emissions[-1].kind != "samples")  # its connections are gone
    assert server.board.emissions[-1].kind == "carrier"
    with pytest.raises(PilotfixError, match="may still be sending"):
        steps.close()


def test_a_setting_that_fails_leaves_the_board_silent(tmp_path):
    with emulated("pluto") as server:
        with pytest.raises(PilotfixError, match="refuses tx_hardwaregain_chan0 = 5"):
            list(transmit(iio_sender(tmp_path, server), "rover", CARRIER, 5))
        board = server.board
        assert (board.sending, transmit_gains(board), tones(board)) == (None, [-89.75], {"0"})


def test_a_lost_link_warns_that_the_board_may_still_be_sending(tmp_path):
    with emulated("pluto") as server, pytest.raises(PilotfixError, match="may still be sending"):
        for event in transmit(iio_sender(tmp_path, server), "rover", CARRIER, -20):
            if event:
                server.close()


@pytest.mark.parametrize(
    ("frequency_hz", "waveform", "message"),
    [
        (2.4e9, {}, "is 2450000000, not 2400000000"),
        (CARRIER, {"period_s": None}, "period_s is missing"),
        (CARRIER, {"period_s": 0.0100001}, "38400.384 samples"),
    ],
)
def test_a_doubtful_request_never_reaches_the_radio(tmp_path, frequency_hz, waveform, message):
    with emulated("pluto") as server:
        with pytest.raises(PilotfixError, match=message):
            next(transmit(iio_sender(tmp_path, server, **waveform), "rover", frequency_hz, -20))
        assert tones(server.board) == {"1"}


@pytest.mark.parametrize("given", ["--frequency-hz=2.45e9", "--gain-db=-20"])
def test_frequency_and_gain_have_no_default(tmp_path, given):
    done = run_pilotfix("transmit", sender(tmp_path, None).path, "rover", given)
    assert done.returncode == 2
    assert "Missing option" in done.stderr


@pytest.mark.usefixtures("soapy_module")
@pytest.mark.parametrize(("name", "full_scale"), [("CF32", 1), ("CS16", 2048)])
def test_a_soapy_device_with_a_clock_sends_at_multiples_of_the_period(tmp_path, name, full_scale):
    with SoapyServer(Feed(Counter(first=10**15 + 7), Air()), mtu=500) as server:
        radio = {"driver": "soapy", "device": server.device, "format": name, "full_scale": 2048}
        session, events = sender(tmp_path, radio), []
        server.statuses.append(TIME_ERROR)
        with closing(transmit(session, "rover", CARRIER, 20)) as steps:
            while len(server.sent) < 10:
                events.append(next(steps))
            assert server.settings["tx_gain", 0] == "20"
        assert (server.active, server.settings["tx_gain", 0]) == (False, "0")
    assert [event.kind for event in events if event] == ["start", "late"]
    assert [flags for flags, _, _ in server.sent[:10]] == [HAS_TIME, END_BURST] * 5
    starts = [to_ticks(time_ns, RATE) + 256 for _, time_ns, _ in server.sent[:10:2]]
    assert {start % PERIOD for start in starts} == {0}
    assert len(set(starts)) == 5
    assert_is_the_pilot(np.vstack([s for _, _, s in server.sent[:2]])[256:], session, full_scale)


@pytest.mark.usefixtures("soapy_module")
@pytest.mark.parametrize("quirk", [{"timestamps": None}, {"family": "lime"}, {"family": "bladeRF"}])
def test_a_soapy_device_without_a_transmit_clock_is_fed_an_unbroken_stream(tmp_path, quirk):
    with SoapyServer(Feed(Counter(), Air()), mtu=16000, **quirk) as server:
        session = sender(tmp_path, {"driver": "soapy", "device": server.device})
        with closing(transmit(session, "rover", CARRIER, 20)) as steps:
            for _ in range(4):
                next(steps)
        assert not server.active
    stream = np.vstack([samples for _, _, samples in server.sent[:-1]])
    for period in stream.reshape(2, PERIOD, 2):
        assert_is_the_pilot(period, session, 1)
