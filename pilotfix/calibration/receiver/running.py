"""A node's receiver calibration: from a file, at start-up, and watched from then on."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.receiver import chains
from pilotfix.calibration.receiver.echoes import believed_delays, direct_path
from pilotfix.calibration.receiver.response import (
    ReceiverResponse,
    Tuning,
    load_response,
    refuse_stale,
    shifted,
)
from pilotfix.calibration.receiver.sources import steering
from pilotfix.calibration.receiver.trims import Walk
from pilotfix.calibration.receiver.watch import ChainWatch
from pilotfix.calibration.walk.bearings import onto_cut
from pilotfix.core.arrays import Complexes, Floats, Integers
from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.geometry import array_to_world, direction_angles, wrap_angle
from pilotfix.core.records import Event, Measurement
from pilotfix.core.time import NS_PER_S, PS_PER_S
from pilotfix.session import Session
from pilotfix.session.sections.calibration import CalibrationSettings

if TYPE_CHECKING:
    from pilotfix.estimation.acquisition.channel import ChannelEstimate
    from pilotfix.radio.protocol import RadioInfo

_PATIENCE = 50  # pilots of other users before a silent reference is reported
_OFFSET_STEP = 0.05  # subcarriers by which a carrier may move before its response follows
_WALK_PILOTS, _WALK_PS = 12, PS_PER_S // 2
_SHIFT_PER_NEPER = 0.35  # radians, for an array about a wavelength across
_ECHO_SHARE = 0.05
_PROBLEMS = ("not-calibrated", "echoes")
_BEYOND_SECTOR = math.radians(5)


class ReceiverCalibration:
    """Fed every user's channel estimates, it says which response to take out of them."""

    def __init__(
        self,
        session: Session,
        node: str,
        info: "RadioInfo",
        array: Eadf | None,
        settings: CalibrationSettings | None = None,
    ) -> None:
        """`settings` stand in for the node's own. Only a beacon needs the `array`."""
        self._is_watching = settings is None  # or else no walk will follow to put a guess right
        settings, waveform = settings or session.node(node).calibration, session.require_waveform()
        assert settings is not None
        self._node, self._settings, self._is_live = node, settings, info.live
        self._session, self._array, self._ports = session, array, info.ports
        self._spacing_hz = waveform.subcarrier_spacing_hz
        self._tuning = Tuning(waveform.carrier_hz, waveform.sample_rate_hz, info.gain_db)
        self._stored: ReceiverResponse | None = None
        if settings.file:
            self._stored = replace(load_response(settings.file), spacing_hz=self._spacing_hz)
            refuse_stale(self._stored, info.ports, self._tuning, settings.file)
        self._watch: ChainWatch | None = None
        if reference := settings.reference:
            if reference not in session.users:
                raise PilotfixError(
                    session.place,
                    f"{node} is to be calibrated on {reference}, who is not a user.",
                    suggest(reference, session.users),
                )
            self._learnt: Complexes | float = 1.0
            if self._stored and self._stored.trims is not None:
                self._learnt = self._stored.trims
                if (
                    self._stored.shapes.shape[1] == 1
                ):  # it knows nothing that the reference does not
                    self._stored = None
            self._listen_on(np.array([-1, 1]))  # until its first pilot shows its subcarriers
        self._walk: Walk | None = None  # while it may yet trim the gains
        self._steps: dict[str, list[Measurement]] = {
            name: [] for name, user in session.users.items() if not user.position_m
        }
        self._offsets_hz: dict[str, float] = {}  # of each user's carrier from the node's
        self._calibrated_at_hz = 0.0  # the reference's offset, at which the watch sees the chains
        self._now_ns: int | None = None
        self._confirmed_ns = self._stored.measured_ns if self._stored and not reference else None
        self._echo_share = 0.0  # of the beacon's power at the calibration, until it is reported
        self.sigma_shift = 0.0  # of the angle by which its echoes may have moved all bearings
        self._unchecked = 0  # pilots since the reference's last

    @property
    def reference(self) -> str | None:
        """The user whose pilots calibrate the receiver."""
        return self._settings.reference

    @property
    def response(self) -> ReceiverResponse | None:
        """The latest response; the same object until it changes. None until calibrated."""
        if self._watch is None:
            return self._stored
        watched = self._watch.response
        return watched and shifted(watched, -self._calibrated_at_hz)

    @property
    def age_s(self) -> float | None:
        """From when the response was last measured or confirmed to the latest pilot."""
        if self._now_ns is None or self._confirmed_ns is None:
            return None
        return max((self._now_ns - self._confirmed_ns) / NS_PER_S, 0.0)

    def response_for(self, user: str) -> ReceiverResponse | None:
        """The response for this user's latest pilot, or None if it should give no measurement."""
        if user == self._settings.splitter or (self._watch and self._watch.in_doubt):
            return None
        response = self.response
        return response and shifted(response, self._offsets_hz.get(user, 0.0))

    def feed(self, user: str, estimate: "ChannelEstimate") -> list[Event]:
        """Take an estimate as the receiver made it, before any response is taken out."""
        self._now_ns, offset_hz = estimate.host_time_ns, estimate.frequency_offset_hz or 0.0
        if abs(offset_hz - self._offsets_hz.get(user, 0.0)) > _OFFSET_STEP * self._spacing_hz:
            self._offsets_hz[user] = offset_hz
        if self._watch is None or user != self.reference:
            self._unchecked += 1
            return self._warn_of_no_reference()
        if not np.array_equal(estimate.subcarriers, self._subcarriers):
            if self._watch.response or len(estimate.subcarriers) <= len(self._subcarriers):
                return []  # some of its subcarriers are missing
            self._listen_on(estimate.subcarriers)
        self._unchecked = 0
        notices = self._watch.feed(estimate.values.astype(complex), estimate.noise)
        if self._watch.is_confirmed:
            self._confirmed_ns = self._now_ns
        if self._echo_share > _ECHO_SHARE:
            text = (
                f"The beacon's echoes are only {-10 * math.log10(self._echo_share):.0f} dB down, "
                "so the phases may be several degrees off. Bring it nearer, or use a splitter."
            )
            notices, self._echo_share = [*notices, ("echoes", text)], 0.0
        if self._settings.beacon:
            proviso = " This rests on the survey until the fusion has checked it against the users."
            notices = [(kind, text + proviso * (kind == "calibrated")) for kind, text in notices]
        return [
            Event(self._node, kind, text, "problem" if kind in _PROBLEMS else "note")
            for kind, text in notices
        ]

    def learn(self, measurement: Measurement) -> list[Event]:
        """Take what was measured with `response_for`. A user's first steps may trim the gains."""
        steps, walk = self._steps.get(measurement.user), self._walk
        if steps is None or walk is None or not measurement.port_values:
            return []
        steps.append(measurement)
        if len(steps) < _WALK_PILOTS or abs(measurement.time_ps - steps[0].time_ps) < _WALK_PS:
            return []
        some = steps[:: len(steps) // _WALK_PILOTS]
        steps.clear()
        snr = 10 ** (np.median([each.snr_db or 0.0 for each in some]) / 10) * len(self._subcarriers)
        trims = walk.feed(np.array([each.port_values for each in some]).view(complex), 1 / snr)
        if walk.is_over:
            self._walk = None
        if trims is None or not (self._watch and self._watch.response):
            return []
        self._steps = {user: [] for user in self._steps}  # they were taken with the old gains
        trims = trims * np.exp(-1j * np.angle(trims.sum()))  # so that the carrier's phase goes on
        self._watch.response = self._watch.response.changed(trims)
        off_deg = abs(np.angle(trims, deg=True)).max()
        text = (
            f"The pilots of {measurement.user} show that the beacon's echoes had left a port "
            f"{off_deg:.0f}° off. That is corrected"
        )
        if walk.by_chips:
            text += ": the chains are as in the array file, but for the phase between two chips."
        else:
            text += ", but all bearings may still be shifted alike."
        return [Event(self._node, "trimmed", text)]

    def doubt(self) -> None:
        """The radio was tuned anew: give no response until the reference has been heard again."""
        self._unchecked = 0
        if self._watch:
            self._watch.in_doubt = True

    def _listen_on(self, subcarriers: Integers) -> None:
        """Start to watch the chains on the reference's subcarriers."""
        self._subcarriers, settings = subcarriers, self._settings
        steering: Complexes = np.ones((self._ports, 1), complex)
        if settings.beacon:
            assert self._array is not None
            offsets_hz = subcarriers.astype(float) * self._spacing_hz
            steering = _beacon_response(
                self._session, self._node, self._array, settings, offsets_hz
            )
        self._beacon = steering.mean(axis=1)
        self._steering: Complexes = steering / np.reshape(self._learnt, (-1, 1))
        self._watch = ChainWatch(subcarriers, settings.pilots, self._calibrate)

    def _warn_of_no_reference(self) -> list[Event]:
        if self._watch is None and self._is_live and self._unchecked == 1:
            text = (
                "Nothing checks the stored calibration, and most radios change phase at every "
                "start. Name a beacon or a splitter in the node's calibration."
            )
            return [Event(self._node, "calibration-unchecked", text, "problem")]
        waiting = self._watch and (self.response is None or self._watch.in_doubt)
        if waiting and self._unchecked == _PATIENCE:
            text = f"No measurements until {self.reference} is heard. Switch it on."
            return [Event(self._node, "not-calibrated", text, "problem")]
        return []

    def _calibrate(self, channel: Complexes) -> ReceiverResponse:
        self._calibrated_at_hz = self._offsets_hz.get(str(self.reference), 0.0)
        subcarriers = self._subcarriers
        stored = self._stored and shifted(self._stored, self._calibrated_at_hz)
        channel = channel / self._steering / (stored.at(subcarriers) if stored else 1)
        flat, delays = chains.port_delays(channel, subcarriers)
        flat /= np.sqrt(np.mean(abs(flat.mean(1)) ** 2))
        gains, delays_s = flat.mean(1), delays / self._spacing_hz
        has_echoes = self._settings.beacon and not self._settings.echo_free
        if has_echoes:
            # Neighbouring subcarriers share an echo but not their noise.
            ripple = flat - gains[:, None]
            self._echo_share = float(abs(np.mean(ripple[:, 1:] * ripple[:, :-1].conj())))
            gains, more = direct_path(flat, subcarriers)
            delays_s = (delays + more - np.median(delays + more)) / self._spacing_hz
            delays_s = believed_delays(delays_s, flat, subcarriers.astype(float) * self._spacing_hz)
            trims = np.ones(len(gains), complex)
            if self._is_watching:
                assert self._array is not None
                self._walk = Walk(self._array, self._beacon, gains * self._steering.mean(1), gains)
                trims = self._walk.first_trims(self._learnt)
            # Echoes move all bearings as much as the levels and phases that can be seen to be off.
            seen = np.log(abs(gains)) + 1j * np.angle(trims / trims.sum())
            self.sigma_shift, gains = _SHIFT_PER_NEPER * float(seen.std()), gains * trims
        if stored:
            return replace(stored.changed(gains, delays_s), measured_ns=self._now_ns)
        return ReceiverResponse(
            gains[:, None] if has_echoes else chains.smooth_shapes(flat, subcarriers),
            delays_s,
            (subcarriers[0] * self._spacing_hz, subcarriers[-1] * self._spacing_hz),
            self._spacing_hz,
            self._tuning,
            self._now_ns,
        )


def _beacon_response(
    session: Session, node: str, array: Eadf, settings: CalibrationSettings, offsets_hz: Floats
) -> Complexes:
    """What the array alone makes of the beacon, shape (ports, offsets from the carrier)."""
    site, beacon = session.node(node), str(settings.beacon)
    where = f"the calibration beacon of {node}"
    position = session.user(beacon).position_m
    if position is None:
        raise PilotfixError(
            session.place, f"{where} is not surveyed.", f"Give users.{beacon} a position_m."
        )
    offset, to_world = np.subtract(position, site.position_m), array_to_world(site.orientation_deg)
    offset = onto_cut(array, (offset @ to_world)[None])[0] @ to_world.T
    azimuth, coelevation = direction_angles(offset @ to_world)
    nearest = array.sector.nearest(azimuth, coelevation)
    if max(abs(wrap_angle(nearest[0] - azimuth)), abs(nearest[1] - coelevation)) > _BEYOND_SECTOR:
        raise PilotfixError(
            session.place,
            f"{where} is at azimuth {math.degrees(azimuth):.0f}° and co-elevation "
            f"{math.degrees(coelevation):.0f}° of the array, which its array file does not cover.",
            "Move the beacon, or check the node's orientation_deg.",
        )
    response = steering(array, offset, to_world, settings.polarization)
    typical = np.sqrt(np.mean(abs(array.response(*array.sector.spread(200))) ** 2))
    if (deaf := np.flatnonzero(abs(response) < typical * max(3 * array.model_error, 0.02))).size:
        raise PilotfixError(
            session.place,
            f"{where} is in a null of port {deaf[0]}, so it cannot calibrate that chain.",
            "Move the beacon, check its polarization, or use a splitter.",
        )
    weights = np.linalg.lstsq(array.response(*nearest), response)[0].astype(complex)
    change = array.change(float(nearest[0]), float(nearest[1]), weights, offsets_hz)
    return np.asarray(response[:, None] * change)
