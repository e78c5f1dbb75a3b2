"""SRS channel estimates from OpenAirInterface's T tracer: a file of `record`'s, or its socket.

Both begin with the text of T_messages.txt, which gives each event's number and fields.
"""

import re
import socket
import struct
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Complex64s, Integers
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, RawEstimate
from pilotfix.core.time import NS_PER_S
from pilotfix.session.sections.radios import OaiSettings
from pilotfix.sources.base_station import FRAMES, FrameClock, holds_pilot
from pilotfix.sources.binary import BinaryFile
from pilotfix.sources.protocol import IDLE_S, Input, Item
from pilotfix.sources.tally import Senders, Tally

EVENT = "GNB_PHY_UL_FREQ_CHANNEL_ESTIMATE"

_LENGTH, _HEAD = struct.Struct("<i"), struct.Struct("<qqi")  # then seconds, nanoseconds and ID
_TEXT, _END_OF_TEXT = -1, -2
_MAX_EVENT_BYTES, _MAX_TEXT_BYTES = 1 << 22, 1 << 24
_RETRY_S = 0.5
_STEP = 4  # OAI interpolates over about this many bins, so nearer ones share their noise
_BLOCK = 12  # subcarriers
_DAMAGE_CURE = "Check that this is the T tracer of a 5G gNB."


def open_oai(need: Input) -> Iterator[Item]:
    settings = need.session.node(need.node).radio
    assert isinstance(settings, OaiSettings)
    if settings.path is None:
        return _from_socket(Tracer(need, settings, f"{settings.host}:{settings.port}"), settings)
    return _from_file(Tracer(need, settings, settings.path), BinaryFile(settings.path))


def _from_file(tracer: "Tracer", file: BinaryFile) -> Iterator[Item]:
    with file:
        try:
            while not file.ended:
                (size,) = _LENGTH.unpack(file.take(_LENGTH.size))
                yield from tracer.feed(file.take(size, _MAX_EVENT_BYTES))
        except PilotfixError:
            yield from tracer.totals()
            raise
    yield from tracer.totals()
    if not tracer.heard:
        cure = f"Record with `-on {EVENT}`, from a gNB that has `do_SRS = 1`."
        raise PilotfixError(file.path, "it holds no SRS channel estimate.", cure)


def _from_socket(tracer: "Tracer", settings: OaiSettings) -> Iterator[Item]:
    """Connects, and does so again whenever the gNB has gone."""
    while True:
        try:
            with socket.create_connection((str(settings.host), settings.port), _RETRY_S) as link:
                link.settimeout(IDLE_S)
                yield from _listen(tracer, link)
        except OSError:
            pass
        tracer.start_again()
        retry = time.monotonic() + _RETRY_S
        while time.monotonic() < retry:
            time.sleep(IDLE_S)
            yield None


def _listen(tracer: "Tracer", link: socket.socket) -> Iterator[Item]:
    waiting, asked = bytearray(), False
    while True:
        try:
            if not (data := link.recv(1 << 18)):
                return
        except TimeoutError:
            yield None
            continue
        waiting += data
        while len(waiting) >= _LENGTH.size:
            (size,) = _LENGTH.unpack_from(waiting)
            if not 0 <= size <= _MAX_EVENT_BYTES:
                cause = f"an event claims to have {size:,} bytes."
                raise PilotfixError(tracer.place, cause, _DAMAGE_CURE)
            if len(waiting) < (stop := _LENGTH.size + size):
                break
            yield from tracer.feed(bytes(waiting[_LENGTH.size : stop]))
            del waiting[:stop]
        if tracer.layout and not asked:
            # A 1, the number of events, and whether each is wanted.
            flags = np.arange(tracer.layout.events) == tracer.layout.number
            link.sendall(b"\1" + _LENGTH.pack(len(flags)) + flags.astype("<i4").tobytes())
            asked = True
        yield None


@dataclass(frozen=True)
class _Layout:
    events: int  # how many kinds there are
    number: int  # of EVENT
    fields: tuple[str, ...]  # the names of its integers, which its buffer follows


class Tracer:
    """Gathers each SRS from the events of its antennas."""

    def __init__(self, need: Input, settings: OaiSettings, place: str | Path) -> None:
        self.place, self.heard = place, False
        self._ports, self._size = need.ports, need.session.require_waveform().fft_size
        self._senders = Senders(need.session, need.node, settings.senders)
        self._tally, self._clock = Tally(need.node, "Events"), FrameClock()
        self.start_again()

    def start_again(self) -> None:
        self._clock.restart()
        self.layout: _Layout | None = None
        self._text = bytearray()
        self._key, self._antennas = (0, 0), dict[int, Complex64s]()  # of the SRS being gathered

    def totals(self) -> Iterator[Event]:
        return self._tally.totals()

    def feed(self, event: bytes) -> Iterator[RawEstimate | Event]:
        """One event, without its length."""
        if len(event) < _HEAD.size:
            raise PilotfixError(self.place, "an event is too short to be one.", _DAMAGE_CURE)
        seconds, nanoseconds, number = _HEAD.unpack_from(event)
        if number == _TEXT and len(self._text) < _MAX_TEXT_BYTES:
            self._text += event[_HEAD.size + _LENGTH.size :]
        elif number == _END_OF_TEXT:
            self.layout, self._text = self._layout_in(self._text.decode("latin-1")), bytearray()
        elif self.layout is None:
            cause = "it does not begin with the list of its events."
            raise PilotfixError(self.place, cause, _DAMAGE_CURE)
        elif number == self.layout.number:
            self.heard = True
            yield from self._gather(self.layout, event[_HEAD.size :], seconds, nanoseconds)

    def _layout_in(self, text: str) -> _Layout:
        lines = re.findall(r"^[ \t]*(ID|FORMAT)[ \t]*=[ \t]*(.*?)[ \t\r]*$", text, re.MULTILINE)
        names = [value for key, value in lines if key == "ID"]
        if EVENT in names:
            key, value = [*lines, ("", "")][lines.index(("ID", EVENT)) + 1]
            *numbers, last = (field.split(",") for field in value.replace(" ", "").split(":"))
            fields = tuple(field[-1] for field in numbers)
            usable = key == "FORMAT" and last[0] == "buffer" and all(f[0] == "int" for f in numbers)
            if usable and {"rnti", "frame", "antenna"} <= set(fields):
                return _Layout(len(names), names.index(EVENT), fields)
        cause = f"it has no event {EVENT} with an RNTI, a frame, an antenna and a buffer."
        raise PilotfixError(self.place, cause, _DAMAGE_CURE)

    def _gather(
        self, layout: _Layout, body: bytes, seconds: int, nanoseconds: int
    ) -> Iterator[RawEstimate | Event]:
        head = struct.Struct(f"<{len(layout.fields) + 1}i")
        *numbers, size = head.unpack(body[: head.size].ljust(head.size, b"\xff"))
        field = dict(zip(layout.fields, numbers, strict=True))
        dated = 0 <= seconds < 9e9 and 0 <= nanoseconds < NS_PER_S
        if size != len(body) - head.size or not dated or not 0 <= field["frame"] < FRAMES:
            yield from self._tally.drop("it is malformed.", _DAMAGE_CURE)
            return
        if not size or size % (4 * self._size):
            cause = f"it has {size / 4:g} bins, and waveform.fft_size is {self._size}."
            yield from self._tally.drop(cause, "Give the size of the gNB's FFT.")
            return
        if (user := self._senders.user(f"{field['rnti']:04x}")) is None:
            yield from self._tally.drop(f"its RNTI is {field['rnti']:04x}.", Senders.CURE)
            return
        # A phone's other ports are other antennas, at other places.
        if field.get("port", 0) or not 0 <= field["antenna"] < self._ports:
            return
        key = field["rnti"], field["frame"]
        if self._antennas and (key != self._key or field["antenna"] in self._antennas):
            cause = f"an SRS came with {len(self._antennas)} of {self._ports} antennas."
            cure = "Use an OAI that traces every antenna, or an array of one (`line:1`)."
            yield from self._tally.drop(cause, cure)
            self._antennas = {}
        pairs = np.frombuffer(body, "<i2", 2 * self._size, head.size)  # of its first symbol
        self._key, self._antennas[field["antenna"]] = key, pairs.astype(np.float32).view("c8")
        if len(self._antennas) < self._ports:
            return
        bins = np.array([self._antennas.pop(antenna) for antenna in range(self._ports)])
        columns, subcarriers = _band(bins, centred="port" in field)
        if len(columns) < 2 or not holds_pilot(bins[:, columns]):
            return
        host_time_ns = seconds * NS_PER_S + nanoseconds
        yield RawEstimate(
            channel=bins[:, columns],
            subcarriers=subcarriers,
            time_ps=self._clock.start_ps(field["frame"], host_time_ns),
            user=user,
            epoch=self._clock.epoch,
            host_time_ns=host_time_ns,
        )


def _band(bins: Complex64s, centred: bool) -> tuple[Integers, Integers]:
    """The columns to use, and their subcarriers. Versions differ in the order of the bins.

    The guard band is empty, so a wide SRS shows the order. For a narrow one, `centred` tells.
    """
    size, used = bins.shape[1], np.asarray(bins.any(axis=0))
    if not used.any():
        return np.arange(0), np.arange(0)
    lowest, middle, highest = (used[at : at + _STEP].any() for at in (0, size // 2, size - _STEP))
    carrier = size // 2 if middle or (centred and not highest) else 0
    if middle and lowest:  # the grid starts at the first bin
        carrier = (int(np.flatnonzero(used)[-1]) + 1) // 2
    signed = (np.flatnonzero(used) - carrier + size // 2) % size - size // 2
    # The interpolation bends the edges, so a resource block is left out at each.
    first, last = (_STEP * round(end / _STEP) for end in (signed.min(), signed.max()))
    subcarriers = np.arange(first + _BLOCK, last - _BLOCK + 1, _STEP)
    return (subcarriers + carrier) % size, subcarriers
