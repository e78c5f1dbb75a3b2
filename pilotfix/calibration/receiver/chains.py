"""Telling the receiver's chains apart, from the channel of a source that all of them hear.

Channels have shape (ports, subcarriers). Delays are in turns of phase per subcarrier, which is
seconds times the spacing. See docs/calibration-method.md.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
from numpy.polynomial import legendre

from pilotfix.core.arrays import Complexes, Floats, Integers

_MAX_TERMS = 24


def strongest_delays(channels: Complexes, subcarriers: Integers) -> Floats:
    """The strongest delay of each group of rows: (groups, rows, subcarriers) gives (groups,).

    Of a comb's aliases it is the one nearest to zero.
    """
    comb = max(int(np.gcd.reduce(np.diff(subcarriers))), 1)
    teeth = (subcarriers - subcarriers[0]) // comb
    size = scipy.fft.next_fast_len(4 * (int(teeth[-1]) + 1))
    spectrum = np.zeros((*channels.shape[:2], size), np.complex64)
    spectrum[..., teeth] = channels
    power = (abs(scipy.fft.ifft(spectrum, overwrite_x=True)) ** 2).sum(1)
    delays = np.asarray(scipy.fft.fftfreq(size, comb)[power.argmax(1)])
    slope = 1j * math.tau * (subcarriers - subcarriers.mean())
    powers = slope[:, None] ** np.arange(3)
    for _ in range(3):  # Newton's method on the power
        sums = channels @ (np.exp(np.outer(delays, slope))[..., None] * powers)
        value, first, second = np.moveaxis(sums, -1, 0)
        rise = (value.conj() * first).real.sum(1)
        bend = (abs(first) ** 2 + (value.conj() * second).real).sum(1)
        delays -= np.divide(rise, bend, out=np.zeros_like(rise), where=bend < 0)
    return delays


def advanced(channel: Complexes, subcarriers: Integers, delays: Floats) -> Complexes:
    """The channel with a delay taken out: one for all ports, or one for each."""
    return np.asarray(channel * np.exp(1j * math.tau * np.outer(delays, subcarriers)))


def aligned(channel: Complexes, reference: Complexes, subcarriers: Integers) -> Complexes:
    """The channel, moved in time and turned as a whole to lie best on the reference."""
    product = (channel * reference.conj())[None]
    moved = advanced(channel, subcarriers, strongest_delays(product, subcarriers))
    return np.asarray(moved * np.exp(-1j * np.angle(np.vdot(reference, moved))))


def average_pilots(channels: Sequence[Complexes], subcarriers: Integers) -> Complexes:
    """The mean channel of pilots that each have a phase and a timing of their own."""
    return np.asarray(np.mean([aligned(h, channels[0], subcarriers) for h in channels], axis=0))


def port_delays(channel: Complexes, subcarriers: Integers) -> tuple[Complexes, Floats]:
    """The channel without each port's own delay, and those delays (ports,) about their median."""
    channel = advanced(channel, subcarriers, strongest_delays(channel[None], subcarriers))
    delays = strongest_delays(channel[:, None], subcarriers)
    return advanced(channel, subcarriers, delays), delays - np.median(delays)


def smooth_shapes(channel: Complexes, subcarriers: Integers) -> Complexes:
    """Legendre series (ports, terms) over the band, with as many terms as the noise supports."""
    position = np.interp(subcarriers, subcarriers[[0, -1]], (-1, 1))
    most = min(_MAX_TERMS, max(math.isqrt(len(subcarriers)), 1))
    columns, triangle = np.linalg.qr(legendre.legvander(position, most - 1))
    projection = channel @ columns
    energy = (abs(channel) ** 2).sum()
    left = np.maximum(energy - np.cumsum((abs(projection) ** 2).sum(0)), 1e-9 * energy)
    count = len(subcarriers)
    terms = 1 + int((count * np.log(left) + np.arange(most) * math.log(count)).argmin())  # BIC
    return np.asarray(np.linalg.solve(triangle[:terms, :terms], projection[:, :terms].T).T)


def against_majority(gains: Complexes) -> Complexes:
    """The ports' gains (ports,) divided by that of the port which most others agree with."""
    distance = abs(np.log(gains[:, None] / gains)).sum(0)
    return np.asarray(gains / gains[np.flatnonzero(distance <= 1.05 * distance.min())[0]])
