"""From a list of paths to the samples of one burst. See docs/simulation.md, "Rendering"."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import scipy.fft
from numpy.polynomial import chebyshev

from pilotfix.core.arrays import Complex64s, Floats
from pilotfix.core.compiled import kernel
from pilotfix.core.geometry import array_to_world
from pilotfix.core.records import Vector
from pilotfix.core.time import PS_PER_S
from pilotfix.sim.hardware.arrays import ArrayModel
from pilotfix.sim.hardware.frontend import FrontEnd
from pilotfix.sim.hardware.synthesiser import Synthesiser
from pilotfix.sim.hardware.transmitter import Sending, Transmitter
from pilotfix.sim.paths import Paths
from pilotfix.sim.world.clocks import Clock

RINGING = 24  # samples kept on either side of a burst, for the tails of fractional delays
_BAND_ERROR = 5e-4  # of an array's response across the band: -66 dB, as the rest
_RUN = 64  # FFT lengths are multiples of this


@dataclass(frozen=True, eq=False)
class Listener:
    """A simulated node. Its sample counter is `counter_start` plus its clock's reading."""

    array: ArrayModel
    orientation_deg: Vector = (0.0, 0.0, 0.0)
    clock: Clock = field(default_factory=Clock)
    front_end: FrontEnd = field(default_factory=FrontEnd)
    counter_start: int = 0
    host_error_s: float = 0.0  # of the host's time of day
    seed: int = 0
    synthesiser: Synthesiser = field(default_factory=Synthesiser)

    @cached_property
    def to_world(self) -> Floats:
        return array_to_world(self.orientation_deg)


@dataclass(frozen=True, eq=False)
class Link:
    """A transmitter and its paths to one listener: fixed, or a function of true time."""

    transmitter: Transmitter
    channel: Paths | Callable[[float], Paths]

    def paths(self, time_s: float) -> Paths:
        return self.channel if isinstance(self.channel, Paths) else self.channel(time_s)


@dataclass(frozen=True, eq=False)
class Burst:
    """One pilot at one listener, before noise."""

    samples: Complex64s  # (samples, ports), full scales
    index: int  # the sample counter at the first

    @property
    def stop(self) -> int:
        return self.index + len(self.samples)


def render(transmitter: Transmitter, sending: Sending, paths: Paths, listener: Listener) -> Burst:
    """The pilot through at least one path.

    Skew and frequency offset act on the one transmitted signal, and the paths then act as a
    filter. Their mean Doppler shift is exact; what is left of each steps from symbol to symbol.
    """
    waveform, time_s = transmitter.waveform, sending.time_s
    sample_rate, node_rate = waveform.sample_rate_hz, 1 + listener.clock.skew(time_s)
    rate = (1 + transmitter.clock.skew(time_s)) / node_rate
    ahead_s = listener.clock.offset(time_s) - transmitter.clock.offset(time_s)

    # The whole samples stay in integers, so that a counter of any size loses nothing.
    numerator, denominator = sample_rate.as_integer_ratio()
    whole, rest = divmod(sending.slot_ps * numerator, denominator * PS_PER_S)
    delays = (sending.late_s + ahead_s + paths.delay_s * node_rate) * sample_rate
    delays += rest / (denominator * PS_PER_S)
    first = math.floor(delays.min()) - RINGING
    delays -= first

    power = paths.power
    doppler = float(paths.doppler_hz @ power / max(power.sum(), 1e-300))
    offset_hz = waveform.carrier_hz * (rate - 1) + transmitter.frequency_offset_hz + doppler
    sent = transmitter.emit(sending.number, rate, offset_hz / sample_rate)
    cycles = transmitter.frequency_offset_hz * time_s - waveform.carrier_hz * ahead_s
    # The paths' phases are for the true carrier, but the listener's is off by its skew.
    cycles_by_path = cycles % 1 - waveform.carrier_hz * (node_rate - 1) * paths.delay_s

    symbol = math.ceil(len(sent) / waveform.symbols)
    span = symbol + math.ceil(delays.max()) + RINGING
    size = _RUN * scipy.fft.next_fast_len(math.ceil(span / _RUN), real=True)
    ports = listener.array.ports
    arrays, blend = _across_band(listener.array, waveform.carrier_hz, sample_rate, size)
    gains = np.hstack([array.receive(paths, listener.to_world) for array in arrays])
    gains *= transmitter.level * np.exp(1j * math.tau * cycles_by_path)[:, None]
    gains *= np.tile(np.exp(1j * listener.synthesiser.phases(time_s, ports)), len(arrays))
    phasors = np.empty((len(paths), size), np.complex64)
    _fill_phasors(delays, phasors.view(np.float32))
    shaping: Complex64s | None = None
    if response := listener.front_end.response:
        shaping = response(scipy.fft.fftfreq(size, 1 / sample_rate)).astype(np.complex64)

    samples = np.zeros((span + symbol * (waveform.symbols - 1), ports), np.complex64)
    for start in range(0, len(sent), symbol):
        drift = (paths.doppler_hz - doppler) * (start + symbol / 2) / sample_rate
        turned = gains * np.exp(1j * math.tau * drift)[:, None]
        spectrum = phasors.T @ turned.astype(np.complex64)
        if len(arrays) > 1:
            spectrum = (blend @ spectrum.reshape(size, len(arrays), ports))[:, 0]
        spectrum *= scipy.fft.fft(sent[start : start + symbol], size)[:, None]
        if shaping is not None:
            spectrum *= shaping
        samples[start : start + span] += scipy.fft.ifft(spectrum, axis=0, overwrite_x=True)[:span]
    return Burst(samples, listener.counter_start + whole + first)


@lru_cache(maxsize=256)
def _across_band(
    array: ArrayModel, carrier_hz: float, sample_rate_hz: float, size: int
) -> tuple[list[ArrayModel], Complex64s]:
    """The array at Chebyshev points of the band, and weights (size, 1, points) for the FFT's bins.

    A phase that turns by x toward the band's edge is interpolated to within 2 (x/2)ⁿ / n!.
    """
    turn, count = math.pi * sample_rate_hz * array.longest_delay_s(carrier_hz), 1
    while 2 * (turn / 2) ** count / math.factorial(count) > _BAND_ERROR:
        count += 1
    if count == 1:
        return [array], np.ones((size, 1, 1), np.complex64)
    points = chebyshev.chebpts1(count)
    at_bins = chebyshev.chebvander(2 * scipy.fft.fftfreq(size), count - 1)
    blend = at_bins @ np.linalg.inv(chebyshev.chebvander(points, count - 1))
    arrays = [array.detuned(point * sample_rate_hz / 2, carrier_hz) for point in points]
    return arrays, blend[:, None].astype(np.complex64)


@kernel
def _fill_phasors(delays: Floats, out: np.typing.NDArray[np.float32]) -> None:
    """exp(-j 2π f delay) at the FFT's frequencies, as (paths, 2 × size) pairs of floats."""
    size, run = out.shape[1] // 2, _RUN // 2
    near, across = np.empty(2 * run, np.float32), np.empty(2 * run, np.float32)
    for path in range(len(delays)):
        step, value = np.exp(-2j * np.pi * delays[path] / size), 1 + 0j
        for k in range(run):
            near[2 * k], near[2 * k + 1] = value.real, value.imag
            across[2 * k], across[2 * k + 1] = -value.imag, value.real
            value *= step
        far = 1 + 0j
        for start in range(0, size, run):
            if start == size // 2:  # the negative frequencies begin
                far = np.conj(far)
            real, imaginary = np.float32(far.real), np.float32(far.imag)
            row = out[path, 2 * start : 2 * (start + run)]
            for k in range(2 * run):
                row[k] = real * near[k] + imaginary * across[k]
            far *= value
