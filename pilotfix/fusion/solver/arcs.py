"""Whole cycles in hindsight (docs/fusion.md, "Carrier phase").

Online, a pilot's cycles go uncounted while its prediction is too vague. The whole log's track is
not, so they are counted again along that.

And an arc's constant wanders wherever echoes may have led the phase astray. But the direct
path's phase went on meanwhile, so the constant really came back to itself but for whole cycles.
The solver gives the change across each fade with its variance, and the sure ones are rounded.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Integers
from pilotfix.fusion.models.phase import RESOLVABLE, SURE_CYCLES
from pilotfix.fusion.models.tables import PHASE, Table
from pilotfix.fusion.solver.chain import Chain

_CLEAR = 0.01  # a chance that echoes prevail, below which a phase is the direct path's
_SHORTEST_CLEAR_S = 0.2
_SURE = 7.0  # log odds against the next best count
_SLIPS = 3.0  # and against a count other than zero: about one fade in twenty gains a cycle
_WOBBLE = 0.05  # cycles: what antennas and faint echoes add to the change
_FITS = 3.0  # sigmas


class Fade(NamedTuple):
    """Between two clear stretches of one arc."""

    slot: int
    before: int  # the last clear row
    rows: Integers  # up to the first clear one
    rest: Integers  # of the arc


def count_anew(chain: Chain) -> int:
    """Count the cycles that the online pass could not. Returns of how many phases."""
    pilots, links, values = (table[: chain.count] for table in chain.tables)
    wavelength, counted = float(chain.settings[2]["wavelength"][0]), 0
    links["new_arc"] |= links["floats"] | links["new_rate"]
    links["floats"] = links["new_rate"] = links["pinned"] = 0
    phased = np.isfinite(values["measured"][:, :, PHASE])
    held = (phased & (links["new_arc"] == 0)).any(axis=1)  # else the user's carrier is not known
    for slot, arc in _arcs(pilots, links):
        link, value, rows = links[:, slot], values[:, slot, PHASE], arc[phased[arc, slot]]
        steps = np.diff(link["constant"][rows] + value["residual"][rows]) / wavelength
        drifts = 2 * pilots["velocity_variance"][rows[1:]] * np.diff(pilots["time_s"][rows]) ** 2
        rows, whole = rows[1:], np.round(steps)
        sure = (drifts < (SURE_CYCLES * wavelength) ** 2) & (abs(steps - whole) < RESOLVABLE)
        sure &= held[rows] & (link["new_arc"][rows] > 0)
        for column in value["measured"], link["constant"]:
            column[rows] -= wavelength * np.cumsum(whole * sure)
        link["new_arc"][rows[sure]] = link["slip"][rows[sure]] = 0
        counted += int(sure.sum())
    return counted


def find_fades(chain: Chain) -> list[Fade]:
    """Hold the constant in clear stretches, and have the solver gauge its change between them."""
    pilots, links, values = (table[: chain.count] for table in chain.tables)
    links["gauged"], fades = 0, []
    for slot, arc in _arcs(pilots, links):
        link = links[:, slot]
        stretches = _clear_stretches(arc, link, values[:, slot, PHASE], pilots)
        for start, stop in stretches:
            link["mended"][arc[start + 1 : stop]] = 1
        for (_, stop), (start, _) in itertools.pairwise(stretches):
            gap = arc[stop : start + 1]
            if not link["mended"][gap].all():
                link["gauged"][gap] = 1
                fades.append(Fade(slot, arc[stop - 1], gap, arc[start + 1 :]))
    return fades


def mend_fades(chain: Chain, fades: list[Fade]) -> int:
    """After they have been gauged, bridge those whose count is sure. Returns how many."""
    wavelength, mended = float(chain.settings[2]["wavelength"][0]), 0
    links = chain.tables[1]
    gauges = [(*_gauge(links[:, fade.slot], fade, wavelength), fade) for fade in fades]
    gauges.sort(key=lambda each: (each[0] - round(each[0])) ** 2 + each[1])
    for cycles, variance, (slot, before, rows, rest) in gauges:
        link, value = links[:, slot], chain.tables[2][:, slot, PHASE]
        constant, miss = link["constant"][before], abs(cycles - round(cycles))
        # Where no link holds the user's carrier, one count is free, and the others follow it.
        # That must be the nearest, or one link's half cycle would be passed on to all the rest.
        free = not links["mended"][rows].any(axis=1).all()
        odds = (0.5 - miss) / variance - _SLIPS * (round(cycles) != 0)
        if not free and (odds < _SURE or miss**2 > _FITS**2 * variance):
            continue
        strayed = link["constant"][rows] + value["residual"][rows] - constant
        value["measured"][rows] -= wavelength * np.round(strayed / wavelength)
        value["measured"][rest] -= wavelength * round(cycles)
        link["constant"][np.r_[rows[-1], rest]] -= wavelength * round(cycles)
        link["mended"][rows] = 1
        link["new_arc"][rows] = link["slip"][rows] = 0
        mended += 1
    return mended


def _gauge(link: Table, fade: Fade, wavelength: float) -> tuple[float, float]:
    """The constant's change across a fade in cycles, and its variance."""
    change = link["constant"][fade.rows[-1]] - link["constant"][fade.before]
    return change / wavelength, link["rate_variance"][fade.rows[-1]] / wavelength**2 + _WOBBLE**2


def _arcs(pilots: Table, links: Table) -> Iterator[tuple[int, Integers]]:
    """The slot and the rows of each arc that its node has not marked as broken."""
    for user, slot in itertools.product(np.unique(pilots["user"]), range(links.shape[1])):
        rows = np.flatnonzero((pilots["user"] == user) & (links["arc_state"][:, slot] >= 0))
        starts = np.flatnonzero(links["broken"][rows, slot] | pilots["new_track"][rows])
        yield from ((slot, arc) for arc in np.split(rows, starts))


def _clear_stretches(arc: Integers, link: Table, value: Table, pilots: Table) -> Integers:
    """Shape (stretches, 2): where each starts and stops in `arc`."""
    clear = (link["faded"][arc] < _CLEAR) & np.isfinite(value["measured"][arc])
    clear &= (link["new_arc"][arc] == 0) & (link["slip"][arc] < link["fading"][arc] + 1e-7)
    edges = np.flatnonzero(np.diff(clear, prepend=False, append=False)).reshape(-1, 2)
    times_s = pilots["time_s"][arc]
    return np.asarray(edges[times_s[edges[:, 1] - 1] - times_s[edges[:, 0]] >= _SHORTEST_CLEAR_S])
