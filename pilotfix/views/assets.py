"""The scripts and styles that pages are made of: ours, and BokehJS from Bokeh's own wheel."""

from importlib.util import find_spec
from pathlib import Path

import msgspec

# Told apart on light and on dark, and with no red, which is kept for trouble.
COLOURS = (
    "#2f8ff0",
    "#f09a1f",
    "#22b586",
    "#a678f0",
    "#e667b5",
    "#26b8cf",
    "#a3b02c",
    "#b9825a",
    "#6f7ff5",
    "#8796a8",
)
GREY = "#9aa5b4"  # for what is set aside
CHART_SCRIPTS = ("bokeh.min.js", "bokeh-api.min.js", "charts.js", "map.js")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def to_json(data: object) -> str:
    """Data for a page's scripts. NumPy's arrays and scalars are taken, and NaN becomes null."""
    return msgspec.json.encode(data, enc_hook=lambda array: array.tolist()).decode()


def asset(name: str) -> str:
    """The text of one file. Bokeh is not imported, for that alone takes most of a second."""
    folder = Path(__file__).with_name("static")
    if name.startswith("bokeh"):
        bokeh = find_spec("bokeh")
        if bokeh is None or bokeh.origin is None:
            raise ModuleNotFoundError("No module named 'bokeh'")
        folder = Path(bokeh.origin).parent / "server" / "static" / "js"
    return (folder / name).read_text(encoding="utf-8")
