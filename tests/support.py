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

from pilotfix.cli.commands import app

DOCS = Path(__file__).parents[1] / "docs"


def run_pilotfix(*arguments, cwd=None, timeout=300):
    """Run the command as a user would, and return the finished process."""
    command = [sys.executable, "-m", "pilotfix", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=timeout)


def missing(install_hint):
    """Skip for want of an optional dependency, or fail where all of them are required (CI)."""
    if os.environ.get("PILOTFIX_REQUIRE_ALL"):
        pytest.fail(install_hint)
    pytest.skip(install_hint)


def call_pilotfix(*arguments):
    """Run the command in this process, where it must succeed, and return what it printed."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def read_page(page):
    return (DOCS / page).read_text(encoding="utf-8")


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", read_page(page), re.DOTALL)


def run_guide(page, folder):
    """Run the `$ pilotfix` lines of a page under docs/ in this folder, and return its text."""
    text = read_page(page)
    with contextlib.chdir(folder):
        for command in re.findall(r"^\$ pilotfix (.*)", text, re.MULTILINE):
            call_pilotfix(*shlex.split(command))
    return text
