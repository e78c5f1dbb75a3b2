"""Passes over the recordings. The first needs no array model: it only cuts out the direct path."""

import cmath
import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from pilotfix.core.arrays import Complexes
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, Measurement
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.paths.dense.onset import Onset, OnsetFinder, suits
from pilotfix.estimation.paths.phase import CarrierPhase
from pilotfix.estimation.paths.protocol import Link
from pilotfix.estimation.timer import Stopwatch
from pilotfix.session import Session
from pilotfix.testbed.offline.sources import open_source

_STEADY_S = 0.3  # the memory of the beam through which the carrier's phase is taken
_PEAK_SIGMA = 0.1  # resolution cells, by which echoes move the strongest peak


def measure(
    session: Session, progress: Callable[[float], None] = lambda share: None
) -> tuple[list[Measurement], list[Event]]:
    """Every node's recording through its tracker. Damage ends only that node's part."""
    measurements, events = list[Measurement](), list[Event]()
    for number, node in enumerate(session.nodes):
        with closing(open_source(session, node)) as source:
            try:
                for step in source:
                    progress((number + source.done) / len(session.nodes))
                    measurements += [each for each in step if isinstance(each, Measurement)]
                    events += [each for each in step if isinstance(each, Event)]
            except PilotfixError as error:
                events.append(Event(node, "bad-input", str(error), "problem"))
    return sorted(measurements, key=lambda each: each.order_ns), events


def listen(
    session: Session, progress: Callable[[float], None] = lambda share: None
) -> tuple[list[Measurement], list[Event]]:
    tracker = session.tracker.model_copy(update={"method": Listener, "options": {}})
    return measure(session.model_copy(update={"tracker": tracker}), progress)


class Listener:
    """A tracker that gives no bearing. Its `port_values` are the direct path, on the channel's
    own scale and less the carrier's `phase`."""

    def __init__(self, link: Link) -> None:
        self._link, self._phase, self._since = link, CarrierPhase(), Stopwatch()
        self._finders: dict[tuple[float, bytes], OnsetFinder] = {}  # by the subcarriers' pattern
        self._white = np.eye(link.array.ports, dtype=np.complex64)
        self._beam: Complexes = np.zeros(link.array.ports, complex)

    def update(self, estimate: ChannelEstimate) -> Measurement:
        interval_s = self._since.lap(estimate)
        delay_s, sigma_s, snapshot, variance = self._onset(estimate, interval_s)
        turn = cmath.exp(1j * cmath.phase(np.vdot(self._beam, snapshot)))
        values = snapshot / turn
        self._beam = math.exp(-interval_s / _STEADY_S) * self._beam + values
        sigma = min(math.sqrt(variance / (2 * np.vdot(values, values).real + 1e-300)), math.pi)
        phase = self._phase.measure(estimate, [turn], delay_s, sigma)
        return replace(
            self._link.measurement(estimate, delay_s=delay_s, sigma_delay_s=sigma_s),
            phase=phase.value if phase else None,
            sigma_phase=phase.sigma if phase else None,
            arc=phase.arc if phase else None,
            port_values=tuple(values.view(float).tolist()),
        )

    def _onset(self, estimate: ChannelEstimate, interval_s: float) -> Onset:
        grid = estimate.grid
        if suits(grid):
            if grid.pattern not in self._finders:
                self._finders[grid.pattern] = OnsetFinder(grid)
            return self._finders[grid.pattern].find(estimate, self._white, interval_s)
        offsets_hz = grid.subcarriers * grid.spacing_hz - grid.centre_hz
        snapshot = estimate.values @ np.exp(1j * math.tau * offsets_hz * estimate.delay_s)
        count = len(offsets_hz)
        sigma_s = _PEAK_SIGMA * grid.resolution_s
        return Onset(
            estimate.delay_s, sigma_s, np.asarray(snapshot / count), estimate.noise / count
        )
