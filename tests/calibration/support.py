"""A physical array in closed form, and scans of it."""

import numpy as np

from pilotfix.calibration.scans.scan import Scan
from pilotfix.core.geometry import spherical_basis


class Dipoles:
    """Short dipoles at random places and slants, with coupling and port errors."""

    def __init__(self, ports=7, radius=0.45, seed=3, upright=False):
        random = np.random.default_rng(seed)
        self.positions = spherical_basis(*random.uniform(0, 6, (2, ports)))[0] * radius
        self.axes = np.array([0, 0, 1.0]) + random.normal(0, 0.7 * (not upright), (ports, 3))
        leaks = 0.08 * np.exp(2j * np.pi * random.random((ports, ports)))
        self.mixing = (np.eye(ports) + leaks) * np.exp(2j * np.pi * random.random(ports))

    def response(self, azimuth, coelevation):
        toward, *fields = spherical_basis(azimuth, coelevation)
        phases = np.exp(2j * np.pi * toward @ self.positions.T)
        return np.stack([(field @ self.axes.T * phases) @ self.mixing for field in fields], -1)


def grid(azimuths, coelevations=(90,)):
    return [np.ravel(angles) for angles in np.meshgrid(azimuths, coelevations)]


SPHERE = grid(np.arange(3, 363, 12), np.arange(0, 181, 12))
CUT = grid(np.arange(1, 361, 4))


def noise(shape, seed):
    return np.random.default_rng(seed).normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]


def scan_of(model, directions, polarizations=(0,), sigma=0.01, seed=0):
    azimuth, coelevation = directions
    response = model.response(np.radians(azimuth), np.radians(coelevation))
    values = np.concatenate([response[..., index] for index in polarizations])
    return Scan.from_degrees(
        np.tile(azimuth, len(polarizations)),
        np.tile(coelevation, len(polarizations)),
        np.repeat(polarizations, len(azimuth)),
        values + sigma * noise(values.shape, seed),
        3.5e9,
    )


def true_error(array, model, free_gains=False):
    """The model's RMS error over its sector, at directions that no scan holds."""
    directions = array.sector.spread(777)
    fitted = array.response(*directions)
    truth = model.response(*directions)[..., ["VH".index(name) for name in array.polarizations]]
    if free_gains:
        fitted *= ((fitted.conj() * truth).sum(1) / (abs(fitted) ** 2).sum(1))[:, None]
    return np.linalg.norm(fitted - truth) / np.linalg.norm(truth)
