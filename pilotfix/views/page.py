"""A self-contained HTML page of figures, charts and tables. All text given to it stays text."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from pilotfix.files.output import replacing
from pilotfix.views.assets import CHART_SCRIPTS, COLOURS, asset, to_json

__all__ = ["COLOURS", "Page", "chart"]

# The page can load nothing, so it looks the same offline and tells nobody that it was opened.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"


def chart(x_label: str, y_label: str, **options: Any) -> Any:
    """An empty Bokeh figure for `Page.plot`, which gives it the page's style."""
    from bokeh.plotting import figure

    usual: dict[str, Any] = {
        "height": 320,
        "sizing_mode": "stretch_width",
        "tools": "pan,box_zoom,reset,save",
    }
    options = {**usual, **options}
    return figure(x_axis_label=x_label, y_axis_label=y_label, **options)


class Page:
    """Parts appear in the order in which they are added, two abreast unless they are `wide`."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._parts: list[str] = []
        self._drawings: list[dict[str, Any]] = []

    def tiles(self, figures: Iterable[tuple[str, str]]) -> None:
        """A row of headline figures, each a label and its value."""
        tiles = (
            f"<div><b>{escape(v)}</b><span>{escape(label)}</span></div>" for label, v in figures
        )
        self._parts.append(f'<section class="tiles wide">{"".join(tiles)}</section>')

    def plot(self, figure: Any, heading: str, note: str = "", wide: bool = False) -> None:
        """Any Bokeh figure or layout of figures."""
        from bokeh.embed import json_item

        self.drawing("bokeh", {"item": json_item(figure)}, heading, note, wide)

    def drawing(
        self, kind: str, data: dict[str, Any], heading: str, note: str = "", wide: bool = False
    ) -> None:
        """A chart that static/page.js draws from plain data, at no cost to this process."""
        self._card(heading, note, f'<div id="drawing-{len(self._drawings)}"></div>', wide)
        self._drawings.append({"kind": kind, **data})

    def table(
        self,
        heading: str,
        header: Sequence[str],
        rows: Iterable[Sequence[object]],
        note: str = "",
        wide: bool = True,
    ) -> None:
        def line(tag: str, cells: Sequence[object]) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

        lines = line("th", header) + "".join(line("td", row) for row in rows)
        self._card(heading, note, f'<div class="scroll"><table>{lines}</table></div>', wide)

    def text(self, heading: str, text: str) -> None:
        self._card(heading, "", f'<p class="text">{escape(text)}</p>', wide=True)

    def listing(self, heading: str, text: str) -> None:
        """Fixed-width text that stays folded until it is asked for."""
        self._parts.append(
            f'<details class="card wide"><summary>{escape(heading)}</summary>'
            f"<pre>{escape(text)}</pre></details>"
        )

    def _card(self, heading: str, note: str, body: str, wide: bool) -> None:
        below = f'<p class="note">{escape(note)}</p>' if note else ""
        style = "card wide" if wide else "card"
        self._parts.append(f'<div class="{style}"><h2>{escape(heading)}</h2>{below}{body}</div>')

    def save(self, path: Path) -> None:
        data = to_json(self._drawings).replace("<", "\\u003c")
        scripts = "".join(
            f"<script>{asset(name)}</script>\n" for name in (*CHART_SCRIPTS, "page.js")
        )
        html = (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<title>{escape(self._title)}</title><link rel="icon" href="data:,">\n'
            f"<style>{asset('base.css')}{asset('page.css')}</style></head><body>\n"
            f"<header><h1>{escape(self._title)}</h1><p>{escape(self._subtitle)}</p></header>\n"
            f"<main>{''.join(self._parts)}</main>\n"
            f'<script type="application/json" id="drawings">{data}</script>\n'
            f"{scripts}</body></html>\n"
        )
        with replacing(path) as temporary:
            temporary.write_text(html, encoding="utf-8", errors="replace")
