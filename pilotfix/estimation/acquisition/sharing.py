"""Users whose pilots differ only by a cyclic shift, and so only by where they lie in delay."""

from collections.abc import Iterable

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats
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


def delay_filter(
    frequencies: Floats, own: tuple[float, float], others: list[tuple[float, float]]
) -> Complex64s:
    """The matrix that removes the `others` from rows of a channel. Each is a range of delays.

    A Wiener filter, because cutting their taps out would bend the channel at the band's edges.
    """
    apart = np.subtract.outer(frequencies, frequencies)

    def covariance(first: float, last: float) -> Complexes:
        middle = np.exp(-1j * np.pi * apart * (first + last))
        return np.asarray(middle * np.sinc(apart * (last - first)), complex)

    unwanted, identity = sum(covariance(*each) for each in others), np.eye(len(apart))
    removed = np.linalg.solve(covariance(*own) + unwanted + 1e-3 * identity, unwanted).conj()
    return np.asarray(identity - removed, np.complex64)


class ShiftSeparator:
    """Removes the other users from a channel estimate."""

    def __init__(self, grid: DelayGrid, shifts_s: list[float], delay_s: float) -> None:
        """`delay_s` is where this user's strongest path is expected."""
        self.shifts_s = shifts_s
        self._room = room = min(abs(shift) for shift in shifts_s)
        first_s, last_s = delay_s - _BEFORE * room, delay_s + _AFTER * room
        self._filter = delay_filter(
            grid.subcarriers.astype(float) * grid.spacing_hz,
            (first_s, last_s),
            [(first_s + shift, last_s + shift) for shift in shifts_s],
        )
        # The filter takes the others' share of the noise with it.
        self.noise_kept = float(np.mean(np.abs(self._filter) ** 2) * len(self._filter))

    def apply(self, values: Complex64s) -> Complex64s:
        """Shape (ports, subcarriers) in and out."""
        return values @ self._filter

    def owns(self, late_s: float, share: float) -> bool:
        """Whether a path this late, with this share of all users' energy, is more than a leak."""
        return -_BEFORE < late_s / self._room < _AFTER and share > _LEAK
