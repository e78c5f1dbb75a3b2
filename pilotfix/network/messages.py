"""Records as MessagePack, and the checks on what comes in. docs/live.md has the format."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import Annotated, Any, Literal

import msgspec

from pilotfix.core.frozen import quick_maker
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement
from pilotfix.core.status import NodeStatus
from pilotfix.files.digits import Digits, digits_of
from pilotfix.files.measurement_columns import LARGEST
from pilotfix.network import columns
from pilotfix.network.columns import Columns

VERSION = 1  # of every map
COLUMNS_VERSION = 2  # of the array that holds a block's measurements
MAX_BYTES = 1 << 20
MAX_TEXT = 2000  # characters
_PICOSECONDS = re.compile(columns.PICOSECONDS)
_LARGEST_NORM = 1e8  # of the numbers in one cell of the log, whose reader takes their sum
_SHORT_ARRAY = range(0x90, 0xA0)  # its first byte

NodeRecord = Measurement | Event | NodeStatus
Sent = NodeRecord | Columns
Record = NodeRecord | Fix | ClockOffset
Reason = Literal["oversized", "malformed", "version", "unknown-node", "wrong-key", "clock-ahead"]

KINDS: dict[type, str] = {
    Measurement: "measurement",
    Event: "event",
    NodeStatus: "status",
    Fix: "fix",
    ClockOffset: "clock",
}
_FROM_NODES: dict[str, Any] = {KINDS[kind]: kind for kind in (Measurement, Event, NodeStatus)}
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]


class BadMessage(Exception):
    """A message that must be dropped."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail[:200])
        self.reason = reason


@dataclass(frozen=True, slots=True, kw_only=True)
class Message:
    """What a node sends to the host."""

    node: str
    start: int  # differs for every start of the node's process
    sequence: int  # counts from 0 at each start
    sent_ns: int  # on the sending computer's clock
    progress_ns: int | None = None  # no later message holds a measurement ordered before this
    record: Sent | None = None
    # Why the host left each unfit one out of the columns.
    dropped: tuple[str, ...] = field(default=(), metadata={"sent": False})

    @property
    def measurements(self) -> Iterable[Digits]:
        if isinstance(self.record, Columns):
            return self.record.rows(self.node)
        return [digits_of(self.record)] if isinstance(self.record, Measurement) else []


class _Versioned(msgspec.Struct):
    version: int


class _Envelope(_Versioned):
    node: Annotated[str, msgspec.Meta(max_length=MAX_TEXT)]
    start: _Count
    sequence: _Count
    sent_ns: _Count
    progress_ns: int | None = None
    kind: Literal["measurement", "event", "status"] | None = None
    record: dict[str, Any] = {}


class _VersionedArray(msgspec.Struct, array_like=True):
    version: int


class _Columns(_VersionedArray):
    node: Annotated[str, msgspec.Meta(max_length=MAX_TEXT)]
    start: _Count
    sequence: _Count
    sent_ns: _Count
    progress_ns: int | None
    columns: msgspec.Raw


_map_version, _map = map(msgspec.msgpack.Decoder, (_Versioned, _Envelope))
_array_version, _array = map(msgspec.msgpack.Decoder, (_VersionedArray, _Columns))


class Receipt(msgspec.Struct, frozen=True):
    """The host's heartbeat to one node."""

    received: _Count  # one more than the node's highest sequence number so far
    held: _Count  # how many of the node's measurements wait for other nodes
    reads: int = VERSION  # the highest version of a message; a released host does not say


def encode(message: Message) -> bytes:
    record = message.record
    if isinstance(record, Columns):
        stamps = message.start, message.sequence, message.sent_ns, message.progress_ns
        return msgspec.msgpack.encode(
            [COLUMNS_VERSION, message.node, *stamps, columns.pack(record)]
        )
    body = {} if record is None else {"kind": KINDS[type(record)], "record": _fields(record)}
    return msgspec.msgpack.encode(
        {
            "version": VERSION,
            "node": message.node,
            "start": message.start,
            "sequence": message.sequence,
            "sent_ns": message.sent_ns,
            "progress_ns": message.progress_ns,
            **body,
        }
    )


_message = quick_maker(Message)


def decode(data: bytes) -> Message:
    """A node's message, fit to be fused and logged. Raises BadMessage and nothing else."""
    if len(data) > MAX_BYTES:
        raise BadMessage("oversized", f"it has {len(data)} bytes, and the limit is {MAX_BYTES}")
    envelope: _Columns | _Envelope
    record: Sent | None
    try:
        if data and data[0] in _SHORT_ARRAY:
            _check_version(_array_version.decode(data).version, COLUMNS_VERSION)
            envelope = _array.decode(data)
            record, dropped = columns.unpack(envelope.columns)
        else:
            _check_version(_map_version.decode(data).version, VERSION)
            envelope = _map.decode(data)
            record, dropped = _record(envelope), ()
    except (msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise BadMessage("malformed", str(error)) from None
    return _message(
        node=envelope.node,
        start=envelope.start,
        sequence=envelope.sequence,
        sent_ns=envelope.sent_ns,
        progress_ns=envelope.progress_ns,
        record=record,
        dropped=dropped,
    )


def encode_published(record: Record, sequence: int) -> tuple[bytes, bytes]:
    """The topic and the body that subscribers get."""
    body = {"version": VERSION, "sequence": sequence, **_fields(record)}
    return KINDS[type(record)].encode(), msgspec.msgpack.encode(body)


def encode_receipt(receipt: Receipt) -> bytes:
    return msgspec.msgpack.encode({"version": VERSION, **msgspec.structs.asdict(receipt)})


def decode_receipt(data: bytes) -> Receipt:
    try:
        return msgspec.msgpack.decode(data, type=Receipt)
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise BadMessage("malformed", str(error)) from None


def _check_version(version: int, known: int) -> None:
    if version != known:
        raise BadMessage("version", f"it is of version {version}, not {known}")


def _fields(record: Record) -> dict[str, Any]:
    """Picoseconds go as decimal text, since 64 bits of them last only 106 days."""
    return {
        name: str(value) if name.endswith("_ps") and value is not None else value
        for name, value in _plain(record).items()
    }


def _plain(record: Record) -> dict[str, Any]:
    fields: dict[str, Any] = msgspec.to_builtins(
        record, builtin_types=[bytes], enc_hook=lambda numpy_scalar: numpy_scalar.item()
    )
    return fields


def _record(envelope: _Envelope) -> NodeRecord | None:
    if envelope.kind is None:
        return None
    fields = dict(envelope.record)
    for name, value in envelope.record.items():
        if name.endswith("_ps") and value is not None:
            if not (isinstance(value, str) and _PICOSECONDS.fullmatch(value)):
                raise ValueError(f"{name} is not a whole number written as text")
            fields[name] = int(value)
    for angle in ("coelevation", "array_coelevation"):  # NaN is a flat array's "not measured"
        if any(_is_nan(fields.get(name)) for name in (angle, f"sigma_{angle}")):
            fields[angle] = fields[f"sigma_{angle}"] = None
    record: NodeRecord = msgspec.convert(fields, _FROM_NODES[envelope.kind], builtin_types=[bytes])
    _check_values("record", _plain(record))
    if not isinstance(record, Event) and record.node != envelope.node:
        raise ValueError("its record is about another node")
    if isinstance(record, Measurement):
        _check_measurement(record)
    return record


def _check_measurement(measurement: Measurement) -> None:
    """Raises ValueError unless its values, each sound alone, also make sense together."""
    for value, sigma in columns.WITH_SIGMAS.items():
        if getattr(measurement, value) is not None and getattr(measurement, sigma) is None:
            raise ValueError(f"{value} has no sigma")
    if not 0 <= (measurement.los_probability or 0) <= 1:
        raise ValueError("los_probability is not between 0 and 1")
    if measurement.array_axis is not None and abs(math.hypot(*measurement.array_axis) - 1) > 0.01:
        raise ValueError("array_axis is not a unit vector")
    rivals, most = measurement.rivals, columns.MOST_RIVALS
    if len(rivals) > most or any(rival[2] < 0 for rival in rivals):
        raise ValueError(f"rivals are more than {most}, or a likelihood is negative")
    if len(measurement.port_values) % 2:
        raise ValueError("port_values are not pairs of real and imaginary parts")
    if math.hypot(*measurement.port_values, *chain(*rivals)) > _LARGEST_NORM:
        raise ValueError("port_values or rivals are too large")


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _check_values(name: str, value: object) -> None:
    if isinstance(value, float):
        if not abs(value) <= LARGEST or (value <= 0 and name.startswith("sigma")):
            raise ValueError(f"{name} is {value}")
    elif isinstance(value, str):
        if len(value) > MAX_TEXT or not value.isprintable():
            raise ValueError(f"{name} is not a line of at most {MAX_TEXT} characters")
    elif isinstance(value, dict):
        for key, item in value.items():
            _check_values(key, item)
    elif isinstance(value, (list, tuple)):
        for item in value:
            _check_values(name, item)
