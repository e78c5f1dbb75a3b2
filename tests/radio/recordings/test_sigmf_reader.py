import tarfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.recordings.recording import BLOCK_SAMPLES
from pilotfix.radio.recordings.sigmf_metadata import format_datetime, parse_datetime
from pilotfix.radio.recordings.sigmf_reader import open_sigmf
from tests.radio.support import RATE, joined, noise, read_all, write_sigmf

WIDE = [f"c{n}_{o}e" for n in ("f64", "f32", "i32", "u32", "i16", "u16") for o in "lb"]


def timing(path):
    return [(b.epoch, b.index, len(b.samples), b.ends_run) for b in read_all(open_sigmf(path))]


def read_until_error(radio, match):
    blocks = []
    with pytest.raises(PilotfixError, match=match):
        while True:
            blocks.append(radio.read())
            assert blocks[-1] is not None
    return blocks


@pytest.mark.parametrize("datatype", [*WIDE, "ci8", "cu8"])
def test_every_complex_type_reads_as_the_sigmf_package_reads_it(tmp_path, datatype):
    kind, bits = datatype[1], int(datatype[2:].split("_")[0])
    values = np.random.default_rng(1).uniform(-1, 1, (101, 3, 2))
    if kind != "f":
        values = np.floor((values + (kind == "u")) * 2 ** (bits - 1))
    stored = values.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}")
    meta = write_sigmf(tmp_path / "a", stored, datatype=datatype)
    radio = open_sigmf(meta)
    ours = joined(read_all(radio))
    assert ours.dtype in (np.dtype(np.int16), np.dtype(np.float32))
    theirs = sigmf.fromfile(meta).read_samples().reshape(101, 3)
    np.testing.assert_allclose(ours @ [1, 1j] / radio.info.full_scale, theirs, atol=2e-7)


@pytest.mark.parametrize(
    ("datatype", "message"),
    [("ri16_le", "ri16_le is real-valued"), ("ci16", "byte order"), ("ci12_le", "not a sample")],
)
def test_unusable_types_are_refused_by_name(tmp_path, datatype, message):
    with pytest.raises(PilotfixError, match=message):
        open_sigmf(write_sigmf(tmp_path / "a", noise(9, 2), datatype=datatype))


@pytest.mark.parametrize(("dtype", "datatype"), [("<i2", "ci16_le"), ("<f4", "cf32_le")])
def test_common_types_are_views_of_the_file_that_outlive_the_radio(tmp_path, dtype, datatype):
    data = noise(50, 4).astype(dtype)
    radio = open_sigmf(write_sigmf(tmp_path / "a", data, datatype=datatype))
    block = radio.read()
    radio.close()
    with (tmp_path / "a.sigmf-data").open("r+b") as file:
        file.write((-data).tobytes())
    np.testing.assert_array_equal(block.samples, -data)


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux")
def test_pages_that_were_read_do_not_stay_resident(tmp_path):
    meta = write_sigmf(tmp_path / "a", noise(1, 4))
    with (tmp_path / "a.sigmf-data").open("r+b") as file:
        file.truncate(160 << 20)
    resident = []
    for block in iter(open_sigmf(meta).read, None):
        block.samples[::128].sum()
        resident.append(int(Path("/proc/self/statm").read_text().split()[1]) * 4096)
    assert max(resident) - resident[0] < 40 << 20


def test_counters_give_known_gaps_and_a_step_back_gives_a_new_clock(tmp_path):
    top = 2**62 + 1
    pairs = [(0, top), (10, top + 10), (30, top + 1000), (35, 7)]
    captures = [{"sample_start": start, "global_index": index} for start, index in pairs]
    assert timing(write_sigmf(tmp_path / "a", noise(42, 2), captures)) == [
        (0, top, 10, False),
        (0, top + 10, 20, True),
        (0, top + 1000, 5, True),
        (1, 7, 7, True),
    ]


def test_segments_without_counters_are_gaps_of_unknown_size(tmp_path):
    captures = [{"sample_start": start} for start in (0, 10, 30)]
    assert timing(write_sigmf(tmp_path / "a", noise(42, 2), captures)) == [
        (0, 0, 10, True),
        (1, 10, 20, True),
        (2, 30, 12, True),
    ]


def test_a_long_segment_comes_in_blocks_with_their_own_host_time(tmp_path):
    data = noise(BLOCK_SAMPLES + 3, 1)
    captures = [{"sample_start": 0, "datetime": "1970-01-01T01:00:02.5+01:00"}]
    first, second = read_all(open_sigmf(write_sigmf(tmp_path / "a", data, captures)))
    assert (first.ends_run, second.ends_run, second.index) == (False, True, first.stop)
    assert first.host_time_ns == 2_500_000_000
    assert second.host_time_ns == round(2.5e9 + BLOCK_SAMPLES / RATE * 1e9)
    np.testing.assert_array_equal(joined([first, second]), data)


@given(st.integers(0, 4 * 10**18))
def test_times_keep_every_nanosecond(time_ns):
    assert parse_datetime(format_datetime(time_ns)) == time_ns


@pytest.mark.parametrize("first", [0, 5000])
def test_offset_counts_whether_or_not_sample_start_includes_it(tmp_path, first):
    data = noise(20, 2)
    meta = write_sigmf(tmp_path / "a", data, [{"sample_start": first}], offset=5000)
    (block,) = read_all(open_sigmf(meta))
    assert block.index == 5000
    np.testing.assert_array_equal(block.samples, data)


def test_header_and_trailing_bytes_of_a_named_dataset_are_skipped(tmp_path):
    data = noise(20, 2)
    captures = [{"sample_start": 0, "header_bytes": 3}, {"sample_start": 8, "header_bytes": 5}]
    fields = {"num_channels": 2, "trailing_bytes": 9, "dataset": "take.bin"}
    meta = write_sigmf(tmp_path / "a", b"", captures, **fields)
    parts = [b"abc", data[:8].tobytes(), b"defgh", data[8:].tobytes(), b"the close"]
    (tmp_path / "take.bin").write_bytes(b"".join(parts))
    blocks = read_all(open_sigmf(meta))
    assert all(block.samples.flags.aligned for block in blocks)
    np.testing.assert_array_equal(joined(blocks), data)


def test_a_dataset_name_cannot_lead_out_of_the_folder(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "other.bin").write_bytes(bytes(16))
    with pytest.raises(PilotfixError, match="are missing"):
        open_sigmf(write_sigmf(tmp_path / "inner/a", noise(2, 1), dataset="../other.bin"))


@pytest.mark.parametrize("name", ["a", "a.sigmf-data", "a.sigmf-meta"])
@pytest.mark.parametrize("channels", [(3, 0, 2), (1, 2)])
def test_channels_map_to_ports(tmp_path, name, channels):
    data = noise(9, 4)
    write_sigmf(tmp_path / "a", data)
    radio = open_sigmf(tmp_path / name, channels)
    assert radio.info.ports == len(channels)
    np.testing.assert_array_equal(radio.read().samples, data[:, channels])


def test_a_channel_that_is_not_there_is_refused(tmp_path):
    with pytest.raises(PilotfixError, match="channel 4, but the last one here is 3"):
        open_sigmf(write_sigmf(tmp_path / "a", noise(9, 4)), (0, 4))


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_archives_from_the_sigmf_package(tmp_path, suffix):
    data = noise(999, 3)
    archive = tmp_path / f"packed{suffix}"
    sigmf.fromfile(write_sigmf(tmp_path / "a", data)).archive(archive)
    np.testing.assert_array_equal(joined(read_all(open_sigmf(archive))), data)
    archive.write_bytes(archive.read_bytes()[:5000])
    with pytest.raises(PilotfixError, match="damaged or cut off"):
        open_sigmf(archive)


def write_collection(folder, parts):
    metas = [write_sigmf(folder / f"rx{9 - n}", part).name for n, part in enumerate(parts)]
    sigmf.SigMFCollection(metas, base_path=folder).tofile(folder / "all")
    return folder / "all.sigmf-collection"


def test_a_collection_gives_its_channels_in_stream_order_also_from_an_archive(tmp_path):
    data = noise(99, 3)
    (tmp_path / "set").mkdir()
    collection = write_collection(tmp_path / "set", np.split(data, 3, axis=1))
    with tarfile.open(tmp_path / "set.sigmf", "w") as archive:
        archive.add(tmp_path / "set", "set")
    for path in (collection, tmp_path / "set.sigmf"):
        np.testing.assert_array_equal(joined(read_all(open_sigmf(path))), data)


def test_an_archive_may_hold_each_recording_of_a_collection_in_a_folder_of_its_name(tmp_path):
    data = noise(99, 2)
    collection = write_collection(tmp_path, np.split(data, 2, axis=1))
    with tarfile.open(tmp_path / "set.sigmf", "w") as archive:
        archive.add(collection, collection.name)
        for path in tmp_path.glob("rx*"):
            archive.add(path, f"{path.stem}/{path.name}")
    np.testing.assert_array_equal(joined(read_all(open_sigmf(tmp_path / "set.sigmf"))), data)


def test_a_collection_with_a_short_channel_gives_the_common_part(tmp_path):
    data = noise(99, 2)
    radio = open_sigmf(write_collection(tmp_path, [data[:, :1], data[:70, 1:]]))
    np.testing.assert_array_equal(joined(read_until_error(radio, "after 70 samples")), data[:70])


def test_a_collection_of_different_rates_is_refused(tmp_path):
    collection = write_collection(tmp_path, [noise(9, 1), noise(9, 1)])
    write_sigmf(tmp_path / "rx8", noise(9, 1), sample_rate=1e6)
    with pytest.raises(PilotfixError, match=r"rx8.* differs"):
        open_sigmf(collection)


@pytest.mark.parametrize("kept_bytes", [0, 13 * 8, 20 * 8, 25 * 8 + 3])
def test_a_cut_off_file_gives_what_is_there_and_then_an_error(tmp_path, kept_bytes):
    data = noise(30, 2)
    captures = [{"sample_start": start} for start in (0, 10, 20)]
    meta = write_sigmf(tmp_path / "a", data.tobytes()[:kept_bytes], captures, num_channels=2)
    blocks = read_until_error(open_sigmf(meta), r"a.sigmf-data: this file is cut off")
    assert b"".join(b.samples.tobytes() for b in blocks) == data[: kept_bytes // 8].tobytes()


def test_reading_stops_at_a_retune(tmp_path):
    captures = [{"sample_start": 0, "frequency": 1e9}, {"sample_start": 7, "frequency": 2e9}]
    radio = open_sigmf(write_sigmf(tmp_path / "a", noise(30, 2), captures))
    assert len(joined(read_until_error(radio, "capture 2 is tuned to another"))) == 7


def test_whole_numbers_written_as_floats_and_a_byte_order_mark_are_read(tmp_path):
    meta = write_sigmf(tmp_path / "a", noise(5, 4), [{"sample_start": 0.0}], num_channels=4.0)
    meta.write_text(meta.read_text(), encoding="utf-8-sig")
    assert open_sigmf(meta).read().samples.shape == (5, 4, 2)


@pytest.mark.parametrize("text", [b"", b"[]", b"\xff\xfe{", b'{"x":' + b"[" * 100_000])
def test_broken_metadata_is_refused(tmp_path, text):
    (tmp_path / "a.sigmf-meta").write_bytes(text)
    with pytest.raises(PilotfixError, match="not valid SigMF"):
        open_sigmf(tmp_path / "a")


def test_the_stated_limits_are_refused(tmp_path):
    meta = write_sigmf(tmp_path / "a", b"", num_channels=1025)
    with pytest.raises(PilotfixError, match=r"1025 channels\. The limit is 1024"):
        open_sigmf(meta)
    with meta.open("r+b") as file:
        file.truncate(1 << 30)
    with pytest.raises(PilotfixError, match="over 256 MiB"):
        open_sigmf(meta)


VALUES = st.one_of(st.integers(0, 40), st.integers(), st.floats(), st.text(max_size=5), st.none())
GLOBAL_KEYS = ["num_channels", "offset", "trailing_bytes", "sample_rate", "dataset", "datatype"]
CAPTURE_KEYS = ["sample_start", "global_index", "header_bytes", "frequency", "datetime"]


@given(
    st.dictionaries(st.sampled_from(GLOBAL_KEYS), VALUES, max_size=2),
    st.lists(st.dictionaries(st.sampled_from(CAPTURE_KEYS), VALUES, max_size=2), max_size=3),
)
def test_any_metadata_gives_samples_or_a_message(tmp_path_factory, fields, captures):
    captures = [{"sample_start": 7 * n} | capture for n, capture in enumerate(captures)]
    meta = write_sigmf(tmp_path_factory.mktemp("any") / "a", noise(30, 2), captures, **fields)
    try:
        blocks = read_all(open_sigmf(meta))
    except PilotfixError as error:
        assert str(meta.parent) in error.place
    else:
        assert sum(block.samples.nbytes for block in blocks) <= 30 * 8
