"""Tracks in the formats of other tools: TUM, GeoJSON, GPX, CSV with latitudes, and ROS."""

import json
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation import ros_export
from pilotfix.evaluation.result_files import host_lag_s, read_poses
from pilotfix.evaluation.scoring import Score, read_tracks
from pilotfix.evaluation.trajectory import usual_step
from pilotfix.files import logs
from pilotfix.files.names import file_name
from pilotfix.files.output import replacing, staged
from pilotfix.files.tables.table import write_table
from pilotfix.session import Session

_BREAK_STEPS = 10  # a line is broken where this many fixes are missing

Tracks = dict[str, Floats]  # by user: rows of time_s, x_m, y_m and z_m


def write_exports(
    track: Path, out: Path, session: Session | None, score: Score | None, force: bool
) -> list[Path]:
    """Every format that the session allows. With a score, also the truth that it used."""
    tracks = {user: rows[:, :4] for user, rows in read_tracks(track).items()}
    if not tracks:
        raise PilotfixError(track, "there is no fix to export.", "See events.csv beside it.")
    writers: dict[str, Callable[[Path], None]] = {}
    for user, rows in tracks.items():
        if session:
            session.user(user)  # whose names are safe in XML and in a spreadsheet
        writers[file_name("{}.tum", user, also=".")] = partial(write_tum, rows=rows)
        if score and len(true := _scored_truth(score, user, rows)):
            writers[file_name("{}.truth.tum", user, also=".")] = partial(write_tum, rows=true)
    lag_s = host_lag_s(track.parent, session) or 0.0
    if session and session.site.latitude_deg is not None:
        dated = {user: rows + np.array([lag_s, 0, 0, 0]) for user, rows in tracks.items()}
        places = {name: np.array(node.position_m) for name, node in session.nodes.items()}
        places |= {n: p[0, :3] for n, p in read_poses(track.with_name(logs.NODES.name)).items()}
        places = {name: places[name] for name in session.nodes}
        writers["track.geojson"] = lambda path: write_geojson(path, dated, session, places)
        writers["track.gpx"] = lambda path: write_gpx(path, dated, session, places)
        writers["track-wgs84.csv"] = lambda path: write_csv(path, dated, session)
    names = [*writers, *(ros_export.FILES if find_spec("rosbags") else ())]
    with staged(out, names, force) as stage:
        for name, write in writers.items():
            write(stage / name)
        if bag := names[len(writers) :]:
            ros_export.write_bag((stage / bag[0]).parent, track, lag_s)
    return [out / name for name in names]


def write_tum(path: Path, rows: Floats) -> None:
    """A transmitter's attitude is not estimated, so it is written as no rotation."""
    with replacing(path) as temporary:
        header = "timestamp tx ty tz qx qy qz qw"
        np.savetxt(temporary, np.nan_to_num(rows), "%.6f %.6f %.6f %.6f 0 0 0 1", header=header)


def _scored_truth(score: Score, user: str, track: Floats) -> Floats:
    """The truth at the times of the fixes that count. Where a height is missing, the track's."""
    if (errors := score.positions.get(user)) is None:
        return np.empty((0, 4))
    fixes = track[np.searchsorted(track[:, 0], errors.time_s)]
    error = np.hstack([0 * fixes[:, :1], errors.error, score.heights[user].error])
    return np.asarray((fixes - np.nan_to_num(error))[errors.settled])


def write_geojson(path: Path, tracks: Tracks, session: Session, poses: dict[str, Floats]) -> None:
    """RFC 7946: a line for each user, with its times, and a point for each node."""

    def feature(kind: str, coordinates: object, **properties: object) -> dict[str, object]:
        geometry = {"type": kind, "coordinates": coordinates}
        return {"type": "Feature", "geometry": geometry, "properties": properties}

    def coordinates(place_m: Floats) -> list[list[float]]:
        places = _geodetic(place_m, session)[:, [1, 0, 2]]
        return list(places[:, : 2 if session.site.altitude_m is None else 3].tolist())

    features = []
    for user, rows in tracks.items():
        # A line needs two points.
        parts = [part.repeat(1 + (len(part) == 1), axis=0) for part in _stretches(rows)]
        lines = [coordinates(part[:, 1:]) for part in parts]
        times = [part[:, 0].round(6).tolist() for part in parts]
        features.append(feature("MultiLineString", lines, name=user, role="user", time_s=times))
    features += [
        feature("Point", coordinates(place_m[None])[0], name=node, role="node")
        for node, place_m in poses.items()
    ]
    with replacing(path) as temporary:
        content = {"type": "FeatureCollection", "features": features}
        temporary.write_text(json.dumps(content, ensure_ascii=False) + "\n", encoding="utf-8")


def write_gpx(path: Path, tracks: Tracks, session: Session, poses: dict[str, Floats]) -> None:
    """A track for each user, and a waypoint for each node. Times count from 1970."""
    from gpxpy import gpx

    def height(altitude_m: float) -> float | None:
        return None if session.site.altitude_m is None else altitude_m

    document = gpx.GPX()
    document.creator = "pilotfix"
    for node, place_m in poses.items():
        latitude, longitude, altitude = _geodetic(place_m[None], session)[0].tolist()
        document.waypoints.append(gpx.GPXWaypoint(latitude, longitude, height(altitude), name=node))
    for user, rows in tracks.items():
        document.tracks.append(track := gpx.GPXTrack(user))
        for part in _stretches(rows):
            places = zip(part[:, 0].tolist(), _geodetic(part[:, 1:], session).tolist(), strict=True)
            points = [
                gpx.GPXTrackPoint(north, east, height(up), datetime.fromtimestamp(time_s, UTC))
                for time_s, (north, east, up) in places
            ]
            track.segments.append(gpx.GPXTrackSegment(points))
    with replacing(path) as temporary:
        temporary.write_text(document.to_xml() + "\n", encoding="utf-8")


def write_csv(path: Path, tracks: Tracks, session: Session) -> None:
    """The tracks alone, as a table."""
    rows = (
        [f"{time_s:.6f}", user, north, east, None if session.site.altitude_m is None else up]
        for user, track in tracks.items()
        for time_s, (north, east, up) in zip(
            track[:, 0], _geodetic(track[:, 1:], session).tolist(), strict=True
        )
    )
    write_table(path, ["time_s", "user", "latitude_deg", "longitude_deg", "altitude_m"], rows)


def _geodetic(place_m: Floats, session: Session) -> Floats:
    """Latitude, longitude and altitude, shape (rows, 3), to a tenth of a millimetre."""
    latitude, longitude, altitude = session.site.to_geodetic(*np.nan_to_num(place_m).T)
    return np.column_stack([np.round(latitude, 9), np.round(longitude, 9), np.round(altitude, 4)])


def _stretches(rows: Floats) -> list[Floats]:
    breaks = np.diff(rows[:, 0]) > _BREAK_STEPS * usual_step(rows[:, 0])
    return np.split(rows, np.flatnonzero(breaks) + 1)
