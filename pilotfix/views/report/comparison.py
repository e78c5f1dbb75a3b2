"""Several scored results of one run, side by side on one page."""

from pathlib import Path

import numpy as np

from pilotfix.evaluation.scoring import Score
from pilotfix.evaluation.summary import labelled
from pilotfix.views.assets import colour
from pilotfix.views.charts import curve, xy_chart
from pilotfix.views.page import Page
from pilotfix.views.report.cells import add_table
from pilotfix.views.report.results import TIME, Results
from pilotfix.views.report.series import peaks
from pilotfix.views.report.track import track_map

_FIGURES = ("position_rmse_m", "position_p90_m", "inside_3_sigma", "user_clock_rmse_ns")
_SHARES = np.linspace(0.5, 100, 200)


def scores(several: dict[str, Results]) -> dict[str, Score]:
    """Of refined results: each one's online and refined score, by what to call it."""
    return {
        f"{name}, {stage}": score
        for name, results in several.items()
        for stage, score in (("online", results.online_score), ("refined", results.score))
        if score and score.position_errors_m.size
    }


def write_comparison(path: Path, title: str, subtitle: str, several: dict[str, Results]) -> None:
    page, first = Page(title, subtitle), next(iter(several.values()))
    headlines, rows, over_time, spreads = [], [], [], []
    for number, (name, score) in enumerate(scores(several).items()):
        texts = labelled(score.figures())
        headlines.append((f"{name}: RMSE", texts["position_rmse_m"][1]))
        rows.append({" ": name} | dict(texts[key] for key in _FIGURES if key in texts))
        sizes = np.percentile(score.position_errors_m, _SHARES)
        spreads.append(curve(name, colour(number), sizes, _SHARES))
        for errors in score.positions.values():
            kept = peaks(errors.size, first.points["user"])
            time_s = errors.time_s[kept] - first.start_s
            over_time.append(curve(name, colour(number), time_s, errors.size[kept]))
    page.tiles(headlines)
    for name, results in several.items():
        page.draw(track_map(results), name, f"More in {results.folder.name}/report.html.")
    page.draw(xy_chart(TIME, "error (m)", over_time, log="y"), "Position error")
    page.draw(xy_chart("error (m)", "fixes (%)", spreads, log="x"), "Error distribution")
    if rows:
        add_table(page, "Figures", rows)
    page.save(path)
