"""A made-up walk with known errors, and its truth as other instruments would write it."""

import numpy as np

from pilotfix.files.tables.table import write_table

START_S = 1_700_000_000
SESSION = """
site: {latitude_deg: 61.45, longitude_deg: 23.86, altitude_m: 130, heading_deg: 25}
users: {"R&D 1": {}}
nodes: {an0: {position_m: [0, 0, 7]}, an1: {position_m: [9, 0, 7]}}
"""
USER = "R&D 1"


def walk(time_s, seed=0):
    """Shape (rows, 3). Smooth, and it never repeats itself."""
    rng = np.random.default_rng(seed)
    rates, phases = rng.uniform(0.1, 0.6, (3, 4)), rng.uniform(0, 7, (3, 4))
    waves = np.sin(rates * np.asarray(time_s)[:, None, None] + phases).sum(axis=2)
    return waves * [1.5, 1.2, 0.1] + [4, 3, 1.4]


def write_result(folder, seed=0, error_m=0.03):
    """40 s at 10 Hz, with truth.csv at the pilots. Returns the errors that were put in."""
    folder.mkdir(exist_ok=True)
    (folder / "session.yaml").write_text(SESSION)
    time_s = 0.1 * np.arange(400)
    errors = np.random.default_rng(seed + 100).normal(0, error_m, (400, 3))
    for name, places in [("truth", walk(time_s, seed)), ("track", walk(time_s, seed) + errors)]:
        rows = [(START_S + t, USER, *place) for t, place in zip(time_s, places, strict=True)]
        write_table(folder / f"{name}.csv", ["time_s", "user", "x_m", "y_m", "z_m"], rows)
    return errors


def write_truth(path, time_s, places, header=("time_s", "x_m", "y_m", "z_m")):
    write_table(path, header, [(t, *place) for t, place in zip(time_s, places, strict=True)])
    return path
