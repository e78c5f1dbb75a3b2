import numpy as np
import pytest

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.fit.bases import plain_harmonics, spherical_harmonics
from pilotfix.calibration.fit.design import Design
from pilotfix.calibration.fit.regression import Regression
from tests.calibration.support import SPHERE, Dipoles, noise, scan_of


def matrix(basis, azimuth, coelevation, polarization):
    waves = basis.wave_table(azimuth, polarization)
    return basis.profile_table(coelevation, polarization) * waves[basis.waves].T


def test_spherical_harmonics_are_orthonormal():
    cosines, weights = np.polynomial.legendre.leggauss(8)
    phi, theta, field = np.meshgrid(np.arange(13) * 2 * np.pi / 13, np.arccos(cosines), [0, 1])
    columns = matrix(spherical_harmonics(5, 5), phi.ravel(), theta.ravel(), field.ravel())
    area = np.repeat(weights / 2 / 13, 26)
    assert columns.shape[1] == 2 * 5 * 7
    np.testing.assert_allclose(columns.T * area @ columns, np.eye(70), atol=1e-12)


@pytest.mark.parametrize("family", [spherical_harmonics, plain_harmonics])
def test_the_fourier_series_equals_the_basis(family):
    basis, random = family(5, 3), np.random.default_rng(0)
    weights = noise((len(basis.waves), 2), 1)
    phi, theta, field = *random.uniform(0, 3, (2, 31)), random.integers(2, size=31)
    series = Eadf(basis.fourier_series(weights, 5, 3), ("V", "H")).response(phi, theta)
    expected = matrix(basis, phi, theta, field) @ weights
    np.testing.assert_allclose(series[np.arange(31), :, field], expected, atol=1e-11)
    np.testing.assert_allclose(Design(basis, phi, theta, field).times(weights), expected)


@pytest.mark.parametrize("holes", [False, True])
def test_the_posterior_equals_the_dense_formulas(holes):
    scan, basis = scan_of(Dipoles(3), SPHERE, (0, 1)), spherical_harmonics(4, 3)
    if holes:
        scan.values[100:170, 1] = np.nan
        scan.trust[::7] = 0.3
    prior = 0.5 ** basis.degrees.astype(float)
    regression = Regression(basis, scan)
    posterior = regression.solve(prior, 0.02)
    variance = posterior.variance(regression.design)
    columns, misfit = matrix(basis, scan.azimuth, scan.coelevation, scan.polarization), 0
    for port, values in enumerate(scan.values.T):
        weights, values = scan.trust * np.isfinite(values), np.nan_to_num(values)
        covariance = np.linalg.inv(columns.T * weights @ columns / 0.02 + np.diag(1 / prior))
        mean = covariance @ (columns.T * weights) @ values / 0.02
        misfit += weights @ abs(values - columns @ mean) ** 2
        np.testing.assert_allclose(posterior.weights[:, port], mean, atol=1e-10)
        np.testing.assert_allclose(variance[:, port], (columns @ covariance * columns).sum(1))
    assert posterior.misfit == pytest.approx(misfit)
    assert (regression.coupled_share < 0.2) != holes
