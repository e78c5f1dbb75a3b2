import re
import subprocess
import sys

import numpy as np
import pytest

import pilotfix
from tests.estimation.support import SPARSE, eadf
from tests.support import run_guide


def test_the_pages_examples_print_what_it_says(tmp_path, monkeypatch, capsys):
    text = run_guide("api.md", tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^# (.*)", code, re.MULTILINE)
    assert all(f"`{name}" in text for name in pilotfix.__all__)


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
