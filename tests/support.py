"""Helpers for tests in every folder."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from pilotfix.cli import app


def run_pilotfix(*arguments, cwd=None, timeout=300):
    """Run the command as a user would, and return the finished process."""
    command = [sys.executable, "-m", "pilotfix", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=timeout)


def missing(install_hint):
    """Skip for want of an optional dependency, or fail where all of them are required (CI)."""
    if os.environ.get("PILOTFIX_REQUIRE_ALL"):
        pytest.fail(install_hint)
    pytest.skip(install_hint)


def run_guide(page, folder):
    """Run the `$ pilotfix` lines of a page under docs/ in this folder, and return its text."""
    text = (Path(__file__).parents[1] / "docs" / page).read_text(encoding="utf-8")
    with contextlib.chdir(folder):
        for command in re.findall(r"^\$ pilotfix (.*)", text, re.MULTILINE):
            result = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
            assert result.exit_code == 0, result.output
    return text
