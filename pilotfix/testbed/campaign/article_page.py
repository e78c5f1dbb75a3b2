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
from pilotfix.testbed.campaign.article import BANDS, CHANNELS, SPACINGS
from pilotfix.testbed.campaign.results import Result

_BLOCK = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_SETTINGS = list(product(BANDS, SPACINGS))
_MAIN = "96 MHz", "50 m"
_DEFAULT_FOR = {"Pos&Clock": "synchronized", "Pos&Sync": "unsynchronised"}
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
    sides = ["Setting", "Figure", "The article", "Its method here"]
    fixes = len(found.default(*_MAIN).values("position_m"))
    return {
        "size": f"The figures are pooled over {len(results[0].routes)} routes, with {fixes} "
        "scored fixes in each setting.\n",
        "comparison": _table([*sides, "pilotfix's default"], _claims(found, "full")),
        "control": _table(sides, (row[:-1] for row in _claims(found, "control"))),
        "channel": _table(["Links", "Rice factor (dB)", "SINR (dB)"], _channel(found)),
        "rice": _table(
            ["Rice factor", "Share of links", "Its method: azimuth, ToA", "Default: azimuth, ToA"],
            _by_rice_factor(found),
        ),
        "default": _table(
            [
                *("Setting", "Nodes", "RMSE", "Median", "90%", "Worst route", "Within 3σ"),
                *("Pilots with a fix", "User clock", "Node clocks"),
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
        return self._by_labels["full", band, spacing, nodes, "default", _DEFAULT_FOR[name]]


def _claims(found: _Results, channel: str) -> Iterable[list[str]]:
    def row(label: str, name: str, key: str, claim: str, limit: float, *where: str) -> list[str]:
        theirs = found.article(channel, where[0], where[1], name, *where[2:])
        nodes = "the nearest" if where[2:] == ("1 in sight",) else "all in reach"
        ours = found.default(where[0], where[1], name, nodes)
        unit = key.rpartition("_")[2]
        cells = [_judged(each.values(key), unit, limit) for each in (theirs, ours)]
        return [", ".join([*where, "2 in sight"][:3]), label, claim, *cells]

    for setting in _SETTINGS:
        limit = 0.5 if setting == ("96 MHz", "25 m") else 1.0
        errors = {
            name: found.article(channel, *setting, name).values("position_m")
            for name in ("DoA-only", *_DEFAULT_FOR)
        }
        for name in _DEFAULT_FOR:
            yield row(f"{name} position", name, "position_m", f"under {limit:g} m", limit, *setting)
        worst = rms(errors["DoA-only"]) > max(rms(errors[name]) for name in _DEFAULT_FOR)
        cell = _judged(errors["DoA-only"], "m", math.inf if worst else 0)
        yield [
            ", ".join([*setting, "2 in sight"]),
            "DoA-only position",
            "worse than both",
            cell,
            "",
        ]
        yield row("ToA", "Pos&Sync", "toa_ns", "0.1 to 1.5 ns", 1.5, *setting)
        yield row("Pos&Clock user clock", "Pos&Clock", "user_clock_ns", "under 2 ns", 2, *setting)
        yield row("Pos&Sync user clock", "Pos&Sync", "user_clock_ns", "5 to 10 ns", 10, *setting)
    for nodes, claim, limit in [
        ("3 in sight", "under 0.3 m", 0.3),
        ("3, 10% blocked", "under 1 m", 1.0),
        ("1 in sight", "still tracks", 5.0),
    ]:
        for name in _DEFAULT_FOR:
            yield row(f"{name} position", name, "position_m", claim, limit, *_MAIN, nodes)


def _channel(found: _Results) -> Iterable[list[str]]:
    def row(label: str, result: Result) -> list[str]:
        spans = (
            [percentile(result.values(k), p) for p in (5, 50, 95)] for k in ("rice_db", "sinr_db")
        )
        return [label, *(f"{a:.0f} to {c:.0f}, median {b:.0f}" for a, b, c in spans)]

    yield ["The article", "10 to 20", "5 to 40"]
    for channel, spacing in product(CHANNELS, SPACINGS):
        label = f"{'Here' if channel == 'full' else 'The control'}, {spacing}, 2 in sight"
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
            cells.append(f"{_amount(azimuth, '°')}, {_amount(toa, 'ns')}")
        span = f"under {high}" if low < -99 else f"over {low}" if high > 99 else f"{low} to {high}"
        yield [f"{span} dB", f"{masks[0].mean():.0%}", *cells]


def _default(results: list[Result]) -> Iterable[list[str]]:
    for each in results:
        if (labels := each.labels)["method"] == "default":
            figures, synchronized = each.figures(), labels["filter"] == "synchronized"
            names = "position_rmse_m", "position_median_m", "position_p90_m", "worst_route_rmse_m"
            yield [
                f"{labels['bandwidth']}, {labels['spacing']}, {labels['filter']}",
                labels["nodes"],
                *(_amount(figures[name], "m") for name in names),
                *(f"{figures[name]:.1%}" for name in ("inside_3_sigma", "coverage")),
                _amount(figures["user_clock_rmse_ns"], "ns"),
                "" if synchronized else _amount(figures["node_clock_rmse_ns"], "ns"),
            ]


def _amount(value: float, unit: str) -> str:
    if math.isnan(value):
        return "none"
    digits = max(1 - math.floor(math.log10(1.005 * value)), 0) if value > 1e-3 else 3
    return f"{value:.{digits}f}{' ' * (unit != '°')}{unit}"


def _judged(errors: Floats, unit: str, limit: float) -> str:
    """The RMS, in bold unless it is under the limit, and then the median."""
    size, median = _amount(rms(errors), unit), _amount(percentile(abs(errors), 50), unit)
    return f"{size if rms(errors) < limit else f'**{size}**'} ({median.split()[0]})"


def _table(header: Sequence[str], rows: Iterable[list[str]]) -> str:
    """Markdown. A first cell that repeats the one above is left empty."""
    lines, above = [list(header), ["---"] * len(header)], ""
    for first, *rest in rows:
        lines.append(["" if first == above else first, *rest])
        above = first
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
