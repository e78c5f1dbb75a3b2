"""Bayesian least squares of a scan on a basis, with the prior learnt from the scan itself.

See docs/calibration-method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pilotfix.calibration.bases import Basis
from pilotfix.calibration.scan import Scan
from pilotfix.core.arrays import Booleans, Complexes, Floats, Integers

_LEAST_NOISE = 1e-9  # of the scan's power: keeps noise-free tables well conditioned
_LEARNING_STEPS = 25


class Design:
    """A basis at given directions: the matrix (directions, columns), which is never formed.

    Directions of one co-elevation and polarisation make a ring and share their profiles.
    """

    def __init__(
        self,
        basis: Basis,
        azimuth: Floats,
        coelevation: Floats,
        polarization: Integers,
        scale: Floats | None = None,
    ) -> None:
        rings, self._ring = np.unique(coelevation + 1j * polarization, return_inverse=True)
        self._profiles = basis.profile_table(rings.real, rings.imag.astype(np.int64))
        self._waves = basis.wave_table(azimuth, polarization)
        if scale is not None:
            self._waves *= scale[:, None]
        self._wave_of = basis.waves
        self._starts = np.searchsorted(basis.waves, np.arange(len(basis.orders) + 1))

    def times(self, weights: Complexes) -> Complexes:
        """The response (directions, ports) for weights (columns, ports)."""
        total = np.zeros((len(self._ring), weights.shape[1]), complex)
        for wave, columns in self._each_wave():
            if weights[columns].any():
                by_ring = self._profiles[:, columns] @ weights[columns]
                total += self._waves[:, wave, None] * by_ring[self._ring]
        return total

    def project(self, values: Complexes) -> Complexes:
        """The transpose times values (directions, ports)."""
        return np.concatenate(
            [
                self._profiles[:, columns].T @ self._ring_sums(wave, values)
                for wave, columns in self._each_wave()
            ]
        )

    def gram_blocks(self) -> list[tuple[Integers, Floats]]:
        """The Gram matrix as independent blocks, each with its columns.

        On an even azimuth grid every wave is a block of its own, which is why spheres fit fast.
        """
        count = self._waves.shape[1]
        overlap = np.array([abs(self._ring_sums(w, self._waves)).max(0) for w in range(count)])
        _, labels = connected_components(overlap > 1e-9)
        blocks = []
        for label in np.unique(labels[overlap.diagonal() > 1e-9]):
            block = np.flatnonzero(labels[self._wave_of] == label)
            profiles, waves = self._profiles[:, block], np.flatnonzero(labels == label)
            tables, local = self._waves[:, waves], np.searchsorted(waves, self._wave_of[block])
            rows = [
                profiles[:, local == index].T @ (profiles * self._ring_sums(wave, tables)[:, local])
                for index, wave in enumerate(waves.tolist())
            ]
            blocks.append((block, np.concatenate(rows)))
        return blocks

    def variance(self, block: Integers, covariance: Floats) -> Floats:
        """The response's variance (directions,) for a covariance of the weights in `block`."""
        waves, starts, local = np.unique(
            self._wave_of[block], return_index=True, return_inverse=True
        )
        profiles, tables = self._profiles[:, block], self._waves[:, waves]
        total = np.zeros(len(self._ring))
        for index in range(len(waves)):
            mixed = profiles[:, local == index] @ covariance[local == index] * profiles
            by_ring = np.add.reduceat(mixed, starts, axis=1)
            total += tables[:, index] * np.einsum("dw,dw->d", by_ring[self._ring], tables)
        return total

    def _each_wave(self) -> Iterator[tuple[int, slice]]:
        return enumerate(map(slice, self._starts[:-1], self._starts[1:]))

    def _ring_sums(self, wave: int, values: np.ndarray) -> np.ndarray:
        count = len(self._ring)
        summing = sparse.csc_array((self._waves[:, wave], self._ring, np.arange(count + 1)))
        return np.asarray(summing @ values)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The weights that a scan and a prior give, and how well they are known."""

    prior: Floats  # (columns,), each weight's variance; zero leaves the column out
    noise: float  # variance of one scan value
    weights: Complexes  # (columns, ports)
    freedom: Floats  # (columns,), degrees of freedom used, summed over ports
    misfit: float  # the residual's energy
    log_evidence: float
    covariances: list[tuple[Integers, Integers, Floats]]  # ports, columns, covariance

    @property
    def risk(self) -> float:
        """The expected error energy against the true response, but for a constant (Mallows)."""
        return self.misfit + 2 * self.noise * float(self.freedom.sum())

    def variance(self, design: Design, directions: int) -> Floats:
        """The response's posterior variance, shape (directions, ports)."""
        total = np.zeros((directions, self.weights.shape[1]))
        for ports, block, covariance in self.covariances:
            total[:, ports] += design.variance(block, covariance)[:, None]
        return total


class Regression:
    """One scan on one basis. Ports that lack the same rows share their Gram matrix."""

    def __init__(self, basis: Basis, scan: Scan) -> None:
        self.basis = basis
        self.design = Design(basis, scan.azimuth, scan.coelevation, scan.polarization)
        present: Booleans = np.isfinite(scan.values)
        values = np.where(present, scan.values, 0)
        weighted = np.asarray(values * scan.trust[:, None], complex)
        self.count, self.energy = int(present.sum()), float(np.vdot(values, weighted).real)
        self._projection = self.design.project(weighted)
        sharing: dict[bytes, list[int]] = {}
        for port, rows in enumerate(present.T):
            sharing.setdefault(rows.tobytes(), []).append(port)
        self._blocks: list[tuple[Integers, Integers, Floats]] = []
        for ports in sharing.values():
            if (rows := present[:, ports[0]]).any():
                places = scan.azimuth[rows], scan.coelevation[rows], scan.polarization[rows]
                design = Design(basis, *places, np.sqrt(scan.trust[rows]))
                self._blocks += [(np.array(ports), *block) for block in design.gram_blocks()]

    @property
    def coupled_share(self) -> float:
        """The share of the columns that must be solved for together."""
        return max(len(block) for _, block, _ in self._blocks) / len(self.basis.waves)

    def solve(self, prior: Floats, noise: float) -> Posterior:
        weights, freedom = np.zeros_like(self._projection), np.zeros(len(prior))
        log_evidence, covariances = -self.count * np.log(noise), []
        for ports, block, gram in self._blocks:
            if not (used := prior[block] > 0).any():
                continue
            columns = block[used]
            scale = np.sqrt(prior[columns] / noise)
            scaled = gram[np.ix_(used, used)] * scale * scale[:, None] + np.eye(len(scale))
            factor = linalg.cholesky(scaled, lower=True, check_finite=False)
            place = np.ix_(columns, ports)
            right = (self._projection[place] * scale[:, None]).view(float)
            solved = linalg.cho_solve((factor, True), right, check_finite=False)
            weights[place] = np.ascontiguousarray(solved).view(complex) * scale[:, None]
            inverse, _ = linalg.lapack.dpotri(factor, lower=True)
            inverse += np.tril(inverse, -1).T
            freedom[columns] += len(ports) * (1 - inverse.diagonal())
            log_evidence -= len(ports) * 2 * np.log(factor.diagonal()).sum()
            covariances.append((ports, columns, inverse * (noise * scale) * scale[:, None]))
        unexplained = self.energy - np.vdot(self._projection, weights).real
        misfit = max(unexplained - noise * _surprise(weights, prior).sum(), 0.0)
        log_evidence -= unexplained / noise
        return Posterior(prior, noise, weights, freedom, misfit, log_evidence, covariances)

    def learn(self) -> Posterior:
        """The posterior for the noise and the prior that make the scan most likely (MacKay).

        The prior is a product of three factors: by degree, by order and by kind.
        """
        power, basis = self.energy / self.count, self.basis
        posterior = self.solve(np.full(len(basis.waves), power / len(basis.waves)), power / 100)
        for _ in range(_LEARNING_STEPS):
            surprise, prior = _surprise(posterior.weights, posterior.prior), posterior.prior
            for labels in (basis.degrees, basis.column_orders, basis.kinds):
                freedom = np.maximum(np.bincount(labels, posterior.freedom), 1e-12)
                change = np.clip(np.bincount(labels, surprise) / freedom, 1e-2, 1e2)[labels]
                surprise, prior = surprise / change, prior * change
            spare = max(self.count - posterior.freedom.sum(), 1.0)
            noise = max(posterior.misfit / spare, _LEAST_NOISE * power)
            # Weights much larger than the response would cancel inside a sector and ruin rounding.
            prior = np.clip(prior, 1e-6 * noise / self.count, 10 * power)
            before, posterior = posterior, self.solve(prior, noise)
            if abs(posterior.log_evidence - before.log_evidence) < 1e-3 * posterior.freedom.sum():
                break
        return posterior


def _surprise(weights: Complexes, prior: Floats) -> Floats:
    """Each column's weight energy over its prior variance, shape (columns,)."""
    return np.asarray((abs(weights) ** 2).sum(1) / np.where(prior > 0, prior, 1))
