"""Arrays, channels and links whose truth is known."""

from dataclasses import replace
from functools import cache

import numpy as np

from pilotfix.calibration.fit.fitting import fit
from pilotfix.calibration.scans.scan import Scan
from pilotfix.estimation.acquisition.imported import EstimateImporter
from pilotfix.session import parse_session
from pilotfix.sim.hardware import arrays

SPACING = 75e3
SPARSE = np.arange(-638, 638, 5)
MODELS = {
    "cylinder": arrays.cylinder,
    "circle": lambda: arrays.circle(6, element="dipole"),
    "line": lambda: arrays.line(4, element="patch"),
    "wide": lambda: arrays.circle(4, spacing=0.6, element="dipole"),
    "tiny": lambda: arrays.circle(4, spacing=0.12, element="dipole"),
    "planar": lambda: arrays.planar(2, 2, element="patch"),
}


@cache
def model(name):
    return MODELS[name]().with_errors(3, coupling=0.1, gain_db=1, phase_deg=20)


@cache
def eadf(name):
    """Fitted to a chamber scan, so the tracker never holds the model that makes its data."""
    azimuth, coelevation, values = model(name).scan(step_deg=6, snr_db=70, seed=1)
    pols = 2 if name == "cylinder" else 1
    angles = np.tile(np.degrees([azimuth, coelevation]), pols)
    rows = np.concatenate([values[..., pol] for pol in range(pols)])
    polarization = np.repeat(np.arange(pols), len(azimuth))
    return fit(Scan.from_degrees(*angles, polarization, rows, 3.5e9)).array


def session(method="multipath", orientation=(0, 0, 0), height=1.5, **waveform):
    numerology = {"carrier_hz": 3.5e9, "subcarrier_spacing_hz": SPACING, "fft_size": 2048}
    return parse_session(
        {
            "waveform": numerology | {"cyclic_prefix": 144, "period_s": 0.1} | waveform,
            "users": {"car": {"pilot": "sparse", "height_m": height}},
            "nodes": {"an0": {"position_m": [0, 0, 7], "orientation_deg": orientation}},
            "tracker": {"method": method},
        },
        ".",
    )


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def channel(name, paths, subcarriers=SPARSE):
    """Paths are (delay in ns, azimuth and co-elevation in degrees, vertical gain)."""
    return sum(
        np.outer(
            gain * model(name).response(*np.radians([azimuth, coelevation]))[:, 0],
            np.exp(-2j * np.pi * subcarriers * SPACING * delay_ns * 1e-9),
        )
        for delay_ns, azimuth, coelevation, gain in paths
    )


def estimate(values, pilot=0, subcarriers=SPARSE, **fields):
    importer = _importer(tuple(subcarriers.tolist()), len(values))
    return replace(importer.wrap(values, pilot * 10**11), **fields)


@cache
def _importer(subcarriers, ports):
    return EstimateImporter(subcarriers, SPACING, ports, "test")
