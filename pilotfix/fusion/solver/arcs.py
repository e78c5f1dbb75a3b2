"""Whole cycles across fades, in hindsight (docs/fusion.md, "Carrier phase").

Online, an arc's constant wanders wherever echoes may have led the phase astray. But the direct
path's phase went on meanwhile, so the constant really came back to itself but for whole cycles.
"""

import itertools

import numpy as np

from pilotfix.fusion.models.tables import PHASE, Table
from pilotfix.fusion.solver.chain import Chain

_CLEAR = 0.01  # a chance that echoes prevail, below which a phase is the direct path's
_SHORTEST_CLEAR_S = 0.2


def mend_arcs(chain: Chain, tolerance: float) -> int:
    """Join the clear stretches whose constants are within `tolerance` of whole cycles apart.

    Returns how many it joined.
    """
    pilots, links, values = (table[: chain.count] for table in chain.tables)
    wavelength, joined = float(chain.settings[2]["wavelength"][0]), 0
    for user, slot in itertools.product(np.unique(pilots["user"]), range(links.shape[1])):
        rows = np.flatnonzero((pilots["user"] == user) & (links["arc_state"][:, slot] >= 0))
        link, value = links[:, slot], values[:, slot, PHASE]
        broken = np.flatnonzero(link["broken"][rows] | pilots["new_track"][rows])
        for arc in np.split(rows, broken):
            stretches = _clear_stretches(arc, link, value, pilots)
            for stretch in stretches:
                link["mended"][stretch[1:]] = 1
            for before, after in itertools.pairwise(stretches):
                gap, rest = arc[(arc > before[-1]) & (arc <= after[0])], arc[arc > after[0]]
                constant = link["constant"][before[-1]]
                cycles = (link["constant"][after[0]] - constant) / wavelength
                if link["mended"][gap].all() or abs(cycles - round(cycles)) > tolerance:
                    continue
                strayed = link["constant"][gap] + value["residual"][gap] - constant
                value["measured"][gap] -= wavelength * np.round(strayed / wavelength)
                value["measured"][rest] -= wavelength * round(cycles)
                link["constant"][np.r_[after[0], rest]] -= wavelength * round(cycles)
                link["mended"][gap] = 1
                for name in "new_arc", "slip", "new_rate", "floats", "pinned":
                    link[name][gap] = 0
                joined += 1
    return joined


def _clear_stretches(arc: Table, link: Table, value: Table, pilots: Table) -> list[Table]:
    clear = (link["faded"][arc] < _CLEAR) & np.isfinite(value["measured"][arc])
    clear &= (link["new_arc"][arc] == 0) & (link["slip"][arc] < link["fading"][arc] + 1e-7)
    clear &= (link["floats"][arc] | link["new_rate"][arc]) == 0
    edges = np.flatnonzero(np.diff(clear, prepend=False, append=False)).reshape(-1, 2)
    times_s = pilots["time_s"][arc]
    return [arc[a:b] for a, b in edges if times_s[b - 1] - times_s[a] >= _SHORTEST_CLEAR_S]
