"""The short cuts of acquisition against plain formulas."""

import numpy as np
import pytest
from scipy.special import betainccinv

from pilotfix.core.records import Block
from pilotfix.estimation.acquisition.samples import SampleRun, mixed_down, repetition, repetitions
from pilotfix.estimation.acquisition.search import share_threshold
from pilotfix.estimation.acquisition.sharing import delay_filter
from pilotfix.estimation.cell import phone
from pilotfix.estimation.delay import DelayGrid
from tests.estimation.support import noise


@pytest.mark.parametrize("ports", [1, 2, 4, 20, 256])
@pytest.mark.parametrize("spare", [1.01, 3, 40.5, 700, 1e5])
@pytest.mark.parametrize("false_alarm", [1e-2, 1e-6, 1e-14])
def test_the_threshold_is_the_beta_distributions_quantile(ports, spare, false_alarm):
    threshold = share_threshold(ports, ports + spare, false_alarm)
    assert threshold == pytest.approx(betainccinv(ports, spare, false_alarm), rel=1e-8)


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@pytest.mark.parametrize("ports", [1, 5, 20])
def test_mixing_and_repetition_equal_their_formulas(dtype, ports):
    rng = np.random.default_rng(ports)
    samples = rng.normal(0, 100, (150, ports, 2)).astype(dtype)
    dc, beam = (30 * noise(rng, 2, ports)).astype(np.complex64)
    signal = samples @ [1, 1j] - dc
    real, imag = mixed_down(samples, dc, 0.013, 40.5)
    turns = np.exp(-2j * np.pi * 0.013 * (np.arange(150) - 40.5))
    np.testing.assert_allclose(real + 1j * imag, signal * turns[:, None], atol=1e-3)

    head, tail = signal[:22] @ beam, signal[128:] @ beam
    energy = (np.vdot(head, head) + np.vdot(tail, tail)).real / 2
    plain = np.vdot(head, tail), energy
    np.testing.assert_allclose(repetition(samples, dc, beam, 128), plain, atol=1e-5 * energy)
    assert repetition(samples, dc, beam, 150) == (0, 0)


@pytest.mark.parametrize("subcarriers", [np.arange(-40, 41, 5), np.r_[-70:-3, 2:20, 33]])
def test_a_delay_profile_is_the_sum_over_the_subcarriers(subcarriers):
    grid = DelayGrid(subcarriers, 15e3)
    values = noise(np.random.default_rng(0), 3, len(subcarriers)).astype(np.complex64)
    turns = np.outer(15e3 * (subcarriers - subcarriers[0]), grid.step_s * np.arange(grid.size))
    plain = values @ np.exp(2j * np.pi * turns)
    np.testing.assert_allclose(grid.profile(values).taps, plain, atol=1e-4)


def test_repetitions_take_what_exists_of_each_span():
    rng, lag = np.random.default_rng(3), 21
    samples = rng.integers(-900, 900, (90, 3, 2)).astype(np.int16)
    run = SampleRun(Block(samples[:37], 1000))
    run.append(Block(samples[37:], 1037))
    dc, *beams = rng.normal(size=(6, 6)).astype(np.float32).view(np.complex64)
    spans = np.array([[1010, 1047], [990, 1030], [1055, 1100], [1080, 1120], [900, 950]])
    found = repetitions(run, spans, dc, np.array(beams), lag)
    for (first, stop), beam, (angle, size, energy, pairs) in zip(spans, beams, found, strict=True):
        own = (samples[max(first - 1000, 0) : max(stop - 1000, 0)] @ [1, 1j] - dc) @ beam
        head, tail = own[:-lag], own[lag:]
        assert max(pairs, 0) == len(head)
        np.testing.assert_allclose(size * np.exp(1j * angle), np.vdot(head, tail), rtol=1e-4)
        np.testing.assert_allclose(energy, np.sum(abs(head) ** 2 + abs(tail) ** 2) / 2, rtol=1e-4)


@pytest.mark.parametrize("count", [6, 90, 198, 402])
def test_a_phones_folded_filter_is_the_plain_one_on_the_nearest_piece(count):
    values, gap = noise(np.random.default_rng(count), 3, count).astype(np.complex64), 7 / 48
    halves, pieces = phone._separator(count, 7)
    length, advance = min(count, 192), np.exp(0.37j * np.arange(count))
    plain = delay_filter(np.arange(length), (-0.3 * gap, 0.3 * gap), [(0.65 * gap, 1 - 0.65 * gap)])
    for k, found in enumerate(phone._filtered(values, 0.37, halves, pieces).T):
        start = min(pieces[:, 0], key=lambda start: abs(start + (length - 1) / 2 - k))
        expected = (values * advance)[:, start : start + length] @ plain[:, k - start] / advance[k]
        np.testing.assert_allclose(found, expected, atol=2e-5)
