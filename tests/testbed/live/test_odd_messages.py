"""Whatever the decoder lets through must not bring the host down."""

import numpy as np

from pilotfix.files.digits import digits_of, measurement_of
from pilotfix.fusion import Fusion
from pilotfix.network.messages import BadMessage, decode, encode
from tests.network.support import measurement, message
from tests.testbed.live.support import NODES, yard

REALS = [-1e12, -1.0, 0.0, 1e-300, 1e-12, 1.0, 1e12, None]
ODD = {
    "time_ps": [0, -(10**24) + 1, 10**24 - 1],
    "toa_ps": [None, -(10**24) + 1, 10**24 - 1],
    "epoch": [None, -1, 2**64 - 1],
    "host_time_ns": [None, -(2**63), 2**64 - 1],
    "paths": [-1, 2**64 - 1],
} | dict.fromkeys(
    [
        *("azimuth", "coelevation", "frequency_offset_hz", "snr_db", "rice_db"),
        *("sigma_azimuth", "sigma_coelevation", "sigma_toa_s", "sigma_frequency_offset_hz"),
    ],
    REALS,
)


def test_extreme_values_are_refused_or_fused_into_finite_fixes(tmp_path):
    session, fixes = yard(tmp_path), 0
    for name, value in ((name, value) for name, values in ODD.items() for value in values):
        fusion = Fusion(session)
        for step in range(8):
            for node, azimuth in zip(NODES, (0.588, 2.553, -1.571), strict=True):
                fields = {
                    **{"user": "walker", "epoch": 0, "time_ps": step * 10**11, "toa_ps": 0},
                    **{"azimuth": azimuth, "coelevation": 1.7, "frequency_offset_hz": 0.0},
                    **{"sigma_coelevation": 0.1, "sigma_frequency_offset_hz": 9.0},
                    **{"sigma_toa_s": 1e-9, "snr_db": 20.0, "rice_db": 9.0},
                    "host_time_ns": 10**18 + step * 10**8,
                } | ({name: value} if (step, node) == (4, "an0") else {})
                try:
                    record = decode(encode(message(measurement(node, **fields), node))).record
                except BadMessage:
                    continue
                for output in fusion.feed(measurement_of(digits_of(record))):
                    if hasattr(output, "position_m"):
                        fixes += 1
                        assert np.isfinite(output.position_m).all(), (name, value)
        fusion.flush()
    assert fixes > 300
