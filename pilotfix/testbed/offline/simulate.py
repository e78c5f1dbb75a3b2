"""From a session's simulated world to a folder that replays as it stands."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from pilotfix.calibration.array_file import save_array
from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.fit.fitting import fit
from pilotfix.calibration.ideal import ideal_array
from pilotfix.calibration.scans.scan import Scan
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.files.names import file_name
from pilotfix.files.output import claim_outputs, staged
from pilotfix.radio.recordings.sigmf_writer import SigmfWriter
from pilotfix.session import Session, load_session
from pilotfix.session.sections.radios import SimSettings
from pilotfix.session.sections.simulation import ArraySettings
from pilotfix.sim.hardware.equipment import build_array, designed_array
from pilotfix.sim.tracing.saved import PathRecorder
from pilotfix.sim.world.truth import TRUTH_FILES, write_truth
from pilotfix.sim.world.world import SimulatedRadio, World
from pilotfix.testbed.offline.bundle import SESSION, write_session
from pilotfix.testbed.templates import TAKEN_CURE, copy_template

PATHS = "paths.npz"
_STREAM_BLOCK = 1 << 16  # samples


@dataclass(frozen=True)
class Recording:
    """What `simulate` wrote."""

    session: Path
    duration_s: float
    size_bytes: int
    nodes: int
    silent_nodes: list[str]  # which no pilot reached
    is_surveyed: bool = True

    def __str__(self) -> str:
        lines = [
            f"Simulated {self.duration_s:.1f} s at {self.nodes} node{'s' * (self.nodes > 1)}: "
            f"{self.size_bytes / 1e6:.1f} MB of samples."
        ]
        if self.silent_nodes:
            lines.append(f"No pilot reaches {', '.join(self.silent_nodes)}.")
        command = "replay" if self.is_surveyed else "calibrate walk"
        return "\n".join([*lines, f"Next: pilotfix {command} {self.session} --out DIR"])


def simulate(
    session: Session,
    out: Path,
    force: bool = False,
    *,
    unbroken: bool = False,
    save_paths: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> Recording:
    """Record every node, whatever its radio."""
    world = World(session)
    recorder = PathRecorder(world.engine, world.waveform.carrier_hz)
    if save_paths:
        world.engine = recorder
    recordings = {node: file_name("{}.sigmf-meta", node) for node in session.nodes}
    if session.path and (out / SESSION).exists() and session.path.samefile(out / SESSION):
        raise PilotfixError(out, "this folder holds the session file.", "Choose another --out.")
    names = [SESSION, *TRUTH_FILES, *[PATHS] * save_paths, *recordings.values()]
    names += [path.name for path in array_files(world, out).values()]
    with staged(out, names, force) as stage:
        if unbroken:
            _check_room(world, out)
        arrays = array_files(world, stage)
        write_arrays(world, arrays)
        silent = []
        for number, (node, name) in enumerate(recordings.items()):
            radio = SimulatedRadio(world, node, _STREAM_BLOCK if unbroken else None)
            with SigmfWriter(stage / name, radio.info, force, must_be_whole=True) as writer:
                for block in radio.blocks():
                    writer.write(block)
                    progress((number + radio.share_done) / len(recordings))
                if not writer.samples:  # a recording cannot be empty, so it gets a little noise
                    silent.append(node)
                    writer.write(next(SimulatedRadio(world, node, 1024).blocks()))
        write_truth(world, stage)
        if save_paths:
            recorder.save(stage / PATHS)

        nodes = {
            name: node.model_copy(update={"array": arrays[name], "calibration": None})
            for name, node in session.nodes.items()
        }
        radios = {node: {"driver": "sigmf", "path": name} for node, name in recordings.items()}
        write_session(session.model_copy(update={"nodes": nodes}), stage, radios)
        size = sum(path.stat().st_size for path in stage.glob("*.sigmf-data"))
    return Recording(
        out / SESSION, world.duration_s, size, len(nodes), silent, not session.unsurveyed
    )


def _check_room(world: World, out: Path) -> None:
    ports = sum(build_array(world.array(node)).ports for node in world.session.nodes)
    size = 4 * ports * world.waveform.sample_rate_hz * world.duration_s
    if size > (free := shutil.disk_usage(out).free):
        raise PilotfixError(
            out,
            f"unbroken recordings would take {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free.",
            "Shorten simulation.duration_s, or leave out --unbroken.",
        )


def array_files(world: World, folder: Path) -> dict[str, Path]:
    """One file for each different array."""
    files: dict[ArraySettings, Path] = {}
    for node in world.session.nodes:
        name = file_name("array-{}.npz", node) if files else "array.npz"
        files.setdefault(_as_known(world.array(node)), folder / name)
    return {node: files[_as_known(world.array(node))] for node in world.session.nodes}


def _as_known(settings: ArraySettings) -> ArraySettings:
    """Arrays that were not scanned have one file, whatever their errors."""
    return settings if settings.scanned else settings.model_copy(update={"seed": 0})


def write_arrays(world: World, files: dict[str, Path]) -> None:
    """Write each node's array to its file, once for each file."""
    for path, node in {path: node for node, path in files.items()}.items():
        save_array(fitted_array(world.array(node), world.waveform.carrier_hz), path)


@lru_cache(maxsize=32)
def fitted_array(settings: ArraySettings, carrier_hz: float) -> Eadf:
    """What a receiver may know of a simulated array: an EADF fitted to a noisy chamber scan.

    Without a scan, it knows only where the elements were meant to be.
    """
    if not settings.scanned:
        positions_m = designed_array(settings).positions * SPEED_OF_LIGHT / carrier_hz
        return ideal_array(positions_m, carrier_hz)
    model = build_array(settings)
    # Four angles to the fastest turn of phase that an element at the array's edge makes.
    radius = float(np.linalg.norm(model.positions, axis=1).max())
    azimuth, coelevation, values = model.scan(min(5.0, 14 / max(radius, 1)), seed=settings.seed)
    phi, theta = np.tile(np.degrees([azimuth, coelevation]), 2)
    polarization = np.repeat([0, 1], len(azimuth))
    rows = np.concatenate([values[..., 0], values[..., 1]])
    return fit(Scan.from_degrees(phi, theta, polarization, rows, carrier_hz)).array


def init(template: str, folder: Path, force: bool = False) -> Session:
    """Copy a template, and make the array files of its simulated radios."""
    with staged(folder, [SESSION], force, TAKEN_CURE) as stage:
        session = load_session(copy_template(template, stage, force))
        wanted = {
            name: node.array
            for name, node in session.nodes.items()
            if node.array and isinstance(node.radio, SimSettings)
        }
        claim_outputs(wanted.values(), force, TAKEN_CURE)
        if wanted:
            write_arrays(World(session), wanted)
    return load_session(folder / SESSION)
