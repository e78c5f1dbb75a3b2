"""A campaign's errors, pooled over its routes: the tables and the page of plots."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.evaluation.scoring import percentile, rms
from pilotfix.files.tables.table import write_table
from pilotfix.testbed.campaign.fusing import Samples, errors_name
from pilotfix.testbed.campaign.plan import Campaign
from pilotfix.testbed.campaign.running import trial_folder
from pilotfix.views.page import COLOURS, Page, chart

RESULTS, ROUTES, REPORT = "results.csv", "routes.csv", "report.html"


@dataclass(frozen=True)
class Result:
    """One case."""

    labels: dict[str, str]
    routes: dict[int, Samples]

    @property
    def name(self) -> str:
        return ", ".join(self.labels.values()) or "the session"

    def pooled(self, key: str) -> Floats:
        """The samples of every route, NaN included."""
        parts = [samples.get(key, np.empty(0)) for samples in self.routes.values()]
        return np.concatenate(parts).astype(float)

    def values(self, key: str) -> Floats:
        pooled = self.pooled(key)
        return pooled[np.isfinite(pooled)]

    def route_errors_m(self) -> Floats:
        """The position RMSE of each route that has a fix."""
        found = np.array([rms(samples["position_m"]) for samples in self.routes.values()])
        return np.asarray(found[np.isfinite(found)])

    def figures(self) -> dict[str, float]:
        positions, by_route = self.values("position_m"), self.route_errors_m()
        return {
            "coverage": _mean(self.values("coverage")),
            "position_rmse_m": rms(positions),
            "position_median_m": percentile(positions, 50),
            "position_p90_m": percentile(positions, 90),
            "median_route_rmse_m": percentile(by_route, 50),
            "worst_route_rmse_m": percentile(by_route, 100),
            "inside_3_sigma": _mean(self.values("position_sigmas") < 3),
            "user_clock_rmse_ns": rms(self.values("user_clock_ns")),
            "node_clock_rmse_ns": rms(self.values("node_clock_ns")),
            "azimuth_rmse_deg": rms(self.values("azimuth_deg")),
            "azimuth_median_deg": percentile(abs(self.values("azimuth_deg")), 50),
            "toa_rmse_ns": rms(self.values("toa_ns")),
            "toa_median_ns": percentile(abs(self.values("toa_ns")), 50),
            "blocked_share": _mean(np.isnan(self.pooled("rice_db"))),
            "rice_median_db": percentile(self.values("rice_db"), 50),
            "sinr_median_db": percentile(self.values("sinr_db"), 50),
            "node_position_rmse_m": rms(self.values("node_position_m")),
            "node_yaw_rmse_deg": rms(self.values("node_yaw_deg")),
        }


def _mean(values: Floats | Booleans) -> float:
    return float(values.mean()) if values.size else math.nan


def collect(campaign: Campaign, out: Path) -> list[Result]:
    results: dict[str, Result] = {}
    for trial in campaign.trials:
        folder = trial_folder(out, trial)
        for case in trial.cases:
            with np.load(folder / errors_name(case)) as file:
                result = results.setdefault(str(case.labels), Result(case.labels, {}))
                result.routes[trial.route] = dict(file)
    return list(results.values())


def write_results(title: str, results: list[Result], out: Path) -> None:
    keys, names = list(results[0].labels), list(results[0].figures())
    rows = [[*_as_text(each), len(each.routes), *_cells(each)] for each in results]
    write_table(out / RESULTS, [*keys, "routes", *names], rows)
    by_route = (
        [*_as_text(each), route, *_cells(Result(each.labels, {route: samples}))]
        for each in results
        for route, samples in each.routes.items()
    )
    write_table(out / ROUTES, [*keys, "route", *names], by_route)

    page = Page(f"Campaign: {title}", f"Simulated, from IQ, over {len(results[0].routes)} routes")
    note = "The bar is the RMSE over all routes, and each dot is one route's."
    page.plot(_bars(results, "position_m", "Position RMSE (m)"), "Position", note, wide=True)
    page.plot(_bars(results, "user_clock_ns", "User clock RMSE (ns)"), "Clock", note, wide=True)
    note = "Click a name to hide its curve."
    page.plot(_distributions(results), "Position errors", note, wide=True)
    page.table("Figures", [*keys, "routes", *names], rows)
    page.save(out / REPORT)


def _as_text(result: Result) -> list[str]:
    """The labels, with a quote before any that a spreadsheet would run."""
    labels = result.labels.values()
    return [f"'{text}" if re.match(r"[=@]|[-+](?![\d.]+ ?\w*$)", text) else text for text in labels]


def _cells(result: Result) -> list[str]:
    return ["" if math.isnan(value) else f"{value:.4g}" for value in result.figures().values()]


def _bars(results: list[Result], key: str, label: str) -> object:
    shown = {each.name: each for each in results if rms(each.values(key)) > 0}
    dots = [(name, rms(s[key])) for name, each in shown.items() for s in each.routes.values()]
    dots = [(name, size) for name, size in dots if size > 0]
    floor = min((size for _, size in dots), default=1.0) / 2
    height = 90 + 20 * len(shown)
    plot = chart(label, "", y_range=list(shown)[::-1], x_axis_type="log", height=height)
    sizes = [rms(each.values(key)) for each in shown.values()]
    plot.hbar(list(shown), 0.6, sizes, floor, color=COLOURS[0], alpha=0.35)
    plot.scatter([size for _, size in dots], [name for name, _ in dots], color=COLOURS[0], size=5)
    return plot


def _distributions(results: list[Result]) -> object:
    from bokeh.models.annotations.legends import Legend

    height = max(360, 60 + 23 * len(results))
    plot = chart("Position error (m)", "Share of fixes", x_axis_type="log", height=height)
    shares, items = np.linspace(0.01, 1, 100), []
    for number, each in enumerate(results):
        if len(errors := each.values("position_m")):
            dash = ("solid", "dashed", "dotted", "dotdash")[number // len(COLOURS) % 4]
            style = {"color": COLOURS[number % len(COLOURS)], "line_dash": dash, "line_width": 2}
            items.append((each.name, [plot.line(np.quantile(errors, shares), shares, **style)]))
    plot.add_layout(Legend(items=items, click_policy="hide"), "right")
    return plot


def overview(results: list[Result]) -> str:
    """A line for each case, for the console."""
    lines = ["position   user clock   (RMSE over all routes, simulated)"]
    for each in results:
        position, clock = (rms(each.values(key)) for key in ("position_m", "user_clock_ns"))
        clock_text = "" if math.isnan(clock) else f"{clock:.2f} ns"
        position_text = "no fix" if math.isnan(position) else f"{position:.3f} m"
        lines.append(f"{position_text:>8}   {clock_text:>10}   {each.name}")
    return "\n".join(lines)
