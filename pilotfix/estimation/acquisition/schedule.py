"""Which stretches of an unbroken stream are worth a full search."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.compiled import kernel
from pilotfix.estimation.acquisition.samples import flattened

_ALLOWANCE = 4.0  # chunks that may be searched at once after a pause
_LEARNING_RATE = 0.02
_LOUD = 6.0  # mean deviations above the usual level
_LANES = 256
_GOLDEN = 0.6180339887498949


class SearchSchedule:
    """Picks every chunk that is louder than usual, and a set share of the quiet air time.

    A full search runs far slower than a wideband radio. Energy gives most bursts away, and the
    quiet share finds the rest in time. Gaps earn credit too, so gated segments are all searched.
    """

    def __init__(self, share: float, hop: int, burst: int) -> None:
        self._share, self._hop, self._burst = share, hop, burst
        self._credit = _ALLOWANCE
        self._jitter = 0.0
        self._last: tuple[int, int] | None = None
        self._level = self._deviation = 0.0
        self._heard = 0

    def wants(self, epoch: int, index: int, samples: NDArray[Any]) -> bool:
        """Whether to search the chunk of samples that starts at this counter value."""
        if self._last is not None:
            skipped = (index - self._last[1]) / self._hop - 1
            after_gap = epoch != self._last[0] or skipped != 0
            self._credit = min(
                self._credit + (_ALLOWANCE if after_gap else self._share), _ALLOWANCE
            )
        self._last = epoch, index
        if self._is_loud(samples):
            return True
        # An uneven threshold keeps the picks from falling in step with the pilots' period.
        if self._credit < 1 + self._jitter:
            return False
        self._credit -= 1
        self._jitter = (self._jitter + _GOLDEN) % 1
        return True

    def _is_loud(self, samples: NDArray[Any]) -> bool:
        if len(samples) < self._hop:
            return False
        level = _loudest(samples, max(self._burst // 4, 1))
        if self._heard == 0 or level < 0.5 * self._level:
            self._level, self._deviation, self._heard = level, 0.02 * level, 0
        self._heard += 1
        excess, limit = level - self._level, _LOUD * self._deviation + 1e-9 * level
        rate = max(_LEARNING_RATE, 1 / (self._heard + 1))
        clipped = min(excess, limit)  # so that the bursts themselves hardly raise the level
        self._level += rate * clipped
        self._deviation += rate * (abs(clipped) - self._deviation)
        return excess > limit


def _loudest(samples: NDArray[Any], piece: int) -> float:
    """The largest energy in four neighbouring pieces of this many samples."""
    pieces = len(samples) // piece
    energy = np.zeros(pieces)
    used = samples[: pieces * piece]
    # Some radios keep each port in a row of its own, and reordering would cost more than summing.
    for part in [used] if used.flags.c_contiguous else used.transpose(1, 0, 2):
        _add_energy(flattened(part).reshape(pieces, -1), energy)
    return float(np.convolve(energy, np.ones(4), "valid").max())


@kernel
def _add_energy(rows: NDArray[Any], energy: NDArray[np.float64]) -> None:
    lanes = np.empty(_LANES, np.float32)  # separate sums vectorise; a single one would not
    for n in range(len(rows)):
        lanes[:] = 0
        for first in range(0, rows.shape[1], _LANES):
            part = rows[n, first : first + _LANES]
            for lane in range(len(part)):
                lanes[lane] += np.float32(part[lane]) * np.float32(part[lane])
        for lane in range(_LANES):
            energy[n] += lanes[lane]
