"""The FFT beamformer that starts paths, and the whitened array model that it scans."""

import math

import numpy as np

from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.core.arrays import Complex64s, Floats, Singles
from pilotfix.core.compiled import kernel_brief
from pilotfix.estimation.algebra.matrices import largest
from pilotfix.estimation.algebra.products import conjugate_product

_POINTS_PER_MODE = 2.0


class DirectionGrid:
    """The array's response over a sector, a few points to a beam width."""

    def __init__(self, array: Eadf, sector: Sector) -> None:
        modes = array.coefficients.shape[2:]
        sizes = [math.ceil(_POINTS_PER_MODE * max(count, 18)) for count in modes]
        self.step = math.tau / min(sizes)  # radians, along the coarser axis
        # The EADF is the response's spectrum, so a padded inverse FFT samples every direction.
        # The grid starts at the sector's corner.
        corner = sector.coelevation_min, sector.azimuth_start
        spectrum = array.coefficients
        for axis, count, start in zip((2, 3), modes, corner, strict=True):
            turn = np.exp(1j * start * (np.arange(count) - count // 2))
            spectrum = spectrum * np.expand_dims(turn, tuple({0, 1, 2, 3} - {axis}))
        # Modes count from 0 here and not from the middle, which turns all ports alike.
        responses = np.fft.ifft2(spectrum, sizes, norm="forward")
        coelevation, azimuth = np.meshgrid(
            *(start + np.arange(n) * math.tau / n for start, n in zip(corner, sizes, strict=True)),
            indexing="ij",
        )
        inside = sector.contains(azimuth, coelevation)
        self.directions: Floats = np.stack([azimuth[inside], coelevation[inside]], axis=1)
        # (polarizations, ports, directions)
        self.responses: Complex64s = np.ascontiguousarray(
            responses[:, :, inside].swapaxes(0, 1), np.complex64
        )


class Beamformer:
    """Finds the direction whose polarisation plane holds most of a vector's energy.

    Each direction's responses are made orthonormal, so that high gain attracts nothing.
    """

    def __init__(self, grid: DirectionGrid, whitening: Complex64s) -> None:
        self.directions = grid.directions
        self.bases = bases = whitening @ grid.responses
        energies = _squared_lengths(bases)
        self.mean_energy = float(energies.sum()) / len(grid.directions)
        # The floor keeps a polarisation that the array barely sees from becoming a beam.
        floor = 1e-3 * energies.sum(axis=0) + 1e-30
        bases[0] *= 1 / np.sqrt(energies[0] + floor)
        if len(bases) == 2:
            bases[1] -= bases[0] * (bases[0].conj() * bases[1]).sum(axis=0)
            bases[1] *= 1 / np.sqrt(_squared_lengths(bases[1]) + floor)

    def scan(self, vector: Complex64s) -> tuple[float, float, float]:
        """The best azimuth and co-elevation for a vector (ports,), and the energy it holds."""
        energies, best = energies_in(self.bases, vector[None].copy())
        azimuth, coelevation = self.directions[best].tolist()
        return azimuth, coelevation, energies.item(best)

    def energies(self, vector: Complex64s) -> Floats:
        """What each direction of the grid holds of a vector (ports,)."""
        return energies_in(self.bases, vector[None].copy())[0]


def _squared_lengths(vectors: Complex64s) -> Singles:
    """Shape (..., ports, directions) to (..., directions)."""
    parts = vectors.view(np.float32)
    squares = np.einsum("...pd,...pd->...d", parts, parts)
    return np.asarray(squares[..., ::2] + squares[..., 1::2])


@kernel_brief
def energies_in(bases: Complex64s, row: Complex64s) -> tuple[Floats, int]:
    """Of a row (1, ports) in each direction, and where it is most."""
    energies = np.zeros(bases.shape[2])
    for pol in range(len(bases)):
        outputs = conjugate_product(row, bases[pol])[0]
        for direction in range(len(energies)):
            output = outputs[direction]
            energies[direction] += output.real * output.real + output.imag * output.imag
    return energies, largest(energies)
