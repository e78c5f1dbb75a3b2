"""The concentrated likelihood of K paths, its score and its Fisher information.

Every column of the article's B, and every derivative of one, is an array vector ⊗ a frequency
vector. So each inner product is the product of two small ones, and B is never formed. See
docs/theory.md, equations 4 and 5. A path's parameters are (delay, azimuth, co-elevation).
"""

from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers
from pilotfix.core.compiled import inlined, inner
from pilotfix.estimation.algebra.matrices import inner_product, inner_products, inverse
from pilotfix.estimation.algebra.products import product
from pilotfix.estimation.paths.tracking.folding import frequency_overlaps, frequency_parts
from pilotfix.estimation.paths.tracking.steering import array_parts


class Problem(NamedTuple):
    """One channel estimate in white noise, and the model to fit to it."""

    values: Complexes  # (2 pairs, ports): this and the next two are from `fold`
    powers: Floats  # (pairs, 2)
    energy: float
    series: Complex64s  # the array, from `hartley_series`
    distances: Integers  # (pairs,): of the subcarriers from the band's middle
    omega: float  # rad/s for a distance of one
    ridge: float  # keeps the weights finite when columns of B coincide


class Fit(NamedTuple):
    """The likelihood at one set of paths, for noise of unit variance."""

    cost: float  # the energy left over
    score: Floats  # (3 paths,)
    information: Floats  # (3 paths, 3 paths)
    weights: Complexes  # (paths, polarizations)
    signatures: Complexes  # (paths, ports): each path's array response times its weights
    tones: Floats  # (2 pairs, 2 paths): their folded frequency responses, and the derivatives
    overlaps: Complexes  # (2 paths, 2 paths): inner products of those
    energies: Floats  # (paths,)
    needed: Floats  # (paths,): the energy that no other path could explain instead
    basis: Complexes  # (paths × polarizations, ports): the array's responses
    seen: Complexes  # (paths, ports): the values times each path's tone, conjugated


@inner
def evaluate(problem: Problem, paths: Floats) -> Fit:
    """The article's score and observed information at `paths`, shape (paths, 3)."""
    count, ports = len(paths), problem.values.shape[1]
    array = array_parts(problem.series, paths)
    frequency = frequency_parts(problem.distances, problem.omega, paths)
    frequency_gram = frequency_overlaps(frequency, problem.powers)
    projected = product(frequency.T, problem.values)
    basis = array[:, 0].copy().reshape(-1, ports)
    weights, gram_inverse, explained = _weights(basis, frequency_gram, projected, problem.ridge)

    weighted = np.zeros((count, 3, ports), np.complex128)
    _weigh(array, weights, weighted)
    signatures = weighted[:, 0].copy()
    residual = product(frequency_gram[:, :count], signatures)
    for row in range(2 * count):  # the residual matrix times each frequency vector
        for port in range(ports):
            residual[row, port] = projected[row, port] - residual[row, port]

    score, information = _slopes(
        array, basis, weights, weighted, frequency_gram, residual, gram_inverse
    )
    energies, needed = np.empty(count), np.empty(count)
    for path in range(count):
        needed[path] = _needed(weights, gram_inverse, path)
        tone_energy = frequency_gram[path, path].real
        energies[path] = inner_product(signatures[path], signatures[path]).real * tone_energy
    cost = problem.energy - explained
    return Fit(
        cost,
        score,
        information,
        weights,
        signatures,
        frequency,
        frequency_gram,
        energies,
        needed,
        basis,
        projected[:count],
    )


@inlined
def _weigh(array: Complexes, weights: Complexes, total: Complexes) -> None:
    """Add up the array part of each path, and of its derivatives by azimuth and co-elevation."""
    count, _, pols, ports = array.shape
    for path in range(count):
        for part in range(3):
            for pol in range(pols):
                weight, row, sums = weights[path, pol], array[path, part, pol], total[path, part]
                for port in range(ports):
                    sums[port] += weight * row[port]


@inlined
def _weights(
    basis: Complexes, frequency_gram: Complexes, projected: Complexes, ridge: float
) -> tuple[Complexes, Complexes, float]:
    """The least-squares weights, the inverse of BᴴB, and the energy that the paths explain."""
    size, count = len(basis), len(projected) // 2
    pols = size // count
    gram, matched = inner_products(basis, basis), np.zeros(size, np.complex128)
    for i in range(size):
        own = i // pols
        for port in range(basis.shape[1]):
            matched[i] += basis[i, port].conjugate() * projected[own, port]
        for path in range(count):
            for pol in range(pols):
                gram[i, path * pols + pol] *= frequency_gram[own, path]
        gram[i, i] = gram[i, i].real + ridge
    gram_inverse = inverse(gram)
    weights = np.zeros(size, np.complex128)
    for j in range(size):
        for i in range(size):
            weights[i] += gram_inverse[i, j] * matched[j]
    return weights.reshape(count, pols), gram_inverse, inner_product(matched, weights).real


@inlined
def _slopes(
    array: Complexes,
    basis: Complexes,
    weights: Complexes,
    weighted: Complexes,
    frequency_gram: Complexes,
    residual: Complexes,
    gram_inverse: Complexes,
) -> tuple[Floats, Floats]:
    """The score and the information, from the derivative of the projected residual."""
    count, _, pols, ports = array.shape
    size = 3 * count
    derivatives = weighted.reshape(size, ports)
    among, across = inner_products(derivatives, derivatives), inner_products(derivatives, basis)
    tone = np.empty(size, np.uint64)  # the frequency vector of each derivative
    score, pull = np.zeros(size), np.empty((size, pols), np.complex128)  # ∂Bᴴ r
    pulled = np.zeros((size, len(basis)), np.complex128)  # its conjugate times (BᴴB)⁻¹
    for d in range(size):
        path, part = d // 3, d % 3
        tone[d] = row = count + path if part == 0 else path
        for pol in range(pols):
            total = 0j
            for port in range(ports):
                total += array[path, part, pol, port].conjugate() * residual[row, port]
            pull[d, pol] = total
            score[d] += 2 * (weights[path, pol].conjugate() * total).real
            for column in range(len(basis)):
                pulled[d, column] += total.conjugate() * gram_inverse[path * pols + pol, column]
            for other in range(count):
                across[d, other * pols + pol] *= frequency_gram[row, other]
    # This is the conjugate of the term, but only its real part counts.
    absorbed = inner_products(across, product(across, gram_inverse))
    information = np.empty((size, size))
    for e in range(size):
        first = e // 3 * pols
        for d in range(e, size):
            total = among[d, e] * frequency_gram[tone[d], tone[e]] - absorbed[d, e]
            for pol in range(pols):
                total += pulled[d, first + pol] * pull[e, pol]
            information[d, e] = information[e, d] = 2 * total.real
    return score, information


@inlined
def _needed(weights: Complexes, gram_inverse: Complexes, path: int) -> float:
    """γᴴ C⁻¹ γ, with C the path's block of (BᴴB)⁻¹, for one polarisation or two."""
    n = path * weights.shape[1]
    first, variance = weights[path, 0], max(gram_inverse[n, n].real, 1e-300)
    total = (first.real**2 + first.imag**2) / variance
    if weights.shape[1] == 2:
        slope, own = gram_inverse[n + 1, n] / variance, gram_inverse[n + 1, n + 1].real
        rest = weights[path, 1] - slope * first
        left = own - (slope * gram_inverse[n, n + 1]).real
        total += (rest.real**2 + rest.imag**2) / max(left, 1e-14 * own, 1e-300)
    return float(total)
