"""From a node's channel estimates to observations, whether it made them or other software did."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any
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
from pilotfix.testbed.methods import open_tracker

# Gives the samples that an estimate was made of, shape (samples, ports, 2).
SamplesOf = Callable[[ChannelEstimate], NDArray[Any]]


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
        self, user: str, estimate: ChannelEstimate, samples_of: SamplesOf | None = None
    ) -> list[Observation | Event]:
        """One pilot. It gives no observation while the calibration holds it back."""
        results: list[Observation | Event] = []
        channels, calibration = self.channels, self.calibration
        hops, self._hops = self._hops, []
        if (due := channels.is_due(user, estimate.time_ps)) and samples_of:
            results += channels.look_at_samples(samples_of(estimate), user)
        if calibration:
            results += calibration.feed(user, estimate)
            if (response := calibration.response_for(user)) is None:
                return results
            estimate = estimate.equalised(self._sampled(response, estimate.grid))
        if channels.usable is not self._ports:
            self._open_links()
        if (seen := self.links[user].observe(channels.mended(estimate))) is None:
            return results
        if (measurement := channels.widened(seen.measurement, estimate.grid.resolution_s)) is None:
            return results
        if estimate.more_bands:
            self._hops = [*hops, measurement]
            return results + (channels.look_at_pilot(estimate, measurement) if due else [])
        if hops:
            measurement = combined([*hops, measurement])
        measurement = self._errors.widened(
            measurement, calibration.sigma_shift if calibration else 0.0
        )
        if measurement is not seen.measurement:
            seen = replace(seen, measurement=measurement)
        results.append(seen)
        if calibration:
            results += calibration.learn(measurement)
        if due:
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
