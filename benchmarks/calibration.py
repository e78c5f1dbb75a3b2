"""`pilotfix calibrate fit` on a large simulated scan: its time, memory and accuracy."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.yardstick import show
from pilotfix.calibration.array_file import load_array
from pilotfix.calibration.fit.gains import row_gains
from pilotfix.calibration.scans.scan import Scan
from pilotfix.calibration.scans.scan_file import write_scan
from pilotfix.sim.hardware import arrays

STEP_DEG, SNR_DB = 2.0, 40.0
TARGET_S, TARGET_MB = 10, 1000


def write_sphere(model: arrays.ArrayModel, path: Path, locked: bool) -> int:
    """Returns the number of rows."""
    azimuth, coelevation, response = model.scan(STEP_DEG, SNR_DB)
    values = np.concatenate([response[..., 0], response[..., 1]])
    if not locked:
        values *= np.exp(2j * np.pi * np.random.default_rng(0).random((len(values), 1)))
    phi, theta = np.tile(np.degrees([azimuth, coelevation]), 2)
    write_scan(Scan.from_degrees(phi, theta, np.repeat([0, 1], len(azimuth)), values, 3.5e9), path)
    return values.size


def true_error(model: arrays.ArrayModel, path: Path, locked: bool) -> float:
    array = load_array(path)
    directions = array.sector.spread(2000)
    truth, fitted = (
        np.concatenate(np.moveaxis(each.response(*directions), -1, 0)) for each in (model, array)
    )
    gains = 1 if locked else row_gains(truth, fitted)[:, None]
    return float(np.linalg.norm(gains * fitted - truth) / np.linalg.norm(truth))


def main() -> None:
    model = arrays.cylinder().with_errors(seed=1)
    print(f"calibrate fit: 20 ports, V and H, a {STEP_DEG:g}° sphere at {SNR_DB:g} dB (simulated)")
    for source, locked in (("locked source", True), ("random phase at each angle", False)):
        with tempfile.TemporaryDirectory() as folder:
            scan, out = Path(folder, "scan.csv"), Path(folder, "array.npz")
            rows = write_sphere(model, scan, locked)
            command = [sys.executable, "-m", "pilotfix", "calibrate", "fit", scan, "--out", out]
            with subprocess.Popen([*command, "--json"], stdout=subprocess.PIPE) as process:
                figures = json.load(process.stdout)
                usage = os.wait4(process.pid, 0)[2]
            show(f"{source}: CPU time", usage.ru_utime + usage.ru_stime, "s", TARGET_S)
            show(f"{source}: memory", usage.ru_maxrss / 1024, "MB", TARGET_MB)
            print(
                f"  {rows:,} rows, with start-up and report\n"
                f"  {figures['azimuth_modes']} x {figures['coelevation_modes']} modes; error "
                f"{true_error(model, out, locked):.2%}, claimed {figures['model_error']:.2%}, "
                f"against the scan's noise of {10 ** (-SNR_DB / 20):.2%}"
            )


if __name__ == "__main__":
    main()
