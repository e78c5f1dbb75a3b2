"""Snapshots from an emulated FMComms5, through pyadi-iio and a node's whole signal chain."""

import math
from contextlib import closing

import pytest

from pilotfix.core.time import wrap_ps
from pilotfix.session import load_session, parse_session
from pilotfix.sim.emulator import Air
from pilotfix.testbed.bench.emulate import Emulation
from pilotfix.testbed.pipeline import NodePipeline
from pilotfix.testbed.radios import open_radio
from tests.radio.support import require_iio

PLACES = {"rover": [30, 40, 2], "beacon": [-12, 5, 2]}  # 50 m and 13 m from the node
OFFSETS_S = {"rover": 0.0011, "beacon": 0.0}


def test_each_snapshot_gives_bearings_and_a_range_against_the_beacon(tmp_path):
    require_iio()
    radio = {"driver": "iio", "uri": "local:", "board": "fmcomms5", "channels": [0, 1, 2, 3]}
    pilot = {"kind": "contiguous", "count": 720}
    content = {
        "waveform": {
            "carrier_hz": 2.45e9,
            "subcarrier_spacing_hz": 30e3,
            "fft_size": 1024,
            "cyclic_prefix": 72,
            "period_s": 0.005,
        },
        "users": {name: {"pilot": pilot, "position_m": place} for name, place in PLACES.items()},
        "nodes": {
            "an0": {"position_m": [0, 0, 2], "radio": radio | {"gain_db": 30, "snapshot_s": 0.0051}}
        },
        "simulation": {
            "scene": "free-space",
            "array": {"shape": "circle", "columns": 4, "spacing_wavelengths": 0.4},
            "users": {
                name: {"clock": {"offset_s": offset_s, "skew_ppm": 0, "skew_walk_ppm": 0}}
                for name, offset_s in OFFSETS_S.items()
            },
        },
    }
    with Emulation(parse_session(content, tmp_path), Air(True, math.inf)) as emulation:
        session = load_session(emulation.write_session(tmp_path))
        with closing(open_radio(session, "an0")) as radio:
            snapshots = [radio.read() for _ in range(5)][1:]  # pilots begin during the first
    pipeline = NodePipeline(session, "an0", radio.info)
    for snapshot in snapshots:
        heard = {each.measurement.user: each.measurement for each in pipeline.feed(snapshot)}
        assert {measurement.epoch for measurement in heard.values()} == {snapshot.epoch}
        for name, (x, y, _) in PLACES.items():
            assert heard[name].azimuth == pytest.approx(math.atan2(y, x), abs=math.radians(0.5))
        later_ps = wrap_ps(heard["rover"].toa_ps - heard["beacon"].toa_ps, 5 * 10**9)
        assert (later_ps * 1e-12 + OFFSETS_S["rover"]) * 299_792_458 == pytest.approx(37, abs=0.1)
    assert len({snapshot.epoch for snapshot in snapshots}) == 4
