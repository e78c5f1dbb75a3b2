"""A row's figures, pooled over its routes, and the comparison of two rows."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.evaluation.scoring import percentile, rms
from pilotfix.testbed.campaign.plan import Row
from pilotfix.testbed.campaign.results.errors import KIND_OF, RouteErrors
from pilotfix.testbed.campaign.results.intervals import Interval, jackknife, leaving_out

_SHARES = ("coverage", "inside_3_sigma", "blocked_share")
# Each of these rests on one or two routes, for which the jackknife is not valid.
_OF_ONE_ROUTE = ("median_route_rmse_m", "worst_route_rmse_m")


@dataclass(frozen=True)
class Result:
    """One row."""

    labels: Row
    routes: dict[int, RouteErrors]
    world: str = ""  # rows with the same one were given the same samples

    @property
    def name(self) -> str:
        """As in "music, paths=3": a session's key goes by its last word, if no other ends so."""
        ends, parts = [key.rpartition(".")[2] for key in self.labels], []
        for (key, label), end in zip(self.labels.items(), ends, strict=True):
            if label:
                short = end if ends.count(end) == 1 else key
                parts.append(f"{short}={label}" if "." in key else label)
        return ", ".join(parts) or "the session"

    def on(self, routes: Iterable[int]) -> "Result":
        return Result(self.labels, {route: self.routes[route] for route in routes}, self.world)

    def pooled(self, column: str) -> Floats:
        """The scored values of every route, NaN included."""
        tables = (errors[KIND_OF.get(column, column)] for errors in self.routes.values())
        return np.concatenate([each[column][each["scored"]] for each in tables]).astype(float)

    def values(self, column: str) -> Floats:
        pooled = self.pooled(column)
        return pooled[np.isfinite(pooled)]

    def route_rms(self, column: str) -> Floats:
        """Shape (routes,), with NaN for a route that has no such errors."""
        return np.array([rms(self.on([route]).values(column)) for route in self.routes])

    def figures(self) -> dict[str, float]:
        positions, by_route = self.values("position_m"), self.route_rms("position_m")
        by_route = by_route[np.isfinite(by_route)]
        azimuths, arrivals = self.values("azimuth_deg"), self.values("toa_ns")
        with np.errstate(divide="ignore", invalid="ignore"):
            x, y = (abs(self.pooled(key) / self.pooled(f"sigma_{key}")) for key in ("x_m", "y_m"))
        in_sigmas = np.maximum(x, y)
        return {
            "coverage": _mean(self.values("coverage")),
            "position_rmse_m": rms(positions),
            "position_median_m": percentile(positions, 50),
            "position_p90_m": percentile(positions, 90),
            "median_route_rmse_m": percentile(by_route, 50),
            "worst_route_rmse_m": percentile(by_route, 100),
            "inside_3_sigma": _mean(in_sigmas[np.isfinite(in_sigmas)] < 3),
            "user_clock_rmse_ns": rms(self.values("user_clock_ns")),
            "node_clock_rmse_ns": rms(self.values("node_clock_ns")),
            "azimuth_rmse_deg": rms(azimuths),
            "azimuth_median_deg": percentile(abs(azimuths), 50),
            "toa_rmse_ns": rms(arrivals),
            "toa_median_ns": percentile(abs(arrivals), 50),
            "blocked_share": _mean(np.isnan(self.pooled("rice_db"))),
            "rice_median_db": percentile(self.values("rice_db"), 50),
            "sinr_median_db": percentile(self.values("sinr_db"), 50),
            "node_position_rmse_m": rms(self.values("node_position_m")),
            "node_yaw_rmse_deg": rms(self.values("node_yaw_deg")),
            "height_rmse_m": rms(self.values("z_m")),
        }

    @cached_property
    def replicates(self) -> dict[str, Floats]:
        """Each figure as each route is left out in turn."""
        fewer = [self.on(routes).figures() for routes in leaving_out(sorted(self.routes))]
        return {
            name: np.array([] if name in _OF_ONE_ROUTE else [each[name] for each in fewer])
            for name in self.figures()
        }

    @cached_property
    def intervals(self) -> dict[str, Interval]:
        found = {}
        for name, value in self.figures().items():
            each = jackknife(value, self.replicates[name], logarithmic=is_size(name))
            if name in _SHARES:
                each = Interval(value, *np.clip([each.low, each.high], 0, 1).tolist())
            found[name] = each
        return found


@dataclass(frozen=True)
class Comparison:
    """A row against its baseline, paired: a route is left out of both at once.

    What makes a route hard for both then cancels, which narrows the interval.
    """

    row: Result
    baseline: Result

    @property
    def shares_samples(self) -> bool:
        """If not, the two still share each route's seed."""
        return self.row.world == self.baseline.world

    def difference(self, figure: str) -> Interval:
        """The row's figure minus the baseline's."""
        (value, replicates), (base, base_replicates) = self._both(figure)
        return jackknife(value - base, replicates - base_replicates)

    def ratio(self, figure: str) -> Interval:
        """The row's figure over the baseline's. Only the size of an error has one."""
        (value, replicates), (base, base_replicates) = self._both(figure)
        if not (is_size(figure) and base > 0):
            return Interval(math.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            return jackknife(value / base, replicates / base_replicates, logarithmic=True)

    def _both(self, figure: str) -> Sequence[tuple[float, Floats]]:
        both = self.row, self.baseline
        return [(each.intervals[figure].value, each.replicates[figure]) for each in both]


def is_size(figure: str) -> bool:
    return figure not in _SHARES and not figure.endswith("_db")


def _mean(values: Floats | Booleans) -> float:
    return float(values.mean()) if values.size else math.nan
