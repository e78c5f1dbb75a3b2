"""A simulated yard whose samples and session can be spoilt."""

from dataclasses import replace

import numpy as np

from pilotfix.calibration.array_file import save_array
from pilotfix.core.records import Event
from pilotfix.session import load_session
from pilotfix.sim.world.world import SimulatedRadio, World
from pilotfix.testbed.offline.simulate import fitted_array
from pilotfix.testbed.pipeline import NodePipeline

RATE = 512 * 60e3
BLOCKS = 130  # 6.5 s
POSES = {"an0": ([-14, -9, 3.5], 37), "an1": ([15, -7, 3], 161), "an2": ([2, 16, 4], -74)}
ROUTE = [[-4, -3], [3, -1], [5, 5], [-3, 4]]


def content(array, duration_s, seed):
    nodes = {
        name: {"position_m": place, "orientation_deg": [yaw, 0, 0], "array": str(array)}
        for name, (place, yaw) in POSES.items()
    }
    pilot = {"kind": "sparse", "count": 70}
    wall = {"outline_m": [[-25, 22], [25, 22], [25, 23], [-25, 23]], "height_m": 6}
    return {
        "waveform": {
            "carrier_hz": 3.5e9,
            "subcarrier_spacing_hz": 60e3,
            "fft_size": 512,
            "cyclic_prefix": 36,
            "symbols": 2,
            "period_s": 0.1,
        },
        "users": {
            "walker": {"pilot": pilot, "height_m": 1.3, "motion": "pedestrian"},
            "beacon": {"pilot": pilot | {"offset": 2}, "position_m": [-6, 7, 2]},
        },
        "nodes": nodes,
        "fusion": {"clocks": "free-running"},
        "simulation": {
            "seed": seed,
            "duration_s": duration_s,
            "scene": {"buildings": [wall], "ground": "soil"},
            "tracing": {"reflections": 1, "diffraction": False, "scatterers_per_m2": 0},
            "array": {
                "shape": "circle",
                "spacing_wavelengths": 0.4,
                "element": "dipole",
                "coupling_db": -20,
                "gain_error_db": 0.5,
                "phase_error_deg": 120,
            },
            "front_end": {"full_scale_dbm": -47},
            "users": {
                "walker": {
                    "route": {"waypoints_m": ROUTE, "loop": True},
                    "clock": {"offset_s": 0, "skew_ppm": 3},
                },
                "beacon": {"clock": {"offset_s": 0.03, "skew_ppm": -2}},
            },
        },
    }


class Yard:
    def __init__(self, folder, duration_s, seed=0, changes=None):
        self.content = content(folder / "array.npz", duration_s, seed)
        self._changes = changes or {}
        self.world = World(self.session())
        self.array = fitted_array(self.world.array("an0"), 3.5e9)
        save_array(self.array, folder / "array.npz")
        self._recorded = {}

    def session(self, changes=None):
        return load_session(self.content, self._changes | (changes or {}))

    def recording(self, node):
        if node not in self._recorded:
            radio = SimulatedRadio(self.world, node)
            self._recorded[node] = radio.info, list(radio.blocks())
        return self._recorded[node]

    def measure(self, node, spoil=None, changes=None, blocks=None):
        """Measurements and events. `spoil(signal, index)` works on complex (samples, ports)."""
        info, recorded = self.recording(node)
        pipeline, results = NodePipeline(self.session(changes), node, info), []
        for block in recorded[:blocks]:
            results += pipeline.feed(spoilt(block, spoil) if spoil else block)
        results += [*pipeline.flush(), *pipeline.explain_silence()]
        events = [each for each in results if isinstance(each, Event)]
        return [each.measurement for each in results if not isinstance(each, Event)], events


def spoilt(block, spoil):
    signal = spoil(block.samples @ [1, 1j], block.index + np.arange(len(block.samples))[:, None])
    parts = np.stack([signal.real, signal.imag], axis=-1)
    return replace(block, samples=np.rint(parts).clip(-2048, 2047).astype(np.int16))


def merged(by_node, session):
    every = (each for node in session.nodes for each in by_node[node])
    return sorted(every, key=lambda each: each.order_ns)


def problems(records):
    """All that were raised, whether or not they still stand."""
    return [each for each in records if isinstance(each, Event) and each.severity == "problem"]
