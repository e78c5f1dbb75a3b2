"""Heimdall's wire format: frames of samples, and commands."""

import struct
from enum import IntEnum
from typing import NamedTuple, Self

# The tuner's gains, in tenths of a decibel. Heimdall confirms any other, and ignores it.
GAINS = (
    0, 9, 14, 27, 37, 77, 87, 125, 144, 157, 166, 197, 207, 229, 254, 280, 297, 328, 338,
    364, 372, 386, 402, 421, 434, 439, 445, 480, 496,
)  # fmt: skip
LOWEST_HZ, HIGHEST_HZ = 24e6, 1766e6

FIRST_FRAME, NEXT_FRAME = b"streaming", b"IQDownload"
HEADER_BYTES, COMMAND_BYTES, SAMPLE_BYTES = 1024, 128, 8
DONE = b"FNSD"
LOCKSTEP_ID = b"lockstep"  # the hardware_id of an emulator whose time stamps run on its own time
LOCKED = 5  # the sync_state from which on the channels are aligned

_SYNC_WORD, _VERSION, _COMPLEX_FLOAT = 0x2BF7B95A, 7, (3, 32)
_MOST_CHANNELS = 30  # whose gains fit into a command
_MOST_BYTES = 160 << 20  # four times Heimdall's default frame
_LAYOUT = struct.Struct("<II16s4xI8xQQQI4xQII8xIII128sIII4x768xI")


class FrameType(IntEnum):
    DATA = 0
    DUMMY = 1  # empty, while a setting takes effect
    RAMP = 2
    NOISE = 3  # the calibration source, in place of the antennas
    WAITING = 4


class BadFrame(Exception):
    """Nothing after it can be trusted, as only the header tells where a frame ends."""


class Header(NamedTuple):
    """In the order of the wire. `samples` complex64 values of each channel in turn follow it."""

    kind: int
    hardware_id: bytes
    channels: int
    carrier_hz: int
    converter_rate_hz: int
    sample_rate_hz: int  # after Heimdall's decimation
    samples: int
    time_ms: int  # since 1970 on Heimdall's computer, when the last sample reached it
    block: int  # the number of the last USB block in the frame
    number: int  # counts every frame, also those that were never sent
    clipped: int  # a bit for each channel
    gains: tuple[int, ...]
    delays_aligned: int
    phases_aligned: int
    sync_state: int

    @classmethod
    def parse(cls, content: bytes | bytearray) -> Self:
        if len(content) != HEADER_BYTES:
            raise BadFrame(f"a header has {len(content)} bytes")
        word, *first, data_type, bits, clipped, gains, delays, phases, state, version = (
            _LAYOUT.unpack(content)
        )
        if word != _SYNC_WORD:
            raise BadFrame("a frame does not begin with Heimdall's sync word")
        if version != _VERSION:
            raise BadFrame(f"its headers are of version {version}, not {_VERSION}")
        header = cls._make([*first, clipped, (), delays, phases, state])
        if header.kind > max(FrameType) or not 0 < header.channels <= _MOST_CHANNELS:
            raise BadFrame(f"a frame is of type {header.kind}, with {header.channels} channels")
        if header.payload_bytes > _MOST_BYTES:
            raise BadFrame(f"a frame has {header.payload_bytes >> 20} MiB, so lower cpi_size")
        if header.samples and (data_type, bits) != _COMPLEX_FLOAT:
            raise BadFrame("a frame's samples are not 32-bit floats")
        if not 0 < header.sample_rate_hz <= header.converter_rate_hz:
            raise BadFrame(f"a frame has a sample rate of {header.sample_rate_hz}")
        return header._replace(
            hardware_id=header.hardware_id.rstrip(b"\0"),
            gains=struct.unpack_from(f"<{header.channels}I", gains),
        )

    def packed(self) -> bytes:
        *first, clipped, gains, delays, phases, state = self
        listed = struct.pack(f"<{len(gains)}I", *gains)
        rest = clipped, listed, delays, phases, state
        return _LAYOUT.pack(_SYNC_WORD, *first, *_COMPLEX_FLOAT, *rest, _VERSION)

    @property
    def payload_bytes(self) -> int:
        return SAMPLE_BYTES * self.channels * self.samples

    @property
    def converter_samples(self) -> int:
        return self.samples * round(self.converter_rate_hz / self.sample_rate_hz)

    @property
    def is_aligned(self) -> bool:
        return self.delays_aligned == self.phases_aligned == 1 and self.sync_state >= LOCKED

    @property
    def has_data(self) -> bool:
        return self.kind == FrameType.DATA and self.samples > 0


def command(word: bytes, layout: str = "", *values: int) -> bytes:
    return (word + struct.pack(f"<{layout}", *values)).ljust(COMMAND_BYTES, b"\0")
