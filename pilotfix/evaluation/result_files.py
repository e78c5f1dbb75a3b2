"""Reading a result folder back: its session, its tracks and its time of day."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.files import logs
from pilotfix.files.output import published, refuse_unfinished
from pilotfix.files.tables.table import Columns, Table
from pilotfix.session import Session, load_session, parse_session

ONLINE_TRACK = "online-track.csv"  # beside a refined track
POSE = ("x_m", "y_m", "z_m", "yaw_deg", "pitch_deg", "roll_deg")


def has_rows(path: Path) -> bool:
    """False for a file that is missing, or whose writer was killed before its header."""
    return path.is_file() and path.stat().st_size > 0


def track_file(result: Path) -> Path:
    """A result folder's track.csv, or the file that was named."""
    track = result / logs.TRACK.name if result.is_dir() else result
    refuse_unfinished(track)
    if not track.is_file():
        cause = "there is no track.csv here." if result.is_dir() else "this does not exist."
        raise PilotfixError(result, cause, "Name the folder that a run was given as --out.")
    return track


def read_provenance(folder: Path) -> dict[str, Any]:
    path = folder / "provenance.json"
    try:
        content = json.loads(path.read_bytes()) if path.is_file() else {}
    except ValueError:
        content = None
    return content if isinstance(content, dict) else {}


def read_session(folder: Path) -> Session | None:
    """The session as it was when these results were made, if the folder tells."""
    provenance = read_provenance(folder)
    if "settings" not in provenance:
        return load_session(path) if (path := folder / "session.yaml").is_file() else None
    try:
        session = parse_session(
            provenance["settings"], published(folder), folder / "provenance.json"
        )
    except PilotfixError as error:
        raise PilotfixError(error.place, error.cause, "Name the session with --session.") from None
    inputs = (Path(file["path"]) for file in provenance.get("inputs", ())[:1])
    session._path = next((path for path in inputs if path.suffix in (".yaml", ".yml")), None)
    return session


def read_by_name(
    path: Path, key: str, needed: Sequence[str], extra: Sequence[str] = ()
) -> dict[str, Floats]:
    """For each name, rows of time_s and the other columns in order of time, if they are whole."""
    names = ("time_s", *needed, *extra)
    parts: dict[str, list[Floats]] = {}
    if has_rows(path):
        table = Table(path, ("time_s", key, *needed), extra, may_be_cut=True)
        for chunk in table.chunks(names, [key]):
            for (name,), rows in rows_by_names(chunk, [key], names):
                if (whole := np.isfinite(rows[:, : 1 + len(needed)]).all(axis=1)).any():
                    parts.setdefault(name, []).append(rows[whole])
    joined = {name: np.concatenate(blocks) for name, blocks in parts.items()}
    return {name: rows[np.argsort(rows[:, 0], kind="stable")] for name, rows in joined.items()}


def rows_by_names(
    chunk: Columns, keys: Sequence[str], names: Sequence[str]
) -> Iterator[tuple[tuple[str, ...], Floats]]:
    """For each set of texts in the columns `keys`, its rows of these columns: (rows, names)."""
    rows = np.column_stack([chunk[name] for name in names])
    members: dict[tuple[str, ...], list[int]] = {}
    for row, texts in enumerate(zip(*(chunk[key].tolist() for key in keys), strict=True)):
        members.setdefault(texts, []).append(row)
    return ((texts, rows[own]) for texts, own in members.items())


def read_poses(path: Path) -> dict[str, Floats]:
    """For each node of a nodes.csv, shape (2, 6): the columns of POSE, and their sigmas."""
    names = [*POSE, *(f"sigma_{name}" for name in POSE)]
    chunks = Table(path, ["node", *POSE]).chunks(names, ["node"]) if has_rows(path) else ()
    return {
        node: rows[-1].reshape(2, 6)
        for chunk in chunks
        for (node,), rows in rows_by_names(chunk, ["node"], names)
    }


def pose_change(pose: Floats, other: Floats) -> Floats:
    """The first minus the second, in the columns of POSE."""
    change = np.subtract(pose, other)
    return np.concatenate([change[:3], (change[3:] + 180) % 360 - 180])


def host_lag_s(folder: Path, session: Session | None) -> float | None:
    """Unix time minus the result's, by the reference node's computer, if that was logged."""
    path = folder / logs.MEASUREMENTS.name
    if session is None or not has_rows(path):
        return None
    reference = session.fusion.reference or next(iter(session.nodes))
    rows = read_by_name(path, "node", (), ("host_time_s",)).get(reference, np.empty((0, 2)))
    lags_s = rows[:, 1] - rows[:, 0]
    return float(np.nanmedian(lags_s)) if np.isfinite(lags_s).any() else None
