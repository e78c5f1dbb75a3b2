"""The errors of a link: how large they really are, and how long they last (docs/fusion.md).

Each error is the reported sigma times the sum of a white part and a persistent part. The
persistent part is a state of unit variance. The sizes of both parts are learnt from the residuals.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.fusion import kalman
from pilotfix.fusion.kalman import State
from pilotfix.fusion.models import ERRORS, NODE, RATE, SIGMAS, SLOT, VELOCITY, distance_to

# `memory` has shape (slots + 1, 3 kinds, fields). Its last row holds what all links share.
WHITE, PERSISTENT = 0, 1  # the log of each part's variance, over half the reported variance
LAST_SIGMA, UNSEEN = 2, 3  # and how far the persistent part has renewed since it was last weighed
FIELDS = 4

# Multipath changes as the user moves: by this share of its distance plus a few wavelengths.
_CORRELATION_ANGLE, _CORRELATION_M = 0.2, 0.5
_CORRELATION_S = 120.0  # and as the surroundings do

_DOPPLER_SPREAD = 0.5  # of the speed: a frequency offset mixes the Doppler shifts of all paths
_TUNING_ERROR_M_S = 0.5  # synthesisers miss the carrier by a few hertz

_LINK_GAIN, _SHARED_GAIN, _LINK_FORGETTING = 0.1, 0.03, 0.02
_LOG_LIMITS = (math.log(0.1**2), math.log(30.0**2))


@kernel
def _speed(state: State) -> float:
    """The part of the speed that is not just noise."""
    square = 0.0
    for i in range(VELOCITY, VELOCITY + 3):
        square += state[0][i] ** 2 - 0.5 * state[1][i, i]
    return math.sqrt(max(square, 0.0))


@kernel
def age(state: State, memory: Floats, nodes: Floats, links: Floats, elapsed_s: Floats) -> None:
    """Let the persistent errors of these links fade, over the time since each was last heard."""
    speed = _speed(state)
    for link in range(len(links)):
        slot = int(links[link, SLOT])
        reach = _CORRELATION_ANGLE * distance_to(state[0], nodes[int(links[link, NODE])], 3)
        rate = speed / (reach + _CORRELATION_M) + 1 / _CORRELATION_S
        for kind in range(RATE):
            sigma, last = links[link, SIGMAS + kind], memory[slot, kind, LAST_SIGMA]
            # A sigma that has changed speaks of another error.
            correlation = math.exp(-rate * elapsed_s[link]) * min(sigma, last) / max(sigma, last)
            kalman.fade(state, ERRORS + 3 * slot + kind, correlation)
            memory[slot, kind, LAST_SIGMA] = sigma
            memory[slot, kind, UNSEEN] = 1 - correlation


@kernel
def _log_variance(memory: Floats, slot: int, kind: int, part: int) -> float:
    total = memory[slot, kind, part] + memory[-1, kind, part]
    return float(min(max(total, _LOG_LIMITS[0]), _LOG_LIMITS[1]))


@kernel
def add_errors(
    state: State,
    memory: Floats,
    links: Floats,
    rows: Integers,
    innovation: Floats,
    jacobian: Floats,
) -> tuple[Floats, Floats]:
    """Put the persistent errors into the model. Returns the white and the whole variances."""
    white, usual = np.empty(len(rows)), np.empty(len(rows))
    for row in range(len(rows)):
        link, kind = rows[row, 0], rows[row, 1]
        slot, reported = int(links[link, SLOT]), links[link, SIGMAS + kind] ** 2
        if kind == RATE:
            reported += (_DOPPLER_SPREAD * _speed(state)) ** 2 + _TUNING_ERROR_M_S**2
            white[row] = usual[row] = 4 * reported  # for it, too, persists
            continue
        log_white = _log_variance(memory, slot, kind, WHITE)
        # A sigma that is too small shows at once in the white part, and only slowly in this one.
        log_persistent = max(_log_variance(memory, slot, kind, PERSISTENT), log_white - 1)
        white[row] = reported / 2 * math.exp(log_white)
        persistent = reported / 2 * math.exp(log_persistent)
        usual[row] = white[row] + persistent
        index = ERRORS + 3 * slot + kind
        jacobian[row, index] = math.sqrt(persistent)
        innovation[row] -= jacobian[row, index] * state[0][index]
    return white, usual


@kernel
def learn(
    state: State,
    memory: Floats,
    links: Floats,
    rows: Integers,
    residual: Floats,
    signal: Floats,
    white: Floats,
    noise: Floats,
) -> None:
    """After an update, move each variance the way that makes the residuals likelier."""
    jacobian = np.zeros((1, len(state[0]) + len(state[4])))
    for row in range(len(rows)):
        slot, kind = int(links[rows[row, 0], SLOT]), rows[row, 1]
        if kind == RATE or noise[row] == np.inf:
            continue
        index = ERRORS + 3 * slot + kind
        jacobian[0, index] = 1.0
        power = state[0][index] ** 2 + kalman.covariance_of(state, jacobian)[0, 0]
        jacobian[0, index] = 0.0
        redundancy = max(1 - signal[row, row] / noise[row], 0.0)
        excess = (
            min(residual[row] ** 2 / white[row], 6 * redundancy) - redundancy,
            min(power - 1, 5.0) * min(3 * memory[slot, kind, UNSEEN], 1.0),
        )
        for part in (WHITE, PERSISTENT):
            own = memory[slot, kind, part] + _LINK_GAIN * excess[part]
            shared = memory[-1, kind, part] + _SHARED_GAIN * excess[part]
            memory[slot, kind, part] = own * (1 - _LINK_FORGETTING)
            memory[-1, kind, part] = min(max(shared, _LOG_LIMITS[0]), _LOG_LIMITS[1])


def scales(memory: Floats) -> Floats:
    """The true sigma over the reported one, for each kind, as learnt from all links."""
    shared = np.exp(memory[-1, :, :LAST_SIGMA])
    white, persistent = shared[:, WHITE], shared[:, PERSISTENT]
    return np.asarray(np.sqrt((white + np.maximum(persistent, white / math.e)) / 2))
