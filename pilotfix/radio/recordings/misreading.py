"""Files whose bytes cannot be the samples that they are said to be."""

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.recordings.datasets import Dataset, SampleType

_HEADER_SEARCH_BYTES, _TYPE_BYTES = 1 << 19, 1 << 14
_LEAST_PACKET_BYTES, _LEAST_PACKETS = 256, 5
_USUAL_TYPES = ("cf32_le", "ci16_le", "cf64_le", "ci8", "cu8", "cf32_be", "ci16_be")


def refuse_misread(dataset: Dataset, byte: int, samples: int) -> None:
    """Look at the start of a run of so many samples. Only what has a clear cause is refused."""
    size = min(samples * dataset.frame_bytes, _HEADER_SEARCH_BYTES)
    start = dataset.content.view(byte, np.dtype(np.uint8), size).tobytes()
    if b"\x02\x00\x07rx_rate" in start[:1024]:  # a symbol of a serialised dictionary
        raise PilotfixError(
            dataset.name,
            "this has the inline headers of GNU Radio's File Meta Sink among its samples.",
            "Record it again with Detached set to On, or with a plain File Sink.",
        )
    if packet_bytes := _packet_bytes(start):
        raise PilotfixError(
            dataset.name,
            f"this has an inline header every {packet_bytes} bytes, as packets do.",
            "Cut the headers out, or declare them with core:header_bytes in SigMF's captures.",
        )
    if size < _TYPE_BYTES or _is_signal(start, dataset.sample_type, strictly=False):
        return
    for name in _USUAL_TYPES:
        if _is_signal(start, SampleType.parse(name, ""), strictly=True):
            raise PilotfixError(
                dataset.name,
                f"its numbers make no sense in the sample type that is stated, but do as {name}.",
                f"Set core:datatype, or radio.format for a raw file, to {name}.",
            )


def _packet_bytes(start: bytes) -> int | None:
    """The step at which one of the first words recurs, and nowhere else, in changing data."""
    for offset in 0, 4, 8:
        word = start[offset : offset + 4]
        step = start.find(word, offset + 1) - offset
        if step < _LEAST_PACKET_BYTES or len(start) < _LEAST_PACKETS * step:
            continue
        steady = all(start[at : at + 4] == word for at in range(offset, len(start) - 4, step))
        first, second = np.frombuffer(start, np.uint8, 2 * step).reshape(2, -1)
        if steady and np.mean(first != second) > 0.3:
            return step
    return None


def _is_signal(start: bytes, kind: SampleType, strictly: bool) -> bool:
    """Whether I and Q are alike, and of a size that varies as a signal's does.

    In another type, the bytes of a signal fill all of an integer's range, or fall into I and Q by
    their weight, or give floats of any magnitude. `strictly`, it must also be bell-shaped.
    """
    with np.errstate(all="ignore"):
        values: NDArray[np.float64] = np.frombuffer(start[:_TYPE_BYTES], kind.stored).astype(float)
        if np.isfinite(values).mean() < (1.0 if strictly else 0.5):
            return False
        values = np.nan_to_num(values, posinf=0.0, neginf=0.0).reshape(-1, 2)
        if kind.stored.kind == "u":
            values = values - 2.0 ** (8 * kind.stored.itemsize - 1) + 0.5
        sizes = abs(values)
        if not sizes.any():
            return not strictly
        low, middle, high = np.quantile(sizes[sizes > 0], [0.2, 0.5, 0.8])
        by_part = np.quantile(sizes, 0.9, axis=0)
    if kind.stored.kind == "f":
        sized = 1e-20 < middle < 1e15 and high < (30 if strictly else 3000) * low
    else:
        sized = middle < 0.35 * 2.0 ** (8 * kind.stored.itemsize - 1)
    bell = high > 2.5 * low and 0.3 < np.mean(values[values != 0] > 0) < 0.7
    return bool(sized and by_part.min() >= by_part.max() / 3 and (bell or not strictly))
