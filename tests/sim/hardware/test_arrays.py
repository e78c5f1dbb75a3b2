import numpy as np
import pytest

from pilotfix.core.geometry import array_to_world, direction_angles, spherical_basis
from pilotfix.sim.hardware import arrays
from pilotfix.sim.paths import Paths


def test_an_element_nearer_the_source_leads_in_phase():
    response = arrays.line(2, element="isotropic").response(np.radians(30), np.pi / 2)
    assert np.angle(response[1, 0] / response[0, 0]) == pytest.approx(np.pi / 2)
    assert not response[:, 1].any()


def test_the_articles_cylinder_has_twenty_ports_half_a_wavelength_apart():
    array = arrays.cylinder()
    places = array.positions[::2]
    assert array.ports == 20
    assert np.linalg.norm(places[1] - places[0]) == pytest.approx(0.5)
    assert places[5, 2] - places[0, 2] == pytest.approx(0.5)
    assert array.facing[10] - array.facing[0] == pytest.approx(2 * np.pi / 10)


def test_patch_has_the_gain_width_and_floor_of_tr_38_901():
    amplitude = arrays.patch_pattern(np.radians([0, 32.5, 0, 180]), np.radians([90, 90, 57.5, 90]))
    np.testing.assert_allclose(20 * np.log10(amplitude), [8, 5, 5, -22])


def test_a_dipole_radiates_all_its_power():
    theta = np.linspace(0, np.pi, 2001)
    power = arrays.dipole_pattern(0 * theta, theta) ** 2
    assert np.trapezoid(power * np.sin(theta), theta) / 2 == pytest.approx(1, abs=2e-3)


def test_turning_the_array_turns_direction_and_polarisation():
    array = arrays.cylinder().with_errors(1)
    paths = Paths.of(0.0, 1.0, 1.8, v=0.6, h=0.8j)
    yawed = array.receive(paths, array_to_world([np.degrees(0.7), 0, 0]))
    np.testing.assert_allclose(yawed[0], array.response(0.3, 1.8) @ [0.6, 0.8j])
    on_its_side = arrays.line(1).receive(
        Paths.of(0.0, [0, 0], v=[1, 0], h=[0, 1]), array_to_world([0, 0, 90])
    )
    np.testing.assert_allclose(np.abs(on_its_side[:, 0]), [0, 10**0.4], atol=1e-12)


def test_a_scan_has_the_noise_asked_for():
    array = arrays.circle(4).with_errors(2)
    azimuth, coelevation, values = array.scan(10, snr_db=30)
    truth = array.response(azimuth, coelevation)
    assert np.linalg.norm(values - truth) / np.linalg.norm(truth) == pytest.approx(0.0316, rel=0.05)


def test_a_tilted_array_projects_the_field_on_its_own_axes():
    array, to_world = arrays.cylinder(), array_to_world([131, -17, 42])
    _, along_theta, along_phi = world = spherical_basis(-2.1, 1.3)
    field = (0.6 * along_theta + (0.3 + 0.8j) * along_phi) @ to_world
    angles = direction_angles(world[0] @ to_world)
    expected = array.response(*angles) @ (np.array(spherical_basis(*angles)[1:]) @ field)
    received = array.receive(Paths.of(0.0, -2.1, 1.3, v=0.6, h=0.3 + 0.8j), to_world)
    np.testing.assert_allclose(received[0], expected, atol=1e-12)


def test_home_made_arrays_have_the_displacement_and_the_ripple_that_were_asked_for():
    ideal, azimuth = arrays.line(8, element="isotropic"), np.linspace(-np.pi, np.pi, 90)
    moves = [ideal.displaced(seed, 0.05).positions - ideal.positions for seed in range(30)]
    assert np.std(moves) == pytest.approx(0.05 * np.sqrt(7 / 8), rel=0.1)
    plain = ideal.response(azimuth, 1.8)[..., 0]
    logs = np.log(
        [ideal.with_ripple(n, 5).response(azimuth, 1.8)[..., 0] / plain for n in range(30)]
    )
    assert np.degrees([logs.real.std(), logs.imag.std()]) == pytest.approx([5, 5], rel=0.1)
    assert np.degrees(logs.imag.std(axis=1).mean()) > 2.5  # it is no mere phase of a port
