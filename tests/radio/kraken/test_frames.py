"""Heimdall's wire format, against the offsets of its C header and against rubbish."""

import struct
import threading
import tracemalloc
from contextlib import closing

import numpy as np
import pytest

from pilotfix.radio.kraken import link
from pilotfix.radio.kraken.frames import BadFrame, Header
from pilotfix.radio.kraken.link import FrameLink, send_commands
from pilotfix.sim.emulator.server import LoopbackServer

FIELDS = {  # by offset
    0: ("I", 0x2BF7B95A),
    8: ("16s", b"kraken5"),
    28: ("I", 3),
    40: ("Q", 1_700_000_000),
    48: ("Q", 2_400_000),
    56: ("Q", 1_200_000),
    64: ("I", 7),
    72: ("Q", 1_767_225_600_123),
    80: ("I", 41),
    84: ("I", 10),
    96: ("I", 3),
    100: ("I", 32),
    104: ("I", 0b101),
    108: ("I", 125),
    112: ("I", 144),
    116: ("I", 496),
    236: ("I", 1),
    240: ("I", 1),
    244: ("I", 6),
    1020: ("I", 7),
}
PAYLOAD = np.arange(3 * 7 * 2, dtype="<f4").tobytes()


def header(changes=()):
    content = bytearray(1024)
    for offset, (layout, value) in (FIELDS | dict(changes)).items():
        struct.pack_into(f"<{layout}", content, offset, value)
    return content


def received(content, channels=(2, 0)):
    """What the driver makes of a server that says this and hangs up."""

    def serve(client):
        client.recv(1024)
        client.sendall(content)

    with LoopbackServer(0, serve) as server, closing(FrameLink("127.0.0.1", server.port)) as frames:
        return frames.read(channels)


def test_every_field_is_where_heimdall_puts_it():
    found, samples = received(header() + PAYLOAD)
    first = 0, b"kraken5", 3, 1_700_000_000, 2_400_000, 1_200_000, 7, 1_767_225_600_123
    assert found == (*first, 41, 10, 5, (125, 144, 496), 1, 1, 6)
    assert (found.converter_samples, found.is_aligned, found.packed()) == (14, True, header())
    assert samples.shape == (7, 2, 2) and samples[1].tolist() == [[30, 31], [2, 3]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({0: ("I", 0x5AB9F72B)}, "sync word"),
        ({1020: ("I", 6)}, "version 6"),
        ({4: ("I", 5)}, "type 5"),
        ({28: ("I", 2)}, "only 2 channels"),
        ({28: ("I", 2**31)}, "2147483648 channels"),
        ({64: ("I", 2**32 - 1)}, "lower cpi_size"),
        ({100: ("I", 8)}, "not 32-bit floats"),
        ({56: ("Q", 0)}, "sample rate of 0"),
    ],
)
def test_a_header_that_cannot_be_is_named(changes, message):
    with pytest.raises(BadFrame, match=message):
        received(header(changes))


def test_any_damage_gives_a_whole_frame_or_a_clear_refusal():
    random, outcomes = np.random.default_rng(15), set()
    content = b""

    def serve(client):
        client.recv(1024)
        client.sendall(content)

    tracemalloc.start()
    with LoopbackServer(0, serve) as server:
        for _ in range(400):
            damaged = header() + PAYLOAD
            for offset in random.choice([4, *FIELDS], random.integers(3)):
                size = random.integers(1, 5)
                damaged[offset : offset + size] = random.bytes(size)
            content = damaged[: random.integers(len(damaged)) if random.random() < 0.2 else None]
            with closing(FrameLink("127.0.0.1", server.port)) as frames:
                try:
                    found, samples = frames.read((2, 0))
                except (BadFrame, ConnectionError) as error:
                    outcomes.add(type(error))
                else:
                    outcomes.add(Header)
                    assert samples.shape == (found.samples, 2, 2)
                    assert 1024 + found.payload_bytes <= len(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outcomes >= {Header, BadFrame, ConnectionError}
    assert peak < 220 << 20


def test_a_server_that_trickles_cannot_hold_the_reader(monkeypatch):
    monkeypatch.setattr(link, "TIMEOUT_S", 0.2)
    over = threading.Event()

    def serve(client):
        while not over.wait(0.02):
            client.sendall(b"\0")

    with LoopbackServer(0, serve) as server:
        with closing(FrameLink("127.0.0.1", server.port)) as frames, pytest.raises(TimeoutError):
            frames.read()
        with pytest.raises(TimeoutError):
            send_commands("127.0.0.1", server.port, [bytes(128)])
        over.set()


@pytest.mark.parametrize(("reply", "error"), [(b"FNSD", ConnectionError), (bytes(128), BadFrame)])
def test_a_short_or_foreign_reply_is_no_confirmation(reply, error):
    def serve(client):
        client.recv(128)
        client.sendall(reply)

    with LoopbackServer(0, serve) as server, pytest.raises(error):
        send_commands("127.0.0.1", server.port, [bytes(128)])
