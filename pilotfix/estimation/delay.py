"""The delay domain of a set of subcarriers."""

import math
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Complex64s, Floats, Integers, Singles
from pilotfix.core.compiled import inner, kernel_brief
from pilotfix.core.fourier import Transform
from pilotfix.estimation.algebra.matrices import largest


class DelayProfile(NamedTuple):
    """A channel against delay. A path of gain g gives a tap of g × subcarriers."""

    taps: Complex64s  # (ports, grid size)
    power: Floats  # (grid size,), summed over the ports
    total: float  # of `power`
    tap: int  # the strongest
    position: float  # of the peak around it, in taps
    height: float  # of that peak


class DelayGrid:
    """Evenly spaced delays, about two to a main lobe, over one ambiguity interval."""

    def __init__(self, subcarriers: Integers, spacing_hz: float) -> None:
        self.subcarriers = subcarriers
        self.spacing_hz = spacing_hz
        self.comb = int(np.gcd.reduce(np.diff(subcarriers)))
        self.slots = (subcarriers - subcarriers[0]) // self.comb  # (subcarriers,)
        self.distances, self.mirrors = _mirror_images(self.slots)
        self.centre_hz = spacing_hz * float(subcarriers[0] + subcarriers[-1]) / 2
        self.unit_gain = np.ones(len(subcarriers))
        self.width = int(self.slots[-1]) + 1  # in slots, holes included
        self.size = 2 ** math.ceil(math.log2(1.6 * self.width))
        self._to_taps = Transform(self.size, -np.arange(self.size))
        self.ambiguity_s = 1 / (self.comb * spacing_hz)
        self.pattern = self.ambiguity_s, self.slots.tobytes()  # all but where the band lies
        self.step_s = self.ambiguity_s / self.size
        self.resolution_s = self.ambiguity_s / self.width
        turns = np.exp(2j * np.pi * self.slots / self.size)
        self.last_turn = complex(turns[-1])
        self.taper_energy = float(np.sum(np.abs((turns - 1) * (turns - turns[-1])) ** 2))

    def profile(self, values: Complex64s) -> DelayProfile:
        """Of a channel of shape (ports, subcarriers)."""
        taps = self._to_taps(*_spread(values, self.slots, self.size))
        return DelayProfile(taps, *survey(taps))

    def profiles(self, values: Complex64s) -> list[DelayProfile]:
        """Of channels (n, ports, subcarriers)."""
        return [DelayProfile(taps, *survey(taps)) for taps in self.taps(values)]

    def taps(self, values: Complex64s) -> Complex64s:
        """Of channels (n, ports, subcarriers). A few ports alone leave the loops too short."""
        taps = self._to_taps(*_spread(values.reshape(-1, len(self.slots)), self.slots, self.size))
        return taps.reshape(len(values), -1, self.size)

    def peak_delay(self, profile: DelayProfile, near_s: float) -> float:
        """Of the strongest path, on the alias nearest to `near_s`."""
        return self.alias_near(profile.position * self.step_s, near_s)

    def alias_near(self, delay_s: float, near_s: float) -> float:
        return near_s + math.remainder(delay_s - near_s, self.ambiguity_s)

    def noise(self, profile: DelayProfile) -> float:
        """The noise variance of one port on one subcarrier, from the taps that hold no path."""
        return quiet_power(profile.taps, self.last_turn) / (len(profile.taps) * self.taper_energy)


def _mirror_images(slots: Integers) -> tuple[Integers, Integers]:
    """The distances from the band's middle at which there are subcarriers, in half slots.

    Also the subcarrier below and the one above at each, shape (distances, 2), or −1 for none.
    """
    signed = 2 * slots - slots[-1]
    distances, pairs = np.unique(abs(signed), return_inverse=True)
    mirrors = np.full((len(distances), 2), -1)
    mirrors[pairs, (signed > 0).astype(int)] = np.arange(len(slots))
    return distances, mirrors


def tap_powers(taps: Complex64s) -> Floats:
    """Of values (ports, n), summed over the ports."""
    return survey(taps)[0]


@inner
def interpolated_peak(power: Floats) -> tuple[int, float, float]:
    """A circular sequence's largest index, and the place and height of the peak around it."""
    tap = largest(power)
    before, top = math.sqrt(power[tap - 1]), math.sqrt(power[tap])
    after = math.sqrt(power[(tap + 1) % len(power)])
    curvature = 2 * top - before - after
    move = 0.5 * (after - before) / curvature if curvature > 0 else 0.0
    return tap, tap + move, (top + 0.25 * (after - before) * move) ** 2


@kernel_brief
def _spread(values: Complex64s, slots: Integers, size: int) -> tuple[Singles, Singles]:
    """The real and the imaginary plane, each of shape (size, ports)."""
    planes = np.zeros((2, size, len(values)), np.float32)
    for column in range(len(slots)):
        real, imag = planes[0, slots[column]], planes[1, slots[column]]
        for port in range(len(values)):
            real[port], imag[port] = values[port, column].real, values[port, column].imag
    return planes[0], planes[1]


@kernel_brief
def survey(taps: Complex64s) -> tuple[Floats, float, int, float, float]:
    """The rest of a `DelayProfile`."""
    power = np.zeros(taps.shape[1])
    for port in range(len(taps)):
        for tap in range(len(power)):
            power[tap] += taps[port, tap].real ** 2 + taps[port, tap].imag ** 2
    tap, position, height = interpolated_peak(power)
    total = 0.0
    for tap_power in power:
        total += tap_power
    return power, total, tap, position, height


@kernel_brief
def quiet_power(taps: Complex64s, last_turn: complex) -> float:
    """The mean power of the taps that do not stand out. Noise passes 6 times its mean 1 in 400.

    Three neighbouring taps are combined so as to null both edges of the band. That tapers it,
    or the side lobes of a strong path would count as noise.
    """
    power = np.zeros(taps.shape[1] // 2 - 1)  # every other tap is enough
    outer, middle = np.complex64(last_turn), np.complex64(1 + last_turn)
    for port in range(len(taps)):
        row = taps[port]
        for n in range(len(power)):
            tapered = row[2 * n + 2] - middle * row[2 * n + 1] + outer * row[2 * n]
            power[n] += tapered.real**2 + tapered.imag**2
    level, kept = np.inf, 0
    for _ in range(6):
        total, count = 0.0, 0
        for value in power:
            quiet = value <= 6 * level
            total += value if quiet else 0.0
            count += quiet
        level = total / count
        if count == kept:
            break
        kept = count
    return level
