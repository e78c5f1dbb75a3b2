"""The factor of a column of the article's B that runs across the subcarriers, in real numbers.

A path's tone is exp(∓jωτ) at the two subcarriers that lie ±ω from the band's middle. With z₊ and
z₋ the values there, times their gains, its inner product with them is

    cos(ωτ) (z₊ + z₋) + sin(ωτ) j(z₊ − z₋)

So values that are folded about the middle need half the work. A missing subcarrier counts as zero.
"""

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers
from pilotfix.core.compiled import inlined, inner, kernel_brief
from pilotfix.estimation.algebra.matrices import unit_phasor
from pilotfix.estimation.algebra.products import product

_FINE = 16  # a distance's phasor is a coarse one times one of this many fine ones


@kernel_brief
def fold(values: Complex64s, gain: Floats, mirrors: Integers) -> tuple[Complexes, Floats, float]:
    """Of a channel (ports, subcarriers), by a DelayGrid's pairs of `mirrors`.

    Gives each pair's two rows, shape (2 pairs, ports); the sum and the difference of its squared
    gains, shape (pairs, 2); and the channel's energy.
    """
    ports, count = len(values), len(mirrors)
    folded, powers = np.empty((2 * count, ports), np.complex128), np.empty((count, 2))
    by_port = np.zeros(ports)
    for pair in range(count):
        below, above = mirrors[pair, 0], mirrors[pair, 1]
        low, high = gain[below] * (below >= 0), gain[above] * (above >= 0)
        powers[pair, 0], powers[pair, 1] = high * high + low * low, high * high - low * low
        even, odd = folded[2 * pair], folded[2 * pair + 1]
        for port in range(ports):
            lower = np.complex128(values[port, below]) if below >= 0 else 0j
            upper = np.complex128(values[port, above]) if above >= 0 else 0j
            by_port[port] += lower.real**2 + lower.imag**2 + upper.real**2 + upper.imag**2
            a, b, c, d = high * upper.real, high * upper.imag, low * lower.real, low * lower.imag
            even[port], odd[port] = complex(a + c, b + d), complex(d - b, a - c)
    energy = 0.0
    for port in range(ports):
        energy += by_port[port]
    return folded, powers, energy


@inlined
def frequency_parts(distances: Integers, omega: float, paths: Floats) -> Floats:
    """Shape (2 pairs, 2 paths): each path's cos(ωτ) and sin(ωτ), then their derivatives by τ."""
    count = len(paths)
    fine = _turning(paths, omega, _FINE)
    coarse = _turning(paths, _FINE * omega, distances[-1] // _FINE + 1)
    parts = np.empty((2 * len(distances), 2 * count))
    for pair in range(len(distances)):
        high, low = coarse[distances[pair] // _FINE], fine[distances[pair] % _FINE]
        cosines, sines, slope = parts[2 * pair], parts[2 * pair + 1], omega * distances[pair]
        for path in range(count):
            phasor, derivative = high[path] * low[path], np.uint64(count + path)
            cosines[path], cosines[derivative] = phasor.real, -slope * phasor.imag
            sines[path], sines[derivative] = phasor.imag, slope * phasor.real
    return parts


@inlined
def frequency_overlaps(parts: Floats, powers: Floats) -> Complexes:
    """The inner products of the tones and derivatives that `parts` stands for, with their gains."""
    folded = np.empty(parts.shape, np.complex128)
    for pair in range(len(powers)):
        total, difference = powers[pair, 0], powers[pair, 1]
        cosines, sines = parts[2 * pair], parts[2 * pair + 1]
        even, odd = folded[2 * pair], folded[2 * pair + 1]
        for n in range(len(even)):
            even[n] = complex(total * cosines[n], -difference * sines[n])
            odd[n] = complex(total * sines[n], difference * cosines[n])
    return product(parts.T, folded)


@kernel_brief
def leftover(
    values: Complex64s, gain: Floats, mirrors: Integers, signatures: Complexes, parts: Floats
) -> Complex64s:
    """A channel, as `fold` takes it, less the paths with these signatures (paths, ports)."""
    count, ports = signatures.shape
    beams = np.empty((ports, count), np.complex64)
    tones = np.empty((count, len(gain)), np.complex64)
    for path in range(count):
        for port in range(ports):
            beams[port, path] = signatures[path, port]
    for pair in range(len(mirrors)):
        cosines, sines = parts[2 * pair], parts[2 * pair + 1]
        for side in range(2):
            n = mirrors[pair, side]
            if n >= 0:
                signed = gain[n] * (1 - 2 * side)
                for path in range(count):
                    tones[path, n] = complex(gain[n] * cosines[path], signed * sines[path])
    residual = product(beams, tones)
    for port in range(ports):
        for n in range(len(gain)):
            residual[port, n] = values[port, n] - residual[port, n]
    return residual


@inner
def _turning(paths: Floats, step: float, count: int) -> Complexes:
    """exp(jωτ), shape (count, paths), for the first multiples ω of `step` rad/s."""
    phasors = np.empty((count, len(paths)), np.complex128)
    for path in range(len(paths)):
        phasor, turn = 1 + 0j, unit_phasor(step * paths[path, 0])
        for n in range(count):
            phasors[n, path] = phasor
            phasor *= turn
    return phasors
