"""Figures as the report's tables and tiles give them. One that is not known is ''."""

from collections.abc import Sequence

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.evaluation.scoring import Errors, percentile, rms
from pilotfix.evaluation.summary import amount
from pilotfix.views.page import Page


def median(values: Floats, unit: str) -> str:
    return amount(percentile(values[np.isfinite(values)], 50), unit)


def rmse(errors: Errors | None, unit: str) -> str:
    sizes = errors.size[errors.settled] if errors else np.empty(0)
    return amount(rms(sizes[np.isfinite(sizes)]), unit)


def add_table(
    page: Page, heading: str, rows: list[dict[str, str]], note: str = "", marked: Sequence[int] = ()
) -> None:
    """Without the columns that are empty in every row."""
    header = [column for column in rows[0] if any(row.get(column) for row in rows)]
    cells = ([row.get(column, "") for column in header] for row in rows)
    page.table(heading, header, cells, note, marked=marked)
