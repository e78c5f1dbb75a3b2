import re
import subprocess
import sys
from dataclasses import MISSING, fields, is_dataclass

import numpy as np
import pytest

import pilotfix
from tests.estimation.support import SPARSE, eadf
from tests.support import read_page, run_guide


def test_the_pages_examples_print_what_it_says(tmp_path, monkeypatch, capsys):
    text = run_guide("api.md", tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^# (.*)", code, re.MULTILINE)
    assert all(f"`{name}" in text for name in pilotfix.__all__)


def test_the_page_names_the_fields_that_each_record_has():
    rows = dict(
        re.findall(r"^\| `(\w+)` \| (.*)", read_page("api.md").split("## Records")[1], re.M)
    )
    records = {name for name in pilotfix.__all__ if is_dataclass(getattr(pilotfix, name))}
    assert rows.keys() == records - {"Link", "Input"}
    for name, row in rows.items():
        record, named = getattr(pilotfix, name), set(re.findall(r"`(\w+)`", row))
        assert named <= set(dir(record)), name
        if name not in ("Block", "ChannelEstimate"):  # these also hold what is not promised
            assert named == {field.name for field in fields(record)}
        if name != "ChannelEstimate":
            required = {field.name for field in fields(record) if field.default is MISSING}
            assert set(re.findall(r"`(\w+)`", row.split("|")[0])) == required, name


def test_tracked_paths_add_up_to_the_channel_that_they_came_from():
    array, subcarriers = eadf("circle"), np.arange(-100, 317)  # not centred on the carrier

    def channel(paths):
        return sum(
            np.outer(
                array.response(azimuth, coelevation) @ weights,
                np.exp(-2j * np.pi * subcarriers * 120e3 * delay_s),
            )
            for azimuth, coelevation, delay_s, weights in paths
        )

    vertical = np.eye(len(array.polarizations))[0]
    given = channel([(0.4, 1.8, 210e-9, 3e-4j * vertical), (2.0, 1.7, 330e-9, -2e-4 * vertical)])
    tracker = pilotfix.Tracker(array, subcarriers, 120e3)
    for pilot in range(3):
        tracker.update(given, 7.0 + 0.1 * pilot)
    paths = [(p.azimuth, p.coelevation, p.delay_s, np.array(p.weights)) for p in tracker.paths]
    assert sorted(path[2] for path in paths) == pytest.approx([210e-9, 330e-9], abs=1e-11)
    assert np.linalg.norm(channel(paths) - given) < 0.01 * np.linalg.norm(given)


def test_an_array_is_fitted_from_python(tmp_path):
    azimuths = np.arange(0, 360, 10)
    places = np.exp(0.5j * np.pi * np.arange(4))  # a square, as x + jy

    def response(azimuth):
        return np.exp(2j * (places * np.exp(-1j * azimuth)).real)

    rows = [
        f"2.4e9,{azimuth},{port},{value.real},{value.imag}\n"
        for azimuth in azimuths
        for port, value in enumerate(response(np.radians(azimuth)))
    ]
    (tmp_path / "scan.csv").write_text("frequency_hz,azimuth_deg,port,real,imag\n" + "".join(rows))
    found = pilotfix.fit_array(tmp_path / "scan.csv", tmp_path / "a.npz").response(0.3, np.pi / 2)
    assert abs(np.vdot(found[:, 0], response(0.3))) > 0.9999 * 2 * np.linalg.norm(found)
    with pytest.raises(pilotfix.PilotfixError, match=r"a\.npz"):
        pilotfix.fit_array([tmp_path / "scan.csv"], tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("channel", "cause"), [(np.ones((256, 6)), "has shape"), (np.full((6, 256), np.nan), "NaN")]
)
def test_a_bad_channel_is_refused_by_name(channel, cause):
    with pytest.raises(pilotfix.PilotfixError, match=cause):
        pilotfix.Tracker(eadf("circle"), SPARSE, 75e3).update(channel, 0.0)


def test_help_loads_neither_numpy_nor_numba():
    command = [sys.executable, "-X", "importtime", "-m", "pilotfix", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "replay" in done.stdout
    assert "typer" in done.stderr
    assert not re.search("numpy|numba", done.stderr)
