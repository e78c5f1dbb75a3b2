"""Every benchmark in turn, first on the last release and then on this version.

    python -m benchmarks                     all of them, the long ones cut short
    python -m benchmarks NAME [ARGUMENTS]    one

Both run this folder's code, each in a process of its own. `python -m benchmarks.NAME` leaves the
release out.
"""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.yardstick import COMPARE, EMPTY_CACHE, RECORD

RELEASE = "75addc3"
ROOT = Path(__file__).resolve().parents[1]
WITH_RELEASE = (
    "demo",
    "estimation",
    "replay",
    "fusion",
    "messages",
    "refine",
    "tracing",
    "calibration",
    "radio",
    "live",
    "fast_pilots",
)
ALONE = ("cell", "diagnosis", "walk", "soak")  # the release lacks what these call
SHORT = {  # the arguments in a run of all
    "live": ["--duration", "12"],
    "fast_pilots": ["--duration", "10"],
    "diagnosis": ["samples", "1"],
    "walk": ["1", "three nodes"],
    "soak": ["--hours", "0.2"],
}
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def release_folder() -> Path | None:
    """The release's package, from the history. It stays in build/ with its compiled kernels."""
    folder = ROOT / "build" / f"release-{RELEASE}"
    if not folder.exists():
        command = ["git", "archive", RELEASE, "pilotfix"]
        try:
            archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            print(f"The release is left out: it takes git, and a clone with commit {RELEASE}.")
            return None
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(partial := folder.with_suffix(".partial"), filter="data")
        partial.rename(folder)
    return folder


def finishes(code: Path, name: str, arguments: list[str], **variables: str) -> bool:
    """Runs a benchmark on the pilotfix that is in `code`."""
    compileall.compile_dir(code / "pilotfix", quiet=1)  # as an installer does
    path = os.pathsep.join([str(code), str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])])
    # A safe path keeps the working folder's own pilotfix from coming first.
    environment = os.environ | ONE_THREAD | variables | {"PYTHONPATH": path, "PYTHONSAFEPATH": "1"}
    command = [sys.executable, "-m", f"benchmarks.{name}", *arguments]
    output = subprocess.DEVNULL if RECORD in variables else None
    return subprocess.run(command, env=environment, stdout=output).returncode == 0


def compare(release: Path | None, name: str, arguments: list[str], kernels: str = "") -> list[str]:
    """Runs one on both versions, and names what failed. `kernels` is a folder for their caches."""
    print(f"\n== {name} {' '.join(arguments)}", flush=True)
    failed, start = [], time.monotonic()
    with tempfile.NamedTemporaryFile() as rows:
        runs = [(release, RECORD, "the release")] if release and name in WITH_RELEASE else []
        for code, role, version in [*runs, (ROOT, COMPARE, "this version")]:
            variables = {role: rows.name}
            if kernels:
                variables["NUMBA_CACHE_DIR"] = variables[EMPTY_CACHE] = f"{kernels}/{role}"
            if not finishes(code, name, arguments, **variables):
                failed.append(f"{name} on {version}")
    print(f"It took {time.monotonic() - start:.0f} s.")
    return failed


def main(name: str = "", *arguments: str) -> None:
    names = (*WITH_RELEASE, *ALONE)
    if name and name not in names:
        sys.exit(f"{__doc__}\nThe names are: {', '.join(names)}.")
    release = release_folder()
    if name:
        failed = compare(release, name, [*arguments])
    else:  # The demo comes first, and what it compiles serves the others.
        with tempfile.TemporaryDirectory() as kernels:
            failed = [f for n in names for f in compare(release, n, SHORT.get(n, []), kernels)]
    sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
