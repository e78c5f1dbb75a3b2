"""The figures of solved pilots, taken before later pilots change them."""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.compiled import inlined, kernel
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Vector
from pilotfix.fusion import tuning
from pilotfix.fusion.factors import (
    Arrival,
    Azimuth,
    CarrierPhase,
    Coelevation,
    Cone,
    NodeOffset,
    NodeSkew,
    TwoWayRange,
    UserOffset,
)
from pilotfix.fusion.factors.phase import wavelength_m
from pilotfix.fusion.model.catalogue import Model, ModelTables
from pilotfix.fusion.solver.tables import NONE, Link, Pilot, Tables

# A report's figures for a link, and those for a pilot. Vectors take three, and the covariance nine.
AZIMUTH, COELEVATION, DELAY, PHASE, SKEW, OFFSET, VARIANCE, BEARING, DIRECT = range(9)
POSITION, VELOCITY, COVARIANCE = 0, 3, 6
CLOCK, CLOCK_VARIANCE, FLIGHT, IN_LOS, OPEN = range(15, 20)
_FIGURES = {  # that each factor's rows give
    Azimuth: AZIMUTH,
    Cone: AZIMUTH,
    Coelevation: COELEVATION,
    TwoWayRange: DELAY,
    Arrival: DELAY,
    CarrierPhase: PHASE,
    NodeSkew: SKEW,
    NodeOffset: OFFSET,
    UserOffset: OFFSET,
}


class Report(NamedTuple):
    """The figures of some solved pilots and of their links. NaN is one that is not known."""

    pilots: Floats
    links: Floats


class Tabulation(NamedTuple):
    figures: Integers  # by factor, or NONE
    units: Floats  # by figure
    seen_in_los: Booleans  # by node: its offset cannot rest on echoes alone
    has_height: Booleans  # by user


def blank_report(pilots: int, links: int) -> Report:
    return Report(np.empty((pilots, OPEN + 1)), np.empty((links, DIRECT + 1)))


def tabulation(model: Model) -> Tabulation:
    session, radians_per_m = model.session, math.tau / (wavelength_m(model.session) or 1.0)
    return Tabulation(
        np.array([_FIGURES.get(type(each), NONE) for each in model.factors]),
        np.array([1, 1, 1 / SPEED_OF_LIGHT, -radians_per_m, -1 / SPEED_OF_LIGHT, -1]),
        np.zeros(len(session.nodes), bool),
        np.array([each.height_m is not None for each in session.users.values()]),
    )


@inlined
def _beyond_lone_node(pilot: Pilot, link: Link, model: ModelTables) -> Vector:
    """The sigma that a fix from one node must add along the bearing.

    The distance d then goes as one over the elevation. Three sigmas of that angle reach out to
    d / (1 − 3σ/d), where a linearisation says d + 3σ.
    """
    x = pilot.mean[0] - model.constants[model.node_places[0, link.node]].estimate
    y = pilot.mean[1] - model.constants[model.node_places[1, link.node]].estimate
    own = pilot.covariance
    along = x * x * own[0, 0] + 2 * x * y * own[0, 1] + y * y * own[1, 1]
    share = math.sqrt(max(along, 0.0)) / (x * x + y * y + 1e-9)  # σ/d
    wider = min(share / max(1 - 3 * share, 1e-9), tuning.OPEN_SHARE)
    more = math.sqrt(max(wider**2 - share**2, 0.0))
    return more * x, more * y, 0.0


@inlined
def _tabulate_place(pilot: Pilot, lone: Vector, has_height: bool, own: Floats) -> float:
    """With the doubts that no linearisation shows. Returns what they add to the variances."""
    open_m, bearing, added = pilot.open_m, pilot.open_bearing, 0.0
    along, around = (
        (open_m * math.cos(bearing), open_m * math.sin(bearing), 0.0),
        open_m * tuning.OPEN_SHARE,
    )
    own[OPEN] = open_m**2 + (3 - has_height) * around**2
    for i in range(3):
        own[POSITION + i], own[VELOCITY + i] = pilot.mean[i], pilot.mean[3 + i]
        for j in range(3):
            doubt = pilot.rival_m[i] * pilot.rival_m[j] + along[i] * along[j] + lone[i] * lone[j]
            doubt += around**2 * (i == j and (i < 2 or not has_height))
            own[COVARIANCE + 3 * i + j] = pilot.covariance[i, j] + doubt
            added += doubt * (i == j)
    return added


@kernel
def tabulate(
    graph: Tables,
    k: int,
    model: ModelTables,
    tabulation: Tabulation,
    report: Report,
    number: int,
    first_link: int,
) -> None:
    """Put a graph's pilot k into a report, at that `number`. Residuals include their multipath."""
    pilots, links, rows, values = graph
    figures, units, seen_in_los, has_height = tabulation
    pilot, own, found, lone = pilots[k], report.pilots[number], report.links, (0.0, 0.0, 0.0)
    shift = first_link - pilot.first_link
    if pilot.stop_link == pilot.first_link + 1:
        lone = _beyond_lone_node(pilot, links[pilot.first_link], model)
    doubt = _tabulate_place(pilot, lone, has_height[pilot.user], own)
    own[FLIGHT], own[IN_LOS] = links[pilot.first_link].distance_m, 0
    for n in range(pilot.first_link, pilot.stop_link):
        link = links[n]
        for figure in range(BEARING):
            found[n + shift, figure] = math.nan
        found[n + shift, BEARING], found[n + shift, DIRECT] = link.bearing, link.direct
        own[IN_LOS] += link.direct > 0.5
        seen_in_los[link.node] |= link.direct > tuning.USUALLY_DIRECT
    for n in range(pilot.first_row, pilot.stop_row):
        row, figure = rows[n], figures[rows[n].factor]
        if figure == NONE:
            continue
        error = row.residual
        if row.multipath != NONE:
            error += row.level * values[row.multipath].estimate
        if row.period > 0:
            error -= row.period * np.rint(error / row.period)
        if row.link == NONE:
            own[CLOCK], own[CLOCK_VARIANCE] = (
                error * units[figure],
                row.prediction_variance + doubt,
            )
            continue
        found[row.link + shift, figure], variance = (
            error * units[figure],
            row.prediction_variance + own[OPEN],
        )
        if figure == OFFSET and variance < tuning.KNOWN_CLOCK_M**2 and seen_in_los[row.owner]:
            found[row.link + shift, VARIANCE] = variance
