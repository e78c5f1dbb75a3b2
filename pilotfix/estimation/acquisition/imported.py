"""Channel estimates that other software made (the layout is in docs/replay.md)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilotfix.core.errors import PilotfixError
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.delay import DelayGrid

_MAX_SUBCARRIER = 32768


class EstimateImporter:
    """Checks and wraps least-squares estimates that share one set of subcarriers."""

    def __init__(
        self, subcarriers: ArrayLike, spacing_hz: float, ports: int, place: object
    ) -> None:
        self._ports, self._place = ports, place
        given = np.ravel(subcarriers)
        if (
            given.dtype.kind not in "iuf"
            or not np.all(np.abs(given) <= _MAX_SUBCARRIER)
            or np.any(given != np.round(given))
            or not 4 <= len(np.unique(given)) == len(given)
        ):
            raise PilotfixError(
                place,
                "subcarriers must be at least 4 different whole numbers.",
                "Give each column's signed subcarrier index, with 0 at the carrier.",
            )
        self._order = np.argsort(given)
        self.grid = DelayGrid(given[self._order].astype(np.int64), spacing_hz)

    def wrap(
        self, channel: NDArray[Any], time_ps: int, host_time_ns: int | None = None
    ) -> ChannelEstimate:
        """`channel` has shape (ports, subcarriers), and zero delay in it means `time_ps`."""
        grid = self.grid
        if channel.shape != (self._ports, len(self._order)):
            raise PilotfixError(
                self._place,
                f"an estimate has shape {channel.shape}, but there are {self._ports} array ports "
                f"and {len(self._order)} subcarriers.",
                "Order the axes as (ports, subcarriers), and check the array file.",
            )
        if not np.all(np.isfinite(channel)) or not np.any(channel):
            raise PilotfixError(
                self._place,
                "an estimate is all zero, or holds NaN or infinity.",
                "Leave out that pilot, or the subcarriers that were not estimated.",
            )
        # Tools differ in scale by many orders, and single precision must hold the squares.
        values = np.ascontiguousarray(channel[:, self._order] / np.abs(channel).max(), np.complex64)
        profile = grid.profile(values)
        return ChannelEstimate(
            values=values,
            grid=grid,
            profile=profile,
            noise=grid.noise(profile),
            delay_s=grid.peak_delay(profile, grid.ambiguity_s / 4),
            time_ps=time_ps,
            host_time_ns=host_time_ns,
        )
