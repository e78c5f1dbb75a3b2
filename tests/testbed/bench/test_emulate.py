import math
from contextlib import closing

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.session import load_session, parse_session, save_session
from pilotfix.sim.emulator import Air
from pilotfix.sim.world.world import SimulatedRadio
from pilotfix.testbed.bench.emulate import Emulation
from pilotfix.testbed.radios import open_radio
from tests.radio.support import WAVEFORM, joined, kinds, read_blocks, require_iio

# Nothing here opens this address: the emulator replaces it.
BOARD = {"driver": "iio", "uri": "usb:9.9.9", "board": "fmcomms5"}


def two_nodes(folder, columns=4):
    radio = BOARD | {"channels": [2, 3, 1, 0], "gain_db": 35}
    content = {
        "waveform": WAVEFORM,
        "users": {"rover": {"pilot": {"kind": "contiguous", "count": 120}, "radio": BOARD}},
        "nodes": {
            "an0": {"position_m": [0, 0, 2], "radio": radio, "calibration": {"file": "real.npz"}},
            "an1": {"position_m": [0, 9, 2], "radio": {"driver": "sim"}},
        },
        "simulation": {
            "scene": "free-space",
            "array": {"shape": "line", "columns": columns},
            "front_end": {"gaps": [{"start_s": 0.1, "length_s": 0.001}]},
            "users": {"rover": {"route": {"waypoints_m": [[9, 3, 1]]}}},
        },
    }
    save_session(parse_session(content, folder), folder / "session.yaml")
    return load_session(folder / "session.yaml")


def test_the_rehearsal_session_receives_the_simulators_samples_bit_for_bit(tmp_path):
    require_iio()
    session = two_nodes(tmp_path)
    with Emulation(session, Air(lockstep=True, speed=math.inf)) as emulation:
        copy = load_session(emulation.write_session(tmp_path / "rehearsal"))
        assert "usb:" not in copy.path.read_text()
        assert copy.nodes["an0"].calibration is None
        for node, server in emulation.servers.items():
            with closing(open_radio(copy, node)) as radio:
                blocks = read_blocks(radio, 6)
                if node == "an1":  # the last, as this takes the air past the gap
                    assert kinds(read_blocks(radio, 25)) == ["overflow", "gap"]
            received, first = joined(blocks), server.board.feed.starts[0] + blocks[0].index
            expected = SimulatedRadio(session, node).samples(first, len(received))
            assert abs(expected).max() > 30 * np.median(abs(expected) + 1)  # a pilot is in there
            np.testing.assert_array_equal(received, expected)
        for folder, message in [(tmp_path, "holds the session"), (copy.path.parent, "earlier")]:
            with pytest.raises(PilotfixError, match=message):
                emulation.write_session(folder)


def test_an_array_that_does_not_fit_the_board_is_refused(tmp_path):
    with pytest.raises(PilotfixError, match="an0 has 5 ports"):
        Emulation(two_nodes(tmp_path, columns=5), Air())
