import struct
from types import SimpleNamespace

import numpy as np
import pytest

from pilotfix.calibration.eadf import Eadf, Sector
from pilotfix.core.geometry import array_to_world
from pilotfix.core.picture import AZIMUTHS, DELAYS, EARLY_DELAYS, RANGE_DB
from pilotfix.estimation.delay import DelayGrid
from pilotfix.estimation.paths.picture import angle_delay_picture

GRID = DelayGrid(np.arange(-638, 640, 5), 75e3)
STEP_S = 1 / (2 * 96e6)
MODES = np.arange(-5, 6)  # port n responds with exp(j n φ)


def levels(sector):
    """A direct path from 100° and, 20 rows later and 6 dB weaker, an echo from −45°."""
    array = Eadf(np.eye(11, dtype=complex)[:, None, None, :], sector=sector)
    values = sum(
        gain * np.exp(1j * np.subtract.outer(MODES * np.radians(azimuth - 30), turns))
        for gain, azimuth, turns in [
            (1.0, 100, 2 * np.pi * 75e3 * GRID.subcarriers * 7e-7),
            (0.5, -45, 2 * np.pi * 75e3 * GRID.subcarriers * (7e-7 + 20 * STEP_S)),
        ]
    )
    observation = SimpleNamespace(
        estimate=SimpleNamespace(values=values.astype(np.complex64), grid=GRID, time_ps=10**9),
        measurement=SimpleNamespace(time_ps=10**9 + 700_000),
        paths=[None, SimpleNamespace(coelevation=2.0)],
        direct=1,
        to_world=array_to_world([30, 0, 0]),
    )
    picture = angle_delay_picture(observation, array)
    assert struct.unpack("<f", picture[:4])[0] == pytest.approx(1e9 * STEP_S)
    return np.frombuffer(picture[4:], np.uint8).reshape(DELAYS, AZIMUTHS)


def test_paths_show_at_their_world_azimuth_excess_delay_and_power():
    picture = levels(Sector())
    assert np.argwhere(picture == 255).tolist() == [[EARLY_DELAYS, (180 + 100) // 5]]
    later = picture[EARLY_DELAYS + 8 :]
    assert np.unravel_index(later.argmax(), later.shape) == (12, (180 - 45) // 5)
    assert RANGE_DB * (later.max() / 255 - 1) == pytest.approx(-6, abs=0.2)


def test_directions_that_were_not_calibrated_stay_dark():
    lit = levels(Sector(0, np.pi / 2, np.pi / 2, np.pi / 2)).any(axis=0)
    assert (5 * np.flatnonzero(lit) - 180).tolist() == list(range(30, 125, 5))
