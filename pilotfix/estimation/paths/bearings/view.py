"""The directions that an array can tell apart, which may be fewer than were calibrated."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import direction_angles, spherical_basis
from pilotfix.core.records import Vector
from pilotfix.estimation.paths.bearings.bearing import Bounds

_THICKNESS = 0.1  # wavelengths: ports spread less than this count as lying in one plane
_SLENDER = 0.02  # a line's second moment across its axis, over that along it


@dataclass(frozen=True)
class View:
    """Where the tracker may put paths, and which of their angles mean something."""

    sector: Sector
    sees_coelevation: bool
    flat: bool  # and level
    axis: Vector | None  # of a line, which measures only the angle to it

    @property
    def bounds(self) -> Bounds:
        sector = self.sector
        around = float(sector.azimuth_start), float(sector.azimuth_span)
        down = float(sector.coelevation_min), float(sector.coelevation_max)
        kind = bool(self.sees_coelevation), bool(self.flat), self.axis is not None
        return Bounds(*around, *down, *kind, self.axis or (0.0, 0.0, 0.0))


def array_view(array: Eadf, below: bool | None) -> View:
    """Of two mirror images, keep the front (+x, else +y) and the side that the user is on.

    `below` says whether the user is under the array's own horizon. Most users are, so that is
    the guess when it is None.
    """
    sector = array.sector
    middle = sector.azimuth_start + sector.azimuth_span / 2
    flat = _is_thin(array, 2, _probes(sector, middle))
    line = False
    for axis, facing in enumerate((0.0, math.pi / 2)):
        probes = _probes(sector, facing)
        # The second test is for a line whose scan covers only its front.
        if _is_thin(array, axis, probes) or (flat and _is_thin(array, axis, probes, levelled=True)):
            if sector.azimuth_span > math.pi:
                sector = replace(sector, azimuth_start=facing - math.pi / 2, azimuth_span=math.pi)
            line = flat
            break
    if flat and (line or below is not False):
        sector = replace(sector, coelevation_min=math.pi / 2)
    if flat and (line or below is False):
        sector = replace(sector, coelevation_max=math.pi / 2)
    spread = sector.coelevation_max > sector.coelevation_min
    return View(sector, spread and not (flat and below is None), flat, _line_axis(array, line))


def _line_axis(array: Eadf, known_line: bool) -> Vector | None:
    """The axis about which a source can circle with no change that the array could notice."""
    sector = array.sector
    azimuth, coelevation = sector.spread(60)
    _, down, around = spherical_basis(azimuth, coelevation)
    response = array.response(azimuth, coelevation)
    slopes = np.stack([array.response(azimuth, coelevation, by) for by in ((1, 0), (0, 1))], 1)
    slopes -= (response @ np.linalg.pinv(response, rcond=0.1))[:, None] @ slopes
    slopes[:, 0] /= np.maximum(np.sin(coelevation), 0.01)[:, None, None]
    slopes /= np.linalg.norm(response, axis=(1, 2))[:, None, None, None] + 1e-30
    if sector.coelevation_max > sector.coelevation_min and sector.azimuth_span > 0:
        # A turn ω moves the source by −ω·θ̂ along φ̂, and by ω·φ̂ along θ̂.
        change = np.einsum("dsx,dspq->xdpq", np.stack([-down, around], 1), slopes).reshape(3, -1)
        moments, axes = np.linalg.eigh((change.conj() @ change.T).real)
        axis, slender = axes[:, 0], moments[0] < _SLENDER * moments[2]
    else:
        # One cut shows only the aperture's level moments S, in its sensitivity φ̂ᵀ S φ̂.
        x, y = around[:, 0], around[:, 1]
        sensitivity = np.sum(np.abs(slopes[:, 0]) ** 2, axis=(1, 2))
        xx, xy, yy = np.linalg.lstsq(np.c_[x * x, 2 * x * y, y * y], sensitivity)[0]
        moments, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
        axis = np.r_[axes[:, 1], 0.0]
        slender = sector.azimuth_span > 1 and moments[0] < 5 * _SLENDER * moments[1]
    x, y, z = (axis * np.sign(axis[np.argmax(np.abs(axis))])).tolist()
    return (x, y, z) if slender or known_line else None


def _probes(sector: Sector, facing: float) -> Floats:
    """Unit vectors (9, 3) around `facing`, a little below the horizon if the sector allows."""
    room = min(math.pi / 2 - sector.coelevation_min, sector.coelevation_max - math.pi / 2, 0.35)
    middle = (sector.coelevation_min + sector.coelevation_max) / 2
    coelevation = math.pi / 2 + room if room >= 0 else middle
    return spherical_basis(facing + np.linspace(-1.0, 1.0, 9), coelevation)[0]


def _is_thin(array: Eadf, axis: int, probes: Floats, levelled: bool = False) -> bool:
    """Whether the response ignores one component of the direction.

    The probes are compared with their mirror images, or with the level directions on their cones.
    """
    images = probes.copy()
    if levelled:
        images[:, axis], images[:, 2] = np.hypot(probes[:, axis], probes[:, 2]), 0.0
    else:
        images[:, axis] *= -1
    one, other = direction_angles(probes), direction_angles(images)
    both = array.sector.contains(*one) & array.sector.contains(*other)
    moved = np.sum((probes - images)[both, axis] ** 2)
    if both.sum() < len(both) / 2 or moved < 1e-4:
        return False
    seen, imaged = array.response(*one)[both], array.response(*other)[both]
    misfit = seen - imaged @ np.linalg.pinv(imaged, rcond=0.05) @ seen
    shares = np.sum(np.abs(misfit) ** 2, axis=(1, 2)) / np.sum(np.abs(seen) ** 2, axis=(1, 2))
    return bool(shares.sum() < (math.pi * _THICKNESS) ** 2 * moved)
