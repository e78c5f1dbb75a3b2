"""The FFT beamformer that starts paths, and the whitened array model that it scans."""

import math

import numpy as np

from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.core.arrays import Complex64s, Floats
from pilotfix.core.compiled import kernel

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
        # (polarizations, directions, ports)
        self.responses: Complex64s = np.ascontiguousarray(
            responses[:, :, inside].transpose(1, 2, 0), np.complex64
        )


class Beamformer:
    """Finds the direction whose polarisation plane holds most of a vector's energy.

    Each direction's responses are made orthonormal, so that high gain attracts nothing.
    """

    def __init__(self, grid: DirectionGrid, whitening: Complex64s) -> None:
        self._directions = grid.directions
        self._bases = grid.responses @ whitening.T
        self.mean_energy = float(np.vdot(self._bases, self._bases).real) / len(grid.directions)
        _orthonormalise(self._bases)

    def scan(self, vector: Complex64s) -> tuple[float, float, float]:
        """The best azimuth and co-elevation for a vector (ports,), and the energy it holds."""
        best, energy = _loudest(self._bases, vector.conj())
        azimuth, coelevation = self._directions[best].tolist()
        return azimuth, coelevation, energy

    def energies(self, vector: Complex64s) -> Floats:
        """What each direction of the grid holds of a vector (ports,)."""
        outputs = self._bases.reshape(-1, len(vector)) @ vector.conj()
        return np.asarray((outputs.real**2 + outputs.imag**2).reshape(len(self._bases), -1).sum(0))


@kernel
def _loudest(bases: Complex64s, conjugate: Complex64s) -> tuple[int, float]:
    pols, directions, ports = bases.shape
    outputs = np.dot(bases.reshape(pols * directions, ports), conjugate)
    best, highest = 0, 0.0
    for direction in range(directions):
        energy = 0.0
        for pol in range(pols):
            output = outputs[pol * directions + direction]
            energy += output.real * output.real + output.imag * output.imag
        if energy > highest:
            best, highest = direction, energy
    return best, highest


@kernel
def _orthonormalise(bases: Complex64s) -> None:
    pols, directions, ports = bases.shape
    for direction in range(directions):
        floor = 1e-30
        for pol in range(pols):
            for port in range(ports):
                value = bases[pol, direction, port]
                floor += 1e-3 * (value.real**2 + value.imag**2)
        for pol in range(pols):
            vector = bases[pol, direction]
            for earlier in range(pol):
                overlap = np.complex64(0)
                for port in range(ports):
                    overlap += bases[earlier, direction, port].conjugate() * vector[port]
                for port in range(ports):
                    vector[port] -= overlap * bases[earlier, direction, port]
            # The floor keeps a polarisation that the array barely sees from becoming a beam.
            energy = floor
            for port in range(ports):
                energy += vector[port].real ** 2 + vector[port].imag ** 2
            scale = np.float32(1 / math.sqrt(energy))
            for port in range(ports):
                vector[port] *= scale
