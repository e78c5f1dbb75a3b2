"""Samples from a GNU Radio ZeroMQ sink, or from any program that sends as one does."""

import time
from collections.abc import Iterator
from contextlib import closing
from fractions import Fraction
from itertools import pairwise

import numpy as np

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block, Event
from pilotfix.core.time import NS_PER_S
from pilotfix.radio.protocol import duration_ns, same_frequency
from pilotfix.radio.recordings.raw import sample_type
from pilotfix.radio.timing import HostClock, to_ticks, whole_samples
from pilotfix.session.sections.radios import ZmqSettings
from pilotfix.sources.gnuradio_tags import Tag, Tagged, has_header, split_header
from pilotfix.sources.protocol import Input, Item
from pilotfix.sources.subscription import Silence, receive
from pilotfix.sources.tally import Tally

_BLOCK_S = 0.004  # messages are joined up to this, since each block costs the node time
_MESSAGES_FOR_ITEM_SIZE = 4
_DATES_NS = range(10**9 * NS_PER_S, 9 * 10**9 * NS_PER_S)  # a device's time here is a time of day
_FARTHEST_AHEAD_NS = NS_PER_S  # no radio's buffers hold more
_LARGEST = 1e15  # of a float sample, whose square must still be a float32
_SENDER_CURE = "Check what sends to this address."


def open_gnuradio(need: Input) -> Iterator[Item]:
    settings = need.session.node(need.node).radio
    assert isinstance(settings, ZmqSettings)
    return _receive(Stream(need, settings), settings)


def _receive(stream: "Stream", settings: ZmqSettings) -> Iterator[Item]:
    with closing(receive(settings.address, settings.socket)) as messages:
        for message in messages:
            if isinstance(message, memoryview):
                yield from stream.feed(message)
            elif message is Silence.IDLE:
                yield from stream.flush()
                yield None
            elif message is Silence.HUNG_UP:
                yield from stream.end()
                if not settings.live:
                    return
                yield Event(settings.address, "stall", message.value)


class Stream:
    """Turns messages into Blocks. Within a connection, places are counted in bytes."""

    def __init__(self, need: Input, settings: ZmqSettings) -> None:
        waveform = need.session.require_waveform()
        self._settings, self._name = settings, settings.address
        self._rate = settings.sample_rate_hz or waveform.sample_rate_hz
        self._carrier_hz = settings.carrier_hz or waveform.carrier_hz
        self._type = sample_type(settings.format, self._name)
        self._frame_bytes = 2 * settings.ports * self._type.stored.itemsize
        self._tally = Tally(need.node, "Messages")
        self._epoch = self._tuning = 0
        self._index = 0  # the sample counter at the first whole frame that is waiting
        self._given = False  # samples of this epoch have been handed on
        self._stamp: tuple[int, int] | None = None  # the counter and the latest rx_time, in ns
        self._host_clock: HostClock | None = None
        self._first_lead_ns: int | None = 0  # of the host's clock; None once it is not followed
        self._connect()

    def _connect(self) -> None:
        self._tagged: bool | None = None
        self._held: list[Tagged] = []  # until they show the size of an item
        self._item_bytes = 0
        self._waiting, self._position = bytearray(), 0  # bytes, and the place of the first

    def feed(self, message: memoryview) -> Iterator[Block | Event]:
        if self._tagged is None:  # asked once, since bare samples may look like a header by chance
            self._tagged = has_header(message)
            if not self._tagged and self._settings.socket == "sub":
                text = (
                    "The stream has no tags, so messages that the PUB sink drops go unnoticed and "
                    "shift all later arrivals. Set the sink's Pass Tags, or use PUSH and pull."
                )
                yield Event(self._name, "no-tags", text, "problem")
        if not self._tagged:
            self._waiting += message
        else:
            try:
                self._held.append(split_header(message))
            except ValueError as error:  # the next offset shows what is missing
                yield from self._tally.drop(f"{error}.", _SENDER_CURE)
            if self._item_bytes or len(self._held) >= _MESSAGES_FOR_ITEM_SIZE:
                yield from self._take_held()
        if len(self._waiting) >= _BLOCK_S * self._rate * self._frame_bytes:
            yield from self.flush()

    def flush(self) -> Iterator[Block | Event]:
        """Hand on every whole frame that is waiting."""
        if self._item_bytes == 0 and len(self._held) > 1:
            yield from self._take_held()
        skipped = min(-self._position % self._frame_bytes, len(self._waiting))  # after a gap
        count = (len(self._waiting) - skipped) // self._frame_bytes
        used = skipped + count * self._frame_bytes
        data, self._waiting = self._waiting, self._waiting[used:]
        self._position += used
        if not count:
            return
        values = np.frombuffer(data, self._type.stored, 2 * count * self._settings.ports, skipped)
        samples = self._type.convert(values).reshape(count, -1, 2)
        index, self._index, self._given = self._index, self._index + count, True
        if samples.dtype.kind == "f" and not -_LARGEST < samples.min() <= samples.max() < _LARGEST:
            cause = "it holds NaN, infinity or absurd values."
            yield from self._tally.drop(cause, "Check that radio.format is the sink's type.")
            return
        yield from self._follow_host_clock()
        yield Block(
            samples,
            index,
            self._epoch,
            self._host_time_ns(index),
            "hardware" if self._stamp else "counted",
            tuning=self._tuning,
        )

    def end(self) -> Iterator[Block | Event]:
        """The sender has gone. Whatever comes next is from a radio that was started anew."""
        yield from self._take_held()
        yield from self.flush()
        yield from self._tally.totals()
        self._connect()
        self._tuning += 1
        self._new_clock()

    def _take_held(self) -> Iterator[Block | Event]:
        held, self._held = self._held, []
        if held and not self._item_bytes:
            self._item_bytes = self._size_of_item(held)
            self._position = held[0].offset * self._item_bytes
        for offset, tags, items in held:
            start = offset * self._item_bytes
            if start != self._position + len(self._waiting):
                yield from self._jump_to(start)
            for tag in sorted(tags, key=lambda tag: tag.offset):
                before = tag.offset * self._item_bytes - start
                if tag.key in ("rx_time", "rx_rate", "rx_freq") and 0 <= before < len(items):
                    self._waiting += items[:before]
                    start, items = start + before, items[before:]
                    yield from self._follow(tag)
            self._waiting += items

    def _size_of_item(self, held: list[Tagged]) -> int:
        """Offsets count items, and an item may be one value, one sample of each port, or many."""
        sizes = [
            Fraction(len(one.items), other.offset - one.offset)
            for one, other in pairwise(held)
            if other.offset > one.offset and len(one.items)
        ]
        size = max(sizes, default=Fraction(self._frame_bytes))  # a gap only makes it look smaller
        if size.denominator > 1 or (self._frame_bytes % size and size % self._frame_bytes):
            raise PilotfixError(
                self._name,
                f"its items have {float(size):g} bytes, but one sample of every port has "
                f"{self._frame_bytes}.",
                "Make radio.ports and radio.format agree with the sink's vector length and type.",
            )
        return int(size)

    def _jump_to(self, position: int) -> Iterator[Block | Event]:
        yield from self.flush()
        missing = -(-position // self._frame_bytes) - -(-self._position // self._frame_bytes)
        went_back = position < self._position + len(self._waiting)
        self._waiting, self._position = bytearray(), position
        if went_back:
            self._new_clock()
            yield Event(self._name, "gap", "The stream began again, which has started a new clock.")
        else:
            self._index += missing
            yield Event(self._name, "gap", f"{missing} samples are missing.")

    def _follow(self, tag: Tag) -> Iterator[Block | Event]:
        """A radio's tag, which belongs to the frame that the next byte is in."""
        value = tag.value
        if tag.key == "rx_time":
            if (time_ns := _nanoseconds(value)) is not None:
                yield from self._follow_time(time_ns)
        elif isinstance(value, float):
            name, own = ("sample_rate_hz", self._rate)
            if tag.key == "rx_freq":
                yield from self.flush()
                name, own, self._tuning = "carrier_hz", self._carrier_hz, self._tuning + 1
            if not same_frequency(value, own):
                raise PilotfixError(
                    self._name,
                    f"its {tag.key} tag says {value:.10g} Hz, but the session has {own:.10g} Hz.",
                    f"Change the flowgraph, or set radio.{name}.",
                )

    def _follow_time(self, time_ns: int) -> Iterator[Block | Event]:
        begun = -self._position % self._frame_bytes  # bytes left of a frame that a gap has cut
        index = self._index + (len(self._waiting) - begun) // self._frame_bytes
        step = whole_samples(time_ns - self._stamp[1], self._rate) if self._stamp else None
        missing = -1 if self._stamp is None or step is None else self._stamp[0] + step - index
        if missing:
            yield from self.flush()
        if missing > 0:
            yield Event(self._name, "gap", f"{missing} samples are missing.")
        elif missing < 0:
            if self._given:
                yield Event(self._name, "gap", "A gap of unknown size has started a new clock.")
            self._new_clock()
            missing = to_ticks(time_ns, self._rate) - index
        self._index += missing
        self._stamp = index + missing, time_ns

    def _new_clock(self) -> None:
        self._epoch += self._given
        self._given, self._stamp, self._host_clock = False, None, None

    def _follow_host_clock(self) -> Iterator[Event]:
        if not self._settings.live:
            return
        now_ns = time.time_ns()
        if self._host_clock is None:
            self._host_clock = HostClock(self._rate, self._index, now_ns)
            self._first_lead_ns = self._host_clock.time_ns(0)
        elif self._first_lead_ns is not None:
            self._host_clock.observe(self._index, now_ns)
            if self._first_lead_ns - self._host_clock.time_ns(0) > _FARTHEST_AHEAD_NS:
                self._first_lead_ns = None
                text = (
                    "Samples come faster than their rate. Check radio.ports, radio.format and the "
                    "sample rate; if the flowgraph plays a recording, set radio.live to false."
                )
                yield Event(self._name, "too-fast", text, "problem")

    def _host_time_ns(self, index: int) -> int | None:
        if self._stamp and self._stamp[1] in _DATES_NS:
            return self._stamp[1] + duration_ns(index - self._stamp[0], self._rate)
        return self._host_clock.time_ns(index) if self._host_clock else None


def _nanoseconds(value: object) -> int | None:
    """Of an rx_time tag, which holds whole seconds and a fraction."""
    match value:
        case (int(whole), float(fraction)) if 0 <= whole < 9e9 and abs(fraction) < 1e3:
            return whole * NS_PER_S + round(fraction * NS_PER_S)
    return None
