"""Giving a live radio's samples their counter, epoch and host time (docs/radios.md, "Time")."""

from fractions import Fraction

from pilotfix.core.time import NS_PER_S
from pilotfix.radio.protocol import duration_ns

_ROUNDING_NS = 2  # between two hardware times, each in whole nanoseconds
_MAX_SKEW = 2e-4  # between a radio's clock and the host's
_STEP_NS = 200_000


def to_ticks(time_ns: int, sample_rate_hz: float) -> int:
    """Exact: floats are a dozen samples off at times since 1970."""
    return round(Fraction(sample_rate_hz) * time_ns / NS_PER_S)


def from_ticks(ticks: int, sample_rate_hz: float) -> int:
    return round(ticks * NS_PER_S / Fraction(sample_rate_hz))


def whole_samples(span_ns: int, sample_rate_hz: float) -> int | None:
    """The samples between two hardware times, or None if that is not a whole number."""
    samples = round(span_ns * sample_rate_hz / NS_PER_S)
    return samples if abs(duration_ns(samples, sample_rate_hz) - span_ns) <= _ROUNDING_NS else None


class HostClock:
    """The host's time at each value of one sample counter.

    Samples arrive late by a varying amount but never early, so the earliest arrivals count. The
    estimate creeps later as fast as the two clocks could drift apart.
    """

    def __init__(self, sample_rate_hz: float, index: int, time_ns: int) -> None:
        self._rate, self._first = sample_rate_hz, index
        self._origin_ns = self._shown_ns = time_ns  # at the counter value `_first`
        self._elapsed_ns = 0

    def observe(self, index: int, time_ns: int) -> float:
        """Learn that the counter had reached `index` by this time. Gives the delay in seconds."""
        elapsed_ns = duration_ns(index - self._first, self._rate)
        creep_ns = round(_MAX_SKEW * (elapsed_ns - self._elapsed_ns))
        self._origin_ns = min(self._origin_ns + creep_ns, time_ns - elapsed_ns)
        self._elapsed_ns = elapsed_ns
        # Rare steps keep a recording's list of captures short.
        if abs(self._origin_ns - self._shown_ns) > _STEP_NS:
            self._shown_ns = self._origin_ns
        return (time_ns - elapsed_ns - self._origin_ns) / NS_PER_S

    def time_ns(self, index: int) -> int:
        return self._shown_ns + duration_ns(index - self._first, self._rate)
