import importlib.util
import os
import subprocess
import sys

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import spherical_basis
from pilotfix.session.sections.scene import Outline, SceneSettings
from pilotfix.session.sections.simulation import TracingSettings
from pilotfix.sim.paths import Kind
from pilotfix.sim.tracing.meshes import surfaces
from pilotfix.sim.tracing.sionna import SionnaEngine, import_sionna
from pilotfix.sim.tracing.tracer import Tracer
from pilotfix.sim.world.world import SimulatedRadio
from tests.sim.world.test_world import session
from tests.support import missing

SPECULAR = TracingSettings(
    diffraction=False, scatterers_per_m2=0, dynamic_range_db=80, transmission=False
)
CASES = {
    "madrid": (
        (110.0, 143.0, 7.0),
        [[83.1, 136.4, 1.5], [139.3, 141.0, 1.5], [139.6, 158.2, 1.5], [171.7, 139.5, 2.5]],
    ),
    "lab": ((1.1, 0.9, 2.2), [[7.3, 3.1, 1.2], [8.1, 6.6, 0.9]]),
}


@pytest.fixture(scope="module", autouse=True)
def sionna():
    if importlib.util.find_spec("sionna") is None:
        missing("pip install 'pilotfix[sionna]'")
    try:
        return import_sionna()
    except PilotfixError as error:
        missing(str(error))


@pytest.mark.parametrize("dipole", [(0, 0, 1), (0.3, 1, 0)], ids=["upright", "level"])
@pytest.mark.parametrize("name", CASES)
def test_direct_and_reflected_paths_agree_with_sionna(name, dipole):
    scene, (node, users) = SceneSettings(built_in=name), CASES[name]
    users, velocities = np.array(users), np.tile([9.0, -4.0, 0.5], (len(users), 1))
    ours = Tracer(scene, SPECULAR, 3.5e9).trace(node, users, velocities, dipole)
    theirs = SionnaEngine(scene, SPECULAR, 3.5e9).trace(node, users, velocities, dipole)
    assert sum(map(len, ours)) > 30
    assert not all(paths.line_of_sight for paths in ours)
    for our, their in zip(ours, theirs, strict=True):
        assert len(our) == len(their)
        toward = [spherical_basis(p.azimuth, p.coelevation)[0] for p in (our, their)]
        apart_deg = np.degrees(np.linalg.norm(toward[0][:, None] - toward[1], axis=-1))
        apart_ns = 1e9 * abs(our.delay_s[:, None] - their.delay_s)
        match = np.argmin(apart_deg + apart_ns, axis=1)
        assert len(set(match)) == len(our)
        assert apart_deg[np.arange(len(our)), match].max() < 0.05
        assert apart_ns[np.arange(len(our)), match].max() < 0.01
        their = their[match]
        np.testing.assert_array_equal(our.kind, their.kind)
        np.testing.assert_allclose(our.doppler_hz, their.doppler_hz, atol=0.1)
        # Where one polarisation is absent, its level in decibels means nothing.
        present = abs(our.field) ** 2 > 1e-6 * our.power[:, None]
        assert present.any(axis=0).all()
        assert abs(20 * np.log10(abs(our.field[present] / their.field[present]))).max() < 0.5
        error = np.linalg.norm(our.field - their.field, axis=1) / np.sqrt(our.power)
        assert error.max() < 0.03  # the phases agree too


def test_a_simulated_radio_hears_the_same_through_either_engine():
    def heard(engine):
        tracing = {"engine": engine, "diffraction": False, "scatterers_per_m2": 0, "rays": 10_000}
        moving = {"u": {"power_dbm": 20, "route": {"waypoints_m": [[9, 4], [30, 9]]}}}
        radio = SimulatedRadio(session(scene="open", tracing=tracing, users=moving), "a")
        return np.concatenate([block.samples for block in radio.blocks()]).astype(float)

    ours, theirs = heard("built-in"), heard("sionna")
    assert ours.std() > 50
    assert (ours - theirs).std() < 0.01 * ours.std()


def test_a_scene_file_is_traced_with_diffraction(sionna):
    scene = SceneSettings(file=sionna.scene.simple_street_canyon)
    engine = SionnaEngine(scene, TracingSettings(reflections=2), 3.5e9)
    users = np.array([[20.0, 0.0, 1.5], [24.0, 30.0, 1.5]])
    in_sight, hidden = engine.trace((-30.0, 2.0, 7.0), users, 0 * users)
    assert in_sight.delay_s[0] * 299_792_458 == pytest.approx(np.linalg.norm([50, 2, 5.5]))
    assert in_sight.line_of_sight
    assert not hidden.line_of_sight
    assert Kind.DIFFRACTED in hidden.kind


def test_a_floor_that_is_almost_flat_reflects_once(tmp_path):
    corners = "v -20 -20 0\nv 20 -20 0\nv 20 20 0\nv -20 20 0.002\n"
    (tmp_path / "floor.obj").write_text(f"{corners}f 1 2 3\nf 1 3 4\n")
    (tmp_path / "scene.xml").write_text(
        """<scene version="2.1.0">
        <bsdf type="itu-radio-material" id="floor"><string name="type" value="metal"/></bsdf>
        <shape type="obj" id="mesh"><string name="filename" value="floor.obj"/>
        <boolean name="face_normals" value="true"/><ref id="floor" name="bsdf"/></shape></scene>"""
    )
    engine = SionnaEngine(SceneSettings(file=tmp_path / "scene.xml"), SPECULAR, 3.5e9)
    users = np.array([[6.0, -3.0, 1.5], [-4.0, 7.0, 1.5], [15.0, 2.0, 0.02]])
    for paths in engine.trace((0.0, 1.0, 2.0), users, 0 * users):
        assert paths.kind.tolist() == [Kind.DIRECT, Kind.REFLECTED]
    assert "Deterministic" in type(engine._solver._candidate_generator).__name__


def test_a_file_that_is_no_scene_is_refused(tmp_path):
    (tmp_path / "scene.xml").write_text("<scene")
    with pytest.raises(PilotfixError, match="cannot use this scene"):
        SionnaEngine(SceneSettings(file=tmp_path / "scene.xml"), SPECULAR, 3.5e9)


def test_a_useless_llvm_gets_a_message_and_not_an_abort(tmp_path):
    (tmp_path / "libLLVM.so").write_text("not a library")
    code = "from pilotfix.sim.tracing.sionna import import_sionna; import_sionna()"
    environment = os.environ | {
        "DRJIT_LIBLLVM_PATH": str(tmp_path / "libLLVM.so"),
        "CUDA_VISIBLE_DEVICES": "",
    }
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 1
    assert b"PilotfixError" in done.stderr
    assert b"Install LLVM 19" in done.stderr


def test_a_roof_with_a_notch_is_covered_exactly_once():
    corners = (0, 0), (5, 0), (10, 0), (10, 8), (7, 8), (7, 3), (3, 3), (3, 8), (0, 8)
    scene = SceneSettings(buildings=[Outline(outline_m=corners, height_m=4)], ground="none")
    roof = np.array([t for t in surfaces(scene)["concrete"] if (t[:, 2] == 4).all()])
    areas = np.linalg.norm(np.cross(roof[:, 1] - roof[:, 0], roof[:, 2] - roof[:, 0]), axis=1) / 2
    assert areas.sum() == pytest.approx(60)
