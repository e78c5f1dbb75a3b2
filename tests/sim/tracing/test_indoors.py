"""Thin walls, knife edges and the diffuse field, against their closed forms."""

import numpy as np
import pytest
from scipy.special import fresnel

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.session.sections.scene import Outline, SceneSettings
from pilotfix.session.sections.simulation import TracingSettings
from pilotfix.sim.hardware.arrays import dipole_pattern
from pilotfix.sim.paths import Kind
from pilotfix.sim.tracing.tracer import Tracer
from pilotfix.sim.tracing.walls import permittivity
from tests.sim.tracing.test_tracer import CARRIER, WAVELENGTH, box, spherical_wave, trace

ROOM = SceneSettings(room=box(0, 9, 0, 7, 3))


def airborne(*buildings):
    return SceneSettings(buildings=buildings, ground="none")


def layer(material, thickness, angle, in_plane):
    """What passes, over free space, by the layer's characteristic matrix."""
    eta = permittivity(material, CARRIER)
    root, k = np.sqrt(eta - np.sin(angle) ** 2), 2 * np.pi / WAVELENGTH
    ratio, q = root / np.cos(angle) / (eta if in_plane else 1), k * thickness * root
    passed = 1 / (np.cos(q) + 0.5j * (ratio + 1 / ratio) * np.sin(q))
    return passed * np.exp(1j * k * thickness * np.cos(angle))


@pytest.mark.parametrize("angle", [0.0, 0.5, 1.2])
@pytest.mark.parametrize(("material", "thickness"), [("plasterboard", 0.025), ("brick", 0.17)])
def test_a_wall_passes_what_its_characteristic_matrix_does(material, thickness, angle):
    scene = airborne(box(2, 2 + thickness, -40, 40, 9, material=material))
    node, user = (0.3, 0.1, 2), (0.3 + 7 * np.cos(angle), 0.1 + 7 * np.sin(angle), 2)
    for in_plane, dipole in enumerate([(0, 0, 1), (-np.sin(angle), np.cos(angle), 0)]):
        free = trace(airborne(), node, user, dipole=dipole)
        paths = trace(scene, node, user, dipole=dipole, diffraction=False)
        assert paths.kind.tolist() == [Kind.TRANSMITTED]
        expected = free.field * layer(material, thickness, angle, in_plane)
        np.testing.assert_allclose(paths.field, expected, atol=1e-10)
        index = np.sqrt(permittivity(material, CARRIER) - np.sin(angle) ** 2).real
        late_m = (paths.delay_s - free.delay_s) * SPEED_OF_LIGHT
        assert late_m == pytest.approx(thickness * (index - np.cos(angle)))


def test_both_arms_of_a_bent_wall_and_both_legs_of_an_echo_count():
    corners = (2, -9), (5.1, -9), (5.1, 9), (5, 9), (5, -8.9), (2.1, -8.9), (2.1, 9), (2, 9)
    bent = Outline(outline_m=corners, height_m=9, material="wood")
    scene = airborne(bent, box(9, 10, -9, 9, 9, material="metal"))
    paths = trace(scene, (0, 0, 2), (7, 0, 2), reflections=1, diffraction=False)
    once = layer("wood", 0.1, 0.0, False)
    expected = np.sqrt(1.643) * once**2 * spherical_wave(np.array([7, 11])) * [1, -1]
    np.testing.assert_allclose(paths.field[:2, 0], expected, rtol=1e-3)
    there_and_back = trace(scene, (3, 0, 2), (4, 0, 2), reflections=1, diffraction=False)
    assert there_and_back.field[3, 0] == pytest.approx(expected[1], rel=1e-3)


@pytest.mark.parametrize(
    ("wall", "settings", "kinds"),
    [
        (box(2, 2.1, -9, 9, 1.9, material="wood"), {}, [Kind.DIRECT]),
        (box(2, 2.1, -9, 9, 9, material="metal"), {}, []),
        (box(2, 4, -9, 9, 9, material="wood"), {}, []),
        (box(2, 2.1, -9, 9, 9, material="wood"), {"transmission": False}, []),
    ],
    ids=["low", "metal", "a building", "switched off"],
)
def test_where_nothing_is_transmitted(wall, settings, kinds):
    paths = trace(airborne(wall), (0, 0, 2), (7, 0, 2), diffraction=False, **settings)
    assert paths.kind.tolist() == kinds


def test_paths_through_a_partition_are_reciprocal():
    scene = ROOM.model_copy(update={"buildings": (box(4, 4.1, 0.01, 5, 3, material="wood"),)})
    a, b = (1.1, 0.9, 2.2), (7.3, 3.1, 1.2)
    there = trace(scene, a, b, diffraction=False, dynamic_range_db=200)
    back = trace(scene, b, a, diffraction=False, dynamic_range_db=200)
    assert (there.kind == Kind.TRANSMITTED).sum() > 30
    np.testing.assert_allclose(there.delay_s, back.delay_s, rtol=1e-9)
    heard = [p.field[:, 0] * dipole_pattern(0, p.coelevation) for p in (there, back)]
    np.testing.assert_allclose(*heard, rtol=1e-6)


@pytest.mark.parametrize("material", ["metal", "plasterboard"])
def test_the_field_across_a_walls_end_is_fresnels_integral(material):
    scene = airborne(box(4, 4.01, -30, 0, 9, material=material))
    passes = 0 if material == "metal" else layer(material, 0.01, 0.0, False)
    for shift in np.linspace(-0.9, 0.9, 36):
        node, user = (0, shift, 2), (9, shift, 2)
        field = trace(scene, node, user, reflections=0, edges="knife-edge").field[:, 0].sum()
        sine, cosine = fresnel(-shift * np.sqrt(2 / WAVELENGTH * (1 / 4 + 1 / 5)))
        open_part = (1 + 1j) / 2 * (0.5 - cosine - 1j * (0.5 - sine))
        expected = open_part + passes * (1 - open_part)
        assert abs(field / (np.sqrt(1.643) * spherical_wave(9)) - expected) < 0.03


def diffuse(users, seed=0, dipole=(0, 0, 1)):
    settings = TracingSettings(reverberation_s=20e-9, scatterers_per_m2=0, dynamic_range_db=200)
    users = np.array(users, float)
    traced = Tracer(ROOM, settings, CARRIER, seed).trace((1.1, 0.9, 2.2), users, 0 * users, dipole)
    return [paths[paths.kind == Kind.DIFFUSE] for paths in traced]


def test_the_diffuse_tail_has_the_power_that_the_rooms_volume_gives():
    user, edges = (6.2, 4.1, 1.2), np.array([60e-9, 80e-9, 100e-9])
    # Three dipoles at right angles are together nearly isotropic.
    found = [paths for seed in range(15) for paths in diffuse([user] * 3, seed, np.eye(3))]
    power = np.mean([np.histogram(p.delay_s, edges, weights=p.power)[0] for p in found], axis=0)
    density = WAVELENGTH**2 * SPEED_OF_LIGHT / (4 * np.pi * 9 * 7 * 3)
    np.testing.assert_allclose(power, -density * 20e-9 * np.diff(np.exp(-edges / 20e-9)), rtol=0.15)
    direct_s = np.linalg.norm(np.subtract(user, (1.1, 0.9, 2.2))) / SPEED_OF_LIGHT
    assert min(p.delay_s.min() for p in found) > direct_s


def test_the_diffuse_field_belongs_to_the_place_and_fades_within_a_wavelength():
    along = np.append(np.arange(2000) * WAVELENGTH / 20, 0)
    users = np.outer(along, [0.8, 0.55, 0]) + np.array([0.9, 1.2, 1.2])
    *field, again = (paths.field[:, 0].sum() for paths in diffuse(users))
    assert again == field[0]
    field = np.array(field)
    likeness = [abs(np.vdot(field[:-n], field[n:]) / np.vdot(field, field)) for n in (1, 40)]
    assert likeness[0] > 0.95
    assert likeness[1] < 0.4
