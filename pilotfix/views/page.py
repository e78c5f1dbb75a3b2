"""A self-contained HTML page of figures, charts and tables. All text given to it stays text."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from itertools import zip_longest
from pathlib import Path

from pilotfix.files.output import replacing
from pilotfix.views.assets import CHART_SCRIPTS, asset, to_json
from pilotfix.views.charts import Chart

# The page can load nothing, so it looks the same offline and tells nobody that it was opened.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"
_SCRIPTS = (*CHART_SCRIPTS, "page/draw.js", "page/saving.js", "page/page.js")


class Page:
    """Parts appear in the order in which they are added, two abreast unless they are `wide`."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._parts: list[str] = []
        self._drawings: list[Chart] = []
        self._sections: list[str] = []

    def section(self, heading: str) -> None:
        """A heading for what follows, which the top of the page links to."""
        place = f"section-{len(self._sections)}"
        self._sections.append(f'<a href="#{place}">{escape(heading)}</a>')
        self._parts.append(f'<h2 class="section wide" id="{place}">{escape(heading)}</h2>')

    @contextmanager
    def tab(self, name: str, first: bool = False) -> Iterator[None]:
        """Of tabs that follow each other one is shown at a time, and drawn only then."""
        style = "tab wide first" if first else "tab wide"
        self._parts.append(f'<section class="{style}" data-name="{escape(name)}">')
        yield
        self._parts.append("</section>")

    def alert(self, heading: str, items: Iterable[tuple[str, str]]) -> None:
        """What the reader must not miss: each item is a subject and what is wrong with it."""
        lines = "".join(f"<p><b>{escape(who)}</b> {escape(text)}</p>" for who, text in items)
        self._parts.append(
            f'<div class="card alert wide" role="alert"><h2>{escape(heading)}</h2>{lines}</div>'
        )

    def tiles(self, figures: Iterable[tuple[str, str]]) -> None:
        """A row of headline figures, each a label and its value."""
        tiles = (
            f"<div><b>{escape(v)}</b><span>{escape(label)}</span></div>" for label, v in figures
        )
        self._parts.append(f'<section class="tiles wide">{"".join(tiles)}</section>')

    def draw(self, chart: Chart | None, heading: str, note: str = "", wide: bool = False) -> None:
        """One of views/charts.py, or a map. None adds nothing."""
        if chart is not None:
            place = f'<div class="drawing" id="drawing-{len(self._drawings)}"></div>'
            self._card(heading, note, place, wide)
            self._drawings.append(chart)

    def table(
        self,
        heading: str,
        header: Sequence[str],
        rows: Iterable[Sequence[object]],
        note: str = "",
        wide: bool = True,
        marked: Collection[int] = (),
    ) -> None:
        """`marked` numbers the rows that the reader must not miss."""
        lines = f"<tr>{''.join(f'<th>{escape(name)}</th>' for name in header)}</tr>"
        for number, row in enumerate(rows):
            cells = (
                _cell(str(cell), name) for cell, name in zip_longest(row, header, fillvalue="")
            )
            style = ' class="marked"' if number in marked else ""
            lines += f"<tr{style}>{''.join(cells)}</tr>"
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
        scripts = "".join(f"<script>{asset(name)}</script>\n" for name in _SCRIPTS)
        html = (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<title>{escape(self._title)}</title><link rel="icon" href="data:,">\n'
            f"<style>{asset('base.css')}{asset('page/page.css')}</style></head><body>\n"
            f"<header><h1>{escape(self._title)}</h1><p>{escape(self._subtitle)}</p></header>\n"
            f"<nav><div>{''.join(self._sections)}</div></nav>\n"
            f"<main>{''.join(self._parts)}</main>\n"
            f'<script type="application/json" id="drawings">{data}</script>\n'
            f"{scripts}</body></html>\n"
        )
        with replacing(path) as temporary:
            temporary.write_text(html, encoding="utf-8", errors="replace")


def _cell(text: str, column: str) -> str:
    """Figures stay on one line, and sentences wrap. A phone shows the column's name in the cell."""
    style = ' class="short"' if len(text) <= 32 else ""
    return f'<td{style} data-label="{escape(column)}">{escape(text)}</td>'
