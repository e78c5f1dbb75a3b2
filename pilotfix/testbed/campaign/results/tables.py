"""A campaign's CSV files. docs/campaigns.md explains each column."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np

from pilotfix.files.tables.table import write_table
from pilotfix.testbed.campaign.results.errors import KIND_OF, KINDS, Table
from pilotfix.testbed.campaign.results.pooling import Comparison, Result

RESULTS, ROUTES, INTERVALS = "results.csv", "routes.csv", "intervals.csv"
COMPARISONS, ERRORS = "comparisons.csv", "errors.csv"
TABLES = (RESULTS, ROUTES, INTERVALS, COMPARISONS, ERRORS)

_FORMULA = re.compile(r"\s*([=@]|[-+](?![\d.]+ ?\w*$))")
_WHOSE = ("route", "kind", "user", "node", "time_s", "scored")
_COMPARED = (
    *("baseline", "shares", "figure", "value", "baseline_value"),
    *("difference", "difference_low", "difference_high", "ratio", "ratio_low", "ratio_high"),
)

Line = Sequence[object]


def write_tables(results: list[Result], comparisons: list[Comparison], out: Path) -> None:
    keys, figures = list(results[0].labels), list(results[0].intervals)
    pooled = ([*_labels(each), len(each.routes), *_figures(each)] for each in results)
    write_table(out / RESULTS, [*keys, "routes", *figures], pooled)
    by_route = (
        [*_labels(each), route, *_figures(each.on([route]))]
        for each in results
        for route in each.routes
    )
    write_table(out / ROUTES, [*keys, "route", *figures], by_route)
    intervals = (
        [*_labels(each), figure, *map(_number, astuple(interval))]
        for each in results
        for figure, interval in each.intervals.items()
        if math.isfinite(interval.value)
    )
    write_table(out / INTERVALS, [*keys, "figure", "value", "low", "high"], intervals)
    write_table(out / COMPARISONS, [*keys, *_COMPARED], _compared(comparisons))
    write_table(out / ERRORS, [*keys, *_WHOSE, *KIND_OF], _every_error(results))


def _compared(comparisons: list[Comparison]) -> Iterator[Line]:
    for each in comparisons:
        shares = "samples" if each.shares_samples else "seeds"
        pair = [*_labels(each.row), _text(each.baseline.name), shares]
        for figure, interval in each.row.intervals.items():
            if math.isfinite((difference := each.difference(figure)).value):
                values = interval.value, each.baseline.intervals[figure].value
                numbers = *values, *astuple(difference), *astuple(each.ratio(figure))
                yield [*pair, figure, *map(_number, numbers)]


def _every_error(results: list[Result]) -> Iterator[Line]:
    for each in results:
        labels = _labels(each)
        for route, errors in each.routes.items():
            for kind in KINDS:
                yield from ((*labels, route, kind, *cells) for cells in _cells(errors[kind], kind))


def _cells(table: Table, kind: str) -> Iterator[Line]:
    def written(column: str, digits: int) -> list[str]:
        return [_number(value, digits) for value in table[column].tolist()]

    safe = {name: _text(name) for name in np.union1d(table["user"], table["node"]).tolist()}
    whose = ([safe[name] for name in table[column].tolist()] for column in ("user", "node"))
    when = written("time_s", 9), table["scored"].astype(int).tolist()
    blank = [""] * len(table)
    errors = (written(column, 6) if own == kind else blank for column, own in KIND_OF.items())
    return zip(*whose, *when, *errors, strict=True)


def _labels(result: Result) -> list[str]:
    return [_text(label) for label in result.labels.values()]


def _text(text: str) -> str:
    """With a quote before what a spreadsheet would run."""
    return f"'{text}" if _FORMULA.match(text) else text


def _figures(result: Result) -> list[str]:
    return [_number(value) for value in result.figures().values()]


def _number(value: float, digits: int = 4) -> str:
    return "" if math.isnan(value) else f"{value:.{digits}g}"
