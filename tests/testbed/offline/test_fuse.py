import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.files import logs
from pilotfix.files.tables.table import Table
from pilotfix.session import save_session
from pilotfix.testbed.offline.fuse import fuse
from tests.files.test_logs import written
from tests.fusion.scenario import Scenario, make_session
from tests.support import code_blocks, run_pilotfix


@pytest.fixture(scope="module")
def scenario():
    return Scenario(make_session(), duration_s=4)


@pytest.fixture
def log(scenario, tmp_path):
    return written(tmp_path / "log.csv", scenario.measurements)


def test_each_nodes_own_log_in_any_order_gives_the_same_files(scenario, log, tmp_path):
    fuse(scenario.session, [log], tmp_path / "one")
    parts = [
        written(
            tmp_path / f"{node}.csv", [m for m in scenario.measurements if m.node == node][::-1]
        )
        for node in "dbca"
    ]
    summary = fuse(scenario.session, [*parts, log], tmp_path / "many")
    for name in ("track.csv", "clocks.csv"):
        assert (tmp_path / "many" / name).read_text() == (tmp_path / "one" / name).read_text()
    assert summary.fixes == {"rover": 40}


def test_the_command_writes_a_whole_result_folder_and_keeps_it(scenario, log, tmp_path):
    save_session(scenario.session, tmp_path / "session.yaml")
    command = ("fuse", "session.yaml", "log.csv", "--out", "result")
    done = run_pilotfix(*command, cwd=tmp_path)
    assert "160 measurements from 4 nodes gave 40 fixes." in done.stdout, done.stderr
    provenance = json.loads((tmp_path / "result/provenance.json").read_text())
    assert [Path(each["path"]).name for each in provenance["inputs"]] == ["session.yaml", "log.csv"]
    assert (tmp_path / "result/report.html").stat().st_size
    again = run_pilotfix(*command, cwd=tmp_path)
    assert again.returncode and "--force" in again.stderr


def test_what_precedes_a_bad_row_is_fused(scenario, log, tmp_path):
    lines = log.read_text().splitlines(keepends=True)
    lines[81] = lines[81].replace("rover", "rower")
    log.write_text("".join(lines))
    with pytest.raises(PilotfixError, match=r"line 82: .* no user .rower.\. Did you mean rover"):
        fuse(scenario.session, [log], tmp_path / "result")
    assert len((tmp_path / "result/track.csv").read_text().splitlines()) == 21


def test_a_log_is_never_replaced_by_its_own_results(scenario, log, tmp_path):
    log = log.rename(tmp_path / logs.MEASUREMENTS.name)
    with pytest.raises(PilotfixError, match="would replace this log"):
        fuse(scenario.session, [log], tmp_path, force=True)


def test_a_mistyped_second_log_leaves_no_folder(scenario, log, tmp_path):
    with pytest.raises(PilotfixError, match=r"absent\.csv"):
        fuse(scenario.session, [log, tmp_path / "absent.csv"], tmp_path / "result")
    assert not (tmp_path / "result").exists()


def test_an_empty_log_leaves_no_folder(scenario, tmp_path):
    with pytest.raises(PilotfixError, match="no measurements"):
        fuse(scenario.session, [written(tmp_path / "log.csv", [])], tmp_path / "result")
    assert not (tmp_path / "result").exists()


def test_the_guides_example(tmp_path):
    blocks = {kind: code_blocks("fusion.md", kind)[0] for kind in ("yaml", "csv", "sh")}
    (tmp_path / "session.yaml").write_text(blocks["yaml"])
    (tmp_path / "log.csv").write_text(blocks["csv"])
    done = run_pilotfix(*shlex.split(blocks["sh"])[1:], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    track = Table(tmp_path / "result/track.csv", ["x_m", "y_m"]).read_columns(["x_m", "y_m"])
    np.testing.assert_allclose([track["x_m"], track["y_m"]], [[4, 4.1], [3, 3]], atol=0.03)
