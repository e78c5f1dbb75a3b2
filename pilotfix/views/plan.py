"""plan.html: maps of a site's coverage, and where a further node would help."""

from pathlib import Path
from typing import Any

import numpy as np

from pilotfix.core.arrays import Floats, Integers
from pilotfix.evaluation.coverage import Advice, Coverage, fixed_share, length_text, quantile
from pilotfix.session import Session
from pilotfix.views.assets import colour
from pilotfix.views.charts import Heat, curve, xy_chart
from pilotfix.views.page import Page
from pilotfix.views.site import site_map

_NOTES = (
    "Bearings and differences of arrival times, in noise alone. The user's clock is unknown.",
    "Bearings alone: all that one pilot gives before the nodes' offsets have been learnt.",
    "The bound while each node's pose is known only to the session's sigmas.",
    "Not a bound: an estimate for a tracker of one path. Resolving echoes, smoothing and "
    "carrier phase all do better.",
)
# On every map dark blue is good. Poor is pale, so that a blank cell, with no fix, is the worst.
_POOR_TO_GOOD = ("#fbeec1", "#bfe0a8", "#5fbfb0", "#2a8fc0", "#1f4fa0")


def write_plan(
    path: Path, session: Session, coverage: Coverage, advice: Advice, assumptions: list[str]
) -> None:
    page = Page(f"Plan for {coverage.user}", "Computed from the session; nothing here is measured")
    clocks = "known" if coverage.clocks_known else "unknown"
    page.tiles(
        [
            ("of the area has a fix from one pilot", f"{fixed_share(coverage.bound_m):.0%}"),
            ("is seen by two nodes or more", f"{np.mean(coverage.nodes_in_sight > 1):.0%}"),
            (f"median bound, clocks {clocks}", length_text(quantile(coverage.bound_m, 0.5))),
            ("median with echoes", length_text(quantile(coverage.with_echoes_m, 0.5))),
        ]
    )
    page.text("Colours", "On every map, dark blue is good and pale yellow is poor.")
    page.text("Assumed", "\n".join(assumptions))
    _sight(page, session, coverage)
    _errors(page, session, coverage, clocks)
    _further_node(page, session, advice, clocks)
    page.save(path)


def _heat(coverage: Coverage, values: Floats | Integers, label: str, **style: Any) -> Heat:
    grid = coverage.grid
    return Heat(grid.x_m, grid.y_m, grid.spread(values, coverage.open_air), label, **style)


def _sight(page: Page, session: Session, coverage: Coverage) -> None:
    page.section("Sight")
    counts = coverage.nodes_in_sight
    style = {"steps": True, "limits": (0, max(counts.max(), 1)), "colours": _POOR_TO_GOOD}
    heat = _heat(coverage, counts, "nodes in sight", **style)
    note = "With no wall on the straight line, whichever way the node faces."
    page.draw(site_map(session, heat=heat), "Nodes in sight", note)
    rows = [
        (name, f"{seen.mean():.0%}", f"{np.mean(seen & (counts <= 2)):.0%}")
        for name, seen in coverage.in_sight.items()
    ]
    header = "Node", "Sees", "With at most one other"
    page.table("Each node", header, rows, "Shares of the area.", wide=False)


def _errors(page: Page, session: Session, coverage: Coverage, clocks: str) -> None:
    page.section("Error of one pilot")
    every_m = np.concatenate(list(coverage.maps.values()))
    every_m = every_m[np.isfinite(every_m)]
    limits = tuple(np.percentile(every_m, [1, 98])) if every_m.size else None
    style = {"log": True, "limits": limits, "colours": _POOR_TO_GOOD[::-1]}  # the same on all four
    curves, shares = [], np.linspace(0.005, 0.995, 100)
    for number, (name, errors_m) in enumerate(coverage.maps.items()):
        note = _NOTES[number] + (f" Node clocks are {clocks}." if number > 1 else "")
        heat = _heat(coverage, errors_m, "RMS error (m)", **style)
        page.draw(site_map(session, heat=heat), name, f"{note} Blank: no fix.")
        sizes = np.array([quantile(errors_m, share) for share in shares])
        fixed = np.isfinite(sizes)
        curves.append(curve(name, colour(number), sizes[fixed], shares[fixed]))
    chart = xy_chart("horizontal RMS error (m)", "share of the area", curves, log="x")
    page.draw(chart, "How much of the area is under each error", wide=True)


def _further_node(page: Page, session: Session, advice: Advice, clocks: str) -> None:
    page.section("A further node")
    if not advice.best:
        page.text("No place helps", "Check the user's power, and simulation.tracing.reach_m.")
        return
    heat = Heat(advice.grid.x_m, advice.grid.y_m, advice.gains, "gain", colours=_POOR_TO_GOOD)
    marks = [(*each.position_m[:2], str(rank)) for rank, each in enumerate(advice.best, 1)]
    note = (
        f"How many times smaller the bound gets (clocks {clocks}, geometric mean over the area) "
        f"with a node like {advice.like} here, facing its best way."
    )
    chart = site_map(session, heat=heat, marks=marks, marked="best places, by rank")
    page.draw(chart, "Gain from one more node", note)
    rows = [
        (
            f"Place {rank}",
            list(each.position_m),
            f"{each.yaw_deg:g}°",
            f"{each.gain:.2g}",
            f"{each.fixed_share:.0%}",
            length_text(each.median_m),
        )
        for rank, each in enumerate(advice.best, 1)
    ]
    header = "", "position_m", "Yaw", "Gain", "With a fix", "Median bound"
    note = "Alternatives. Add one to the session and plan again to find the next."
    page.table("The best places", header, rows, note, wide=False)
