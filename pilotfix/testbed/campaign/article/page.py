"""The tables of docs/article.md, and how they get into it."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise, product
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.scoring import percentile, rms
from pilotfix.files.output import replacing
from pilotfix.testbed.campaign.article.campaign import BANDS, CHANNELS, DEFAULT_FOR, SPACINGS
from pilotfix.testbed.campaign.results.pooling import Result

_BLOCK = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_MAIN = "96 MHz", "50 m"
_POSITION_CLAIMS_M = {(*setting, "2 in sight"): 1.0 for setting in product(BANDS, SPACINGS)} | {
    ("96 MHz", "25 m", "2 in sight"): 0.5,
    (*_MAIN, "3 in sight"): 0.3,
    (*_MAIN, "3, 10% blocked"): 1.0,
    (*_MAIN, "1 in sight"): 5.0,
}
_CLAIMS_NS = [
    (("Pos&Sync", "toa_ns"), 1.5),
    (("Pos&Clock", "user_clock_ns"), 2.0),
    (("Pos&Sync", "user_clock_ns"), 10.0),
]
_CHANNEL_FOR = {"article": "full", "control": "control"}
_RICE_EDGES_DB = (-math.inf, 0, 5, 10, math.inf)


def check_page(page: Path) -> None:
    if not _BLOCK.search(page.read_text(encoding="utf-8", errors="replace")):
        raise PilotfixError(page, "this has no marks for the tables.", "Name docs/article.md.")


def fill_page(page: Path, results: list[Result]) -> None:
    """Replace what stands between each pair of marks, and leave the rest alone."""
    made = tables(results)

    def filled(block: re.Match[str]) -> str:
        return block[1] + made[block[2]] + block[3] if block[2] in made else block[0]

    text = _BLOCK.sub(filled, page.read_text(encoding="utf-8"))
    with replacing(page) as temporary:
        temporary.write_text(text, encoding="utf-8")


def tables(results: list[Result]) -> dict[str, str]:
    found = _Results(results)
    fixes = len(found.default(*_MAIN).values("position_m"))
    return {
        "size": f"The figures are pooled over {len(results[0].routes)} routes, with {fixes} "
        "scored fixes in each setting.\n",
        "comparison": _table(
            [
                *("Setting: the article's position", "Method", "Pos&Clock (m)", "Pos&Sync (m)"),
                *("DoA-only (m)", "ToA (ns)", "Pos&Clock (ns)", "Pos&Sync (ns)"),
            ],
            _claims(found),
        ),
        "channel": _table(["Links", "Rice factor (dB)", "SINR (dB)"], _channel(found)),
        "rice": _table(
            ["Rice factor", "Share of links", "Its method: azimuth, ToA", "Default: azimuth, ToA"],
            _by_rice_factor(found),
        ),
        "default": _table(
            [
                *("Setting", "Clocks", "RMSE (m)", "Its 95% interval", "90% (m)"),
                *("Worst route (m)", "Within 3σ"),
                *("Pilots with a fix", "User clock (ns)", "Node clocks (ns)"),
            ],
            _default(results),
        ),
    }


class _Results:
    def __init__(self, results: list[Result]) -> None:
        self._by_labels = {tuple(each.labels.values()): each for each in results}

    def article(
        self, channel: str, band: str, spacing: str, name: str, nodes: str = "2 in sight"
    ) -> Result:
        return self._by_labels[channel, band, spacing, nodes, "article", name]

    def default(
        self, band: str, spacing: str, name: str = "Pos&Sync", nodes: str = "all in reach"
    ) -> Result:
        return self._by_labels["full", band, spacing, nodes, "default", DEFAULT_FOR[name]]


def _claims(found: _Results) -> Iterable[list[str]]:
    def errors(method: str, name: str, key: str, band: str, spacing: str, nodes: str) -> Floats:
        if method in _CHANNEL_FOR:
            return found.article(_CHANNEL_FOR[method], band, spacing, name, nodes).values(key)
        reach = "the nearest" if nodes == "1 in sight" else "all in reach"
        return found.default(band, spacing, name, reach).values(key)

    for (where, limit_m), method in product(_POSITION_CLAIMS_M.items(), [*_CHANNEL_FOR, "default"]):
        positions = [errors(method, name, "position_m", *where) for name in DEFAULT_FOR]
        cells = [_judged(each, limit_m) for each in positions]
        if where[2] == "2 in sight":
            cells.append("")
            if method in _CHANNEL_FOR:
                alone = errors(method, "DoA-only", "position_m", *where)
                cells[-1] = _judged(alone, math.inf if rms(alone) > max(map(rms, positions)) else 0)
            cells += [_judged(errors(method, *what, *where), limit) for what, limit in _CLAIMS_NS]
        yield [f"{', '.join(where)}: under {limit_m:g} m", method, *cells]


def _channel(found: _Results) -> Iterable[list[str]]:
    def row(label: str, result: Result) -> list[str]:
        spans = (
            [percentile(result.values(k), p) for p in (5, 50, 95)] for k in ("rice_db", "sinr_db")
        )
        return [label, *(f"{a:.0f} to {c:.0f} ({b:.0f})" for a, b, c in spans)]

    yield ["The article", "10 to 20", "5 to 40"]
    for channel, spacing in product(CHANNELS, SPACINGS):
        label = f"{'Here' if channel == 'full' else 'Control'}, {spacing}"
        yield row(label, found.article(channel, "96 MHz", spacing, "Pos&Sync"))
    default = found.default(*_MAIN)
    blocked = default.figures()["blocked_share"]
    yield row(f"Here, 50 m, all in reach ({blocked:.0%} blocked)", default)


def _by_rice_factor(found: _Results) -> Iterable[list[str]]:
    both = found.article("full", *_MAIN, "Pos&Sync", "3 in sight"), found.default(*_MAIN)
    for low, high in pairwise(_RICE_EDGES_DB):
        masks = [(low <= each.pooled("rice_db")) & (each.pooled("rice_db") < high) for each in both]
        cells = []
        for each, mask in zip(both, masks, strict=True):
            sizes = (abs(each.pooled(key)[mask]) for key in ("azimuth_deg", "toa_ns"))
            azimuth, toa = (percentile(size[np.isfinite(size)], 90) for size in sizes)
            cells.append(f"{_number(azimuth)}°, {_number(toa)} ns")
        span = f"under {high}" if low < -99 else f"over {low}" if high > 99 else f"{low} to {high}"
        yield [f"{span} dB", f"{masks[0].mean():.0%}", *cells]


def _default(results: list[Result]) -> Iterable[list[str]]:
    for each in results:
        if (labels := each.labels)["method"] == "default":
            figures, synchronized = each.figures(), labels["filter"] == "synchronized"
            rmse = each.intervals["position_rmse_m"]
            yield [
                f"{labels['bandwidth']}, {labels['spacing']}, {labels['nodes']}",
                labels["filter"],
                _number(rmse.value),
                "none" if math.isnan(rmse.low) else f"{_number(rmse.low)} to {_number(rmse.high)}",
                *(_number(figures[name]) for name in ("position_p90_m", "worst_route_rmse_m")),
                *(f"{figures[name]:.1%}" for name in ("inside_3_sigma", "coverage")),
                _number(figures["user_clock_rmse_ns"]),
                "" if synchronized else _number(figures["node_clock_rmse_ns"]),
            ]


def _number(value: float) -> str:
    if math.isnan(value):
        return "none"
    digits = max(1 - math.floor(math.log10(1.005 * value)), 0) if value > 1e-3 else 3
    return f"{value:.{digits}f}"


def _judged(errors: Floats, limit: float) -> str:
    """The RMS, in bold unless it is under the limit, and then the median."""
    size, median = _number(rms(errors)), _number(percentile(abs(errors), 50))
    return f"{size if rms(errors) < limit else f'**{size}**'} ({median})"


def _table(header: Sequence[str], rows: Iterable[list[str]]) -> str:
    """Markdown. A first cell that repeats the one above is left empty."""
    lines, above = [list(header), ["---"] * len(header)], ""
    for first, *rest in rows:
        lines.append(["" if first == above else first, *rest])
        above = first
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
