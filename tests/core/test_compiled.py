import os
import subprocess
import sys

CALLER = """
from pilotfix.core.compiled import kernel
from near.by import value

@kernel
def caller():
    return value()

print(caller(), caller.stats.cache_hits.total())
"""
INNER = "from pilotfix.core.compiled import inner\n{}\n@inner\ndef value():\n    return {}\n"


def run(folder, value, **environment):
    (folder / "caller.py").write_text(CALLER)
    for name, source in {
        "near/by.py": INNER.format("from far import away", "away.value()"),
        "far/away.py": INNER.format("from far.constants import VALUE", "VALUE"),
        "far/constants.py": f"VALUE = {value}",
    }.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(source)
    command = [sys.executable, "-B", folder / "caller.py"]
    return subprocess.check_output(command, text=True, env=os.environ | environment).split()


def test_the_cache_is_reused_until_something_in_another_folder_changes(tmp_path):
    assert [run(tmp_path, value) for value in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]


def test_an_install_that_cannot_be_written_to_caches_in_the_users_folder(tmp_path):
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops even root
    home = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    assert [run(tmp_path, 1, **home) for _ in range(2)] == [["1", "0"], ["1", "1"]]


LATE_CALLER = """
import sys
import numpy as np
from pilotfix.core.compiled import kernel

@kernel
def ramp(count):
    return np.arange(count)

@kernel
def last(count):
    return ramp(count)[-1]

print(ramp(3)[-1], "numba.np.arraymath" in sys.modules)
if sys.argv[1:]:
    print(last(5), ramp.stats.cache_hits.total())
"""


def test_a_cached_kernel_runs_without_the_compiler_and_can_still_be_built_into_another(tmp_path):
    (tmp_path / "late.py").write_text(LATE_CALLER)
    command = [sys.executable, "-B", tmp_path / "late.py"]
    said = [subprocess.check_output(command + more, text=True).split() for more in ([], ["more"])]
    assert said == [["2", "True"], ["2", "False", "4", "1"]]
