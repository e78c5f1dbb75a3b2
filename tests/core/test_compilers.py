import subprocess
import sys

import pytest
from numba.core import event

from pilotfix.core.compiled import inner_allocating, kernel

TALKER = """
from pilotfix.core.compiled import inner_allocating, kernel

@inner_allocating
def talk(number):
    print("got", number)
    raise ValueError("bad", number)

@kernel
def caller(number):
    talk(number)

try:
    caller(7)
except ValueError as error:
    print(*error.args)
"""


def test_an_inner_function_prints_and_raises_when_just_compiled_and_from_the_cache(tmp_path):
    (tmp_path / "talker.py").write_text(TALKER)
    command = [sys.executable, tmp_path / "talker.py"]
    for _ in range(2):
        assert subprocess.check_output(command, text=True, timeout=120) == "got 7\nbad 7\n"


@inner_allocating
def twice(number):
    return 2 * number


@inner_allocating
def four_times(number):
    return twice(twice(number))


@pytest.fixture(scope="module")
def compiled():
    """The dispatcher of each function that one kernel's first call compiled."""

    def six_times(number):
        return twice(number) + four_times(number)

    fresh = kernel(six_times)
    fresh._cache.disable()
    with event.install_recorder("numba:compile") as recorder:
        assert fresh(7) == 42
    return [each.data["dispatcher"] for _, each in recorder.buffer if each.is_start]


def test_what_a_kernel_and_an_inner_function_both_call_is_compiled_once(compiled):
    assert sorted(each.__name__ for each in compiled) == ["four_times", "six_times", "twice"]


def test_only_the_kernel_becomes_machine_code(compiled):
    with_code = [
        each.__name__
        for each in compiled
        for result in each.overloads.values()
        if getattr(result.library, "_compiled", False)
    ]
    assert with_code == ["six_times"]
