"""Bayesian least squares of a scan on a basis, with the prior learnt from the scan itself.

See docs/calibration-method.md.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pilotfix.calibration.fit.bases import Basis
from pilotfix.calibration.fit.design import Design
from pilotfix.calibration.scans.scan import Scan
from pilotfix.core.arrays import Booleans, Complexes, Floats, Integers

_LEAST_NOISE = 1e-9  # of the scan's power: keeps noise-free tables well conditioned
_LEARNING_STEPS = 25


@dataclass(frozen=True, eq=False)
class Posterior:
    """The weights that a scan and a prior give, and how well they are known."""

    prior: Floats  # (columns,), each weight's variance; zero leaves the column out
    noise: float  # variance of one scan value
    weights: Complexes  # (columns, ports)
    freedom: Floats  # (columns,), degrees of freedom used, summed over ports
    misfit: float  # the residual's energy
    log_evidence: float
    roots: list[tuple[Integers, Integers, Floats]]  # ports, columns and R; their covariance is RᵀR

    @property
    def risk(self) -> float:
        """The expected error energy against the true response, but for a constant (Mallows)."""
        return self.misfit + 2 * self.noise * float(self.freedom.sum())

    def variance(self, design: Design) -> Floats:
        """The response's posterior variance, shape (directions, ports)."""
        total = np.zeros((len(design), self.weights.shape[1]))
        for ports, block, root in self.roots:
            total[:, ports] += design.variance(block, root.T @ root)[:, None]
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
        self._blocks = [
            (np.array(ports), block, gram, self._projection[block[:, None], ports].view(float))
            for ports in sharing.values()
            for block, gram in self.design.gram_blocks(scan.trust * present[:, ports[0]])
        ]

    @property
    def coupled_share(self) -> float:
        """The share of the columns that must be solved for together."""
        return max(len(block) for _, block, _, _ in self._blocks) / len(self.basis.waves)

    def solve(self, prior: Floats, noise: float) -> Posterior:
        weights, freedom = np.zeros_like(self._projection), np.zeros(len(prior))
        log_evidence, roots = -self.count * np.log(noise), []
        for ports, columns, gram, right in self._blocks:
            if not (used := prior[columns] > 0).any():
                continue
            if not used.all():
                columns, gram, right = columns[used], gram[used][:, used], right[used]
            # Scaled by the prior, the matrix has no eigenvalue under one.
            scale = np.sqrt(prior[columns] / noise)[:, None]
            factor, _ = lapack.dpotrf(gram * scale * scale.T + np.eye(len(scale)), lower=True)
            solved, _ = lapack.dpotrs(factor, right * scale, lower=True)
            weights[columns[:, None], ports] = np.ascontiguousarray(solved * scale).view(complex)
            root, _ = lapack.dtrtri(factor, lower=True)
            freedom[columns] += len(ports) * (1 - np.einsum("ij,ij->j", root, root))
            log_evidence -= len(ports) * 2 * np.log(factor.diagonal()).sum()
            roots.append((ports, columns, root * (math.sqrt(noise) * scale.T)))
        unexplained = self.energy - np.vdot(self._projection, weights).real
        misfit = max(unexplained - noise * _surprise(weights, prior).sum(), 0.0)
        log_evidence -= unexplained / noise
        return Posterior(prior, noise, weights, freedom, misfit, log_evidence, roots)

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
