"""Channel estimates as MessagePack maps: over ZeroMQ, or recorded (docs/tools.md)."""

import struct
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated, Literal

import msgspec
import numpy as np

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import RawEstimate
from pilotfix.core.time import counter_to_ps, to_ps
from pilotfix.sources.binary import BinaryFile
from pilotfix.sources.protocol import Input, Item
from pilotfix.sources.subscription import MAX_MESSAGE_BYTES, Silence, receive
from pilotfix.sources.tally import Tally

SUFFIX = ".estimates"  # of a recording, which holds each message after its length
_LENGTH = struct.Struct("<I")
_CURE = "Send the keys that docs/tools.md lists."
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]


class _Message(msgspec.Struct, omit_defaults=True):
    channel: bytes  # little-endian complex64, (ports, subcarriers)
    subcarriers: Annotated[
        list[Annotated[int, msgspec.Meta(ge=-(2**31), le=2**31)]], msgspec.Meta(min_length=1)
    ]
    time_ps: Annotated[str, msgspec.Meta(pattern=r"\A-?[0-9]{1,22}\Z")] | None = None
    sample_index: _Count | None = None
    time_s: Annotated[float, msgspec.Meta(ge=-9e9, le=9e9)] | None = None
    user: Annotated[str, msgspec.Meta(max_length=256)] = ""
    epoch: Annotated[int, msgspec.Meta(ge=0, le=2**62)] = 0
    host_time_ns: _Count | None = None


def decode(data: bytes | memoryview, sample_rate_hz: float) -> RawEstimate:
    """Raises ValueError and nothing else."""
    try:
        message = msgspec.msgpack.decode(data, type=_Message)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(f"it is malformed: {error}") from None
    if message.time_ps is not None:
        time_ps = int(message.time_ps)
    elif message.sample_index is not None:
        time_ps = counter_to_ps(message.sample_index, sample_rate_hz)
    elif message.time_s is not None:
        time_ps = to_ps(message.time_s)
    else:
        raise ValueError("it has no sample_index, time_ps or time_s")
    if len(message.channel) % (8 * len(message.subcarriers)):
        raise ValueError("its channel is not complex64 for each port and subcarrier")
    return RawEstimate(
        channel=np.frombuffer(message.channel, "<c8").reshape(-1, len(message.subcarriers)),
        subcarriers=np.array(message.subcarriers),
        time_ps=time_ps,
        user=message.user,
        epoch=message.epoch,
        host_time_ns=message.host_time_ns,
    )


def as_recorded(estimate: RawEstimate) -> bytes:
    message = _Message(
        channel=np.asarray(estimate.channel, "<c8").tobytes(),
        subcarriers=np.ravel(estimate.subcarriers).astype(int).tolist(),
        time_ps=str(estimate.time_ps),
        user=estimate.user,
        epoch=estimate.epoch,
        host_time_ns=estimate.host_time_ns,
    )
    data = msgspec.msgpack.encode(message)
    return _LENGTH.pack(len(data)) + data


def receive_estimates(need: Input, address: str, kind: Literal["pull", "sub"]) -> Iterator[Item]:
    with closing(receive(address, kind)) as messages:
        yield from _decoded(need, (each for each in messages if each is not Silence.BRIEF))


def read_recordings(need: Input, path: Path) -> Iterator[Item]:
    """One recording, or those of a folder in turn."""
    paths = sorted(path.glob(f"*{SUFFIX}")) if path.is_dir() else [path]
    if not paths:
        raise PilotfixError(path, f"there is no {SUFFIX} file here.", "Name the file itself.")
    files = [BinaryFile(path) for path in paths]
    return _decoded(need, (message for file in files for message in _messages(file)))


def _messages(file: BinaryFile) -> Iterator[bytes]:
    with file:
        while not file.ended:
            (size,) = _LENGTH.unpack(file.take(_LENGTH.size))
            yield file.take(size, MAX_MESSAGE_BYTES)


def _decoded(need: Input, messages: Iterator[bytes | memoryview | Silence]) -> Iterator[Item]:
    tally, rate_hz = Tally(need.node, "Messages"), need.session.require_waveform().sample_rate_hz
    for message in messages:
        if isinstance(message, Silence):
            yield None
            continue
        try:
            yield decode(message, rate_hz)
        except ValueError as error:
            yield from tally.drop(f"{str(error)[:200]}.", _CURE)
    yield from tally.totals()
