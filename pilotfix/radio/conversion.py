"""A radio that is tuned or clocked otherwise, as one at the waveform's carrier and rate.

Output sample m is the signal when the radio's clock read m / rate, mixed by an oscillator that
runs on that same clock. So arrival times and carrier phases hold across blocks and gaps.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s
from pilotfix.core.compiled import kernel
from pilotfix.core.errors import PilotfixError
from pilotfix.core.oscillation import oscillation
from pilotfix.core.records import Block, Event
from pilotfix.core.time import NS_PER_S
from pilotfix.radio.protocol import Radio

ROUNDING_HZ = 2.0  # of a synthesiser's read-back
_STOPBAND_DB = 80.0
_PHASES = 512  # of the filter, between two samples; it is interpolated between them
_LEAST_TRANSITION = 0.02  # of the lower rate: a filter of 250 taps


@dataclass(frozen=True, slots=True)
class ConvertedBlock(Block):
    raw: NDArray[Any] | None = None  # about the same stretch as the converters gave it


def as_received(block: Block, first: int, stop: int) -> NDArray[Any]:
    """The block's samples between two counter values, from before any conversion."""
    raw = block.raw if isinstance(block, ConvertedBlock) else None
    samples = block.samples if raw is None else raw
    scale = len(samples) / max(len(block.samples), 1)
    start, end = (round(max(index - block.index, 0) * scale) for index in (first, stop))
    return samples[start:end]


class ConvertedRadio:
    """Exchanges I and Q if asked, shifts, and resamples. Samples come out as float32."""

    def __init__(
        self, radio: Radio, rate_hz: float, carrier_hz: float, edge_hz: float, swap_iq: bool = False
    ) -> None:
        """The signal lies within `edge_hz` of `carrier_hz`, and passes unchanged."""
        info = radio.info
        self._radio, self._swap_iq = radio, swap_iq
        self._step = Fraction(info.sample_rate_hz) / Fraction(rate_hz)  # input samples per output
        above_hz = Fraction(info.carrier_hz or carrier_hz) - Fraction(carrier_hz)
        self._cycles = above_hz / Fraction(info.sample_rate_hz)  # per input sample
        if abs(info.sample_rate_hz - rate_hz) <= ROUNDING_HZ:
            self._step = Fraction(1)
        self._taps = _filter(info.sample_rate_hz, rate_hz, edge_hz) if self._step != 1 else None
        total = info.total_samples and round(info.total_samples / self._step)
        self.info = replace(
            info, sample_rate_hz=rate_hz, carrier_hz=carrier_hz, total_samples=total
        )
        self._last: Block | None = None  # the input, while its run goes on
        self._tail = np.zeros((0, info.ports), np.complex64)  # of the input, up to `_last.stop`
        self._next = 0  # the output's counter
        self._items = self._convert()
        if self._taps is not None:  # compile now, while no samples are waiting
            _interpolate(np.zeros((0, 2), np.float32), self._taps, 0.0, 1.0, 0)

    def read(self) -> Block | Event | None:
        return next(self._items, None)

    def close(self) -> None:
        self._radio.close()

    def _convert(self) -> Iterator[Block | Event]:
        try:
            for item in iter(self._radio.read, None):
                if isinstance(item, Event):
                    yield item
                    continue
                if self._last and (self._last.epoch, self._last.stop) != (item.epoch, item.index):
                    yield from self._finish()
                yield from self._resampled(item, self._shifted(item))
        except PilotfixError:
            yield from self._finish()
            raise
        yield from self._finish()

    def _shifted(self, block: Block) -> Complex64s:
        samples = block.samples[..., ::-1] if self._swap_iq else block.samples
        signal = np.array(samples, np.float32, order="C").view(np.complex64)[..., 0]
        if self._cycles and len(signal):
            # The whole turns are taken out exactly: a counter may be beyond a float's digits.
            first = float(block.index * self._cycles % 1)
            with np.errstate(invalid="ignore", over="ignore"):  # the pipeline reports such samples
                signal *= oscillation(float(self._cycles), len(signal), first)[:, None]
        return signal

    def _finish(self) -> Iterator[Block]:
        """The end of a run, which the filter was holding back."""
        if last := self._last:
            end = replace(last, ends_run=True)
            yield from self._resampled(end, self._tail[:0])

    def _resampled(self, block: Block, signal: Complex64s) -> Iterator[Block]:
        """`signal` follows the tail, and ends where the block does."""
        first = block.index
        if self._taps is not None:
            reach = self._taps.shape[1] // 2
            silence = np.zeros((reach + 1, signal.shape[1]), np.complex64)
            if self._last is None:
                self._tail, self._next = silence, math.ceil(block.index / self._step)
            held = np.concatenate([self._tail, signal, silence])
            origin = block.stop + len(silence) - len(held)  # the counter at held[0]
            first = self._next
            known = block.stop if block.ends_run else block.stop - reach
            self._next = max(math.ceil(known / self._step), first)
            position = float(first * self._step - origin)
            count = self._next - first
            rows = held.view(np.float32)
            signal = _interpolate(rows, self._taps, position, float(self._step), count)
            self._tail = held[: -len(silence)][-2 * reach - 2 :]
            self._last = None if block.ends_run else block
        if len(signal):
            host_time_ns = block.host_time_ns
            if host_time_ns is not None:
                later_s = (first - block.index / self._step) / Fraction(self.info.sample_rate_hz)
                host_time_ns += round(later_s * NS_PER_S)
            yield ConvertedBlock(
                signal.view(np.float32).reshape(len(signal), -1, 2),
                first,
                block.epoch,
                host_time_ns,
                block.time_source,
                block.ends_run,
                block.tuning,
                block.stream,
                block.samples,
            )


def _filter(from_hz: float, to_hz: float, edge_hz: float) -> NDArray[np.float32]:
    """A Kaiser-windowed sinc at each fraction of a sample, shape (phases + 1, taps)."""
    lower_hz = min(from_hz, to_hz)
    transition = max(lower_hz - 2 * edge_hz, _LEAST_TRANSITION * lower_hz) / from_hz
    reach = math.ceil((_STOPBAND_DB - 8) / (2.285 * math.tau * transition) / 2) + 1
    distance = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    beta = 0.1102 * (_STOPBAND_DB - 8.7)
    window = np.i0(beta * np.sqrt(1 - (distance / reach) ** 2)) / np.i0(beta)
    width = lower_hz / from_hz
    return np.asarray(width * np.sinc(width * distance) * window, np.float32)


@kernel
def _interpolate(
    rows: NDArray[np.float32], taps: NDArray[np.float32], position: float, step: float, count: int
) -> Complex64s:
    """Samples (n, 2 · ports) at `count` places from `position` on, shape (count, ports).

    SciPy's polyphase filter needs a ratio of small whole numbers, which radios' rates are not.
    """
    length, width = taps.shape[1], rows.shape[1]
    out = np.empty((count, width), np.float32)
    for sample in range(count):
        place = position + sample * step
        whole = int(place)
        phase = (place - whole) * (len(taps) - 1)
        below, above, share = taps[int(phase)], taps[int(phase) + 1], np.float32(phase % 1)
        window = rows[whole + 1 - length // 2 :]
        for column in range(0, width, 2):
            i = q = np.float32(0)
            for tap in range(length):
                weight = below[tap] + share * (above[tap] - below[tap])
                i += weight * window[tap, column]
                q += weight * window[tap, column + 1]
            out[sample, column], out[sample, column + 1] = i, q
    return out.view(np.complex64)
