"""When no pilot is found: the loudest samples, read in each way that a lab may have meant them."""

import heapq
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.pilots.allocations import Pilot
from pilotfix.core.records import Block, Event
from pilotfix.estimation.acquisition.receiver import Receiver
from pilotfix.estimation.acquisition.samples import as_complex
from pilotfix.radio.conversion import ConvertedRadio
from pilotfix.radio.protocol import RadioInfo
from pilotfix.session import Session, Waveform

_KEPT, _BURSTS = 2, 6  # stretches, and the length of each
_MOST_USERS = _MOST_PORTS = 4
_USUAL_RATES_MHZ = [1, 2, 2.4, 3.84, 4, 5, 7.68, 8, 10, 12.5, 15.36, 16, 20, 23.04, 25, 30.72]
_USUAL_RATES_MHZ += [32, 40, 50, 56, 61.44, 80, 100, 122.88, 125, 200, 245.76, 250]
_TRIED = (
    "I and Q exchanged, the other byte order, another tuning, the usual sample rates, one symbol, "
    "and pilots that are conjugated, reversed or in FFT order"
)


@dataclass(frozen=True)
class _Reading:
    """One way to read the samples, and what to tell the user if it finds a pilot."""

    advice: str
    samples: NDArray[Any]
    waveform: Waveform
    pilots: Mapping[str, Pilot]


class PilotHunt:
    """Keeps the loudest stretches of a node's samples, until the node finds a pilot."""

    def __init__(self, session: Session, node: str, pilots: Mapping[str, Pilot]) -> None:
        self._session, self._node, self._waveform = session, node, session.require_waveform()
        self._pilots = dict(islice(pilots.items(), _MOST_USERS))
        self._kept: list[tuple[float, int, NDArray[Any]]] = []  # a heap, by level
        self._quietest, self._blocks = np.inf, 0

    @property
    def loudest(self) -> NDArray[Any] | None:
        return max(self._kept)[2] if self._kept else None

    @property
    def heard_bursts(self) -> bool:
        """Whether anything has stood out from the noise."""
        return bool(self._kept) and max(self._kept)[0] > 4 * self._quietest

    def keep(self, block: Block) -> None:
        burst, samples = self._waveform.burst_samples, block.samples
        stride = max(burst // 128, 1)
        few = samples[::stride, :_MOST_PORTS].astype(float)
        if (cells := len(few) // 64) == 0:
            return
        levels = few[: 64 * cells].reshape(cells, 64, -1).var(axis=1).sum(axis=1)
        self._quietest, self._blocks = min(self._quietest, levels.min()), self._blocks + 1
        if len(self._kept) < _KEPT or levels.max() > self._kept[0][0]:
            first = max(int(levels.argmax()) * 64 * stride - _BURSTS * burst // 2, 0)
            stretch = samples[first : first + _BURSTS * burst].copy()
            heapq.heappush(self._kept, (float(levels.max()), self._blocks, stretch))
            self._kept = self._kept if len(self._kept) <= _KEPT else sorted(self._kept)[1:]

    def cause(self) -> Event | None:
        """The reading that finds a pilot, if there is one."""
        for _, _, samples in sorted(self._kept, reverse=True):
            for reading in self._readings(samples[:, :_MOST_PORTS]):
                if (user := self._found(reading)) is not None:
                    text = f"It heard no pilot, but finds that of {user} {reading.advice}"
                    return Event(self._node, "no-pilot", text, "problem")
        return None

    def verdict(self) -> Event:
        """The cause, or else what was tried."""
        if not self._kept:
            text = "It heard no pilot: it had too few samples to hold one."
        elif max(self._kept)[0] == 0:
            text = "It heard no pilot: its samples never change. Check that the radio is tuned."
        elif found := self.cause():
            return found
        else:
            text = f"It heard no pilot, nor found one in its loudest samples with {_TRIED}. " + (
                "Bursts do arrive, so compare users.NAME.pilot and waveform with what is sent."
                if self.heard_bursts
                else "The level is steady, so check that the transmitter is on, on this "
                "carrier and within reach, and then its pilot."
            )
        return Event(self._node, "no-pilot", text, "problem")

    def _found(self, reading: _Reading) -> str | None:
        # So many readings are tried that each must be surer than a receiver usually is.
        settings = self._session.receiver.model_copy(
            update={"search_share": 1, "false_alarm": 1e-9}
        )
        block = Block(np.ascontiguousarray(reading.samples), 0, ends_run=True)
        for user, pilot in reading.pilots.items():
            ports = block.samples.shape[1]
            if Receiver(reading.waveform, pilot, settings, ports, periodic=False).feed(block):
                return user
        return None

    def _readings(self, samples: NDArray[Any]) -> Iterator[_Reading]:
        waveform, radio = self._waveform, f"nodes.{self._node}.radio"
        advice = "where all samples are searched. Set receiver.search_share: 1."
        yield (plain := _Reading(advice, samples, waveform, self._pilots))
        advice = f"with I and Q exchanged: the spectrum is inverted. Switch {radio}.swap_iq over."
        yield replace(plain, advice=advice, samples=samples[..., ::-1])
        if samples.dtype == np.int16:
            advice = "in the other byte order. Exchange _le and _be in the sample type."
            yield replace(plain, advice=advice, samples=samples.byteswap())
        for how, change in _TABLE_MISTAKES.items():
            pilots = {user: change(pilot) for user, pilot in self._pilots.items()}
            yield replace(plain, advice=f"if its table {how}. Correct the table.", pilots=pilots)
        if waveform.symbols > 1:
            advice = "as a single symbol. Check waveform.symbols and waveform.cyclic_prefix."
            yield replace(plain, advice=advice, waveform=waveform.model_copy(update={"symbols": 1}))
        rate_hz, carrier_hz = waveform.sample_rate_hz, waveform.carrier_hz
        middle_hz = waveform.subcarrier_spacing_hz * float(
            np.mean([pilot.subcarriers.mean() for pilot in self._pilots.values()])
        )
        above_hz = _band_centre(samples) * rate_hz - middle_hz
        advice = (
            f"about {abs(above_hz) / 1e3:.0f} kHz {'above' if above_hz > 0 else 'below'} the "
            f"carrier. Set {radio}.carrier_hz to what the radio was tuned to, near "
            f"{(carrier_hz - above_hz) / 1e6:.2f} MHz, or raise receiver.max_offset_ppm."
        )
        moved = _converted(samples, rate_hz, carrier_hz - above_hz, waveform)
        yield replace(plain, advice=advice, samples=moved)
        rates_hz = {rate_hz / 2, 2 * rate_hz, *(round(1e6 * each) for each in _USUAL_RATES_MHZ)}
        for other_hz in sorted(rates_hz - {rate_hz}, key=lambda hz: abs(np.log(hz / rate_hz))):
            if 0.4 < other_hz / rate_hz < 4.1:
                advice = (
                    f"if the sample rate is {other_hz / 1e6:.9g} MS/s. Set {radio}.sample_rate_hz "
                    "to that, or check waveform.subcarrier_spacing_hz."
                )
                resampled = _converted(samples, other_hz, carrier_hz, waveform)
                yield replace(plain, advice=advice, samples=resampled)


_TABLE_MISTAKES: dict[str, Callable[[Pilot], Pilot]] = {
    "is conjugated": lambda p: Pilot(p.subcarriers, p.values.conj()),
    "runs the other way": lambda p: Pilot(-p.subcarriers[::-1], p.values[::-1]),
    "is in an FFT's order": lambda p: Pilot(p.subcarriers, np.fft.fftshift(p.values)),
}


def _band_centre(samples: NDArray[Any]) -> float:
    """The middle of the occupied band in cycles per sample, halfway between its edges."""
    signal = as_complex(samples).astype(complex)
    power = (abs(np.fft.fft(signal - signal.mean(axis=0), axis=0)) ** 2).sum(axis=1)
    cells = min(512, len(power))
    levels = [part.mean() for part in np.array_split(np.fft.fftshift(power), cells)]
    sizes = np.array([len(part) for part in np.array_split(power, cells)])
    loud = levels > np.sqrt(np.prod(np.quantile(levels, [0.05, 0.9])))
    middles = (np.cumsum(sizes) - sizes / 2) / len(power) - 0.5
    return float(np.mean(np.quantile(middles[loud], [0.02, 0.98]))) if loud.any() else 0.0


class _Stretch:
    """A radio that gives one block."""

    def __init__(self, samples: NDArray[Any], rate_hz: float, carrier_hz: float) -> None:
        ports = samples.shape[1]
        self.info = RadioInfo(name="", ports=ports, sample_rate_hz=rate_hz, carrier_hz=carrier_hz)
        self._blocks = [Block(samples, 0, ends_run=True)]

    def read(self) -> Block | None:
        return self._blocks.pop() if self._blocks else None

    def close(self) -> None:
        """Nothing is open."""


def _converted(
    samples: NDArray[Any], rate_hz: float, carrier_hz: float, waveform: Waveform
) -> NDArray[Any]:
    edge_hz = 0.4 * min(rate_hz, waveform.sample_rate_hz)
    source = _Stretch(samples, rate_hz, carrier_hz)
    block = ConvertedRadio(source, waveform.sample_rate_hz, waveform.carrier_hz, edge_hz).read()
    assert isinstance(block, Block)
    return block.samples
