"""What the readers of 5G stacks share: frame numbers as a clock, and a test for a pilot."""

import numpy as np
from scipy.special import betainccinv

from pilotfix.core.arrays import Complex64s, Complexes
from pilotfix.core.time import NS_PER_S, PS_PER_NS

FRAMES = 1024  # after which the number wraps
_FRAME_NS = NS_PER_S // 100
_LATEST_NS = NS_PER_S // 2  # by which a stack may be late in logging a frame
_FALSE_ALARM = 1e-4


class FrameClock:
    """Counts the wraps by the time of day at which each frame was logged."""

    def __init__(self) -> None:
        self.epoch = 0
        self._last: tuple[int, int] | None = None  # a frame, counted on, and its time of day

    def restart(self) -> None:
        self.epoch, self._last = self.epoch + (self._last is not None), None

    def start_ps(self, frame: int, host_time_ns: int) -> int:
        """When the frame began. If the two times disagree, the stack was started again."""
        if self._last is not None:
            last, then_ns = self._last
            expected = last + (host_time_ns - then_ns) / _FRAME_NS
            frame += FRAMES * round((expected - frame) / FRAMES)
            self.epoch += abs(frame - expected) * _FRAME_NS > _LATEST_NS
        self._last = frame, host_time_ns
        return frame * _FRAME_NS * PS_PER_NS


def holds_pilot(channel: Complexes | Complex64s) -> bool:
    """Whether one delay of a channel (ports, evenly spaced subcarriers) stands out from noise.

    A stack gives an estimate wherever an SRS was due, sent or not. In noise, one delay's share of
    the power has a beta distribution.
    """
    ports, count = channel.shape
    power = (abs(np.fft.ifft(channel.astype(complex), 2 * count)) ** 2).sum(axis=0)
    share = betainccinv(ports, ports * (count - 1), _FALSE_ALARM / len(power))
    return bool(2 * power.max() > share * power.sum())
