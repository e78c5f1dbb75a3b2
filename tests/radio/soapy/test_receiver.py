"""The soapy driver through the real bindings and a C++ module that plays simulated samples."""

import time

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.sim.emulator import Air, Feed
from tests.radio.soapy_server import STREAM_ERROR, TIME_ERROR, SoapyServer, soapy_module  # noqa: F401
from tests.radio.support import (
    RATE,
    Counter,
    assert_honest,
    blocks_of,
    decode,
    kinds,
    lockstep_feed,
    opened,
    read_blocks,
    session_with,
)

pytestmark = pytest.mark.usefixtures("soapy_module")
SINCE_1970 = round(1_790_000_000 * RATE) + 1


def soapy(server, **settings):
    radio = {"driver": "soapy", "device": server.device, "gain_db": 30}
    return radio | {"channels": [0, 1, 2, 3]} | settings


def served(**quirks):
    return SoapyServer(lockstep_feed(Counter(first=SINCE_1970)), **quirks)


@pytest.mark.parametrize(("name", "dtype"), [("CS16", np.int16), ("CF32", np.float32)])
def test_partial_reads_give_whole_blocks_in_port_order_on_the_exact_counter(tmp_path, name, dtype):
    settings = {"format": name, "channels": [3, 0, 2]}
    with (
        served(mtu=2040, leftovers=5000) as server,
        opened(tmp_path, soapy(server, **settings)) as radio,
    ):
        blocks = read_blocks(radio, 4)
    for block in blocks:
        assert (block.samples.dtype, block.epoch, block.time_source) == (dtype, 0, "hardware")
        assert decode(block, radio.info.full_scale) == (block.index - SINCE_1970, (3, 0, 2))
    assert [block.index for block in blocks[1:]] == [block.stop for block in blocks[:-1]]
    assert len(blocks[-1].samples) == 0.004 * RATE


def test_all_channels_are_tuned_at_one_command_time_and_the_clock_is_left_alone(tmp_path):
    settings = {"antenna": "RX2", "clock_source": "external", "stream_args": "spp=200"}
    with served() as server, opened(tmp_path, soapy(server, **settings)):
        pass
    tuning = [call[1] for call in server.calls if call[1] in ("command_time", "frequency")]
    assert tuning == ["command_time", *4 * ["frequency"], "command_time"]
    assert server.settings["command_time", 0] == "0"
    assert (server.settings["antenna", 3], server.settings["gain", 3]) == ("RX2", "30")
    assert ("setup", "CF32", "0,1,2,3,", "spp=200") in server.calls
    assert [server.settings["tx_gain", channel] for channel in range(4)] == ["0"] * 4
    assert "set_time" not in [call[0] for call in server.calls]


@pytest.mark.parametrize("setting", ["rate", "frequency", "gain", "bandwidth", "clock_source"])
def test_a_setter_that_does_nothing_is_found_out(tmp_path, setting):
    settings = {"bandwidth_hz": 3e6, "clock_source": "external"}
    with (
        served(ignores=(setting,)) as server,
        pytest.raises(PilotfixError, match=f"{setting} was set to .* but reads back as 0"),
    ):
        opened(tmp_path, soapy(server, **settings))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channels": [0, 4]}, "last one here is 3"),
        ({"clock_source": "extern"}, "Did you mean external"),
        ({"clock_source": "external"}, "finds no reference clock"),
        ({"time_source": "external"}, "finds no pulse per second"),
    ],
)
def test_what_a_device_lacks_is_named(tmp_path, settings, message):
    with served(cabled=False) as server, pytest.raises(PilotfixError, match=message):
        opened(tmp_path, soapy(server, **settings))


def test_a_session_must_name_the_driver(tmp_path):
    radio = {"driver": "soapy", "device": "serial=1", "channels": [0], "gain_db": 1}
    with pytest.raises(PilotfixError, match="names no driver"):
        session_with(tmp_path, radio)


def test_one_device_cannot_be_opened_twice(tmp_path):
    with served() as server:
        with opened(tmp_path, soapy(server)), pytest.raises(PilotfixError, match="open already"):
            opened(tmp_path, soapy(server))
        with opened(tmp_path, soapy(server)) as radio:
            assert_honest(read_blocks(radio, 1), 1)


@pytest.mark.parametrize(("family", "boards"), [("usrp2", 1), ("b200", 1), ("generic", 2)])
def test_a_pulse_per_second_sets_the_counter_to_the_time_of_day(tmp_path, family, boards):
    source = Counter(ports=2, rate=240e3, first=12345)
    settings = {"clock_source": "external", "time_source": "external", "channels": [0, 1]}
    with SoapyServer(Feed(source, Air()), family=family, boards=boards) as server:
        settings["device"] = server.device + ",addr0=a,addr1=b" * (boards > 1)
        with opened(tmp_path, soapy(server, **settings), fft_size=16, cyclic_prefix=0) as radio:
            block = read_blocks(radio, 1)[-1]
    assert (block.index - int(decode(block, 1)[0])) % 240_000 == 0
    assert abs(block.index / 240e3 - time.time()) < 30


def test_several_boards_as_one_device_need_a_common_clock_and_pulse(tmp_path):
    with served(boards=2) as server, pytest.raises(PilotfixError, match="several boards"):
        opened(tmp_path, soapy(server, device=f"{server.device},serial0=a,serial1=b"))


def test_several_n200s_as_one_device_are_refused(tmp_path):
    sources = {"clock_source": "external", "time_source": "external"}
    with served(family="usrp2", boards=2) as server, pytest.raises(PilotfixError, match="N200"):
        opened(tmp_path, soapy(server, device=f"{server.device},addr0=a,addr1=b", **sources))


def test_a_two_channel_bladerf_is_asked_for_timestamps_and_so_shows_its_losses(tmp_path):
    with (
        served(family="bladeRF", mtu=4096) as server,
        opened(tmp_path, soapy(server, channels=[0, 1])) as radio,
    ):
        items = read_blocks(radio, 2)
        server.feed.drop(77 / RATE, at_s=server.feed.time_s, flagged=False)
        items += read_blocks(radio, 2)
    assert_honest(items, 1)
    assert kinds(items) == ["gap"] and items[-1].epoch == 0
    assert server.queue_samples >= 0.25 * RATE


def test_without_timestamps_a_bladerf_gives_no_old_samples_and_says_what_it_cannot_see(tmp_path):
    with (
        served(family="bladeRF", metadata="broken", mtu=4096) as server,
        opened(tmp_path, soapy(server, channels=[0, 1])) as radio,
    ):
        items = read_blocks(radio, 15)
    assert kinds(items) == ["time", "time"] and "does not report" in items[1].text
    assert_honest(items, 1)


def test_without_timestamps_a_pause_that_overfills_a_bladerfs_queue_starts_a_new_clock(tmp_path):
    with (
        served(family="bladeRF", metadata="broken", mtu=4096) as server,
        opened(tmp_path, soapy(server, channels=[0, 1])) as radio,
    ):
        items = read_blocks(radio, 2)
        server.feed.drop(0.3, at_s=server.feed.time_s, flagged=False)
        items += read_blocks(radio, 2)
    assert_honest(items, 1)
    assert items[-1].epoch == 1


@pytest.mark.parametrize(("fft_size", "bandwidth_hz"), [(64, 1.5e6), (256, RATE), (2048, 40e6)])
def test_the_filter_is_the_narrowest_that_passes_the_sample_rate(tmp_path, fft_size, bandwidth_hz):
    with served(family="bladeRF") as server, opened(tmp_path, soapy(server), fft_size=fft_size):
        assert float(server.get("bandwidth", 3)) == bandwidth_hz


@pytest.mark.parametrize("datagram", [357, 2040])
def test_the_rest_of_a_soapy_remote_datagram_is_timed_by_its_first_part(tmp_path, datagram):
    with served(datagram=datagram) as server, opened(tmp_path, soapy(server)) as radio:
        items = read_blocks(radio, 4)
    assert kinds(items) == [] and {block.time_source for block in items} == {"hardware"}
    assert_honest(items, 1)


@pytest.mark.parametrize("snapshot_s", [None, 0.011])
def test_a_limesdrs_read_that_may_hide_a_gap_is_not_used(tmp_path, snapshot_s):
    settings = {"channels": [0], "snapshot_s": snapshot_s}
    with served(family="lime") as server, opened(tmp_path, soapy(server, **settings)) as radio:
        items = read_blocks(radio, 2)
        lead_s = 0.1 if snapshot_s else 0
        server.feed.drop(77 / RATE, at_s=server.feed.time_s + lead_s + 0.001, flagged=False)
        items += read_blocks(radio, 3)
    assert_honest(items, 1)
    assert "overflow" in kinds(items) and items[-1].epoch == 0


@pytest.mark.parametrize(("arguments", "told"), [("", ["alignment"]), ("alignPhase=true", [])])
def test_a_limesdr_whose_channels_are_not_aligned_says_so(tmp_path, arguments, told):
    settings = {"channels": [0, 1], "stream_args": arguments}
    with served(family="lime") as server, opened(tmp_path, soapy(server, **settings)) as radio:
        assert kinds(read_blocks(radio, 2)) == told


@pytest.mark.parametrize("flagged", [True, False], ids=["overflow code", "only a jump in time"])
def test_a_gap_has_its_exact_size_and_keeps_the_clock(tmp_path, flagged):
    with served(mtu=1000) as server, opened(tmp_path, soapy(server)) as radio:
        items = read_blocks(radio, 2)
        server.feed.drop(77 / RATE, at_s=server.feed.time_s + 0.001, flagged=flagged)
        items += read_blocks(radio, 4)
    assert kinds(items) == ["overflow"] * flagged + ["gap"]
    at = next(n for n, item in enumerate(items) if kinds([item]) == ["gap"])
    lost = items[at + 1].index - blocks_of(items[:at])[-1].stop
    assert items[at].text == f"{lost} samples are missing."
    assert flagged or lost == 77
    assert {block.epoch for block in blocks_of(items)} == {0}
    assert_honest(items, 1)


@pytest.mark.parametrize("step_ns", [-(10**9), 10**6 + 100], ids=["back", "part of a sample"])
def test_a_step_in_hardware_time_that_no_loss_explains_starts_a_new_clock(tmp_path, step_ns):
    with served() as server, opened(tmp_path, soapy(server)) as radio:
        items = read_blocks(radio, 2)
        server.offset_ns += step_ns
        items += read_blocks(radio, 2)
    assert [block.epoch for block in blocks_of(items)] == [0, 0, 1, 1]
    assert kinds(items) == ["gap"]


@pytest.mark.parametrize("timestamps", [None, "frozen", "gaining"])
def test_unsound_timestamps_give_way_to_counting(tmp_path, timestamps):
    with (
        served(timestamps=timestamps, mtu=2540) as server,
        opened(tmp_path, soapy(server)) as radio,
    ):
        items = read_blocks(radio, 3)
        server.feed.drop(0.001)
        items += read_blocks(radio, 3)
    assert kinds(items) == ["time", "overflow", "gap"]
    assert {(b.epoch, b.time_source) for b in blocks_of(items)} == {(0, "counted"), (1, "counted")}
    assert_honest(items, 1)


@pytest.mark.parametrize("code", [STREAM_ERROR, TIME_ERROR])
def test_a_late_start_is_tried_again_with_a_longer_lead(tmp_path, code):
    with (
        served(start_takes_s=0.3, late_code=code) as server,
        opened(tmp_path, soapy(server)) as radio,
    ):
        items = read_blocks(radio, 1)
    assert kinds(items) == ["stall", "stall"]
    assert "too late" in items[0].text


def test_tiny_reads_between_overflows_end_with_a_diagnosis(tmp_path):
    with (
        served(mtu=254, overflows_after=1) as server,
        opened(tmp_path, soapy(server)) as radio,
        pytest.raises(PilotfixError, match="lost samples 30 times in a row"),
    ):
        read_blocks(radio, 1)


def test_a_stall_keeps_the_hardware_clock(tmp_path):
    with served() as server, opened(tmp_path, soapy(server)) as radio:
        items = read_blocks(radio, 2)
        server.feed.stall(0.3, at_s=server.feed.time_s)
        items += read_blocks(radio, 2)
    assert kinds(items) == ["stall", "gap"]
    assert items[-1].epoch == 0
    assert_honest(items, 1)


def test_an_exception_in_the_driver_leads_to_a_new_connection_and_clock(tmp_path):
    with served() as server, opened(tmp_path, soapy(server)) as radio:
        items = read_blocks(radio, 1)
        server.__exit__()
        items += [radio.read(), radio.read()]
        assert "device lost" in items[1].text
        with served(port=server.port):
            items += read_blocks(radio, 1)
    assert kinds(items) == ["stall", "stall", "restart", "gap"]
    assert items[-1].epoch == 1


def test_snapshots_on_hardware_time_share_one_clock(tmp_path):
    with served() as server, opened(tmp_path, soapy(server, snapshot_s=0.011)) as radio:
        blocks = read_blocks(radio, 3)
        assert not server.active
    assert [(block.epoch, block.ends_run) for block in blocks] == [(0, True)] * 3
    assert min(len(block.samples) for block in blocks) >= 0.011 * RATE
    assert blocks[1].index > blocks[0].stop
    assert_honest(blocks, 1)
