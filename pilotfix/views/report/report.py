"""report.html: a result folder at a glance (docs/dashboard.md)."""

from pathlib import Path

import numpy as np
import yaml

from pilotfix import __version__
from pilotfix.core.arrays import Floats
from pilotfix.evaluation.scoring import PERCENTILES, Errors, Score, find_truth, percentile, rms
from pilotfix.files import logs
from pilotfix.files.tables.table import Table
from pilotfix.session import Session
from pilotfix.views.page import Page
from pilotfix.views.report.charts import Charts
from pilotfix.views.report.results import Results, amount, horizontal_sigma

_MAX_EVENTS = 200


def write_report(folder: Path, session: Session, truth: Path | None = None) -> Path:
    """Write report.html from the folder's logs. The truth is by default `find_truth`'s."""
    results = Results(folder, session, truth or find_truth(folder, session))
    made = {"version": __version__, "command": "", "created": ""} | results.provenance
    origin = f"pilotfix {made['version']} {made['command']} · {made['created']}".rstrip(" ·")
    page = Page(f"Results in {folder.resolve().name}", origin)
    page.tiles(_totals(results))
    if results.score:
        page.tiles(_figures(results.score))
    if results.truth_problem:
        page.text("The truth was not used", results.truth_problem)
    Charts(page, results).add_all()
    _add_table(page, "Users", [_user_row(results, user) for user in session.users])
    _add_table(page, "Nodes", [_node_row(results, node) for node in session.nodes])
    _add_events(page, results)
    _add_provenance(page, results)
    page.save(folder / "report.html")
    return folder / "report.html"


def _totals(results: Results) -> list[tuple[str, str]]:
    return [
        ("tracked", f"{results.end_s - results.start_s:,.1f} s"),
        ("fixes", f"{sum(track.count for track in results.tracks.values()):,}"),
        ("measurements", f"{sum(node.count for node in results.heard.values()):,}"),
        ("users located", f"{len(results.tracks)} of {len(results.session.users)}"),
        ("nodes that heard a pilot", f"{len(results.heard)} of {len(results.session.nodes)}"),
    ]


def _figures(score: Score) -> list[tuple[str, str]]:
    figures = score.figures()
    tiles = [
        ("position RMSE", amount(figures["position_rmse_m"], "m")),
        *((f"{p}th percentile", amount(figures[f"position_p{p}_m"], "m")) for p in PERCENTILES),
        ("user clock RMSE", amount(figures["user_clock_rmse_ns"], "ns")),
        ("node clock RMSE", amount(figures["node_clock_rmse_ns"], "ns")),
        ("within 3σ", amount(100 * figures["inside_3_sigma"], "%")),
        ("of the truth has a fix", amount(100 * figures["coverage"], "%")),
    ]
    return [(label, value) for label, value in tiles if value]


def _user_row(results: Results, user: str) -> dict[str, str]:
    track, score = results.tracks.get(user), results.score
    return {
        "user": user,
        "fixes": f"{track.count if track else 0:,}",
        "median σ": _median(horizontal_sigma(track), "m") if track else "",
        "position RMSE": _rmse(score.positions.get(user), "m") if score else "",
        "clock RMSE": _rmse(score.user_clocks.get(user), "ns") if score else "",
    }


def _node_row(results: Results, node: str) -> dict[str, str]:
    heard, clock, score = results.heard.get(node), results.clocks.get(node), results.score
    offset = "reference" if node == results.site["reference"] and results.clocks else ""
    if clock:
        offset = f"{clock['offset_ns'][-1]:,.2f} ± {clock['sigma_ns'][-1]:.2f} ns"
    belief = heard["los_probability"] if heard else np.empty(0)
    in_sight = belief[np.isfinite(belief)] > 0.5
    return {
        "node": node,
        "measurements": f"{heard.count if heard else 0:,}",
        "median SNR": _median(heard["snr_db"], "dB") if heard else "",
        "judged in sight": f"{100 * in_sight.mean():.0f} %" if in_sight.size else "",
        "last clock offset": offset,
        "skew": amount(clock["skew_ppm"][-1], "ppm") if clock else "",
        "clock RMSE": _rmse(score.node_clocks.get(node), "ns") if score else "",
    }


def _median(values: Floats, unit: str) -> str:
    return amount(percentile(values[np.isfinite(values)], 50), unit)


def _rmse(errors: Errors | None, unit: str) -> str:
    return amount(rms(errors.size[errors.settled]), unit) if errors else ""


def _add_table(page: Page, heading: str, rows: list[dict[str, str]]) -> None:
    """Without the columns that are empty in every row."""
    header = [column for column in rows[0] if any(row[column] for row in rows)]
    page.table(heading, header, ([row[column] for column in header] for row in rows))


def _add_events(page: Page, results: Results) -> None:
    path = results.folder / logs.EVENTS.name
    if not path.is_file() or not path.stat().st_size:
        return
    rows, count = [], 0
    for count, row in enumerate(Table(path, ["source", "kind"], may_be_cut=True), start=1):
        if count <= _MAX_EVENTS:
            time_s = row.optional_number("time_s")
            when = "start" if time_s is None else f"{time_s - results.start_s:.1f} s"
            rows.append([when, *map(row.raw, ("source", "kind", "text"))])
    if rows:
        note = f"The first {len(rows)} of {count:,} in {path.name}." if count > len(rows) else ""
        page.table("Events", ["time", "source", "kind", "what happened"], rows, note)


def _add_provenance(page: Page, results: Results) -> None:
    if inputs := results.provenance.get("inputs"):
        rows = [[file["path"], f"{file['bytes']:,}", file["modified"]] for file in inputs]
        page.table("Inputs", ["file", "bytes", "modified"], rows)
    if settings := results.provenance.get("settings"):
        text = yaml.dump(settings, sort_keys=False, default_flow_style=None, allow_unicode=True)
        page.listing("Settings, with their defaults", text)
