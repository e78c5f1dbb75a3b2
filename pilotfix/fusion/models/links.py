"""A link's values as rows, and their errors: a white part and a lasting one (docs/fusion.md).

The lasting part is multipath. It is a Gauss-Markov state over the way that the user moves, so
more pilots on the same spot do not average it away. Both parts have heavy tails.
"""

import math

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner
from pilotfix.fusion.models import nodes
from pilotfix.fusion.models.tables import (
    ARRIVAL,
    AZIMUTH,
    CARRIER,
    COELEVATION,
    DELAY,
    DRIFT,
    LATENESS,
    NODE_COLUMNS,
    PHASE,
    RATE,
    VELOCITY,
    YAW,
    Entry,
    Table,
    add_term,
    fade,
    wrap,
)

# Multipath changes over some wavelengths plus a share of the distance, and as the room does.
_CORRELATION_M = 0.5
_CORRELATION_SHARE = 0.05
_CORRELATION_S = 120.0
_SIGHT_S = 2.0  # people and doors come between even a node and a user that stand still
TAIL = 4.0  # squared sigmas, beyond which an error is taken for one of a wider distribution
_FOLLOWING = 2.0  # per correlation length
_COUPLING = 0.2
_DOPPLER_SPREAD = 0.5  # of the speed: a frequency offset mixes the Doppler shifts of all paths
_TUNING_M_S = 0.5  # synthesisers miss the carrier by a few hertz
# By kind: what no calibration or point model of an antenna gets below. Radians, metres.
_FLOOR = (3e-4, 3e-4, 3e-3, 3e-4, 0.0)


@inner
def correlation_length_m(distance_m: float) -> float:
    return _CORRELATION_M + _CORRELATION_SHARE * distance_m


@inner
def renew(link: Entry, last: Entry, pilot: Entry) -> None:
    """How much of the link's errors, and of its state of sight, is new since the last pilot."""
    lengths = pilot.speed * pilot.elapsed_s / correlation_length_m(link.distance)
    link.renewal = -math.expm1(-lengths - pilot.elapsed_s / _CORRELATION_S)
    link.passage = max(-math.expm1(-lengths - pilot.elapsed_s / _SIGHT_S), 1e-6)
    if link.fresh or pilot.new_track:
        link.renewal = link.passage = 1.0
    # A value counts for all that has passed since the link's last one.
    unseen = 0.0 if last.heard or not pilot.previous else last.weight
    link.weight = link.passage + (1 - link.passage) * unseen


@inner
def follow_sigma(link: Entry, value: Entry, last: Entry, unseen: float) -> None:
    """The lasting error's level is the reported sigma without its jitter from pilot to pilot, and
    with a part that is `unseen` by the node."""
    before = last.level if last.state >= 0 and link.renewal < 1 else 0.0
    sigma = math.sqrt(value.sigma**2 + unseen**2)
    if math.isnan(value.measured):
        value.level, value.growth = before, 1.0
    elif not before:  # the link's first such value: all of its error is new
        value.level, value.growth = sigma, math.inf
    else:
        value.growth = (sigma / before) ** min(_FOLLOWING * link.renewal, 1.0)
        value.level = before * value.growth


@inner
def usual_variances(
    kind: int, value: Entry, node: Entry, pilot: Entry, inflation: float
) -> tuple[float, float]:
    """Of the white and the lasting part, before this value's own size is looked at."""
    if kind == RATE:  # its errors last too, but are not worth a state
        spread = value.sigma**2 + (_DOPPLER_SPREAD * pilot.speed) ** 2 + _TUNING_M_S**2
        return spread * max(_SIGHT_S / max(pilot.elapsed_s, 1e-6), 1.0), 0.0
    reported, level = (value.sigma * inflation) ** 2, (value.level * inflation) ** 2
    white, lasting = node.white[kind], node.lasting[kind]
    if pilot.still:
        white, lasting = node.still[kind], white + lasting
    return reported * white, level * lasting + _FLOOR[kind] ** 2


@inner
def pose_variance(kind: int, link: Entry, node: Entry) -> float:
    """What a node's pose adds to a lasting error, in a chain that does not learn that pose."""
    place = nodes.borrowed_variance(link, node, 0, YAW)
    if kind > COELEVATION:
        return place if kind == ARRIVAL else 0.0
    turn = nodes.borrowed_variance(link, node, YAW + kind, YAW + 1 + 2 * kind)
    return float(turn + place / link.distance**2)


@inner
def widening(squared_sigmas: float) -> float:
    """The factor on a variance that gives its errors a Gaussian core and Cauchy's tails."""
    return max(squared_sigmas / TAIL, 1.0)


@inner
def widen(link: Entry, values: Table) -> None:
    """Huber's tails for one link's lasting errors: they go on pulling, so that no wrong offset can
    hide in them. And off the horizon, arrays turn an error in elevation into one in azimuth."""
    for kind in range(RATE):
        value = values[kind]
        if not math.isnan(value.measured):
            value.lasting *= math.sqrt(widening(value.error**2 / value.lasting))
    azimuth, elevation = values[AZIMUTH], values[COELEVATION]
    if elevation.state >= 0 and not math.isnan(azimuth.measured):
        miss = link.slant if math.isnan(elevation.measured) else elevation.residual
        azimuth.white += (_COUPLING * link.slant * miss) ** 2
        azimuth.lasting += (_COUPLING * link.slant * miss) ** 2


@inner
def age(transition: Entry, value: Entry) -> None:
    """The error shrinks with its sigma, and what a larger sigma adds to it is new."""
    kept = value.correlation * min(1 / value.growth, 1.0)
    decay = value.correlation * min(value.growth, 1.0)
    fade(transition, value.state, decay, 0.0, value.lasting * (1 - kept**2))


@inner
def linearise(
    row: Entry,
    kind: int,
    pilot: Entry,
    link: Entry,
    value: Entry,
    site: Entry,
    frame: Floats,
    border: Floats,
    one: int,
    base: int,
    slopes: Floats,
) -> None:
    """The row of one value about the present estimate. `one` is the index of the constant 1.

    A phase counts from the clock state `base`, so that it says nothing of all clocks together.
    """
    predicted = nodes.predict(kind, link, pilot.about, frame, slopes)
    miss = value.measured - predicted
    if kind == RATE:  # the turn of the line of sight is far below this value's errors
        for axis in range(3):
            add_term(row, pilot.state + VELOCITY + axis, -slopes[axis])
        add_term(row, pilot.state + DRIFT, 1.0)
        if site.free_running:
            add_term(row, link.clock_state + 1, 1.0)
        miss = value.measured
    else:
        if kind == AZIMUTH:
            miss, link.yaw_slope = wrap(miss, math.tau), slopes[YAW]
        slopes[DELAY] = kind == ARRIVAL
        for axis in range(3):
            add_term(row, pilot.state + axis, -slopes[axis])
            miss -= slopes[axis] * pilot.about[axis]
        for column in range(NODE_COLUMNS):
            if link.columns[column] >= 0 and slopes[column] != 0:
                add_term(row, one + link.columns[column], slopes[column])
                if column != DELAY:
                    miss += slopes[column] * border[link.columns[column]]
    if ARRIVAL <= kind <= PHASE:
        add_term(row, link.clock_state, 1.0)
        add_term(row, pilot.state + (LATENESS if kind == ARRIVAL else CARRIER), 1.0)
    if kind == PHASE:
        add_term(row, link.arc_state, 1.0)
        add_term(row, base, -1.0)
    add_term(row, one, -miss)
    row.signal = row.count
    if value.state >= 0:
        add_term(row, value.state, 1.0)
    row.variance = value.white * value.outlier + value.doubt
