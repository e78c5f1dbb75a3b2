"""The data's own time, by which trackers forget and schedule, whatever the pilot rate."""

import math

from pilotfix.core.time import NS_PER_S, PS_PER_S
from pilotfix.estimation.acquisition.channel import ChannelEstimate


class Stopwatch:
    """Seconds since a pilot. Infinite if there is no telling, or if time ran backward."""

    def __init__(self) -> None:
        self._start: tuple[int | None, int, int | None] | None = None

    def read(self, now: ChannelEstimate) -> float:
        if self._start is None:
            return math.inf
        epoch, time_ps, host_time_ns = self._start
        if epoch == now.epoch:
            seconds = (now.time_ps - time_ps) / PS_PER_S
        elif host_time_ns is None or now.host_time_ns is None:
            return math.inf
        else:
            seconds = (now.host_time_ns - host_time_ns) / NS_PER_S
        return seconds if seconds >= 0 else math.inf

    def lap(self, now: ChannelEstimate) -> float:
        """Read it, and start again from this pilot."""
        seconds, self._start = self.read(now), (now.epoch, now.time_ps, now.host_time_ns)
        return seconds


class Timer:
    def __init__(self, period_s: float) -> None:
        self._period_s, self._waited_s = period_s, 0.0

    def due(self, interval_s: float) -> bool:
        """Whether a period is over, given the time since the last call."""
        self._waited_s += interval_s
        # A clock that runs a little fast must not put the work off by a whole pilot.
        if self._waited_s < 0.99 * self._period_s:
            return False
        self._waited_s = 0.0
        return True
