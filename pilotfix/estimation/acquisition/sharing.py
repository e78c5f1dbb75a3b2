"""Users whose pilots differ only by a cyclic shift, and so only by where they lie in delay."""

from collections.abc import Iterable

import numpy as np

from pilotfix.core.arrays import Complex64s
from pilotfix.core.pilots.allocations import Pilot
from pilotfix.estimation.delay import DelayGrid

_BEFORE, _AFTER = 0.25, 0.45  # a user's window of delays, in shares of the smallest shift
_LEAK = 2e-3  # of the other users' energy, which may get past the filter


def cyclic_shifts(pilot: Pilot, others: Iterable[Pilot], grid: DelayGrid) -> list[float]:
    """The delays in seconds at which other users' pilots would pass for this one."""
    shifts = []
    for other in others:
        if np.array_equal(other.subcarriers, pilot.subcarriers):
            ratio = other.values / pilot.values
            turns = (ratio[1:] * ratio[:-1].conj())[np.diff(grid.slots) == 1]
            if abs(turns.sum()) > 0.999 * np.abs(turns).sum():
                shift = -float(np.angle(turns.sum())) / (2 * np.pi) * grid.ambiguity_s
                shifts += [shift] if abs(shift) > grid.resolution_s else []
    return shifts


class ShiftSeparator:
    """Removes the other users from a channel estimate.

    A Wiener filter, because cutting their taps out would bend this user's channel at the
    band's edges.
    """

    def __init__(self, grid: DelayGrid, shifts_s: list[float], delay_s: float) -> None:
        """`delay_s` is where this user's strongest path is expected."""
        self.shifts_s = shifts_s
        self._room = room = min(abs(shift) for shift in shifts_s)
        apart_hz = np.subtract.outer(grid.subcarriers, grid.subcarriers) * grid.spacing_hz
        centre = delay_s + (_AFTER - _BEFORE) / 2 * room
        own = np.sinc(apart_hz * (_BEFORE + _AFTER) * room) * np.exp(
            -2j * np.pi * apart_hz * centre
        )
        others = sum(own * np.exp(-2j * np.pi * apart_hz * shift) for shift in shifts_s)
        identity = np.eye(len(own))
        removed = np.linalg.solve(own + others + 1e-3 * identity, others).conj()
        self._filter = (identity - removed).astype(np.complex64)
        # The filter takes the others' share of the noise with it.
        self.noise_kept = float(np.mean(np.abs(self._filter) ** 2) * len(own))

    def apply(self, values: Complex64s) -> Complex64s:
        """Shape (ports, subcarriers) in and out."""
        return values @ self._filter

    def owns(self, late_s: float, share: float) -> bool:
        """Whether a path this late, with this share of all users' energy, is more than a leak."""
        return -_BEFORE < late_s / self._room < _AFTER and share > _LEAK
