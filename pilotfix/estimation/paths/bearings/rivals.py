"""Other directions that give the array nearly the same signal (docs/theory.md, equation 10)."""

import math

import numpy as np

from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import kernel_brief
from pilotfix.core.geometry import spherical_basis, wrap_angle
from pilotfix.core.records import Vector
from pilotfix.estimation.paths.direct import DirectPath
from pilotfix.estimation.paths.tracking import ekf
from pilotfix.estimation.paths.tracking.beamformer import DirectionGrid
from pilotfix.estimation.paths.tracking.path_set import PathSet
from pilotfix.estimation.paths.tracking.steering import hartley_series
from pilotfix.estimation.paths.tracking.whitened import WhitenedArray

_ALIKE = 0.6  # of a direction's power, that a lobe must explain to be looked at
_UNLIKELY = 0.01  # of the reported direction's likelihood
_MOST = 3


class RivalSearch:
    """Finds grating lobes and mirror images of a bearing, and weighs them on the data."""

    def __init__(self, array: Eadf, sector: Sector, model_error: float) -> None:
        self._array, self._model_error = array, model_error
        self._grid = DirectionGrid(array, sector)
        self._toward = spherical_basis(*self._grid.directions.T)[0]
        self._plain = WhitenedArray(
            hartley_series(array.coefficients),
            self._grid,
            ekf.limits_of(sector),
            np.eye(array.ports, dtype=np.complex128),
        )
        # Each direction's response to the polarisation that the array hears best from there.
        sizes = np.linalg.norm(self._grid.responses, axis=1)
        heard_best = self._grid.responses[sizes.argmax(axis=0), :, np.arange(sizes.shape[1])]
        self._heard_best = heard_best / (sizes.max(axis=0)[:, None] + 1e-30)
        self._lobes: dict[tuple[int, int], Floats] = {}

    def find(
        self, tracked: PathSet, direct: DirectPath, azimuth: float, coelevation: float
    ) -> tuple[Vector, ...]:
        """Each rival's angles and its likelihood over the direct path's, best first.

        All angles are in the array's frame.
        """
        step = self._grid.step
        cell = round(wrap_angle(azimuth) / step), round(coelevation / step)
        if cell not in self._lobes:
            self._lobes[cell] = self._other_lobes(azimuth, coelevation)
        if not len(starts := self._lobes[cell]):
            return ()
        snapshot = tracked.alone(direct.path)
        own = self._plain.nearest_source(snapshot, azimuth, coelevation)
        energy = float(np.vdot(snapshot, snapshot).real) + 1e-300
        floor = (self._model_error**2 + direct.disturbance) * energy
        # With the errors' variance unknown, the likelihood is a power of the misfit.
        freedom = max(self._array.ports - len(self._array.polarizations), 1)
        taken, rivals = [(azimuth, coelevation), own[:2]], []
        for start in starts.tolist():
            rival = self._plain.nearest_source(snapshot, *start)
            log_ratio = freedom * math.log((own.misfit + floor) / (rival.misfit + floor))
            ratio = math.exp(min(log_ratio, 20))
            if ratio > _UNLIKELY and all(_apart(*rival[:2], *seen) > step / 2 for seen in taken):
                taken.append(rival[:2])
                rivals.append((wrap_angle(rival.azimuth), rival.coelevation, ratio))
        return tuple(sorted(rivals, key=lambda rival: -rival[2])[:_MOST])

    def _other_lobes(self, azimuth: float, coelevation: float) -> Floats:
        """The peaks of the ambiguity function but its own, shape (lobes, 2)."""
        east, north, sine = math.cos(azimuth), math.sin(azimuth), math.sin(coelevation)
        cosines = self._toward @ (sine * east, sine * north, math.cos(coelevation))
        match = self._plain.beamformer.energies(self._heard_best[cosines.argmax()])
        peaks = _far_peaks(match, self._toward, cosines, math.cos(1.5 * self._grid.step))
        if len(peaks) > 1:
            peaks = peaks[np.argsort(-match[peaks])[: 2 * _MOST]]
        return self._grid.directions[peaks]


@kernel_brief
def _far_peaks(match: Floats, toward: Floats, cosines: Floats, near: float) -> Integers:
    """The directions that match well, and better than any near them, but are not near the own.

    Near means at an angle with a cosine above `near`, and `cosines` are those to the own direction.
    """
    alike, count = np.empty(len(match), np.int64), 0
    for n in range(len(match)):
        alike[count] = n
        count += match[n] > _ALIKE
    peaks, found = np.empty(count, np.int64), 0
    for n in alike[:count]:
        beaten = cosines[n] > near
        for m in alike[:count]:
            if not beaten and match[m] > match[n]:
                a, b = toward[n], toward[m]
                beaten = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] > near
        peaks[found] = n
        found += not beaten
    return peaks[:found]


def _apart(azimuth: float, coelevation: float, other_azimuth: float, other: float) -> float:
    """The angle between two directions, if it is small."""
    across = wrap_angle(azimuth - other_azimuth) * math.sin((coelevation + other) / 2)
    return math.hypot(across, coelevation - other)
