"""The report's section on the users: the map, and the errors or else the uncertainty."""

import math
from typing import Any

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.evaluation.scoring import PERCENTILES, Score, percentile
from pilotfix.evaluation.summary import amount
from pilotfix.evaluation.trajectory import usual_step
from pilotfix.views.assets import GREY, colour
from pilotfix.views.charts import Chart, Curve, curve, xy_chart
from pilotfix.views.page import Page
from pilotfix.views.report.cells import add_table, median, rmse
from pilotfix.views.report.results import ELLIPSE, TIME, Results, horizontal_sigma
from pilotfix.views.report.series import Series, peaks
from pilotfix.views.site import site_map

_ELLIPSES_ACROSS = 10  # at most, from one end of the site to the other
_BREAK_STEPS = 10  # a line is broken where this many rows are missing


def add_track(page: Page, results: Results) -> None:
    page.section("Track")
    note = "A track ends in a dot, and a fan shows which way an array faces."
    page.draw(
        track_map(results), "Map", note if results.tracks else "No user was located.", wide=True
    )
    if score := results.score:
        note = f"Horizontal. {_start_note(score)}"
        page.draw(_errors(results, score), "Position error", note)
        note = f"All figures leave out the first {score.settle_s:g} s, while the filter settles."
        if not score.settle_s:
            note = "The filter's start counts too."
        page.draw(_distribution(results, score), "Error distribution", note)
        page.draw(_height_errors(results, score), "Height error", "Estimate minus truth.")
    else:
        note = "The estimate's own horizontal 1σ. There is no truth to check it against."
        page.draw(_uncertainty(results), "Position uncertainty", note)
        page.draw(_heights(results), "Height", "Of the users whose height is not given.")
    add_table(page, "Users", [_user_row(results, user) for user in results.session.users])


def _moving(results: Results, tracks: dict[str, Series]) -> dict[str, Series]:
    return {user: track for user, track in tracks.items() if user not in results.beacons}


def track_map(results: Results) -> Chart:
    def path(user: str, time_s: Floats, x: Floats, y: Floats) -> dict[str, Any]:
        breaks = 1 + np.flatnonzero(np.diff(time_s) > _BREAK_STEPS * usual_step(time_s))
        x, y = (np.insert(values.round(4), breaks, np.nan) for values in (x, y))
        return {"name": user, "colour": results.colour("user", user), "x": x, "y": y}

    def paths(tracks: dict[str, Series]) -> list[dict[str, Any]]:
        moving = _moving(results, tracks).items()
        return [path(user, each["time_s"], each["x_m"], each["y_m"]) for user, each in moving]

    routes = []
    for user, true in results.score.truth.items() if results.score else ():
        if user not in results.beacons:
            some = slice(None, None, len(true.time_s) // results.points["user"] + 1)
            routes.append(path(user, true.time_s[some], *true.position_m[some, :2].T))
    places = [node.position_m[:2] for node in results.session.nodes.values()]
    span_m = float(np.ptp(places, axis=0).max())
    ellipses = [
        {"fix": fix, "colour": results.colour("user", user)}
        for user, track in _moving(results, results.tracks).items()
        for fix in spaced(np.column_stack([track[name] for name in ELLIPSE]), span_m)
    ]
    return site_map(
        results.session,
        poses=results.poses,
        tracks=paths(results.tracks),
        earlier=paths(results.online),
        routes=routes,
        ellipses=ellipses,
    )


def spaced(fixes: Floats, span_m: float) -> list[Floats]:
    """From the last backward, the rows of ELLIPSE whose 3σ ellipses stay clear of each other."""
    fixes = fixes[np.isfinite(fixes[:, :4]).all(axis=1)][::-1]
    place, reach_m = fixes[:, :2] @ [1, 1j], 3 * fixes[:, 2:4].max(axis=1)
    if len(fixes):
        span_m = max(span_m, *np.ptp(fixes[:, :2], axis=0))
    free, chosen = np.ones(len(fixes), bool), []
    while free.any():
        chosen.append(fixes[first := free.argmax()])
        clear_m = np.maximum(1.2 * (reach_m + reach_m[first]), span_m / _ELLIPSES_ACROSS)
        free &= abs(place - place[first]) > clear_m
    return chosen


def _online(each: Curve) -> Curve:
    return each | {"name": f"{each['name']}, online", "colour": GREY, "style": "faint"}


def _errors(results: Results, score: Score) -> Chart | None:
    def sizes(of: Score) -> list[Curve]:
        return [
            results.over_time("user", user, errors.time_s[kept], errors.size[kept])
            for user, errors in of.positions.items()
            if (kept := peaks(errors.size, results.points["user"])).size
        ]

    curves, tops = sizes(score), [score.position_errors_m.max()]
    for user, errors in score.positions.items():
        claimed = 3 * np.linalg.norm(errors.sigma, axis=1)
        kept = peaks(errors.size, results.points["user"])
        band = results.over_time("user", user, errors.time_s[kept], claimed[kept], "band")
        curves.append(
            band | {"name": f"{user}, 3σ claimed" if len(score.positions) > 1 else "3σ claimed"}
        )
        tops.append(percentile(claimed, 75))
    if online := results.online_score:
        curves = [*map(_online, sizes(online)), *curves]
        tops.append(percentile(online.position_errors_m, 99))
    size_m, time_s, _ = largest_error(score)
    marks = [(time_s - results.start_s, size_m, f"largest scored: {amount(size_m, 'm')}")]
    y_range = [0, 1.15 * np.nanmax(tops) + 1e-4]
    return xy_chart(TIME, "error (m)", curves, y_range=y_range, marks=marks)


def largest_error(score: Score, settled: bool = True) -> tuple[float, float, str]:
    """Its size in metres, its time and its user: of the scored fixes, or else of those before."""
    found = [(0.0, math.nan, "")]
    for user, errors in score.positions.items():
        if (rows := np.flatnonzero(errors.settled == settled)).size:
            row = rows[errors.size[rows].argmax()]
            found.append((float(errors.size[row]), float(errors.time_s[row]), user))
    return max(found[1:] or found)


def _start_note(score: Score) -> str:
    if (early_m := largest_error(score, settled=False)[0]) <= largest_error(score)[0]:
        return ""
    start = f"In the first {score.settle_s:g} s, which are not scored,"
    return f"{start} the error reaches {amount(early_m, 'm')}."


def _distribution(results: Results, score: Score) -> Chart | None:
    shares = np.linspace(0, 100, 501)
    name = "refined" if results.online else "all users"
    curves = [curve(name, colour(0), np.percentile(score.position_errors_m, shares), shares)]
    if (online := results.online_score) and online.position_errors_m.size:
        curves.append(
            curve("online", GREY, np.percentile(online.position_errors_m, shares), shares)
        )
    marked = zip(PERCENTILES, np.percentile(score.position_errors_m, PERCENTILES), strict=True)
    marks = [(metres, share, f"{share}%: {amount(metres, 'm')}") for share, metres in marked]
    return xy_chart("error (m)", "fixes (%)", curves, marks=marks)


def _height_errors(results: Results, score: Score) -> Chart | None:
    curves = [
        results.over_time("user", user, errors.time_s[kept], errors.error[kept, 0])
        for user, errors in score.heights.items()
        if np.nan_to_num(errors.size).any()
        and (kept := peaks(np.nan_to_num(errors.size), results.points["user"])).size
    ]
    return xy_chart(TIME, "error (m)", curves, y_range="robust")


def _uncertainty(results: Results) -> Chart | None:
    def sigmas(tracks: dict[str, Series]) -> list[Curve]:
        return [
            results.over_time("user", user, track["time_s"], horizontal_sigma(track))
            for user, track in _moving(results, tracks).items()
        ]

    curves = [*map(_online, sigmas(results.online)), *sigmas(results.tracks)]
    return xy_chart(TIME, "σ (m)", curves, log="y")


def _heights(results: Results) -> Chart | None:
    curves = [
        results.over_time("user", user, track["time_s"], track["z_m"])
        for user, track in _moving(results, results.tracks).items()
        if (track["sigma_z_m"] > 0).any()
    ]
    return xy_chart(TIME, "z (m)", curves, y_range="robust")


def _user_row(results: Results, user: str) -> dict[str, str]:
    track, score, online = results.tracks.get(user), results.score, results.online_score
    beacon = user in results.beacons  # its place is given
    return {
        "user": user,
        "role": "beacon" if beacon else "",
        "fixes": f"{track.count if track else 0:,}",
        "median σ": median(horizontal_sigma(track), "m") if track and not beacon else "",
        "position RMSE": rmse(score.positions.get(user), "m") if score else "",
        "online": rmse(online.positions.get(user), "m") if online else "",
        "height RMSE": rmse(score.heights.get(user), "m") if score else "",
        "clock RMSE": rmse(score.user_clocks.get(user), "ns") if score else "",
    }
