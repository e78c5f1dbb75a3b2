"""A node's angle-delay picture, packed small enough for every heartbeat."""

import struct

import numpy as np

from pilotfix.core.arrays import Floats

AZIMUTHS = 72  # columns, evenly round the world's azimuth from −180°
DELAYS = 48  # rows
EARLY_DELAYS = 6  # rows before the path that was reported as direct
RANGE_DB = 30.0


def pack_picture(power: Floats, delay_step_s: float) -> bytes:
    """The delay step in nanoseconds as a little-endian float32, then one byte for each cell.

    `power` has shape (DELAYS, AZIMUTHS). 255 is its peak, and 0 is RANGE_DB or more below.
    """
    relative = power / max(power.max(), np.finfo(float).tiny)
    level = 1 + 10 * np.log10(np.maximum(relative, 10 ** (-RANGE_DB / 10))) / RANGE_DB
    return struct.pack("<f", 1e9 * delay_step_s) + bytes(np.rint(255 * level).astype(np.uint8))
