"""When the channel begins: a direct path, and reverberation that follows it (docs/theory.md).

On each port the channel is Gaussian. Its power against delay is a spike at the onset, then an
exponential tail, all on a flat floor. Delays here are in resolution cells.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.delay import DelayGrid

_ORDER = 10  # polynomials in frequency, which hold the three cells on either side of a delay
_TAP_REACH = 7.0
_SHIFTS = np.arange(-1.4, 1.4, 0.0125)  # the onsets that are tried
# The tail's time constant; and the floor's and the spike's power over the tail's.
_DECAYS = 0.04 * 2.0 ** np.arange(7)
_FLOORS = 10.0 ** np.arange(-5, 0)
_SPIKES = 0.1 * 5.0 ** np.arange(4)
_EARLIEST, _EDGE = 12.0, 0.03  # the first tap with this share of the strongest's power
_EDGE_LEAD = 0.7  # that tap is 0.2 to 1.2 cells ahead of its path
_LOOKS = 4  # few echoes come just after the onset, so further ports see only the same ones
_LESSON_S, _MEMORY_S = 0.1, 0.5  # how often and for how long the profile's shape is learnt


class Onset(NamedTuple):
    """The direct path, through the filter that best rejects what follows it."""

    delay_s: float
    sigma_s: float
    snapshot: Complexes  # (ports,): its gain at the centre of the band
    variance: float  # of the reverberation and noise in each of those


def suits(grid: DelayGrid) -> bool:
    """A band with holes has side lobes that would pass for an earlier path."""
    return len(grid.slots) >= max(0.8 * (grid.slots[-1] + 1), 4 * _ORDER)


class OnsetFinder:
    """Finds the onset by maximum likelihood, and learns the shape of the room's profile."""

    def __init__(self, grid: DelayGrid) -> None:
        self._grid = grid
        self._cells_per_tap = grid.step_s / grid.resolution_s
        reach = math.ceil(_TAP_REACH / self._cells_per_tap)
        self._window = np.arange(-reach, reach + 1)
        self._early = np.arange(-min(round(_EARLIEST / self._cells_per_tap), grid.size // 4), 2)
        self._frequency = (grid.slots - grid.slots[-1] / 2) / (grid.slots[-1] + 1)
        self._basis, self._nodes = _quadrature(self._frequency)
        self._precisions, self._filters, self._variances = _profiles(self._frequency, self._basis)
        apart = np.subtract.outer(self._nodes, self._nodes).ravel()
        self._turns = np.exp(1j * math.tau * np.outer(_SHIFTS, apart)).view(np.float64)
        self._scores = np.zeros(len(self._precisions))
        self._shape, self._unlearnt_s = 0, math.inf
        self._gain: Floats | None = None
        self._projection = self._from_taps(None)

    def find(self, estimate: ChannelEstimate, whitening: Complex64s, interval_s: float) -> Onset:
        """`interval_s` is the time since the last call."""
        grid = self._grid
        if estimate.gain is not self._gain:
            if not np.array_equal(estimate.gain, self._gain):  # type: ignore[arg-type]
                self._projection = self._from_taps(estimate.gain)
            self._gain = estimate.gain
        tap = self._leading_edge(estimate)
        taps = estimate.profile.taps.take(tap + self._window, axis=1, mode="wrap")
        values = (whitening @ taps) @ self._projection  # (ports, order)
        gram = (values.T @ values.conj()).ravel()
        self._unlearnt_s += interval_s
        if self._unlearnt_s > 0.99 * _LESSON_S:
            self._learn(gram)
        misfits = self._misfits(gram, self._precisions[self._shape])
        spike, best = divmod(int(misfits.argmin()), len(_SHIFTS))
        least = misfits.item(spike, best)
        odds = least / misfits.min(axis=0)
        # With the scale unknown, the likelihood is a power of the misfit.
        near = np.flatnonzero(odds > 0.5)
        chances, shifts = odds[near] ** (_ORDER * min(len(values), _LOOKS)), _SHIFTS[near]
        total = chances.sum()
        shift = float(chances @ shifts / total)
        variance = chances @ (shifts - shift) ** 2 / total + (_SHIFTS[1] - _SHIFTS[0]) ** 2 / 12
        weights = self._filters[self._shape] * np.exp(1j * math.tau * shift * self._nodes)
        # The taps' phase is that at the band's lower edge.
        to_centre = np.exp(-1j * math.pi * grid.slots[-1] * tap / grid.size)
        return Onset(
            tap * grid.step_s + shift * grid.resolution_s,
            math.sqrt(variance) * grid.resolution_s,
            values @ weights * to_centre,
            least / values.size * self._variances.item(self._shape, spike),
        )

    def _leading_edge(self, estimate: ChannelEstimate) -> int:
        """A tap within a cell of the onset, on the alias that the estimate means."""
        peak = round(estimate.delay_s / self._grid.step_s)
        power = self._grid.tapered(estimate.profile.taps.take(peak + self._early, 1, mode="wrap"))
        noise = self._grid.taper_energy * estimate.noise * len(estimate.values)
        loud = power >= min(max(_EDGE * power[-1], 8 * noise), power[-1])
        return peak + self._early.item(loud.argmax() + 1) + round(_EDGE_LEAD / self._cells_per_tap)

    def _misfits(self, gram: Complexes, precisions: Complexes) -> Floats:
        """Σ yᴴ C⁻¹ y over the ports, shape (profiles, shifts)."""
        return np.asarray((precisions * gram.conj()).view(np.float64) @ self._turns.T)

    def _learn(self, gram: Complexes) -> None:
        misfits = self._misfits(gram, self._precisions.reshape(-1, len(gram)))
        self._scores *= math.exp(-self._unlearnt_s / _MEMORY_S)
        self._scores += np.log(misfits.reshape(len(self._scores), -1).min(axis=1) + 1e-300)
        self._shape, self._unlearnt_s = int(self._scores.argmin()), 0.0

    def _from_taps(self, gain: Floats | None) -> Complexes:
        """The matrix (taps, order) that does to the taps what the basis does to the channel."""
        taps = np.exp(1j * math.tau * np.outer(self._grid.slots, self._window) / self._grid.size)
        wanted = self._basis if gain is None else self._basis / gain[:, None]
        gram = taps.conj().T @ taps + 1e-9 * len(taps) * np.eye(len(self._window))
        return np.asarray(np.linalg.solve(gram, taps.conj().T @ wanted))


def _quadrature(frequency: Floats) -> tuple[Floats, Floats]:
    """Polynomials (subcarriers, order), each about one node of the band's Gaussian quadrature.

    On these a small change of delay only turns each coordinate, by its node's frequency.
    """
    polynomials = np.linalg.qr(np.polynomial.legendre.legvander(2 * frequency, _ORDER - 1))[0]
    nodes, rotation = np.linalg.eigh((polynomials.T * frequency) @ polynomials)
    return polynomials @ rotation / math.sqrt(len(frequency)), nodes


def _profiles(frequency: Floats, basis: Floats) -> tuple[Complexes, Complexes, Floats]:
    """For each shape: C⁻¹ with each spike, the filter, and its output's variance with each spike.

    Each C is scaled to a determinant of one, so that the misfit alone ranks the profiles.
    """
    edges = np.r_[0, np.geomspace(0.002, 20, 120)]
    echoes = np.exp(-1j * math.pi * np.outer(edges[:-1] + edges[1:], frequency)) @ basis
    direct = basis.sum(axis=0)
    precisions, filters, variances = [], [], []
    for decay, floor in itertools.product(_DECAYS, _FLOORS):
        rest = (echoes.T * -np.diff(np.exp(-edges / decay))) @ echoes.conj()
        rest += floor * np.eye(_ORDER)
        covariances = rest + _SPIKES[:, None, None] * np.outer(direct, direct)
        scales = np.exp(np.linalg.slogdet(covariances)[1] / _ORDER)
        precisions.append(np.linalg.inv(covariances).reshape(len(scales), -1) * scales[:, None])
        whitened = np.linalg.solve(rest, direct).conj()
        filters.append(whitened / (whitened @ direct))
        variances.append(1 / (scales * (whitened @ direct).real))
    return np.array(precisions), np.array(filters), np.array(variances)
