"""Helpers for tests in every folder."""

import os
import subprocess
import sys

import pytest


def run_pilotfix(*arguments, cwd=None, timeout=300):
    """Run the command as a user would, and return the finished process."""
    command = [sys.executable, "-m", "pilotfix", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=timeout)


def missing(install_hint):
    """Skip for want of an optional dependency, or fail where all of them are required (CI)."""
    if os.environ.get("PILOTFIX_REQUIRE_ALL"):
        pytest.fail(install_hint)
    pytest.skip(install_hint)
