"""walk.html: the layout that a walk gave, what each array saw of it, and the learnt patterns."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.walk.patterns import Snapshots
from pilotfix.calibration.walk.survey import Survey
from pilotfix.calibration.walk.verdict import covered
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.geometry import direction_angles
from pilotfix.core.records import Event, Pose
from pilotfix.session import Session
from pilotfix.views.assets import GREY, colour
from pilotfix.views.charts import Chart, Curve, Style, curve, xy_chart
from pilotfix.views.page import Page
from pilotfix.views.site import site_map

WALK_PAGE = "walk.html"

_MOST_PORTS = 8
_AZIMUTH = "azimuth in the array's frame (°)"


def write_walk_page(
    path: Path,
    session: Session,
    survey: Survey,
    poses: Mapping[str, Pose],
    guesses: Sequence[Eadf],
    warnings: Sequence[Event],
) -> None:
    """`session` is the learnt one, and `guesses` are the arrays that the walk began from."""
    page = Page("Calibration from a walk", "report.html has the track, the clocks and the events.")
    if warnings:
        page.alert("The walk was not enough", [(each.source, each.text) for each in warnings])
    page.section("Layout")
    page.draw(_map(session, survey, poses), "Map", "A fan shows which way an array faces.", True)
    header = (
        "Node",
        "x (m)",
        "y (m)",
        "z (m)",
        "Yaw (°)",
        "Azimuths walked (°)",
        "Model error there",
    )
    rows = [_row(survey, n, poses[name]) for n, name in enumerate(session.nodes) if name in poses]
    page.table("Nodes", header, rows, "Each ± is one sigma, in the frame of the map.")
    page.section("Arrays")
    for name, guess, learnt, heard in zip(
        session.nodes, guesses, survey.arrays, survey.snapshots, strict=True
    ):
        if learnt and heard:
            with page.tab(name):
                _add_array(page, guess, learnt, heard)
    page.save(path)


def _map(session: Session, survey: Survey, poses: Mapping[str, Pose]) -> Chart:
    layout, users, ellipses = survey.layout, list(session.users), []
    tracks = [
        {"name": user, "colour": colour(users.index(user)), "x": x, "y": y}
        for user, points in survey.rows.of_user.items()
        for x, y in [layout.points_m[points].round(4).T]
    ]
    for n, name in enumerate(session.nodes):
        if pose := poses.get(name):
            at = layout.points_m.size + 6 * n
            (xx, xy), (_, yy) = survey.covariance[at : at + 2, at : at + 2]
            fix = *pose.position_m[:2], *pose.sigma_position_m[:2], xy / math.sqrt(xx * yy)
            ellipses.append({"fix": fix, "colour": colour(n)})
    return site_map(session, tracks=tracks, ellipses=ellipses)


def _row(survey: Survey, node: int, pose: Pose) -> list[str]:
    place = (
        f"{x:z.2f} ± {s:.2f}" for x, s in zip(pose.position_m, pose.sigma_position_m, strict=True)
    )
    yaw = (
        f"{math.degrees(pose.orientation[0]):z.1f} ± {math.degrees(pose.sigma_orientation[0]):.1f}"
    )
    (first, span), array = np.degrees(covered(survey, node)), survey.arrays[node]
    if not (array and survey.snapshots[node]):
        return [pose.node, *place, "", "", ""]
    error = f"{array.model_error:.1%}" + (", as scanned" if array.errors is None else "")
    return [pose.node, *place, yaw, f"{first:.0f} to {first + span:.0f}", error]


def _add_array(page: Page, guess: Eadf, learnt: Eadf, heard: Snapshots) -> None:
    walked, sector = direction_angles(heard.directions), learnt.sector
    azimuth = sector.azimuth_start + np.linspace(0, sector.azimuth_span, 181)
    coelevation, degrees = float(np.median(sector.nearest(*walked)[1])), np.degrees(azimuth)
    walked_deg = np.degrees(sector.azimuth_start + (walked[0] - sector.azimuth_start) % math.tau)
    dots = curve("the walk", colour(0), walked_deg, np.degrees(walked[1]), "dots")
    page.draw(xy_chart(_AZIMUTH, "co-elevation (°)", [dots]), "Directions covered")
    errors = [
        curve("learnt", colour(0), degrees, 100 * learnt.error_at(azimuth, coelevation)),
        curve("the walk", GREY, walked_deg, 100 * learnt.error_at(*walked), "dots"),
    ]
    note = "Bearings get wider sigmas where it is large."
    page.draw(xy_chart(_AZIMUTH, "error (%)", errors), "Model error", note)
    before, after = (each.response(azimuth, coelevation)[..., 0] for each in (guess, learnt))
    # The chains' phases say nothing of the pattern, and would spread the curves over a whole turn.
    after = after * np.exp(-1j * np.angle((after * before.conj()).sum(axis=0)))
    note = f"At a co-elevation of {math.degrees(coelevation):.0f}°. Faint lines are the guess."
    for title, unit, part in ("Gain", "gain (dB)", _gain_db), ("Phase", "phase (°)", _phase_deg):
        curves = _ports(degrees, part(before), "faint") + _ports(degrees, part(after), "line")
        page.draw(xy_chart(_AZIMUTH, unit, curves), title, note)


def _ports(degrees: Floats, values: Floats, style: Style) -> list[Curve]:
    ports = enumerate(values.T[:_MOST_PORTS])
    return [curve(f"port {port}", colour(port), degrees, each, style) for port, each in ports]


def _gain_db(response: Complexes) -> Floats:
    return np.asarray(20 * np.log10(np.maximum(abs(response), 1e-3)))


def _phase_deg(response: Complexes) -> Floats:
    phase = np.unwrap(np.angle(response), axis=0)
    return np.asarray(np.degrees(phase - math.tau * np.rint(phase[len(phase) // 2] / math.tau)))
