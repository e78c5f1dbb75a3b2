import pickle
import subprocess
import sys

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from pilotfix.core.errors import PilotfixError
from pilotfix.files.names import file_name
from pilotfix.files.output import WriteFailed, claim_outputs, refuse_unfinished, staged


@pytest.mark.parametrize("force", [False, True])
@pytest.mark.parametrize(
    ("name", "cause"),
    [("folder", "folder: this is a folder"), ("file/deep/track.csv", "file: this is a file")],
)
def test_a_file_and_a_folder_are_not_taken_for_each_other(tmp_path, name, cause, force):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(PilotfixError, match=cause):
        claim_outputs([tmp_path / name], force)


def write_both(folder, text, force=False):
    with staged(folder, ["a.txt", "b.txt"], force) as stage:
        for name in ("a.txt", "b.txt"):
            (stage / name).write_text(text)


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def test_an_unfinished_folder_says_so_and_a_rerun_takes_it_over_without_force(tmp_path):
    with pytest.raises(KeyboardInterrupt), staged(tmp_path, ["a.txt"], False) as stage:
        (stage / "half.txt").write_text("half")
        raise KeyboardInterrupt
    assert list(contents(tmp_path)) == ["a.pilotfix-unfinished"]
    with pytest.raises(PilotfixError, match="has not finished"):
        refuse_unfinished(tmp_path / "a.txt")
    write_both(tmp_path, "new")
    assert contents(tmp_path) == {"a.txt": "new", "b.txt": "new"}


def test_a_process_killed_between_two_moves_leaves_a_folder_that_the_next_run_completes(tmp_path):
    write_both(tmp_path, "old")
    script = f"""
import os, pathlib
from pilotfix.files.output import staged
with staged(pathlib.Path({str(tmp_path)!r}), ["a.txt", "b.txt"], True) as stage:
    (stage / "a.txt").write_text("new"), (stage / "b.txt").write_text("new")
    pathlib.Path.replace = lambda path, target: (os.replace(path, target), os._exit(9))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert {"old", "new"} <= set(contents(tmp_path).values())
    with pytest.raises(PilotfixError, match="has not finished"):
        refuse_unfinished(tmp_path / "a.txt")
    with pytest.raises(PilotfixError, match="earlier results"):
        write_both(tmp_path, "newer")
    assert contents(tmp_path) == {"a.txt": "new", "b.txt": "new"}


def test_a_running_job_is_not_taken_over_but_others_may_share_its_folder(tmp_path):
    with staged(tmp_path, ["a.txt"], False) as stage:
        (stage / "a.txt").write_text("first")
        with pytest.raises(PilotfixError, match="another command"):
            write_both(tmp_path, "second", force=True)
        with staged(tmp_path, ["c.txt"], False) as other:
            (other / "c.txt").write_text("other")
    assert contents(tmp_path) == {"a.txt": "first", "c.txt": "other"}


def test_an_input_that_cannot_be_read_is_not_called_a_failed_write(tmp_path):
    with pytest.raises(FileNotFoundError), staged(tmp_path, ["a.txt"], False):
        (tmp_path / "input").read_text()
    with pytest.raises(WriteFailed) as failure, staged(tmp_path, ["a.txt"], False) as stage:
        (stage / "no/a.txt").write_text("")
    assert pickle.loads(pickle.dumps(failure.value)).filename == str(tmp_path / "no/a.txt")


@given(st.lists(st.text("aux.: %3A\n𠀀", min_size=1).map(lambda text: text * 9), unique=True))
@example(["aux", "%61ux", "COM1.x", "a:b", "a%3Ab", "𠀀" * 64, "𠀀" * 63 + "x"])
def test_different_names_give_different_files_that_windows_too_would_take(names):
    files = [file_name("{}.sigmf-meta", name) for name in names]
    assert len(set(files)) == len(names)
    for file in files:
        assert len(file.encode()) < 255 and not set(file) & set('/\\:*?"<>|\0\n')
        assert file.partition(".")[0].upper() not in ("AUX", "COM1")
