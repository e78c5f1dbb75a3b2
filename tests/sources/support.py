"""One node with a line of four antennas, and the channel of a user who walks away from it."""

from contextlib import closing
from functools import cache

import numpy as np

import pilotfix
from pilotfix.calibration.array_file import save_array
from pilotfix.calibration.ideal import ideal_array, parse_geometry
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.testbed.inputs import input_of, open_input
from pilotfix.testbed.offline.sources import open_source

CARRIER, SPACING, AZIMUTH = 5.18e9, 312.5e3, np.radians(23)
WIFI = {"carrier_hz": CARRIER, "subcarrier_spacing_hz": SPACING, "fft_size": 64}
BAND = np.r_[-28:0, 1:29]


@cache
def line(ports, carrier_hz):
    return ideal_array(parse_geometry(f"line:{ports}", carrier_hz), carrier_hz, model_error=0.02)


def session_with(folder, radio, ports=4, node=(), **sections):
    content = {"users": {"robot": {}}} | sections
    if "cell" not in content:
        content["waveform"] = WIFI | {"cyclic_prefix": 16} | content.get("waveform", {})
    carrier_hz = content.get("cell", content.get("waveform"))["carrier_hz"]
    if not (array := folder / f"line{ports}.npz").exists():
        save_array(line(ports, carrier_hz), array)
    own = {"position_m": [0, 0, 0], "array": array, "radio": radio} | dict(node)
    return pilotfix.load_session(content | {"nodes": {"an0": own}})


def plane_wave(delay_s, subcarriers=BAND, spacing_hz=SPACING, azimuth=AZIMUTH, ports=4):
    """Shape (..., ports, subcarriers), with the carrier's phase."""
    across = np.exp(1j * np.pi * np.sin(azimuth) * (np.arange(ports) - (ports - 1) / 2))
    cycles = np.multiply.outer(delay_s, CARRIER + spacing_hz * subcarriers)
    return across[:, None] * np.exp(-2j * np.pi * cycles)[..., None, :]


def noisy(channel, sigma=0.03, seed=0):
    return channel + np.random.default_rng(seed).normal(0, sigma, (*channel.shape, 2)) @ [1, 1j]


def delay_at(time_s):
    return (31.7 + 0.4 * np.asarray(time_s)) / SPEED_OF_LIGHT


def measured(session):
    """The node's measurements and events."""
    with closing(open_source(session, "an0")) as source:
        return split([record for step in source for record in step], pilotfix.Measurement)


def read(session):
    """The estimates and events of its source, and the error that ended it, if any."""
    items, error = [], None
    try:
        items.extend(open_input(input_of(session, "an0")))
    except pilotfix.PilotfixError as caught:
        error = caught
    return *split(items, pilotfix.RawEstimate), error


def split(items, kind):
    return [[each for each in items if isinstance(each, own)] for own in (kind, pilotfix.Event)]


def column(records, name):
    return np.array([getattr(each, name) for each in records], float)


def damaged(data, edits):
    """With each (place, byte) written into it. Places wrap round."""
    changed = bytearray(data)
    for place, byte in edits:
        changed[place % len(data)] = byte
    return bytes(changed)
