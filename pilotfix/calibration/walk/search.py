"""A layout from nothing: many starts, of which ever fewer are fitted ever further."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from pilotfix.calibration.walk.fit import YAW, Fit, Layout
from pilotfix.calibration.walk.frame import ANYWHERE_M, Frame, flat, plane
from pilotfix.core.arrays import Complexes, Floats

_STARTS = 16
_ROUNDS = (8, 6), (25, 3)  # the solver's steps in each, and how many go on to the next
_FINAL_STEPS = 40
_USUAL_M = 10.0  # between nodes, if nothing has measured a length


def search(
    fit: Fit, frame: Frame, spans_m: Floats, progress: Callable[[float], None]
) -> list[Layout]:
    """Layouts that no small change improves, best first, and with the best one's mirror image.

    `spans_m` (nodes, nodes) are rough distances between the nodes, or NaN.
    """
    if (frame.sigma.poses[:, 0] < ANYWHERE_M).all():
        starts = [flat(frame.prior.poses)]
    else:
        starts = list(itertools.islice(_places(spans_m), _STARTS))
    layouts = []
    for number, places in enumerate(starts):
        progress(0.6 * number / len(starts))
        poses = np.column_stack([plane(places), frame.prior.poses[:, 2:]])
        points_m = np.tile(poses[:, :2].mean(axis=0), (fit.rows.points, 1))
        layout = fit.aimed(frame.holding(Layout(points_m, poses, frame.prior.constants)))
        layouts.append(fit.solve(layout, 4, track_only=True))
    for steps, kept in _ROUNDS:
        layouts = _best([fit.solve(fit.aimed(each), steps) for each in layouts])[:kept]
    progress(0.8)
    layouts += [fit.aimed(frame.holding(mirrored(each))) for each in layouts[:1]]
    return _best([frame.upright(fit.solve(each, _FINAL_STEPS)) for each in layouts])


def mirrored(layout: Layout) -> Layout:
    poses = layout.poses.copy()
    poses[:, [1, YAW]] *= -1
    return Layout(layout.points_m * [1, -1], poses, layout.constants)


def _best(layouts: list[Layout]) -> list[Layout]:
    return sorted(layouts, key=lambda each: each.cost)


def _places(spans_m: Floats) -> Iterator[Complexes]:
    """By turns, places that suit the spans and places on a ring; each with its mirror image."""
    count, known = len(spans_m), spans_m[spans_m > 0]
    size_m = float(known.max()) if len(known) else _USUAL_M
    squares = np.where(spans_m > 0, spans_m, size_m * (1 - np.eye(count))) ** 2
    centring = np.eye(count) - 1 / count
    powers, vectors = np.linalg.eigh(-centring @ squares @ centring / 2)  # classical scaling
    scaled = flat((vectors * np.sqrt(np.maximum(powers, 0)))[:, :-3:-1])
    ring: Complexes = (
        0.6 * size_m * np.exp(1j * math.tau * np.arange(count) / count).astype(complex)
    )
    random = np.random.default_rng(0)
    orders = itertools.permutations(range(1, count))
    for number in itertools.count():
        noise = flat(random.normal(0, size_m * min(0.02 + 0.03 * number, 0.2), (count, 2)))
        places = scaled
        if number % 2:
            order = next(orders, None) if count <= 4 else None
            places = ring[[0, *(order or random.permutation(count - 1) + 1)]]
        places = (places + noise) * np.exp(1j * math.tau * random.random())
        yield from (places, places.conj())
