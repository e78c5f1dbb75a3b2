"""Random walks in a room: straight legs between random places, clear of walls and furniture."""

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.session.sections.scene import SceneSettings
from pilotfix.sim.tracing.walls import encloses, outlines

CLEARANCE_M = 0.5  # from every wall. Rounding a corner at a walking pace takes up to 0.4 m of it
SHORTEST_LEG_M = 1.0
_SHARPEST_TURN = -0.5  # as a cosine: 120°
_STEP_M = 0.05  # between the places at which a leg is checked
_TRIES = 2000  # for each leg


def random_walk(
    random: np.random.Generator, scene: SceneSettings, length_m: float
) -> Floats | None:
    """Waypoints (n, 2) whose legs add up to this length, or None if the room has no space."""
    assert scene.room is not None
    low, high = np.min(scene.room.outline_m, axis=0), np.max(scene.room.outline_m, axis=0)
    waypoints: list[Floats] = []
    heading = np.zeros(2)
    while length_m > 0:
        for attempt in range(_TRIES):
            start = waypoints[-1] if waypoints else random.uniform(low, high)
            end = random.uniform(low, high)
            leg_m = float(np.linalg.norm(end - start))
            # People turn back only where they must.
            onward = attempt > _TRIES / 2 or heading @ (end - start) > _SHARPEST_TURN * leg_m
            if onward and leg_m >= SHORTEST_LEG_M and _is_clear(scene, start, end):
                break
        else:
            if not waypoints:
                return None
            end = waypoints[-2]  # a nook with no other way out
            leg_m = float(np.linalg.norm(end - start))
        heading = (end - start) / leg_m
        waypoints = [*(waypoints or [start]), start + heading * min(length_m, leg_m)]
        length_m -= leg_m
    return np.array(waypoints)


def _is_clear(scene: SceneSettings, start: Floats, end: Floats) -> bool:
    """Furniture is in the way however low it is."""
    places = np.linspace(start, end, int(np.linalg.norm(end - start) / _STEP_M) + 2)
    for corners, outline in outlines(scene):
        if (encloses(outline, places) != (outline is scene.room)).any():
            return False
        along, toward = np.roll(corners, -1, axis=0) - corners, places[:, None] - corners
        share = np.clip((toward * along).sum(axis=2) / (along**2).sum(axis=1), 0, 1)
        if np.linalg.norm(toward - share[..., None] * along, axis=2).min() < CLEARANCE_M:
            return False
    return True
