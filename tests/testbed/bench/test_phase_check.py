"""`doctor`'s figures for carrier phase, against oscillators of known noise."""

import math

import numpy as np
import pytest

from pilotfix.session import load_session, parse_session
from pilotfix.sim.emulator import Air
from pilotfix.testbed.bench.emulate import Emulation
from pilotfix.testbed.bench.phase_check import compare_phases
from tests.radio.support import CARRIER, WAVEFORM, require_iio

PERIOD_S = WAVEFORM["period_s"]


def two_nodes(folder, node, clocks="free-running", seed=0, radio=None):
    """The beacon's own crystal is poor, and must not count."""
    pilot, radio = {"kind": "contiguous", "count": 90, "offset": 9}, radio or {"driver": "sim"}
    steady = {"clock": {"skew_ppm": 0, "skew_walk_ppm": 0}}
    content = {
        "waveform": WAVEFORM | {"fft_size": 128},
        "users": {"beacon": {"pilot": pilot, "position_m": [7, 3, 2]}},
        "nodes": {
            "an0": {"position_m": [0, 0, 2], "radio": radio},
            "an1": {"position_m": [1, 9, 2], "radio": radio},
        },
        "fusion": {"clocks": clocks},
        "simulation": {
            "seed": seed,
            "scene": "free-space",
            "array": {"shape": "circle", "columns": 4},
            "nodes": {"an0": steady, "an1": steady | node},
            "users": {"beacon": {"power_dbm": -5, "clock": {"skew_ppm": 17, "skew_walk_ppm": 1}}},
        },
    }
    return parse_session(content, folder)


def checked(session, duration_s=0.5):
    return compare_phases(session, ["an0", "an1"], duration_s)


def test_jitter_is_that_of_the_nodes_oscillator(tmp_path):
    """A phase that walks by σ in a period has second differences of √2 σ."""
    node = {"clock": {"skew_ppm": -1.3, "skew_walk_ppm": 0, "offset_walk_ns": 0.15}}
    found = [checked(two_nodes(tmp_path, node, seed=seed)) for seed in range(6)]
    expected_deg = 360 * CARRIER * 0.15e-9 * math.sqrt(2 * PERIOD_S)
    jitters = [each.nodes["an1"].jitter_deg for each in found]
    assert np.sqrt(np.mean(np.square(jitters))) == pytest.approx(expected_deg, rel=0.15)
    assert found[0].nodes["an1"].offset_hz == pytest.approx(1.3e-6 * CARRIER, rel=0.02)
    assert all(str(each).endswith("Steady enough.") for each in found)


@pytest.mark.parametrize(
    ("node", "clocks", "verdict"),
    [
        ({}, "phase-locked", "Steady enough"),
        ({"clock": {"skew_ppm": 0.013}}, "phase-locked", "It drifts"),
        ({"clock": {"offset_walk_ns": 1}}, "free-running", "Too unsteady"),
        ({"front_end": {"retunes": [{"time_s": 0.2}]}}, "phase-locked", "Steady enough"),
    ],
)
def test_the_verdict_names_what_spoils_the_phase(tmp_path, node, clocks, verdict):
    assert verdict in str(checked(two_nodes(tmp_path, node, clocks)))


@pytest.mark.parametrize(
    ("settings", "verdict"), [({}, "Steady enough"), ({"snapshot_s": 0.015}, "unbroken stream")]
)
def test_boards_are_heard_together(tmp_path, settings, verdict):
    require_iio()
    radio = {"driver": "iio", "uri": "usb:9.9.9", "board": "fmcomms5", "gain_db": 30}
    radio |= {"channels": [0, 1, 2, 3]} | settings
    session = two_nodes(tmp_path, {"clock": {"skew_ppm": 2.1}}, radio=radio)
    with Emulation(session, Air(lockstep=True, speed=math.inf)) as emulation:
        assert verdict in str(checked(load_session(emulation.write_session(tmp_path)), 0.15))
