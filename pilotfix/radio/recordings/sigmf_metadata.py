"""The SigMF fields that pilotfix reads and writes. docs/radios.md lists its own extension.

These are decoded with msgspec, since importing the `sigmf` package takes longer than replaying
a short recording. Tests hold both reader and writer against that package.
"""

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct, field

from pilotfix.core.errors import PilotfixError
from pilotfix.core.time import NS_PER_S

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
EXTENSION = {"name": "pilotfix", "version": "1.0.0", "optional": True}
MAX_METADATA_BYTES = 256 << 20

Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Positive = Annotated[float, Meta(gt=0, le=1e12)]
Document = TypeVar("Document")

_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FRACTION = re.compile(r"[.,](\d+)")


class Global(Struct, omit_defaults=True):
    datatype: str = field(name="core:datatype")
    version: object = field(name="core:version", default=None)
    sample_rate: Positive | None = field(name="core:sample_rate", default=None)
    channels: Annotated[int, Meta(ge=1)] = field(name="core:num_channels", default=1)
    offset: Count = field(name="core:offset", default=0)
    dataset: str | None = field(name="core:dataset", default=None)
    trailing_bytes: Count = field(name="core:trailing_bytes", default=0)
    hardware: object = field(name="core:hw", default=None)
    recorder: object = field(name="core:recorder", default=None)
    extensions: object = field(name="core:extensions", default=None)
    full_scale: Positive | None = field(name="pilotfix:full_scale", default=None)
    gain_db: float | None = field(name="pilotfix:gain_db", default=None)
    samples: Count | None = field(name="pilotfix:samples", default=None)
    unfinished: bool = field(name="pilotfix:unfinished", default=False)


class Capture(Struct, omit_defaults=True, gc=False):
    start: Count = field(name="core:sample_start")
    index: Count | None = field(name="core:global_index", default=None)
    frequency: float | None = field(name="core:frequency", default=None)
    datetime: str | None = field(name="core:datetime", default=None)
    header_bytes: Count = field(name="core:header_bytes", default=0)
    epoch: Count | None = field(name="pilotfix:epoch", default=None)
    time_source: Literal["hardware", "counted"] = field(
        name="pilotfix:time_source", default="counted"
    )
    tuning: Count = field(name="pilotfix:tuning", default=0)
    stream: Count = field(name="pilotfix:stream", default=0)


class Metadata(Struct):
    header: Global = field(name="global")
    captures: list[Capture] = []


class _NamedStream(Struct):
    name: str


class _Streams(Struct):
    # The specification's first form is a pair of name and hash.
    streams: Annotated[list[_NamedStream | tuple[str, str]], Meta(min_length=1)] = field(
        name="core:streams"
    )


class Collection(Struct):
    collection: _Streams

    @property
    def names(self) -> list[str]:
        return [s[0] if isinstance(s, tuple) else s.name for s in self.collection.streams]


def decode(text: bytes, kind: type[Document], place: object) -> Document:
    try:
        # Not strict, as MATLAB and others write whole numbers such as 4.0 or 1e+06.
        return msgspec.json.decode(text.removeprefix(b"\xef\xbb\xbf"), type=kind, strict=False)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise PilotfixError(
            place,
            f"this is not valid SigMF metadata: {error}.",
            "Correct it, or describe a file of bare samples with driver: raw.",
        ) from None


def parse_datetime(text: str) -> int:
    """Nanoseconds since 1970 from ISO 8601, in UTC if no zone is given. May raise ValueError."""
    fraction = _FRACTION.search(text)
    moment = datetime.fromisoformat(_FRACTION.sub("", text).upper())
    seconds = (moment.replace(tzinfo=moment.tzinfo or UTC) - _UNIX_EPOCH) // timedelta(seconds=1)
    return seconds * NS_PER_S + (int(fraction[1][:9].ljust(9, "0")) if fraction else 0)


def format_datetime(time_ns: int) -> str:
    seconds, rest = divmod(time_ns, NS_PER_S)
    return f"{_UNIX_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{rest:09d}Z"
