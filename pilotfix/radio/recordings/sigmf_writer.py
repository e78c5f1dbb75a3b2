"""Writing a SigMF recording that is valid at every instant, so that a crash loses nothing.

Samples go to the operating system unbuffered. The metadata file keeps blank room before its
closing brackets, and each new capture is written into that room in one step.
"""

from contextlib import suppress
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from pilotfix import __version__
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block
from pilotfix.files.output import WriteFailed, claim_outputs, replacing, writing
from pilotfix.radio.protocol import RadioInfo, duration_ns
from pilotfix.radio.recordings.sigmf_metadata import (
    DATA,
    EXTENSION,
    Capture,
    Global,
    format_datetime,
)

_PAGE = 4096  # a write that stays within one page cannot be torn by a signal
_CLOSING = b"\n]}\n"
_HOST_TIME_SLACK_NS = 1000


class SigmfWriter:
    """Takes the blocks of a whole stream, or only those around bursts, in time order.

    A capture starts wherever the counter, the epoch, the tuning, the stream or the host time steps.
    Samples that were written before are skipped, so blocks may overlap.
    """

    def __init__(
        self, path: Path, info: RadioInfo, force: bool = False, *, must_be_whole: bool = False
    ) -> None:
        """`path` ends in .sigmf-meta. If it `must_be_whole`, any failure is a WriteFailed."""
        self._path, self._info, self._must_be_whole = path, info, must_be_whole
        claim_outputs([path, path.with_suffix(DATA)], force)
        self._header = Global(
            "ci16_le",
            version="1.2.0",
            sample_rate=info.sample_rate_hz,
            channels=info.ports,
            hardware=info.name,
            recorder=f"pilotfix {__version__}",
            extensions=[EXTENSION],
            full_scale=info.full_scale,
            gain_db=info.gain_db,
            unfinished=True,
        )
        self.samples = 0  # written so far, per port
        self._capture: Capture | None = None
        self._host_time_ns: int | None = None  # of that capture
        self._first = self._next = self._limit = 0  # the captures' text and its room, in bytes
        self._failed = False
        path.with_suffix(DATA).unlink(missing_ok=True)  # a reader may have it mapped
        self._data = path.with_suffix(DATA).open("wb", buffering=0)
        try:
            self._rewrite_metadata(room=_PAGE)
        except OSError as error:
            raise self._fail(error) from None

    def write(self, block: Block) -> None:
        """Raises PilotfixError once if the disk is full; later blocks are then ignored."""
        skip, last = 0, self._capture
        if last is not None and last.epoch == block.epoch:
            skip = max(self._next_index(last) - block.index, 0)
        if self._failed or skip >= len(block.samples):
            return
        samples = np.ascontiguousarray(block.samples[skip:], block.samples.dtype.newbyteorder("<"))
        try:
            if last is None and samples.dtype.kind == "f":
                self._header.datatype = "cf32_le"
                self._rewrite_metadata(room=_PAGE)
            # The capture goes first: samples without it would seem to continue the one before.
            if not self._continues(block, skip):
                self._start_capture(block, skip)
            rest = samples.data.cast("B")
            while rest:
                rest = rest[self._data.write(rest) :]
        except OSError as error:
            with suppress(OSError):
                self._data.truncate(self.samples * samples[0].nbytes)
            raise self._fail(error) from None
        self.samples += len(samples)

    def close(self) -> None:
        if self._data.closed:
            return
        self._data.close()
        self._header.unfinished, self._header.samples = False, self.samples
        try:
            self._rewrite_metadata(room=0)
        except OSError:  # on a full disk the file stays as it is, which is valid too
            if self._must_be_whole:
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _fail(self, error: OSError) -> PilotfixError:
        self._failed = True
        self._data.close()
        if self._must_be_whole:
            return WriteFailed(error.filename or self._path.with_suffix(DATA), error)
        return PilotfixError(
            self._path,
            f"recording stopped after {self.samples} samples: {error.strerror}.",
            "Those are kept. Free some space, or record bursts only.",
        )

    def _next_index(self, capture: Capture) -> int:
        return (capture.index or 0) + self.samples - capture.start

    def _continues(self, block: Block, skip: int) -> bool:
        """Whether a reader would give these samples the right times with no new capture."""
        last = self._capture
        if last is None or (last.epoch, last.time_source) != (block.epoch, block.time_source):
            return False
        if (block.tuning, block.stream) != (last.tuning, last.stream):
            return False
        if block.index + skip != self._next_index(last):
            return False
        if block.host_time_ns is None or self._host_time_ns is None:
            return block.host_time_ns == self._host_time_ns
        since_ns = duration_ns(self.samples - last.start - skip, self._info.sample_rate_hz)
        return abs(self._host_time_ns + since_ns - block.host_time_ns) <= _HOST_TIME_SLACK_NS

    def _start_capture(self, block: Block, skip: int) -> None:
        time_ns = block.host_time_ns
        if time_ns is not None:
            time_ns += duration_ns(skip, self._info.sample_rate_hz)
        capture = Capture(
            self.samples,
            index=int(block.index) + skip,
            frequency=self._info.carrier_hz,
            datetime=None if time_ns is None else format_datetime(time_ns),
            epoch=block.epoch,
            time_source=block.time_source,
            tuning=block.tuning,
            stream=block.stream,
        )
        text = (b",\n" if self._capture else b"\n") + _encode(capture)
        if self._next + 2 * len(text) > self._limit:
            self._rewrite_metadata(room=max(self._next, _PAGE))
        if self._next % _PAGE + len(text) > _PAGE:
            self._next += -self._next % _PAGE
        with writing(self._path), self._path.open("r+b", buffering=0) as file:
            file.seek(self._next)
            file.write(text)
        self._next += len(text)
        self._capture, self._host_time_ns = capture, time_ns

    def _rewrite_metadata(self, room: int) -> None:
        captures = self._path.read_bytes()[self._first : self._next] if self._capture else b""
        header = msgspec.json.format(_encode(self._header), indent=1)
        opening = b'{"global": ' + header + b',\n"annotations": [],\n"captures": ['
        with replacing(self._path) as temporary:
            temporary.write_bytes(opening + captures + b" " * room + _CLOSING)
        self._first, self._next = len(opening), len(opening) + len(captures)
        self._limit = self._next + room


def _encode(fields: Global | Capture) -> bytes:
    return msgspec.json.encode(fields, enc_hook=lambda number: number.item())  # NumPy scalars
