"""The first demo, which compiles every kernel that it needs."""

import os
import tempfile
import time
from pathlib import Path

from benchmarks.yardstick import EMPTY_CACHE, command_seconds, show


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        kernels = os.environ.get(EMPTY_CACHE, f"{name}/kernels")
        start = time.monotonic()
        seconds = command_seconds("demo", "--out", Path(name, "out"), NUMBA_CACHE_DIR=kernels)
        waited_s = time.monotonic() - start
    show("The first demo, which compiles: CPU time", seconds, "s", over_release=1)
    show("  by the clock, which needs two idle cores", waited_s, "s", over_release=1)


if __name__ == "__main__":
    main()
