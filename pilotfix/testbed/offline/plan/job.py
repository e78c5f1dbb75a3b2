"""From a session to coverage.csv and plan.html. See docs/planning.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.bound import Links, horizontal_bound, without_clock
from pilotfix.evaluation.coverage import Advice, Coverage, fixed_share, length_text, quantile
from pilotfix.files.output import claim_outputs, staged
from pilotfix.session import Session
from pilotfix.session.sections.simulation import SimulationSettings
from pilotfix.sim.tracing.walls import in_open_air, obstacle_at
from pilotfix.sim.world.site import Site
from pilotfix.sim.world.users import USUAL_HEIGHT_M
from pilotfix.testbed.offline.plan.area import grid_over, planned_area, round_step
from pilotfix.testbed.offline.plan.further import advise
from pilotfix.testbed.offline.plan.hearing import Hearing
from pilotfix.views.plan import write_plan

COVERAGE, PAGE = "coverage.csv", "plan.html"
_CELLS = 3000  # unless a step is given
_CELLS_AT_ONCE = 200  # each may have hundreds of paths


@dataclass(frozen=True)
class Plan:
    """What `plan` found and wrote."""

    folder: Path
    coverage: Coverage
    advice: Advice
    assumptions: list[str]

    def __str__(self) -> str:
        lines = [*self.assumptions, "", f"{'One pilot':28}with a fix    median       90%"]
        for name, errors_m in self.coverage.maps.items():
            sizes = "".join(f"{length_text(quantile(errors_m, q)):>10}" for q in (0.5, 0.9))
            lines.append(f"{name:28}{fixed_share(errors_m):10.0%}{sizes}")
        for best in self.advice.best[:1]:
            lines += [
                f"\nA further node helps most at {list(best.position_m)} m with a yaw of "
                f"{best.yaw_deg:g}°: the bound falls {best.gain:.2g}-fold, and "
                f"{best.fixed_share:.0%} has a fix."
            ]
        return "\n".join([*lines, f"Open {self.folder / PAGE} to see the maps."])


def plan(
    session: Session,
    out: Path,
    force: bool = False,
    *,
    user: str | None = None,
    height_m: float | None = None,
    step_m: float | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> Plan:
    """For one user, by default the first that is no beacon, at its own height."""
    for name in session.unsurveyed:
        cause = f"nodes.{name}.position_m is missing, and a plan is for given places."
        raise PilotfixError(session.place, cause, "Give the place that you mean to try.")
    site = _site(session)
    user = user or min(session.users, key=lambda name: session.users[name].is_surveyed)
    own_height_m = session.user(user).height_m
    if height_m is None:
        height_m = USUAL_HEIGHT_M if own_height_m is None else own_height_m
    if not math.isfinite(height_m):
        raise PilotfixError("--height-m", f"{height_m} is not a height.", "Give it in metres.")
    if step_m is not None and not 0 < step_m < math.inf:
        raise PilotfixError("--step-m", f"{step_m:g} is not a length.", "Give one above zero.")
    area_m = planned_area(site)
    grid = grid_over(area_m, height_m, step_m or round_step(area_m, _CELLS))
    open_air = in_open_air(site.settings.layout, grid.places_m)
    if not open_air.any():
        cause = f"no place of the plan is in the open air at a height of {height_m:g} m."
        cure = f"Check users.{user}.height_m, --height-m and fusion.bounds_m against the scene."
        raise PilotfixError(session.place, cause, cure)
    hearing, places_m = Hearing(site, user), grid.places_m[open_air]
    claim_outputs([out / COVERAGE, out / PAGE], force)

    clocks_known = session.fusion.clocks == "synchronized"
    sums, in_sight = _gather(site, hearing, places_m, clocks_known, lambda s: progress(s / 2))

    def bound(information: Floats) -> Floats:
        """An error beyond the whole site is no fix."""
        found = horizontal_bound(information, own_height_m is not None)
        return np.where(found <= grid.diagonal_m, found, np.nan)

    def bound_with(cells: Integers, added: Floats) -> Floats:
        return bound(
            sums[0, cells] + added if clocks_known else sums[1, cells] + without_clock(added)
        )

    coverage = Coverage(user, grid, open_air, in_sight, clocks_known, *bound(sums))
    advice = advise(site, hearing, places_m, bound_with, lambda share: progress((1 + share) / 2))
    found = Plan(out, coverage, advice, _assumptions(site, hearing, coverage))
    with staged(out, [COVERAGE, PAGE], force) as stage:
        coverage.write(stage / COVERAGE)
        write_plan(stage / PAGE, session, coverage, advice, found.assumptions)
    return found


def _site(session: Session) -> Site:
    """With the nodes where the session has them, and an engine that can trace any place."""
    settings = session.simulation or SimulationSettings.model_validate({"scene": "free-space"})
    engine = "sionna" if settings.scene.file else settings.tracing.engine
    tracing = settings.tracing.model_copy(update={"saved_paths": None, "engine": engine})
    for name, node in session.nodes.items():
        if session.simulation is None and node.array is None:
            cure = (
                "Name a file from `pilotfix calibrate model`, or describe it in simulation.array."
            )
            raise PilotfixError(session.place, f"nodes.{name}.array is missing.", cure)
        if obstacle := obstacle_at(settings.layout, np.array([node.position_m])):
            cure = "Move it, or change simulation.scene."
            raise PilotfixError(session.place, f"node {name} is {obstacle[1]}.", cure)
    return Site(session, settings.model_copy(update={"tracing": tracing}))


def _gather(
    site: Site,
    hearing: Hearing,
    places_m: Floats,
    clocks_known: bool,
    progress: Callable[[float], None],
) -> tuple[Floats, dict[str, Booleans]]:
    """All nodes' information for each of Coverage's maps (4, places, 4, 4), and what each sees."""
    nodes = site.session.nodes
    sums = np.zeros((4, len(places_m), 4, 4))
    in_sight = {name: np.zeros(len(places_m), bool) for name in nodes}
    for number, (name, node) in enumerate(nodes.items()):
        response = hearing.response(name)
        for start in range(0, len(places_m), _CELLS_AT_ONCE):
            some_m = places_m[start : start + _CELLS_AT_ONCE]
            heard = hearing.arrivals(site.engine, node.position_m, some_m)
            links = Links(response, node.orientation_deg, hearing.band, heard.direct)
            disturbed = np.array(
                [
                    links.with_survey(node.sigma_position_m, node.sigma_orientation_deg),
                    links.with_echoes(heard.echoes, heard.link),
                ]
            )
            cells = start + heard.seen
            sums[:2, cells] += links.in_noise(), without_clock(links.in_noise())
            sums[2:, cells] += disturbed if clocks_known else without_clock(disturbed)
            in_sight[name][cells] = True
            progress((number + start / len(places_m)) / len(nodes))
    return sums, in_sight


def _assumptions(site: Site, hearing: Hearing, coverage: Coverage) -> list[str]:
    session, user, grid = site.session, coverage.user, coverage.grid
    height = "an unknown" if session.users[user].height_m is None else "a known"
    lines = [
        f"{user} sends {hearing.sender.power_dbm:g} dBm from a dipole, at {height} height of "
        f"{grid.height_m:g} m. Cells are {grid.step_m:g} m wide."
    ]
    if session.simulation is None:
        lines.append("The session has no simulation.scene, so this is for free space.")
    if modelled := [name for name in session.nodes if not hearing.uses_file(name)]:
        who = "All nodes" if len(modelled) == len(session.nodes) else ", ".join(modelled)
        lines.append(f"{who}: the array is the one that the simulation section describes.")
    return lines
