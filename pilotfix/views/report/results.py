"""A result folder, read and thinned for the report."""

from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.evaluation.result_files import ONLINE_TRACK, read_poses, read_provenance
from pilotfix.evaluation.scoring import Score, compare, read_tracks
from pilotfix.files import logs
from pilotfix.session import Session
from pilotfix.views.assets import colour
from pilotfix.views.charts import Curve, Style, curve
from pilotfix.views.report.estimated import without_the_given
from pilotfix.views.report.series import Series, points_each, read_links, read_series

ELLIPSE = ("x_m", "y_m", "sigma_x_m", "sigma_y_m", "correlation_xy")
RESIDUAL_KINDS = {  # by column: the name and the unit
    "azimuth_deg": ("azimuth", "°"),
    "coelevation_deg": ("co-elevation", "°"),
    "toa_ns": ("delay", "ns"),
    "phase_deg": ("phase", "°"),
}
TIME = "time (s)"


class Results:
    """The logs by user, by node, or by node and then user, and their score if there is one."""

    def __init__(self, folder: Path, session: Session, score: Score | None) -> None:
        self.folder, self.session = folder, session
        self.provenance = read_provenance(folder)
        self.reference = session.fusion.reference or next(iter(session.nodes))
        self.beacons = [name for name, user in session.users.items() if user.position_m]
        users, nodes = len(session.users), len(session.nodes)
        self.points = {"user": points_each(users), "node": points_each(nodes)}
        self._colours = {
            (key, name): colour(index)
            for key, names in (("user", session.users), ("node", session.nodes))
            for index, name in enumerate(names)
        }

        fixes = (*ELLIPSE, "z_m", "sigma_z_m", "clock_offset_ns")
        self.tracks = self._read(logs.TRACK.name, "user", *fixes)
        self.online = self._read(ONLINE_TRACK, "user", *ELLIPSE)  # if the tracks are refined
        self.clocks = self._read(logs.CLOCKS.name, "node", "offset_ns", "sigma_ns", "skew_ppm")
        self.poses = read_poses(folder / logs.NODES.name)
        self.score = without_the_given(score, session, self.poses) if score else None
        # Each node has eight charts of residuals, so a link gets fewer points.
        each_link = points_each(4 * users * nodes)
        heard = ("host_time_s", "azimuth_deg", "snr_db", "los_probability")
        self.heard = read_links(folder / logs.MEASUREMENTS.name, heard, each_link)
        judged = ("bearing_deg", "direct_probability", *RESIDUAL_KINDS)
        self.residuals = read_links(folder / logs.RESIDUALS.name, judged, each_link)
        self.start_s = min((track["time_s"][0] for track in self.tracks.values()), default=0.0)
        self.end_s = max((track["time_s"][-1] for track in self.tracks.values()), default=0.0)

        self.online_score = None
        if score and self.online:
            tracks = read_tracks(folder / ONLINE_TRACK)
            self.online_score = compare(
                tracks, score.truth, session, score.settle_s, score.alignment
            )

    def colour(self, key: str, name: str) -> str:
        return self._colours.get((key, name), colour(-1))

    def over_time(
        self, key: str, name: str, time_s: Floats, values: Floats, style: Style = "line"
    ) -> Curve:
        """A curve in the colour of this user or node, with time counted from the first fix."""
        return curve(name, self.colour(key, name), time_s - self.start_s, values, style)

    def _read(self, file: str, key: str, *columns: str) -> dict[str, Series]:
        return read_series(self.folder / file, key, columns, self.points[key])


def horizontal_sigma(track: Series) -> Floats:
    return np.hypot(track["sigma_x_m"], track["sigma_y_m"])
