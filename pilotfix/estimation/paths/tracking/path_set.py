"""What a tracker makes of one channel estimate."""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers
from pilotfix.core.compiled import kernel_brief
from pilotfix.estimation.algebra.matrices import inner_product


class PathSet(NamedTuple):
    """The paths in one channel estimate. Angles are in the array's frame."""

    parameters: Floats  # (paths, 3): delay, azimuth, co-elevation
    covariance: Floats  # (3 paths, 3 paths), were the model exact
    weights: Complexes  # (paths, polarizations), at the centre of the band
    power: Floats  # (paths,): energy over the noise variance
    needed: Floats  # (paths,): the part of that which no other path could explain
    clutter: float  # what the fit leaves near the first path, over what noise would
    ages: Integers  # (paths,): pilots since its birth
    unexplained: float  # the energy of paths that are not tracked, over the noise variance
    snr: float  # per port and subcarrier
    # These are whitened, and on no particular scale.
    seen: Complexes  # (paths, ports): the whole channel at each path's delay
    signatures: Complexes  # (paths, ports): each path as fitted
    overlaps: Complexes  # (paths or more, paths or more): how much of each is seen at each delay
    beams: Complexes  # (paths × polarizations, ports): the array's response toward each
    unwhitening: Complex64s  # (ports, ports), to multiply rows by

    def heard(self, path: int) -> tuple[list[complex], tuple[float, ...]]:
        """The channel at a path's delay: through a plain beam for each polarisation; and by port,
        as real and imaginary parts of norm one.

        Unlike the path's weights, the beam stays calm when the fit splits one path into two.
        """
        pols = self.weights.shape[1]
        beams, ports = _heard(self.seen, self.beams, self.unwhitening, path, pols)
        return beams.tolist(), tuple(ports.tolist())

    def alone(self, path: int) -> Complexes:
        """The channel at a path's delay without the other paths, shape (ports,)."""
        overlaps = self.overlaps[path, : len(self.power)].copy()
        overlaps[path] = 0
        return np.asarray((self.seen[path] - overlaps @ self.signatures) @ self.unwhitening)


@kernel_brief
def _heard(
    seen: Complexes, beams: Complexes, unwhitening: Complex64s, path: int, pols: int
) -> tuple[Complexes, Floats]:
    outputs, ports, energy = np.empty(pols, np.complex128), np.empty(2 * len(unwhitening)), 0.0
    for pol in range(pols):
        outputs[pol] = inner_product(beams[path * pols + pol], seen[path])
    for port in range(len(unwhitening)):
        value = 0j
        for white in range(len(unwhitening)):
            value += seen[path, white] * unwhitening[white, port]
        ports[2 * port], ports[2 * port + 1] = value.real, value.imag
        energy += (value.conjugate() * value).real
    for n in range(len(ports)):
        ports[n] *= 1 / (math.sqrt(energy) + 1e-300)
    return outputs, ports
