"""Which nodes' links have stopped fitting, and when that is next worth a test (nodes.py)."""

import math

from pilotfix.core.compiled import inlined, inner
from pilotfix.fusion import tuning
from pilotfix.fusion.solver.tables import NONE, Link, Pilot, Table


class NodeRecord:
    """What its links have lately been like."""

    heard_s: float
    misfits: float  # the share of them that misfit
    first_bearing: float  # of the first in line of sight, since its clock last jumped
    proven: bool  # they have fitted across a wider sector than an echo would


class Spell:
    """In which a node's links have misfitted, or one user's phase at the node."""

    lasts: bool
    is_due: bool  # for a test, at its newest link
    since_s: float
    tested_s: float


@inner
def spell_of(node: int, user: int, nodes: int) -> int:
    """Its place among the spells (1 + users, nodes). The node's own has the user NONE."""
    return (user - NONE) * nodes + node


@inner
def _note(spell: Spell, lasts: bool, shows: bool, early: bool, time_s: float) -> bool:
    """A test is due each time that the spell has grown by half, at a link that `shows` it. No echo
    is `early`, so that cannot wait."""
    if lasts and not spell.lasts:
        spell.since_s, spell.tested_s = time_s - tuning.TEST_EVERY_S, -math.inf
    longest_s = tuning.TEST_EVERY_S if early else tuning.LOS_TIME_S / 2
    due_s = spell.tested_s + min((spell.tested_s - spell.since_s) / 2, longest_s)
    spell.lasts, spell.is_due = lasts, lasts and shows and time_s >= due_s
    if spell.is_due:
        spell.tested_s = time_s
    return spell.is_due


@inlined
def note_links(
    links: Table[Link], pilot: Pilot, nodes: Table[NodeRecord], spells: Table[Spell]
) -> bool:
    """Take in a solved pilot's. Returns whether any test is due."""
    time_s, sector, is_due = pilot.time_s, math.radians(tuning.ECHO_SECTOR_DEG), False
    for n in range(pilot.first_link, pilot.stop_link):
        link, node = links[n], nodes[links[n].node]
        rate = -math.expm1(-abs(time_s - node.heard_s) / tuning.TEST_EVERY_S)
        node.misfits += rate * (link.misfits - node.misfits)
        node.heard_s = time_s
        if link.direct > tuning.USUALLY_DIRECT and not node.proven:
            if math.isnan(node.first_bearing):
                node.first_bearing = link.bearing
            node.proven |= math.cos(link.bearing - node.first_bearing) < math.cos(sector)
        of_phase = spells[spell_of(link.node, pilot.user, len(nodes))]
        slipped = link.slipped and not link.misfits
        is_due |= _note(spells[link.node], node.misfits > 0.5, link.misfits, link.early, time_s)
        is_due |= _note(of_phase, slipped, slipped, link.early, time_s)
    return is_due
