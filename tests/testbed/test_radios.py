import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.recordings.sigmf_reader import NoRecordings
from pilotfix.testbed.radios import check_ports, open_radio
from tests.radio.support import CARRIER, RATE, joined, noise, read_all, session_with, write_sigmf

SIGMF = {"driver": "sigmf", "path": "a.sigmf-meta"}


@pytest.mark.parametrize(
    ("rate", "carrier", "message"),
    [
        (1e5, CARRIER, r"a.sigmf-meta is tuned to 2450 MHz with a sample rate of 0.1 MS/s"),
        (RATE, 2.453e9, r"pilots lie from .* but .*a.sigmf-meta is tuned to 2453 MHz"),
    ],
)
def test_a_recording_that_cannot_hold_the_pilots_is_refused(tmp_path, rate, carrier, message):
    captures = [{"sample_start": 0, "frequency": carrier}]
    write_sigmf(tmp_path / "a", noise(9, 2), captures, sample_rate=rate)
    with pytest.raises(PilotfixError, match=message):
        open_radio(session_with(tmp_path, SIGMF), "an0")


def test_a_synthesisers_rounding_is_accepted_but_a_wrong_channel_count_is_not(tmp_path):
    captures = [{"sample_start": 0, "frequency": CARRIER - 2}]
    write_sigmf(tmp_path / "a", noise(9, 2), captures, sample_rate=RATE - 1)
    session = session_with(tmp_path, SIGMF)
    info = open_radio(session, "an0").info
    check_ports(session, "an0", info, 2)
    with pytest.raises(PilotfixError, match=r"nodes.an0.array has 4 ports but .* has 2 channels"):
        check_ports(session, "an0", info, 4)


def test_a_node_without_a_radio_is_refused(tmp_path):
    with pytest.raises(PilotfixError, match="an0 has no radio"):
        open_radio(session_with(tmp_path, None), "an0")


def test_recordings_in_turn_share_a_clock_only_while_the_counter_goes_forward(tmp_path):
    for name, offset in [("a", 0), ("b", 9), ("c", 3)]:
        write_sigmf(tmp_path / name, noise(9, 2), offset=offset)
    blocks = read_all(open_radio(session_with(tmp_path, SIGMF | {"path": list("abc")}), "an0"))
    assert [(block.epoch, block.index) for block in blocks] == [(0, 0), (0, 9), (1, 3)]


def test_a_folder_plays_its_recordings_by_name(tmp_path):
    (tmp_path / "takes").mkdir()
    session = session_with(tmp_path, SIGMF | {"path": "takes"})
    with pytest.raises(NoRecordings):
        open_radio(session, "an0")
    for name, samples in [("b", 7), ("a", 9), (".b.partial.x", 1)]:
        write_sigmf(tmp_path / "takes" / name, noise(samples, 2))
    assert [len(block.samples) for block in read_all(open_radio(session, "an0"))] == [9, 7]


def test_raw_files_with_one_channel_each(tmp_path):
    data = noise(33, 2).astype("<f4")
    for n in range(2):
        (data[:, n] @ [1, 1j]).astype(np.complex64).tofile(tmp_path / f"rx{n}.dat")
    radio = {"driver": "raw", "files": ["rx1.dat", "rx0.dat"], "format": "fc32"}
    session = session_with(tmp_path, radio | {"start_time": "1970-01-02T00:00:00.25Z"})
    (block,) = read_all(open_radio(session, "an0"))
    np.testing.assert_array_equal(block.samples, data[:, ::-1])
    assert block.host_time_ns == 86_400_250_000_000


def test_a_raw_file_of_interleaved_channels_behind_a_header(tmp_path):
    data = noise(33, 3)
    (tmp_path / "rx.dat").write_bytes(b"header" + data.tobytes())
    radio = {"driver": "raw", "files": "rx.dat", "format": "sc16", "channels_per_file": 3}
    whole = open_radio(session_with(tmp_path, radio | {"header_bytes": 6}), "an0")
    np.testing.assert_array_equal(joined(read_all(whole)), data)
    with pytest.raises(PilotfixError, match="ends within sample 33"):
        read_all(open_radio(session_with(tmp_path, radio), "an0"))
