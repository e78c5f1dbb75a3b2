"""Charts as plain data, which static/page/draw.js draws. They cost this process no Bokeh."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pilotfix.core.arrays import Floats

Chart = dict[str, Any]
Curve = dict[str, Any]
Style = Literal["line", "faint", "dots", "marked", "band"]  # a band fills from zero


@dataclass(frozen=True)
class Heat:
    """Values on an even grid. NaN stays blank."""

    x: ArrayLike  # (columns,): the cells' centres, rising
    y: ArrayLike  # (rows,)
    values: ArrayLike  # (rows, columns)
    label: str
    log: bool = False
    limits: tuple[float, float] | None = None  # of the colours; by default those of most values
    steps: bool = False  # whole numbers, each with its colour
    colours: Sequence[str] = ()  # from low to high; by default viridis

    def as_data(self) -> dict[str, Any]:
        values = np.asarray(self.values, float)
        values = np.where(np.isfinite(values) & ((values > 0) | (not self.log)), values, np.nan)
        known = values[~np.isnan(values)] if not np.isnan(values).all() else np.ones(1)
        low, high = self.limits or np.percentile(known, [0, 100] if self.steps else [1, 99])
        if self.steps:
            low, high = low - 0.5, high + 0.5
        elif high <= low:
            high = 2 * low if self.log else low + 1
        return vars(self) | {
            "x": compact(self.x, 7),
            "y": compact(self.y, 7),
            "values": _significant(values.ravel(), 4),
            "limits": (low, high),
        }


def curve(name: str, colour: str, x: ArrayLike, y: ArrayLike, style: Style = "line") -> Curve:
    """Curves of one name share an entry in the legend. NaN lifts the pen."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    return {"name": name, "colour": colour, "style": style, "x": x, "y": y}


def xy_chart(
    x_label: str,
    y_label: str,
    curves: Iterable[Curve],
    *,
    log: Literal["", "x", "y", "xy"] = "",
    y_range: Sequence[float] | Literal["robust"] | None = None,
    marks: Sequence[tuple[float, float, str]] = (),
    rows: Sequence[str] = (),
) -> Chart | None:
    """None if there is nothing to show. A robust range leaves a few wild values outside.

    `rows` names the rows, from the top, if y only counts them from zero.
    """
    shown = [
        each
        | {
            axis: _significant(each[axis], 4) if axis in log else compact(each[axis], digits)
            for axis, digits in (("x", 6), ("y", 5))
        }
        for each in curves
        if np.isfinite(each["y"]).any()
    ]
    labels = {"x_label": x_label, "y_label": y_label}
    options = {"log": log, "y_range": y_range, "marks": marks, "rows": rows}
    return {"kind": "xy", "curves": shown, **labels, **options} if shown else None


def polar_chart(
    angle_label: str, label: str, curves: Iterable[Curve], limits: tuple[float, float]
) -> Chart:
    """Each curve's x is an angle in degrees, counter-clockwise from the right."""
    shown = [each | {"x": compact(each["x"]), "y": compact(each["y"])} for each in curves]
    labels = {"x_label": angle_label, "y_label": label}
    return {"kind": "polar", "curves": shown, "limits": limits, **labels}


def heat_chart(
    x_label: str, y_label: str, heat: Heat, *, downward: bool = False, rows: Sequence[str] = ()
) -> Chart:
    """`rows` names the rows, if y only counts them from zero."""
    labels = {"x_label": x_label, "y_label": y_label}
    return {"kind": "heat", "heat": heat.as_data(), "downward": downward, "rows": rows, **labels}


def compact(values: ArrayLike, digits: int = 5) -> Floats:
    """Rounded to this many digits of the usual spread, which halves the size of a page."""
    array = np.asarray(values, float)
    known = np.sort(array[np.isfinite(array)])
    spread = known[-1 - len(known) // 10] - known[len(known) // 10] if known.size else 0
    return array.round(digits - 1 - int(np.floor(np.log10(spread))) if spread > 1e-12 else 12)


def _significant(values: Floats, digits: int) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in values.tolist()]
