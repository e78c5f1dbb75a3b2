"""The first demo, which compiles every kernel that it needs, and the second, which does not."""

import tempfile
from pathlib import Path

from benchmarks.yardstick import command_seconds, show


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        first_s, second_s = (
            command_seconds("demo", "--out", Path(name, out), NUMBA_CACHE_DIR=f"{name}/kernels")
            for out in ("first", "second")
        )
    show("The first demo, which compiles: CPU time", first_s, "s", over_release=1)
    show("The second", second_s, "s")


if __name__ == "__main__":
    main()
