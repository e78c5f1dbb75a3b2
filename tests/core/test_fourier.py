import numpy as np
import pytest
from scipy.fft import next_fast_len

from pilotfix.core.fourier import Transform, padded_spectrum, smooth_size


@pytest.mark.parametrize("size", [1, 2, 4, 6, 24, 64, 97, 128, 1000, 1280, 1536, 2048])
@pytest.mark.parametrize("columns", [1, 4, 20])
def test_any_bins_equal_the_plain_sum(size, columns):
    rng = np.random.default_rng(size)
    for count in (1, 1 + size // 8, size):
        bins = rng.integers(-size, size, count)
        real, imag = rng.normal(size=(2, size, columns)).astype(np.float32)
        plain = (real + 1j * imag).T @ np.exp(-2j * np.pi / size * np.outer(np.arange(size), bins))
        spectra = Transform(size, bins)(real, imag)
        assert spectra.dtype == np.complex64 and spectra.flags.c_contiguous
        np.testing.assert_allclose(spectra, plain, rtol=0, atol=1e-5 * np.sqrt(size))


def test_planes_of_another_size_are_refused():
    with pytest.raises(AssertionError):
        Transform(16, np.arange(16))(*np.zeros((2, 15, 1), np.float32))


@pytest.mark.parametrize("axis", [0, 1])
def test_a_padded_spectrum_is_the_unitary_transform(axis):
    values = np.random.default_rng(0).normal(size=(9, 24)).astype(np.float32).view(np.complex64)
    plain = np.fft.fft(values.astype(complex), 20, axis) / np.sqrt(20)
    np.testing.assert_allclose(padded_spectrum(values, 20, axis), plain, atol=1e-5)


def test_a_smooth_size_is_the_one_that_scipy_picks():
    assert all(smooth_size(least) == next_fast_len(least) for least in range(1, 5000))
