"""The report's map and charts, as the data that static/page.js draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.evaluation.scoring import PERCENTILES, Errors, Score, percentile
from pilotfix.views.assets import colour
from pilotfix.views.page import Page
from pilotfix.views.report.results import ELLIPSE, Results, amount, horizontal_sigma
from pilotfix.views.report.series import Series, peaks

_ELLIPSES_PER_TRACK = 40

Line = dict[str, Any]


class Charts:
    """Adds to `page` the charts that these results have something to show in."""

    def __init__(self, page: Page, results: Results) -> None:
        self._page, self._results = page, results
        self._colours = {
            (key, item["name"]): item["colour"]
            for key in ("user", "node")
            for item in results.site[f"{key}s"]
        }

    def add_all(self) -> None:
        self._map()
        if score := self._results.score:
            self._position_errors(score)
            self._distribution(score)
            self._clock_errors("User clock error", "user", score.user_clocks)
            self._clock_errors("Node clock error", "node", score.node_clocks)
        else:
            self._uncertainty()
        self._clocks()
        self._measurements()

    def _map(self) -> None:
        results, tracks, routes = self._results, [], []
        for user, track in results.tracks.items():
            fixes = np.column_stack([track[name] for name in ELLIPSE])
            ellipses = fixes[:: -max(1, len(fixes) // _ELLIPSES_PER_TRACK)]
            line = self._line("user", user, track["x_m"], track["y_m"])
            tracks.append(line | {"ellipses": ellipses})
        note = "Tracks end in a dot, and ellipses show 3σ." if tracks else "No user was located."
        if results.truth and results.score:
            true = results.read(results.truth, "user", "x_m", "y_m")
            routes = [{"x": route["x_m"], "y": route["y_m"]} for route in true.values()]
            note += f" Dashes show the truth, from {results.truth}."
        data = {"site": results.site, "tracks": tracks, "routes": routes}
        self._page.drawing("map", data, "Map", note, wide=True)

    def _position_errors(self, score: Score) -> None:
        lines, top = [], score.position_errors_m.max()
        for user, errors in score.positions.items():
            kept = peaks(errors.size, self._results.points["user"])
            time_s = errors.time_s[kept] - self._results.start_s
            claimed = 3 * np.linalg.norm(errors.sigma[kept], axis=1)
            lines.append(self._line("user", user, time_s, errors.size[kept]))
            lines.append(self._line("user", user, time_s, claimed, "band"))
            top = np.fmax(top, percentile(claimed, 75))
        note = "Horizontal. Shading shows the 3σ that the filter claimed."
        self._chart("Position error", note, "error (m)", lines, y_range=[0, 1.1 * top + 1e-3])

    def _distribution(self, score: Score) -> None:
        errors_m, shares = score.position_errors_m, np.linspace(0, 100, 501)
        curve = {"name": "all users", "colour": colour(0), "style": "line"}
        lines = [curve | {"x": np.percentile(errors_m, shares), "y": shares}]
        marks = [
            {"x": metres, "y": share, "text": f"{share}%: {amount(metres, 'm')}"}
            for share, metres in zip(PERCENTILES, np.percentile(errors_m, PERCENTILES), strict=True)
        ]
        note = f"All figures leave out the first {score.settle_s:g} s, while the filter settles."
        if not score.settle_s:
            note = "The run is short, so the filter's start counts too."
        self._chart(
            "Error distribution", note, "fixes (%)", lines, x_label="error (m)", marks=marks
        )

    def _clock_errors(self, heading: str, key: str, by_name: dict[str, Errors]) -> None:
        lines, top = [], 0.0
        for name, errors in by_name.items():
            kept = peaks(errors.size, self._results.points[key])
            time_s = errors.time_s[kept] - self._results.start_s
            lines.append(self._line(key, name, time_s, errors.error[kept, 0]))
            top = max(top, 1.1 * errors.size[errors.settled].max(initial=0))
        y_range = [-top, top] if top else None
        self._chart(heading, "Estimate minus truth.", "error (ns)", lines, y_range=y_range)

    def _uncertainty(self) -> None:
        moving = {u: t for u, t in self._results.tracks.items() if horizontal_sigma(t).any()}
        lines = self._lines("user", moving, horizontal_sigma)
        note = "The filter's own horizontal 1σ. There is no truth to check it against."
        self._chart("Position uncertainty", note, "σ (m)", lines, log=True)

    def _clocks(self) -> None:
        waveform = self._results.session.waveform

        def user_offset_us(track: Series) -> Floats:
            offset_us = track["clock_offset_ns"] / 1e3
            if waveform and waveform.period_s:
                known = np.isfinite(offset_us)
                offset_us[known] = np.unwrap(offset_us[known], period=1e6 * waveform.period_s)
            return offset_us

        def node_change_ns(clock: Series) -> Floats:
            return clock["offset_ns"] - float(clock["offset_ns"][-1])

        lines = self._lines("user", self._results.tracks, user_offset_us)
        note = f"Against the clock of {self._results.site['reference']}."
        self._chart("User clock offset", note, "offset (µs)", lines)
        lines = self._lines("node", self._results.clocks, node_change_ns)
        note = "Each against its last value, which the table of nodes gives."
        self._chart("Node clock offset", note, "change (ns)", lines, robust=True)

    def _measurements(self) -> None:
        heard = self._results.heard
        # Nodes' clocks differ, so the time of day lines them up where it was logged.
        dated = all(np.isfinite(node["host_time_s"]).all() for node in heard.values())
        clock = "host_time_s" if dated else "time_s"
        start_s = min((node[clock][0] for node in heard.values()), default=0.0)
        for heading, column, note, label in (
            ("Bearings", "azimuth_deg", "Counter-clockwise from +x.", "azimuth (°)"),
            ("Signal to noise", "snr_db", "For each port and pilot subcarrier.", "SNR (dB)"),
        ):
            dots = [
                self._line("node", name, node[clock] - start_s, node[column], "dots")
                for name, node in heard.items()
            ]
            self._chart(heading, note, label, dots)

    def _line(self, key: str, name: str, x: Floats, y: Floats, style: str = "line") -> Line:
        shade = self._colours.get((key, name), colour(-1))
        return {"name": name, "colour": shade, "style": style, "x": x.round(4), "y": y.round(5)}

    def _lines(
        self, key: str, by_name: dict[str, Series], values: Callable[[Series], Floats]
    ) -> list[Line]:
        return [
            self._line(key, name, series["time_s"] - self._results.start_s, values(series))
            for name, series in by_name.items()
        ]

    def _chart(self, heading: str, note: str, y_label: str, lines: list[Line], **more: Any) -> None:
        if shown := [line for line in lines if np.isfinite(line["y"]).any()]:
            data = {"x_label": "time (s)", "y_label": y_label, "lines": shown}
            self._page.drawing("lines", data | more, heading, note)
