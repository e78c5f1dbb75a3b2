"""What it costs to take 4 × 30.72 MS/s from an IIO board, and to read and write SigMF.

The board is an emulated FMComms5 on loopback that repeats one block from another process. Only
the reader's CPU time counts, so this says nothing of a real board or its link.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.yardstick import show
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block
from pilotfix.radio.libraries import load_iio
from pilotfix.radio.protocol import RadioInfo
from pilotfix.radio.recordings.sigmf_reader import open_sigmf
from pilotfix.radio.recordings.sigmf_writer import SigmfWriter
from pilotfix.session import parse_session
from pilotfix.sim.emulator import Air, EmulatedBoard, Feed, IiodServer
from pilotfix.testbed.radios import open_radio

RATE, BLOCK, BLOCKS = 30.72e6, 122_880, 100
WAVEFORM = {
    "carrier_hz": 3.5e9,
    "subcarrier_spacing_hz": 15e3,
    "fft_size": 2048,
    "cyclic_prefix": 144,
}


class Repeating:
    """A Source that costs nothing."""

    info = RadioInfo(name="noise", ports=4, sample_rate_hz=RATE, full_scale=2048)
    _noise = np.random.default_rng(0).integers(-2048, 2048, (BLOCK, 4, 2), np.int16)

    def samples(self, index: int, count: int) -> NDArray[np.int16]:
        return self._noise[:count]

    def index_at(self, time_s: float) -> int:
        return round(time_s * RATE)

    def time_at(self, index: int) -> float:
        return index / RATE


def _serve(pipe: Connection) -> None:
    feed = Feed(Repeating(), Air(lockstep=True, speed=np.inf))
    with IiodServer(EmulatedBoard("fmcomms5", feed)) as server:
        pipe.send(server.uri)
        pipe.recv()


def _core_share(take_block: Callable[[], object], blocks: int = BLOCKS) -> float:
    """CPU time over air time: the best of three."""
    times = []
    for _ in range(3):
        start = time.process_time()
        for _ in range(blocks):
            take_block()
        times.append(time.process_time() - start)
    return min(times) / (blocks * BLOCK / RATE)


def _iio(uri: str) -> dict[str, float]:
    shares = {}
    for channels in ([0, 1, 2, 3], [2, 0, 3, 1]):
        section = {"driver": "iio", "uri": uri, "board": "fmcomms5", "gain_db": 30}
        node = {"position_m": [0, 0, 0], "radio": section | {"channels": channels}}
        content = {"waveform": WAVEFORM, "users": {"u": {}}, "nodes": {"n": node}}
        with closing(open_radio(parse_session(content, Path()), "n")) as radio:
            shares[f"iio driver, channels {channels}"] = _core_share(radio.read)
    sdr = load_iio()[0].FMComms5(uri)
    sdr.rx_buffer_size = BLOCK
    shares["yardstick: pyadi-iio's rx()"] = _core_share(sdr.rx, BLOCKS // 5)
    sdr.rx_destroy_buffer()
    return shares


def _sigmf() -> dict[str, float]:
    source, indices = Repeating(), iter(range(0, 2**62, BLOCK))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.sigmf-meta")
        with SigmfWriter(path, source.info) as writer:
            write = _core_share(
                lambda: writer.write(Block(source.samples(0, BLOCK), next(indices))), BLOCKS // 2
            )
        start = time.process_time()
        for block in iter(open_sigmf(path).read, None):
            assert isinstance(block, Block)
            block.samples.max()
        read = (time.process_time() - start) / (writer.samples / RATE)
    return {"SigMF writer": write, "SigMF reader, touching every sample": read}


def main() -> None:
    shares = _sigmf()
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs,))
    server.start()
    try:
        shares |= _iio(ours.recv())
    except PilotfixError as error:
        print(f"Skipped: {error}")
    finally:
        ours.send(None)
        server.join()
    print("Share of one core for 4 × 30.72 MS/s of int16")
    for label, share in shares.items():
        show(f"  {label}", share, "cores", None if "yardstick" in label else 1)


if __name__ == "__main__":
    main()
