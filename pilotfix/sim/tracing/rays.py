"""The rows in which the compiled tracer collects paths, and the fields that it puts in them."""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner
from pilotfix.core.records import Vector

Field = tuple[complex, complex, complex]

# A ray's row. LEAVING is a vector, and V and H each take a real and an imaginary part.
USER, KIND, LENGTH, AZIMUTH, COELEVATION, LEAVING, V, H, COLUMNS = 0, 1, 2, 3, 4, 5, 8, 10, 12


@inner
def unit(x: float, y: float, z: float) -> Vector:
    size = max(math.sqrt(x * x + y * y + z * z), 1e-300)
    return x / size, y / size, z / size


@inner
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def component(field: Field, axis: Vector) -> complex:
    return field[0] * axis[0] + field[1] * axis[1] + field[2] * axis[2]


@inner
def compose(a: complex, first: Vector, b: complex, second: Vector) -> Field:
    return a * first[0] + b * second[0], a * first[1] + b * second[1], a * first[2] + b * second[2]


@inner
def polarise(field: Field, toward: Vector) -> tuple[complex, complex]:
    """The parts along θ̂ and φ̂ of this direction."""
    level = toward[0] != 0 or toward[1] != 0
    along_phi = unit(-toward[1], toward[0], 0.0) if level else (0.0, 1.0, 0.0)
    return component(field, cross(along_phi, toward)), component(field, along_phi)


@inner
def dipole_field(axis: Vector, leaving: Vector) -> Field:
    """What a half-wave dipole radiates in a direction, against an isotropic antenna."""
    cosine = dot(axis, leaving)
    size = math.sqrt(1.643) * math.cos(math.pi / 2 * cosine) / max(1 - cosine * cosine, 1e-12)
    return compose(size * cosine + 0j, leaving, -size + 0j, axis)


@inner
def across_plane(going: Vector, normal: Vector) -> Vector:
    """The unit vector across the plane of incidence."""
    across = cross(going, normal)
    if dot(across, across) < 1e-18:  # head on, any plane is the plane of incidence
        across = cross(going, (0.0, 0.0, 1.0) if normal[2] == 0 else (1.0, 0.0, 0.0))
    return unit(*across)


@inner
def fresnel(cosine: float, eta: complex) -> tuple[complex, complex, complex]:
    """The reflection of a field across and in the plane of incidence, and √(η − sin²θ)."""
    root = np.sqrt(eta - 1 + cosine * cosine)
    return (cosine - root) / (cosine + root), (eta * cosine - root) / (eta * cosine + root), root


@inner
def reflect(field: Field, going: Vector, normal: Vector, eta: complex) -> tuple[Field, Vector]:
    """The field and direction after a half-space of relative permittivity `eta` (Fresnel)."""
    into = dot(going, normal)
    onward = (
        going[0] - 2 * into * normal[0],
        going[1] - 2 * into * normal[1],
        going[2] - 2 * into * normal[2],
    )
    across = across_plane(going, normal)
    transverse, parallel, _ = fresnel(abs(into), eta)
    transverse *= component(field, across)
    parallel *= component(field, cross(across, going))
    return compose(transverse, across, parallel, cross(across, onward)), onward


@inner
def store(
    rays: Floats,
    count: int,
    kind: int,
    length: float,
    leaving: Vector,
    toward: Vector,
    v: complex,
    h: complex,
) -> int:
    """Add a ray whose V and H lack λ / 4π and the carrier's phase. Counts on if `rays` is full."""
    if count < len(rays):
        row = rays[count]
        row[KIND], row[LENGTH] = kind, length
        row[LEAVING], row[LEAVING + 1], row[LEAVING + 2] = leaving
        row[AZIMUTH] = math.atan2(toward[1], toward[0])
        row[COELEVATION] = math.atan2(math.hypot(toward[0], toward[1]), toward[2])
        row[V], row[V + 1], row[H], row[H + 1] = v.real, v.imag, h.real, h.imag
    return count + 1
