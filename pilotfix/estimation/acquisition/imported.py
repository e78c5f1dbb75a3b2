"""Channel estimates that other software made (docs/tools.md)."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilotfix.core.arrays import Complexes, Floats, Integers
from pilotfix.core.errors import PilotfixError
from pilotfix.core.pilots.subcarriers import FEWEST_SUBCARRIERS, checked_subcarriers
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.delay import DelayGrid

_KEPT_GRIDS = 64
_NEARLY_EVEN = 0.8  # of a grid's steps are equal: its delays then all but repeat
_MAX_RESAMPLED = 2048  # subcarriers; the cost goes with the cube
# The prior for resampling: echoes within this share of the interval over which delays repeat,
# and noise at this share of their power.
_SPREAD, _NOISE = 0.75, 1e-4


class _Layout(NamedTuple):
    grid: DelayGrid
    resampling: Floats | None  # (given subcarriers, the grid's)


class EstimateImporter:
    """Checks and wraps least-squares estimates that share one set of subcarriers."""

    def __init__(
        self, subcarriers: ArrayLike, spacing_hz: float, ports: int, place: object
    ) -> None:
        self._ports, self._place, self._spacing_hz = ports, place, spacing_hz
        given = checked_subcarriers(subcarriers, place)
        self._order = np.argsort(given)
        self._subcarriers = given[self._order]
        self._layout = lru_cache(_KEPT_GRIDS)(self._layout_of)
        self.scale = 1.0  # by which the latest estimate was divided

    def wrap(
        self, channel: NDArray[np.generic], time_ps: int, host_time_ns: int | None = None
    ) -> ChannelEstimate:
        """`channel` has shape (ports, subcarriers), and zero delay in it means `time_ps`.

        A subcarrier is missing if any port has NaN or infinity there, or every port has zero.
        """
        if channel.shape != (self._ports, len(self._order)) or channel.dtype.kind not in "iufc":
            raise PilotfixError(
                self._place,
                f"an estimate has shape {channel.shape}, but there are {self._ports} array ports "
                f"and {len(self._order)} subcarriers.",
                "Give numbers, order the axes as (ports, subcarriers), and check the array file.",
            )
        with np.errstate(invalid="ignore", over="ignore"):
            values = channel[:, self._order].astype(complex)
            sizes = abs(values).max(axis=0)
        present = np.isfinite(sizes) & (sizes > 1e-300)
        if present.sum() < FEWEST_SUBCARRIERS:
            raise PilotfixError(
                self._place,
                "an estimate is zero, NaN or infinite on nearly every subcarrier.",
                "Check what made it, and that every antenna is in use.",
            )
        # Tools differ in scale by many orders, and single precision must hold the squares.
        self.scale = float(sizes[present].max())
        values = values[:, present] / self.scale
        grid, resampling = self._layout(present.tobytes())
        if resampling is not None:
            values = _resampled(values, self._subcarriers[present], grid, resampling)
        single = np.ascontiguousarray(values, np.complex64)
        profile = grid.profile(single)
        return ChannelEstimate(
            values=single,
            grid=grid,
            profile=profile,
            noise=grid.noise(profile),
            delay_s=grid.peak_delay(profile, grid.ambiguity_s / 4),
            time_ps=time_ps,
            host_time_ns=host_time_ns,
        )

    def _layout_of(self, present: bytes) -> _Layout:
        """A comb that slips by a bin, as the Intel 5300's does at DC, is moved onto an even one.

        Left as it is, its delays seem to repeat at twice the true interval. Every path then has a
        ghost half way, only 3 dB weaker, which echoes can lift above the path itself.
        """
        given = self._subcarriers[np.frombuffer(present, bool)]
        steps = np.diff(given)
        step = int(np.bincount(steps).argmax())
        uneven = (steps % step).any() and np.mean(steps % step == 0) >= _NEARLY_EVEN
        if not uneven or len(given) > _MAX_RESAMPLED:
            return _Layout(DelayGrid(given, self._spacing_hz), None)
        comb = np.arange(given[0], given[-1] + 1, step)
        comb = comb[abs(comb - given[:, None]).min(axis=0) < step]  # holes stay holes
        own, cross = (np.sinc(_SPREAD * (to - given[:, None]) / step) for to in (given, comb))
        weights = np.linalg.solve(own + _NOISE * np.eye(len(given)), cross)
        kept = np.isin(comb, given)
        weights[:, kept] = given[:, None] == comb[kept]
        return _Layout(DelayGrid(comb, self._spacing_hz), weights)


def _resampled(values: Complexes, given: Integers, grid: DelayGrid, weights: Floats) -> Complexes:
    """Wiener interpolation, with the prior centred on the channel's mean delay."""
    pairs = np.flatnonzero(np.diff(given) == grid.comb)
    turn = np.angle(np.vdot(values[:, pairs + 1], values[:, pairs])) / math.tau
    per_subcarrier = 1j * math.tau * (0.25 + math.remainder(turn - 0.25, 1)) / grid.comb
    moved = values * np.exp(per_subcarrier * given) @ weights
    return np.asarray(moved * np.exp(-per_subcarrier * grid.subcarriers))
