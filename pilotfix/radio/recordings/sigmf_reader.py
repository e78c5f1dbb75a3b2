"""SigMF recordings, collections and archives as a Radio."""

import posixpath
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import IO, Protocol

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event
from pilotfix.radio.protocol import RadioInfo, same_frequency
from pilotfix.radio.recordings.datasets import Dataset, MappedBytes, SampleType
from pilotfix.radio.recordings.recording import (
    MAX_CHANNELS,
    RecordingRadio,
    Segment,
    Stream,
    cut_off,
)
from pilotfix.radio.recordings.sigmf_metadata import (
    COLLECTION,
    DATA,
    MAX_METADATA_BYTES,
    META,
    Capture,
    Collection,
    Document,
    Metadata,
    decode,
    parse_datetime,
)

_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


class _Files(Protocol):
    """A folder or an archive."""

    def place(self, name: str) -> str: ...
    def open(self, name: str) -> IO[bytes]: ...
    def map(self, name: str) -> MappedBytes: ...


@dataclass(frozen=True)
class _Folder:
    path: Path

    def place(self, name: str) -> str:
        return str(self.path / name)

    def open(self, name: str) -> IO[bytes]:
        return (self.path / name).open("rb")

    def map(self, name: str) -> MappedBytes:
        with self.open(name) as file:
            return MappedBytes(file)


class NoRecordings(PilotfixError):
    """A folder of recordings is empty, as it is for a node that never started."""


def recordings_at(path: Path) -> list[Path]:
    """The recordings in a folder in the order of their names, or else the path itself."""
    if not path.is_dir():
        return [path]
    if found := sorted(path.glob(f"[!.]*{META}")):
        return found
    raise NoRecordings(path, f"this folder holds no {META} file.", "Check radio.path.")


def open_sigmf(
    path: Path, channels: Sequence[int] | None = None, assumed_rate_hz: float | None = None
) -> RecordingRadio:
    """Open a recording by either of its files or their common name, a collection or an archive.

    `channels` gives the channel behind each port. `assumed_rate_hz` serves if no rate is stated.
    """
    if not path.name.endswith(_ARCHIVES):
        name = path.name
        if not name.endswith((META, COLLECTION)):
            name = name.removesuffix(DATA) + META
        return _open(_Folder(path.parent), name, channels, assumed_rate_hz)

    from pilotfix.radio.recordings.sigmf_archive import open_archive  # its imports are slow

    with open_archive(path) as archive:
        names = [name for name in archive.names if name.endswith(COLLECTION)]
        names = names or [name for name in archive.names if name.endswith(META)]
        if len(names) != 1:
            raise PilotfixError(
                path,
                f"this archive holds {len(names)} recordings and no single collection of them.",
                "Unpack it and name the one to use.",
            )
        return _open(archive, names[0], channels, assumed_rate_hz)


def _open(
    files: _Files, name: str, channels: Sequence[int] | None, assumed_rate_hz: float | None
) -> RecordingRadio:
    place, names = files.place(name), [name]
    if name.endswith(COLLECTION):
        members = _load(files, name, Collection).names
        if len(members) > MAX_CHANNELS:
            raise PilotfixError(
                place, f"this has {len(members)} recordings.", f"The limit is {MAX_CHANNELS}."
            )
        names = [_member(files, name, member.removesuffix(META)) for member in members]
    recordings = [_load(files, member, Metadata) for member in names]
    header, carrier_hz = recordings[0].header, _carrier_hz(recordings[0])
    for member, other in zip(names, recordings, strict=True):
        if (other.header.datatype, other.header.sample_rate) != (
            header.datatype,
            header.sample_rate,
        ) or not same_frequency(_carrier_hz(other), carrier_hz):
            raise PilotfixError(
                files.place(member),
                f"this differs from {names[0]} in sample type, rate or frequency.",
                "The channels of an array must be recorded together.",
            )
    rate_hz = header.sample_rate or assumed_rate_hz
    if rate_hz is None:
        raise PilotfixError(place, "core:sample_rate is missing.", "Add it.")
    streams = [_stream(files, *pair) for pair in zip(names, recordings, strict=True)]
    info = RadioInfo(
        name=place,
        ports=0,
        sample_rate_hz=rate_hz,
        carrier_hz=carrier_hz,
        gain_db=header.gain_db,
        full_scale=header.full_scale or streams[0].dataset.sample_type.full_scale,
    )
    return RecordingRadio(info, streams, channels)


def _member(files: _Files, collection: str, recording: str) -> str:
    """Beside the collection, or in a folder of its own name there, as in a standard archive."""
    beside = _beside(collection, recording + META)
    folder = beside.removesuffix(META)
    within = posixpath.join(folder, posixpath.basename(beside))
    for name in (beside,) if posixpath.basename(folder) == ".." else (beside, within):
        with suppress(OSError), files.open(name):
            return name
    return beside


def _beside(name: str, other: str) -> str:
    """SigMF keeps related files in one folder, so a file cannot point to another place."""
    return posixpath.join(posixpath.dirname(name), posixpath.basename(other.replace("\0", "")))


def _load(files: _Files, name: str, kind: type[Document]) -> Document:
    place = files.place(name)
    try:
        with files.open(name) as file:
            text = file.read(MAX_METADATA_BYTES + 1)
    except FileNotFoundError:
        raise PilotfixError(
            place,
            "there is no such file.",
            "Check radio.path. A file of bare samples needs driver: raw.",
        ) from None
    if len(text) > MAX_METADATA_BYTES:
        raise PilotfixError(
            place, f"this is over {MAX_METADATA_BYTES >> 20} MiB.", "Split the recording."
        )
    return decode(text, kind, place)


def _carrier_hz(metadata: Metadata) -> float | None:
    # Tools that do not know the frequency write 0.
    return next((capture.frequency for capture in metadata.captures if capture.frequency), None)


def _stream(files: _Files, name: str, metadata: Metadata) -> Stream:
    header, place = metadata.header, files.place(name)
    sample_type = SampleType.parse(header.datatype, place)
    data_name = _beside(name, header.dataset or name.removesuffix(META) + DATA)
    try:
        content = files.map(data_name)
    except (FileNotFoundError, IsADirectoryError):
        raise PilotfixError(
            place,
            f"its samples, {posixpath.basename(data_name)}, are missing.",
            "Put that file beside this one.",
        ) from None
    dataset = Dataset(files.place(data_name), content, sample_type, header.channels)
    captures = metadata.captures or [Capture(header.offset)]
    for number, (before, capture) in enumerate(pairwise(captures), 1):
        if capture.start < before.start:
            raise PilotfixError(
                place, f"capture {number} is out of order.", "Sort them by core:sample_start."
            )
    return _divide(dataset, metadata, captures, place)


def _divide(dataset: Dataset, metadata: Metadata, captures: list[Capture], place: str) -> Stream:
    """Find each capture in the dataset, for as far as they can be used."""
    header, carrier_hz, frame = metadata.header, _carrier_hz(metadata), dataset.frame_bytes
    # By the specification core:sample_start includes core:offset, but not every tool adds it.
    origin = header.offset if captures[0].start >= header.offset else 0
    size = dataset.content.size - header.trailing_bytes
    segments: list[Segment] = []
    byte, epoch, ending = (captures[0].start - origin) * frame, 0, None
    for number, capture in enumerate(captures):
        if not same_frequency(capture.frequency or None, carrier_hz):
            return Stream(dataset, segments, _retuned(place, number, capture))
        byte += capture.header_bytes
        available, spare = divmod(max(size - byte, 0), frame)
        if number + 1 < len(captures):
            wanted = captures[number + 1].start - capture.start
        elif header.samples is not None:
            wanted = header.samples - capture.start
        else:
            wanted = available + (spare > 0 or (number > 0 and available == 0))
        if capture.epoch is not None:
            epoch = capture.epoch
        elif number and not _same_clock(captures[number - 1], capture):
            epoch += 1
        index = capture.start - origin + header.offset if capture.index is None else capture.index
        if (samples := min(wanted, available)) > 0:
            time_ns = _host_time_ns(capture, place)
            segments.append(
                Segment(
                    byte,
                    samples,
                    index,
                    epoch,
                    time_ns,
                    capture.time_source,
                    capture.tuning,
                    capture.stream,
                )
            )
        if available < wanted:
            ending = cut_off(dataset, f"it ends in capture {number + 1} of {len(captures)}")
            break
        byte += wanted * frame
    if header.unfinished:
        text = f"{place} was not closed, so its last moments may be missing."
        return Stream(dataset, segments, Event(place, "unfinished", text))
    return Stream(dataset, segments, ending)


def _same_clock(before: Capture, capture: Capture) -> bool:
    """Without counters a gap's size is unknown. A counter that steps back was restarted."""
    if before.index is None or capture.index is None:
        return False
    return capture.index - before.index >= capture.start - before.start


def _retuned(place: str, number: int, capture: Capture) -> PilotfixError:
    return PilotfixError(
        place,
        f"capture {number + 1} is tuned to another frequency, {capture.frequency:.0f} Hz.",
        "The captures before it were used. Give each frequency a recording of its own.",
    )


def _host_time_ns(capture: Capture, place: str) -> int | None:
    try:
        return parse_datetime(capture.datetime) if capture.datetime else None
    except (ValueError, OverflowError):
        raise PilotfixError(
            place,
            f"core:datetime {str(capture.datetime)[:40]!r} is not a time.",
            "Write it as 2026-03-01T09:00:00.123Z.",
        ) from None
