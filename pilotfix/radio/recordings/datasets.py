"""Sample files, mapped into memory: the part that SigMF and raw recordings share."""

import mmap
import os
import re
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.errors import PilotfixError

_RELEASE_BYTES = 8 << 20  # how much is read between two releases of mapped pages
_DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?")


@dataclass(frozen=True)
class SampleType:
    """How I and Q are stored, and how they become the int16 or float32 of a Block."""

    stored: np.dtype[Any]

    @classmethod
    def parse(cls, datatype: str, place: object) -> "SampleType":
        """From a SigMF name such as ci16_le."""
        match = _DATATYPE.fullmatch(datatype.lower())
        if match is None:
            raise PilotfixError(
                place,
                f"{datatype[:40]!r} is not a sample type.",
                "Use a SigMF type, such as cf32_le, ci16_le or cu8.",
            )
        domain, number, order = match.groups()
        if domain == "r":
            raise PilotfixError(
                place,
                f"{datatype} is real-valued data.",
                "Record complex IQ samples, such as cf32_le or ci16_le.",
            )
        size = int(number[1:]) // 8
        if size > 1 and order is None:
            raise PilotfixError(
                place, f"{datatype} gives no byte order.", f"Write {datatype}_le or {datatype}_be."
            )
        return cls(np.dtype(f"{'>' if order == 'b' else '<'}{number[0]}{size}"))

    @property
    def full_scale(self) -> float:
        """Of the converted samples."""
        return 2.0 ** (8 * self.stored.itemsize - 1) if self.stored.itemsize <= 2 else 1.0

    def convert(self, values: NDArray[Any]) -> NDArray[Any]:
        """int16 and float32 in the machine's byte order come back as they are."""
        half_range = 2 ** (8 * self.stored.itemsize - 1)
        if self.stored.kind == "u":
            values = values.astype(np.int64) - half_range
        if self.stored.itemsize <= 2:
            return np.require(values, np.int16, "A")
        if self.stored.kind != "f":
            values = values / half_range
        with np.errstate(over="ignore", invalid="ignore"):  # the receiver reports such samples
            return np.require(values, np.float32, "A")


class MappedBytes:
    """A file, or a part of one, that is read from front to back."""

    def __init__(self, file: IO[bytes], offset: int = 0, size: int | None = None) -> None:
        available = max(os.fstat(file.fileno()).st_size - offset, 0)
        self.size = available if size is None else min(size, available)
        self._offset, self._released = offset, 0
        # An empty file cannot be mapped.
        self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if self.size else None

    def view(self, start: int, dtype: np.dtype[Any], count: int) -> NDArray[Any]:
        """`count` values from byte `start` on, without a copy."""
        assert self._map is not None
        start += self._offset
        if start - self._released > _RELEASE_BYTES and hasattr(mmap, "MADV_DONTNEED"):
            # Else the process would be charged for every page it has passed. Old views stay valid.
            self._released = start - start % mmap.PAGESIZE
            self._map.madvise(mmap.MADV_DONTNEED, 0, self._released)
        return np.frombuffer(self._map, dtype, count, start)


@dataclass(frozen=True)
class Dataset:
    """One file of interleaved channels."""

    name: str
    content: MappedBytes
    sample_type: SampleType
    channels: int

    @property
    def frame_bytes(self) -> int:
        """The size of one sample from every channel."""
        return 2 * self.channels * self.sample_type.stored.itemsize

    def read(self, byte: int, samples: int) -> NDArray[Any]:
        """Shape (samples, channels, 2), int16 or float32."""
        values = self.content.view(byte, self.sample_type.stored, 2 * self.channels * samples)
        return self.sample_type.convert(values).reshape(samples, self.channels, 2)
