"""The two families of functions that an array's response is fitted with.

Both are short Fourier series in co-elevation and azimuth, so a fit in either is an EADF.
See docs/calibration-method.md.
"""

from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Complexes, Floats, Integers


@dataclass(frozen=True, eq=False)
class Basis:
    """Real functions of direction and polarisation, called columns.

    A column is a profile along co-elevation times a wave along azimuth. Columns that share
    a wave are adjacent. The first axis of `profiles` and `phasors` is V, then H.
    """

    profiles: Complexes  # (2, co-elevation modes, columns), as Fourier coefficients
    waves: Integers  # (columns,), the wave of each column
    orders: Integers  # (waves,); a wave is Re(phasor · exp(j order φ))
    phasors: Complexes  # (2, waves)
    degrees: Integers  # (columns,), the highest co-elevation mode in each column
    kinds: Integers  # (columns,), a further label by which columns may differ in power

    @property
    def column_orders(self) -> Integers:
        return self.orders[self.waves]

    def profile_table(self, coelevation: Floats, polarization: Integers) -> Floats:
        """Each column's profile, shape (directions, columns)."""
        modes = np.arange(self.profiles.shape[1]) - self.profiles.shape[1] // 2
        table = np.empty((len(coelevation), len(self.waves)))
        for index, profiles in enumerate(self.profiles):
            phase = np.outer(coelevation[polarization == index], modes)
            table[polarization == index] = (
                np.cos(phase) @ profiles.real - np.sin(phase) @ profiles.imag
            )
        return table

    def wave_table(self, azimuth: Floats, polarization: Integers) -> Floats:
        """Each wave, shape (waves, directions)."""
        distinct, which = np.unique(azimuth + 1j * polarization, return_inverse=True)
        turns = np.exp(1j * np.outer(self.orders, distinct.real))
        return np.asarray((self.phasors[distinct.imag.astype(int)].T * turns).real.take(which, 1))

    def fourier_series(self, weights: Complexes, degree: int, order: int) -> Complexes:
        """EADF coefficients (ports, 2, 2 degree + 1, 2 order + 1) from weights (columns, ports)."""
        middle = self.profiles.shape[1] // 2
        profiles = self.profiles[:, middle - degree : middle + degree + 1]
        series = np.zeros((weights.shape[1], 2, 2 * degree + 1, 2 * order + 1), complex)
        for wave in np.flatnonzero(self.orders <= order):
            columns = self.waves == wave
            half = np.moveaxis(profiles[..., columns] @ weights[columns], -1, 0) / 2
            phasor = self.phasors[:, wave, None]
            series[..., order + self.orders[wave]] += half * phasor
            series[..., order - self.orders[wave]] += half * phasor.conj()
        return series


def spherical_harmonics(degree: int, order: int) -> Basis:
    """Vector spherical harmonics: what a physical antenna's far field consists of.

    They tie V to H and join up over the poles, so they need the fewest unknowns.
    """
    orders, phasors = _cosines_and_sines(min(order, degree))
    spins = [_spin_one_profiles(level, degree) for level in range(degree + 1)]
    profiles, labels = [], []
    for wave, n in enumerate(orders):
        for level in range(max(n, 1), degree + 1):
            plus, minus = spins[level][:, n] * np.sqrt((2 * level + 1) / (2 if n else 4))
            profiles += [(plus - minus, plus + minus), (plus + minus, plus - minus)]
            labels += [(wave, level, 0), (wave, level, 1)]  # the electric and magnetic multipole
    waves, degrees, kinds = np.array(labels).T
    both = np.stack([phasors, np.where(orders > 0, 1j * phasors, 1)])
    return Basis(np.moveaxis(np.array(profiles), 0, -1), waves, orders, both, degrees, kinds)


def plain_harmonics(degree: int, order: int) -> Basis:
    """Products of sines and cosines, apart for V and H: any smooth table, physical or not."""
    orders, phasors = _cosines_and_sines(order)
    degrees, profile_phasors = _cosines_and_sines(degree)
    profiles = np.zeros((2 * degree + 1, len(degrees)), complex)
    profiles[degree + degrees, np.arange(len(degrees))] += profile_phasors / 2
    profiles[degree - degrees, np.arange(len(degrees))] += profile_phasors.conj() / 2
    count = 2 * len(orders)
    waves = np.repeat(np.arange(count), len(degrees))
    return Basis(
        np.tile(profiles, (2, 1, count)),
        waves,
        np.tile(orders, 2),
        np.kron(np.eye(2), phasors).astype(complex),
        np.tile(degrees, count),
        waves // len(orders),
    )


def _cosines_and_sines(highest: int) -> tuple[Integers, Complexes]:
    """The orders and phasors of 1, cos x, sin x, cos 2x and so on."""
    index = np.arange(2 * highest + 1)
    return (index + 1) // 2, np.where((index > 0) & (index % 2 == 0), -1j, 1 + 0j)


def _spin_one_profiles(level: int, degree: int) -> Complexes:
    """Wigner's d(θ) from spin +1 and −1 to each order, as Fourier series in θ.

    A rotation about y is diagonal in the eigenvectors of its generator, which gives the series
    directly. Shape (2, level + 1, 2 degree + 1).
    """
    series = np.zeros((2, level + 1, 2 * degree + 1), complex)
    if level:
        below = np.arange(-level, level)
        raising = np.diag(np.sqrt(level * (level + 1) - below * (below + 1)), -1)
        _, vectors = np.linalg.eigh((raising.T - raising) / 2j)
        series[..., degree - level : degree + level + 1] = (
            vectors[level:] * vectors[[level + 1, level - 1], None].conj()
        )
    return series
