"""Whether a link's carrier phases and arrival times follow from the pilots before.

Other software's estimates do not say whether they kept either. Many Wi-Fi cards start each packet
at a random phase and a random delay, and the fusion must not take those for geometry.
"""

import math
from collections import deque

from pilotfix.core.records import Measurement
from pilotfix.core.time import PS_PER_S, wrap_ps

# Wald's sequential test, on whether each value is near the line through the two before it.
_NEAR_IF_ORDERLY, _NEAR_IF_RANDOM = 0.85, 1 / 3
_DECIDED, _SUREST = 9.0, 12.0  # log odds
_NEAR_PHASE = math.pi * _NEAR_IF_RANDOM
_NEAR_S = 50e-9  # or a resolution cell: echoes and a crystal's wander move an arrival by less


class Verdict:
    """`orderly` is None until the test has decided, and changes only if it decides otherwise."""

    def __init__(self) -> None:
        self.orderly: bool | None = None
        self.log_odds = 0.0

    def add(self, near: bool) -> None:
        odds = (
            _NEAR_IF_ORDERLY / _NEAR_IF_RANDOM
            if near
            else (1 - _NEAR_IF_ORDERLY) / (1 - _NEAR_IF_RANDOM)
        )
        self.log_odds = min(max(self.log_odds + math.log(odds), -_SUREST), _SUREST)
        if abs(self.log_odds) >= _DECIDED:
            self.orderly = self.log_odds > 0


class Predictability:
    """Of one user at one node. Arrivals are judged only if pilots are sent once a period."""

    def __init__(self, period_ps: int | None) -> None:
        self.phase, self.arrival = Verdict(), Verdict()
        self._period_ps = period_ps
        self._latest: deque[Measurement] = deque(maxlen=3)

    def add(self, measurement: Measurement, resolution_s: float) -> None:
        if self._latest and self._latest[-1].epoch != measurement.epoch:
            self._latest.clear()
        self._latest.append(measurement)
        if len(self._latest) < 3:
            return
        first, second, third = self._latest
        before_ps, after_ps = second.time_ps - first.time_ps, third.time_ps - second.time_ps
        if min(before_ps, after_ps) <= 0:
            return
        ratio = after_ps / before_ps
        if first.phase is not None and second.phase is not None and third.phase is not None:
            turn = ratio * math.remainder(second.phase - first.phase, math.tau)
            miss = math.remainder(third.phase - second.phase - turn, math.tau)
            self.phase.add(abs(miss) < _NEAR_PHASE)
        if period_ps := self._period_ps:
            miss_ps = wrap_ps(after_ps, period_ps) - ratio * wrap_ps(before_ps, period_ps)
            self.arrival.add(abs(miss_ps) < PS_PER_S * max(_NEAR_S, resolution_s))
