"""Bearings as the array measures them: cones, rivals, and those that say little."""

import numpy as np
import pytest

from pilotfix.calibration.eadf import Sector
from pilotfix.core.geometry import spherical_basis, wrap_angle
from pilotfix.estimation.paths.bearings import rivals
from pilotfix.estimation.paths.bearings.bearing import array_sigmas
from pilotfix.estimation.paths.bearings.view import View
from tests.estimation.paths.test_link import observe


def measured(name, azimuth, coelevation, pilots=1, **settings):
    results = observe(name, lambda _: [(300, azimuth, coelevation, 1.0)], pilots, **settings)
    return [each.measurement for each in results]


@pytest.mark.parametrize(("azimuth", "coelevation"), [(48, 118), (-35, 70), (10, 125)])
def test_a_line_gives_the_cone_of_a_user_far_off_its_horizon(azimuth, coelevation):
    (found,) = measured("line", azimuth, coelevation)
    assert found.array_axis == pytest.approx((0, 1, 0), abs=0.02)
    true = spherical_basis(*np.radians([azimuth, coelevation]))[0]
    seen = spherical_basis(found.array_azimuth, found.array_coelevation)[0]
    error = np.diff(np.arccos(np.array([true, seen]) @ found.array_axis)).item()
    assert abs(error) < 3 * found.sigma_cone < np.radians(1)
    assert found.sigma_array_azimuth is found.sigma_array_coelevation is None


@pytest.mark.parametrize("true_deg", [3, 11, 19])
def test_a_flat_arrays_sigma_covers_an_elevation_whose_cosine_is_three_sigmas_short(true_deg):
    view, sigma, true = View(Sector(), True, True, None), 0.055, np.radians(true_deg)
    seen = np.arccos(np.cos(true) - 2.9 * sigma)
    errors = np.diag([0, sigma**2, (sigma / np.sin(seen)) ** 2])
    _, sigma_coelevation, _ = array_sigmas(view.bounds, 0.3, np.pi / 2 + seen, errors)
    assert 2 < (seen - true) / sigma_coelevation < 3.2


def test_on_a_wide_ring_the_true_bearing_is_the_first_or_a_rival():
    wrong = 0
    for azimuth in range(3, 90, 7):
        for found in measured("wide", azimuth, 97, 2, level=1.0):
            bearings = [(found.array_azimuth, 0, 1.0), *found.rivals]
            misses = [abs(wrap_angle(each[0] - np.radians(azimuth))) for each in bearings]
            assert min(misses) < np.radians(8), azimuth
            assert bearings[np.argmin(misses)][2] > 0.05
            wrong += np.argmin(misses) > 0
    assert wrong >= 2


def test_a_flat_array_offers_the_other_side_of_the_horizon_only_if_the_height_is_unknown():
    (found,) = measured("circle", 40, 60, height=None)
    assert np.degrees([found.array_coelevation, found.rivals[0][1]]) == pytest.approx(
        [120, 60], abs=1
    )
    assert found.rivals[0][2] > 0.3
    assert measured("circle", 40, 120, height=1.5)[0].rivals == ()
    assert measured("cylinder", 40, 120, height=None)[0].rivals == ()


def test_a_vague_bearing_is_passed_on_with_a_sigma_that_covers_it():
    found = measured("tiny", 40, 135, 60, level=4.8)
    vague = [each for each in found if each.azimuth is None]
    assert len(vague) > 20
    errors = np.array([wrap_angle(each.array_azimuth - np.radians(40)) for each in vague])
    assert np.mean(abs(errors) < 3 * np.array([each.sigma_array_azimuth for each in vague])) > 0.9
    assert np.median(abs(errors)) < np.radians(25)


def test_far_peaks_are_the_good_matches_that_no_neighbour_beats():
    rng, near = np.random.default_rng(0), np.cos(0.3)
    toward, match = rng.normal(size=(300, 3)), rng.uniform(size=300)
    toward /= np.linalg.norm(toward, axis=1, keepdims=True)
    cosines = toward @ toward[match.argmax()]
    beaten = ((toward @ toward.T > near) & (match > match[:, None])).any(axis=1)
    plain = np.flatnonzero((match > rivals._ALIKE) & ~beaten & (cosines <= near))
    assert rivals._far_peaks(match, toward, cosines, near).tolist() == plain.tolist()
