"""One pilot's channel as power by azimuth and delay, for the dashboard alone."""

import math
from functools import lru_cache

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.arrays import Complex64s
from pilotfix.core.geometry import direction_angles, spherical_basis
from pilotfix.core.picture import AZIMUTHS, DELAYS, EARLY_DELAYS, pack_picture
from pilotfix.core.time import PS_PER_S
from pilotfix.estimation.delay import DelayGrid
from pilotfix.estimation.paths.link import Observation

_COELEVATION_STEP = math.radians(10)
_COELEVATIONS = _COELEVATION_STEP * np.arange(2, 17)
_ROWS_PER_LOBE = 2


def angle_delay_picture(observation: Observation, array: Eadf) -> bytes:
    """A plain beamformer's output around the direct path's delay, as `pack_picture` lays it out."""
    estimate, grid = observation.estimate, observation.estimate.grid
    direct_s = (observation.measurement.time_ps - estimate.time_ps) / PS_PER_S
    advance = np.exp(1j * math.tau * grid.spacing_hz * direct_s * grid.subcarriers)
    taps = (estimate.values * advance.astype(np.complex64)) @ _delay_transform(grid)
    # Walls' echoes come from between the direct path's co-elevation and the horizon. Looking
    # further up and down would smear a line array's beam, which is a cone, over all azimuths.
    paths = observation.paths
    low, high = sorted(
        [paths[observation.direct].coelevation if paths else math.pi / 2, math.pi / 2]
    )
    rows = abs(_COELEVATIONS - np.clip(_COELEVATIONS, low, high)) < _COELEVATION_STEP / 2
    beams = _beams(array, tuple(observation.to_world.flat))[rows]
    outputs = (beams.reshape(-1, array.ports) @ taps).reshape(*beams.shape[:-1], DELAYS)
    power = (outputs.real**2 + outputs.imag**2).sum(axis=2).max(axis=0)
    return pack_picture(power.T.astype(float), grid.resolution_s / _ROWS_PER_LOBE)


@lru_cache(maxsize=64)
def _delay_transform(grid: DelayGrid) -> Complex64s:
    """Shape (subcarriers, DELAYS), tapered so that side lobes do not look like paths."""
    delays_s = (np.arange(DELAYS) - EARLY_DELAYS) * grid.resolution_s / _ROWS_PER_LOBE
    taper = np.kaiser(grid.slots[-1] + 1, 4.5)[grid.slots, None]
    turns = np.outer(grid.spacing_hz * grid.subcarriers, delays_s)
    return np.asarray(taper * np.exp(1j * math.tau * turns), np.complex64)


@lru_cache(maxsize=64)
def _beams(array: Eadf, to_world: tuple[float, ...]) -> Complex64s:
    """Orthonormal weights, shape (co-elevations, AZIMUTHS, polarizations, ports).

    They are zero toward azimuths that were not calibrated.
    """
    world_azimuth = math.tau * np.arange(AZIMUTHS) / AZIMUTHS - math.pi
    toward = spherical_basis(world_azimuth, _COELEVATIONS[:, None])[0]
    azimuth, coelevation = direction_angles(toward @ np.reshape(to_world, (3, 3)))
    _, coelevation = array.sector.nearest(azimuth, coelevation)
    bases, gains, _ = np.linalg.svd(array.response(azimuth, coelevation), full_matrices=False)
    # A polarisation that the array barely sees would only add noise.
    used = (gains > 0.1 * gains[..., :1]) & array.sector.contains(azimuth, coelevation)[..., None]
    return np.ascontiguousarray(bases.conj().swapaxes(-1, -2) * used[..., None], np.complex64)
