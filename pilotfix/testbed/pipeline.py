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
from pilotfix.core.pilots.allocations import Pilot
from pilotfix.core.records import Block, Event
from pilotfix.diagnosis.missing_pilots import PilotHunt
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.acquisition.receiver import Receiver
from pilotfix.estimation.paths.link import LinkEstimator, Observation
from pilotfix.estimation.tones import ToneExciser
from pilotfix.radio.conversion import as_received
from pilotfix.radio.protocol import RadioInfo, duration_ns
from pilotfix.session import Session
from pilotfix.session.pilot_loading import load_pilots
from pilotfix.testbed.measuring import Measuring
from pilotfix.testbed.radios import check_ports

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


def build_receivers(
    session: Session, ports: int, pilots: dict[str, Pilot] | None = None
) -> dict[str, Receiver]:
    """A receiver for each user."""
    pilots = pilots or load_pilots(session)
    return {
        name: Receiver(
            session.require_waveform(),
            pilots[name],
            session.receiver,
            ports,
            others=[pilot for other, pilot in pilots.items() if other != name],
            periodic=user.clock != "per-pilot",
            shared_oscillator=session.fusion.shared_oscillator,
        )
        for name, user in session.users.items()
    }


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
        self._receivers = build_receivers(session, info.ports, pilots)
        waveform = session.require_waveform()
        self._exciser = ToneExciser(node, waveform, pilots.values())
        self._hunt: PilotHunt | None = PilotHunt(session, node, pilots)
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
        return min(receiver.settled_index for receiver in self._receivers.values())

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
                results += self._observe({u: r.feed(clean) for u, r in self._receivers.items()})
                if self._hunt:
                    results += self._go_on_hunting(self._hunt, clean)
        return results

    def flush(self) -> list[Observation | Event]:
        """What was waiting for samples that will not come."""
        return self._observe({user: r.flush() for user, r in self._receivers.items()})

    def explain_silence(self) -> list[Event]:
        """At the end: if no pilot was found, what would find one, or else what was tried."""
        if self._hunt is None:
            return []
        loudest = self._hunt.loudest
        faults = [] if loudest is None else self._measuring.channels.look_at_samples(loudest)
        return [*faults, self._hunt.verdict()]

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
        for epoch, dtype in enumerate([np.int16, np.float32 if floats else np.int16]):
            block = Block(signal.astype(dtype), 0, epoch, host_time_ns=epoch, ends_run=True)
            for seen in spare.feed(block):
                if isinstance(seen, Observation):
                    link = spare._measuring.links[seen.measurement.user]
                    if isinstance(link, LinkEstimator):
                        link.warm_up(seen.estimate)

    def _observe(self, found: dict[str, list[ChannelEstimate]]) -> list[Observation | Event]:
        arrivals = [(estimate, user) for user, estimates in found.items() for estimate in estimates]
        arrivals.sort(key=lambda arrival: (arrival[0].epoch or 0, arrival[0].time_ps))
        results: list[Observation | Event] = []
        for estimate, user in arrivals:
            self._hunt = None
            self._on_estimate(user, estimate)
            results += self._measuring.observe(user, estimate, self._samples_of)
        return results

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
