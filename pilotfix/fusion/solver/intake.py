"""From measurements to a new row of a chain's tables, and from one row's beliefs to the next's."""

import math
from typing import Any

from pilotfix.core.arrays import Floats, Integers
from pilotfix.core.compiled import inner, kernel
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Measurement
from pilotfix.fusion.models import motion
from pilotfix.fusion.models.sight import WORTHLESS
from pilotfix.fusion.models.tables import (
    ARRIVAL,
    AZIMUTH,
    BEARINGS,
    COELEVATION,
    DELAY,
    KINDS,
    NODE_COLUMNS,
    PHASE,
    RATE,
    YAW,
    Entry,
    Table,
)

# A reading is one link's row of numbers, with None for what is missing: a value and its sigma for
# each kind, and then these. Rivals have three numbers each.
_PRIOR, _BROKEN, _OWN_FRAME, _CONE, _AXIS, _RIVALS = 10, 11, 12, 13, 14, 17
WIDTH = _RIVALS + 3 * (BEARINGS - 1)
Reading = tuple[Any, ...]
# A seat is the node in a slot, what becomes of its clock, where a new offset is expected and how
# closely, and whether the chain learns the node's pose.

# By kind, for logs that give a value without its sigma. They are only where learning starts.
_UNSTATED = (math.radians(2), math.radians(2), 3e-9 * SPEED_OF_LIGHT, 0.01, 100.0)
_LEAST_SIGMA = (1e-5, 1e-5, 1e-3, 1e-5, 0.0)
_FAR_M = 100.0  # for a link that has no length yet
_USUALLY_DIRECT, _NEVER_SURE = 0.9, 0.03
_NO_AXIS, _NO_RIVALS = (None,) * 3, (None,) * (WIDTH - _RIVALS)
SILENT: Reading = (None,) * WIDTH


def reading(
    each: Measurement,
    arrival_m: float,
    metres_per_radian: float | None,
    broken: bool,
    rate: tuple[float, float],
    bearings: bool,
) -> Reading:
    """A measurement in the solver's units. Without `metres_per_radian` its phase is left out."""
    own = each.array_azimuth is not None and each.array_coelevation is not None
    cone = own and each.array_axis is not None and each.sigma_cone is not None
    angles: Reading = (None,) * 4
    if own and bearings:
        sigma = each.sigma_cone if cone else each.sigma_array_azimuth
        angles = each.array_azimuth, sigma, each.array_coelevation, each.sigma_array_coelevation
    elif bearings:
        angles = each.azimuth, each.sigma_azimuth, each.coelevation, each.sigma_coelevation
    phase = sigma_phase = None
    if metres_per_radian and each.phase is not None and each.sigma_phase is not None:
        phase, sigma_phase = -each.phase * metres_per_radian, each.sigma_phase * metres_per_radian
    rivals: Reading = _NO_RIVALS
    if own and each.rivals:
        rivals = (*(part for rival in each.rivals for part in rival), *_NO_RIVALS)[: len(rivals)]
    sigma_m = None if each.sigma_toa_s is None else each.sigma_toa_s * SPEED_OF_LIGHT
    return (
        *angles,
        *(arrival_m, sigma_m, phase, sigma_phase),
        *rate,
        *(each.los_probability, broken, own, cone),
        *(each.array_axis if cone and each.array_axis else _NO_AXIS),
        *rivals,
    )


@inner
def _read_bearings(link: Entry, values: Table, row: Floats) -> None:
    link.own_frame, link.cone, link.bearings = row[_OWN_FRAME] == 1, row[_CONE] == 1, 0
    if link.cone:
        size = math.sqrt(row[_AXIS] ** 2 + row[_AXIS + 1] ** 2 + row[_AXIS + 2] ** 2)
        for i in range(3):
            link.axis[i] = row[_AXIS + i] / size
    for rival in range(BEARINGS):
        at = _RIVALS + 3 * (rival - 1)
        azimuth, coelevation = (row[at], row[at + 1]) if rival else (row[0], row[2])
        ratio, side = row[at + 2] if rival else 1.0, 0.0
        if not 0 < ratio < 1e6 or (rival and not abs(azimuth) + abs(coelevation) < 1e6):
            break
        if link.cone:
            x, y = (
                math.sin(coelevation) * math.cos(azimuth),
                math.sin(coelevation) * math.sin(azimuth),
            )
            along = x * link.axis[0] + y * link.axis[1] + math.cos(coelevation) * link.axis[2]
            azimuth = math.atan2(math.sqrt(max(1 - along**2, 0.0)), along)
            side = link.axis[0] * y - link.axis[1] * x
        entry = link.rivals[rival]
        entry[0], entry[1], entry[2], entry[3] = azimuth, coelevation, ratio, side
        link.bearings += 1
    for kind in range(ARRIVAL):
        # In the array's frame, an angle without a sigma is only a guess.
        guess = link.own_frame and not row[2 * kind + 1] >= 0
        if guess or not abs(link.rivals[0, kind]) < 1e6 or (link.cone and kind == COELEVATION):
            values[kind].measured = math.nan
        else:
            values[kind].measured = link.rivals[0, kind]
    if math.isnan(values[AZIMUTH].measured) and math.isnan(values[COELEVATION].measured):
        link.bearings = 0


@inner
def _claim(sizes: Integers, which: int) -> int:
    sizes[which] += 1
    return int(sizes[which] - 1)


@kernel
def load(
    links: Table,
    values: Table,
    last_links: Table,
    last_values: Table,
    seats: Floats,
    readings: Floats,
    nodes: Table,
    columns: Integers,
    sizes: Integers,
    clock_states: int,
) -> None:
    """Fill in one pilot's links, and give states and columns to the unknowns that are new.

    `last_links` and `last_values` are the user's last pilot's. `columns` (nodes, NODE_COLUMNS)
    and `sizes`, the counts of states and of columns, are the chain's, and grow.
    """
    for slot in range(len(links)):
        link, row, node = links[slot], readings[slot], int(seats[slot, 0])
        link.node, link.new_clock, link.clock_state = node, seats[slot, 1], clock_states * slot
        link.centre, link.spread = seats[slot, 2], seats[slot, 3]
        link.heard, link.fresh = row[_BROKEN] >= 0, node != last_links[slot].node
        link.prior = row[_PRIOR] if 0 <= row[_PRIOR] <= 1 else _USUALLY_DIRECT
        link.prior = min(max(link.prior, _NEVER_SURE), 1 - _NEVER_SURE)
        link.arc_state = last_links[slot].arc_state
        link.broken = row[_BROKEN] == 1 or link.fresh or link.new_clock
        for kind in range(KINDS):
            value, sigma = values[slot, kind], row[2 * kind + 1]
            value.measured = row[2 * kind] if abs(row[2 * kind]) < 1e12 else math.nan
            value.sigma = (
                min(max(sigma, _LEAST_SIGMA[kind]), 1e3) if sigma >= 0 else _UNSTATED[kind]
            )
        _read_bearings(link, values[slot], row)
        for kind in range(KINDS):
            value = values[slot, kind]
            value.state = last_values[slot, kind].state
            if not (math.isnan(value.measured) or row[2 * kind + 1] >= 0):
                nodes[node].unstated[kind] = 1.0
            if value.state < 0 and kind != RATE and not math.isnan(value.measured):
                value.state = _claim(sizes, 0)
                if kind == PHASE:
                    link.arc_state, link.broken = _claim(sizes, 0), 1
                    _claim(sizes, 0)  # its rate
        for column in range(NODE_COLUMNS):
            told = link.heard and (column < YAW or link.bearings > 0)
            wanted = column == DELAY or (told and seats[slot, 4] > 0)
            if node >= 0 and wanted and columns[node, column] < 0 < nodes[node].sigma[column]:
                columns[node, column] = _claim(sizes, 1)
            link.columns[column] = columns[node, column] if node >= 0 else -1


@kernel
def inherit(pilots: Table, links: Table, values: Table, k: int) -> None:
    """Start a pilot's estimates and weights from those of the user's last one."""
    pilot = pilots[k]
    known = 0 < pilot.previous <= k and not pilot.new_track
    j = k - pilot.previous if known else k
    pilot.motion_scale = pilot.clock_scale = 1.0
    pilot.speed = pilots[j].speed if known else 0.0
    phased = False
    for slot in range(links.shape[1]):
        link, last = links[k, slot], links[j, slot]
        phased |= link.arc_state >= 0
        link.new_arc, link.slip = link.broken or not known, 0.0
        floated = (last.floats or last.new_rate) and not last.pinned
        link.floats, link.alias = floated and not link.new_arc, last.alias
        link.was_new = known and last.new_arc and not math.isnan(values[j, slot, PHASE].measured)
        link.new_rate = link.pinned = 0
        link.distance = last.distance if known and last.distance else _FAR_M
        link.direct, link.slant = last.direct, last.slant
        if not known:
            link.before = link.prior
        for kind in range(KINDS):
            value, old = values[k, slot, kind], values[j, slot, kind]
            continues = known and not link.fresh
            value.level, value.growth = value.level or value.sigma, 1.0
            value.error, value.lasting = (old.error, old.lasting) if continues else (0.0, 0.0)
            value.residual = old.residual if continues and kind < PHASE else value.error
            value.doubt, value.outlier = WORTHLESS, 1.0  # it has had no say in the prediction
    motion.move_linearisation(pilot, pilots[j], known, phased)
