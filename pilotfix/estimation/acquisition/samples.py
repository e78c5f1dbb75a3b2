"""The part of an unbroken run of samples that a receiver still needs."""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.arrays import Complex64s, Floats, Integers, Singles
from pilotfix.core.compiled import kernel, kernel_brief
from pilotfix.core.records import Block
from pilotfix.core.time import NS_PER_S
from pilotfix.estimation.algebra.matrices import unit_phasor
from pilotfix.estimation.algebra.products import product

_TILE = 32  # samples that are turned by one table of phasors


def _tuning(block: Block) -> int:
    """One number that changes whenever the carrier's phase may have stepped."""
    return block.tuning << 32 | block.stream


class SampleRun:
    """Blocks that follow each other without a gap, addressed by the sample counter."""

    def __init__(self, block: Block) -> None:
        self._blocks = deque([block])
        self.first = block.index
        self.stop = block.stop
        self.epoch, self.tuning = block.epoch, _tuning(block)
        self.ended = block.ends_run

    def continues_with(self, block: Block) -> bool:
        follows = (block.epoch, _tuning(block), block.index) == (self.epoch, self.tuning, self.stop)
        return follows and not self.ended

    def append(self, block: Block) -> None:
        self._blocks.append(block)
        self.stop, self.ended = block.stop, block.ends_run

    def forget_before(self, index: int) -> None:
        while len(self._blocks) > 1 and self._blocks[0].stop <= index:
            self._blocks.popleft()
        self.first = self._blocks[0].index

    def take(self, first: int, stop: int) -> NDArray[Any]:
        """Those of the samples from `first` to `stop` that exist, shape (samples, ports, 2)."""
        parts = [
            block.samples[max(first - block.index, 0) : stop - block.index]
            for block in self._blocks
            if block.index < stop and block.stop > first
        ]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts) if parts else self._blocks[0].samples[:0]

    def host_time_ns(self, index: int, sample_rate_hz: float) -> int | None:
        """The host's time at a sample, counted on from the stamp of the block that holds it."""
        block = next((block for block in self._blocks if block.stop > index), self._blocks[-1])
        if block.host_time_ns is None:
            return None
        return block.host_time_ns + round((index - block.index) * NS_PER_S / sample_rate_hz)


def as_complex(samples: NDArray[Any]) -> Complex64s:
    """Shape (samples, ports, 2) to (samples, ports)."""
    return np.ascontiguousarray(samples, np.float32).view(np.complex64)[..., 0]


def mixed_down(samples: NDArray[Any], dc: Complex64s, cycles: float, origin: float) -> Singles:
    """Less each port's `dc`, and shifted down by `cycles` per sample. Shape (2, samples, ports).

    The phase is left as it was at sample number `origin`.
    """
    return _mix(flattened(samples), dc, cycles, origin).reshape(2, -1, len(dc))


def repetition(
    samples: NDArray[Any], dc: Complex64s, beam: Complex64s, lag: int
) -> tuple[complex, float]:
    """The sum of each beamformed sample's conjugate times that `lag` later, and their energy."""
    return _repetition(flattened(samples), dc, beam, lag)


def repetitions(
    run: SampleRun, spans: Integers, dc: Complex64s, beams: Complex64s, lag: int
) -> Floats:
    """`repetition` for each span of counter values (n, 2) and its beam (n, ports).

    Shape (n, 4): the sum's angle and its size, the energy, and how many pairs of samples exist.
    """
    first, stop = max(int(spans.min()), run.first), int(spans.max())
    return _repetitions(flattened(run.take(first, stop)), spans - first, dc, beams, lag)


def flattened(samples: NDArray[Any]) -> NDArray[Any]:
    """In one read-only row, as from a mapped file, so that a kernel compiles once for a type."""
    flat = np.ascontiguousarray(samples).reshape(-1)
    flat.flags.writeable = False
    return flat


@kernel
def _mix(flat: NDArray[Any], dc: Complex64s, cycles: float, origin: float) -> Singles:
    # Tables as long as a tile of samples make one long loop, which vectorises; 4 ports do not.
    ports = len(dc)
    width = _TILE * ports
    table = np.empty((4, width), np.float32)
    cosine, sine, dc_i, dc_q = table[0], table[1], table[2], table[3]
    step, phasor = unit_phasor(-math.tau * cycles), 1 + 0j
    for sample in range(_TILE):
        for port in range(ports):
            n = sample * ports + port
            cosine[n], sine[n], dc_i[n], dc_q[n] = (
                phasor.real,
                phasor.imag,
                dc[port].real,
                dc[port].imag,
            )
        phasor *= step
    mixed = np.empty((2, len(flat) // 2), np.float32)
    step, phasor = phasor, unit_phasor(math.tau * cycles * origin)
    for first in range(0, len(flat) // 2, width):
        source, real, imag = (
            flat[2 * first : 2 * (first + width)],
            mixed[0, first:],
            mixed[1, first:],
        )
        tile_cosine, tile_sine = np.float32(phasor.real), np.float32(phasor.imag)
        for n in range(len(source) // 2):
            c = cosine[n] * tile_cosine - sine[n] * tile_sine
            s = cosine[n] * tile_sine + sine[n] * tile_cosine
            i, q = np.float32(source[2 * n]) - dc_i[n], np.float32(source[2 * n + 1]) - dc_q[n]
            real[n], imag[n] = i * c - q * s, i * s + q * c
        phasor *= step
    return mixed


@kernel_brief
def _repetition(
    flat: NDArray[Any], dc: Complex64s, beam: Complex64s, lag: int
) -> tuple[complex, float]:
    ports = len(dc)
    count = max(len(flat) // (2 * ports) - lag, 0)
    ends, weights = np.empty((2, count * ports), np.complex64), np.empty((ports, 1), np.complex64)
    for end in range(2):
        source, target = flat[2 * ports * end * lag :], ends[end]
        for n in range(len(target)):
            target[n] = complex(np.float32(source[2 * n]), np.float32(source[2 * n + 1]))
    total, energy, bias = 0j, 0.0, 0j
    for port in range(ports):
        weights[port, 0] = beam[port]
        bias += dc[port] * beam[port]
    outputs = product(ends.reshape(2 * count, ports), weights)
    for n in range(count):
        head, tail = outputs[n, 0] - bias, outputs[count + n, 0] - bias
        total += head.conjugate() * tail
        energy += (head.conjugate() * head + tail.conjugate() * tail).real / 2
    return total, energy


@kernel_brief
def _repetitions(
    flat: NDArray[Any], spans: Integers, dc: Complex64s, beams: Complex64s, lag: int
) -> Floats:
    found, width = np.empty((len(spans), 4)), 2 * len(dc)
    for n in range(len(spans)):
        own = flat[width * max(spans[n, 0], 0) : width * max(spans[n, 1], 0)]
        total, found[n, 2] = _repetition(own, dc, beams[n], lag)
        found[n, 0], found[n, 1] = math.atan2(total.imag, total.real), abs(total)
        found[n, 3] = len(own) // width - lag
    return found
