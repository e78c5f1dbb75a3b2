"""Uncoordinated users around a node, seen as noise that differs from direction to direction."""

import math

import numpy as np

from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.sim.hardware.arrays import ArrayModel
from pilotfix.sim.paths import Paths

_RING_M = (200.0, 500.0)
_CLUSTERS = 6
_SPREADS = np.radians([[20.0], [4.0]])  # of the clusters, in azimuth and co-elevation
_RICE = 10 ** (9 / 10)  # of an interferer in sight
_NODE_M, _USER_M = 7.0, 1.5


def interference_gain(
    array: ArrayModel,
    to_world: Floats,
    per_km2: float,
    carrier_hz: float,
    random: np.random.Generator,
) -> Complexes:
    """The covariance at the ports, (ports, ports), if each of a Poisson field sends unit power.

    Each interferer has a dipole at a random slant, and a direct ray if it is in sight. The rest of
    its power comes in clusters about its bearing.
    """
    inner, outer = _RING_M
    count = random.poisson(per_km2 * 1e-6 * math.pi * (outer**2 - inner**2))
    distance = np.sqrt(random.uniform(inner**2, outer**2, count))
    in_sight = random.random(count) < 18 / distance + np.exp(-distance / 36) * (1 - 18 / distance)
    shadowing_db = random.standard_normal(count) * np.where(in_sight, 4.0, 7.82)
    gain = 10 ** (-(street_loss_db(distance, in_sight, carrier_hz) + shadowing_db) / 10)

    shares = random.dirichlet(np.ones(_CLUSTERS), count)
    shares[in_sight] /= 1 + _RICE
    shares[in_sight, 0] += _RICE / (1 + _RICE)
    strays = _SPREADS[..., None] * random.standard_normal((2, count, _CLUSTERS))
    strays[..., 0] = 0
    azimuth = random.uniform(0, math.tau, (count, 1)) + strays[0]
    coelevation = np.arctan2(distance, _USER_M - _NODE_M)[:, None] + strays[1]
    slant = random.uniform(0, math.pi, (count, 1))
    v, h = (np.sqrt(gain[:, None] * shares) * part for part in (np.cos(slant), np.sin(slant)))
    rays = array.receive(Paths.of(0.0, *map(np.ravel, (azimuth, coelevation, v, h))), to_world)
    return np.asarray(rays.T @ rays.conj())


def street_loss_db(distance_m: Floats, in_sight: np.typing.ArrayLike, carrier_hz: float) -> Floats:
    """The path loss of TR 38.901's urban micro street canyon."""
    decades, band = np.log10(distance_m), math.log10(carrier_hz / 1e9)
    breakpoint_m = 4 * (_NODE_M - 1) * (_USER_M - 1) * carrier_hz / SPEED_OF_LIGHT
    beyond = 40 * decades - 19 * math.log10(math.hypot(breakpoint_m, _NODE_M - _USER_M))
    clear = 32.4 + 20 * band + np.where(distance_m < breakpoint_m, 21 * decades, beyond)
    return np.where(in_sight, clear, np.maximum(clear, 22.4 + 35.3 * decades + 21.3 * band))
