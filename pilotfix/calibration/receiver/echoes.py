"""A beacon's direct path at each port, apart from the echoes that the band resolves.

Port p has h[p, k] = exp(−j 2π k τ[p]) Σ a[p, l] exp(−j 2π k d[l]), with d[0] = 0 for the direct
path. The amplitudes are linear, so only the delays are searched for (variable projection).
"""

import math

import numpy as np
import scipy  # which loads `optimize` on first use: only a beacon needs it

from pilotfix.core.arrays import Complexes, Floats, Integers

_MOST_ECHOES = 4
_NEAREST_CELLS = 0.4  # an echo that is nearer cannot be told from a cable's length
_WORTH = 0.3  # of the ripple that is left, which an echo must explain
_CABLES_S = 2e-9  # by which the chains of one radio usually differ
_LEFT_BY_THE_FIT = 0.6  # of the delay that echoes add, once `direct_path` has taken some out
_MOST_TONES = 128


def direct_path(flat: Complexes, subcarriers: Integers) -> tuple[Complexes, Floats]:
    """Each port's gain and what its delay still lacks, from what `chains.port_delays` leaves."""
    ports, cell = len(flat), 1 / float(np.ptp(subcarriers))
    # Means over neighbours keep the near echoes, which are the harmful ones, and save work.
    groups = np.array_split(np.arange(len(subcarriers)), min(len(subcarriers), _MOST_TONES))
    channel = np.stack([flat[:, group].mean(axis=1) for group in groups], axis=1)
    tones = np.array([subcarriers[group].mean() for group in groups]) * cell

    def fitted(cells: Floats) -> tuple[Complexes, Complexes]:
        level = channel * np.exp(1j * math.tau * np.outer(cells[:ports], tones))
        paths = np.exp(-1j * math.tau * np.outer(np.r_[0, cells[ports:]], tones))
        amplitudes = level @ np.linalg.pinv(paths, 1e-3)
        return amplitudes, level - amplitudes @ paths

    def misses(cells: Floats) -> Floats:
        return fitted(cells)[1].ravel().view(float)

    cells, later = np.zeros(ports), np.arange(_NEAREST_CELLS + 0.1, len(tones) / 4, 0.25)
    for count in range(1, min(_MOST_ECHOES, len(tones) // 8) + 1):
        left = fitted(cells)[1]
        echo = later[
            (abs(left @ np.exp(1j * math.tau * np.outer(tones, later))) ** 2).sum(0).argmax()
        ]
        least = np.r_[np.full(ports, -1.0), np.full(count, _NEAREST_CELLS)]
        start = np.r_[cells, echo]
        found = scipy.optimize.least_squares(misses, start, bounds=(least, np.inf), max_nfev=30).x
        amplitudes, rest = fitted(found)
        powers = (abs(amplitudes) ** 2).sum(axis=0)
        if np.vdot(rest, rest).real > (1 - _WORTH) * np.vdot(left, left).real or powers.argmax():
            break
        cells = found
    return fitted(cells)[0][:, 0], cells[:ports] * cell


def believed_delays(delays_s: Floats, flat: Complexes, offsets_hz: Floats) -> Floats:
    """The ports' delays, shrunk as far as echoes may have made them.

    A near echo tilts a port's level across the band as much as its phase, and a cable does not.
    A delay far beyond that tilt is a slipped sample or a long cable, and stays as it is.
    """
    levels = abs(flat) / abs(flat).mean(axis=1, keepdims=True)
    tilts_s = np.polyfit(offsets_hz, levels.T, 1)[0] / math.tau
    sigma_s = _LEFT_BY_THE_FIT * tilts_s.std(ddof=min(len(flat) - 1, 1))
    share = _CABLES_S**2 / (_CABLES_S**2 + sigma_s**2)
    return np.where(abs(delays_s) > 8 * sigma_s, delays_s, share * delays_s)
