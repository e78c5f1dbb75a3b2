"""Choosing links by the truth. Only this and the scoring see it; no estimator does."""

import numpy as np

from pilotfix.core.arrays import Booleans
from pilotfix.sim.world.labels import Labels
from pilotfix.testbed.campaign.plan import Selection


def wanted(selection: Selection, links: Labels, nodes: list[str]) -> tuple[Booleans, Booleans]:
    """The links to fuse, and the blocked ones that may stand in, each of shape (pilots, nodes)."""
    present = links.reached & np.isin(nodes, selection.nodes or nodes)
    present &= links.distance_m <= (selection.within_m or np.inf)
    usable = present & links.line_of_sight if selection.labelled else present
    blocked = present & ~links.line_of_sight & (selection.blocked_share > 0)
    return _nearest(usable, links, selection.nearest), _nearest(blocked, links, 1)


def chosen(
    selection: Selection,
    links: Labels,
    nodes: list[str],
    heard: Booleans,
    random: np.random.Generator,
) -> Booleans:
    """The links to fuse, given which ones gave a measurement."""
    fused, stand_ins = wanted(selection, links, nodes)
    possible = np.flatnonzero((stand_ins & heard).any(axis=1))
    rows = random.permutation(possible)[: round(selection.blocked_share * len(fused))]
    if selection.nearest:
        fused[rows] = _nearest(fused, links, selection.nearest - 1)[rows]
    fused[rows] |= stand_ins[rows]
    return np.asarray(fused & heard)


def _nearest(among: Booleans, links: Labels, count: int | None) -> Booleans:
    if count is None:
        return among
    ranks = np.where(among, links.distance_m, np.inf).argsort(axis=1).argsort(axis=1)
    return among & (ranks < count)
