"""What a tracker makes of one channel estimate."""

from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers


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

    def port_values(self, path: int) -> Complexes:
        """The channel at a path's delay, shape (ports,)."""
        return np.asarray(self.seen[path] @ self.unwhitening)

    def alone(self, path: int) -> Complexes:
        """As `port_values`, but without the other paths."""
        overlaps = self.overlaps[path, : len(self.power)].copy()
        overlaps[path] = 0
        return np.asarray((self.seen[path] - overlaps @ self.signatures) @ self.unwhitening)

    def beamformed(self, path: int) -> Complexes:
        """A plain beam's output at a path's delay, shape (polarizations,).

        Unlike the path's weights it stays calm when the fit splits one path into two.
        """
        pols = self.weights.shape[1]
        return np.asarray(self.beams[path * pols : (path + 1) * pols].conj() @ self.seen[path])
