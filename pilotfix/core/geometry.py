"""Directions and rotations, as docs/conventions.md defines them. Angles are in radians."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.core.arrays import Floats

SPEED_OF_LIGHT = 299_792_458.0  # m/s

Angle = TypeVar("Angle", float, Floats)


def wrap_angle(angle: Angle) -> Angle:
    """The same angle in [-π, π)."""
    return (angle + math.pi) % math.tau - math.pi


def spherical_basis(azimuth: ArrayLike, coelevation: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Unit vectors toward the source, along θ (V) and along φ (H), each of shape (..., 3)."""
    phi, theta = np.asarray(azimuth, float), np.asarray(coelevation, float)
    east, north, sine, cosine = np.cos(phi), np.sin(phi), np.sin(theta), np.cos(theta)
    toward, along_theta, along_phi = np.zeros((3, *np.broadcast(phi, theta).shape, 3))
    toward[..., 0], toward[..., 1], toward[..., 2] = sine * east, sine * north, cosine
    along_theta[..., 0], along_theta[..., 1] = cosine * east, cosine * north
    along_theta[..., 2], along_phi[..., 0], along_phi[..., 1] = -sine, -north, east
    return toward, along_theta, along_phi


def direction_angles(vector: ArrayLike) -> tuple[Floats, Floats]:
    """Azimuth and co-elevation of vectors of any length, shape (..., 3)."""
    parts = np.asarray(vector, float)
    x, y, z = parts[..., 0], parts[..., 1], parts[..., 2]
    return np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)


def array_to_world(orientation_deg: Sequence[float]) -> Floats:
    """Rz(yaw) Ry(pitch) Rx(roll), shape (3, 3), from yaw, pitch and roll in degrees."""
    rotation = np.eye(3)
    for (i, j), angle in zip([(0, 1), (2, 0), (1, 2)], np.radians(orientation_deg), strict=True):
        turn = np.eye(3)
        turn[i, i] = turn[j, j] = np.cos(angle)
        turn[j, i], turn[i, j] = np.sin(angle), -np.sin(angle)
        rotation = rotation @ turn
    return rotation
