"""A scene of outlines as triangles, for engines that need them."""

from collections.abc import Iterator

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.session.sections.scene import Material, Outline, SceneSettings
from pilotfix.sim.tracing.walls import outlines

_GROUND_MARGIN_M = 500.0


def surfaces(scene: SceneSettings) -> dict[Material, Floats]:
    """For each material its triangles, shape (triangles, 3 corners, 3)."""
    found: dict[Material, list[Floats]] = {}
    for corners, outline in outlines(scene):
        low, high = (_raised(corners, height) for height in (0.0, outline.height_m))
        next_low, next_high = np.roll(low, -1, axis=0), np.roll(high, -1, axis=0)
        found.setdefault(outline.material, []).extend(
            [
                np.stack([low, next_low, next_high], axis=1),
                np.stack([low, next_high, high], axis=1),
                _raised(np.array(list(_triangulate(outline))), outline.height_m),
            ]
        )
    if scene.ground != "none":
        every = np.concatenate([corners for corners, _ in outlines(scene)] or [np.zeros((1, 2))])
        west, south = every.min(axis=0) - _GROUND_MARGIN_M
        east, north = every.max(axis=0) + _GROUND_MARGIN_M
        square = np.array([(west, south), (east, south), (east, north), (west, north)])
        found.setdefault(scene.ground, []).append(_raised(square[[[0, 1, 2], [0, 2, 3]]], 0.0))
    return {material: np.concatenate(parts) for material, parts in found.items()}


def _raised(plan: Floats, height: float) -> Floats:
    return np.concatenate([plan, np.full((*plan.shape[:-1], 1), height)], axis=-1)


def _triangulate(outline: Outline) -> Iterator[Floats]:
    """Cut off one convex corner after another, each with no other corner inside it."""
    corners = np.array(outline.outline_m)
    while len(corners) > 2:
        for tip in range(len(corners)):
            ear, others = np.split(np.roll(corners, 1 - tip, axis=0), [3])
            sides = np.roll(ear, -1, axis=0) - ear
            offsets = others[:, None] - ear
            left = sides[:, 0] * offsets[..., 1] - sides[:, 1] * offsets[..., 0] >= 0
            turn = sides[0, 0] * sides[1, 1] - sides[0, 1] * sides[1, 0]
            if turn > 0 and not left.all(axis=1).any():
                yield ear
                break
        corners = np.delete(corners, tip, axis=0)
