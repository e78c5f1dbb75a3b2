"""The least-squares channel estimate (docs/theory.md, equation 2), and its record."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pilotfix.core.arrays import Complex64s, Complexes, Floats, Integers, Singles
from pilotfix.core.compiled import kernel_brief
from pilotfix.core.fourier import Transform
from pilotfix.core.pilots.allocations import Pilot
from pilotfix.estimation.algebra.matrices import unit_phasor
from pilotfix.estimation.delay import DelayGrid, DelayProfile
from pilotfix.session import Waveform


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class ChannelEstimate:
    """One pilot's channel. A path of delay τ arrived when the node's clock read time_ps + τ."""

    values: Complex64s  # (ports, subcarriers)
    grid: DelayGrid
    profile: DelayProfile  # of `values`
    noise: float  # variance of one value, interference included
    delay_s: float  # of the strongest path; settles which alias of every delay is meant
    time_ps: int
    user: str = ""
    epoch: int | None = 0
    host_time_ns: int | None = None
    frequency_offset_hz: float | None = None
    sigma_frequency_offset_hz: float | None = None
    ambiguous: bool = False  # `delay_s` may yet be on the wrong alias
    filtered: bool = False  # other users were taken out, and the noise at their delays too
    span: tuple[int, int] | None = None  # counter values: no other samples were used
    gain: Floats | None = None  # (subcarriers,): a known scale on every path; None for ones
    # Counts breaks in the carrier's phase, which is that half a pilot after `time_ps`. None if the
    # phase means nothing from one pilot to the next.
    arc: int | None = None
    response: Complexes | None = None  # (ports, subcarriers): the receiver's, if it was taken out
    more_bands: bool = False  # the same pilot's next hop follows, which could not be joined to this

    @property
    def channel(self) -> Complex64s:
        """The least-squares estimate, shape (ports, subcarriers)."""
        return self.values

    @property
    def subcarriers(self) -> Integers:
        """Signed and rising, with 0 at the carrier."""
        return self.grid.subcarriers

    @property
    def subcarrier_spacing_hz(self) -> float:
        return self.grid.spacing_hz

    def equalised(self, response: Complexes) -> "ChannelEstimate":
        """With the receiver's response G_f, shape (ports, subcarriers), taken out.

        Dividing out its roll-off would raise the noise at the band's edges, so the magnitude
        that the ports share stays in the values and goes to the tracker as `gain`.
        """
        gain = np.sqrt(np.mean(np.abs(response) ** 2, axis=0))
        values = (self.values * (gain / response)).astype(np.complex64)
        profile = self.grid.profile(values)
        return replace(
            self,
            values=values,
            profile=profile,
            noise=self.grid.noise(profile),
            delay_s=self.grid.peak_delay(profile, self.delay_s),
            gain=gain / np.sqrt(np.mean(gain**2)),
            response=response,
        )


class ChannelEstimator:
    """Demodulates a burst, with one timing for all ports."""

    def __init__(self, waveform: Waveform, pilot: Pilot) -> None:
        self._waveform = waveform
        self._subcarriers = pilot.subcarriers
        self._transform = Transform(waveform.fft_size, pilot.subcarriers)
        # Scaled so that a unit-power burst through a channel of one gives one.
        self._inverse: Complexes = np.linalg.norm(pilot.values) / waveform.fft_size / pilot.values

    def least_squares(self, signal: Singles, drift: float, lead: int) -> Complex64s:
        """The channel at each symbol, shape (symbols, ports, subcarriers).

        `signal`, shape (2, samples, ports), starts at the first FFT window. It is overwritten.
        A sender's clock that runs fast by `drift` squeezes the burst, so its delay shrinks
        as it goes by. This refers the delay to the burst's start, `lead` samples before the
        first window.
        """
        size, channels = self._waveform.fft_size, []
        for first in range(0, signal.shape[1], size + self._waveform.cyclic_prefix):
            window = slice(first, first + size)
            channels.append(self._transform(signal[0, window], signal[1, window]))
            early = drift * (lead + first + size / 2)  # samples
            _divide(channels[-1], self._subcarriers, self._inverse, -math.tau * early / size)
        return channels[0][None] if len(channels) == 1 else np.array(channels)


@kernel_brief
def _divide(spectra: Complex64s, subcarriers: Integers, inverse: Complexes, turn: float) -> None:
    """In place, and with each subcarrier k turned by k times this angle."""
    factors, gap, step, phasor = np.empty(len(inverse), np.complex64), 0, 1 + 0j, 1 + 0j
    for column in range(len(subcarriers)):
        k = subcarriers[column]
        if (apart := k - subcarriers[column - 1] if column else k) != gap:
            gap, step = apart, unit_phasor(turn * apart)
        phasor *= step
        factors[column] = inverse[column] * phasor
    for port in range(len(spectra)):
        row = spectra[port]
        for column in range(len(row)):
            row[column] *= factors[column]
