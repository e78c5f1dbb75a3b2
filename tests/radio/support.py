"""Helpers for tests of radios."""

import json
import math
import time
from contextlib import closing, contextmanager

import numpy as np
import yaml

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block, Event
from pilotfix.radio.libraries import load_iio, load_libad9361
from pilotfix.radio.protocol import RadioInfo
from pilotfix.session import load_session
from pilotfix.sim.emulator import Air, EmulatedBoard, Feed, IiodServer
from pilotfix.sim.emulator.descriptions import CHANNELS
from pilotfix.testbed.radios import open_radio
from tests.support import missing

RATE, CARRIER = 3.84e6, 2.45e9
WAVEFORM = {
    "carrier_hz": CARRIER,
    "subcarrier_spacing_hz": 15e3,
    "fft_size": 256,
    "cyclic_prefix": 18,
    "period_s": 0.01,
}


def noise(samples, ports, seed=0):
    return np.random.default_rng(seed).integers(-2048, 2048, (samples, ports, 2), dtype=np.int16)


def read_all(radio):
    return list(iter(radio.read, None))


def joined(items):
    return np.concatenate([item.samples for item in items if isinstance(item, Block)])


def write_sigmf(path, data, captures=(), datatype="ci16_le", **fields):
    """A recording made without pilotfix. Keys lack their `core:`."""
    header = {"datatype": datatype, "sample_rate": RATE, "version": "1.2.0"} | fields
    if isinstance(data, np.ndarray):
        header, data = {"num_channels": data.shape[1]} | header, data.tobytes()
    header, *captures = ({f"core:{k}": v for k, v in d.items()} for d in (header, *captures))
    path.with_suffix(".sigmf-data").write_bytes(data)
    meta = path.with_suffix(".sigmf-meta")
    meta.write_text(json.dumps({"global": header, "captures": captures, "annotations": []}))
    return meta


def session_with(folder, radio, **waveform):
    """A session whose node `an0` has this radio."""
    content = {
        "waveform": WAVEFORM | waveform,
        "users": {"rover": {}},
        "nodes": {"an0": {"position_m": [0, 0, 2], "radio": radio}},
    }
    (folder / "session.yaml").write_text(yaml.safe_dump(content))
    return load_session(folder / "session.yaml")


def require_iio():
    """pyadi-iio, or a skip with the install hint."""
    try:
        load_libad9361()
        return load_iio()[0]
    except PilotfixError as error:
        missing(error.cure)


class Counter:
    """A Source whose samples spell out their own counter, and in Q's top bits their port."""

    def __init__(self, ports=4, rate=RATE, carrier=CARRIER, first=0):
        self.info = RadioInfo(
            name="counter", ports=ports, sample_rate_hz=rate, carrier_hz=carrier, full_scale=2048
        )
        self.first = first

    def samples(self, index, count):
        since = np.arange(index - self.first, index - self.first + count)
        out = np.empty((count, self.info.ports, 2), np.int16)
        out[..., 0] = (since % 4096 - 2048)[:, None]
        out[..., 1] = (since // 4096 % 1024 - 2048)[:, None] + 1024 * np.arange(self.info.ports)
        return out

    def index_at(self, time_s):
        return self.first + math.ceil(time_s * self.info.sample_rate_hz - 1e-6)

    def time_at(self, index):
        return (index - self.first) / self.info.sample_rate_hz


def decode(block, full_scale=2048):
    """The Counter's value, modulo 2**22, and its ports. Fails unless the block is unbroken."""
    counts = np.rint(block.samples * (2048 / full_scale)).astype(int) + 2048
    values = counts[..., 0] + 4096 * (counts[..., 1] % 1024)
    expected = (values[0, 0] + np.arange(len(values))) % 2**22
    assert (values == expected[:, None]).all()
    return values[0, 0], tuple(counts[0, :, 1] // 1024)


def assert_honest(items, full_scale=2048):
    """Within each epoch the counter keeps exact step with the samples."""
    origins = {
        (block.epoch, (block.index - int(decode(block, full_scale)[0])) % 2**22)
        for block in items
        if isinstance(block, Block)
    }
    assert origins
    assert len(origins) == len({epoch for epoch, _ in origins})


def lockstep_feed(source=None):
    return Feed(source or Counter(), Air(lockstep=True, speed=math.inf))


@contextmanager
def emulated(board="fmcomms5", feed=None, port=0, **options):
    require_iio()
    ports = CHANNELS[board]
    board = EmulatedBoard(board, feed or lockstep_feed(Counter(ports)), **options)
    with IiodServer(board, port) as server:
        yield server


def opened(folder, radio, **waveform):
    return closing(open_radio(session_with(folder, radio, **waveform), "an0"))


def read_blocks(radio, count):
    """Everything up to and with the next `count` blocks."""
    items = []
    while sum(isinstance(item, Block) for item in items) < count:
        items.append(radio.read())
        assert len(items) < count + 100, items[-1]
    return items


def blocks_of(items):
    return [item for item in items if isinstance(item, Block)]


def kinds(items):
    return [item.kind for item in items if isinstance(item, Event)]


def wait_until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
