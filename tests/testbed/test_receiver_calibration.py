"""Channels are made in closed form here; test_turntable.py goes through IQ and a radio."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pilotfix.calibration.fit.fitting import fit
from pilotfix.calibration.receiver.response import load_response, save_response
from pilotfix.calibration.receiver.running import ReceiverCalibration
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import array_to_world, direction_angles, spherical_basis
from pilotfix.core.records import Measurement
from pilotfix.radio.protocol import RadioInfo
from pilotfix.session import parse_session
from pilotfix.session.pilot_loading import load_pilot
from pilotfix.testbed.bearing_errors import BearingErrors
from tests.calibration.support import SPHERE, Dipoles, grid, noise, scan_of

SPACING, BEACON, ORIENTATION = 30e3, np.array([3.0, -4, 1]), [70, 20, -35]
INFO = RadioInfo(name="radio", ports=4, sample_rate_hz=512 * SPACING, gain_db=30)
MODEL = Dipoles(4)


@pytest.fixture(scope="module")
def array():
    return fit(scan_of(MODEL, SPHERE, (0, 1), sigma=0)).array


def session_with(folder, **calibration):
    pilot = {"kind": "sparse", "count": 81, "offset": 2}
    content = {
        "waveform": {
            "carrier_hz": 3.5e9,
            "subcarrier_spacing_hz": SPACING,
            "fft_size": 512,
            "cyclic_prefix": 36,
        },
        "users": {
            "rover": {"pilot": pilot | {"offset": 0}},
            "post": {"pilot": pilot, "position_m": BEACON.tolist()},
        },
        "nodes": {
            "an0": {
                "position_m": [0, 0, 0],
                "orientation_deg": ORIENTATION,
                "calibration": calibration,
            }
        },
    }
    return parse_session(content, folder)


class Bench:
    """A receiver whose chains the test can change, and a reference with a free clock."""

    def __init__(self, folder, array=None, sigma=0.05, info=INFO, **settings):
        session = session_with(folder, **settings)
        self.calibration = ReceiverCalibration(session, "an0", info, array)
        self.subcarriers = load_pilot(session, "post").subcarriers
        self.hz, self.sigma, self.count = self.subcarriers * SPACING, sigma, 0
        self.chains = np.array([1, 0.8j, -1.3, 0.6 - 0.7j])[:, None] * self.delay([0, 9, -21, 4])
        self.air = np.ones((4, 1))
        if array:
            to_world = array_to_world(ORIENTATION)
            upright = spherical_basis(*direction_angles(BEACON))[1] @ to_world
            phases = np.exp(2j * np.pi * MODEL.positions @ (BEACON @ to_world) / np.sqrt(26))
            self.air = ((MODEL.axes @ upright * phases) @ MODEL.mixing)[:, None]

    def delay(self, nanoseconds):
        return np.exp(-2j * np.pi * np.outer(nanoseconds, self.hz) * 1e-9)

    def send(self, pilots=1, user="post"):
        events = []
        for self.count in range(self.count + 1, self.count + 1 + pilots):  # noqa: B020
            phase, late = np.random.default_rng(self.count).uniform(0, [7, 3000])
            values = self.chains * self.air * np.exp(1j * phase) * self.delay([late])
            values = values + self.sigma * noise(values.shape, self.count)
            estimate = SimpleNamespace(
                values=values,
                subcarriers=np.rint(self.hz / SPACING).astype(int),
                frequency_offset_hz=None,
                noise=self.sigma**2,
                host_time_ns=self.count * 10**8,
            )
            events += self.calibration.feed(user, estimate)
        self.texts = " ".join(event.text for event in events)
        return [event.kind for event in events]

    def error(self):
        """The largest relative error of any port against port 0, on any subcarrier."""
        left = self.chains / self.calibration.response.at(self.subcarriers)
        return abs(left / left[0] - 1).max()


def test_a_splitter_gives_gain_phase_delay_and_frequency_response(tmp_path):
    bench = Bench(tmp_path, sigma=0.02, splitter="post")
    roll_off = 1 - 0.3 * (bench.hz / 6e6) ** 4
    bench.chains = bench.chains * roll_off * (1 + 0.1 * bench.delay([0, 90, -60, 120]))
    assert bench.send(9) == []
    assert bench.calibration.response_for("rover") is None
    assert bench.send() == ["calibrated"]
    assert bench.error() < 0.025
    level = abs(bench.calibration.response_for("rover").at(bench.subcarriers)[0]) / roll_off
    assert np.ptp(level) < 0.02 * level.mean()
    assert bench.calibration.response_for("post") is None  # it comes by cable, from no direction


def test_a_beacon_calibrates_a_tilted_dual_polarised_array(tmp_path, array):
    bench = Bench(tmp_path, array, sigma=0.02, beacon="post")
    assert bench.send(10) == ["calibrated"]
    assert bench.error() < 0.015


def test_a_beacons_echo_is_reported_and_not_taken_for_the_receiver(tmp_path, array):
    bench = Bench(tmp_path, array, sigma=0.02, beacon="post")
    bench.air = bench.air * (1 + 0.4 * noise((4, 1), 0) * bench.delay([900]))
    assert bench.send(40) == ["calibrated", "echoes"]
    assert bench.error() < 0.06


def test_a_beacons_echo_blurs_a_flat_arrays_elevations_most_near_the_horizon(tmp_path):
    flat = Dipoles(4, upright=True)
    flat.positions[:, 2] = 0
    array = fit(scan_of(flat, SPHERE, sigma=0)).array
    bench = Bench(tmp_path, array, sigma=0.02, beacon="post")
    bench.air = bench.air * (1 + 0.2 * noise((4, 1), 0))
    bench.send(10)
    seen = Measurement(time_ps=0, node="an0", user="rover", sigma_array_coelevation=0.01)
    errors, shift = BearingErrors(array, "post"), bench.calibration.sigma_shift
    low, steep = (
        errors.widened(replace(seen, array_coelevation=angle), shift).sigma_array_coelevation
        for angle in np.radians([100, 160])
    )
    assert low > 2 * steep > 0.04


@pytest.mark.parametrize("sigma", [0.0, 0.7])
def test_noise_alone_raises_no_alarm(tmp_path, sigma):
    bench = Bench(tmp_path, sigma=sigma, splitter="post")
    assert bench.send(300) == ["calibrated"]
    assert bench.calibration.age_s == 0


@pytest.mark.parametrize("slip_ns", [0, 65])
def test_a_jump_withholds_measurements_until_it_is_corrected(tmp_path, array, slip_ns):
    bench = Bench(tmp_path, array, sigma=0.01, beacon="post")
    bench.send(14)
    bench.chains[2:] *= np.exp(2j) * bench.delay([slip_ns])
    for _ in range(2):
        assert bench.send() == []
        assert bench.calibration.response_for("rover") is None
    assert bench.send() == ["phase-jump"]
    assert "ports 2 (+11" in bench.texts
    assert bench.error() < 0.02
    assert bench.send(30) == []
    assert bench.calibration.response_for("rover") is not None


def test_a_retuned_radio_measures_nothing_until_the_reference_is_heard(tmp_path):
    bench = Bench(tmp_path, splitter="post")
    bench.send(14)
    bench.calibration.doubt()
    assert bench.send(200, "rover") == ["not-calibrated"]
    assert bench.calibration.response_for("rover") is None
    assert bench.send() == []
    assert bench.calibration.response_for("rover") is not None


def test_drift_is_followed_and_reported(tmp_path):
    bench, kinds = Bench(tmp_path, splitter="post"), []
    for _ in range(400):
        bench.chains[1] *= np.exp(1j * np.radians(0.05))
        kinds += bench.send()
    assert kinds == ["calibrated", "drift", "drift", "drift"]
    assert bench.error() < np.radians(3)  # of 20°


def test_a_blocked_beacon_leaves_the_calibration_alone(tmp_path, array):
    bench = Bench(tmp_path, array, sigma=0.02, beacon="post")
    bench.send(10)
    response, clear = bench.calibration.response, bench.air
    bench.air = 0.2 * clear + 0.3 * noise((4, 1), 1) * bench.delay([150])
    assert bench.send(50) == ["reference-changed"]
    assert bench.calibration.response_for("rover") is response
    assert bench.calibration.age_s == pytest.approx(5)
    bench.air = clear
    assert bench.send() == ["reference-back"]


def test_what_keeps_a_node_from_calibrating_is_named(tmp_path):
    bench = Bench(tmp_path, splitter="post")
    assert bench.send(200, "rover") == ["not-calibrated"]
    assert "until post is heard" in bench.texts
    bench.chains[3] *= 1e-3
    assert bench.send(40) == ["not-calibrated"]
    assert "too weak at port 3" in bench.texts

    bench, kinds = Bench(tmp_path, splitter="post"), []
    for _ in range(60):
        bench.chains[2:] *= np.exp(1j)
        kinds += bench.send()
    assert kinds == ["not-calibrated"]
    assert bench.calibration.response is None


@pytest.fixture
def stored(tmp_path):
    bench = Bench(tmp_path, sigma=0.01, splitter="post")
    bench.chains = bench.chains * (1 + 0.2 * bench.delay([0, 90, -60, 120]))
    bench.send(10)
    save_response(bench.calibration.response, tmp_path / "rx.npz")
    return bench


def test_a_stored_shape_is_kept_when_a_beacon_renews_the_phases(tmp_path, array, stored):
    np.testing.assert_equal(
        vars(load_response(tmp_path / "rx.npz")), vars(stored.calibration.response)
    )
    bench = Bench(tmp_path, array, sigma=0.01, file="rx.npz", beacon="post")
    bench.chains = stored.chains * np.array([1, 1, 1j, 1j])[:, None]
    assert bench.calibration.response is None  # the file is not trusted before it is checked
    bench.send(10)
    assert bench.error() < 0.02


def test_a_file_alone_is_used_with_a_warning_on_a_live_radio(tmp_path, stored):
    bench = Bench(tmp_path, info=replace(INFO, live=True), file="rx.npz")
    assert bench.send(30, "rover") == ["calibration-unchecked"]
    assert bench.calibration.response_for("rover") is not None
    assert bench.calibration.age_s == pytest.approx(2)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"gain_db": 31}, "gain"),
        ({"carrier_hz": 3.6e9}, "carrier"),
        ({"sample_rate_hz": 1e6}, "sample rate"),
    ],
)
def test_a_stale_file_is_refused(tmp_path, stored, change, name):
    response = stored.calibration.response
    save_response(replace(response, tuning=replace(response.tuning, **change)), tmp_path / "rx.npz")
    with pytest.raises(PilotfixError, match=f"stale: the {name} was"):
        Bench(tmp_path, file="rx.npz")


def test_a_beacon_that_cannot_serve_is_refused(tmp_path, array):
    deaf = replace(array, coefficients=array.coefficients * np.c_[[1, 1, 0, 1]][..., None, None])
    sector = fit(scan_of(MODEL, grid(np.arange(0, 90, 5)))).array
    for model, beacon, message in [
        (array, "rover", "not surveyed"),
        (array, "pots", "Did you mean post"),
        (sector, "post", "does not cover"),
        (deaf, "post", "null of port 2"),
    ]:
        with pytest.raises(PilotfixError, match=message):
            Bench(tmp_path, model, beacon=beacon)
