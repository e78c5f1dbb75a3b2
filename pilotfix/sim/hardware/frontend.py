"""What a simulated receiver adds to the signal: noise, interference, faults, quantisation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pilotfix.core.arrays import Complex64s, Complexes, Floats
from pilotfix.core.compiled import kernel


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Levels are in full scales: I and Q each clip at 1."""

    noise: float = 1e-3  # RMS of one complex sample
    interference: Complexes | None = None  # (ports, ports): covariance, white in time
    response: Callable[[Floats], Complexes] | None = None  # Hz from the carrier (n,) -> (n, ports)
    image: complex | Complexes = 0.0  # IQ imbalance: the share of the conjugate, for all or each
    dc: complex | Complexes = 0.0
    bits: int | None = 12  # int16 samples of this many bits; None: float32, never clipped

    @property
    def full_scale(self) -> float:
        return 1.0 if self.bits is None else 2.0 ** (self.bits - 1) - 1

    def background(self, seed: int, index: int, count: int, ports: int) -> Complex64s:
        """Noise and interference, (count, ports). A sample's depends only on seed and index."""
        white = np.empty((count, ports + ports % 2), np.complex64)
        start = np.uint64((seed + index * (white.shape[1] // 2) * int(_GOLDEN)) % 2**64)
        scale = self.noise if self.interference is None else 1.0
        _fill_normal(start, _normal_table(), np.float32(scale), white.view(np.float32).ravel())
        if self.interference is None:
            return np.ascontiguousarray(white[:, :ports])
        return white[:, :ports] @ self._colouring

    def convert(self, signal: Complex64s) -> NDArray[Any]:
        """The converter's I and Q, (samples, ports, 2), from (samples, ports), which is used up."""
        if np.any(self.image):
            signal += np.asarray(self.image, np.complex64) * signal.conj()
        if np.any(self.dc):
            signal += np.asarray(self.dc, np.complex64)
        parts = signal.view(np.float32).reshape(*signal.shape, 2)
        if self.bits is None:
            return parts
        counts = np.empty(parts.shape, np.int16)
        _quantise(parts.ravel(), np.float32(self.full_scale), counts.ravel())
        return counts

    @cached_property
    def _colouring(self) -> Complex64s:
        assert self.interference is not None
        powers, vectors = np.linalg.eigh(self.interference)
        amplitudes = np.sqrt(np.maximum(powers, 0) + self.noise**2)
        return np.ascontiguousarray(((vectors * amplitudes) @ vectors.conj().T).T, np.complex64)


def noise_for_snr(snr_db: float, level: float, subcarriers: int, fft_size: int) -> float:
    """The `noise` that gives a signal of RMS `level` this SNR per port, symbol and subcarrier."""
    return level * math.sqrt(fft_size / subcarriers * 10 ** (-snr_db / 10))


_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@cache
def _normal_table() -> NDArray[np.float32]:
    """65536 equally likely values of I or Q. They reach 4.3 σ; sums of them reach further."""
    quantiles = ndtri((np.arange(65536) + 0.5) / 65536)
    return np.asarray(quantiles / quantiles.std() * 0.5**0.5, np.float32)


@kernel
def _fill_normal(
    state: np.uint64, table: NDArray[np.float32], scale: np.float32, out: NDArray[np.float32]
) -> None:
    """SplitMix64, which can start anywhere in its sequence; each draw gives four numbers."""
    for i in range(len(out) // 4):
        state += _GOLDEN
        bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        for part in range(4):
            out[4 * i + part] = scale * table[(bits >> np.uint64(16 * part)) & np.uint64(0xFFFF)]


@kernel
def _quantise(values: NDArray[np.float32], top: np.float32, out: NDArray[np.int16]) -> None:
    for i in range(len(values)):
        value = values[i] * top
        value = top if value > top else value
        value = -top if value < -top else value
        out[i] = np.int32(np.rint(value))
