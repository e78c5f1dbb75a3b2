"""The errors of a link: how large they really are, and how long they last (docs/fusion.md).

Each error is the reported sigma times the sum of a white part and a persistent part. The
persistent part is a state of unit variance. The sizes of both parts are learnt from the residuals.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion import kalman
from pilotfix.fusion.kalman import State
from pilotfix.fusion.models import (
    ARRIVAL,
    AZIMUTH,
    COELEVATION,
    DISTANCE_M,
    ELAPSED_S,
    ERRORS,
    MOVED_M,
    RATE,
    SIGMAS,
    SLOT,
)

# `memory` has shape (slots + 1, 3 kinds, FIELDS). Its last row holds what all links share.
WHITE, PERSISTENT = 0, 1  # the log of each part's variance, over half the reported variance
EVIDENCE = 2  # two fields of the last row: how much has been seen of each part
LAST_SIGMA, RENEWED = 2, 3  # of the other rows: the sigma, and how much of its error is new
FIELDS = 4

# The columns that `add_errors` gives for each value.
NOISE, USUAL, BIAS, STRAIN, TOLERANCE = range(5)

# Multipath changes as the user moves, by some wavelengths plus a share of its distance, and
# slowly as the surroundings do.
_CORRELATION_M = 0.8
_CORRELATION_ANGLE = 0.05
_CORRELATION_S = 120.0

_DOPPLER_SPREAD = 0.5  # of the speed: a frequency offset mixes the Doppler shifts of all paths
_TUNING_ERROR_M_S = 0.5  # synthesisers miss the carrier by a few hertz

# Biases that no survey rules out, and so no sign of a bent path.
_HARMLESS_ANGLE = 0.005
_HARMLESS_M = 0.02
_STRAIN_ONSET = 4.0  # the squared bias, in sigmas
_STRAIN_WEIGHT = 2.0

_LASTING_OUTLIER_SHARE = 0.1  # of persistent errors
_LASTING_OUTLIER_VARIANCE = 16.0

_LINK_GAIN = 0.2
_LINK_MEMORY = 0.98
_SHARED_GAIN = 0.03
_POOLING = 0.25  # what all links have learnt alike passes into the shared part
# By kind, the least log variance of the persistent part over the white, which is quicker to learn.
_PERSISTENT_FLOOR = (-0.2, 1.9, -0.2)
_LEAST_LOG, _GREATEST_LOG = 2 * math.log(0.1), 2 * math.log(100.0)


@kernel
def age(state: State, memory: Floats, links: Floats) -> None:
    """Let the persistent errors of these links fade, for the way gone since each was heard."""
    for link in range(len(links)):
        slot = int(links[link, SLOT])
        lengths = links[link, MOVED_M] / (
            _CORRELATION_M + _CORRELATION_ANGLE * links[link, DISTANCE_M]
        )
        lengths += links[link, ELAPSED_S] / _CORRELATION_S
        for kind in range(RATE):
            # The ground's reflection, which spoils co-elevations, changes the slowest.
            correlation = math.exp(-lengths / (2 if kind == COELEVATION else 1))
            # A sigma that has changed speaks of another error.
            sigma, last = links[link, SIGMAS + kind], memory[slot, kind, LAST_SIGMA]
            correlation *= math.sqrt(min(sigma, last) / max(sigma, last))
            kalman.fade(state, ERRORS + 3 * slot + kind, correlation)
            memory[slot, kind, LAST_SIGMA], memory[slot, kind, RENEWED] = sigma, 1 - correlation


@inner
def _limited(log_variance: float) -> float:
    return min(max(log_variance, _LEAST_LOG), _GREATEST_LOG)


@kernel
def add_errors(
    mean: Floats,
    memory: Floats,
    links: Floats,
    rows: Integers,
    innovation: Floats,
    jacobian: Floats,
    vagueness: float,
) -> Floats:
    """Put the persistent errors into the model, and describe each value's error, shape (rows, 5).

    NOISE is its white variance, with the model's second-order term for a position of variance
    `vagueness`. That term begins to count at a vagueness of TOLERANCE. USUAL is its whole variance.
    BIAS is the persistent error so far, and STRAIN the log odds that this puts against the link.
    """
    sizes = np.zeros((len(rows), 5))
    for row in range(len(rows)):
        link, kind = rows[row, 0], rows[row, 1]
        slot, half = int(links[link, SLOT]), links[link, SIGMAS + kind] ** 2 / 2
        if kind == RATE:
            speed = links[link, MOVED_M] / max(links[link, ELAPSED_S], 1e-9)
            variance = 2 * half + (_DOPPLER_SPREAD * speed) ** 2 + _TUNING_ERROR_M_S**2
            sizes[row, NOISE] = sizes[row, USUAL] = 4 * variance  # for these errors persist too
            sizes[row, TOLERANCE] = np.inf
            continue
        shared_white, shared = memory[-1, kind, WHITE], memory[-1, kind, PERSISTENT]
        log_white = _limited(shared_white + memory[slot, kind, WHITE])
        log_persistent = _limited(shared + memory[slot, kind, PERSISTENT])
        white = half * math.exp(log_white)
        persistent = half * math.exp(max(log_persistent, log_white + _PERSISTENT_FLOOR[kind]))
        index = ERRORS + 3 * slot + kind
        jacobian[row, index] = math.sqrt(persistent)
        bias = jacobian[row, index] * mean[index]
        innovation[row] -= bias

        bend = 0.5 / links[link, DISTANCE_M]
        if kind != ARRIVAL:
            bend = 0.5 * (jacobian[row, 0] ** 2 + jacobian[row, 1] ** 2 + jacobian[row, 2] ** 2)
        sizes[row, NOISE], sizes[row, USUAL] = white + (bend * vagueness) ** 2, white + persistent
        sizes[row, BIAS], sizes[row, TOLERANCE] = bias, 0.5 * math.sqrt(white + persistent) / bend

        # A path round a corner leaves the direct one too slowly for any one pilot to tell.
        if kind == AZIMUTH or (kind == ARRIVAL and bias > 0):
            common = half * math.exp(max(shared, shared_white + _PERSISTENT_FLOOR[kind]))
            common += (_HARMLESS_ANGLE if kind == AZIMUTH else _HARMLESS_M) ** 2
            sizes[row, STRAIN] = _STRAIN_WEIGHT * max(bias**2 / common - _STRAIN_ONSET, 0.0)
    return sizes


@kernel
def learn(
    state: State,
    memory: Floats,
    links: Floats,
    rows: Integers,
    sizes: Floats,
    noise: Floats,
    residual: Floats,
    signal: Floats,
) -> None:
    """After an update, move each variance the way that makes the residuals likelier."""
    for row in range(len(rows)):
        slot, kind = int(links[rows[row, 0], SLOT]), rows[row, 1]
        if kind == RATE:
            continue
        if noise[row] == np.inf:  # whatever comes next on this link is a new error
            memory[slot, kind, WHITE] *= 0.7
            memory[slot, kind, PERSISTENT] *= 0.7
            memory[slot, kind, LAST_SIGMA] = 0.0
            continue
        redundancy = max(1 - signal[row, row] / noise[row], 0.0)
        excess = min(residual[row] ** 2 / sizes[row, NOISE], 6 * redundancy) - redundancy
        _adjust(memory, slot, kind, WHITE, excess, redundancy)
        index, renewed = ERRORS + 3 * slot + kind, memory[slot, kind, RENEWED]
        power = state[0][index] ** 2 + kalman.variance_of(state, index)
        _adjust(memory, slot, kind, PERSISTENT, min(power - 1, 5) * min(3 * renewed, 1), renewed)


@kernel
def add_suspicion(
    state: State, links: Floats, rows: Integers, noise: Floats, spread: Floats
) -> None:
    """Add to `spread` (3, 3) where the user would be if one persistent error were far larger.

    The filter splits a lasting conflict between the links, and grows no less sure for it.
    """
    mean, covariance = state[0], state[1]
    removed = 1 - 1 / _LASTING_OUTLIER_VARIANCE  # of the error's prior precision
    for row in range(len(rows)):
        if rows[row, 1] == RATE or noise[row] == np.inf:
            continue
        index = ERRORS + 3 * int(links[rows[row, 0], SLOT]) + rows[row, 1]
        left = max(1 - removed * covariance[index, index], 1 - removed)
        pull = removed * mean[index] / left
        against = math.sqrt(_LASTING_OUTLIER_VARIANCE * left) * math.exp(-0.5 * pull * mean[index])
        chance = 1 / (1 + against * (1 / _LASTING_OUTLIER_SHARE - 1))
        for i in range(3):
            for j in range(3):
                spread[i, j] += chance * pull**2 * covariance[index, i] * covariance[index, j]


@inner
def _adjust(memory: Floats, slot: int, kind: int, part: int, excess: float, weight: float) -> None:
    own = _LINK_MEMORY * (memory[slot, kind, part] + _LINK_GAIN * excess)
    memory[slot, kind, part] = own
    excess += _POOLING * min(weight * 2, 1.0) * min(own, 1.5)
    memory[-1, kind, EVIDENCE + part] += weight
    gain = max(_SHARED_GAIN, 1 / (8 + memory[-1, kind, EVIDENCE + part]))  # an average at first
    memory[-1, kind, part] = _limited(memory[-1, kind, part] + gain * excess)


def scales(memory: Floats) -> Floats:
    """The true sigma over the reported one, for each kind, as learnt from all links."""
    white, persistent = memory[-1, :, WHITE], memory[-1, :, PERSISTENT]
    total = np.exp(white) + np.exp(np.maximum(persistent, white + _PERSISTENT_FLOOR))
    return np.asarray(np.sqrt(total / 2))


def distrust_sigmas(memory: Floats) -> None:
    """Enlarge the sigmas of each kind on which no two links have yet agreed."""
    shared = memory[-1]
    untested = shared[:, EVIDENCE + WHITE] < 30
    shared[untested, :EVIDENCE] = np.minimum(shared[untested, :EVIDENCE] + 0.5, _GREATEST_LOG)
