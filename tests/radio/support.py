"""Helpers for tests of radios."""

import json

import numpy as np
import yaml

from pilotfix.core.records import Block
from pilotfix.core.session import load_session

RATE, CARRIER = 3.84e6, 2.45e9
WAVEFORM = {
    "carrier_hz": CARRIER,
    "subcarrier_spacing_hz": 15e3,
    "fft_size": 256,
    "cyclic_prefix": 18,
    "period_s": 0.01,
}


def noise(samples, ports, seed=0):
    return np.random.default_rng(seed).integers(-2048, 2048, (samples, ports, 2), dtype=np.int16)


def read_all(radio):
    return list(iter(radio.read, None))


def joined(items):
    return np.concatenate([item.samples for item in items if isinstance(item, Block)])


def write_sigmf(path, data, captures=(), datatype="ci16_le", **fields):
    """A recording made without pilotfix. Keys lack their `core:`."""
    header = {"datatype": datatype, "sample_rate": RATE, "version": "1.2.0"} | fields
    if isinstance(data, np.ndarray):
        header, data = {"num_channels": data.shape[1]} | header, data.tobytes()
    header, *captures = ({f"core:{k}": v for k, v in d.items()} for d in (header, *captures))
    path.with_suffix(".sigmf-data").write_bytes(data)
    meta = path.with_suffix(".sigmf-meta")
    meta.write_text(json.dumps({"global": header, "captures": captures, "annotations": []}))
    return meta


def session_with(folder, radio, **waveform):
    """A session whose node `an0` has this radio."""
    content = {
        "waveform": WAVEFORM | waveform,
        "users": {"rover": {}},
        "nodes": {"an0": {"position_m": [0, 0, 2], "radio": radio}},
    }
    (folder / "session.yaml").write_text(yaml.safe_dump(content))
    return load_session(folder / "session.yaml")
