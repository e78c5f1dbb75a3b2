"""What calibration adds to a bearing's error, beyond what the tracker allows for."""

import math
from dataclasses import replace

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.records import Measurement
from pilotfix.diagnosis.samples.channel_watch import with_more_error
from pilotfix.estimation.paths.bearings.view import array_view


class BearingErrors:
    """Of one node."""

    def __init__(self, array: Eadf, beacon: str | None) -> None:
        self._beacon = beacon
        self._is_flat = bool(beacon and array_view(array, None).flat)
        self._unwalked = None if array.errors is None else _as_angles(array)

    def widened(self, measurement: Measurement, shift: float) -> Measurement:
        """`shift` is the sigma of the angle by which a beacon's echoes have moved all bearings.

        The beacon's own bearing is right by construction, so it gets that sigma. Of other users'
        errors the fusion learns the turn. But a flat array measures the cosine of elevation, and
        near the horizon a small error in that is a large one in the angle.
        """
        azimuth, coelevation = measurement.array_azimuth, measurement.array_coelevation
        if self._unwalked and azimuth is not None:
            more = float(self._unwalked.error_at(azimuth, coelevation or math.pi / 2))
            measurement = with_more_error(measurement, more) if more else measurement
        if shift and measurement.user == self._beacon:
            return with_more_error(measurement, shift)
        if not (shift and self._is_flat and coelevation):
            return measurement
        error = shift / math.sqrt(math.cos(coelevation) ** 2 + shift / 2)
        own, world = measurement.sigma_array_coelevation, measurement.sigma_coelevation
        return replace(
            measurement,
            sigma_array_coelevation=own and math.hypot(own, error),
            sigma_coelevation=world and math.hypot(world, error),
        )


def _as_angles(array: Eadf) -> Eadf:
    """The array, with `errors` as the angle by which their excess may move a bearing."""
    assert array.errors is not None
    rows, columns = array.errors.shape
    grid = np.meshgrid(np.linspace(-math.pi, math.pi, columns), np.linspace(0, math.pi, rows))
    excess = np.sqrt(np.maximum(array.errors**2 - array.model_error**2, 0) / (2 * array.ports))
    angles = excess / (array.turning(*array.sector.nearest(*grid)) + 1e-9)
    return replace(array, errors=angles.clip(0, 1))
