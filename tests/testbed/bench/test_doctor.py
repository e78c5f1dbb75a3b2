"""`pilotfix doctor` on an emulated FMComms5 whose third channel is spoilt in known ways."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.session import load_session, parse_session, save_session
from pilotfix.sim.world.world import SimulatedRadio
from pilotfix.testbed.bench.doctor import examine
from tests.radio.support import RATE, WAVEFORM, emulated, lockstep_feed, require_iio, write_sigmf
from tests.support import run_pilotfix

SUBCARRIERS, POWER_DBM, RANGE_M, SKEW_PPM, AZIMUTH = 120, -30, 10.0, 7, math.radians(10)


def session_for(folder, radio, power_dbm=POWER_DBM):
    place = [RANGE_M * math.cos(AZIMUTH), RANGE_M * math.sin(AZIMUTH), 2]
    content = {
        "waveform": WAVEFORM,
        "users": {
            "lamp": {"pilot": {"kind": "contiguous", "count": SUBCARRIERS}, "position_m": place}
        },
        "nodes": {"an0": {"position_m": [0, 0, 2], "radio": radio}},
        "simulation": {
            "scene": "free-space",
            "array": {"shape": "line", "columns": 4, "element": "dipole"},
            "front_end": {"full_scale_dbm": -62},
            "users": {"lamp": {"power_dbm": power_dbm, "clock": {"skew_ppm": SKEW_PPM}}},
        },
    }
    save_session(parse_session(content, folder), folder / "session.yaml")
    return load_session(folder / "session.yaml")


class Spoilt(SimulatedRadio):
    def samples(self, index, count):
        clean = super().samples(index, count) @ [1, 1j]
        clean[:, 2] = self.spoil(clean[:, 2], np.random.default_rng(index))
        return np.stack([clean.real, clean.imag], axis=-1).astype(np.float32)


def examined(folder, spoil=lambda samples, random: samples, power_dbm=POWER_DBM):
    source = Spoilt(session_for(folder, None, power_dbm), "an0")
    source.spoil, channels = spoil, [0, 1, 3, 2]
    with emulated(feed=lockstep_feed(source), channels=channels) as server:
        radio = {"driver": "iio", "uri": server.uri, "board": "fmcomms5", "gain_db": 30}
        return examine(session_for(folder, radio | {"channels": channels}), "an0", 0.09)


def test_a_sound_radio_shows_the_link_budget_and_the_arrays_phases(tmp_path):
    found = examined(tmp_path)
    assert found.problems == []
    noise_dbm_per_hz = -174 + 5
    loss_db = 20 * math.log10(4 * math.pi * RANGE_M * WAVEFORM["carrier_hz"] / 299_792_458)
    received_dbm = POWER_DBM + 2 * 2.15 - loss_db
    lamp = found.pilots["lamp"]
    snr_db = received_dbm - noise_dbm_per_hz - 10 * math.log10(SUBCARRIERS * 15e3)
    np.testing.assert_allclose(lamp.snr_db, snr_db, atol=0.7)
    level_mw = 10 ** (noise_dbm_per_hz / 10) * RATE + 10 ** (received_dbm / 10) * 274 / 38400
    np.testing.assert_allclose(found.levels.level_dbfs, 10 * math.log10(level_mw) + 62, atol=0.5)
    np.testing.assert_allclose(abs(np.diff(lamp.phase_deg)), 180 * math.sin(AZIMUTH), atol=3)
    np.testing.assert_allclose(lamp.delay_samples, 0, atol=0.07)
    assert lamp.offset_ppm == pytest.approx(SKEW_PPM, abs=0.3)
    assert lamp.count >= 8
    assert lamp.coherence.min() > 0.99


def noise_only(samples, random):
    return np.median(abs(samples)) * 0.85 * (random.normal(size=(len(samples), 2)) @ [1, 1j])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda samples, random: 0 * samples + 5, "is dead"),
        (lambda samples, random: 20 * samples, "clips"),
        (lambda samples, random: samples / 6, "dB less noise"),
        (noise_only, "Check its antenna"),
        (lambda samples, random: samples * np.exp(7j * random.random()), "not hold its phase"),
        (lambda samples, random: np.roll(samples, 1), "out of step by 1.0 samples"),
    ],
)
def test_the_spoilt_channel_is_named_with_its_fault(tmp_path, spoil, message):
    (problem,) = examined(tmp_path, spoil).problems
    assert problem.startswith("Port 2 (channel 3) ")
    assert message in problem


def test_silence_is_a_problem(tmp_path):
    (problem,) = examined(tmp_path, power_dbm=-150).problems
    assert problem.startswith("No pilot was found")


def test_a_radio_that_gives_nothing_is_not_waited_for(tmp_path):
    with emulated() as server, pytest.raises(PilotfixError, match="No samples are coming"):
        server.board.feed.stall(math.inf)
        radio = {"driver": "iio", "uri": server.uri, "board": "fmcomms5", "gain_db": 30}
        examine(session_for(tmp_path, radio | {"channels": [0]}), "an0")


def test_the_command_prints_a_row_for_each_port_and_fails_on_a_problem(tmp_path):
    sound = run_pilotfix("doctor", session_for(tmp_path, {"driver": "sim"}).path)
    assert (sound.returncode, sound.stdout.splitlines()[-1]) == (0, "  No problem found.")
    assert [line.split()[0] for line in sound.stdout.splitlines()[-7:-2]] == ["port", *"0123"]
    write_sigmf(tmp_path / "a", np.zeros((999, 2, 2), np.int16))
    dead = run_pilotfix("doctor", session_for(tmp_path, {"driver": "sigmf", "path": "a"}).path)
    assert dead.returncode == 1
    assert "Problem: Port 1 (channel 1) is dead" in dead.stdout


def test_a_binding_that_does_not_fit_its_library_is_named_with_both_versions(tmp_path):
    require_iio()
    assert "pylibiio 0.25, libiio 0." in run_pilotfix("doctor").stdout
    # pylibiio 1.0 fails in this way against libiio 0.x.
    (tmp_path / "iio.py").write_text("raise FileNotFoundError('libiio 1.x is needed')")
    search_path = os.pathsep.join([str(tmp_path), *sys.path])
    done = subprocess.run(
        [sys.executable, "-m", "pilotfix", "doctor"],
        env=os.environ | {"PYTHONPATH": search_path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "libiio is 0." in done.stdout
    assert "pip install 'pilotfix[iio]'" in done.stdout
