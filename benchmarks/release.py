"""This version beside the last release, in one run: the first demo, and a whole replay.

    python -m benchmarks.release [SESSION]

SESSION is a recording that both can read. The default is the Madrid drive, made by the release.
"""

import compileall
import io
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.yardstick import show

RELEASE = "6666a43"  # the commit of version 0.1.0
ROOT = Path(__file__).parents[1]


def seconds(code: Path, cache: Path, *arguments: object) -> tuple[float, float]:
    """CPU and wall time of one command of the package in `code`, with its kernels in `cache`."""
    start = time.perf_counter()
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        [sys.executable, "-m", "pilotfix", *map(str, arguments)],
        cwd=code,
        env=os.environ | {"PYTHONPATH": str(code), "NUMBA_CACHE_DIR": str(cache)},
        capture_output=True,
        check=True,
    )
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return cpu, time.perf_counter() - start


def main(session_file: Path | None = None) -> None:
    archive = subprocess.run(["git", "archive", RELEASE, "pilotfix"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This needs a clone with the project's history, back to {RELEASE}.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / "old", filter="data")
        versions = (folder / "old", folder / "old-cache"), (ROOT, folder / "new-cache")
        for code, _ in versions:
            compileall.compile_dir(code / "pilotfix", quiet=1)  # as an installer does
        demos = [
            seconds(*each, "demo", "--out", folder / f"demo{n}") for n, each in enumerate(versions)
        ]
        for kind, old, new in zip(("CPU", "wall"), *demos, strict=True):
            show(f"First demo, which compiles: {kind} time over {old:.0f} s", new / old, "times", 1)
        if session_file is None:
            session_file = folder / "recording/session.yaml"
            site = folder / "demo0/session.yaml"
            seconds(*versions[0], "simulate", site, "--out", session_file.parent)
        replay = "replay", session_file.resolve(), "--out", folder / "out", "--force"
        rounds = [[seconds(*each, *replay)[0] for each in versions] for _ in range(4)]
        old, new = map(min, zip(*rounds, strict=True))
        show(f"Whole replay: CPU time over {old:.1f} s", new / old, "times", 0.8)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
