"""The direct path's carrier phase (docs/theory.md, equation 11)."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from pilotfix.estimation.acquisition.channel import ChannelEstimate

_TURNED = 0.5  # of the power: with less in the reference polarisation, a new one is taken
_STEP = 0.06  # radians: what a new calibration may add to the phase without breaking its arc
_UNEVEN = 0.25  # the ports' weights in a beam differ by about this share


class Phase(NamedTuple):
    """In radians, in the middle of the pilot."""

    value: float
    sigma: float
    arc: int


class CarrierPhase:
    """Turns the direct path's weights into one phase, and counts the breaks in its continuity."""

    def __init__(self) -> None:
        self._arc = 0
        self._last: ChannelEstimate | None = None
        self._polarization: tuple[complex, complex] | None = None

    def measure(
        self, estimate: ChannelEstimate, weights: list[complex], delay_s: float, sigma: float
    ) -> Phase | None:
        """`weights`, one for each polarisation, hold at the centre of the pilot's band."""
        if estimate.arc is None or estimate.ambiguous:
            return None
        if self._last is not None and not _is_continuous(self._last, estimate):
            self._arc += 1
        self._last = estimate
        # The weight is moved from the band's centre to the carrier, and on to the path's arrival.
        turn_hz = estimate.grid.centre_hz + (estimate.frequency_offset_hz or 0.0)
        value = cmath.phase(self._combined(weights) * cmath.exp(1j * math.tau * turn_hz * delay_s))
        return Phase(value, sigma, self._arc)

    def _combined(self, weights: list[complex]) -> complex:
        """The field along one polarisation, which is kept for as long as it holds the power.

        A reference that followed every pilot would add its own random walk to the phase.
        """
        if len(weights) == 1:
            return weights[0]
        first, second = weights
        size = math.hypot(abs(first), abs(second)) + 1e-300
        if self._polarization is None:
            self._polarization = first / size, second / size
        field = (
            self._polarization[0].conjugate() * first + self._polarization[1].conjugate() * second
        )
        if abs(field) ** 2 < _TURNED * size**2:
            turn = cmath.exp(-1j * cmath.phase(field)) / size
            self._polarization = first * turn, second * turn
        return field


def _is_continuous(earlier: ChannelEstimate, later: ChannelEstimate) -> bool:
    if (earlier.epoch, earlier.arc) != (later.epoch, later.arc):
        return False
    old, new = earlier.response, later.response
    if old is None or new is None or old is new:
        return old is new
    # A beam turns by the mean of the ports' changes, and by the rest only as its weights differ.
    _, before, after = np.intersect1d(earlier.subcarriers, later.subcarriers, True, True)
    if not len(before):
        return False
    change = new[:, after] / old[:, before]
    return bool(abs(np.angle(mean := change.mean())) + _UNEVEN * change.std() / abs(mean) < _STEP)
