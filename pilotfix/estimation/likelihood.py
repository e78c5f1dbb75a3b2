"""The concentrated likelihood of K paths, its score and its Fisher information.

Every column of the article's B, and every derivative of one, is an array vector ⊗ a frequency
vector. So each inner product is the product of two small ones, and B is never formed. See
docs/theory.md, "The DoA/ToA EKF". A path's parameters are (delay, azimuth, co-elevation).
"""

import cmath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers
from pilotfix.core.compiled import inner, inner_allocating


class Problem(NamedTuple):
    """One channel estimate in white noise, and the model to fit to it."""

    values: Complexes  # (ports, subcarriers)
    energy: float  # of the values
    eadf: Complex64s  # (polarizations, ports, co-elevation modes, azimuth modes)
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
    tones: Complexes  # (paths, subcarriers): each path's frequency response
    energies: Floats  # (paths,)
    needed: Floats  # (paths,): the energy that no other path could explain instead


@inner_allocating
def inverse(matrix: NDArray[Any]) -> NDArray[Any]:
    """Of a positive definite matrix. Faster than LAPACK at these sizes, and it never raises."""
    work = matrix.copy()
    for pivot in range(len(work)):
        scale = 1 / max(work[pivot, pivot].real, 1e-14 * matrix[pivot, pivot].real, 1e-300)
        work[pivot, pivot] = 1
        source = work[pivot].copy()
        for column in range(len(work)):
            source[column] *= scale
        for row in range(len(work)):
            factor, target = work[row, pivot], work[row]
            target[pivot] = 0
            for column in range(len(work)):
                target[column] -= factor * source[column]
        for column in range(len(work)):
            work[pivot, column] = source[column]
    return work


@inner_allocating
def frequency_parts(problem: Problem, paths: Floats) -> Complexes:
    """Conjugated: rows k and K + k are path k's frequency response and its derivative."""
    slots, count = problem.slots, len(paths)
    parts = np.empty((2 * count, len(slots)), np.complex128)
    middle = slots[-1] / 2
    for path in range(count):
        turn = problem.omega * paths[path, 0]
        step, phasor = cmath.exp(1j * turn), 0j
        for n in range(len(slots)):
            if n > 0 and slots[n] == slots[n - 1] + 1:
                phasor *= step
            else:
                phasor = cmath.exp(1j * turn * (slots[n] - middle))
            real, imag = problem.gain[n] * phasor.real, problem.gain[n] * phasor.imag
            slope = problem.omega * (slots[n] - middle)
            parts[path, n] = complex(real, imag)
            parts[count + path, n] = complex(-slope * imag, slope * real)
    return parts


@inner_allocating
def array_parts(eadf: Complex64s, paths: Floats) -> Complexes:
    """The response and its derivatives by azimuth and co-elevation: (paths, 3, pols, ports)."""
    polarizations, ports, rows, columns = eadf.shape
    count = len(paths)
    harmonics = np.empty((3 * count, rows * columns), np.complex64)
    around = np.empty(columns, np.complex64)
    for path in range(count):
        plain, by_azimuth, by_coelevation = (
            harmonics[3 * path],
            harmonics[3 * path + 1],
            harmonics[3 * path + 2],
        )
        step, phasor = (
            cmath.exp(1j * paths[path, 1]),
            cmath.exp(-1j * paths[path, 1] * (columns // 2)),
        )
        for column in range(columns):
            around[column] = phasor
            phasor *= step
        step, phasor = cmath.exp(1j * paths[path, 2]), cmath.exp(-1j * paths[path, 2] * (rows // 2))
        for row in range(rows):
            down, m = np.complex64(phasor), np.float32(row - rows // 2)
            for column in range(columns):
                value, k = down * around[column], np.float32(column - columns // 2)
                plain[row * columns + column] = value
                by_azimuth[row * columns + column] = complex(-k * value.imag, k * value.real)
                by_coelevation[row * columns + column] = complex(-m * value.imag, m * value.real)
            phasor *= step
    products = np.dot(harmonics, eadf.reshape(polarizations * ports, rows * columns).T).ravel()
    parts = np.empty(len(products), np.complex128)
    for n in range(len(parts)):
        parts[n] = products[n]
    return parts.reshape(count, 3, polarizations, ports)


@inner_allocating
def conjugated(matrix: Complexes) -> Complexes:
    """As numpy.conj, which takes Numba a second to compile at every use."""
    result = np.empty(matrix.shape, np.complex128)
    for row in range(len(matrix)):
        for column in range(matrix.shape[1]):
            result[row, column] = matrix[row, column].conjugate()
    return result


@inner
def _dot(left: Complexes, right: Complexes) -> complex:
    total = 0j
    for n in range(len(left)):
        total += left[n].conjugate() * right[n]
    return total


@inner_allocating
def evaluate(problem: Problem, paths: Floats) -> Fit:
    """The article's score and observed information at `paths`, shape (paths, 3)."""
    count = len(paths)
    array = array_parts(problem.eadf, paths)
    frequency = frequency_parts(problem, paths)
    tones = conjugated(frequency)
    frequency_gram = np.dot(frequency, tones.T)
    projected = np.dot(frequency, problem.values.T)  # (2 paths, ports)
    weights, gram_inverse, explained = _weights(array, frequency_gram, projected, problem.ridge)

    # The array part of each path, and of its derivatives by azimuth and co-elevation.
    weighted = np.zeros((count, 3, array.shape[3]), np.complex128)
    signatures = np.empty((count, array.shape[3]), np.complex128)
    for path in range(count):
        for port in range(array.shape[3]):
            for part in range(3):
                for pol in range(array.shape[2]):
                    weighted[path, part, port] += array[path, part, pol, port] * weights[path, pol]
            signatures[path, port] = weighted[path, 0, port]
    residual = projected  # the residual matrix times each frequency vector
    for row in range(2 * count):
        for path in range(count):
            for port in range(array.shape[3]):
                residual[row, port] -= frequency_gram[row, path] * signatures[path, port]

    score, information = _slopes(array, weighted, frequency_gram, residual, gram_inverse)
    energies, needed = np.empty(count), np.empty(count)
    for path in range(count):
        needed[path] = _needed(weights[path], gram_inverse, path)
        tone_energy = frequency_gram[path, path].real
        energies[path] = _dot(signatures[path], signatures[path]).real * tone_energy
    cost = problem.energy - explained
    return Fit(cost, score, information, weights, signatures, tones[:count], energies, needed)


@inner_allocating
def _weights(
    array: Complexes, frequency_gram: Complexes, projected: Complexes, ridge: float
) -> tuple[Complexes, Complexes, float]:
    """The least-squares weights, the inverse of BᴴB, and the energy that the paths explain."""
    count, _, pols, _ = array.shape
    size = count * pols
    gram, matched = np.empty((size, size), np.complex128), np.empty(size, np.complex128)
    for i in range(size):
        column = array[i // pols, 0, i % pols]
        matched[i] = _dot(column, projected[i // pols])
        for j in range(i + 1):
            product = _dot(column, array[j // pols, 0, j % pols])
            gram[i, j] = product * frequency_gram[i // pols, j // pols]
            gram[j, i] = gram[i, j].conjugate()
        gram[i, i] = gram[i, i].real + ridge
    gram_inverse = inverse(gram)
    weights = np.zeros(size, np.complex128)
    for i in range(size):
        for j in range(size):
            weights[i] += gram_inverse[i, j] * matched[j]
    return weights.reshape(count, pols), gram_inverse, _dot(matched, weights).real


@inner_allocating
def _slopes(
    array: Complexes,
    weighted: Complexes,
    frequency_gram: Complexes,
    residual: Complexes,
    gram_inverse: Complexes,
) -> tuple[Floats, Floats]:
    """The score and the information, from the derivative of the projected residual."""
    count, _, pols, ports = array.shape
    derivatives = weighted.reshape(3 * count, ports)
    basis = np.empty((count * pols, ports), np.complex128)
    for i in range(count * pols):
        for port in range(ports):
            basis[i, port] = array[i // pols, 0, i % pols, port]
    left = conjugated(derivatives)
    among, across = np.dot(left, derivatives.T), np.dot(left, basis.T)
    score = np.empty(3 * count)
    tone = np.empty(3 * count, np.int64)  # the frequency vector of each derivative
    pull = np.empty((3 * count, pols), np.complex128)  # ∂Bᴴ r
    for d in range(3 * count):
        path, part = d // 3, d % 3
        tone[d] = count + path if part == 0 else path
        score[d] = 2 * _dot(derivatives[d], residual[tone[d]]).real
        for pol in range(pols):
            pull[d, pol] = _dot(array[path, part, pol], residual[tone[d]])
        for i in range(count * pols):
            across[d, i] *= frequency_gram[tone[d], i // pols]
    # The inverse is Hermitian. Written so, every product here is one kind of call to compile.
    absorbed = np.dot(np.dot(across, conjugated(gram_inverse).T), conjugated(across).T)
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
