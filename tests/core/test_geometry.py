import numpy as np
from scipy.spatial.transform import Rotation

from pilotfix.core.geometry import array_to_world, direction_angles, spherical_basis, wrap_angle


def test_rotation_is_yaw_then_pitch_then_roll():
    expected = Rotation.from_euler("ZYX", [131, -17, 42], degrees=True).as_matrix()
    np.testing.assert_allclose(array_to_world([131, -17, 42]), expected, atol=1e-12)


def test_basis_is_right_handed_and_points_at_its_angles():
    toward, along_theta, along_phi = spherical_basis([-2.5, 0.3], [0.4, 2.0])
    np.testing.assert_allclose(np.cross(toward, along_theta), along_phi, atol=1e-12)
    np.testing.assert_allclose(direction_angles(7 * toward), [[-2.5, 0.3], [0.4, 2.0]])


def test_azimuth_wraps_at_360_degrees():
    np.testing.assert_allclose(wrap_angle(np.radians([359, -181, 725])), np.radians([-1, 179, 5]))
