"""The concentrated likelihood of K paths, its score and its Fisher information.

Every column of the article's B, and every derivative of one, is an array vector ⊗ a frequency
vector. So each inner product is the product of two small ones, and B is never formed. See
docs/theory.md, equations 4 and 5. A path's parameters are (delay, azimuth, co-elevation).
"""

from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers
from pilotfix.core.compiled import inner, inner_allocating, kernel
from pilotfix.core.matrices import inner_product, inner_products, inverse
from pilotfix.core.products import conjugate_product, product
from pilotfix.estimation.paths.tracking.steering import array_parts, frequency_parts


class Problem(NamedTuple):
    """One channel estimate in white noise, and the model to fit to it."""

    values: Complexes  # (subcarriers, ports)
    energy: float  # of the values
    series: Complex64s  # the array, from `hartley_series`
    slots: Integers  # (subcarriers,): each one's place on the comb
    omega: float  # rad/s from one slot to the next
    gain: Floats  # (subcarriers,)
    ridge: float  # keeps the weights finite when columns of B coincide


class Fit(NamedTuple):
    """The likelihood at one set of paths, for noise of unit variance."""

    cost: float  # the energy left over
    score: Floats  # (3 paths,)
    information: Floats  # (3 paths, 3 paths)
    weights: Complexes  # (paths, polarizations)
    signatures: Complexes  # (paths, ports): each path's array response times its weights
    tones: Complexes  # (subcarriers, 2 paths): their frequency responses, and the derivatives
    overlaps: Complexes  # (2 paths, 2 paths): inner products of those
    energies: Floats  # (paths,)
    needed: Floats  # (paths,): the energy that no other path could explain instead
    basis: Complexes  # (paths × polarizations, ports): the array's responses
    seen: Complexes  # (paths, ports): the values times each path's tone, conjugated


@inner_allocating
def evaluate(problem: Problem, paths: Floats) -> Fit:
    """The article's score and observed information at `paths`, shape (paths, 3)."""
    count, ports = len(paths), problem.values.shape[1]
    array = array_parts(problem.series, paths)
    frequency = frequency_parts(problem.slots, problem.omega, problem.gain, paths)
    frequency_gram = conjugate_product(frequency.T, frequency)
    projected = conjugate_product(frequency.T, problem.values)
    basis = array[:, 0].copy().reshape(-1, ports)
    weights, gram_inverse, explained = _weights(basis, frequency_gram, projected, problem.ridge)

    # The array part of each path, and of its derivatives by azimuth and co-elevation.
    weighted = np.zeros((count, 3, ports), np.complex128)
    for path in range(count):
        for part in range(3):
            for pol in range(array.shape[2]):
                _add(weights[path, pol], array[path, part, pol], weighted[path, part])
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
        needed[path] = _needed(weights[path], gram_inverse, path)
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


@kernel
def leftover(values: Complexes, signatures: Complexes, tones: Complexes) -> Complex64s:
    """A Problem's values less a Fit's paths, shape (ports, subcarriers)."""
    subcarriers, ports = values.shape
    paths = product(tones[:, : len(signatures)], signatures)
    residual = np.empty((ports, subcarriers), np.complex64)
    for column in range(subcarriers):
        for port in range(ports):
            residual[port, column] = values[column, port] - paths[column, port]
    return residual


@kernel
def widened(values: Complex64s) -> tuple[Complexes, float]:
    """A channel (ports, subcarriers) as a Problem holds it, and its energy."""
    ports, subcarriers = values.shape
    wide = np.empty((subcarriers, ports), np.complex128)
    for column in range(subcarriers):
        for port in range(ports):
            wide[column, port] = values[port, column]
    flat = wide.reshape(-1).view(np.float64)
    return wide, np.dot(flat, flat)


@inner
def _add(factor: complex, vector: Complexes, total: Complexes) -> None:
    for n in range(len(total)):
        total[n] += factor * vector[n]


@inner_allocating
def _weights(
    basis: Complexes, frequency_gram: Complexes, projected: Complexes, ridge: float
) -> tuple[Complexes, Complexes, float]:
    """The least-squares weights, the inverse of BᴴB, and the energy that the paths explain."""
    size, count = len(basis), len(projected) // 2
    pols = size // count
    gram, matched = inner_products(basis, basis), np.empty(size, np.complex128)
    for i in range(size):
        matched[i] = inner_product(basis[i], projected[i // pols])
        _scale_by_path(gram[i], frequency_gram[i // pols, :count])
        gram[i, i] = gram[i, i].real + ridge
    gram_inverse = inverse(gram)
    weights = np.zeros(size, np.complex128)
    for i in range(size):
        for j in range(size):
            weights[i] += gram_inverse[i, j] * matched[j]
    return weights.reshape(count, pols), gram_inverse, inner_product(matched, weights).real


@inner
def _scale_by_path(row: Complexes, factors: Complexes) -> None:
    """`row` has an entry for each path and polarisation."""
    pols = len(row) // len(factors)
    for path in range(len(factors)):
        for pol in range(pols):
            row[path * pols + pol] *= factors[path]


@inner_allocating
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
    derivatives = weighted.reshape(3 * count, ports)
    among, across = inner_products(derivatives, derivatives), inner_products(derivatives, basis)
    score = np.zeros(3 * count)
    tone = np.empty(3 * count, np.int64)  # the frequency vector of each derivative
    pull = np.empty((3 * count, pols), np.complex128)  # ∂Bᴴ r
    for d in range(3 * count):
        path, part = d // 3, d % 3
        tone[d] = count + path if part == 0 else path
        for pol in range(pols):
            pull[d, pol] = inner_product(array[path, part, pol], residual[tone[d]])
            score[d] += 2 * (weights[path, pol].conjugate() * pull[d, pol]).real
        _scale_by_path(across[d], frequency_gram[tone[d], :count])
    # This is the conjugate of the term, but only its real part counts.
    absorbed = inner_products(across, product(across, gram_inverse))
    information = np.empty((3 * count, 3 * count))
    for d in range(3 * count):
        for e in range(d + 1):
            total = among[d, e] * frequency_gram[tone[d], tone[e]] - absorbed[d, e]
            for p in range(pols):
                for q in range(pols):
                    coupling = gram_inverse[d // 3 * pols + p, e // 3 * pols + q]
                    total += pull[d, p].conjugate() * coupling * pull[e, q]
            information[d, e] = information[e, d] = 2 * total.real
    return score, information


@inner_allocating
def _needed(weights: Complexes, gram_inverse: Complexes, path: int) -> float:
    pols = len(weights)
    block = gram_inverse[path * pols : (path + 1) * pols, path * pols : (path + 1) * pols]
    precision, total = inverse(block.copy()), 0.0
    for p in range(pols):
        for q in range(pols):
            total += (weights[p].conjugate() * precision[p, q] * weights[q]).real
    return total
