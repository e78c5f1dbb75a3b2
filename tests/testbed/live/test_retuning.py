"""A calibrated node whose radio comes back with other phases."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from pilotfix.files.logs import read_measurements
from pilotfix.session import load_session
from pilotfix.session.sections.calibration import CalibrationSettings
from pilotfix.sim.world.world import SimulatedRadio
from pilotfix.testbed.live.node import LiveNode, NodeOptions
from pilotfix.testbed.offline.replay import replay
from tests.testbed.live.support import RATE, simulated


def test_no_bearing_rests_on_the_calibration_from_before_a_restart(compiled, tmp_path):
    session = simulated(tmp_path, duration_s=3, backlog_s=5)
    source = SimulatedRadio(session, "an0", block_samples=round(0.01 * RATE))
    blocks = list(iter(source.read, None))
    signs = np.array([1, 1, -1, -1], np.int16)[:, None]
    turned = [replace(b, samples=b.samples * signs, epoch=1, tuning=1) for b in blocks[199:]]
    items = iter([*blocks[:199], *turned])
    radio = SimpleNamespace(info=source.info, read=lambda: next(items, None), close=lambda: None)
    changes = {"radio": None, "calibration": CalibrationSettings(beacon="beacon")}
    nodes, events = {"an0": session.nodes["an0"].model_copy(update=changes)}, []
    out = tmp_path / "out"
    listening = session.model_copy(update={"nodes": nodes})
    LiveNode(listening, "an0", out, NodeOptions(record="bursts"), events.append).run(radio)

    assert "phase-jump" in [event.kind for event in events]
    walker = [m for m in read_measurements(out / "logs/an0-001.csv") if m.user == "walker"]
    assert len({m.epoch for m in walker}) == 2
    azimuths = np.array([m.azimuth for m in walker], float)  # NaN where none fitted
    assert abs(np.degrees(np.diff(azimuths))).max() < 5

    replay(load_session(out / "session.yaml"), tmp_path / "again")
    again = read_measurements(tmp_path / "again/measurements.csv")
    np.testing.assert_allclose(
        [m.azimuth for m in again if m.user == "walker"], azimuths, atol=1e-3
    )
