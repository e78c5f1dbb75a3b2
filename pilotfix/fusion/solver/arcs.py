"""Whole cycles across fades, in hindsight (docs/fusion.md, "Carrier phase").

Online, an arc's constant wanders wherever echoes may have led the phase astray. But the direct
path's phase went on meanwhile, so the constant really came back to itself but for whole cycles.
The solver gives the change across each fade with its variance, and the sure ones are rounded.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Integers
from pilotfix.fusion.models.tables import PHASE, Table
from pilotfix.fusion.solver.chain import Chain

_CLEAR = 0.01  # a chance that echoes prevail, below which a phase is the direct path's
_SHORTEST_CLEAR_S = 0.2
_SURE = 7.0  # log odds against the next best count
_WOBBLE = 0.05  # cycles: what antennas and faint echoes add to the change
_FITS = 3.0  # sigmas


class Fade(NamedTuple):
    """Between two clear stretches of one arc."""

    slot: int
    before: int  # the last clear row
    rows: Integers  # up to the first clear one
    rest: Integers  # of the arc


def find_fades(chain: Chain) -> list[Fade]:
    """Hold the constant in clear stretches, and have the solver gauge its change between them."""
    pilots, links, values = (table[: chain.count] for table in chain.tables)
    links["gauged"], fades = 0, []
    for user, slot in itertools.product(np.unique(pilots["user"]), range(links.shape[1])):
        link = links[:, slot]
        rows = np.flatnonzero((pilots["user"] == user) & (link["arc_state"] >= 0))
        for arc in np.split(rows, np.flatnonzero(link["broken"][rows] | pilots["new_track"][rows])):
            stretches = _clear_stretches(arc, link, values[:, slot, PHASE], pilots)
            for start, stop in stretches:
                link["mended"][arc[start + 1 : stop]] = 1
            for (_, stop), (start, _) in itertools.pairwise(stretches):
                gap = arc[stop : start + 1]
                if not link["mended"][gap].all():
                    link["new_arc"][gap] |= link["floats"][gap] | link["new_rate"][gap]
                    link["floats"][gap] = link["new_rate"][gap] = link["pinned"][gap] = 0
                    link["gauged"][gap] = 1
                    fades.append(Fade(slot, arc[stop - 1], gap, arc[start + 1 :]))
    return fades


def mend_fades(chain: Chain, fades: list[Fade]) -> int:
    """After they have been gauged, bridge those whose count is sure. Returns how many."""
    wavelength, mended = float(chain.settings[2]["wavelength"][0]), 0
    links = chain.tables[1]
    for slot, before, rows, rest in sorted(fades, key=lambda fade: len(fade.rows)):
        link, value = links[:, slot], chain.tables[2][:, slot, PHASE]
        constant = link["constant"][before]
        cycles = (link["constant"][rows[-1]] - constant) / wavelength
        variance = link["rate_variance"][rows[-1]] / wavelength**2 + _WOBBLE**2
        miss = abs(cycles - round(cycles))
        # Where no link holds the user's carrier, one count is free, and the others follow it.
        free = not links["mended"][rows].any(axis=1).all()
        if not free and ((0.5 - miss) / variance < _SURE or miss**2 > _FITS**2 * variance):
            continue
        strayed = link["constant"][rows] + value["residual"][rows] - constant
        value["measured"][rows] -= wavelength * np.round(strayed / wavelength)
        value["measured"][rest] -= wavelength * round(cycles)
        link["constant"][np.r_[rows[-1], rest]] -= wavelength * round(cycles)
        link["mended"][rows] = 1
        link["new_arc"][rows] = link["slip"][rows] = 0
        mended += 1
    return mended


def _clear_stretches(arc: Integers, link: Table, value: Table, pilots: Table) -> Integers:
    """Shape (stretches, 2): where each starts and stops in `arc`."""
    clear = (link["faded"][arc] < _CLEAR) & np.isfinite(value["measured"][arc])
    clear &= (link["new_arc"][arc] == 0) & (link["slip"][arc] < link["fading"][arc] + 1e-7)
    clear &= (link["floats"][arc] | link["new_rate"][arc]) == 0
    edges = np.flatnonzero(np.diff(clear, prepend=False, append=False)).reshape(-1, 2)
    times_s = pilots["time_s"][arc]
    return np.asarray(edges[times_s[edges[:, 1] - 1] - times_s[edges[:, 0]] >= _SHORTEST_CLEAR_S])
