"""How much more the parts of a chain disagree on the border than their sigmas allow.

Errors that change slowly with place or direction pass for a pose in any one stretch of a walk, but
for another pose in the next. So the stretches' scores g = Λ [1, θ] are compared with their
expected covariance, Λ − Λ P Λ, as in the method of batch means. The chain then counts that much
less for the border.
"""

from collections.abc import Sequence

import numpy as np

from pilotfix.core.arrays import Floats

_BATCHES = 4  # few and long, so that each outlasts the errors
_KEPT = 16
_DAMPING = 0.3  # a redundancy that speaks for no excess


class Scatter:
    """One chain's. Its `factor` is at least one."""

    def __init__(self) -> None:
        self.factor, self._since_s = 1.0, 0.0
        self._past: list[tuple[float, Floats]] = []  # times, and the information until then

    def remember(self, time_s: float, information: Floats) -> None:
        """Of a checkpoint that is let go. The longer the run, the fewer of them are kept."""
        past = self._past
        if not past or time_s - past[-1][0] >= (time_s - past[0][0]) / _KEPT:
            past.append((time_s, information))
        if len(past) > 2 * _KEPT:
            del past[1::2]

    def restart(self, time_s: float) -> None:
        """The information has been changed at this time, so earlier sums are no part of it."""
        self.factor, self._since_s = 1.0, time_s

    def learn(self, recent: Sequence[tuple[float, Floats]], mean: Floats, spread: Floats) -> None:
        """`recent` goes on to the present. `mean` and `spread` are those of [1, θ]."""
        marks = [mark for mark in (*self._past, *recent) if mark[0] >= self._since_s]
        times_s = np.array([time_s for time_s, _ in marks])
        picks = np.searchsorted(times_s, np.linspace(times_s[0], times_s[-1], _BATCHES + 1))
        sums = np.zeros((_BATCHES + 1, *spread.shape))
        for total, pick in zip(sums, picks, strict=True):
            information = marks[pick][1]
            total[: len(information), : len(information)] = information
        parts = np.diff(sums, axis=0) / self.factor
        scores, shares = parts @ mean, spread @ parts
        energy = np.vdot(scores @ spread, scores)
        redundancy = np.einsum("bii", shares).sum() - np.vdot(shares, shares.swapaxes(1, 2))
        ratio = (self.factor * energy + _DAMPING) / (max(redundancy, 0.0) + _DAMPING)
        self.factor = max(float(ratio), 1.0)
