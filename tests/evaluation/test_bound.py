import numpy as np
import pytest
from scipy.optimize import minimize

from pilotfix.evaluation.bound import Band, Links, Waves

C, RANGE_M, AZIMUTH = 299_792_458, 12.0, 0.4
BAND = Band(1e6 * np.arange(3.0, 34), np.full(31, 1 / 31))


def line(azimuth, coelevation, origin=0.0):
    """Five V ports along y, whose gain falls to the sides."""
    ports = np.exp(
        1j * np.pi * np.outer(np.sin(azimuth) * np.sin(coelevation), np.arange(5) - origin)
    )
    return (ports * np.cos(azimuth)[:, None])[..., None] * [1, 0]


def wave(azimuth, field, length_m):
    return Waves(*(np.array([each]) for each in (azimuth, np.pi / 2, [field, 0j], length_m)))


def sigmas_m(information):
    """Across the ray and along it, for a known clock and height."""
    ray = np.array([[-np.sin(AZIMUTH), np.cos(AZIMUTH)], [np.cos(AZIMUTH), np.sin(AZIMUTH)]])
    return np.sqrt(np.diag(ray @ np.linalg.inv(information[0, :2, :2]) @ ray.T))


@pytest.mark.parametrize("origin", [0, 2, -7.3])
def test_what_all_ports_share_tells_nothing_of_the_bearing(origin):
    links = Links(lambda *a: line(*a, origin), (0, 0, 0), BAND, wave(AZIMUTH, 50, RANGE_M))
    energy = 5 * (50 * np.cos(AZIMUTH)) ** 2
    across_m = RANGE_M / (np.pi * np.cos(AZIMUTH) * np.sqrt(2 * energy * np.var(range(5))))
    assert sigmas_m(links.in_noise())[0] == pytest.approx(across_m, rel=1e-4)


def test_the_error_with_an_echo_is_that_of_a_fit_of_one_path():
    def channel(azimuth, length_m):
        tone = np.exp(-2j * np.pi * BAND.frequencies_hz * length_m / C)
        return np.outer(line(np.array([azimuth]), np.pi / 2)[0, :, 0], tone)

    def mismatch(guess, heard):
        model = channel(AZIMUTH + guess[0] / RANGE_M, RANGE_M + guess[1])
        return -abs(np.vdot(model, heard)) / np.linalg.norm(model)

    echo = 0.05 * channel(0.65, RANGE_M + 4)
    heard = (channel(AZIMUTH, RANGE_M) + echo * 1j ** (turn / 2) for turn in range(8))
    errors = np.array([minimize(mismatch, [0, 0], args=(each,)).x for each in heard])
    links = Links(line, (0, 0, 0), BAND, wave(AZIMUTH, 1e4, RANGE_M))
    predicted = sigmas_m(links.with_echoes(wave(0.65, 500, RANGE_M + 4), np.array([0])))
    assert predicted == pytest.approx(np.sqrt(np.mean(errors**2, axis=0)), rel=0.03)
