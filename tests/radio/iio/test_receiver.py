"""The iio driver through the real pyadi-iio and libiio, against emulated boards on loopback."""

import subprocess
import sys
import time

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.iio.link import _resolved
from pilotfix.sim.emulator import Air, Feed
from pilotfix.sim.emulator.attributes import Address
from tests.radio.support import (
    CARRIER,
    RATE,
    Counter,
    assert_honest,
    blocks_of,
    decode,
    emulated,
    kinds,
    lockstep_feed,
    opened,
    read_blocks,
    require_iio,
    session_with,
    wait_until,
)

SLOW = {"fft_size": 64}  # 0.96 MS/s, for the tests that run in real time
AD9081 = {"board": "ad9081", "gain_db": None, "snapshot_s": 0.005}


def iio(server, **settings):
    radio = {"driver": "iio", "uri": server.uri, "board": "fmcomms5", "gain_db": 30}
    return radio | {"channels": [0, 1, 2, 3]} | settings


def real_time_feed():
    return Feed(Counter(rate=0.96e6), Air())


@pytest.mark.parametrize(
    ("board", "channels"),
    [("pluto", (0,)), ("ad9361", (1, 0)), ("fmcomms5", (3, 0, 2)), ("adrv9002", (1, 0))],
)
def test_each_board_gives_every_sample_in_port_order(tmp_path, board, channels):
    settings = {"board": board, "channels": channels}
    with emulated(board) as server, opened(tmp_path, iio(server, **settings)) as radio:
        assert server.board.feed.starts == []
        blocks = read_blocks(radio, 5)
    assert (radio.info.ports, radio.info.sample_rate_hz) == (len(channels), RATE)
    assert {decode(block, radio.info.full_scale)[1] for block in blocks} == {channels}
    assert [block.index for block in blocks[1:]] == [block.stop for block in blocks[:-1]]
    assert {(block.epoch, block.time_source) for block in blocks} == {(0, "counted")}
    assert blocks[0].index == round(0.01 * RATE)  # after the settling time
    assert_honest(blocks, radio.info.full_scale)


def test_both_chips_are_tuned_set_to_manual_gain_and_then_synchronised(tmp_path):
    source = Counter(rate=7.68e6, carrier=1e9)
    with emulated(feed=lockstep_feed(source)) as server:
        with opened(tmp_path, iio(server, gain_db=30.4)) as radio:
            assert radio.info.gain_db == 30
        read = server.board.attributes.read
        for chip in ("ad9361-phy", "ad9361-phy-B"):
            assert read(Address(chip, "output", "altvoltage0", "frequency")) == "2450000000"
            for chain in ("voltage0", "voltage1"):
                names = ["sampling_frequency", "rf_bandwidth", "gain_control_mode", "hardwaregain"]
                found = [read(Address(chip, "input", chain, name)) for name in names]
                assert found == ["3840000", "3840000", "manual", "30.000000 dB"]
        assert server.board.chips_in_step


def test_a_decimator_left_on_in_the_fpga_is_turned_off(tmp_path):
    rate = Address("cf-ad9361-lpc", "input", "voltage0", "sampling_frequency")
    with emulated("pluto") as server:
        server.board.write(rate, "480000")
        with opened(tmp_path, iio(server, board="pluto", channels=[0]), fft_size=512):
            assert server.board.read(rate) == "7680000"


def test_an_ad9081_gives_snapshots_in_port_order(tmp_path):
    settings = AD9081 | {"channels": (2, 3, 0, 1)}
    with emulated("ad9081") as server, opened(tmp_path, iio(server, **settings)) as radio:
        blocks = read_blocks(radio, 5)
    assert {decode(block, radio.info.full_scale)[1] for block in blocks} == {(2, 3, 0, 1)}
    assert_honest(blocks, radio.info.full_scale)


def test_an_ad9081_finds_a_high_carrier_at_its_alias(tmp_path):
    with emulated("ad9081", lockstep_feed(Counter(carrier=1e9))) as server:
        with opened(tmp_path, iio(server, **AD9081), carrier_hz=3.5e9):
            lane = Address("axi-ad9081-rx-hpc", "input", "voltage3_i", "main_nco_frequency")
        assert server.board.attributes.read(lane) == "-500000000"
        assert server.board.attributes.read(lane._replace(name="nyquist_zone")) == "even"


@pytest.mark.parametrize(
    ("served", "settings", "waveform", "message"),
    [
        ("pluto", {}, {}, "another board: it has no cf-ad9361-A, but ad9361-phy"),
        ("pluto", {"board": "ad9361", "channels": [0, 1]}, {}, "last one here is 0.*mode=2r2t"),
        ("ad9361", {"board": "pluto", "channels": [1]}, {}, "use board: ad9361"),
        ("pluto", {"board": "pluto", "channels": [0]}, {"carrier_hz": 5e9}, "refuses rx_lo = 5"),
        ("fmcomms5", {"board": "fmcomms"}, {}, "Did you mean fmcomms5"),
        ("fmcomms5", {"gain_db": 90}, {}, "refuses rx_hardwaregain_chan0 = 90"),
        ("fmcomms5", {"gain_db": None}, {}, "Set radio.gain_db"),
        ("fmcomms5", {}, {"fft_size": 32}, "refuses sample_rate = 480000"),
        ("ad9081", {"board": "ad9081"}, {}, "no receive gain"),
        ("ad9081", AD9081, {"fft_size": 512}, "back as 3840000"),
    ],
)
def test_what_a_board_cannot_do_is_refused(tmp_path, served, settings, waveform, message):
    with emulated(served) as server, pytest.raises(PilotfixError, match=message):
        opened(tmp_path, iio(server, **settings), **waveform)


def test_a_failed_connection_gives_its_reason(tmp_path):
    with emulated() as server:
        pass
    with pytest.raises(PilotfixError, match="Connection refused"):
        opened(tmp_path, iio(server))


@pytest.mark.parametrize("uri", ["", "ip:", "ip::30431", "usb:", "pluto.local"])
def test_a_session_cannot_hold_an_address_that_would_start_a_search(tmp_path, uri):
    with pytest.raises(PilotfixError, match="not one radio's address"):
        session_with(tmp_path, {"driver": "iio", "uri": uri, "board": "pluto", "channels": [0]})


def test_libiio_is_given_numeric_addresses_only():
    assert _resolved("ip:localhost:30431", "") == ("ip:127.0.0.1:30431", True)
    assert _resolved("ip:[::1]:7", "") == ("ip:[::1]:7", True)


@pytest.mark.parametrize(
    ("module", "message"),
    [("ad9361", "chips cannot be synchronised"), ("iio", "libiio is 0.")],
)
def test_a_library_that_does_not_load_is_named_with_its_cure(tmp_path, module, message):
    script = (
        f"import sys; sys.modules['{module}'] = None\n"
        "from pilotfix.session import load_session\n"
        "from pilotfix.testbed.radios import open_radio\n"
        "open_radio(load_session(sys.argv[1]), 'an0')"
    )
    with emulated() as server:
        command = [sys.executable, "-c", script, session_with(tmp_path, iio(server)).path]
        last_line = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()[-1]
    assert message in last_line
    assert "pip install 'pilotfix[iio]'" in last_line


def test_an_overflow_starts_a_new_clock_without_retuning(tmp_path):
    with emulated(phase_seed=1) as server, opened(tmp_path, iio(server, channels=[0, 1])) as radio:
        phase = server.board.chip_phase
        server.board.feed.drop(0.0013, at_s=0.03)
        items = read_blocks(radio, 12)
        assert server.board.chip_phase == phase
    assert kinds(items) == ["overflow", "gap"]
    assert {block.epoch for block in blocks_of(items)} == {0, 1}
    assert_honest(items)


def test_a_short_transfer_is_a_gap(tmp_path):
    class Short(Counter):
        def samples(self, index, count):
            return super().samples(index, count - 7 * (index <= 100_000 < index + count))

    with emulated(feed=lockstep_feed(Short())) as server, opened(tmp_path, iio(server)) as radio:
        items = read_blocks(radio, 12)
    assert kinds(items) == ["overflow", "gap"]
    assert_honest(items)


def test_a_long_loss_that_the_board_does_not_flag_shows_on_the_host_clock(tmp_path):
    with emulated() as server, opened(tmp_path, iio(server)) as radio:
        server.board.feed.drop(1.5, at_s=0.03, flagged=False)
        items = read_blocks(radio, 12)
    assert kinds(items) == ["overflow", "gap"]
    assert_honest(items)


def test_a_stall_is_reported_and_outlasted(tmp_path):
    with emulated() as server, opened(tmp_path, iio(server)) as radio:
        server.board.feed.stall(0.8, at_s=0.03)
        items = read_blocks(radio, 12)
    assert kinds(items)[0] == "stall"
    assert kinds(items)[-1] == "gap"
    first, *_, last = blocks_of(items)
    assert last.epoch == 1
    passed_s = (decode(last)[0] - decode(first)[0]) / RATE
    assert passed_s > 0.8
    assert (last.host_time_ns - first.host_time_ns) / 1e9 == pytest.approx(passed_s, abs=1e-3)
    assert 1e-6 < abs((last.index - first.index) / RATE - passed_s) < 1e-3  # a guess, but close
    assert_honest(items)


def test_a_board_that_comes_back_after_losing_power_is_tuned_again(tmp_path):
    with emulated() as server, opened(tmp_path, iio(server)) as radio:
        items = read_blocks(radio, 2)
        server.close()
        items += [radio.read() for _ in range(3)]
        assert kinds(items) == ["stall"] * 3
        with emulated(port=server.port) as again:
            items += read_blocks(radio, 2)
            assert again.board.chips_in_step
    assert kinds(items)[-2:] == ["restart", "gap"]
    assert (items[-1].epoch, items[-1].tuning) == (1, 1)
    assert_honest(items)


def test_a_frozen_link_gives_an_event_rather_than_a_hang(tmp_path):
    with emulated(feed=real_time_feed()) as server, opened(tmp_path, iio(server), **SLOW) as radio:
        items = read_blocks(radio, 1)
        with server.board.lock:
            items.append(radio.read())
        assert items[-1].kind == "stall"
        items += read_blocks(radio, 2)
    assert_honest(items)


def test_a_reader_that_falls_behind_gets_no_stale_or_spliced_samples(tmp_path):
    with emulated(feed=real_time_feed()) as server, opened(tmp_path, iio(server), **SLOW) as radio:
        assert radio.info.live
        before = read_blocks(radio, 3)
        time.sleep(0.3)
        resumed_ns = time.time_ns()
        after = read_blocks(radio, 3)
    assert kinds(after)[0] == "overflow"
    assert blocks_of(after)[0].host_time_ns > resumed_ns
    assert_honest(before + after)


def test_gaps_that_keep_coming_bring_advice_and_useless_ones_end_the_stream(tmp_path):
    with emulated() as server, opened(tmp_path, iio(server)) as radio:
        for number in range(400):
            server.board.feed.drop(1e-4, at_s=0.005 * number)
        assert "snapshot_s" in [radio.read() for _ in range(3)][-1].text
        with pytest.raises(PilotfixError, match="30 times in a row"):
            read_blocks(radio, 1)


def test_each_snapshot_is_one_whole_run_on_a_clock_of_its_own(tmp_path):
    with emulated() as server, opened(tmp_path, iio(server, snapshot_s=0.011)) as radio:
        blocks = read_blocks(radio, 3)
        origin_ns = server.board.feed.air.host_time_ns(0)
    assert [(block.epoch, block.ends_run) for block in blocks] == [(0, True), (1, True), (2, True)]
    for block in blocks:
        assert len(block.samples) >= 0.011 * RATE
        assert abs(block.host_time_ns - origin_ns - decode(block)[0] / RATE * 1e9) < 1e6


def test_a_snapshot_too_large_for_the_boards_memory_is_refused(tmp_path):
    with (
        emulated() as server,
        opened(tmp_path, iio(server, snapshot_s=2, max_buffer_mib=999), fft_size=1024) as radio,
        pytest.raises(PilotfixError, match=r"Shorten radio\.snapshot_s"),
    ):
        radio.read()


def test_closing_ends_the_stream_and_every_connection(tmp_path):
    with emulated() as server:
        with opened(tmp_path, iio(server)) as radio:
            block = radio.read()
            assert server.connections
        wait_until(lambda: not server.connections)
    assert radio.read() is None
    assert_honest([block])


def test_the_raw_path_gives_what_pyadis_own_rx_gives(tmp_path):
    with emulated() as server, opened(tmp_path, iio(server)) as radio:
        block = radio.read()
    with emulated() as server:
        sdr = require_iio().FMComms5(server.uri)
        sdr.rx_buffer_size = block.stop
        theirs = np.transpose(sdr.rx())[block.index :]
        sdr.rx_destroy_buffer()
        assert sdr.rx_lo == CARRIER
    np.testing.assert_array_equal(block.samples @ [1, 1j], theirs)
