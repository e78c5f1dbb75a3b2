"""Waves that pass through thin walls, by the formula for one slab in ITU-R P.2040.

T = (1 − R²) e^(−jq) / (1 − R² e^(−2jq)), with q = 2π d √(η − sin²θ) / λ for a thickness d.
Rays stay straight, and the wall adds d (Re √(η − sin²θ) − cos θ) to their length.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner
from pilotfix.core.records import Vector
from pilotfix.sim.tracing.rays import Field, across_plane, component, compose, cross, dot, fresnel
from pilotfix.sim.tracing.walls import (
    ALONG_X,
    ALONG_Y,
    HEIGHT,
    IMAGINARY,
    LENGTH,
    OUTLINE,
    REAL,
    THICKNESS,
    crossing,
    fold,
)


@inner
def slab(wall: Floats, going: Vector, wavelength: float) -> tuple[complex, complex, float]:
    """What passes across and in the plane of incidence, but for the added length that follows."""
    cosine = abs(dot(going, _normal(wall)))
    transverse, parallel, root = fresnel(cosine, complex(wall[REAL], wall[IMAGINARY]))
    q = math.tau * wall[THICKNESS] / wavelength * root
    once, twice = math.exp(q.imag), np.exp(-2j * q)
    return (
        (1 - transverse**2) * once / (1 - transverse**2 * twice),
        (1 - parallel**2) * once / (1 - parallel**2 * twice),
        wall[THICKNESS] * (root.real - cosine),
    )


@inner
def transmit(
    slabs: Floats,
    ceiling: float,
    wavelength: float,
    leg: tuple[Vector, Vector],
    part: tuple[float, float],
    field: Field,
    going: Vector,
) -> tuple[Field, float]:
    """The field after the slabs that a leg passes between two shares of its length.

    Also gives the length that they add, whose phase is left out of the field.
    """
    (start, end), added_m = leg, 0.0
    for entry in range(len(slabs)):
        enters = crossing(slabs, entry, start, end)
        if dot(going, _normal(slabs[entry])) >= 0 or enters < 0:
            continue
        face, leaves = _way_out(slabs, entry, leg, enters, going)
        if not part[0] <= (enters + leaves) / 2 < part[1]:
            continue
        first, last = (
            start[2] + enters * (end[2] - start[2]),
            start[2] + leaves * (end[2] - start[2]),
        )
        if min(fold(first, ceiling), fold(last, ceiling)) > slabs[entry, HEIGHT]:
            continue
        # A ray that clips a wall's end meets a long face and a short one.
        wall = slabs[face if slabs[face, LENGTH] > slabs[entry, LENGTH] else entry]
        transverse, parallel, more_m = slab(wall, going, wavelength)
        across = across_plane(going, _normal(wall))
        within = cross(across, going)
        transverse *= component(field, across)
        parallel *= component(field, within)
        field, added_m = compose(transverse, across, parallel, within), added_m + more_m
    return field, added_m


@inner
def _normal(wall: Floats) -> Vector:
    return wall[ALONG_Y], -wall[ALONG_X], 0.0


@inner
def _way_out(
    slabs: Floats, entry: int, leg: tuple[Vector, Vector], enters: float, going: Vector
) -> tuple[int, float]:
    """The face by which a leg leaves the outline that it has entered, and at what share."""
    found, leaves = entry, 1.0
    for face in range(len(slabs)):
        if slabs[face, OUTLINE] == slabs[entry, OUTLINE] and dot(going, _normal(slabs[face])) > 0:
            share = crossing(slabs, face, leg[0], leg[1])
            if enters <= share < leaves:
                found, leaves = face, share
    return found, leaves
