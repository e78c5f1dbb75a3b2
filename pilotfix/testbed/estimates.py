"""One node's chain from other software's channel estimates. Live and replay share it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.records import Event, Measurement, RawEstimate
from pilotfix.core.time import PS_PER_NS, PS_PER_S
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.acquisition.imported import EstimateImporter
from pilotfix.estimation.paths.link import LinkEstimator, Observation
from pilotfix.estimation.paths.predictability import Predictability
from pilotfix.files.text import quoted
from pilotfix.radio.protocol import RadioInfo
from pilotfix.session import Session
from pilotfix.session.sections.radios import gives_estimates, is_stream
from pilotfix.sources.tally import Tally
from pilotfix.testbed.measuring import Measuring
from pilotfix.testbed.pipeline import load_node_array

_RESTART_PS = PS_PER_S  # a clock that steps back by more is a new one
_LABEL_PS = PS_PER_S // 100  # with random timing, what nodes hear within this is fused together
_LATEST_PS = 9 * 10**9 * PS_PER_S  # nanoseconds still fit in 64 bits
_KEPT_IMPORTERS = 256


class Intake:
    """Makes ChannelEstimates of what a source gives, and counts what it cannot use."""

    def __init__(self, session: Session, node: str, ports: int) -> None:
        settings, waveform = session.node(node).radio, session.require_waveform()
        assert gives_estimates(settings)
        self.settings, self.tally = settings, Tally(node, "Estimates")
        self.info = RadioInfo(
            name=node, ports=ports, sample_rate_hz=waveform.sample_rate_hz, live=is_stream(settings)
        )
        self._users, self._spacing_hz = list(session.users), waveform.subcarrier_spacing_hz
        self._importer = lru_cache(_KEPT_IMPORTERS)(self._importer_of)
        self._label_ps = min(_LABEL_PS, waveform.period_ps or _LABEL_PS)
        self._latest: dict[str, RawEstimate] = {}
        self._restarts = 0

    def take(self, raw: RawEstimate) -> Iterator[ChannelEstimate | Event]:
        try:
            if (estimate := self._estimate(raw)) is not None:
                yield estimate
        except PilotfixError as error:
            yield from self.tally.drop(error.cause, error.cure)

    def label_ps(self, time_ps: int, host_time_ns: int | None) -> int:
        """A time that all nodes give a pilot, if their own clocks cannot tell."""
        time_ps = time_ps if host_time_ns is None else host_time_ns * PS_PER_NS
        return (time_ps + self._label_ps // 2) // self._label_ps * self._label_ps

    def _estimate(self, raw: RawEstimate) -> ChannelEstimate | None:
        settings, name = self.settings, self.info.name
        user = raw.user or (self._users[0] if len(self._users) == 1 else "")
        if user not in self._users:
            cause = f"its user is {quoted(user)}." if user else "it names no user."
            raise PilotfixError(name, cause, suggest("", self._users))
        if max(abs(raw.time_ps), abs(raw.host_time_ns or 0) * PS_PER_NS) > _LATEST_PS:
            raise PilotfixError(name, "its time is centuries from zero.", "Check its unit.")
        if (last := self._latest.get(user)) is not None and last.epoch == raw.epoch:
            if raw.time_ps < last.time_ps - _RESTART_PS:
                self._restarts += 1
                self._latest.clear()
            elif settings.timing == "random":
                if len({self.label_ps(e.time_ps, e.host_time_ns) for e in (raw, last)}) == 1:
                    return None
            elif raw.time_ps <= last.time_ps:
                cause = f"it is no later than the one before from {user}."
                raise PilotfixError(name, cause, "Give each pilot its own time, in order.")
        channel, subcarriers = np.asarray(raw.channel), np.ravel(raw.subcarriers)
        if settings.channels and channel.ndim == 2 and len(channel) > max(settings.channels):
            channel = channel[list(settings.channels)]
        importer = self._importer(tuple(subcarriers.tolist()))
        estimate = importer.wrap(
            channel.conj() if settings.swap_iq else channel, raw.time_ps, raw.host_time_ns
        )
        self._latest[user] = raw
        return replace(estimate, user=user, epoch=raw.epoch + self._restarts)

    def _importer_of(self, subcarriers: tuple[int, ...]) -> EstimateImporter:
        return EstimateImporter(subcarriers, self._spacing_hz, self.info.ports, self.info.name)


class EstimatePipeline:
    """Gives the fusion a link's carrier phases and arrivals only while they mean something."""

    def __init__(self, session: Session, node: str) -> None:
        self._session, self._node = session, node
        self.array = load_node_array(session, node)
        self._intake = Intake(session, node, self.array.ports)
        self._settings = self._intake.settings
        self._measuring = Measuring(session, node, self._intake.info, self.array)
        self._links = {
            name: Predictability(session.period_ps(name) if user.clock == "periodic" else None)
            for name, user in session.users.items()
        }
        self._arcs = dict.fromkeys(session.users, 0)
        self._told: set[str] = set()

    @property
    def calibration_age_s(self) -> float | None:
        calibration = self._measuring.calibration
        return calibration.age_s if calibration else None

    def feed(self, raw: RawEstimate) -> Iterator[Observation | Event]:
        for estimate in self._intake.take(raw):
            if isinstance(estimate, Event):
                yield estimate
                continue
            if self._settings.phase != "random":
                estimate = replace(estimate, arc=self._arcs[estimate.user])
            for seen in self._measuring.observe([(estimate.user, estimate)]):
                if isinstance(seen, Event):
                    yield seen
                    continue
                yield from self._judge(seen)
                yield replace(seen, measurement=self._trusted(seen.measurement))

    def finish(self) -> Iterator[Event]:
        return self._intake.tally.totals()

    def warm_up(self) -> None:
        """Compile the kernels, so that no real pilot waits for that."""
        user, subcarriers = next(iter(self._links)), np.arange(-32, 32)
        link = Measuring(self._session, self._node, self._intake.info, self.array).links[user]
        if not isinstance(link, LinkEstimator):
            return
        importer = EstimateImporter(subcarriers, 1e5, self.array.ports, self._node)
        noise = np.random.default_rng(0).normal(0, 0.01, (3, self.array.ports, len(subcarriers)))
        paths = self.array.response(*self.array.sector.spread(8))[[1, -2], :, 0].T
        channel = paths @ np.exp(-1j * np.outer([0.1, 0.6], subcarriers)) / abs(paths).max()
        for time_ps, each in enumerate(channel + noise):
            link.warm_up(link.observe(replace(importer.wrap(each, time_ps), arc=0)).estimate)

    def _judge(self, seen: Observation) -> Iterator[Event]:
        user = seen.measurement.user
        link, key = self._links[user], f"nodes.{self._node}.radio"
        was_orderly = link.phase.orderly
        link.add(seen.measurement, seen.estimate.grid.resolution_s)
        if self._settings.phase == "auto" and link.phase.orderly is False:
            self._arcs[user] += bool(was_orderly)
            text = (
                f"The carrier phase of {user} does not follow from one estimate to the next, so it "
                f"is left out. If only the sender's phase jumps, set {key}.phase to continuous."
            )
            yield from self._once(Event(self._node, "random-phase", text))
        if self._settings.timing == "steady" and link.arrival.orderly is False:
            text = (
                f"The arrivals of {user} scatter at random about its period, so they are left out. "
                f"If the receiver times each packet anew, set {key}.timing to random. "
                f"If {user} sends at irregular times, set its clock to per-pilot."
            )
            yield from self._once(Event(self._node, "random-timing", text, "problem"))

    def _once(self, event: Event) -> Iterator[Event]:
        if event.text not in self._told:
            self._told.add(event.text)
            yield event

    def _trusted(self, measurement: Measurement) -> Measurement:
        link, settings = self._links[measurement.user], self._settings
        if settings.phase == "auto" and not link.phase.orderly:
            measurement = replace(measurement, phase=None, sigma_phase=None, arc=None)
        if settings.timing == "random":
            label_ps = self._intake.label_ps(measurement.time_ps, measurement.host_time_ns)
            host_time_ns = measurement.host_time_ns and label_ps // PS_PER_NS
            measurement = replace(
                measurement, time_ps=label_ps, host_time_ns=host_time_ns, epoch=None
            )
        if settings.timing == "random" or link.arrival.orderly is False:
            measurement = replace(measurement, toa_ps=None, sigma_toa_s=None)
        return measurement
