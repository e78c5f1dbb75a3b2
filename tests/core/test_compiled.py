import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

from pilotfix.core.caches import cache_folder

CALLER = """
from pilotfix.core.compiled import kernel
import near

@kernel
def caller():
    return near.value()

print(caller(), caller.stats.cache_hits.total())
"""
INNER = "from pilotfix.core.compiled import inner\n{}\n@inner\ndef value():\n    return {}\n"


def run(folder, value, **environment):
    (folder / "caller.py").write_text(CALLER)
    for name, source in {
        "near/__init__.py": "from near.by import value",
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
    assert len(list(tmp_path.rglob("*.nbc"))) == 1  # the stale one is gone


def test_an_install_that_cannot_be_written_to_caches_in_the_users_folder(tmp_path):
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops even root
    home = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    assert [run(tmp_path, 1, **home) for _ in range(2)] == [["1", "0"], ["1", "1"]]


def test_a_damaged_cache_is_compiled_again_and_then_reused(tmp_path):
    def cut(content):
        return content[: len(content) // 2]

    def holed(content):  # still a valid pickle, which would hand LLVM broken machine code
        start = content.index(b"\x7fELF") + 16
        return content[:start] + bytes(200) + content[start + 200 :]

    said = [run(tmp_path, 1)]
    for ending, damage in (("nbi", cut), ("nbc", holed if sys.platform == "linux" else cut)):
        (path,) = tmp_path.rglob(f"*.{ending}")
        path.write_bytes(damage(path.read_bytes()))
        said.append(run(tmp_path, 1))
    assert [*said, run(tmp_path, 1)] == [["1", "0"]] * 3 + [["1", "1"]]


def test_a_full_disk_is_not_asked_to_hold_new_kernels(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=0))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (tmp_path / "module.py").touch()
    assert cache_folder(tmp_path / "module.py", "module") is None


def test_another_programs_generated_function_compiles_as_if_pilotfix_were_not_there():
    code = "import numba, pilotfix.core.compiled; print(numba.njit(eval('lambda: 7', {}))())"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (done.stdout, done.stderr) == ("7\n", "")
