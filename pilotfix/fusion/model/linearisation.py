"""The track along which Jacobians are taken (docs/fusion.md, "Where rows are linearised").

An estimated track ripples with the very errors that it was fitted to. A Jacobian that rippled along
would take each ripple for a view from another side. The place would seem better known than it is,
and would drift to wherever the errors are cheapest to explain, such as onto a node.
"""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.compiled import inner, kernel
from pilotfix.fusion.solver.tables import Tables


@kernel
def retrace(graph: Tables, first: int, stop: int) -> None:
    """Lead each user's track back from its newest position, along its estimated velocities.

    The filter leaves no track, but positions that jump with every correction.
    """
    pilots, _, _, values = graph
    for k in range(stop - 1, first - 1, -1):
        for axis in range(3):
            term = pilots[k].terms[axis]
            if term >= 0 and values[term].decay != 0:
                value, velocity = values[term], 0.0
                if value.gain != 0:
                    velocity = (values[value.source].estimate + values[value.rate].estimate) / 2
                values[value.previous].estimate = value.estimate - value.gain * velocity


@kernel
def hold(graph: Tables, first: int, stop: int, place_m: Floats) -> None:
    """Have these pilots' Jacobians taken at one place (3,), wherever the track goes."""
    for k in range(first, stop):
        for axis in range(2):
            term = graph.pilots[k].terms[axis]
            if term >= 0:  # a beacon has no values
                graph.values[term].ripple = graph.values[term].estimate - place_m[axis]


@inner
def _carry(target: Floats, source: Floats, weight: float, later_s: float) -> None:
    """Add sums of w, w·t, w·t², w·x and w·t·x that were taken about a later time."""
    target[0] += weight * source[0]
    target[1] += weight * (source[1] + later_s * source[0])
    target[2] += weight * (source[2] + 2 * later_s * source[1] + later_s**2 * source[0])
    for axis in range(3):
        target[3 + axis] += weight * source[3 + axis]
        target[6 + axis] += weight * (source[6 + axis] + later_s * source[3 + axis])


@kernel
def find_ripples(graph: Tables, first: int, stop: int, lengths: float) -> None:
    """Set each position's `ripple`: how far it lies from a straight, steady walk that is fitted to
    its neighbours. Their weights fall off over so many correlation lengths."""
    pilots, links, _, values = graph
    before, after, weights = (
        np.zeros((stop - first, 9)),
        np.zeros((stop - first, 9)),
        np.zeros(stop - first),
    )
    for i in range(stop - first):
        pilot, length_m = pilots[first + i], math.inf
        before[i, 0] = after[i, 0] = 1.0
        for axis in range(3):
            if pilot.terms[axis] >= 0:
                before[i, 3 + axis] = after[i, 3 + axis] = values[pilot.terms[axis]].estimate
        if pilot.previous >= first and pilot.terms[0] >= 0 and not values[pilot.terms[0]].restarts:
            for n in range(pilot.first_link, pilot.stop_link):
                length_m = min(length_m, lengths * links[n].length_m)
            elapsed_s = pilot.time_s - pilots[pilot.previous].time_s
            weights[i] = math.exp(-abs(elapsed_s) * pilot.speed_m_s / (length_m + 1e-30))
            _carry(before[i], before[pilot.previous - first], weights[i], -elapsed_s)
    for i in range(stop - first - 1, -1, -1):
        pilot = pilots[first + i]
        if weights[i] > 0:
            elapsed_s = pilot.time_s - pilots[pilot.previous].time_s
            _carry(after[pilot.previous - first], after[i], weights[i], elapsed_s)
        _carry(after[i], before[i], 1.0, 0.0)
        sums = after[i]
        count, moment, inertia = sums[0] - 1, sums[1], sums[2] + 1e-9  # its own was in both
        for axis in range(3):
            if pilot.terms[axis] >= 0:
                value = values[pilot.terms[axis]]
                fitted = inertia * (sums[3 + axis] - value.estimate) - moment * sums[6 + axis]
                value.ripple = value.estimate - fitted / (count * inertia - moment**2)
