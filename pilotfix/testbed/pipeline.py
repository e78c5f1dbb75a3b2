"""One node's signal chain, from samples to observations. Live and replay share it."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.calibration.array_file import load_array
from pilotfix.calibration.eadf import Eadf
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block, Event
from pilotfix.diagnosis.samples.missing_pilots import PilotHunt
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.cell.receiver import CellReceiver
from pilotfix.estimation.paths.link import LinkEstimator, Observation
from pilotfix.estimation.tones import ToneExciser
from pilotfix.radio.conversion import as_received
from pilotfix.radio.protocol import RadioInfo, duration_ns
from pilotfix.session import Session
from pilotfix.session.pilot_loading import load_pilots
from pilotfix.testbed.measuring import Measuring
from pilotfix.testbed.radios import check_ports
from pilotfix.testbed.receivers import UserReceivers, open_receiver

BAD_SAMPLES = "bad-samples"
_FIRST_HUNT_S = 5.0  # of a live radio's samples with no pilot; each later wait is four times longer
_LARGEST = 1e15  # of a float sample, whose square must still be a float32
_CARRIER_TOLERANCE = 0.02  # of the carrier at which the array was calibrated


def load_node_array(session: Session, node: str) -> Eadf:
    """The node's array model, checked against the session's carrier."""
    path, carrier_hz = session.node(node).array, session.require_waveform().carrier_hz
    if path is None:
        raise PilotfixError(
            session.place,
            f"nodes.{node}.array is missing.",
            "Name the file that `pilotfix calibrate fit` or `pilotfix calibrate model` made.",
        )
    array = load_array(path).at(carrier_hz)
    if array.carrier_hz and abs(carrier_hz / array.carrier_hz - 1) > _CARRIER_TOLERANCE:
        raise PilotfixError(
            session.place,
            f"nodes.{node}.array was calibrated at {array.carrier_hz / 1e6:g} MHz, "
            f"but waveform.carrier_hz is {carrier_hz / 1e6:g} MHz.",
            "Fit an array file from a scan at this carrier.",
        )
    return array


class NodePipeline:
    """A receiver and a tracker for each user. Results do not depend on the size of the blocks."""

    def __init__(
        self,
        session: Session,
        node: str,
        info: RadioInfo,
        on_estimate: Callable[[str, ChannelEstimate], None] = lambda user, estimate: None,
    ) -> None:
        """`on_estimate` sees every pilot, also those that calibration holds back."""
        self._session, self._node, self._info = session, node, info
        self._on_estimate = on_estimate
        self.array = load_node_array(session, node)
        check_ports(session, node, info, self.array.ports)
        self._pilots = pilots = load_pilots(session)
        self._receiver = open_receiver(session, info.ports)
        waveform = session.require_waveform()
        self._exciser = ToneExciser(node, waveform, pilots.values())
        # The loudest samples of a cell are its downlink, and its receiver knows best what is wrong.
        self._hunt = None if session.cell else PilotHunt(session, node, pilots)
        self._hunted_s, self._next_hunt_s = 0.0, _FIRST_HUNT_S
        self._blocks: deque[Block] = deque(maxlen=2)  # the latest, as they came
        self._measuring = Measuring(session, node, info, self.array)
        self._tuning: int | None = None

    @property
    def calibration_age_s(self) -> float | None:
        calibration = self._measuring.calibration
        return calibration.age_s if calibration else None

    @property
    def settled_index(self) -> int:
        """No pilot that starts before this counter value, in this epoch, is still to come."""
        return self._receiver.settled_index

    def feed(self, block: Block) -> list[Observation | Event]:
        """What these samples complete, in order of arrival."""
        results: list[Observation | Event] = []
        if self._tuning not in (None, block.tuning):
            results += self.flush()
            if self._measuring.calibration:
                self._measuring.calibration.doubt()
        self._tuning = block.tuning
        for part in self._finite_parts(block):
            if isinstance(part, Event):
                results.append(part)
            else:
                self._blocks.append(part)
                clean, events = self._exciser.clean(part)
                results += events
                results += self._observe(self._receiver.feed(clean))
                if self._hunt:
                    results += self._go_on_hunting(self._hunt, clean)
        return results

    def flush(self) -> list[Observation | Event]:
        """What was waiting for samples that will not come."""
        return self._observe(self._receiver.flush())

    def explain_silence(self) -> list[Event]:
        """At the end: if no pilot was found, what would find one, or else what was tried."""
        if self._hunt:
            samples, verdict = self._hunt.loudest, self._hunt.verdict()
        elif isinstance(self._receiver, CellReceiver) and (why := self._receiver.why_silent()):
            samples = self._blocks[-1].samples if self._blocks else None
            verdict = replace(why, source=self._node)
        else:
            return []
        faults = [] if samples is None else self._measuring.channels.look_at_samples(samples)
        return [*faults, verdict]

    def warm_up(self, floats: bool = True) -> None:
        """Compile the kernels, so that no real pilot waits for that; for float samples too."""
        if self._measuring.calibration:
            import_module("scipy.optimize")
        waveform = self._session.require_waveform()
        pilot = next(iter(self._pilots.values())).samples(waveform)
        sector = self.array.sector
        azimuths = sector.azimuth_start + sector.azimuth_span * np.array([0.3, 0.6])
        coelevation = (sector.coelevation_min + sector.coelevation_max) / 2
        responses = self.array.response(azimuths, coelevation)[..., 0]
        signal = np.random.default_rng(0).normal(0, 3, (5 * len(pilot), self.array.ports, 2))
        for start, response in zip((len(pilot), len(pilot) + 3), responses, strict=True):
            burst = np.outer(pilot, 200 * response / np.abs(responses).max())
            signal[start : start + len(pilot)] += np.stack([burst.real, burst.imag], axis=-1)
        spare = NodePipeline(self._session, self._node, self._info)
        spare._measuring.calibration = None  # it would hold back pilots until it heard its beacon
        if isinstance(spare._receiver, CellReceiver):  # it would need many pilots to report one
            spare._receiver.warm_up(Block(signal.astype(np.int16), 0, ends_run=True))
            spare._receiver = UserReceivers(self._session, self._info.ports, [*self._pilots][:1])
        for epoch, dtype in enumerate([np.int16, np.float32 if floats else np.int16]):
            block = Block(signal.astype(dtype), 0, epoch, host_time_ns=epoch, ends_run=True)
            for seen in spare.feed(block):
                if isinstance(seen, Observation):
                    link = spare._measuring.links[seen.measurement.user]
                    if isinstance(link, LinkEstimator):
                        link.warm_up(seen.estimate)

    def _observe(self, estimates: list[ChannelEstimate]) -> list[Observation | Event]:
        news = self._receiver.news()
        results: list[Observation | Event] = [replace(each, source=self._node) for each in news]
        for estimate in estimates:
            self._hunt = None
            self._on_estimate(estimate.user, estimate)
        for together in self._by_symbol(estimates):
            results += self._measuring.observe([*together.items()], self._samples_of)
        return results

    def _by_symbol(self, estimates: list[ChannelEstimate]) -> list[dict[str, ChannelEstimate]]:
        """In order, by user. Only a cell's phones come together wherever the blocks are cut."""
        symbols: list[dict[str, ChannelEstimate]] = []
        span = None
        for estimate in estimates:
            if (
                not (symbols and self._session.cell and estimate.span == span)
                or estimate.user in symbols[-1]
            ):
                symbols.append({})
            symbols[-1][estimate.user], span = estimate, estimate.span
        return symbols

    def _samples_of(self, estimate: ChannelEstimate) -> NDArray[Any]:
        """As much of the pilot as one of the latest blocks holds, as the converters gave it."""
        first, stop = estimate.span or (0, 0)
        return max((as_received(block, first, stop) for block in self._blocks), key=len)

    def _go_on_hunting(self, hunt: PilotHunt, block: Block) -> list[Event]:
        """A live radio's user cannot wait for the end to hear why nothing is found."""
        hunt.keep(block)
        self._hunted_s += len(block.samples) / self._info.sample_rate_hz
        if not self._info.live or self._hunted_s < self._next_hunt_s or not hunt.heard_bursts:
            return []
        self._next_hunt_s = 4 * self._hunted_s
        if (cause := hunt.cause()) is None:
            return []
        self._hunt = None
        return [cause]

    def _finite_parts(self, block: Block) -> Iterator[Block | Event]:
        """The block, with any stretch that holds NaN or infinity cut out as a gap."""
        samples = block.samples
        if samples.dtype.kind != "f" or self._info.live or _is_moderate(samples):
            yield block
            return
        bad = np.flatnonzero(~(abs(samples) < _LARGEST).all(axis=(1, 2)))
        first, stop = int(bad[0]), int(bad[-1]) + 1
        yield Event(
            self._node,
            BAD_SAMPLES,
            f"Samples {block.index + first} to {block.index + stop - 1} hold NaN or infinity.",
            "problem",
        )
        if first > 0:
            yield replace(block, samples=samples[:first], ends_run=True)
        if stop < len(samples):
            host_time_ns = block.host_time_ns
            if host_time_ns is not None:
                host_time_ns += duration_ns(stop, self._info.sample_rate_hz)
            yield replace(
                block, samples=samples[stop:], index=block.index + stop, host_time_ns=host_time_ns
            )


def _is_moderate(samples: NDArray[Any]) -> bool:
    return not len(samples) or bool(samples.min() > -_LARGEST and samples.max() < _LARGEST)
