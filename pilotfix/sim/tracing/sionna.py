"""Sionna RT as an engine, for any 3D scene."""

import ctypes.util
import importlib.util
import math
import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pilotfix.core.arrays import Floats
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import SPEED_OF_LIGHT, direction_angles, spherical_basis
from pilotfix.core.records import Vector
from pilotfix.session.sections.scene import Material, SceneSettings
from pilotfix.session.sections.simulation import TracingSettings
from pilotfix.sim.paths import Kind, Paths
from pilotfix.sim.tracing import UPRIGHT, Axes
from pilotfix.sim.tracing.meshes import surfaces

_PLACE = "simulation.tracing.engine"
_LLVM = "DRJIT_LIBLLVM_PATH"
# Dr.Jit aborts the whole process when its LLVM will not do, so another process tries first.
_TRIAL = """
import sionna.rt as rt
scene = rt.load_scene(rt.scene.simple_reflector)
scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
scene.rx_array = scene.tx_array
scene.add([rt.Transmitter("a", [-1.0, 0.0, 1.0]), rt.Receiver("b", [1.0, 0.0, 1.0])])
rt.PathSolver()(scene, max_depth=1, samples_per_src=100).tau.numpy()
"""
_SAME_IMAGE_M = 0.03  # Sionna allows an image 1 cm at each reflection
_THICKNESS_M = 10.0  # Sionna's walls are slabs; this one reflects as a half-space does


@cache
def import_sionna() -> Any:
    """The `sionna.rt` module, once it is known to work."""
    if importlib.util.find_spec("sionna") is None:
        cure = "Install it with: pip install 'pilotfix[sionna]'."
        raise PilotfixError(_PLACE, "Sionna RT is not installed.", cure)
    if _LLVM not in os.environ and (library := _newest_llvm()):
        os.environ[_LLVM] = library
    trial = subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True, text=True)
    if trial.returncode:
        lines = trial.stderr.strip().splitlines()
        said = [line for line in lines if "error" in line.lower()][-1:] or lines or ["nothing"]
        raise PilotfixError(
            _PLACE,
            f"Sionna RT does not run with {os.environ.get(_LLVM, 'no LLVM library')}. "
            f"It said: {said[0][:200].rstrip('.')}.",
            f"Install LLVM 19 or later (Debian: apt install libllvm19), and set {_LLVM} to its "
            "library, such as /usr/lib/x86_64-linux-gnu/libLLVM-19.so.",
        )
    return importlib.import_module("sionna.rt")


def _newest_llvm() -> str | None:
    """Dr.Jit's own search can settle on an old LLVM that another package brought along."""
    found = {
        int(version[0]): str(path)
        for path in Path("/usr/lib").glob("*-linux-gnu/libLLVM*.so*")
        if (version := re.search(r"\d\d", path.name))
    }
    return found[max(found)] if found else ctypes.util.find_library("LLVM")


class SionnaEngine:
    """Direct, reflected and diffracted paths; through the walls of a scene file as well.

    The node is Sionna's one transmitter and every place of a user is a receiver, which by
    reciprocity gives the same paths from one launch of rays.
    """

    def __init__(
        self, scene: SceneSettings, settings: TracingSettings, carrier_hz: float, seed: int = 0
    ) -> None:
        self._rt = rt = import_sionna()
        self._settings, self._carrier_hz = settings, carrier_hz
        try:
            self._scene = _load(rt, scene.resolved())
            self._scene.frequency = carrier_hz
        except (RuntimeError, ValueError, SyntaxError) as error:
            raise PilotfixError(
                scene.file or "simulation.scene",
                f"Sionna RT cannot use this scene: {' '.join(str(error).split())[:300]}.",
                "Give a Mitsuba XML file with radio materials that cover the carrier.",
            ) from None
        one = {"num_rows": 1, "num_cols": 1}
        self._scene.tx_array = rt.PlanarArray(**one, pattern="iso", polarization="VH")
        self._scene.rx_array = rt.PlanarArray(**one, pattern="hw_dipole", polarization="V")
        self._solver = rt.PathSolver(deterministic=True)
        self._options = {
            "max_depth": settings.reflections,
            "samples_per_src": settings.rays,
            "refraction": scene.file is not None,
            "diffraction": settings.diffraction,
            "diffraction_lit_region": False,
            "seed": seed % 2**31,
        }

    def trace(
        self, node_m: Vector, users_m: Floats, velocities_m_s: Floats, dipole: Axes = UPRIGHT
    ) -> list[Paths]:
        rt, scene = self._rt, self._scene
        for name in [*scene.transmitters, *scene.receivers]:
            scene.remove(name)
        yaw, pitch = direction_angles(np.broadcast_to(dipole, users_m.shape))
        scene.add(rt.Transmitter("node", [float(x) for x in node_m]))
        for number, place in enumerate(users_m.astype(float).tolist()):
            turned = [float(yaw[number]), float(pitch[number]), 0.0]
            scene.add(rt.Receiver(f"user-{number}", place, orientation=turned))
        found = self._solver(scene, **self._options)

        valid = found.valid.numpy()[:, 0]
        if not valid.size:
            return [Paths.of([], [])] * len(users_m)
        delay, azimuth, coelevation, leaving_phi, leaving_theta = (
            tensor.numpy()[:, 0].astype(float)
            for tensor in (found.tau, found.phi_t, found.theta_t, found.phi_r, found.theta_r)
        )
        real, imaginary = (part.numpy()[:, 0, 0].swapaxes(1, 2) for part in found.a)
        field = (real + 1j * imaginary) * np.exp(-1j * math.tau * self._carrier_hz * delay)[
            ..., None
        ]
        leaving = spherical_basis(leaving_phi, leaving_theta)[0]
        doppler = (
            np.einsum("upk,uk->up", leaving, velocities_m_s) * self._carrier_hz / SPEED_OF_LIGHT
        )
        met = found.interactions.numpy()[:, :, 0]
        kind = np.select(
            [(met == rt.InteractionType.DIFFRACTION).any(axis=0), (met != 0).any(axis=0)],
            [Kind.DIFFRACTED, Kind.REFLECTED],
            Kind.DIRECT,
        )
        columns = delay, azimuth, coelevation, field, doppler, kind, leaving
        return [
            self._strong(Paths(*(column[user][valid[user]] for column in columns)))
            for user in range(len(users_m))
        ]

    def _strong(self, paths: Paths) -> Paths:
        weakest = paths.power.max(initial=0) * 10 ** (-self._settings.dynamic_range_db / 10)
        paths = paths[(paths.power >= weakest) | (paths.kind == Kind.DIRECT)]
        return _distinct(paths[np.argsort(paths.delay_s)])


def _distinct(paths: Paths) -> Paths:
    """Sionna finds a reflection once for each triangle that is almost in the mirror's plane.

    Such copies have the same image of the sender and of the receiver.
    """
    length_m = SPEED_OF_LIGHT * paths.delay_s[:, None]
    arriving = spherical_basis(paths.azimuth, paths.coelevation)[0]
    images = np.hstack([length_m * arriving, length_m * paths.leaving])
    pairs = KDTree(images).query_pairs(_SAME_IMAGE_M, output_type="ndarray")
    copies = pairs[(paths.kind[pairs] == Kind.REFLECTED).all(axis=1), 1]
    return paths[~np.isin(np.arange(len(paths)), copies)]


def _load(rt: Any, scene: SceneSettings) -> Any:
    if scene.file:
        scene.file.stat()  # a missing file gets the usual message
        return rt.load_scene(str(scene.file))
    loaded = rt.load_scene()
    if objects := [_object(rt, *surface) for surface in surfaces(scene).items()]:
        loaded.edit(add=objects)
    return loaded


def _object(rt: Any, material: Material, triangles: Floats) -> Any:
    import mitsuba

    vertices, faces = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
    mesh = mitsuba.Mesh(material, len(vertices), len(triangles))
    parameters = mitsuba.traverse(mesh)
    parameters["vertex_positions"] = mitsuba.Float(vertices.astype(np.float32).ravel())
    parameters["faces"] = mitsuba.UInt32(faces.astype(np.uint32).ravel())
    parameters.update()
    itu_name = "medium_dry_ground" if material == "soil" else material
    made_of = rt.ITURadioMaterial(f"{material}-slab", itu_name, _THICKNESS_M)
    return rt.SceneObject(mesh, name=material, radio_material=made_of)
