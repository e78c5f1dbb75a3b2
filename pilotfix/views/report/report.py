"""report.html: what a result folder holds, and why it is as it is (docs/report.md)."""

from collections import Counter
from pathlib import Path

import numpy as np
import yaml

from pilotfix import __version__
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event
from pilotfix.core.standing import standing
from pilotfix.evaluation.result_files import has_rows
from pilotfix.evaluation.scoring import Score, usable_score
from pilotfix.evaluation.summary import amount, labelled, matching_lines
from pilotfix.evaluation.truth import find_truth
from pilotfix.files import logs
from pilotfix.files.output import published
from pilotfix.files.tables.table import Table
from pilotfix.session import Session
from pilotfix.views.page import Page
from pilotfix.views.report.clocks import add_clocks
from pilotfix.views.report.estimated import figures
from pilotfix.views.report.nodes import add_nodes
from pilotfix.views.report.results import Results
from pilotfix.views.report.track import add_track, largest_error

_MAX_EVENTS = 200


def write_report(folder: Path, session: Session, score: Score | None = None) -> Path:
    """Write report.html from the folder's logs. Without a score, `find_truth`'s is tried."""
    truth_problem = ""
    if score is None and (truth := find_truth(folder, session)):
        try:
            score = usable_score(folder, truth, session)
        except PilotfixError as error:  # a bad truth file must not cost anyone their results
            truth_problem = str(error)
    results, events = Results(folder, session, score), _Events(folder / logs.EVENTS.name)
    made = {"version": __version__, "command": "", "created": ""} | results.provenance
    origin = f"pilotfix {made['version']} {made['command']} · {made['created']}".rstrip(" ·")
    page = Page(f"Results in {published(folder.resolve()).name}", origin)
    events.add_problems(page)
    page.tiles(_totals(results).items())
    if results.score:
        _add_score(page, results, results.score)
    elif truth_problem and results.tracks:
        page.text("The truth was not used", truth_problem)
    add_track(page, results)
    add_nodes(page, results, events.problems)
    add_clocks(page, results)
    page.section("Record")
    events.add_all(page, results.start_s)
    _add_provenance(page, results)
    page.save(folder / "report.html")
    return folder / "report.html"


def _totals(results: Results) -> dict[str, str]:
    links = [link for users in results.heard.values() for link in users.values()]
    return {
        "tracked": f"{results.end_s - results.start_s:,.1f} s",
        "fixes": f"{sum(track.count for track in results.tracks.values()):,}",
        "measurements": f"{sum(link.count for link in links):,}",
        "users located": f"{len(results.tracks)} of {len(results.session.users)}",
        "nodes that heard a pilot": f"{len(results.heard)} of {len(results.session.nodes)}",
    }


def _add_score(page: Page, results: Results, score: Score) -> None:
    texts = labelled(figures(score))
    texts.pop("position_3d_rmse_m", None)
    size_m, time_s, user = largest_error(score)
    whose = f" of {user}" if len(score.positions) > 1 else ""
    when = f"at {time_s - results.start_s:,.1f} s"
    texts["position_max_m"] = f"largest error{whose}, {when}", amount(size_m, "m")
    for key, parts in (("node_position_rmse_m", slice(3)), ("node_yaw_rmse_deg", slice(3, 4))):
        count = sum(np.isfinite(error[parts]).any() for error in score.poses.values())
        if 0 < count < len(results.session.nodes):
            texts[key] = f"{texts[key][0]}, of the {count} estimated", texts[key][1]
    tiles = list(texts.values())
    if online := results.online_score:
        tiles.insert(1, ("online RMSE", amount(online.figures()["position_rmse_m"], "m")))
    mark = ", aligned" if score.alignment.estimated else ""
    page.tiles((label + mark, text) for label, text in tiles if text)
    if lines := matching_lines(score):
        page.text(f"How {score.source.name} was matched", "\n".join(lines))


class _Events:
    """The first events of a log, and the problems that still stand at its end, causes first."""

    def __init__(self, path: Path) -> None:
        self._first: list[tuple[float | None, str, str, str, str]] = []
        self.problems: list[Event] = []
        self._repeats: Counter[tuple[str, str]] = Counter()
        self._count = 0
        for row in Table(path, ["source", "kind"], may_be_cut=True) if has_rows(path) else ():
            severity, source, kind, text = map(row.raw, ("severity", "source", "kind", "text"))
            self._count += 1
            if self._count <= _MAX_EVENTS:
                self._first.append((row.optional_number("time_s"), severity, source, kind, text))
            is_problem = severity.strip().lower() == "problem"
            event = Event(source, kind, text, "problem" if is_problem else "note")
            self.problems = standing([*self.problems, event])[:_MAX_EVENTS]
            self._repeats[source, kind] += is_problem

    def add_problems(self, page: Page) -> None:
        items = []
        for each in self.problems:
            times = self._repeats[each.source, each.kind]
            items.append((each.source, each.text + f" (Said {times:,} times.)" * (times > 1)))
        if items:
            heading = f"{len(items)} problem{'s' * (len(items) > 1)} with the set-up"
            page.alert(heading, items)

    def add_all(self, page: Page, start_s: float) -> None:
        rows = [
            ["start" if time_s is None else f"{time_s - start_s:z.1f} s", *texts]
            for time_s, *texts in self._first
        ]
        if rows:
            note = f"The first {len(rows)} of {self._count:,}." if self._count > len(rows) else ""
            page.table(
                "Events", ["time", "severity", "source", "kind", "what happened"], rows, note
            )


def _add_provenance(page: Page, results: Results) -> None:
    rows = [
        [file["path"], f"{file['bytes']:,}", file["modified"]]
        for file in results.provenance.get("inputs", ())
    ]
    if results.score:
        rows.append([published(results.score.source.resolve()), "", "the truth"])
    if rows:
        page.table("Inputs", ["file", "bytes", "modified"], rows)
    if settings := results.provenance.get("settings"):
        text = yaml.dump(settings, sort_keys=False, default_flow_style=None, allow_unicode=True)
        page.listing("Settings, with their defaults", text)
