"""The part of a site that is planned, and grids over it."""

import math

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.coverage import Grid
from pilotfix.sim.world.site import Site

MAX_CELLS = 250_000
_MARGIN = 0.15  # around the nodes and routes, as a share of their longer extent
_LEAST_MARGIN_M = 2.0
_ROUND_STEPS = np.outer(10.0 ** np.arange(-3, 8), [1, 1.25, 2, 2.5, 4, 5]).ravel()


def planned_area(site: Site) -> Floats:
    """The lowest and the highest x and y, shape (2, 2)."""
    session, room, margin_m = site.session, site.settings.layout.room, 0.0
    if session.fusion.bounds_m:
        points = np.array(session.fusion.bounds_m)[:, :2]
    elif room:
        points = np.array(room.outline_m)
    else:
        places = [user.position_m for user in session.users.values()]
        places += [node.position_m for node in session.nodes.values()]
        routes = [user.route.waypoints_m for user in site.settings.users.values() if user.route]
        points = np.array([point[:2] for group in (places, *routes) for point in group if point])
        margin_m = max(_MARGIN * np.ptp(points, axis=0).max(), _LEAST_MARGIN_M)
    return np.array([points.min(axis=0) - margin_m, points.max(axis=0) + margin_m])


def round_step(area_m: Floats, cells: float) -> float:
    """The finest round step that gives about this many cells, or fewer."""
    counts = np.maximum(np.ptp(area_m, axis=0) / _ROUND_STEPS[:, None], 1).prod(axis=1)
    return float(_ROUND_STEPS[np.argmax(counts <= cells)])


def grid_over(area_m: Floats, height_m: float, step_m: float) -> Grid:
    """Whole cells, laid about the area's middle."""
    counts = [max(round(min(span / step_m, 1e12)), 1) for span in np.ptp(area_m, axis=0).tolist()]
    if math.prod(counts) > MAX_CELLS:
        cause = f"{step_m:g} m gives over {MAX_CELLS} cells."
        cure = f"Give {round_step(area_m, MAX_CELLS):g} or more, or set fusion.bounds_m to a part."
        raise PilotfixError("--step-m", cause, cure)
    x_m, y_m = (
        middle + step_m * (np.arange(count) - (count - 1) / 2)
        for middle, count in zip(area_m.mean(axis=0), counts, strict=True)
    )
    return Grid(x_m, y_m, height_m, step_m)
