"""The commands and settings in the calibration pages, tried as a new user would."""

import importlib.util
import json
import re
import shlex
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml

from pilotfix.calibration.array_file import load_array
from pilotfix.calibration.receiver.response import load_response
from pilotfix.calibration.scans.scan_file import read_scan, write_scan
from pilotfix.core.errors import PilotfixError
from pilotfix.radio.recordings.sigmf_writer import SigmfWriter
from pilotfix.session.sections.calibration import CalibrationSettings
from pilotfix.sim.world.world import SimulatedRadio, World
from tests.calibration.scans.test_importers import write_hfss
from tests.calibration.support import CUT, Dipoles, scan_of
from tests.support import call_pilotfix, code_blocks, missing, read_page
from tests.testbed.bench.test_turntable import bearing_errors_deg, make_session
from tests.views.conftest import start_browser


def follow(page, monkeypatch):
    for line in "".join(code_blocks(page, "sh")).replace("\\\n", "").splitlines():
        program, *words = shlex.split(line)
        if program == "cd":
            monkeypatch.chdir(words[0])
        else:
            call_pilotfix(
                *(x for w in words for x in (sorted(Path().glob(w)) if "*" in w else [w]))
            )


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_guide_leads_from_the_simulated_chamber_to_good_bearings(monkeypatch):
    follow("calibration.md", monkeypatch)
    fitted, ideal = (
        json.loads(call_pilotfix("calibrate", "check", array, "probe.csv", "--json"))
        for array in ("array.npz", "ideal.npz")
    )
    assert fitted["azimuth_p90_deg"] < 0.1
    assert ideal["azimuth_median_deg"] == pytest.approx(6, abs=1)
    centre = load_response("receiver.npz").at([0])[:, 0]
    assert abs(np.angle(centre / centre[0], deg=True)).max() == pytest.approx(13, abs=3)

    refitted = json.loads(
        call_pilotfix("calibrate", "fit", "scan.csv", "--out", "again.npz", "--json")
    )
    keys = read_page("calibration-files.md").partition("## Figures as JSON")[2]
    assert {*fitted, *refitted} == set(re.findall(r"`(\w+)`", keys)) - {
        "fit",
        "check",
        "model",
        "null",
    }


def test_the_settings_and_the_wide_table_in_the_pages_are_valid():
    for text in code_blocks("calibration.md", "yaml"):
        assert CalibrationSettings.model_validate(yaml.safe_load(text)["calibration"]).reference
    Path("wide.csv").write_text(code_blocks("calibration-files.md", "csv")[0])
    assert read_scan("wide.csv").ports == 2


def test_the_import_examples_work(monkeypatch):
    if not importlib.util.find_spec("skrf"):
        missing("Install the `vna` extra.")
    np.save("run3.npy", np.ones((36, 4), complex))
    Path("vna").mkdir()
    for port in (1, 2):
        Path(f"vna/rx{port}_az5.s2p").write_text(f"# GHz S RI R 50\n2 0 0 {port} 0 0 0 0 0\n")
        write_hfss(Path(f"element{port}.ffd"), port)
    follow("calibration-files.md", monkeypatch)
    assert read_scan("from-numpy.csv").values.shape == (36, 4)
    assert read_scan("from-vna.csv").values.tolist() == [[1, 2]]
    assert read_scan("from-hfss.csv").values.shape == (126, 2)


def test_the_report_draws_offline_and_earlier_files_are_kept():
    write_scan(scan_of(Dipoles(3), CUT), scan := Path("<b>scan.csv"))
    call_pilotfix("calibrate", "fit", scan, "--out", "array.npz")
    for *out, message in (
        ("array.npz", "earlier results"),
        (scan, "--force", "an input"),
        (".", "--force", "is a folder"),
    ):
        with pytest.raises(PilotfixError, match=message):
            call_pilotfix("calibrate", "fit", scan, "--out", *out)
    assert load_array("array.npz").ports == read_scan(scan).ports
    with start_browser() as browser:
        browser.implicitly_wait(120)
        browser.get(Path("array.html").resolve().as_uri())
        body = browser.find_element("css selector", "body[data-drawn]")
        assert body.get_attribute("data-drawn") == "7"
        assert "<b>scan.csv" in body.text
        assert browser.get_log("browser") == []


def test_a_splitters_file_lets_the_tracker_use_chains_that_differ(tmp_path):
    def chains(hz):
        ripple = 1 + 0.2 * np.exp(2j * np.pi * np.outer(hz, [0.3e-6, -0.4e-6, 0.5e-6, 0]))
        return ripple * [1, 1j, -0.7, 1.2] * np.exp(-2j * np.pi * np.outer(hz, [0, 2e-7, 0, -1e-7]))

    class Bench(World):
        splitter = False

        def listener(self, node):
            listener = super().listener(node)
            array = listener.array
            if self.splitter:  # every port hears the same
                array = replace(array, positions=0 * array.positions, mixing=np.eye(4))
            front_end = replace(listener.front_end, response=chains)
            return replace(listener, array=array, front_end=front_end)

    world = Bench(session := make_session(tmp_path))
    for name, world.splitter in ("split", True), ("air", False):
        with (
            closing(SimulatedRadio(world, "an0", 20000, 0.32)) as radio,
            SigmfWriter(tmp_path / f"{name}.sigmf-meta", radio.info) as writer,
        ):
            for block in iter(radio.read, None):
                writer.write(block)
    scan = ["--source", "post", "--positioner", "simulated", "--azimuth-deg", "0:345:15"]
    call_pilotfix("calibrate", "scan", session.path, *scan, "--settle-s", "0", "--out", "scan.csv")
    call_pilotfix("calibrate", "fit", "scan.csv", "--out", "array.npz")
    make_session(tmp_path, radio={"driver": "sigmf", "path": "split.sigmf-meta"})
    table = call_pilotfix(
        "calibrate", "receiver", session.path, "--splitter", "post", "--out", "rx.npz"
    )
    assert table.startswith("Port")

    def worst_deg(**node):
        radio = {"driver": "sigmf", "path": "air.sigmf-meta"}
        errors, _ = bearing_errors_deg(
            make_session(tmp_path, array="array.npz", radio=radio, **node)
        )
        return max(map(max, errors.values()), default=180)

    assert worst_deg(calibration={"file": "rx.npz"}) < 0.3
    assert worst_deg() > 10
