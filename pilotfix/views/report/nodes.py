"""The report's section on the nodes: where each stands, what it saw, and how well that fits."""

from collections.abc import Sequence

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.records import Event
from pilotfix.evaluation.result_files import pose_change
from pilotfix.evaluation.summary import amount
from pilotfix.evaluation.trajectory import usual_step
from pilotfix.views.assets import GREY
from pilotfix.views.charts import Chart, Heat, curve, heat_chart, xy_chart
from pilotfix.views.page import Page
from pilotfix.views.report.cells import add_table, median
from pilotfix.views.report.estimated import surveyed_pose
from pilotfix.views.report.results import RESIDUAL_KINDS, TIME, Results
from pilotfix.views.report.series import Series, pooled
from pilotfix.views.report.suspects import residual_sizes, suspects
from pilotfix.views.site import has_front

_AGAINST = {
    "time": (TIME, "Measured minus predicted."),
    "bearing": (
        "bearing from the array's front (°)",
        "A pattern that repeats on each pass is the array's or the room's.",
    ),
}
_POSE = (("x", "m"), ("y", "m"), ("z", "m"), ("yaw", "°"), ("pitch", "°"), ("roll", "°"))
_COMPASS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW")
_SIGHT_COLOURS = ("#d9480f", "#f3d9a4", "#bfe3d4")  # from blocked to in sight
_SIGHT_COLUMNS = 400
_LINKS_SHOWN = 128


def add_nodes(page: Page, results: Results, problems: Sequence[Event]) -> None:
    page.section("Nodes")
    nodes, doubts = list(results.session.nodes), suspects(results, problems)
    rows = [{"node": node, "check": doubts.get(node, "")} | _row(results, node) for node in nodes]
    note = f"Look at {', '.join(doubts)}." if doubts else "No node stands out."
    note += " Angles, delay and phase are the median sizes of the residuals while in sight."
    marked = [nodes.index(node) for node in doubts]
    add_table(page, "Nodes", rows, note if results.residuals else "", marked)
    judge = "the fusion" if results.residuals else "each node by itself"
    note = f"As judged by {judge}. Red is blocked, and blank is not heard."
    page.draw(_sight(results), "Line of sight", note, wide=True)
    for node in results.session.nodes:
        if node in results.residuals or node in results.poses:
            with page.tab(node, first=node == next(iter(doubts), None)):
                _add_pose(page, results, node)
                _add_residuals(page, results, node)
    for heading, column, note, label in (
        ("Bearings", "azimuth_deg", "As measured, counter-clockwise from +x.", "azimuth (°)"),
        ("Signal to noise", "snr_db", "For each port and pilot subcarrier.", "SNR (dB)"),
    ):
        dots = [
            curve(node, results.colour("node", node), time_s, link[column], "dots")
            for node, _, link, time_s in _measured(results)
        ]
        page.draw(xy_chart(TIME, label, dots), heading, note)


def _measured(results: Results) -> list[tuple[str, str, Series, Floats]]:
    """Each link's measurements. Nodes' clocks differ, so the time of day lines them up."""
    links = [(node, *each) for node, users in results.heard.items() for each in users.items()]
    dated = all(np.isfinite(link["host_time_s"]).all() for *_, link in links)
    clock = "host_time_s" if dated else "time_s"
    start_s = min((link[clock][0] for *_, link in links), default=0.0)
    return [(node, user, link, link[clock] - start_s) for node, user, link in links]


def _row(results: Results, node: str) -> dict[str, str]:
    heard, judged = (each.get(node, {}).values() for each in (results.heard, results.residuals))
    direct = pooled(judged, "direct_probability")
    belief = direct if results.residuals else pooled(heard, "los_probability")
    belief = belief[np.isfinite(belief)]
    surveyed = surveyed_pose(results.session.nodes[node])
    pose = results.poses.get(node, surveyed)
    change = pose_change(pose[0], surveyed[0]) if node in results.poses else np.full(6, np.nan)
    oriented = has_front(results.session.nodes[node])
    row = {
        "faces": _facing(results, pose[0, 3]) if oriented else "",
        "measurements": f"{sum(link.count for link in heard):,}",
        "median SNR": median(pooled(heard, "snr_db"), "dB"),
        "in sight": f"{100 * np.mean(belief > 0.5):.0f} %" if belief.size else "",
    }
    for column, (name, unit) in RESIDUAL_KINDS.items():
        row[name] = median(residual_sizes(results, node, column), unit)
    return row | {
        "moved": amount(float(np.linalg.norm(change[:3])), "m"),
        "turned": amount(change[3], "°") if oriented else "",
    }


def _facing(results: Results, yaw_deg: float) -> str:
    site, text = results.session.site, f"yaw {yaw_deg % 360:.1f}°"
    if site.latitude_deg is None and site.heading_deg is None:
        return text
    heading_deg = site.yaw_deg(yaw_deg)  # that mapping is its own inverse
    return f"{text}, compass {heading_deg:.1f}° {_COMPASS[round(heading_deg / 45) % 8]}"


def _sight(results: Results) -> Chart | None:
    links = [
        (node, user, link["time_s"] - results.start_s, link["direct_probability"])
        for node, users in results.residuals.items()
        for user, link in users.items()
    ] or [
        (node, user, time_s, link["los_probability"])
        for node, user, link, time_s in _measured(results)
    ]
    order = {name: place for place, name in enumerate(results.session.nodes)}
    links = [link for link in links if np.isfinite(link[3]).any()]
    links = sorted(links, key=lambda link: (order.get(link[0], 0), link[1]))[:_LINKS_SHOWN]
    if not links:
        return None
    first_s, last_s = min(each[2].min() for each in links), max(each[2].max() for each in links)
    # Wider than any link's step, so that a blank cell is a silence.
    step_s = max(usual_step(time_s) for _, _, time_s, _ in links)
    width_s = max((last_s - first_s) / _SIGHT_COLUMNS, 1.5 * step_s) or 1.0
    count = int((last_s - first_s) / width_s) + 1
    values = np.full((len(links), count), np.nan)
    for row, (_, _, time_s, direct) in zip(values, links, strict=True):
        known = np.isfinite(direct)
        cells = ((time_s[known] - first_s) / width_s).astype(int)
        hits = np.bincount(cells, minlength=count)
        np.divide(np.bincount(cells, direct[known], count), hits, out=row, where=hits > 0)
    centres_s, rows = first_s + width_s * (np.arange(count) + 0.5), np.arange(len(links))
    heat = Heat(centres_s, rows, values.round(2), "direct", limits=(0, 1), colours=_SIGHT_COLOURS)
    several = len({user for _, user, *_ in links}) > 1
    names = [f"{node} · {user}" if several else node for node, user, *_ in links]
    return heat_chart(TIME, "", heat, downward=True, rows=names)


def _add_pose(page: Page, results: Results, node: str) -> None:
    if node not in results.poses:
        return
    surveyed, pose = surveyed_pose(results.session.nodes[node]), results.poses[node]
    change = pose_change(pose[0], surveyed[0])
    error = results.score.poses.get(node) if results.score else None
    rows = []
    for n, (name, unit) in enumerate(_POSE[: 6 if has_front(results.session.nodes[node]) else 3]):
        style = "{:z.4f} m ± {}" if unit == "m" else "{:z.2f}° ± {}"
        rows.append(
            {
                " ": name,
                "surveyed": style.format(surveyed[0, n], amount(surveyed[1, n], unit)),
                "estimated": style.format(surveyed[0, n] + change[n], amount(pose[1, n], unit)),
                "change": amount(change[n], unit),
                "in the survey's σ": f"{abs(change[n]) / surveyed[1, n]:.1f}"
                if surveyed[1, n]
                else "",
                "estimate minus truth": "" if error is None else amount(error[n], unit),
            }
        )
    note = (
        "A σ that has not shrunk means that the data say little: that value is still the survey's."
    )
    add_table(page, f"{node}: pose", rows, note)


def _add_residuals(page: Page, results: Results, node: str) -> None:
    links = results.residuals.get(node, {})
    facing_deg = results.poses.get(node, surveyed_pose(results.session.nodes[node]))[0, 3]

    def along(what: str, link: Series) -> Floats:
        if what == "time":
            return link["time_s"] - results.start_s
        return (link["bearing_deg"] - float(facing_deg) + 180) % 360 - 180

    for column, (name, unit) in RESIDUAL_KINDS.items():
        for what, (x_label, note) in _AGAINST.items():
            dots = []
            for user, link in links.items():
                x, direct = along(what, link), link["direct_probability"] > 0.5
                shade = results.colour("user", user)
                dots.append(curve("blocked", GREY, x[~direct], link[column][~direct], "dots"))
                dots.append(curve(user, shade, x[direct], link[column][direct], "dots"))
            chart = xy_chart(x_label, f"residual ({unit})", dots, y_range="robust")
            page.draw(chart, f"{node}: {name} residual over {what}", note)
