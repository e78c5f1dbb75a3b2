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
from pilotfix.views.assets import GREY, colour
from pilotfix.views.charts import Chart, curve, xy_chart
from pilotfix.views.page import Page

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
    note = "For each combination: over all routes, and of each route."
    page.draw(_by_route(results, "position_m", "RMSE (m)"), "Position", note, wide=True)
    page.draw(_by_route(results, "user_clock_ns", "RMSE (ns)"), "User clock", note, wide=True)
    note = "Click a name to hide its curve."
    page.draw(_distributions(results), "Position errors", note, wide=True)
    page.table("Figures", [*keys, "routes", *names], rows)
    page.save(out / REPORT)


def _as_text(result: Result) -> list[str]:
    """The labels, with a quote before any that a spreadsheet would run."""
    labels = result.labels.values()
    return [f"'{text}" if re.match(r"[=@]|[-+](?![\d.]+ ?\w*$)", text) else text for text in labels]


def _cells(result: Result) -> list[str]:
    return ["" if math.isnan(value) else f"{value:.4g}" for value in result.figures().values()]


def _by_route(results: list[Result], key: str, label: str) -> Chart | None:
    shown, dots = [each for each in results if rms(each.values(key)) > 0], []
    for row, each in enumerate(shown):
        sizes = [size for samples in each.routes.values() if (size := rms(samples[key])) > 0]
        dots.append(curve("one route", GREY, sizes, [row] * len(sizes), "dots"))
        dots.append(curve("all routes", colour(0), [rms(each.values(key))], [row], "marked"))
    return xy_chart(label, "", dots, log="x", rows=[each.name for each in shown])


def _distributions(results: list[Result]) -> Chart | None:
    shares = np.linspace(1, 100, 100)
    curves = [
        curve(each.name, colour(number), np.percentile(errors, shares), shares)
        for number, each in enumerate(results)
        if len(errors := each.values("position_m"))
    ]
    return xy_chart("error (m)", "fixes (%)", curves, log="x")


def overview(results: list[Result]) -> str:
    """A line for each case, for the console."""
    lines = ["position   user clock   (RMSE over all routes, simulated)"]
    for each in results:
        position, clock = (rms(each.values(key)) for key in ("position_m", "user_clock_ns"))
        clock_text = "" if math.isnan(clock) else f"{clock:.2f} ns"
        position_text = "no fix" if math.isnan(position) else f"{position:.3f} m"
        lines.append(f"{position_text:>8}   {clock_text:>10}   {each.name}")
    return "\n".join(lines)
