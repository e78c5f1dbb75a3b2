"""What the vendors' kernel drivers and FPGA designs do, and pilotfix must allow for."""

from contextlib import closing
from pathlib import Path
from xml.etree.ElementTree import SubElement

import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.devices import open_device
from pilotfix.session import parse_session
from pilotfix.sim.emulator.attributes import Address
from pilotfix.sim.emulator.descriptions import CHANNELS, describe
from pilotfix.testbed.bench.transmit import transmit
from tests.radio.support import (
    CARRIER,
    RATE,
    WAVEFORM,
    Counter,
    assert_honest,
    decode,
    emulated,
    kinds,
    lockstep_feed,
    read_blocks,
    require_iio,
)


def session_for(server, board, waveform=None, sends=False, **settings):
    device = {"driver": "iio", "uri": server.uri, "board": board}
    radio = device | {"channels": list(range(CHANNELS[board])), "gain_db": 30}
    if board == "ad9081":
        radio |= {"gain_db": None, "snapshot_s": 0.01}
    user = {"pilot": {"kind": "contiguous", "count": 120}, "radio": device if sends else None}
    node = {"position_m": [0, 0, 2], "radio": radio | settings}
    content = {"waveform": WAVEFORM | (waveform or {}), "users": {"u": user}, "nodes": {"a": node}}
    return parse_session(content, Path())


def receiver(*arguments, **settings):
    session = session_for(*arguments, **settings)
    return closing(open_device(session, session.nodes["a"].radio))


@pytest.mark.parametrize("board", CHANNELS)
def test_a_board_that_only_receives_is_silent_and_can_be_opened_again(board):
    with emulated(board) as server:
        assert server.board.emissions[-1].gain_db > -11
        for _ in range(2):
            with receiver(server, board) as radio:
                read_blocks(radio, 1)
                assert server.board.emissions[-1] is None
            assert server.board.emissions[-1] is None
    # Tuning an AD936x needs its transmit LO, and so it gets it at the lowest gain.
    after = server.board.emissions[server.board.emissions.index(None) :]
    assert set(after) <= {None, ("carrier", -89.75)}


def test_a_board_is_silenced_even_if_its_settings_are_refused():
    with emulated("ad9361") as server:
        for settings in ({"gain_db": 90}, {"channels": [2]}):
            with pytest.raises(PilotfixError):
                receiver(server, "ad9361", **settings)
            assert server.board.emissions[-1] is None


@pytest.mark.parametrize("board", ["ad9361", "adrv9002"])
def test_a_board_that_also_sends_for_a_user_goes_on_sending(board):
    with emulated(board) as server:
        with receiver(server, board):
            pass
        with closing(transmit(session_for(server, board, sends=True), "u", CARRIER, -20)) as steps:
            assert next(filter(None, steps)).kind == "start"
            with receiver(server, board, sends=True) as radio:
                read_blocks(radio, 1)
            assert server.board.emissions[-1] == ("samples", -20)


@pytest.mark.parametrize("board", CHANNELS)
def test_only_the_pilot_goes_out_at_the_working_gain(board):
    with emulated(board) as server:
        emissions = server.board.emissions
        with closing(transmit(session_for(server, board, sends=True), "u", CARRIER, -20)) as steps:
            next(steps)
            assert emissions[-1] is None
            del emissions[:-1]
            next(steps)
            assert emissions[-1] == ("samples", pytest.approx(-20))
    assert emissions[-1] is None
    assert {each.kind for each in emissions if each and each.gain_db > -40} == {"samples"}


@pytest.mark.parametrize(
    ("board", "snapshot_s", "most"), [("fmcomms5", 0.28, 1048576), ("ad9081", 0.02, 65536)]
)
def test_a_snapshot_that_the_board_would_splice_is_refused(board, snapshot_s, most):
    with emulated(board) as server:
        with pytest.raises(PilotfixError, match=f"at most {most} samples.*radio.max_buffer_mib"):
            receiver(server, board, snapshot_s=snapshot_s)
        with receiver(server, board, snapshot_s=(most - 1024.5) / RATE) as radio:
            assert_honest(read_blocks(radio, 1), radio.info.full_scale)
        # The limit is the user's word, and this board does not have that much.
        with receiver(server, board, snapshot_s=snapshot_s, max_buffer_mib=32) as radio:
            block = radio.read()
    with pytest.raises(AssertionError):
        decode(block, radio.info.full_scale)


def test_the_limit_follows_the_board_and_the_number_of_channels():
    small = describe("ad9081", Counter().info)
    SubElement(small, "context-attribute", name="hw_model", value="AD9081 on Xilinx Zynq ZC706")
    with emulated("ad9081", description=small) as server:
        with pytest.raises(PilotfixError, match="at most 32768 samples"):
            receiver(server, "ad9081")
        with receiver(server, "ad9081", channels=[0, 3]):
            pass
    with emulated("pluto") as server, receiver(server, "pluto", snapshot_s=2):
        pass


def test_an_ad9081_does_not_stream():
    with emulated("ad9081") as server, pytest.raises(PilotfixError, match=r"Set radio\.snapshot_s"):
        receiver(server, "ad9081", snapshot_s=None)


@pytest.mark.parametrize(("board", "period_s"), [("ad9361", 1.1), ("ad9081", 0.1)])
def test_a_period_that_the_board_would_cut_is_refused(board, period_s):
    with emulated(board) as server, pytest.raises(PilotfixError, match=r"waveform\.period_s"):
        session = session_for(server, board, {"period_s": period_s}, sends=True)
        next(filter(None, transmit(session, "u", CARRIER, -20)))


def test_a_stock_pluto_runs_at_its_widest_filter():
    with emulated("pluto") as server, receiver(server, "pluto", {"fft_size": 2048}):
        assert server.board.read(Address("ad9361-phy", "input", "voltage0", "rf_bandwidth")) == (
            "20000000"
        )


@pytest.mark.parametrize(("fft_size", "events"), [(128, []), (256, ["link"])])
def test_ethernet_is_held_to_what_iiod_carries(monkeypatch, fft_size, events):
    monkeypatch.setattr("pilotfix.radio.iio.link._resolved", lambda uri, place: (uri, False))
    with (
        emulated(feed=lockstep_feed(Counter(rate=15e3 * fft_size))) as server,
        receiver(server, "fmcomms5", {"fft_size": fft_size}) as radio,
    ):
        assert kinds(read_blocks(radio, 1)) == events


def test_an_adrv9002_is_set_to_manual_gain_on_both_channels():
    with emulated("adrv9002") as server, receiver(server, "adrv9002", gain_db=20.2) as radio:
        assert radio.info.gain_db == 20
        sdr = require_iio().adrv9002(server.uri)
        assert (sdr.rx1_lo, sdr.gain_control_mode_chan1) == (CARRIER, "spi")
        assert (sdr.digital_gain_control_mode_chan1, sdr.rx_hardwaregain_chan1) == ("spi", 20)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gain_db": 35}, "refuses rx_hardwaregain_chan0 = 35"),
        ({"waveform": {"fft_size": 512}}, "reads back as 3840000.*profile.*libadrv9002-iio"),
    ],
)
def test_what_an_adrv9002_cannot_do_is_refused(settings, message):
    with emulated("adrv9002") as server, pytest.raises(PilotfixError, match=message):
        receiver(server, "adrv9002", **settings)


def test_an_adrv9002_calibrates_itself_for_a_far_carrier():
    with emulated("adrv9002") as server, receiver(server, "adrv9002", {"carrier_hz": 915e6}):
        assert server.board.calibrated


def test_an_adrv9002_on_two_oscillators_is_no_array():
    with emulated("adrv9002") as server:
        profile = Address("adrv9002-phy", "", "", "profile_config")
        server.board.attributes.values[profile] = "RX1 LO: L01\nRX2 LO: L02"
        with pytest.raises(PilotfixError, match="different oscillators"):
            receiver(server, "adrv9002")
        with receiver(server, "adrv9002", channels=[1]):
            pass
