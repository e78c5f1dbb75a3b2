"""What is done with a result folder afterwards: `score`, `report` and `export`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypedDict, Unpack

from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation import summary
from pilotfix.evaluation.exports import write_exports
from pilotfix.evaluation.result_files import read_session, track_file
from pilotfix.evaluation.scoring import Score, usable_score
from pilotfix.evaluation.truth import Matching, find_truth
from pilotfix.session import Session, load_session
from pilotfix.views.report.report import write_report

Place = str | Path


class Options(TypedDict, total=False):
    """The commands' flags, as docs/scoring.md explains them."""

    align: str | Sequence[str] | None
    lag_s: float | None
    lever_arm_m: Sequence[float] | None
    user: str | None
    max_gap_s: float | None
    settle_s: float | None
    body: str | None
    axes: str | None
    unit: str | None
    session: Session | Place | None


def score(result: Place, truth: Place, **options: Unpack[Options]) -> dict[str, Any]:
    """The errors of a result folder or a track file, as `pilotfix score --json` gives them."""
    return summary.as_data(scored(result, truth, **options))


def report(result: Place, truth: Place | None = None, **options: Unpack[Options]) -> Path:
    """Write a result folder's report.html again, and return its path."""
    folder = track_file(Path(result)).parent
    if (session := _session(folder, options)) is None:
        cause = "nothing here tells which session made it."
        raise PilotfixError(folder, cause, "Name the session with --session.")
    if truth is None and _matching(options) != Matching():
        truth = find_truth(folder, session)
    return write_report(folder, session, _score_if_any(folder, truth, session, options))


def export(
    result: Place,
    out: Place,
    truth: Place | None = None,
    *,
    force: bool = False,
    **options: Unpack[Options],
) -> list[Path]:
    """Write the track, and the truth as it was scored, for other tools. Returns the files."""
    track = track_file(Path(result))
    session = _session(track.parent, options)
    found = _score_if_any(track, truth, session, options)
    return write_exports(track, Path(out), session, found, force)


def scored(result: Place, truth: Place, **options: Unpack[Options]) -> Score:
    track = track_file(Path(result))
    return usable_score(track, Path(truth), _session(track.parent, options), _matching(options))


def _score_if_any(
    result: Path, truth: Place | None, session: Session | None, options: Options
) -> Score | None:
    if truth is not None:
        return usable_score(result, Path(truth), session, _matching(options))
    if _matching(options) != Matching():
        raise PilotfixError(result, "there is no truth to match.", "Name it with --truth.")
    return None


def _session(folder: Path, options: Options) -> Session | None:
    given = options.get("session")
    if given is None:
        return read_session(folder)
    return given if isinstance(given, Session) else load_session(given)


def _matching(options: Options) -> Matching:
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    given.pop("session", None)
    if isinstance(align := given.pop("align", ()), str):
        align = align.replace(",", " ").split()
    lever_arm_m = tuple(given.pop("lever_arm_m", Matching.lever_arm_m))
    return Matching(tuple(word.lower() for word in align), lever_arm_m=lever_arm_m, **given)
