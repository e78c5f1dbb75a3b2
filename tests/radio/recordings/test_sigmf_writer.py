import resource
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import sigmf

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block
from pilotfix.radio.protocol import RadioInfo, duration_ns
from pilotfix.radio.recordings.sigmf_reader import open_sigmf
from pilotfix.radio.recordings.sigmf_writer import SigmfWriter
from tests.radio.support import CARRIER, RATE, joined, noise, read_all

INFO = RadioInfo(
    name="a radio", ports=3, sample_rate_hz=RATE, carrier_hz=CARRIER, gain_db=31, full_scale=2048
)
NOW = 1_790_000_000_123_456_789


def validated(path):
    recording = sigmf.fromfile(path, autoscale=False)
    recording.validate()
    return recording


def facts(block):
    return block.index, block.epoch, block.host_time_ns, block.time_source, block.samples.tobytes()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_bursts_come_back_with_their_times_and_are_valid_before_and_after_closing(tmp_path, dtype):
    path = tmp_path / "a.sigmf-meta"
    blocks = [
        Block(noise(7, 3, n).astype(dtype), 2**60 + 100 * n, 5 + n // 50, NOW + 999 * n, "hardware")
        for n in range(120)
    ]
    with SigmfWriter(path, INFO) as writer:
        for block in blocks:
            writer.write(block)
        assert len(validated(path).get_captures()) == 120
    radio = open_sigmf(path)
    assert radio.info == replace(INFO, name=str(path), total_samples=840)
    assert [facts(block) for block in read_all(radio)] == [facts(block) for block in blocks]
    np.testing.assert_array_equal(validated(path).read_samples(), joined(blocks) @ [1, 1j])


def test_a_stream_is_one_capture_until_its_host_time_steps(tmp_path):
    data = noise(900, 6)[:, ::2]
    with SigmfWriter(tmp_path / "a.sigmf-meta", INFO) as writer:
        for start in range(0, 900, 100):
            time_ns = NOW + duration_ns(start, RATE) + 500_000 * (start >= 600)
            writer.write(Block(data[start : start + 100], start, 0, time_ns))
    first, second = read_all(open_sigmf(tmp_path / "a"))
    assert (first.stop, first.ends_run, second.index) == (600, False, 600)
    np.testing.assert_array_equal(joined([first, second]), data)


def test_overlapping_bursts_are_written_once(tmp_path):
    data = noise(100, 3)
    with SigmfWriter(tmp_path / "a.sigmf-meta", INFO) as writer:
        for start, stop in [(0, 60), (10, 30), (40, 100)]:
            writer.write(Block(data[start:stop], start, 0, NOW + duration_ns(start, RATE)))
    (block,) = read_all(open_sigmf(tmp_path / "a"))
    np.testing.assert_array_equal(block.samples, data)


def test_an_empty_recording_opens_and_is_not_overwritten_unasked(tmp_path):
    SigmfWriter(tmp_path / "a.sigmf-meta", INFO).close()
    assert read_all(open_sigmf(tmp_path / "a")) == []
    with pytest.raises(PilotfixError, match="earlier results"):
        SigmfWriter(tmp_path / "a.sigmf-meta", INFO)


def test_a_cut_between_two_samples_of_the_last_capture_is_noticed(tmp_path):
    with SigmfWriter(tmp_path / "a.sigmf-meta", INFO) as writer:
        writer.write(Block(noise(100, 3), 0))
    with (tmp_path / "a.sigmf-data").open("r+b") as file:
        file.truncate(50 * 12)
    with pytest.raises(PilotfixError, match="cut off"):
        read_all(open_sigmf(tmp_path / "a"))


RECORD_FOR_EVER = """
import itertools, pathlib, sys
import numpy as np
from pilotfix.core.records import Block
from pilotfix.radio.protocol import RadioInfo
from pilotfix.radio.recordings.sigmf_writer import SigmfWriter

writer = SigmfWriter(pathlib.Path(sys.argv[1]), RadioInfo(name="", ports=3, sample_rate_hz=1e6))
for n in itertools.count():
    writer.write(Block(np.full((77, 3, 2), n % 30000, np.int16), 1000 * n))
    print(n, flush=True)
"""


def test_kill_9_loses_no_block_that_was_written(tmp_path):
    command = [sys.executable, "-c", RECORD_FOR_EVER, tmp_path / "a.sigmf-meta"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        for _ in range(300):
            process.stdout.readline()
        process.kill()
        written = 300 + len(process.stdout.readlines())
    *blocks, event = read_all(open_sigmf(tmp_path / "a"))
    assert event.kind == "unfinished"
    assert written <= len(blocks) <= written + 1
    assert all((block.samples == block.index // 1000).all() for block in blocks)


@contextmanager
def room_for(size):
    """Writes past this size fail part-way, as they do on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("size", [1, 1000], ids=["metadata fills it", "samples fill it"])
def test_a_full_disk_is_reported_once_and_keeps_what_was_written(tmp_path, size):
    blocks, errors = [Block(noise(size, 3, n), 5000 * n) for n in range(600)], []
    with room_for(50_001), SigmfWriter(tmp_path / "a.sigmf-meta", INFO) as writer:
        for block in blocks:
            try:
                writer.write(block)
            except PilotfixError as error:
                errors.append(error)
    assert len(errors) == 1
    assert f"stopped after {writer.samples} samples" in errors[0].cause
    kept = joined(read_all(open_sigmf(tmp_path / "a")))
    assert len(kept) == writer.samples > 0
    np.testing.assert_array_equal(kept, joined(blocks)[: len(kept)])
