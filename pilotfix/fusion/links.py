"""What the default tracker remembers of the links between one user and the nodes."""

import math
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Event, Measurement
from pilotfix.core.session import Session
from pilotfix.core.time import PS_PER_S, wrap_ps
from pilotfix.fusion import errors
from pilotfix.fusion.clocks import NodeClock
from pilotfix.fusion.models import METRES_PER_PS
from pilotfix.fusion.timeline import Heard
from pilotfix.fusion.track import angle_sigma, arrival_sigma_m

MAX_LINKS = 12  # used of one pilot; the cost grows with the cube of this

_USUAL_ODDS = 1.5  # the log odds of a direct path when the node gives no opinion
_RATE_PATIENCE = 10  # pilots


@dataclass(slots=True)
class Link:
    slot: int  # where its errors are in the user's state
    last: Measurement | None = None
    time_ps: int = 0
    run: int = 0  # pilots in a row with a direct path, or minus those without
    arrival_rejected: bool = False
    rate_misses: int = 0


def direct_odds(measurement: Measurement) -> float:
    """The node's own opinion, as log odds. It is never taken for certain."""
    probability = measurement.los_probability
    if probability is None or math.isnan(probability):
        return _USUAL_ODDS
    probability = min(max(probability, 0.02), 0.98)
    return math.log(probability / (1 - probability))


class Links:
    """Chooses the links to use, and lays them out for the kernels."""

    def __init__(self, user: str, session: Session, events: list[Event]) -> None:
        self.by_node: dict[NodeClock, Link] = {}
        self._slots = min(len(session.nodes), MAX_LINKS)
        self.memory = np.zeros((self._slots + 1, 3, errors.FIELDS))
        self._user, self._events = user, events
        waveform = session.waveform
        self._period_ps = waveform.period_ps if waveform else None
        self._wavelength_m = None
        if waveform is not None and session.fusion.shared_oscillator:
            self._wavelength_m = SPEED_OF_LIGHT / waveform.carrier_hz

    def choose(self, heard: Heard, position: list[float] | None) -> Heard:
        """The most promising links, each with a slot, the likeliest to be direct first."""

        def promise(pair: tuple[NodeClock, Measurement]) -> float:
            node, measurement = pair
            run = self.by_node[node].run if node in self.by_node else 0
            odds = direct_odds(measurement) + min(max(run, -1), 1)
            if position is None:
                return odds + (measurement.snr_db or 0.0) / 5
            return odds - 2 * math.log(math.dist(position, node.position_m) + 1)

        chosen = sorted(heard, key=promise, reverse=True)[: self._slots]
        for node, _ in chosen:
            if node not in self.by_node:
                self.by_node[node] = Link(self._free_slot(chosen))
        return chosen

    def table(self, heard: Heard, arrivals_m: list[float], rates_m_s: list[float]) -> Floats:
        """The `links` array of `models`, with the nodes' own odds."""
        rows = []
        for (node, each), arrival_m, rate_m_s in zip(heard, arrivals_m, rates_m_s, strict=True):
            link = self.by_node[node]
            doubt = 0.4 if link.arrival_rejected else max(1 / (3 + node.trust), 0.01)
            rows.append(
                (
                    node.index,
                    *(each.azimuth, each.coelevation, arrival_m, rate_m_s),
                    angle_sigma(each.sigma_azimuth),
                    angle_sigma(each.sigma_coelevation),
                    arrival_sigma_m(each.sigma_toa_s),
                    self._rate_sigma_m_s(each),
                    *(link.slot, direct_odds(each), doubt),
                )
            )
        return np.array(rows, float)

    def elapsed_s(self, time_ps: int, heard: Heard) -> Floats:
        """How long ago each link was last heard."""
        times_ps = (self.by_node[node].time_ps for node, _ in heard)
        return np.array([abs(time_ps - each) / PS_PER_S for each in times_ps])

    def note(self, time_ps: int, heard: Heard) -> None:
        for node, measurement in heard:
            link = self.by_node[node]
            link.last, link.time_ps = measurement, time_ps

    def rate_m_s(self, time_ps: int, node: NodeClock, new: Measurement, periodic: bool) -> float:
        """The frequency offset as the arrival's rate of change, or NaN until it has proved so.

        It is one only if carrier and sample clock share an oscillator at both ends.
        """
        link = self.by_node[node]
        old, wavelength_m = link.last, self._wavelength_m
        if wavelength_m is None or new.frequency_offset_hz is None or old is None:
            return math.nan
        if link.rate_misses >= _RATE_PATIENCE:
            return math.nan
        rate_m_s = -new.frequency_offset_hz * wavelength_m
        if not periodic or not self._period_ps or old.epoch != new.epoch:
            return rate_m_s  # there is nothing to test it against
        if old.toa_ps is None or new.toa_ps is None or time_ps <= link.time_ps:
            return math.nan
        moved_m = wrap_ps(new.toa_ps - old.toa_ps, self._period_ps) * METRES_PER_PS
        miss_m_s = moved_m * PS_PER_S / (time_ps - link.time_ps) - rate_m_s
        if abs(miss_m_s) < 5 * self._rate_sigma_m_s(new) + 100:
            link.rate_misses = min(link.rate_misses, 0) - 1
            return rate_m_s
        link.rate_misses = max(link.rate_misses, -_RATE_PATIENCE) + 1
        if link.rate_misses == _RATE_PATIENCE:
            text = (
                f"The frequency offset of {self._user} is {miss_m_s / SPEED_OF_LIGHT * 1e6:.1f} "
                "ppm from the drift of its arrivals, so it is not used. If carrier and sample "
                "clock have separate oscillators, set fusion.shared_oscillator to false."
            )
            self._events.append(Event(node.name, "frequency-offset", text))
        return math.nan

    def _rate_sigma_m_s(self, measurement: Measurement) -> float:
        sigma_hz = measurement.sigma_frequency_offset_hz
        if sigma_hz is None or not 0 <= sigma_hz < 1e9:
            sigma_hz = 1e3
        return sigma_hz * (self._wavelength_m or 0.0)

    def _free_slot(self, keep: Heard) -> int:
        if len(self.by_node) < self._slots:
            return len(self.by_node)
        wanted = {node for node, _ in keep}
        oldest = min(
            (node for node in self.by_node if node not in wanted),
            key=lambda node: self.by_node[node].time_ps,
        )
        slot = self.by_node.pop(oldest).slot
        self.memory[slot] = 0.0
        return slot
