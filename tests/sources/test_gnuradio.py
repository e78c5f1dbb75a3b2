"""Samples over ZeroMQ: from GNU Radio itself, and from messages made to be awkward."""

import os
import struct
import subprocess
import sys
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice, takewhile
from pathlib import Path

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

import pilotfix
from pilotfix.files.logs import as_logged
from pilotfix.session.pilot_loading import load_pilot
from pilotfix.sources.gnuradio import Stream
from pilotfix.testbed.inputs import input_of, open_input
from pilotfix.testbed.live.node import LiveNode, NodeOptions
from tests.network.support import free_ports
from tests.sources.support import AZIMUTH, column, damaged, measured, session_with, split
from tests.support import DOCS, missing

RATE, PERIOD, PILOTS = 960_000, 9600, 12
SECTIONS = {
    "waveform": {"subcarrier_spacing_hz": 15e3, "symbols": 2, "period_s": PERIOD / RATE},
    "users": {"robot": {"pilot": {"kind": "contiguous", "count": 48}}},
    "receiver": {"max_offset_ppm": 1},
}
EXAMPLES = DOCS.parent / "examples"
# .ci/run unpacks GNU Radio's Python modules here, to spare the 600 MB that its package brings.
UNPACKED = Path(sys.prefix, "gnuradio/usr/lib/python3/dist-packages")


@contextmanager
def flowgraph(*arguments):
    python, paths = "/usr/bin/python3", {"PYTHONPATH": f"{UNPACKED}{os.pathsep}{EXAMPLES}"}
    if not any(
        Path(at, "gnuradio").is_dir() for at in (UNPACKED, "/usr/lib/python3/dist-packages")
    ):
        missing("Run: apt install gnuradio")
    # A node would wait for ever for a flowgraph that cannot start.
    subprocess.run([python, "-Bc", "import flowgraph"], env=os.environ | paths, check=True)
    with subprocess.Popen([python, "-B", *map(str, arguments)], env=os.environ | paths) as process:
        try:
            yield
        finally:
            process.kill()


def session_on(folder, **radio):
    network = dict(zip(("port", "publish_port"), free_ports(2), strict=True))
    return session_with(folder, radio, network=network, **SECTIONS)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A folder with a file for each port, the samples, and what their replay measures."""
    folder = tmp_path_factory.mktemp("gnuradio")
    files = [folder / f"{port}.fc32" for port in range(4)]
    session = session_on(folder, driver="raw", files=files, format="fc32")
    pilot, signal = (
        load_pilot(session, "robot").samples(session.waveform),
        np.zeros(PERIOD, complex),
    )
    signal[1234 : 1234 + len(pilot)] = 0.1 * pilot
    across = np.exp(1j * np.pi * np.sin(AZIMUTH) * np.arange(4))
    noise = np.random.default_rng(0).normal(0, 0.003, (PILOTS * PERIOD, 4, 2)) @ [1, 1j]
    samples = (np.outer(np.tile(signal, PILOTS), across) + noise).astype("c8")
    for file, port in zip(files, samples.T, strict=True):
        port.tofile(file)
    expected, _ = measured(session)
    assert len(expected) == PILOTS
    return folder, samples, expected


@pytest.mark.parametrize("flags", [[], ["--no-tags"]])
def test_a_flowgraph_feeds_a_node_and_the_result_equals_a_replays(recorded, tmp_path, flags):
    folder, _, expected = recorded
    address, files = f"tcp://127.0.0.1:{free_ports(1)[0]}", sorted(folder.glob("*.fc32"))
    session = session_on(folder, driver="zmq", address=address, socket="pull", ports=4)
    with flowgraph(EXAMPLES / "flowgraph.py", "files", *files, "--address", address, *flags):
        options = NodeOptions(duration_s=PILOTS * PERIOD / RATE)
        LiveNode(session, "an0", tmp_path, options, lambda event: None).run()
    live = pilotfix.read_measurements(tmp_path / "logs/an0-001.csv")
    assert len({each.epoch for each in live}) == 1 and live[0].host_time_ns
    assert [replace(each, epoch=0, host_time_ns=None) for each in live] == [
        as_logged(each) for each in expected
    ]


def test_rx_time_tags_set_the_counter_and_carry_it_over_an_overflow(recorded):
    folder, samples, expected = recorded
    address, gap = f"tcp://127.0.0.1:{free_ports(1)[0]}", (4 * PERIOD + 5001, 6 * PERIOD + 77)
    np.save(folder / "samples.npy", samples)
    script = Path(__file__).with_name("overflowing_usrp.py")
    with flowgraph(script, address, folder / "samples.npy", RATE, *gap):
        session = session_on(folder, driver="zmq", address=address, ports=4, live=False)
        found, events = measured(session)
    assert [e.text for e in events if e.kind != "waiting"] == ["14276 samples are missing."]
    assert {each.epoch for each in found} == {0}
    later_s = (column(found, "time_ps") - np.delete(column(expected, "time_ps"), 5)) / 1e12
    np.testing.assert_allclose(later_s, 7 + 12345 / RATE, 0, 1e-9)


def test_a_plug_in_gives_samples_as_a_radio_does_and_a_wrong_shape_is_named(recorded):
    folder, samples, expected = recorded

    def source(need, order):
        pairs = samples[:, order].copy().view(np.float32).reshape(len(samples), -1, 2)
        for index in np.arange(0, len(pairs), 7001):
            yield from (pilotfix.Block(pairs[index : index + 7001], index), None)

    radio = {"driver": source, "options": {"order": [3, 0, 2, 1]}, "channels": [1, 3, 2, 0]}
    assert measured(session_on(folder, **radio))[0] == expected
    with pytest.raises(pilotfix.PilotfixError, match=r"shape \(7001, 2, 2\)"):
        measured(session_on(folder, driver=source, options={"order": [0, 1]}))
    with pytest.raises(pilotfix.PilotfixError, match=r"gave a Block, but radio\.estimates"):
        measured(session_on(folder, **radio, estimates=True))


def header(offset, *tags):
    body = b"".join(
        struct.pack("<Q", at) + struct.pack(">BH", 2, len(key)) + key + value + b"\1"
        for at, key, value in tags
    )
    return struct.pack("<HBQQ", 0x5FF0, 1, offset, len(tags)) + body


def rx_time(offset, whole, fraction):
    return offset, b"rx_time", struct.pack(">BIBQBd", 12, 2, 11, whole, 4, fraction)


def fed(folder, messages, **radio):
    radio = {"driver": "zmq", "address": "ipc://unused", "ports": 3, "format": "sc16"} | radio
    session = session_on(folder, **radio)
    stream = Stream(input_of(session, "an0"), session.nodes["an0"].radio)
    items = [item for message in messages for item in stream.feed(memoryview(message))]
    return split([*items, *stream.end()], pilotfix.Block)


COUNTING = np.arange(6 * 4000, dtype="<i2").tobytes()  # each value tells its own place


def assert_in_place(blocks):
    for block in blocks:
        assert block.epoch == 0
        assert block.samples.ravel().tolist() == list(range(6 * block.index, 6 * block.stop))


@given(
    st.sampled_from([2, 4, 12, 96]),
    st.lists(st.tuples(st.integers(1, 9), st.booleans()), min_size=2, max_size=30),
)
def test_offsets_show_what_a_pub_sink_dropped_whatever_the_size_of_an_item(recorded, size, parts):
    starts = np.cumsum([0, 3, 2, *(count for count, _ in parts)]).tolist()
    sent = [True, True, *(kept for _, kept in parts)]
    spans = [(a, b) for a, b, kept in zip(starts, starts[1:], sent, strict=False) if kept]
    messages = [header(a) + COUNTING[size * a : size * b] for a, b in spans]
    blocks, events = fed(recorded[0], messages, socket="sub")
    assert_in_place(blocks)
    arrived = np.zeros(len(COUNTING), bool)
    for a, b in spans:
        arrived[size * a : size * b] = True
    assert sum(len(block.samples) for block in blocks) == arrived.reshape(-1, 12).all(1).sum()
    assert bool(events) == (len(spans) < starts.index(spans[-1][1]))


def test_bare_messages_may_end_within_a_sample_and_a_sub_socket_wants_tags(recorded):
    messages = [COUNTING[at : at + 1001] for at in range(0, len(COUNTING), 1001)]
    blocks, (event,) = fed(recorded[0], messages, socket="sub")
    assert_in_place(blocks)
    assert blocks[-1].stop == 4000 and event.kind == "no-tags"


def test_a_publisher_that_is_started_again_gives_a_new_clock_and_a_new_tuning(recorded):
    address, seen = f"tcp://127.0.0.1:{free_ports(1)[0]}", []
    radio = {"driver": "zmq", "address": address, "socket": "sub", "ports": 3, "format": "sc16"}
    with closing(open_input(input_of(session_on(recorded[0], **radio), "an0"))) as source:
        items = islice(source, 30_000)
        for _ in range(2):
            with zmq.Context() as context, context.socket(zmq.XPUB) as sender:
                sender.bind(address)
                while not sender.poll(0):  # for the subscription
                    next(items)
                for n in range(5):
                    sender.send_multipart([b"key", header(100 * n) + COUNTING[:1200]])
            seen += takewhile(lambda item: not isinstance(item, pilotfix.Event), items)
    blocks, _ = split(seen, pilotfix.Block)
    assert {(block.epoch, block.tuning) for block in blocks} == {(0, 0), (1, 1)}
    assert sum(len(block.samples) for block in blocks) == 1000


def test_a_time_that_steps_back_or_comes_late_starts_a_new_clock(recorded):
    tags = [[], [rx_time(130, 5, 0.5)], [rx_time(200, 5, 0.5 + 70 / RATE)], [rx_time(350, 2, 0)]]
    messages = [header(100 * n, *each) + COUNTING[:1200] for n, each in enumerate(tags)]
    blocks, _ = fed(recorded[0], messages)
    assert [(b.epoch, b.index, len(b.samples), b.time_source) for b in blocks] == [
        (0, 0, 130, "counted"),
        (1, 5.5 * RATE, 220, "hardware"),
        (2, 2 * RATE, 50, "hardware"),
    ]
    dated, _ = fed(recorded[0], [header(0, rx_time(0, 1_800_000_000, 0.25)) + COUNTING[:1200]])
    assert dated[0].host_time_ns == 1_800_000_000_250_000_000


def test_a_wrong_vector_length_rate_or_type_is_named(recorded):
    with pytest.raises(pilotfix.PilotfixError, match="items have 16 bytes"):
        fed(recorded[0], [header(10 * n) + COUNTING[:160] for n in range(5)])
    with pytest.raises(pilotfix.PilotfixError, match="rx_rate tag says 2000000 Hz"):
        fed(recorded[0], [header(0, (0, b"rx_rate", struct.pack(">Bd", 4, 2e6))) + COUNTING[:12]])
    blocks, (event,) = fed(recorded[0], [COUNTING], format="fc32")
    assert not blocks and "radio.format" in event.text


@given(
    st.lists(st.tuples(st.integers(0, 75), st.integers(0, 255)), max_size=5), st.integers(0, 200)
)
def test_a_damaged_header_costs_no_other_message(recorded, edits, length):
    messages = [
        header(10 * n, rx_time(10 * n, 0, 10 * n / RATE)) + COUNTING[:120] for n in range(9)
    ]
    messages[5] = damaged(messages[5], edits)[:length]
    blocks, _ = fed(recorded[0], messages)
    assert sum(len(block.samples) for block in blocks) >= 80
    assert blocks[-1].stop == 90
