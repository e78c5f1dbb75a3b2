"""A basis at the directions of a scan, as a matrix that is never formed."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pilotfix.calibration.fit.bases import Basis
from pilotfix.core.arrays import Complexes, Floats, Integers


class Design:
    """The matrix (directions, columns).

    Directions of one co-elevation and polarisation make a ring and share their profiles, so every
    product is a sum round each ring followed by a small matrix product.
    """

    def __init__(
        self, basis: Basis, azimuth: Floats, coelevation: Floats, polarization: Integers
    ) -> None:
        rings, self._ring = np.unique(coelevation + 1j * polarization, return_inverse=True)
        self._profiles = basis.profile_table(rings.real, rings.imag.astype(np.int64))
        self._waves = basis.wave_table(azimuth, polarization)
        self._wave_of = basis.waves

    def __len__(self) -> int:
        return len(self._ring)

    def times(self, weights: Complexes) -> Complexes:
        """The response (directions, ports) for weights (columns, ports)."""
        used = np.flatnonzero(weights.any(1))
        waves, starts = np.unique(self._wave_of[used], return_index=True)
        parts, tables = weights[used].view(float), self._waves[waves]
        total = np.empty((len(self), parts.shape[1]))
        for profile, rows in self._each_ring():
            total[rows] = tables[:, rows].T @ np.add.reduceat(profile[used, None] * parts, starts)
        return total.view(complex)

    def project(self, values: Complexes) -> Complexes:
        """The transpose times values (directions, ports)."""
        parts = np.ascontiguousarray(values).view(float)
        total = np.zeros((len(self._wave_of), parts.shape[1]))
        for profile, rows in self._each_ring():
            total += profile[:, None] * (self._waves[:, rows] @ parts[rows])[self._wave_of]
        return total.view(complex)

    def gram_blocks(self, trust: Floats) -> list[tuple[Integers, Floats]]:
        """The Gram matrix for weighted directions, as independent blocks with their columns.

        On an even azimuth grid every wave is a block of its own, which is why spheres fit fast.
        """
        # Waves that overlap on any ring overlap in a sum of the rings with unrelated factors.
        factors = np.random.default_rng(0).uniform(1, 2, len(self._profiles))
        scaled = self._waves * np.sqrt(trust * factors[self._ring])
        overlaps = abs(scaled @ scaled.T) > 1e-8
        _, labels = connected_components(overlaps)
        blocks = []
        for label in np.unique(labels[overlaps.diagonal()]):
            block, waves = (np.flatnonzero(x == label) for x in (labels[self._wave_of], labels))
            profiles, local = self._profiles[:, block], np.searchsorted(waves, self._wave_of[block])
            weighted = np.ascontiguousarray((self._waves[waves] * trust).T)
            rows = [
                profiles[:, local == index].T
                @ (profiles * self._ring_sums(wave, weighted)[:, local])
                for index, wave in enumerate(waves.tolist())
            ]
            blocks.append((block, np.concatenate(rows)))
        return blocks

    def variance(self, block: Integers, covariance: Floats) -> Floats:
        """The response's variance (directions,) for a covariance of the weights in `block`."""
        waves, starts, local = np.unique(
            self._wave_of[block], return_index=True, return_inverse=True
        )
        profiles, tables = self._profiles[:, block], self._waves[waves]
        total = np.zeros(len(self))
        for index in range(len(waves)):
            mixed = profiles[:, local == index] @ covariance[local == index] * profiles
            by_ring = np.add.reduceat(mixed, starts, axis=1)
            total += tables[index] * np.einsum("dw,wd->d", by_ring[self._ring], tables)
        return total

    def _each_ring(self) -> Iterator[tuple[Floats, Integers]]:
        rows = np.split(np.argsort(self._ring, kind="stable"), np.cumsum(np.bincount(self._ring)))
        return zip(self._profiles, rows, strict=False)

    def _ring_sums(self, wave: int, values: Floats) -> Floats:
        """Each ring's sum of the wave times values (directions, n), shape (rings, n)."""
        summing = sparse.csc_array((self._waves[wave], self._ring, np.arange(len(self) + 1)))
        return np.asarray(summing @ values)
