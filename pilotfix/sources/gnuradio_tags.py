"""The header that GNU Radio's ZeroMQ sinks put before the items if `pass_tags` is set.

It holds the first item's offset and the stream tags, whose keys and values are serialised PMTs.
"""

import struct
from typing import NamedTuple

_HEADER = struct.Struct("<HBQQ")  # magic, version, offset, tags
_MAGIC, _VERSION = 0x5FF0, 1
_MAX_DEPTH = 32

# A PMT's first byte tells its type. All that follows is big-endian.
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _COMPLEX, _UNIFORM = 0x02, 0x05, 0x0A
_PAIRS, _SEQUENCES = (0x07, 0x09), (0x08, 0x0C)  # a dictionary is a chain of pairs
_UNIFORM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # of an element, by its type


class Tag(NamedTuple):
    offset: int  # in items
    key: object
    value: object


class Tagged(NamedTuple):
    offset: int  # of the first item
    tags: list[Tag]
    items: memoryview


def has_header(message: memoryview) -> bool:
    return len(message) >= _HEADER.size and _HEADER.unpack_from(message)[:2] == (_MAGIC, _VERSION)


def split_header(message: memoryview) -> Tagged:
    """Raises ValueError if the header is not whole."""
    if not has_header(message):
        raise ValueError("it has no header, though earlier messages had")
    reader = _Reader(message, _HEADER.size)
    _, _, offset, count = _HEADER.unpack_from(message)
    tags = []
    for _ in range(count):
        tags.append(Tag(int(reader.number("<Q")), reader.value(), reader.value()))
        reader.value()  # the block that made the tag
    return Tagged(offset, tags, message[reader.position :])


class _Reader:
    def __init__(self, data: memoryview, position: int) -> None:
        self._data, self.position = data, position

    def take(self, size: int) -> memoryview:
        self.position += size
        if self.position > len(self._data):
            raise ValueError("it ends within a tag")
        return self._data[self.position - size : self.position]

    def number(self, layout: str) -> float:
        value: float = struct.unpack(layout, self.take(struct.calcsize(layout)))[0]
        return value

    def value(self, depth: int = 0) -> object:
        """Symbols, numbers and tuples as Python's. What no tag of a radio holds is skipped."""
        if depth > _MAX_DEPTH:
            raise ValueError("a tag is nested too deeply")
        kind = self.take(1)[0]
        while kind in _PAIRS:
            self.value(depth + 1)
            kind = self.take(1)[0]
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _NUMBERS:
            return self.number(_NUMBERS[kind])
        if kind == _SYMBOL:
            return bytes(self.take(int(self.number(">H")))).decode(errors="replace")
        if kind == _COMPLEX:
            return complex(self.number(">d"), self.number(">d"))
        if kind in _SEQUENCES:
            return tuple(self.value(depth + 1) for _ in range(int(self.number(">I"))))
        if kind == _UNIFORM and (element := self.take(1)[0]) < len(_UNIFORM_BYTES):
            count, padding = int(self.number(">I")), self.take(1)[0]
            self.take(padding + count * _UNIFORM_BYTES[element])
            return None
        raise ValueError(f"a tag holds a value of the unknown type {kind}")
