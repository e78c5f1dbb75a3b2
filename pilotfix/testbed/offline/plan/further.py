"""Where one more node would help most: each place and facing is tried on a sample of the area."""

from collections.abc import Callable

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.evaluation.bound import Links
from pilotfix.evaluation.coverage import Advice, FurtherNode, Grid, fixed_share, quantile
from pilotfix.sim.tracing import Engine
from pilotfix.sim.tracing.tracer import Tracer
from pilotfix.sim.tracing.walls import in_open_air
from pilotfix.sim.world.site import Site
from pilotfix.testbed.offline.plan.area import grid_over, planned_area, round_step
from pilotfix.testbed.offline.plan.hearing import Hearing

_PLACES = 120  # in the open air, at which a node is tried
_YAWS_DEG = range(0, 360, 45)
_SAMPLE = 250  # cells by which each try is judged
_ALTERNATIVES = 3
_APART = 0.2  # of the area's diagonal, between alternatives

# The bound (cells,) at the cells of these numbers, if each had this more information (cells, 4, 4).
Bound = Callable[[Integers, Floats], Floats]


def advise(
    site: Site,
    hearing: Hearing,
    places_m: Floats,
    bound_with: Bound,
    progress: Callable[[float], None],
) -> Advice:
    """The new node has the first one's equipment and tilt, and the nodes' median height."""
    like, first = next(iter(site.session.nodes.items()))
    response, engine, grid = hearing.response(like), _direct_engine(site), _candidates(site)
    mountable = in_open_air(site.settings.layout, grid.places_m)
    sample = np.sort(np.random.default_rng(0).permutation(len(places_m))[:_SAMPLE])

    def bounds(position_m: Floats, yaws_deg: list[float], cells: Integers) -> list[Floats]:
        x, y, z = position_m
        heard, found = hearing.arrivals(engine, (x, y, z), places_m[cells]), []
        for yaw_deg in yaws_deg:
            added, orientation = np.zeros((len(cells), 4, 4)), (yaw_deg, *first.orientation_deg[1:])
            added[heard.seen] = Links(response, orientation, hearing.band, heard.direct).in_noise()
            found.append(bound_with(cells, added))
        return found

    def typical(bound_m: Floats) -> float:
        """The geometric mean, in which a place without a fix is off by the whole site."""
        return float(np.exp(np.log(np.fmin(bound_m, grid.diagonal_m)).mean()))

    candidates, tried = grid.places_m[mountable], []
    for number, position_m in enumerate(candidates):
        tried.append([typical(each) for each in bounds(position_m, [*_YAWS_DEG], sample)])
        progress((number + 1) / len(candidates))
    today = typical(bound_with(sample, np.zeros((len(sample), 4, 4))))
    gains = today / np.reshape(tried, (-1, len(_YAWS_DEG)))

    best = []
    for number in _far_apart(candidates, gains.max(axis=1), _APART * grid.diagonal_m):
        yaw_deg = _YAWS_DEG[gains[number].argmax()]
        (bound_m,) = bounds(candidates[number], [yaw_deg], np.arange(len(places_m)))
        x, y, z = candidates[number].round(3).tolist()
        figures = float(gains[number].max()), fixed_share(bound_m), quantile(bound_m, 0.5)
        best.append(FurtherNode((x, y, z), yaw_deg, *figures))
    return Advice(like, grid, grid.spread(gains.max(axis=1), mountable), best)


def _candidates(site: Site) -> Grid:
    area_m = planned_area(site)
    height_m = float(np.median([node.position_m[2] for node in site.session.nodes.values()]))
    fine = grid_over(area_m, height_m, round_step(area_m, 2500))
    open_share = max(in_open_air(site.settings.layout, fine.places_m).mean(), 0.02)
    return grid_over(area_m, height_m, round_step(area_m, _PLACES / open_share))


def _direct_engine(site: Site) -> Engine:
    """One that spends no time on echoes, unless only Sionna RT knows the scene."""
    settings = site.settings
    if settings.scene.file:
        return site.engine
    bare = {"reflections": 0, "diffraction": False, "scatterers_per_m2": 0, "reverberation_s": None}
    return Tracer(
        settings.scene, settings.tracing.model_copy(update=bare), site.waveform.carrier_hz
    )


def _far_apart(places_m: Floats, gains: Floats, apart_m: float) -> list[int]:
    """The best place, then the best that is not near it, and so on, of those that gain at all."""
    chosen: list[int] = []
    for number in np.argsort(-gains)[: np.sum(gains > 1.001)].tolist():
        if (np.linalg.norm(places_m[chosen] - places_m[number], axis=1) > apart_m).all():
            chosen.append(number)
    return chosen[:_ALTERNATIVES]
