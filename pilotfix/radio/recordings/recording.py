"""A recording as a Radio, whatever kind of file described it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Literal

import numpy as np
from msgspec import Struct, structs

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block, Event
from pilotfix.radio.ports import check_channels, in_port_order
from pilotfix.radio.protocol import RadioInfo, duration_ns, same_frequency
from pilotfix.radio.recordings.datasets import Dataset
from pilotfix.radio.recordings.misreading import refuse_misread

BLOCK_SAMPLES = 1 << 18
MAX_CHANNELS = 1024


class Segment(Struct, gc=False):
    """An unbroken run of samples in a dataset."""

    byte: int
    samples: int
    index: int
    epoch: int = 0
    host_time_ns: int | None = None
    time_source: Literal["hardware", "counted"] = "counted"
    tuning: int = 0
    stream: int = 0

    @property
    def timing(self) -> tuple[int, int, int]:
        return self.epoch, self.index, self.samples


@dataclass(frozen=True)
class Stream:
    """A dataset with its segments. The channels of an array may be spread over several."""

    dataset: Dataset
    segments: list[Segment]
    ending: PilotfixError | Event | None = None  # what is wrong after the last segment


def cut_off(dataset: Dataset, detail: str) -> PilotfixError:
    return PilotfixError(
        dataset.name,
        f"this file is cut off: {detail}.",
        "The samples before that were used. Copy it again, or check its type and channel count.",
    )


class RecordingRadio:
    """Plays streams side by side. A fault is raised after everything before it has been read."""

    def __init__(
        self, info: RadioInfo, streams: Sequence[Stream], channels: Sequence[int] | None = None
    ) -> None:
        count = sum(stream.dataset.channels for stream in streams)
        if count > MAX_CHANNELS:
            raise PilotfixError(
                info.name, f"this has {count} channels.", f"The limit is {MAX_CHANNELS}."
            )
        self._channels = channels or range(count)
        check_channels(self._channels, count, info.name)
        for stream in streams:
            for first in stream.segments[:1]:
                refuse_misread(stream.dataset, first.byte, first.samples)
        self._streams = streams
        self._segments, self._ending = _common_segments(streams)
        total = sum(segment.samples for segment in self._segments)
        self.info = replace(info, ports=len(self._channels), total_samples=total)
        self._items = self._play()

    def read(self) -> Block | Event | None:
        return next(self._items, None)

    def close(self) -> None:
        # The files are unmapped when the last block that looks into them is dropped.
        self._items, self._streams = iter(()), ()

    def _play(self) -> Iterator[Block | Event]:
        for number, (this, after) in enumerate(zip_longest(self._segments, self._segments[1:])):
            continues = after is not None and (
                (after.epoch, after.index) == (this.epoch, this.index + this.samples)
            )
            for start in range(0, this.samples, BLOCK_SAMPLES):
                count = min(BLOCK_SAMPLES, this.samples - start)
                parts = [
                    s.dataset.read(s.segments[number].byte + start * s.dataset.frame_bytes, count)
                    for s in self._streams
                ]
                samples = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
                host_time_ns = this.host_time_ns
                if host_time_ns is not None:
                    host_time_ns += duration_ns(start, self.info.sample_rate_hz)
                yield Block(
                    in_port_order(samples, self._channels),
                    this.index + start,
                    this.epoch,
                    host_time_ns,
                    this.time_source,
                    ends_run=start + count == this.samples and not continues,
                    tuning=this.tuning,
                    stream=this.stream,
                )
        if isinstance(self._ending, PilotfixError):
            raise self._ending
        if self._ending is not None:
            yield self._ending


class RecordingsInTurn:
    """Plays recordings one after another, such as those of a node that was restarted."""

    def __init__(self, parts: Sequence[RecordingRadio]) -> None:
        first = parts[0].info
        for info in (part.info for part in parts):
            if not (
                (info.ports, info.full_scale) == (first.ports, first.full_scale)
                and same_frequency(info.sample_rate_hz, first.sample_rate_hz)
                and same_frequency(info.carrier_hz, first.carrier_hz)
            ):
                raise PilotfixError(
                    info.name,
                    f"this differs from {first.name} in channels, scale, rate or frequency.",
                    "Replay it on its own.",
                )
        self.info = replace(first, total_samples=sum(p.info.total_samples or 0 for p in parts))
        self._items = self._play(parts)

    def read(self) -> Block | Event | None:
        return next(self._items, None)

    def close(self) -> None:
        self._items = iter(())

    def _play(self, parts: Sequence[RecordingRadio]) -> Iterator[Block | Event]:
        reached, tuning, fault = (0, 0), -1, None
        for part in parts:
            shift, first_tuning = None, tuning + 1
            try:
                for item in iter(part.read, None):
                    if isinstance(item, Block):
                        if shift is None:  # a recording that starts earlier has a new clock
                            earlier = (item.epoch, item.index) < reached
                            shift = reached[0] + 1 - item.epoch if earlier else 0
                        tuning = first_tuning + item.tuning
                        item = replace(item, epoch=item.epoch + shift, tuning=tuning)
                        reached = item.epoch, item.stop
                    yield item
            except PilotfixError as error:
                fault = fault or error
        if fault:
            raise fault


def _common_segments(
    streams: Sequence[Stream],
) -> tuple[list[Segment], PilotfixError | Event | None]:
    """The segments for as far as all streams agree, and what is wrong after them."""
    ending = next((stream.ending for stream in streams if stream.ending), None)
    segments = streams[0].segments
    for stream in streams[1:]:
        for number, (ours, theirs) in enumerate(zip_longest(segments, stream.segments)):
            if ours and theirs and ours.timing == theirs.timing:
                continue
            segments = segments[:number]
            if ours and theirs and ours.timing[:2] == theirs.timing[:2]:
                segments.append(structs.replace(ours, samples=min(ours.samples, theirs.samples)))
            ending = ending or PilotfixError(
                stream.dataset.name,
                f"this differs from {streams[0].dataset.name} in length or sample counter after "
                f"{sum(segment.samples for segment in segments)} samples.",
                "Those were used. The channels of an array must be recorded together.",
            )
            break
    return segments, ending
