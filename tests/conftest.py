import compileall
import gc
import os
import subprocess
import sys
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
gc.set_threshold(20_000)  # as the command does

from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
LONG = ("tests/fusion/", "tests/test_tutorial.py", "tests/testbed/", "tests/views/")


def pytest_sessionstart(session):
    """Compile once, before the workers and the processes that they start would each do so."""
    if session.config.getoption("numprocesses", None):  # a worker has none
        compileall.compile_dir(ROOT / "pilotfix", quiet=2)  # even under PYTHONDONTWRITEBYTECODE
        command = [sys.executable, "-m", "tests.warming"]
        for half in [subprocess.Popen([*command, part], cwd=ROOT) for part in ("node", "rest")]:
            half.wait()  # if it failed, a test will say why


def pytest_collection_modifyitems(items):
    """Long files first, so that the workers end together."""
    items.sort(key=lambda item: not item.nodeid.startswith(LONG))


def pytest_collection_finish():
    gc.freeze()  # spares every later collection the modules and the tests themselves
