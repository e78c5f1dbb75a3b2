"""A campaign's results for the eye: the page of plots, and the console's lines."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.evaluation.summary import amount
from pilotfix.testbed.campaign.fingerprints import Fingerprints
from pilotfix.testbed.campaign.results.intervals import LEVEL, MIN_ROUTES, Interval
from pilotfix.testbed.campaign.results.pooling import Comparison, Result
from pilotfix.views.assets import GREY, colour
from pilotfix.views.charts import Chart, curve, xy_chart
from pilotfix.views.page import Page

REPORT = "report.html"

_POSITION, _CLOCK = "position_rmse_m", "user_clock_rmse_ns"
_INTERVAL = f"{LEVEL:.0%} interval"
_PAIRED = "Position RMSE over the baseline's, paired by route"


def overview(results: list[Result], comparisons: list[Comparison]) -> str:
    """Two tables for the console."""
    routes = len(results[0].routes)
    lines = [f"Simulated, over {_routes(routes)}. In brackets: {_INTERVAL}s."]
    if routes < MIN_ROUTES:
        lines = [f"Simulated, over {_routes(routes)}. Intervals need {MIN_ROUTES} or more."]
    header = ["", "position RMSE", "user clock RMSE", "pilots with a fix"]
    lines += _aligned([header, *(_figures(each)[:4] for each in results)])
    if comparisons:
        lines += ["", f"{_PAIRED}:", *_aligned([_compared(each) for each in comparisons])]
    return "\n".join(lines)


def write_page(
    title: str, results: list[Result], comparisons: list[Comparison], code: Fingerprints, out: Path
) -> None:
    routes = _routes(len(results[0].routes))
    page = Page(f"Campaign: {title}", f"Simulated, from IQ, over {routes}")
    header = ["", "position RMSE", "user clock RMSE", "pilots with a fix", "median", "90%"]
    note = f"In brackets: {_INTERVAL}s, which need {MIN_ROUTES} routes. intervals.csv has more."
    page.table("Figures", [*header, "within 3σ"], map(_figures, results), note)
    if comparisons:
        note = f"{_PAIRED}. A ratio under 1 is better than the baseline."
        header = ["", "compared", "ratio", "verdict"]
        page.table("Comparisons", header, map(_compared, comparisons), note)
        note = "A bar that crosses 1 shows no clear difference."
        page.draw(_ratios(comparisons), "Position against the baseline", note, wide=True)
    page.draw(_sizes(results, _POSITION, "position_m", "RMSE (m)"), "Position")
    page.draw(_sizes(results, _CLOCK, "user_clock_ns", "RMSE (ns)"), "User clock")
    note = "Click a name to hide its curve."
    page.draw(_distributions(results), "Position errors", note, wide=True)
    page.table("Code", ["", "version (hash of the source)"], code.items())
    page.save(out / REPORT)


def _routes(count: int) -> str:
    return f"{count} route{'s' * (count > 1)}"


def _figures(result: Result) -> list[str]:
    found = result.intervals
    return [
        result.name,
        _amounts(found[_POSITION], "m") or "no fix",
        _amounts(found[_CLOCK], "ns"),
        _share(found["coverage"].value),
        _amounts(found["position_median_m"], "m"),
        _amounts(found["position_p90_m"], "m"),
        _share(found["inside_3_sigma"].value),
    ]


def _compared(comparison: Comparison) -> list[str]:
    ratio = comparison.ratio(_POSITION)
    verdict = "better" if ratio.high < 1 else "worse" if ratio.low > 1 else "no clear difference"
    if math.isnan(ratio.low):
        verdict = "the same" if ratio.value == 1 else "no interval"
    return [comparison.row.name, f"against {comparison.baseline.name}", _amounts(ratio), verdict]


def _amounts(interval: Interval, unit: str = "") -> str:
    """As in "4.10 cm [3.52, 4.78]". The limits are in the value's unit."""
    if not math.isfinite(interval.value):
        return ""
    text = amount(interval.value, unit).strip()
    if math.isnan(interval.low):
        return text
    scale = {"mm": 1e3, "cm": 1e2}.get(text.rpartition(" ")[2], 1)
    low, high = (amount(scale * limit, "").strip() for limit in (interval.low, interval.high))
    return f"{text} [{low}, {high}]"


def _share(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.1%}"


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _sizes(results: list[Result], figure: str, column: str, label: str) -> Chart | None:
    rows = [(each.name, each.intervals[figure], each.route_rms(column)) for each in results]
    return _forest(rows, label)


def _ratios(comparisons: list[Comparison]) -> Chart | None:
    rows = []
    for each in comparisons:
        own, base = (result.route_rms("position_m") for result in (each.row, each.baseline))
        ratios = own / np.where(base > 0, base, np.nan)
        rows.append((f"{each.row.name} / {each.baseline.name}", each.ratio(_POSITION), ratios))
    return _forest(rows, "ratio of the RMSEs", equal=1.0)


def _forest(
    rows: list[tuple[str, Interval, Floats]], label: str, equal: float | None = None
) -> Chart | None:
    """A line for each row: every route's value, and the pooled one with its interval."""
    shown, curves = [row for row in rows if row[1].value > 0], []
    for row, (_, pooled, by_route) in enumerate(shown):
        known = by_route[by_route > 0]
        curves.append(curve("one route", GREY, known, [row] * len(known), "dots"))
        if not math.isnan(pooled.low):
            curves.append(curve(_INTERVAL, colour(0), [pooled.low, pooled.high], [row, row]))
        curves.append(curve("all routes", colour(0), [pooled.value], [row], "marked"))
    if shown and equal:
        curves.append(curve("equal", colour(1), [equal] * 2, [-0.4, len(shown) - 0.6], "faint"))
    return xy_chart(label, "", curves, log="x", rows=[name for name, _, _ in shown])


def _distributions(results: list[Result]) -> Chart | None:
    shares = np.linspace(1, 100, 100)
    curves = [
        curve(each.name, colour(number), np.percentile(errors, shares), shares)
        for number, each in enumerate(results)
        if len(errors := each.values("position_m"))
    ]
    return xy_chart("error (m)", "fixes (%)", curves, log="x")
