"""From a file of ground truth to each user's trajectory, in metres."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.evaluation.filler import filler_rows
from pilotfix.evaluation.trajectory import Trajectory
from pilotfix.evaluation.truth_files import read_rows
from pilotfix.evaluation.truth_files.rows import Bodies, TruthRows
from pilotfix.files.output import published
from pilotfix.files.text import quoted
from pilotfix.session import Session
from pilotfix.session.sections.site import SiteSettings

ALIGNABLE = ("time", "frame", "lever")
UNITS_M = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}
_FARTHEST = 1e12  # beyond this a number stands for no value


@dataclass(frozen=True)
class Matching:
    """How a truth relates to a result, and what of that is to be estimated."""

    align: tuple[str, ...] = ()  # of ALIGNABLE
    lag_s: float | None = None  # the truth's time minus the result's
    lever_arm_m: tuple[float, ...] = (0.0, 0.0, 0.0)  # from the truth's point to the antenna
    user: str | None = None  # whose path it is
    max_gap_s: float | None = None
    settle_s: float | None = None  # None: the usual, or none if the run is too short for that
    body: str | None = None  # the rigid body, marker or topic to read
    axes: str | None = None  # the result's x, y and z by the truth's; None: as the format has them
    unit: str | None = None  # of UNITS_M; None: as the file says

    def __post_init__(self) -> None:
        for word in self.align:
            if word not in ALIGNABLE:
                cause = f"{quoted(word)} cannot be aligned."
                raise PilotfixError("--align", cause, suggest(word, ALIGNABLE))
        if self.lag_s is not None and ("time" in self.align or not math.isfinite(self.lag_s)):
            raise PilotfixError("--lag-s", "this is not used.", "Give a number, or --align time.")
        if len(self.lever_arm_m) != 3 or not np.isfinite(self.lever_arm_m).all():
            raise PilotfixError("--lever-arm-m", "this is not three numbers.", "Give X,Y,Z.")
        if self.max_gap_s is not None and not self.max_gap_s > 0:
            raise PilotfixError("--max-gap-s", "this is not positive.", "Give it in seconds.")
        if self.settle_s is not None and not 0 <= self.settle_s < math.inf:
            raise PilotfixError("--settle-s", "this is not a duration.", "Give it in seconds.")
        if self.unit not in (None, *UNITS_M):
            cause = f"{quoted(self.unit)} is no unit of length."
            raise PilotfixError("--unit", cause, suggest(str(self.unit), UNITS_M))
        axes_matrix(self.axes or "x,y,z")


@dataclass(frozen=True)
class Reading:
    """How a file's numbers were taken."""

    axes: str | None = None  # None for latitudes
    unit_m: float = 1.0
    notes: tuple[str, ...] = ()  # what was assumed


def axes_matrix(axes: str) -> Floats:
    """From the truth's coordinates to the result's, for a text such as x,-z,y."""
    words = re.findall(r"(-?)\s*([^-+,\s])", axes.lower())
    if sorted(name for _, name in words) != list("xyz"):
        cure = "Give the result's x, y and z by the truth's, such as x,-z,y for Y up."
        raise PilotfixError("--axes", f"{quoted(axes)} does not name each axis once.", cure)
    return np.array([np.eye(3)["xyz".index(name)] * (-1 if sign else 1) for sign, name in words])


def axes_text(matrix: Floats) -> str:
    return ",".join("-" * bool(row.sum() < 0) + "xyz"[abs(row).argmax()] for row in matrix)


def find_truth(folder: Path, session: Session) -> Path | None:
    """truth.csv in the result folder, or else beside the session file."""
    folders = [folder, published(folder), *([session.path.parent] if session.path else [])]
    return next((path for f in folders if (path := f / "truth.csv").is_file()), None)


def read_truth(
    path: Path, users: Sequence[str], beacons: Sequence[str], site: SiteSettings, matching: Matching
) -> tuple[dict[str, Trajectory], Reading]:
    """The trajectories by user, and how they were read. `users` includes the `beacons`."""
    rows = read_rows(path, Bodies([matching.user] if matching.user else users, matching.body))
    rows, reading = _in_result_axes(path, rows, matching)
    place, filler = np.where(abs(rows.place) < _FARTHEST, rows.place, np.nan), 0
    if rows.geodetic:  # where a receiver without a fix puts itself
        filler = int((nowhere := ~place[:, :2].any(axis=1)).sum())
        place[nowhere] = np.nan
    place[np.isnan(place[:, :2]).any(axis=1)] = np.nan
    if np.isnan(place).all():
        raise PilotfixError(path, "no row has a position.", "Check the export.")
    if rows.geodetic:
        place = _in_metres(path, place, site, "frame" in matching.align)
    clock_ns = np.full(len(place), np.nan) if rows.clock_offset_ns is None else rows.clock_offset_ns
    names, found = _owners(path, rows, users, beacons, matching.user), {}
    for name in np.unique(names[names != ""]).tolist():
        own = np.flatnonzero(names == name)
        own = own[np.argsort(rows.time_s[own], kind="stable")]
        _check_times(path, rows.time_s[own], place[own])
        filler += int((unseen := filler_rows(rows.time_s[own], place[own])).sum())
        place[own[unseen]] = np.nan
        attitude = None if rows.attitude is None else rows.attitude[own]
        found[name] = Trajectory(
            rows.time_s[own], place[own], clock_ns[own], attitude, matching.max_gap_s
        )
    if filler:
        note = f"Filler rows of the truth, such as zeros or a held place, are left out: {filler:,}."
        reading = replace(reading, notes=(*reading.notes, note))
    return found, reading


def _in_result_axes(path: Path, rows: TruthRows, matching: Matching) -> tuple[TruthRows, Reading]:
    if rows.geodetic:
        if matching.axes or matching.unit:
            raise PilotfixError(path, "this has latitudes.", "Leave out --axes and --unit.")
        return rows, Reading(notes=tuple(rows.notes))
    matrix = axes_matrix(matching.axes or rows.axes)
    unit_m = UNITS_M[matching.unit] if matching.unit else rows.unit_m
    reading = Reading(axes_text(matrix), unit_m, tuple(rows.notes))
    if reading.axes != "x,y,z":
        note = f"The truth's {reading.axes} are taken as x,y,z."
        reading = replace(reading, notes=(*reading.notes, note))
    # Not a product, since a height may be NaN.
    place = rows.place[:, abs(matrix).argmax(axis=1)] * matrix.sum(axis=1) * unit_m / rows.unit_m
    attitude = None if rows.attitude is None else matrix @ rows.attitude @ matrix.T
    return replace(rows, place=place, attitude=attitude), reading


def _in_metres(path: Path, place: Floats, site: SiteSettings, any_frame: bool) -> Floats:
    latitude, longitude, altitude = place.T
    if (abs(latitude) > 90).any() or (abs(longitude) > 360).any():
        cure = "Give decimal degrees, and check which is the latitude."
        raise PilotfixError(path, "a latitude or longitude is out of range.", cure)
    if site.latitude_deg is None:
        if not any_frame:
            raise PilotfixError(
                path,
                "this has latitudes, and the session does not say where on the Earth it lies.",
                "Give --session a copy with site.latitude_deg and longitude_deg, or --align frame.",
            )
        middle = np.nanmedian(place[:, :2], axis=0)
        site = SiteSettings(latitude_deg=middle[0], longitude_deg=middle[1])
    has_height = np.isfinite(altitude) & (site.altitude_m is not None or any_frame)
    altitude = np.where(has_height, altitude, site.altitude_m or 0.0)
    x, y, z = site.to_local(latitude, longitude, altitude)
    return np.column_stack([x, y, np.where(has_height, z, np.nan)])


def _owners(
    path: Path, rows: TruthRows, users: Sequence[str], beacons: Sequence[str], wanted: str | None
) -> NDArray[np.str_]:
    """Each row's user, or '' to leave it out. A file of one path need not use the user's name."""
    if wanted is not None and wanted not in users:
        raise PilotfixError("--user", f"there is no user {quoted(wanted)}.", suggest(wanted, users))
    spelt = {user.casefold(): user for user in users}
    typed, index = np.unique(rows.names, return_inverse=True)
    names = np.array([spelt.get(name.casefold(), name) for name in typed.tolist()])
    if wanted in names.tolist():
        return np.where(names == wanted, names, "")[index]
    titles = path.suffix.lower() == ".gpx" and not set(names) & set(users)  # "Morning walk"
    if not (titles or (len(names) == 1 and (wanted or not names[0]))):
        if not set(names) & set(users) or wanted:
            cause = f"its users, such as {quoted(names[-1])}, are not the result's."
            raise PilotfixError(path, cause, f"Rename them, or give --user. {suggest('', users)}")
        return names[index]
    moving = [user for user in users if user not in beacons]
    owner = wanted or spelt.get(path.stem.casefold()) or (moving[0] if len(moving) == 1 else None)
    if owner is None:
        cure = f"Give --user. {suggest('', moving)}"
        raise PilotfixError(path, "this does not say whose path it is.", cure)
    return np.full(len(index), owner)


def _check_times(path: Path, time_s: Floats, place: Floats) -> None:
    torn = (np.diff(time_s) == 0) & (abs(np.diff(place[:, :2], axis=0)) > 0).any(axis=1)
    if torn.sum() > len(time_s) / 4:
        raise PilotfixError(
            path,
            f"{torn.sum():,} rows repeat a time with another position.",
            "Write the times with more decimals, or tell the bodies apart in a column `user`.",
        )
