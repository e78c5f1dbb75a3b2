"""The spatial colour of noise and interference, learnt from delays at which no path arrives."""

from statistics import median

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes

_MEMORY = 0.6  # per lesson


class Interference:
    """A running covariance across ports, scaled to unit mean power."""

    def __init__(self, ports: int) -> None:
        self._sum = np.zeros((ports, ports), np.complex128)
        self._count = 0.0

    def learn(self, taps: Complex64s, independent: float) -> None:
        """Add taps (ports, n) that hold no path, and are worth this many independent ones."""
        gram = (taps @ taps.conj().T).astype(np.complex128)
        if (power := np.trace(gram).real / len(gram)) > 0:
            self._sum = _MEMORY * self._sum + gram * (independent / power)
            self._count = _MEMORY * self._count + independent

    def whitening(self, loading: float) -> Complexes:
        """The matrix (ports, ports) that makes this noise white.

        `loading` is white noise to add first, for errors that deep nulls would only amplify.
        """
        identity = np.eye(len(self._sum), dtype=np.complex128)
        if self._count == 0:
            return identity
        sample = self._sum / self._count
        # Shrink toward white by the share of the colour that chance alone would give. The
        # eigenvalues' logarithms keep one strong interferer from deciding that for all the rest.
        values, vectors = np.linalg.eigh(sample)
        logs = np.log(np.maximum(values, 1e-3 * median(values) + 1e-9))
        middle = median(logs)
        centred = logs - middle
        chance = len(values) / self._count
        kept = centred**2 / (centred**2 + 4 * chance)
        levels = np.exp(middle + kept * centred)
        scales = 1 / np.sqrt(levels + loading)
        scales /= np.sqrt(np.mean(levels * scales**2))
        return np.asarray((vectors * scales) @ vectors.conj().T)
