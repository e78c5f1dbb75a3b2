"""How well a site is covered: what `pilotfix plan` finds, and its table."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.records import Vector
from pilotfix.files.tables.table import write_table


@dataclass(frozen=True, eq=False)
class Grid:
    """The centres of square cells at one height. Values on it run along x first, (cells,)."""

    x_m: Floats  # (columns,)
    y_m: Floats  # (rows,)
    height_m: float
    step_m: float

    @cached_property
    def places_m(self) -> Floats:
        """Shape (cells, 3)."""
        return np.stack(np.meshgrid(self.x_m, self.y_m, [self.height_m]), axis=-1).reshape(-1, 3)

    @property
    def diagonal_m(self) -> float:
        return self.step_m * float(np.hypot(len(self.x_m), len(self.y_m)))

    def spread(self, values: Floats | Integers, where: Booleans) -> Floats:
        """Values for some of the cells as (rows, columns), with NaN in the others."""
        whole = np.full(len(where), np.nan)
        whole[where] = values
        return whole.reshape(len(self.y_m), len(self.x_m))


@dataclass(frozen=True)
class FurtherNode:
    """A place for one more node, and the site's figures with it."""

    position_m: Vector
    yaw_deg: float
    gain: float  # by which the bound's geometric mean falls
    fixed_share: float
    median_m: float


@dataclass(frozen=True, eq=False)
class Advice:
    """What one more node like `like` would gain, at each place where it was tried."""

    like: str
    grid: Grid
    gains: Floats  # (rows, columns), at the best yaw
    best: list[FurtherNode]  # alternatives, each well away from those before it


@dataclass(frozen=True, eq=False)
class Coverage:
    """Horizontal RMS errors of one pilot, NaN without a fix. Arrays are over the open cells."""

    user: str
    grid: Grid
    open_air: Booleans  # (cells,): where a user can be
    in_sight: dict[str, Booleans]  # by node
    clocks_known: bool  # as the session has them
    known_clocks_m: Floats
    unknown_clocks_m: Floats
    with_survey_m: Floats
    with_echoes_m: Floats

    @property
    def bound_m(self) -> Floats:
        return self.known_clocks_m if self.clocks_known else self.unknown_clocks_m

    @property
    def nodes_in_sight(self) -> Integers:
        return np.asarray(np.sum(list(self.in_sight.values()), axis=0))

    @property
    def maps(self) -> dict[str, Floats]:
        """The errors by what to call them."""
        return {
            "Bound, node clocks known": self.known_clocks_m,
            "Bound, node clocks unknown": self.unknown_clocks_m,
            "With the survey's errors": self.with_survey_m,
            "With echoes": self.with_echoes_m,
        }

    def write(self, path: Path) -> None:
        def cells(values: Floats | Integers, elsewhere: str = "") -> list[str]:
            whole = self.grid.spread(values, self.open_air).ravel()
            return [elsewhere if np.isnan(value) else f"{value:.4g}" for value in whole]

        x_m, y_m, _ = self.grid.places_m.round(6).T.tolist()
        columns = {
            "x_m": x_m,
            "y_m": y_m,
            "bound_m": cells(self.bound_m),
            "nodes_in_sight": cells(self.nodes_in_sight, "0"),
            "bound_known_clocks_m": cells(self.known_clocks_m),
            "bound_unknown_clocks_m": cells(self.unknown_clocks_m),
            "with_survey_m": cells(self.with_survey_m),
            "with_echoes_m": cells(self.with_echoes_m),
            "open_air": self.open_air.astype(int).tolist(),
        }
        write_table(path, list(columns), zip(*columns.values(), strict=True))


def fixed_share(errors_m: Floats) -> float:
    return float(np.isfinite(errors_m).mean())


def quantile(errors_m: Floats, share: float) -> float:
    """The error that this share of the whole area stays under; infinite if it has no fix."""
    return float(
        np.quantile(np.where(np.isnan(errors_m), np.inf, errors_m), share, method="inverted_cdf")
    )


def length_text(metres: float) -> str:
    if not np.isfinite(metres):
        return "no fix"
    size, unit = (metres * 1e3, "mm") if metres < 0.0995 else (metres, "m")
    return f"{float(f'{size:.2g}'):g} {unit}"
