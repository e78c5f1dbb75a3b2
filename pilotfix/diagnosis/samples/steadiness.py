"""Whether two nodes hold their carrier phases well enough to follow a user by them.

Both hear one transmitter that stands still, so its oscillator drops out of the difference of their
phases, and what is left is theirs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complexes
from pilotfix.core.time import NS_PER_S, PS_PER_NS
from pilotfix.estimation.acquisition.channel import ChannelEstimate

# A cycle slips where a prediction is 180° off, which is then four standard deviations.
# A phase that is random gives 104°.
STEADY_DEG = 45.0
_LEAST_TRIPLES = 4


class Steadiness(NamedTuple):
    pilots: int  # that both heard
    jitter_deg: float  # RMS miss of the straight line through the two pilots before
    spread_deg: float  # RMS about the mean phase
    offset_hz: float  # between the two carriers


def steadiness(
    first: Sequence[ChannelEstimate], second: Sequence[ChannelEstimate], period_s: float
) -> Steadiness | None:
    """From one user's pilots at two nodes. None if too few follow each other without a break."""
    origin_ns = _order_ns(first[0])
    ones, others = (
        {
            round((_order_ns(pilot) - origin_ns) / (period_s * NS_PER_S)): (pilot, phasor)
            for pilot, phasor in zip(pilots, _phasors(pilots), strict=True)
        }
        for pilots in (first, second)
    )
    shared = sorted(ones.keys() & others.keys())
    pairs = [(ones[number][0], others[number][0]) for number in shared]
    turns = np.array([ones[number][1] * others[number][1].conjugate() for number in shared])
    arcs = [(a.epoch, a.arc, b.epoch, b.arc) for a, b in pairs]
    middles = np.array(
        [
            i
            for i in range(1, len(shared) - 1)
            if shared[i + 1] - shared[i - 1] == 2 and arcs[i - 1] == arcs[i + 1]
        ]
    )
    if len(middles) < _LEAST_TRIPLES:
        return None
    misses = np.angle(turns[middles + 1] * turns[middles].conj() ** 2 * turns[middles - 1])
    means = {arc: turns[[each == arc for each in arcs]].sum() for arc in set(arcs)}
    spread = np.angle(turns * np.conj([means[arc] for arc in arcs]))
    offsets_hz = [(a.frequency_offset_hz or 0.0) - (b.frequency_offset_hz or 0.0) for a, b in pairs]
    jitter_deg, spread_deg = (math.degrees(np.sqrt(np.mean(x**2))) for x in (misses, spread))
    return Steadiness(len(shared), jitter_deg, spread_deg, float(np.mean(offsets_hz)))


def _order_ns(pilot: ChannelEstimate) -> int:
    return pilot.time_ps // PS_PER_NS if pilot.host_time_ns is None else pilot.host_time_ns


def _phasors(pilots: Sequence[ChannelEstimate]) -> Complexes:
    """Of the strongest path at the carrier, through the one beam that suits all: (pilots,)."""
    ports = []
    for pilot in pilots:
        tones_hz = pilot.subcarriers * pilot.subcarrier_spacing_hz
        tones_hz = tones_hz + (pilot.frequency_offset_hz or 0.0)
        ports.append(pilot.values @ np.exp(2j * np.pi * tones_hz * pilot.delay_s))
    weights = np.linalg.svd(np.array(ports), full_matrices=False)[0][:, 0]
    return np.asarray(np.exp(1j * np.angle(weights)))
