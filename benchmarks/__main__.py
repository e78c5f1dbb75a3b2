"""Every benchmark in turn, each in a process of its own: python -m benchmarks"""

import os
import subprocess
import sys

NAMES = (
    "estimation",
    "replay",
    "release",
    "fusion",
    "messages",
    "refine",
    "diagnosis",
    "tracing",
    "calibration",
    "radio",
    "cell",
    "live",
    "fast_pilots",
    "soak",
)
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

failed = []
for name in sys.argv[1:] or NAMES:
    print(f"\n== {name}", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    if subprocess.run(command, env=os.environ | ONE_THREAD).returncode:
        failed.append(name)
sys.exit(f"These did not finish: {', '.join(failed)}" if failed else 0)
