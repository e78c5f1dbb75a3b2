"""Chosen bins of a discrete Fourier transform, for many columns at once.

With W = exp(−j2π/N), bin k is Σ x[n] Wᵏⁿ. All bins of one class k mod L follow from the same N/L
partial sums. Each stage splits every class in four, as in an FFT. The stages stop once it is
cheaper to add up what is left for the wanted bins alone.

A radio's ports lie side by side, so every loop here is a long one over plain floats. SciPy has to
gather a few columns at a time, which is slower unless most bins are wanted.
"""

import numpy as np

from pilotfix.core.arrays import Complex64s, Integers, Singles
from pilotfix.core.compiled import inlined, inner, kernel

_MOST_TERMS = 16  # in all the last sums, over the size: beyond this a whole FFT is faster
_ABREAST = 4  # columns are transposed together, or a power of two of them would thrash the cache


class Transform:
    """Of this size, at these bins. Negated bins give the inverse transform, times the size."""

    def __init__(self, size: int, bins: Integers) -> None:
        self._size, self._bins = size, bins % size
        # In the order in which their sums lie. A lone factor of two is cheapest to take first.
        classes = np.arange(2 if _is_twice_a_power_of_four(size & -size) else 1)
        while (terms := size // len(classes)) % 4 == 0 and 3 * terms * len(bins) > 4 * size:
            classes = (classes[:, None] + len(classes) * np.arange(4)).ravel()
        self._tables: tuple[Complex64s, Integers, Integers, Complex64s] | None = None
        if terms * len(bins) <= _MOST_TERMS * size:
            powers = np.exp(-2j * np.pi / size * np.arange(size)).astype(np.complex64)
            weights = powers[np.outer(bins, np.arange(terms)) % size]
            places = np.argsort(classes)[bins % len(classes)]
            self._tables = powers, classes, places, weights

    def __call__(self, real: Singles, imag: Singles) -> Complex64s:
        """Two planes (size, columns), C-contiguous and overwritten, to shape (columns, bins)."""
        assert real.shape == imag.shape and len(real) == self._size
        if self._tables is None:
            return np.ascontiguousarray(np.fft.fft(real + 1j * imag, axis=0)[self._bins].T)
        return _transform(real, imag, *self._tables)


def padded_spectrum(values: Complex64s, size: int, axis: int) -> Complex64s:
    """All bins, by NumPy, with the energy kept. SciPy's FFT is no faster, and slow to import."""
    shape = list(values.shape)
    shape[axis] = size - shape[axis]
    # If NumPy does the padding, or has no norm to apply, it takes twice as long.
    if shape[axis]:
        values = np.concatenate([values, np.zeros(shape, np.complex64)], axis)
    return np.asarray(np.fft.fft(values, axis=axis, norm="ortho"), np.complex64)


def smooth_size(least: int) -> int:
    """The next size with no prime factor over 11, as NumPy's FFT likes it."""
    while (2 * 3 * 5 * 7 * 11) ** least.bit_length() % least:
        least += 1
    return least


@kernel
def _transform(
    real: Singles,
    imag: Singles,
    powers: Complex64s,  # (size,): of W
    classes: Integers,  # after the last stage
    places: Integers,  # (bins,): of each one's class
    weights: Complex64s,  # (bins, terms): in its last sum
) -> Complex64s:
    columns, reals, imags = real.shape[1], real.reshape(-1), imag.reshape(-1)
    _stages(reals, imags, powers, classes)
    summed = len(classes) < len(powers)
    if summed:
        sums = np.zeros((2, len(places), columns), np.float32)
        _last_sums(reals, imags, places, weights, sums)
        real, imag = sums[0], sums[1]
    spectra = np.empty((columns, len(places)), np.complex64)
    for first in range(0, columns, _ABREAST):
        some = spectra[first : first + _ABREAST]
        for n in range(len(places)):
            row = np.uint64(n if summed else places[n])
            reals, imags = real[row, first:], imag[row, first:]
            for column in range(_ABREAST):
                if column < len(some):
                    some[column, n] = complex(reals[column], imags[column])
    return spectra


@inner
def _is_twice_a_power_of_four(power_of_two: int) -> bool:
    return power_of_two % 3 == 2


@inlined
def _stages(real: Singles, imag: Singles, powers: Complex64s, classes: Integers) -> None:
    count = 1
    if _is_twice_a_power_of_four(len(classes)):
        _halve(real)
        _halve(imag)
        count = 2
    while count < len(classes):
        length = len(real) // count
        for place in range(count):
            turn = classes[place * (len(classes) // count)] * (len(powers) // count // 4)
            _split(real[place * length :], imag[place * length :], length // 4, powers, turn)
        count *= 4


@inner
def _halve(plane: Singles) -> None:
    later = plane[len(plane) // 2 :]
    for n in range(len(later)):
        plane[n], later[n] = plane[n] + later[n], plane[n] - later[n]


@inlined
def _split(real: Singles, imag: Singles, quarter: int, powers: Complex64s, turn: int) -> None:
    """Radix-4 butterflies in place, on the first four stretches of this length."""
    r1, r2, r3 = real[quarter:], real[2 * quarter :], real[3 * quarter :]
    i1, i2, i3 = imag[quarter:], imag[2 * quarter :], imag[3 * quarter :]
    w1, w2, w3 = powers[turn], powers[2 * turn], powers[3 * turn]
    for n in range(quarter):
        a, b = complex(real[n], imag[n]), complex(r1[n], i1[n]) * w1
        c, d = complex(r2[n], i2[n]) * w2, complex(r3[n], i3[n]) * w3
        s, t, u, v = a + c, a - c, b + d, b - d
        real[n], imag[n] = s.real + u.real, s.imag + u.imag
        r1[n], i1[n] = t.real + v.imag, t.imag - v.real
        r2[n], i2[n] = s.real - u.real, s.imag - u.imag
        r3[n], i3[n] = t.real - v.imag, t.imag + v.real


@inlined
def _last_sums(
    real: Singles, imag: Singles, places: Integers, weights: Complex64s, sums: Singles
) -> None:
    terms, columns = weights.shape[1], sums.shape[2]
    for n in range(len(places)):
        for term in range(terms):
            first, weight = (places[n] * terms + term) * columns, weights[n, term]
            reals, imags = real[first:], imag[first:]
            for column in range(columns):
                value = complex(reals[column], imags[column]) * weight
                sums[0, n, column] += value.real
                sums[1, n, column] += value.imag
