"""Runs each offline command to its end, and then again and again with something going wrong.

    python disturbed.py FOLDER SEED TRIALS

It prints a line of JSON for each trial. A trial is a fork of this process, which has every module
and kernel loaded, so it costs only the command's own work.
"""

import contextlib
import hashlib
import io
import json
import os
import random
import resource
import shutil
import signal
import sys
from pathlib import Path

from pilotfix.cli import main
from pilotfix.cli.commands import app
from pilotfix.testbed.offline.plan import further

SESSION = """
waveform: {carrier_hz: 3.5e9, subcarrier_spacing_hz: 240e3, fft_size: 128, cyclic_prefix: 32,
           period_s: 0.1}
site: {latitude_deg: 61.45, longitude_deg: 23.86}
users: {u: {pilot: {kind: contiguous, count: 100}, height_m: 1.5, motion: pedestrian}}
nodes:
  a: {position_m: [0, 0, 3], orientation_deg: [45, 0, 0]}
  b: {position_m: [20, 0, 3], orientation_deg: [135, 0, 0]}
simulation:
  duration_s: 1
  scene: free-space
  array: {shape: line}
  users: {u: {route: {waypoints_m: [[8, 9], [16, 12]]}}}
"""
SCAN = "azimuth_deg,port,real,imag\n" + "".join(
    f"{azimuth},{port},{(value := 1j ** (port * azimuth / 45)).real},{value.imag}\n"
    for azimuth in range(-60, 61, 5)
    for port in range(3)
)
# Each writes the folder of its name, and some read what those before them wrote.
COMMANDS = {
    "init": "init lab init --force",
    "keys": "keys session.yaml --out keys --force",
    "plan": "plan session.yaml --out plan --step-m 20 --force",
    "simulate": "simulate session.yaml --out simulate --force",
    "replay": "replay simulate/session.yaml --out replay --force",
    "fuse": "fuse simulate/session.yaml replay/measurements.csv --out fuse --force",
    "refine": "refine simulate/session.yaml replay/measurements.csv --out refine --force",
    "walk": "calibrate walk simulate/session.yaml --out walk --force",
    "export": "export replay --out export --force",
    "report": "report report",
    "evaluate": "evaluate campaign.yaml --out evaluate --routes 1 --workers 1 --force",
    "import": "calibrate import scan.csv --out import/scan.csv --frequency-hz 3.5e9 --force",
    "fit": "calibrate fit import/scan.csv --out fit/array.npz --force",
    "check": "calibrate check fit/array.npz import/scan.csv --report check/check.html --force",
    "model": "calibrate model line:2 --carrier-hz 3.5e9 --out model/array.npz --force",
}


def files(folder):
    """Each file's identity and content. A file that was replaced has another identity."""
    return {
        str(path): (path.stat().st_ino, hashlib.sha256(path.read_bytes()).hexdigest())
        for path in Path(folder).rglob("[!.]*")
        if path.is_file() and "unfinished" not in str(path) and "trials" not in path.parts
    }


def run(words, interrupt_after_s=None, most_bytes=None):
    """The exit status, what was said on standard error, and the processor time taken."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        os.dup2(writing, 2)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.argv[1:] = words
        if most_bytes is not None:
            resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
        if interrupt_after_s is not None:  # of processor time, which a busy machine does not change
            signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGINT))
            signal.setitimer(signal.ITIMER_PROF, interrupt_after_s)
        try:
            main()
        except SystemExit as end:
            if isinstance(end.code, str):
                print(end.code, file=sys.stderr, flush=True)
            os._exit(1 if isinstance(end.code, str) else end.code or 0)
        except BaseException:
            sys.excepthook(*sys.exc_info())
        os._exit(1)
    os.close(writing)
    with open(reading) as pipe:  # noqa: PTH123
        said = pipe.read()
    _, status, usage = os.wait4(child, 0)
    return os.waitstatus_to_exitcode(status), said, usage.ru_utime + usage.ru_stime


def trials(name, rng, count):
    words = COMMANDS[name].split()
    if name == "report":
        shutil.copytree("replay", "report")
    with contextlib.redirect_stdout(io.StringIO()):
        app(words, standalone_mode=False)
    before = files(name)
    status, said, took_s = run(words)
    assert status == 0, said
    written = [path for path, file in files(name).items() if file != before[path]]
    largest = max(Path(path).stat().st_size for path in written)
    mishaps = [{"interrupt_after_s": rng.uniform(0.002, took_s)} for _ in range(count)]
    mishaps += [{"most_bytes": int((0.9 * largest) ** rng.random())} for _ in range(count)]
    for mishap in mishaps:
        before = files(name)
        status, said, _ = run(words, **mishap)
        after = files(name)
        kept = sum(after.get(path) == before[path] for path in written) / len(written)
        lost = sorted(set(before) - set(after))
        yield mishap | {"command": name, "status": status, "said": said, "kept": kept, "lost": lost}
    status, said, _ = run(words)
    left = [str(path) for path in Path(name).rglob("*") if "unfinished" in path.name]
    left += map(str, Path(name).rglob(".*"))
    yield {"command": name, "status": status, "said": said, "left": left}


if __name__ == "__main__":
    further._PLACES = 4  # trying 120 places for a node would be most of the whole test
    os.chdir(sys.argv[1])
    seeded, count = random.Random(int(sys.argv[2])), int(sys.argv[3])
    signal.signal(signal.SIGINT, signal.default_int_handler)
    Path("session.yaml").write_text(SESSION)
    Path("scan.csv").write_text(SCAN)
    Path("campaign.yaml").write_text("session: session.yaml\n")
    for command in COMMANDS:
        for trial in trials(command, seeded, count):
            print(json.dumps(trial), flush=True)
