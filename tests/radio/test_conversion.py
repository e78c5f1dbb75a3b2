from fractions import Fraction

import numpy as np
import pytest

from pilotfix.core.records import Block
from pilotfix.radio.conversion import ConvertedRadio
from pilotfix.radio.protocol import RadioInfo
from tests.radio.support import CARRIER, RATE, read_all

TONES_HZ = (-1_100_003, 77_777, 950_001)  # from the carrier; each port has one


def tones(first, count, rate_hz, above_hz=0):
    """Exactly, however large the counter. Shape (count, ports)."""
    steps = [Fraction(tone_hz - above_hz) / Fraction(rate_hz) for tone_hz in TONES_HZ]
    turns = [float(first * step % 1) + float(step) * np.arange(count) for step in steps]
    return np.exp(2j * np.pi * np.transpose(turns))


class Source:
    def __init__(self, rate_hz, above_hz, spans, swap_iq):
        self.info = RadioInfo(
            name="tones", ports=3, sample_rate_hz=rate_hz, carrier_hz=CARRIER + above_hz
        )
        signals = [(first, tones(first, count, rate_hz, above_hz)) for first, count in spans]
        order = slice(None, None, -1 if swap_iq else 1)
        self._blocks = (
            Block(np.stack([s.real, s.imag][order], axis=-1).astype(np.float32), first)
            for first, s in signals
        )

    def read(self):
        return next(self._blocks, None)


@pytest.mark.parametrize(
    ("rate_hz", "above_hz", "swap_iq"),
    [(RATE, 250_000, False), (3_125_000, 0, False), (10_000_019, -1_300_000, True)],
)
def test_time_and_phase_hold_across_blocks_and_gaps(rate_hz, above_hz, swap_iq):
    start = 10**15 + 7
    spans = [(start, 1001), (start + 1001, 3), (start + 1004, 1500), (start + 987_654, 2001)]
    source = Source(rate_hz, above_hz, spans, swap_iq)
    blocks = read_all(ConvertedRadio(source, RATE, CARRIER, 1.2e6, swap_iq))
    indices = np.concatenate([np.arange(block.index, block.stop) for block in blocks])
    errors = np.concatenate(
        [b.samples @ [1, 1j] - tones(b.index, len(b.samples), RATE) for b in blocks]
    )
    assert len(indices) == pytest.approx(4505 * RATE / rate_hz, abs=2)
    (gap,) = np.flatnonzero(np.diff(indices) != 1)
    for run in np.split(errors, [gap + 1]):
        assert abs(run[30:-30]).max() < 1e-3
