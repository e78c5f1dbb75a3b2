"""From a node's channel estimates to observations, whether it made them or other software did."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from numpy.typing import NDArray

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.receiver.response import ReceiverResponse
from pilotfix.core.arrays import Complexes
from pilotfix.core.records import Event, Measurement
from pilotfix.diagnosis.samples.channel_watch import ChannelWatch
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.delay import DelayGrid
from pilotfix.estimation.paths.hops import combined
from pilotfix.estimation.paths.link import Observation
from pilotfix.radio.protocol import RadioInfo
from pilotfix.session import Session
from pilotfix.testbed.bearing_errors import BearingErrors
from pilotfix.testbed.trackers import observe_all, open_tracker

# Gives the samples that an estimate was made of, shape (samples, ports, 2).
SamplesOf = Callable[[ChannelEstimate], NDArray[Any]]


class _Pilot(NamedTuple):
    """One that is ready for its tracker."""

    user: str
    estimate: ChannelEstimate
    events: list[Event]
    watched: bool  # the channels are checked on it
    held: bool  # back, by the calibration
    response: ReceiverResponse | None


class Measuring:
    """The receiver's calibration, a watch on its channels, and a tracker for each user."""

    def __init__(self, session: Session, node: str, info: RadioInfo, array: Eadf) -> None:
        self._session, self._node, self._array = session, node, array
        channels = getattr(session.node(node).radio, "channels", None) or range(info.ports)
        rate_hz = session.require_waveform().sample_rate_hz
        self.channels = ChannelWatch(node, array, rate_hz, channels)
        self._open_links()
        self.calibration = None
        settings = session.node(node).calibration
        if settings and settings.beacon and session.unsurveyed:
            settings = None  # its direction is known only once a walk has been calibrated
        self._errors = BearingErrors(array, settings.beacon if settings else None)
        if settings:
            from pilotfix.calibration.receiver.running import ReceiverCalibration  # slow to import

            self.calibration = ReceiverCalibration(session, node, info, array)
        self._responses = WeakKeyDictionary[DelayGrid, tuple[ReceiverResponse, Complexes]]()
        self._hops: list[Measurement] = []  # of the pilot whose last band is still to come

    def observe(
        self, pilots: Sequence[tuple[str, ChannelEstimate]], samples_of: SamplesOf | None = None
    ) -> list[Observation | Event]:
        """A pilot each of different users, which came together and are tracked together.

        One gives no observation while the calibration holds it back.
        """
        taken = [self._take(user, estimate, samples_of) for user, estimate in pilots]
        if self.channels.usable is not self._ports:
            self._open_links()
        due = [
            (self.links[p.user], self.channels.corrected(p.estimate)) for p in taken if not p.held
        ]
        observations = iter(observe_all(due))
        results: list[Observation | Event] = []
        for pilot in taken:
            results += pilot.events
            hops, self._hops = self._hops, []
            if not pilot.held and (seen := next(observations)):
                results += self._report(pilot, seen, hops)
        return results

    def _take(self, user: str, estimate: ChannelEstimate, samples_of: SamplesOf | None) -> _Pilot:
        events, response = [], None
        if (watched := self.channels.is_due(user, estimate.time_ps)) and samples_of:
            events += self.channels.look_at_samples(samples_of(estimate), user)
        if self.calibration:
            events += self.calibration.feed(user, estimate)
            if response := self.calibration.response_for(user):
                estimate = estimate.equalised(self._sampled(response, estimate.grid))
        held = bool(self.calibration and not response)
        return _Pilot(user, estimate, events, watched, held, response)

    def _report(
        self, pilot: _Pilot, seen: Observation, hops: list[Measurement]
    ) -> list[Observation | Event]:
        channels, calibration, estimate = self.channels, self.calibration, pilot.estimate
        results: list[Observation | Event] = []
        if (measurement := channels.widened(seen.measurement, estimate.grid.resolution_s)) is None:
            return results
        if estimate.more_bands:
            self._hops = [*hops, measurement]
        else:
            measurement = self._errors.widened(
                combined([*hops, measurement]) if hops else measurement,
                calibration.sigma_shift if calibration else 0.0,
            )
            is_same = measurement is seen.measurement
            results.append(seen if is_same else replace(seen, measurement=measurement))
            # Another pilot of the symbol may have changed the response since this one was taken.
            if calibration and calibration.response_for(pilot.user) is pilot.response:
                results += calibration.learn(measurement)
        if pilot.watched:
            results += channels.look_at_pilot(estimate, measurement)
        return results

    def _open_links(self) -> None:
        """Trackers for the array as it is: a port that is left out responds to nothing."""
        self._ports, array, session = self.channels.usable, self._array, self._session
        if not self._ports.all():
            array = replace(
                array, coefficients=array.coefficients * self._ports[:, None, None, None]
            )
        self.links = {u: open_tracker(session, self._node, u, array) for u in session.users}

    def _sampled(self, response: ReceiverResponse, grid: DelayGrid) -> Complexes:
        """The response at these subcarriers, worked out again only when it changes."""
        known = self._responses.get(grid)
        if known is None or known[0] is not response:
            known = self._responses[grid] = response, response.at(grid.subcarriers)
        return known[1]
