"""The KrakenSDR driver against the emulated Heimdall."""

import signal
import socket
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event
from pilotfix.radio.devices import open_device
from pilotfix.radio.kraken import frames, receiver
from pilotfix.radio.kraken.frames import FrameType
from pilotfix.radio.kraken.link import FrameLink
from pilotfix.sim.emulator import Air, EmulatedKraken, Feed, HeimdallServer
from tests.network.support import free_ports
from tests.radio.support import (
    Counter,
    assert_honest,
    blocks_of,
    decode,
    kinds,
    lockstep_feed,
    read_blocks,
    session_with,
    wait_until,
)

RATE, CARRIER, BLOCK = 1.92e6, 915e6, 8192
FRAME = 3 * BLOCK


class Quiet(Counter):
    """At half scale, where nothing clips."""

    def __init__(self, **options):
        super().__init__(3, RATE, CARRIER, **options)

    def samples(self, index, count):
        return super().samples(index, count) / np.float32(2)


@contextmanager
def served(feed=None, change=None, **options):
    """`change` may alter each frame on its way."""
    options = {"gain_db": 20.7, "block_samples": BLOCK, "frame_blocks": 3} | options
    kraken = EmulatedKraken(feed or lockstep_feed(Quiet(first=777)), (1, 4, 2), **options)
    if change:
        frame = kraken.frame
        kraken.frame = lambda: change(*frame())
    with HeimdallServer(kraken) as server:
        yield server


def opened(folder, server, waveform=None, **settings):
    radio = {"driver": "kraken", "host": "127.0.0.1", "channels": [2, 1, 4], "gain_db": 21}
    radio |= {"port": server.port, "control_port": server.control_port, "daq_buffer_size": BLOCK}
    waveform = {"fft_size": 128, "carrier_hz": CARRIER} | (waveform or {})
    session = session_with(folder, radio | settings, **waveform)
    return closing(open_device(session, session.nodes["an0"].radio))


def texts(items, kind):
    return [item.text for item in items if isinstance(item, Event) and item.kind == kind]


def test_it_is_tuned_and_gives_only_aligned_frames_in_port_order(tmp_path):
    with served() as server, opened(tmp_path, server) as radio:
        blocks = blocks_of(read_blocks(radio, 4))
    assert (server.kraken.carrier_hz, server.kraken.gains) == (CARRIER, (207,) * 5)
    assert (radio.info.gain_db, radio.info.sample_rate_hz, radio.info.live) == (20.7, RATE, False)
    origin_ns = server.kraken.feed.air.host_time_ns(0)
    for block in blocks:
        assert decode(block, 0.5) == (block.index, (2, 0, 1))
        assert 0 <= block.host_time_ns - origin_ns - 1e9 * block.index / RATE < 1.3e6


def test_a_kraken_that_is_tuned_already_is_not_disturbed(tmp_path):
    with served(configured_gain=207) as server:
        server.kraken.carrier_hz, server.kraken.gains = round(CARRIER), (207,) * 5
        with opened(tmp_path, server, control_port=free_ports(1)[0]) as radio:
            assert radio.read().index // FRAME == 2  # the first two may be old


def test_a_gain_that_only_the_frame_from_heimdalls_start_shows_is_sent_all_the_same(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(receiver, "PATIENCE_S", 5.0)
    with served(configured_gain=207) as server, opened(tmp_path, server) as radio:
        assert_honest(read_blocks(radio, 2), 0.5)
    assert server.kraken.gains == (207,) * 5


def test_a_carrier_that_another_program_changes_is_set_again_as_a_new_tuning(tmp_path, monkeypatch):
    monkeypatch.setattr(receiver, "PATIENCE_S", 5.0)
    with served() as server, opened(tmp_path, server) as radio:
        items = read_blocks(radio, 1)
        server.kraken.carrier_hz = 433_000_000
        items += read_blocks(radio, 1)
    assert [block.tuning for block in blocks_of(items)] == [0, 1]
    assert "another program" in texts(items, "stall")[0]


@pytest.mark.parametrize("decimation", [1, 2])
def test_noise_checks_and_lost_frames_are_gaps_of_known_size(tmp_path, decimation):
    frame = FRAME // decimation
    with (
        served(check_interval=6, decimation=decimation) as server,
        opened(tmp_path, server) as radio,
    ):
        items = read_blocks(radio, 2)
        server.kraken.feed.drop(1.5 * frame / RATE)
        items += read_blocks(radio, 6)
    assert texts(items, "gap") == [f"{n * frame} samples are missing." for n in (3, 20)]
    assert {(block.epoch, block.tuning) for block in blocks_of(items)} == {(0, 0)}
    assert_honest(items, 0.5)


def test_an_interrupt_while_a_frame_is_due_leaves_heimdalls_server_alive(tmp_path):
    pending = []

    def interrupt(*frame):
        if pending:
            signal.pthread_kill(threading.main_thread().ident, pending.pop())
            time.sleep(0.3)
        return frame

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with served(change=interrupt) as server:
        with pytest.raises(KeyboardInterrupt), opened(tmp_path, server) as radio:
            read_blocks(radio, 1)
            pending.append(signal.SIGUSR1)
            radio.read()
        with opened(tmp_path, server) as radio:
            assert_honest(read_blocks(radio, 1), 0.5)
    signal.signal(signal.SIGUSR1, before)


def test_a_server_that_a_killed_client_has_killed_is_to_be_restarted(tmp_path, monkeypatch):
    monkeypatch.setattr(receiver, "_REOPENING_S", 0.1)
    with served(change=lambda *frame: time.sleep(0.05) or frame) as server:
        with socket.create_connection(("127.0.0.1", server.port)) as client:
            client.sendall(frames.FIRST_FRAME)
            client.recv(frames.HEADER_BYTES, socket.MSG_WAITALL)
            client.sendall(frames.NEXT_FRAME)
        wait_until(lambda: server.died)
        with pytest.raises(PilotfixError, match="restart Heimdall"):
            opened(tmp_path, server)


def test_opening_while_the_last_client_is_still_leaving_is_tried_again(tmp_path):
    with served() as server:
        last = FrameLink("127.0.0.1", server.port)
        last.read()
        threading.Timer(0.3, last.close).start()
        with opened(tmp_path, server) as radio:
            assert_honest(read_blocks(radio, 1), 0.5)


def test_a_slow_reader_loses_whole_frames_and_keeps_its_clock(tmp_path):
    with served(Feed(Quiet(), Air())) as server, opened(tmp_path, server) as radio:
        items = read_blocks(radio, 1)
        time.sleep(8 * FRAME / RATE)
        items += read_blocks(radio, 5)
    assert radio.info.live and "gap" in kinds(items)
    assert {block.epoch for block in blocks_of(items)} == {0}
    assert_honest(items, 0.5)


def test_a_loss_of_alignment_starts_a_new_clock_and_tuning(tmp_path):
    with served() as server, opened(tmp_path, server) as radio:
        items = read_blocks(radio, 1)
        server.kraken.realign()
        items += read_blocks(radio, 1)
    assert [(block.epoch, block.tuning) for block in blocks_of(items)] == [(0, 0), (1, 1)]
    assert "lost the alignment" in texts(items, "stall")[0]
    assert_honest(items, 0.5)


def test_a_failed_noise_check_is_told_though_the_data_after_it_claim_to_be_aligned(tmp_path):
    def fail(header, samples):
        check = header.kind == FrameType.NOISE and header.sync_state == 6
        return header._replace(phases_aligned=0) if check else header, samples

    with served(change=fail, check_interval=3) as server, opened(tmp_path, server) as radio:
        assert "alignment" not in kinds(read_blocks(radio, 2))
        assert "alignment" in kinds(read_blocks(radio, 2))


@pytest.mark.parametrize(
    ("damage", "told"),
    [
        (lambda header, samples: (header, samples * np.float32("nan")), "NaN"),
        (lambda header, samples: (header._replace(channels=99), samples), "99 channels"),
        (
            lambda header, samples: (
                header._replace(samples=FRAME // 3, block=header.block - 2),
                samples,
            ),
            "length of its frames",
        ),
    ],
)
def test_a_damaged_frame_is_a_gap(tmp_path, damage, told):
    pending = []

    def change(*frame):
        return pending.pop()(*frame) if pending else frame

    with served(change=change) as server, opened(tmp_path, server) as radio:
        items = read_blocks(radio, 1)
        pending.append(damage)
        items += read_blocks(radio, 3)
    assert told in " ".join(texts(items, "stall") + texts(items, "overflow"))
    assert "gap" in kinds(items)
    assert_honest(items, 0.5)


def test_clipping_is_taken_from_the_header(tmp_path):
    def clip(header, samples):
        return header._replace(clipped=0b10001), samples

    with served(change=clip) as server, opened(tmp_path, server) as radio:
        assert "channels [4] clip" in texts(read_blocks(radio, 1), "clipping")[0]


def test_a_wrong_clock_on_heimdalls_computer_is_told_and_not_used(tmp_path):
    def slow(header, samples):
        return header._replace(time_ms=header.time_ms - 3_600_000), samples

    with served(Feed(Quiet(), Air()), slow) as server, opened(tmp_path, server) as radio:
        items = read_blocks(radio, 1)
    assert "NTP" in texts(items, "time")[0]
    assert abs(items[-1].host_time_ns - time.time_ns()) < 60e9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gain_db": 5.7}, "no gain near 5.7 dB.*3.7, 7.7"),
        ({"channels": [5]}, "the last one here is 4"),
        ({"waveform": {"carrier_hz": 2.45e9}}, "24 to 1766 MHz"),
        ({"waveform": {"fft_size": 160}}, "1920000 S/s, not 2400000.*daq_chain_config"),
        ({"waveform": {"fft_size": 64}}, "1920000 S/s, not 960000.*daq_chain_config"),
        ({"daq_buffer_size": 262144}, r"radio\.daq_buffer_size"),
        ({"daq_buffer_size": BLOCK // 2}, r"radio\.daq_buffer_size"),
    ],
)
def test_what_a_kraken_cannot_do_is_refused(tmp_path, settings, message):
    with (
        served() as server,
        pytest.raises(PilotfixError, match=message),
        opened(tmp_path, server, **settings) as radio,
    ):
        read_blocks(radio, 2)


def test_a_kraken_that_is_not_there_is_named(tmp_path):
    with served() as server, pytest.raises(PilotfixError, match=r"refused.*out_data_iface_type"):
        opened(tmp_path, server, port=free_ports(1)[0])


def test_waiting_for_heimdall_has_an_end(tmp_path, monkeypatch):
    monkeypatch.setattr(receiver, "PATIENCE_S", 0.2)

    def never(header, samples):
        return header._replace(sync_state=2, delays_aligned=0), samples

    with served(change=never) as server, opened(tmp_path, server) as radio:
        assert "does not align its channels (state 2)" in radio.read().text
    with served() as server:
        server.kraken.obey = lambda message: None  # and yet it confirms
        with opened(tmp_path, server) as radio, pytest.raises(PilotfixError, match="700000000"):
            radio.read()
