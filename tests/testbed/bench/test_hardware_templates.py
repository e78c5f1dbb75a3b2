"""The hardware templates and docs/radios.md, tried as a new user would, on emulated radios only."""

import re
import signal
import subprocess
import sys
from contextlib import closing

import pytest
import yaml

from pilotfix.session import load_session, parse_session
from pilotfix.session.loading import as_content
from pilotfix.session.pilot_loading import load_pilots
from pilotfix.sim.emulator import Air
from pilotfix.testbed.bench.doctor import examine
from pilotfix.testbed.bench.emulate import Emulation, simulated_feed
from pilotfix.testbed.offline.simulate import init
from pilotfix.testbed.radios import open_radio
from tests.radio.soapy_server import SoapyServer, soapy_module  # noqa: F401
from tests.radio.support import require_iio
from tests.support import code_blocks, run_pilotfix


@pytest.mark.parametrize("text", code_blocks("radios.md", "yaml"))
def test_each_radio_section_in_the_guide_is_valid(tmp_path, text):
    section = yaml.safe_load(text)
    users = section.pop("users", {"walker": {}})
    session = parse_session(
        {"users": users, "nodes": {"a": {"position_m": [0, 0, 0], **section}}}, tmp_path
    )
    assert session.nodes["a"].radio or session.users["walker"].radio


def test_the_fmcomms5_rehearsal_serves_doctor_run_and_plain_pyadi(tmp_path):
    require_iio()
    assert run_pilotfix("init", "fmcomms5", "lab", cwd=tmp_path).returncode == 0
    arguments = ["emulate", "lab/session.yaml", "--out", "rehearsal", "--port", "0", "--lockstep"]
    command = [sys.executable, "-m", "pilotfix", *arguments]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as emulator:
        try:
            lines = [emulator.stdout.readline() for _ in range(4)]
            assert lines[3].startswith("Ready")
            doctor = run_pilotfix("doctor", "rehearsal/session.yaml", "--node", "an1", cwd=tmp_path)
            options = ["--out", "result", "--duration", 2]
            run = run_pilotfix("run", "rehearsal/session.yaml", *options, cwd=tmp_path)
            (script,), names = code_blocks("radios.md", "python"), {}
            exec(script.replace("ip:127.0.0.1:30431", lines[0].split()[-1]), names)
        finally:
            emulator.send_signal(signal.SIGINT)
    assert (emulator.returncode, doctor.returncode) == (0, 0), doctor.stdout
    assert re.search(r"walker: \d+ fixes", run.stdout), run.stderr
    assert re.search(r"walker: \d+ pilots.*beacon: \d+ pilots", doctor.stdout, re.DOTALL)
    assert [channel.std() > 0 for channel in names["channels"]] == [True] * 4


def test_the_pluto_rehearsal_hears_both_users(tmp_path):
    require_iio()
    with Emulation(init("pluto", tmp_path), Air(lockstep=True)) as emulation:
        found = examine(load_session(emulation.write_session(tmp_path / "rehearsal")), "an2")
    assert (found.problems, list(found.pilots), found.info.ports) == ([], ["walker", "beacon"], 2)


@pytest.mark.usefixtures("soapy_module")
def test_a_device_takes_every_setting_of_the_usrp_template(tmp_path):
    session = init("usrp", tmp_path)
    assert len(load_pilots(session)) == 2
    with SoapyServer(simulated_feed(session, "an0", Air())) as server:
        content = as_content(session, tmp_path)
        content["nodes"]["an0"]["radio"]["device"] = server.device
        with closing(open_radio(parse_session(content, tmp_path), "an0")) as radio:
            assert (radio.info.ports, radio.info.sample_rate_hz) == (4, 30.72e6)
    assert server.settings["time_source", 0] == "external"
