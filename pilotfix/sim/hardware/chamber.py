"""A simulated anechoic chamber: a turntable, a source, and the radio behind the array."""

import math
from dataclasses import replace

import numpy as np

from pilotfix.calibration.scans.positioners import Stop
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.sim.hardware.radio import PathRadio
from pilotfix.sim.hardware.rendering import Link, Listener
from pilotfix.sim.hardware.transmitter import Transmitter
from pilotfix.sim.paths import Paths

_RANGE_M = 3.0
_LEVEL = 0.15  # RMS in full scales, at the array's highest gain


class Chamber:
    """A Positioner with a Radio. The source keeps its own clock, so it is not phase-locked."""

    def __init__(self, listener: Listener, source: Transmitter) -> None:
        highest_gain = float(np.abs(listener.array.scan(10.0)[2]).max())
        source = replace(source, level=_LEVEL / highest_gain, active_s=(0.0, math.inf))
        quiet = replace(listener.front_end, interference=None)
        listener = replace(listener, orientation_deg=(0.0, 0.0, 0.0), front_end=quiet)
        self._stop = Stop(0.0)
        self.radio = PathRadio(
            source.waveform,
            listener,
            [Link(source, self._paths)],
            math.inf,
            name="the simulated chamber",
        )

    def move_to(self, stop: Stop) -> Stop:
        self._stop = stop
        return stop

    def close(self) -> None:
        self.radio.close()

    def _paths(self, time_s: float) -> Paths:
        stop = self._stop
        return Paths.of(
            _RANGE_M / SPEED_OF_LIGHT,
            math.radians(stop.azimuth_deg),
            math.radians(stop.coelevation_deg),
            v=stop.polarization == "V",
            h=stop.polarization == "H",
        )
