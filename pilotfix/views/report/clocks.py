"""The report's section on the clocks: their wander, their stability and their errors."""

from collections.abc import Iterator

import numpy as np

from pilotfix.evaluation.scoring import SETTLE_S, Errors
from pilotfix.evaluation.stability import Wander, allan_deviation, without_drift
from pilotfix.evaluation.summary import amount
from pilotfix.views.charts import Chart, curve, xy_chart
from pilotfix.views.page import Page
from pilotfix.views.report.cells import add_table, rmse
from pilotfix.views.report.results import TIME, Results
from pilotfix.views.report.series import peaks


def add_clocks(page: Page, results: Results) -> None:
    wanders = {key: dict(_wanders(results, key)) for key in ("user", "node")}
    if not (results.clocks or wanders["user"]):
        return
    page.section("Clocks")
    rows = [
        _row(results, key, name, wanders[key].get(name))
        for key, names in (("user", wanders["user"]), ("node", results.session.nodes))
        for name in names
    ]
    add_table(page, "Clocks", rows, f"Each against the clock of {results.reference}.")
    for key, by_name in wanders.items():
        curves = [results.over_time(key, n, w.time_s, w.offset_ns) for n, w in by_name.items()]
        note = "The offset minus its mean and its mean drift, once the filter has settled."
        page.draw(xy_chart(TIME, "offset (ns)", curves), f"{key.title()} clock wander", note)
        curves = [
            curve(name, results.colour(key, name), *allan_deviation(wander), "marked")
            for name, wander in by_name.items()
        ]
        note = "Of the estimates, so at short times it shows the filter more than the oscillator."
        chart = xy_chart("averaging time (s)", "Allan deviation", curves, log="xy")
        page.draw(chart, f"{key.title()} clock stability", note)
    if score := results.score:
        for key, errors in (("user", score.user_clocks), ("node", score.node_clocks)):
            heading = f"{key.title()} clock error"
            page.draw(_errors(results, key, errors), heading, "Estimate minus truth.")


def _wanders(results: Results, key: str) -> Iterator[tuple[str, Wander]]:
    logs, column = (
        (results.clocks, "offset_ns") if key == "node" else (results.tracks, "clock_offset_ns")
    )
    waveform = results.session.waveform
    for name, log in logs.items():
        known = np.isfinite(log[column])
        time_s, offset_ns = log["time_s"][known], log[column][known]
        if offset_ns.any():
            settled = time_s >= min(time_s[0] + SETTLE_S, np.median(time_s))
            if np.ptp(time_s[settled]):
                period_s = waveform.period_s if waveform else None
                yield name, without_drift(time_s[settled], offset_ns[settled], period_s)


def _row(results: Results, key: str, name: str, wander: Wander | None) -> dict[str, str]:
    last, score = "", results.score
    if key == "node" and name == results.reference:
        last = "reference"
    elif key == "node" and (clock := results.clocks.get(name)):
        last = f"{clock['offset_ns'][-1]:,.2f} ± {clock['sigma_ns'][-1]:.2f} ns"
    errors = (score.user_clocks if key == "user" else score.node_clocks) if score else {}
    return {
        "clock": name,
        "of a": key,
        "last offset": last,
        "mean drift": f"{wander.drift_ppm:z.4f} ppm" if wander else "",
        "RMS wander": amount(float(wander.offset_ns.std()), "ns") if wander else "",
        "restarts": f"{wander.stretch[-1]:.0f}" if wander and wander.stretch[-1] else "",
        "RMSE": rmse(errors.get(name), "ns"),
    }


def _errors(results: Results, key: str, by_name: dict[str, Errors]) -> Chart | None:
    curves, top = [], 0.0
    for name, errors in by_name.items():
        kept = peaks(errors.size, results.points[key])
        curves.append(results.over_time(key, name, errors.time_s[kept], errors.error[kept, 0]))
        top = max(top, 1.1 * errors.size[errors.settled].max(initial=0))
    return xy_chart(TIME, "error (ns)", curves, y_range=[-top, top] if top else None)
