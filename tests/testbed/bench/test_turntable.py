import math
import subprocess
import sys
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest
import yaml

from pilotfix.calibration.array_file import save_array
from pilotfix.calibration.fit.checking import check
from pilotfix.calibration.fit.fitting import fit
from pilotfix.calibration.ideal import ideal_array, parse_geometry
from pilotfix.calibration.receiver.response import ReceiverResponse, Tuning, save_response
from pilotfix.calibration.receiver.running import ReceiverCalibration
from pilotfix.calibration.scans.positioners import Stop
from pilotfix.calibration.scans.scan_file import read_scan
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import direction_angles, wrap_angle
from pilotfix.core.records import Event
from pilotfix.session import load_session
from pilotfix.sim.emulator import Air, EmulatedBoard, Feed, IiodServer
from pilotfix.sim.hardware.chamber import Chamber
from pilotfix.sim.world.world import SimulatedRadio, World
from pilotfix.testbed.bench.calibrate import scan_array
from pilotfix.testbed.bench.turntable import ScanPlan, Turntable
from pilotfix.testbed.pipeline import NodePipeline
from pilotfix.testbed.radios import open_radio
from tests.calibration.support import noise
from tests.radio.support import require_iio, wait_until

CARRIER = 2.45e9
ROVERS = {"north": [1.0, 9.0], "west": [-8.0, 0.7], "south": [3.0, -7.0]}
PLAN = ScanPlan(azimuths_deg=np.arange(-180, 180, 12), pilots=2, settle_s=0, revisit=10)


def make_session(folder, **node):
    """A ring of four dipoles with coupling and port errors, a beacon and three users."""
    users = {"post": {"position_m": [6, 2, 1.5]}} | {name: {"height_m": 1.5} for name in ROVERS}
    simulated = {"post": {}} | {n: {"route": {"waypoints_m": [at]}} for n, at in ROVERS.items()}
    for number, name in enumerate(users):
        users[name]["pilot"] = {"kind": "contiguous", "count": 120}
        clock = {"offset_s": 0.002 * number, "skew_ppm": 3 - 2 * number}
        simulated[name] |= {"power_dbm": 3, "clock": clock}
    array = {"shape": "circle", "spacing_wavelengths": 0.35, "coupling_db": -17, "seed": 4}
    content = {
        "waveform": {
            "carrier_hz": CARRIER,
            "subcarrier_spacing_hz": 15e3,
            "fft_size": 256,
            "cyclic_prefix": 18,
            "period_s": 0.01,
        },
        "users": users,
        "nodes": {"an0": {"position_m": [0, 0, 1.5], "orientation_deg": [25, 0, 0]} | node},
        "simulation": {
            "tracing": {"reflections": 0, "scatterers_per_m2": 0},
            "array": array | {"gain_error_db": 1, "phase_error_deg": 15},
            "users": simulated,
        },
    }
    (folder / "session.yaml").write_text(yaml.safe_dump(content))
    return load_session(folder / "session.yaml")


def chamber_of(session):
    world = World(session)
    return Chamber(world.listener("an0"), world.users["post"].transmitter)


def misfit(session, path):
    """The worst row's distance from the simulated array, with one gain for each port."""
    scan = read_scan(path)
    truth = World(session).listener("an0").array.response(scan.azimuth, scan.coelevation)[..., 0]
    ratio = scan.values / truth
    ratio = ratio / ratio[:, :1]
    return abs(ratio / ratio[0] - 1).max()


@contextmanager
def fmcomms5(source, phase_seed):
    require_iio()
    feed = Feed(source, Air(lockstep=True, speed=math.inf))
    with IiodServer(EmulatedBoard("fmcomms5", feed, phase_seed=phase_seed)) as server:
        radio = {"driver": "iio", "uri": server.uri, "board": "fmcomms5", "gain_db": 40}
        yield server.board, radio | {"channels": [0, 1, 2, 3]}


def bearing_errors_deg(session):
    """Each user's errors over a third of a second, and the events' kinds."""
    errors, kinds, samples = {}, [], 0
    with closing(open_radio(session, "an0")) as radio:
        pipeline = NodePipeline(session, "an0", radio.info)
        while samples < 0.3 * radio.info.sample_rate_hz:
            samples += len((block := radio.read()).samples)
            for result in pipeline.feed(block):
                if isinstance(result, Event):
                    kinds.append(result.kind)
                elif (found := result.measurement).user in ROVERS and found.azimuth is not None:
                    error = wrap_angle(
                        found.azimuth - direction_angles([*ROVERS[found.user], 0])[0]
                    )
                    errors.setdefault(found.user, []).append(abs(math.degrees(error)))
    return errors, kinds


def test_scan_fit_restart_and_beacon_give_bearings_that_geometry_alone_does_not(tmp_path):
    chamber = chamber_of(make_session(tmp_path))
    with fmcomms5(chamber.radio, phase_seed=1) as (board, radio):
        session = make_session(tmp_path, radio=radio)
        plan = replace(PLAN, settle_s=0.01)
        scan_array(session, "an0", "post", plan, chamber, tmp_path / "scan.csv")
        scanned_phase = board.chip_phase
    save_array(fit(read_scan(tmp_path / "scan.csv")).array, tmp_path / "fitted.npz")
    positions = parse_geometry("circle:4", CARRIER, 0.35 * 299792458 / CARRIER)
    save_array(ideal_array(positions, CARRIER, None, (90, 90)), tmp_path / "ideal.npz")

    def restarted(**node):
        with fmcomms5(SimulatedRadio(session, "an0"), phase_seed=2) as (board, radio):
            found = bearing_errors_deg(make_session(tmp_path, radio=radio, **node))
            assert abs(wrap_angle(board.chip_phase - scanned_phase)) > 0.5
            return found

    errors, kinds = restarted(array="fitted.npz", calibration={"beacon": "post"})
    ideal_errors, _ = restarted(array="ideal.npz", calibration={"beacon": "post"})
    stale_errors, _ = restarted(array="fitted.npz")
    assert kinds == ["calibrated"]
    assert all(len(errors[user]) >= 15 for user in ROVERS)
    worst = [max(map(max, each.values())) for each in (errors, ideal_errors, stale_errors)]
    print("Worst bearing errors: {:.2f}° calibrated, {:.1f}° ideal, {:.0f}° stale".format(*worst))
    assert worst[0] < 0.5
    assert worst[1] > 2
    assert worst[2] > 5


def test_a_scan_that_is_killed_loses_no_finished_angle_and_resumes(tmp_path):
    session, out = make_session(tmp_path), tmp_path / "scan.csv"
    command = [sys.executable, "-m", "pilotfix", "calibrate", "scan", session.path, "--out", out]
    command += ["--source", "post", "--positioner", "manual", "--azimuth-deg", "-30:30:10"]
    with fmcomms5(chamber_of(session).radio, phase_seed=1) as (_, radio):
        make_session(tmp_path, radio=radio)
        command += ["--settle-s", "0"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **pipes) as first:
            first.stdin.write("\n" * 4)  # the reference and three stops
            first.stdin.flush()
            wait_until(lambda: out.exists() and out.read_text().count("\n") == 17, 300)
            first.kill()
        before = out.read_text()
        assert np.degrees(read_scan(out).azimuth) == pytest.approx([0, -30, -20, -10])
        out.write_text(before + "0,90,V,0,1,1,2450000000,50.0,az 0 coel 90 V\n0,90,V,1,0.2")
        second = subprocess.run(command, input="\n" * 9, capture_output=True, text=True)
    assert "Took 4 stops, after 3 from an earlier run" in second.stdout, second.stderr
    assert out.read_text().startswith(before)
    assert len(read_scan(out).values) == 7 + 3
    # Nobody turned the array, so all rows must be alike, although the radio was tuned anew.
    rows = read_scan(out).values
    np.testing.assert_allclose(rows / rows[:, :1], [rows[0] / rows[0, 0]] * 10, rtol=0.01)


class Faulty:
    """The chamber's radio, with chains that change as the table moves."""

    def __init__(self, chamber, gains):
        self.chamber, self.gains, self.info = chamber, gains, chamber.radio.info
        self.moves, self.stop, self.events = 0, None, []

    def move_to(self, stop):
        self.moves, self.stop = self.moves + 1, stop
        return self.chamber.move_to(stop)

    def read(self):
        gains = np.complex64(self.gains(self))
        if self.events:
            return self.events.pop()
        block = self.chamber.radio.read()
        values = block.samples.astype(np.float32).view(np.complex64)[..., 0] * gains
        values += noise(values.shape, block.index).astype(np.complex64)
        return replace(block, samples=values[..., None].view(np.float32).clip(-2047, 2047))


def scan_with(folder, gains, plan=PLAN):
    session = make_session(folder)
    faulty = Faulty(chamber_of(session), gains)
    turntable = Turntable(session, "post", faulty, faulty, None, folder / "scan.csv")
    return session, turntable.run(plan)


def test_drift_at_the_reference_is_reported(tmp_path):
    _, summary = scan_with(tmp_path, lambda f: [1, 1, np.exp(1j * np.radians(0.1 * f.moves)), 1])
    assert summary.drift_deg == pytest.approx(3.3, abs=0.2)  # over 30 stops and 3 more visits
    assert summary.notes == []


def test_a_jump_is_reported_and_later_stops_are_corrected(tmp_path):
    session, summary = scan_with(tmp_path, lambda f: [1, 1, 1, 1j if f.moves >= 12 else 1])
    assert "moved by 90° after 10 stops" in summary.notes[0]
    assert misfit(session, tmp_path / "scan.csv") < 0.01


def test_a_radio_that_restarts_is_realigned_before_the_next_stop_is_kept(tmp_path):
    restarts = [Event("radio", "restart", "")]

    def gains(faulty):
        if faulty.moves == 6:
            faulty.events = restarts
        return [1, 1, -1, -1] if faulty.moves >= 6 else 1

    session, summary = scan_with(tmp_path, gains)
    assert summary.drift_deg < 0.3
    assert misfit(session, tmp_path / "scan.csv") < 0.01


def test_a_stored_receiver_response_is_taken_out_of_the_scan(tmp_path):
    gains = np.array([1, 1j, -0.5, 0.8])
    tuning = Tuning(CARRIER, 3.84e6)
    stored = ReceiverResponse(gains[:, None], np.zeros(4), (-1e6, 1e6), 15e3, tuning)
    save_response(stored, tmp_path / "rx.npz")
    session = make_session(tmp_path, calibration={"file": "rx.npz"})
    faulty = Faulty(chamber_of(session), lambda _: gains)
    calibration = ReceiverCalibration(session, "an0", faulty.info, None)
    turntable = Turntable(session, "post", faulty, faulty, calibration, tmp_path / "scan.csv")
    turntable.run(replace(PLAN, azimuths_deg=[70]))
    truth = World(session).listener("an0").array.response(math.radians(70), math.pi / 2)[:, 0]
    ratio = read_scan(tmp_path / "scan.csv").values / truth
    np.testing.assert_allclose(ratio / ratio[:, :1], 1, atol=0.01)


def test_a_null_is_recorded_but_a_source_that_goes_off_stops_the_scan(tmp_path):
    plan = replace(PLAN, azimuths_deg=[0, 10, 20])
    _, summary = scan_with(tmp_path, lambda f: f.stop != Stop(10), plan)
    assert (summary.taken, summary.silent) == (3, 1)
    (tmp_path / "scan.csv").unlink()
    with pytest.raises(PilotfixError, match="no pilot of post is heard at the reference"):
        scan_with(tmp_path, lambda f: f.moves < 3, plan)
    assert scan_with(tmp_path, lambda f: 1, plan)[1].resumed == 1


def test_a_port_that_clips_is_named(tmp_path):
    with pytest.raises(PilotfixError, match="port 2 clips"):
        scan_with(tmp_path, lambda f: [1, 1, 30, 1])


def test_another_file_is_never_continued(tmp_path):
    header = "azimuth_deg,coelevation_deg,polarization,port,real,imag,frequency_hz,snr_db,stop\n"
    for text, message in [
        ("azimuth_deg,port,real,imag\n0,0,1,0\n", "earlier results"),
        (header + "0,90,V,0,1,1,1e9,50,reference\n", "not a scan of 4 ports at 2.45e"),
    ]:
        (tmp_path / "scan.csv").write_text(text)
        with pytest.raises(PilotfixError, match=message):
            scan_with(tmp_path, lambda f: 1)
        assert (tmp_path / "scan.csv").read_text() == text


def test_both_polarisations_of_a_cylinder_are_scanned_and_fitted(tmp_path):
    session = make_session(tmp_path)
    array = session.simulation.array.model_copy(update={"shape": "cylinder", "rows": 1})
    simulation = session.simulation.model_copy(update={"array": array})
    session = session.model_copy(update={"simulation": simulation})
    for name, azimuths in [("scan", np.arange(0, 360, 8)), ("probe", np.arange(3, 360, 50))]:
        plan = replace(PLAN, azimuths_deg=azimuths, polarizations="VH")
        scan_array(session, "an0", "post", plan, None, tmp_path / name)
    checked = check(fit(read_scan(tmp_path / "scan")).array, read_scan(tmp_path / "probe"))
    assert checked.scan.polarizations == ("V", "H")
    assert np.degrees(abs(checked.azimuth_error)).max() < 0.3
