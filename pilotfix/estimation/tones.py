"""Taking steady tones out of the samples before the receivers see them."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s
from pilotfix.core.fourier import padded_spectrum, smooth_size
from pilotfix.core.oscillation import oscillation
from pilotfix.core.pilots.allocations import Pilot
from pilotfix.core.records import Block, Event
from pilotfix.estimation.acquisition.samples import as_complex
from pilotfix.estimation.delay import tap_powers
from pilotfix.session import Waveform

_SURVEY_S = (1.0, 0.25)  # of air time between two looks at the spectrum: without tones, and with
_MOST_TONES, _SURVEYED_PORTS = 6, 4
_SHORTEST = 256  # samples: a notch in fewer would take too much of a pilot with it
_PROMINENCE = 20.0  # of a tone's line over the lines around it
_NEIGHBOURS, _RANK = 8, 4  # a pilot's lines are never alone: so many a side, of which this highest
_LEAST_SHARE = 0.005  # of the received power, below which a tone does no harm
_OVER_NOISE = 0.25  # and likewise of the noise's


class ToneExciser:
    """Finds tones now and then, and fits and subtracts them in every piece of the stream.

    Each fit takes two dimensions out of a burst's thousands: an amplitude for each port, and its
    slope, which stands for an error in the frequency. No sample is delayed.
    """

    def __init__(self, node: str, waveform: Waveform, pilots: Iterable[Pilot]) -> None:
        self._node, self._rate = node, waveform.sample_rate_hz
        self._piece = min(max(2 * waveform.burst_samples, 4096), 1 << 15)
        every = [pilot.subcarriers for pilot in pilots]
        self._comb = max(float(np.median(np.diff(each))) for each in every) / waveform.fft_size
        self._able = min(map(len, every)) >= 2 * _NEIGHBOURS  # a narrower pilot is like a tone
        self._surveyed: tuple[int, int] | None = None  # epoch and counter
        self._cycles: list[float] = []  # per sample, of each tone
        self._most_told = 0  # tones at once

    def clean(self, block: Block) -> tuple[Block, list[Event]]:
        """The same block if there is no tone. Its samples must be finite."""
        count, events = len(block.samples), []
        if count < _SHORTEST or not self._able:
            return block, []
        last, every_s = self._surveyed, _SURVEY_S[bool(self._cycles)]
        if not last or last[0] != block.epoch or abs(block.index - last[1]) > every_s * self._rate:
            self._surveyed = block.epoch, block.index
            events = self._survey(_by_port(block.samples[: self._piece, :_SURVEYED_PORTS]))
        if not self._cycles:
            return block, []
        signal = _by_port(block.samples)
        for piece in np.array_split(signal, max(count // self._piece, 1), axis=1):
            self._cycles = [_subtract(piece, cycles) for cycles in self._cycles]
        samples = signal.T.copy().view(np.float32).reshape(count, -1, 2)
        return replace(block, samples=samples), events

    def _survey(self, signal: Complex64s) -> list[Event]:
        self._cycles, powers = [], []
        count = signal.shape[1]
        signal -= signal @ np.full((count, 1), 1 / count, np.complex64)  # receivers deal with DC
        while len(self._cycles) < _MOST_TONES and (cycles := self._strongest(signal)) is not None:
            before = _power(signal)
            for _ in range(2):
                cycles = _refined(signal, cycles)
            self._cycles.append(_subtract(signal, cycles))
            powers.append(before - _power(signal))
        if len(powers) <= self._most_told:
            return []
        self._most_told = len(powers)
        listed = ", ".join(f"{cycles * self._rate / 1e3:+.1f}" for cycles in self._cycles)
        over_db = 10 * math.log10(max(sum(powers), 1e-30) / max(_power(signal), 1e-30))
        text = (
            f"A steady tone at {listed} kHz from the carrier, {over_db:+.0f} dB against all else, "
            "is taken out of the samples."
        )
        return [Event(self._node, "tone", text)]

    def _strongest(self, signal: Complex64s) -> float | None:
        """The frequency of the highest line, in cycles per sample, if it is a harmful tone."""
        count = signal.shape[1]
        size = smooth_size(count)
        power = tap_powers(padded_spectrum(signal * _hann(count), size, axis=1))
        peak = int(power.argmax())
        line = 1.5 * power[peak]  # Hann's window spreads a line over 1.5 bins
        if not _LEAST_SHARE * power.sum() < line < math.inf:
            return None
        cell = max(math.ceil(self._comb * size), 4)
        bins = peak + np.arange(-_NEIGHBOURS * cell, (_NEIGHBOURS + 1) * cell) - cell // 2
        lines = np.sort(power[bins % size].reshape(-1, cell).max(axis=1))
        if power[peak] < _PROMINENCE * lines[-_RANK]:
            return None
        if line < _OVER_NOISE * size * np.quantile(power, 0.2):
            return None
        before, top, after = np.log(power[(peak + np.arange(-1, 2)) % size] + 1e-12 * line)
        between = (after - before) / (2 * (2 * top - before - after) + 1e-12)
        return float(((peak + between) / size + 0.5) % 1 - 0.5)


@lru_cache(maxsize=8)
def _hann(count: int) -> Complex64s:
    return np.asarray(1 - oscillation(1 / count, count).real, np.complex64)


def _by_port(samples: NDArray[Any]) -> Complex64s:
    """A copy of the samples, shape (ports, samples)."""
    return as_complex(samples).T.copy()


def _power(signal: Complex64s) -> float:
    return float(np.mean(np.square(abs(signal), dtype=float)))


def _fit(signal: Complex64s, cycles: float) -> tuple[Complex64s, Complex64s, float]:
    """An orthonormal basis (2, samples), each port's weights on it, and the better frequency."""
    count = signal.shape[1]
    ramp = np.arange(count, dtype=np.float32) - (count - 1) / 2
    spread = math.sqrt((count**2 - 1) / 12)
    tone = oscillation(cycles, count) / np.float32(math.sqrt(count))
    basis = np.array([tone, tone * (ramp / np.float32(spread))])
    weights = signal @ basis.conj().T
    level, slope = weights.T.astype(complex)
    step = np.vdot(level, slope).imag / (np.vdot(level, level).real + 1e-300) / (math.tau * spread)
    # A tone that has gone must not lead the notch astray.
    return basis, weights, cycles + float(np.clip(np.nan_to_num(step), -0.5 / count, 0.5 / count))


def _refined(signal: Complex64s, cycles: float) -> float:
    return _fit(signal, cycles)[2]


def _subtract(signal: Complex64s, cycles: float) -> float:
    """Take the tone out in place, and give its frequency as this piece shows it."""
    basis, weights, better = _fit(signal, cycles)
    signal -= weights @ basis
    return better
