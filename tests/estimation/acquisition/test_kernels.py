"""The short cuts of acquisition against plain formulas."""

import numpy as np
import pytest
from scipy.special import betainccinv

from pilotfix.estimation.acquisition.samples import mixed_down, repetition
from pilotfix.estimation.acquisition.search import share_threshold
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
