"""Schedules costly work by the data's time, whatever the pilot rate."""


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
