import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.session.sections.scene import Outline, SceneSettings
from pilotfix.session.sections.simulation import TracingSettings
from pilotfix.sim.hardware.arrays import dipole_pattern
from pilotfix.sim.paths import Kind
from pilotfix.sim.tracing import tracer
from pilotfix.sim.tracing.saved import PathRecorder, SavedPaths
from pilotfix.sim.tracing.scattering import scatter
from pilotfix.sim.tracing.tracer import Tracer
from pilotfix.sim.tracing.walls import permittivity

CARRIER = 3.5e9
WAVELENGTH = SPEED_OF_LIGHT / CARRIER
MADRID = SceneSettings(built_in="madrid")


def trace(scene, node, user, velocity=(0, 0, 0), dipole=(0, 0, 1), **settings):
    engine = Tracer(scene, TracingSettings(**{"scatterers_per_m2": 0} | settings), CARRIER)
    return engine.trace(node, np.array([user]), np.array([velocity]), dipole)[0]


def box(west, east, south, north, height, **more):
    corners = (west, south), (west, north), (east, north), (east, south)  # clockwise
    return Outline(outline_m=corners, height_m=height, **more)


def spherical_wave(distance):
    return WAVELENGTH / (4 * np.pi * distance) * np.exp(-2j * np.pi * distance / WAVELENGTH)


def test_free_space_follows_friis():
    paths = trace(SceneSettings(built_in="free-space"), (1, 2, 7), (31, -38, 1.5), (3, -4, 0))
    distance, theta = np.hypot(50, 5.5), np.pi / 2 + np.arctan(5.5 / 50)
    assert paths.kind.tolist() == [Kind.DIRECT]
    assert paths.delay_s[0] == pytest.approx(distance / SPEED_OF_LIGHT, rel=1e-12)
    assert (paths.azimuth[0], paths.coelevation[0]) == pytest.approx((np.arctan2(-4, 3), theta))
    expected = [spherical_wave(distance) * dipole_pattern(0, theta), 0]
    np.testing.assert_allclose(paths.field[0], expected, atol=1e-12)
    assert paths.doppler_hz[0] == pytest.approx(-5 * 50 / distance / WAVELENGTH)


@pytest.mark.parametrize("range_m", [4.0, 19.5, 300.0])
def test_over_open_ground_both_polarisations_follow_the_two_ray_formula(range_m):
    direct, bounced = np.hypot(range_m, 5.5), np.hypot(range_m, 8.5)
    sine, eta = 8.5 / bounced, 5.24 - 0.632j  # concrete at 3.5 GHz
    root = np.sqrt(eta - 1 + sine**2)
    upright = dipole_pattern(0, np.arccos([5.5 / direct, sine]))
    cases = [
        ((0, 0, 1), 0, upright * [1, (eta * sine - root) / (eta * sine + root)]),
        ((0, -1, 0), 1, np.sqrt(1.643) * np.array([1, (sine - root) / (sine + root)])),
    ]
    for dipole, polarisation, weights in cases:
        paths = trace(SceneSettings(), (0, 0, 7), (range_m, 0, 1.5), dipole=dipole)
        expected = weights * spherical_wave(np.array([direct, bounced]))
        np.testing.assert_allclose(paths.field[:, polarisation], expected, rtol=2e-3)
        np.testing.assert_allclose(paths.field[:, 1 - polarisation], 0, atol=1e-15)


def test_a_bare_room_has_every_image_of_the_lattice():
    scene = SceneSettings(room=box(0, 10, 0, 7, 3))
    node, user = np.array([1.1, 0.9, 2.2]), np.array([7.3, 3.1, 1.2])
    cells = np.array([c for c in np.ndindex(7, 7, 7) if abs(np.subtract(c, 3)).sum() <= 3]) - 3
    images = (cells + cells % 2) * [10, 7, 3] + np.where(cells % 2, -user, user)
    paths = trace(scene, node, user, dynamic_range_db=200)
    expected = np.sort(np.linalg.norm(images - node, axis=1))
    np.testing.assert_allclose(paths.delay_s * SPEED_OF_LIGHT, expected, rtol=1e-12)


@pytest.mark.parametrize(("height", "seen"), [(3.9, True), (4.0, False)])
def test_a_building_blocks_only_if_it_is_tall_enough(height, seen):
    scene = SceneSettings(buildings=[box(20, 22, -50, 50, height)])
    assert trace(scene, (0, 0, 7), (40, 0, 1.5)).line_of_sight == seen  # 3.975 m at x = 22


def test_no_ray_bounces_on_the_ground_beneath_a_roof():
    scene = SceneSettings(buildings=[box(5, 15, -5, 5, 1)])
    assert trace(scene, (0, 0, 7), (20, 0, 7)).kind.tolist() == [Kind.DIRECT]


def test_a_wall_reflects_only_below_its_top():
    for height, count in [(4.2, 1), (4.3, 2)]:
        scene = SceneSettings(buildings=[box(-50, 50, 5, 6, height)], ground="none")
        assert len(trace(scene, (0, 0, 7), (20, 0, 1.5))) == count


def test_paths_around_corners_have_bergs_loss():
    scene, q90 = SceneSettings(buildings=[box(0, 40, 0, 20, 30)]), np.sqrt(0.031 / WAVELENGTH)
    q = lambda degrees: q90 * (degrees / 90) ** 1.5  # noqa: E731
    paths = trace(scene, (-10, 10, 2), (50, 10, 2), reflections=0)
    s = np.sqrt(200)
    once = s + (1 + s * q(45)) * 40
    twice = once + (1 + s * q(45) + once * q(45)) * s
    assert paths.kind.tolist() == [Kind.DIFFRACTED] * 2
    np.testing.assert_allclose(sorted(paths.azimuth), [-np.pi / 4, np.pi / 4], atol=1e-3)
    np.testing.assert_allclose(paths.delay_s * SPEED_OF_LIGHT, 40 + 2 * s, atol=0.01)
    np.testing.assert_allclose(paths.power, 1.643 * abs(spherical_wave(twice)) ** 2, rtol=2e-3)


def test_the_field_is_continuous_across_a_shadows_edge():
    scene = SceneSettings(buildings=[box(0, 40, 0, 20, 30)], ground="none")
    lit, dark = (
        trace(scene, (-10, 10, 7), (10 + shift, -10, 1.5), dipole=(1, 1, 1), reflections=0)
        for shift in (-0.003, 0.003)
    )
    assert (lit.kind[0], dark.kind[0]) == (Kind.DIRECT, Kind.DIFFRACTED)
    turn = np.exp(2j * np.pi * CARRIER * (dark.delay_s[0] - lit.delay_s[0]))
    np.testing.assert_allclose(dark.field[0] * turn, lit.field[0], rtol=1e-2)


def test_scatterers_have_the_density_and_cross_section_asked_for():
    bounds = np.array([[0.0, 0.0], [387.0, 552.0]])
    places, matrices = scatter(MADRID.resolved(), bounds, 0.05, 4.0, seed=1)
    open_m2 = 387 * 552 - 7 * 120 * 120 - 8 * 30 * 120
    assert len(places) == pytest.approx(0.05 * open_m2, rel=0.05)
    assert 4 * np.pi * np.mean(np.sum(abs(matrices) ** 2, axis=1)) == pytest.approx(4, rel=0.05)


def test_scattered_power_follows_the_radar_equation():
    node, user = np.array([3.0, 4, 7]), np.array([40.0, -9, 1.5])
    places, matrices = scatter(
        SceneSettings(), np.add.outer([-300, 300], node[:2]), 1e-4, 4.0, seed=0
    )
    paths = trace(SceneSettings(), node, user, scatterers_per_m2=1e-4, dynamic_range_db=200)
    first, second = (np.linalg.norm(places - end, axis=1) for end in (user, node))
    rcs = 4 * np.pi * np.sum(abs(matrices[:, :, 0]) ** 2, axis=1)
    gain = dipole_pattern(0, np.arccos((places[:, 2] - 1.5) / first)) ** 2
    expected = gain * rcs * WAVELENGTH**2 / ((4 * np.pi) ** 3 * (first * second) ** 2)
    scattered = paths[paths.kind == Kind.SCATTERED]
    np.testing.assert_allclose(scattered.power, expected[np.argsort(first + second)], rtol=1e-9)


def test_doppler_is_the_rate_of_each_paths_phase():
    user, velocity, step = np.array([139.6, 158.2, 1.5]), np.array([2.0, 13.0, 0.4]), 1e-7
    before, after = (
        trace(MADRID, (110, 143, 7), user + time * velocity, velocity, scatterers_per_m2=0.01)
        for time in (0, step)
    )
    assert set(before.kind) == {Kind.REFLECTED, Kind.DIFFRACTED, Kind.SCATTERED}
    rate = (before.delay_s - after.delay_s) * CARRIER / step
    np.testing.assert_allclose(before.doppler_hz, rate, atol=0.01)


def test_metal_reflects_fully():
    assert abs(permittivity("metal", CARRIER)) > 1e7
    paths = trace(SceneSettings(ground="metal"), (0, 0, 2), (3, 0, 2), dipole=(0, 1, 0))
    assert paths.power[1] / paths.power[0] == pytest.approx((3 / 5) ** 2, rel=1e-3)


def test_a_scene_with_too_many_images_is_refused(monkeypatch):
    monkeypatch.setattr(tracer, "MAX_IMAGES", 50)
    with pytest.raises(PilotfixError, match=r"Lower simulation\.tracing\.reflections"):
        trace(MADRID, (110, 143, 7), (83, 136, 1.5))


def test_saved_paths_come_back_and_refuse_other_links(tmp_path):
    recorder, file = (
        PathRecorder(Tracer(MADRID, TracingSettings(), CARRIER), CARRIER),
        tmp_path / "p.npz",
    )
    node, users = (110.0, 143.0, 7.0), np.array([[83, 136, 1.5], [380, 500, 1.5], [139, 160, 1.5]])
    traced = recorder.trace(node, users, 0 * users)
    recorder.save(file)
    again = SavedPaths(file, CARRIER).trace(node, users[::-1], 0 * users)
    for old, new in zip(traced, again[::-1], strict=True):
        np.testing.assert_equal(vars(old), vars(new))
    with pytest.raises(PilotfixError, match="no paths were saved"):
        SavedPaths(file, CARRIER).trace(node, users + 1e-3, 0 * users)
    with pytest.raises(PilotfixError, match="for 3500 MHz, not 2400"):
        SavedPaths(file, 2.4e9)
    file.write_bytes(file.read_bytes()[:-500])
    with pytest.raises(PilotfixError, match="not a whole file"):
        SavedPaths(file, CARRIER)
