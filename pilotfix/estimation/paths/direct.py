"""Which tracked path is the direct one, and how wrong it may be (docs/theory.md)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inlined, kernel_brief
from pilotfix.estimation.algebra.matrices import largest
from pilotfix.estimation.paths.tracking.path_set import PathSet

_WEAKEST_DB = -10.0  # a path this far below its neighbours is as likely an artefact as direct
_HIDDEN_PATHS = 0.03  # scales the bias from paths too close to be told apart
_RARE = 0.02  # a wrong choice that is less likely is an outlier for the host, and no part of sigma


class DirectPath(NamedTuple):
    """The reported path. Angles are in the world's frame."""

    path: int
    azimuth: float
    coelevation: float
    sigma_delay_s: float
    sigma_azimuth: float
    sigma_coelevation: float
    rice: float  # its power over that of all other paths
    lead: float  # its power over the strongest path's
    errors: Floats  # (3, 3): the covariance of its delay and its angles in the array's frame
    disturbance: float  # noise, clutter and close neighbours, over its own power


Found = tuple[PathSet, DirectPath]


def choose(tracked: PathSet, resolution_s: float, to_world: Floats) -> DirectPath:
    """The path most likely to be first, with error bars that allow for multipath."""
    return _choose(
        tracked.parameters,
        tracked.covariance,
        tracked.power,
        tracked.needed,
        tracked.clutter,
        tracked.unexplained,
        resolution_s,
        to_world,
    )


def alone(tracked: PathSet, world: Sequence[float]) -> DirectPath:
    """What `choose` makes of a lone path without clutter. `world` is from `in_world`."""
    azimuth, coelevation, sigma_azimuth, sigma_coelevation = world
    power, errors = tracked.power.item(), tracked.covariance
    sigmas = math.sqrt(errors.item(0)), sigma_azimuth, sigma_coelevation
    rice = power / max(tracked.unexplained, 1.0)
    return DirectPath(0, azimuth, coelevation, *sigmas, rice, 1.0, errors, 2 / power)


@kernel_brief
def _choose(
    parameters: Floats,
    covariance: Floats,
    power: Floats,
    needed: Floats,
    clutter: float,
    unexplained: float,
    resolution_s: float,
    to_world: Floats,
) -> DirectPath:
    chances = _chances_of_being_first(parameters, covariance, power, needed, resolution_s)
    path = largest(chances)
    crowd = 0.0
    for other in range(len(power)):
        if other != path:
            cells = (parameters[other, 0] - parameters[path, 0]) / resolution_s
            crowd += power[other] / power[path] / (1 + cells**2)
    # What the fit leaves at this delay is paths that it missed. Those that it cannot even see
    # bias it by the fourth root of the noise, and where there are neighbours there are more.
    hidden = _HIDDEN_PATHS * math.sqrt(power[path] * min(crowd, 1.0))
    inflation = clutter * (1 + hidden)
    errors, apart, total, strongest = np.empty((3, 3)), np.empty(3), unexplained, 0.0
    for i in range(3):
        for j in range(3):
            errors[i, j] = inflation * covariance[3 * path + i, 3 * path + j]
    for other in range(len(power)):  # the choice itself may be wrong
        total, strongest = total + power[other], max(strongest, power[other])
        for i in range(3):
            apart[i] = parameters[other, i] - parameters[path, i]
        apart[1] = (apart[1] + math.pi) % math.tau - math.pi
        chance = max(chances[other] - _RARE, 0.0)
        for i in range(3):
            for j in range(3):
                errors[i, j] += chance * apart[i] * apart[j]
    azimuth, coelevation, sigma_azimuth, sigma_coelevation = in_world(
        parameters[path, 1], parameters[path, 2], errors, to_world
    )
    rice = power[path] / max(total - power[path], 1.0)
    lead = power[path] / strongest
    disturbance = 2 * clutter / power[path] + 0.3 * min(crowd, 1.0)
    sigma_delay_s = math.sqrt(errors[0, 0])
    return DirectPath(
        path,
        azimuth,
        coelevation,
        sigma_delay_s,
        sigma_azimuth,
        sigma_coelevation,
        rice,
        lead,
        errors,
        disturbance,
    )


@inlined
def _chances_of_being_first(
    parameters: Floats, covariance: Floats, power: Floats, needed: Floats, resolution_s: float
) -> Floats:
    count, strongest = len(power), power[largest(power)]
    real = np.empty(count)  # the chance that a path is no artefact of the fit
    for k in range(count):
        rival = power[k]
        for j in range(count):
            cells = (parameters[j, 0] - parameters[k, 0]) / resolution_s
            rival = max(rival, power[j] * (0.15 + 0.85 / (1 + cells**2)))
        below_db = _WEAKEST_DB - 10 * math.log10(power[k] / rival + 1e-30)
        real[k] = (1 - math.exp(-((needed[k] / 25) ** 2))) / (1 + math.exp(below_db / 1.5))
    chances, total = real.copy(), 0.0
    for k in range(count):
        for j in range(count):
            if j != k:
                a, b = 3 * k, 3 * j
                variance = abs(covariance[a, a] + covariance[b, b] - 2 * covariance[a, b])
                spread = math.sqrt(8 * variance + 2 * (0.01 * resolution_s) ** 2)
                later = 0.5 * math.erfc((parameters[j, 0] - parameters[k, 0]) / spread)
                chances[k] *= 1 - real[j] * later
        chances[k] = (chances[k] + 1e-12) * math.sqrt(power[k] / strongest)
        total += chances[k]
    for k in range(count):
        chances[k] /= total
    return chances


@kernel_brief
def in_world(
    azimuth: float, coelevation: float, errors: Floats, to_world: Floats
) -> tuple[float, float, float, float]:
    """World azimuth and co-elevation and their sigmas, from (delay, azimuth, co-elevation)'s."""
    sine, cosine = math.sin(coelevation), math.cos(coelevation)
    east, north = math.cos(azimuth), math.sin(azimuth)
    own = (
        (sine * east, sine * north, cosine),
        (-sine * north, sine * east, 0.0),  # by azimuth
        (cosine * east, cosine * north, -sine),  # by co-elevation
    )
    world = np.zeros((3, 3))
    for vector in range(3):
        for i in range(3):
            for j in range(3):
                world[vector, i] += to_world[i, j] * own[vector][j]
    x, y, z = world[0, 0], world[0, 1], world[0, 2]
    flat = max(x * x + y * y, 1e-18)
    azimuth_variance = coelevation_variance = 0.0
    for i in range(1, 3):
        for j in range(1, 3):
            turn = (x * world[i, 1] - y * world[i, 0]) * (x * world[j, 1] - y * world[j, 0])
            azimuth_variance += errors[i, j] * turn / flat**2
            coelevation_variance += errors[i, j] * world[i, 2] * world[j, 2] / flat
    return (
        math.atan2(y, x),
        math.atan2(math.sqrt(flat), z),
        math.sqrt(azimuth_variance),
        math.sqrt(coelevation_variance),
    )
