"""Calibrating the receiver on a reference pilot, and watching that it stays calibrated.

See docs/calibration-method.md.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from pilotfix.calibration.receiver import chains
from pilotfix.calibration.receiver.response import ReceiverResponse
from pilotfix.core.arrays import Complexes, Floats, Integers

_JUMP = math.radians(8)  # a larger step between pilots is a jump; smaller ones are drift
_LEVEL = 0.15  # nepers: oscillators and converters jump in phase and delay, but not in level
_UNLIKE = 0.05  # the share of a port's power that may change shape before the air is blamed
_SIGMAS = 5.0
_CONFIRMATIONS = 3
_DRIFT_NOTICE = math.radians(5)
_DRIFT_MEMORY = 3  # batches of pilots
_LEAST_SNR = 300.0  # of a port's averaged gain: its phase is then good to 2.3°

Notice = tuple[str, str]  # an event's kind and text


@dataclass(frozen=True)
class _Change:
    """How a channel differs from an earlier one, port by port. Each has shape (ports,)."""

    gains: Complexes
    sigma: Floats  # of a gain's phase and of its logarithmic level, from noise alone
    same_shape: bool

    @property
    def same_level(self) -> bool:
        return self.same_shape and self._within(np.log(abs(self.gains)), _LEVEL)

    @property
    def is_small(self) -> bool:
        return self.same_level and self._within(np.angle(self.gains), _JUMP)

    def _within(self, values: Floats, limit: float) -> bool:
        return bool((abs(values) < limit + _SIGMAS * self.sigma).all())


class ChainWatch:
    """Fed the channel of each reference pilot, it keeps the receiver's response up to date.

    After the first calibration each pilot is compared with the channel as it was then, echoes
    and all, so only changes count.
    """

    def __init__(
        self,
        subcarriers: Integers,
        pilots: int,
        calibrate: Callable[[Complexes], ReceiverResponse],
    ) -> None:
        """`calibrate` makes a response from the reference's averaged channel."""
        self.response: ReceiverResponse | None = None
        self.in_doubt = False  # a jump may have happened, and is not yet corrected
        self.is_confirmed = False  # the latest pilot agreed with the response
        self._subcarriers, self._pilots, self._calibrate = subcarriers, pilots, calibrate
        self._expected = np.zeros((0, 0), complex)
        self._batch: list[Complexes] = []  # usual pilots, not yet averaged
        self._odd: list[Complexes] = []  # the latest pilots that were alike but not as expected
        self._unconfirmed = 0  # pilots in a row
        self._drift = np.ones(1, complex)  # corrected, but not yet reported
        self._trouble: str | None = None  # what was last reported as wrong

    def feed(self, channel: Complexes, noise: float) -> list[Notice]:
        """Take a channel (ports, subcarriers) whose values have the variance `noise`."""
        self.in_doubt = self.is_confirmed = False
        if self.response and self._compare(channel, self._expected, noise).is_small:
            self.is_confirmed, self._odd = True, []
            self._batch.append(channel)
            notices = self._report(None, "") + self._follow_drift(self.response, noise)
        else:
            agrees = self._odd and self._compare(channel, self._odd[0], noise).is_small
            self._odd = [*self._odd, channel] if agrees else [channel]
            notices = self._explain(self.response, noise) if self.response else self._start(noise)
        self._unconfirmed = 0 if self.is_confirmed else self._unconfirmed + 1
        if self._unconfirmed > 3 * max(self._pilots, _CONFIRMATIONS) and not self._trouble:
            return self._report(
                "reference-changed" if self.response else "not-calibrated",
                "The reference's channel keeps changing. Keep its surroundings still, and check "
                "that all channels share one oscillator.",
            )
        return notices

    def _start(self, noise: float) -> list[Notice]:
        if len(self._odd) < self._pilots:
            return []
        mean, self._odd = chains.average_pilots(self._odd, self._subcarriers), []
        flat, _ = chains.port_delays(mean, self._subcarriers)
        snr = abs(flat.mean(1)) ** 2 * flat.shape[1] * self._pilots / max(noise, 1e-300)
        if (weak := np.flatnonzero(snr < _LEAST_SNR)).size:
            return self._report(
                "not-calibrated",
                f"The reference is too weak at {_ports(map(str, weak))}. "
                "Check the cables, or raise the gain or calibration.pilots.",
            )
        self.response, self._expected = self._calibrate(mean), mean
        self.is_confirmed, self._trouble = True, None
        phases = np.angle(self.response.at([0])[:, 0] / self.response.at([0])[0, 0], deg=True)
        listed = ", ".join(f"{phase:.0f}°" for phase in phases[:8]) + ", ..." * (len(phases) > 8)
        return [("calibrated", f"The receiver is calibrated. The ports' phases are {listed}.")]

    def _follow_drift(self, response: ReceiverResponse, noise: float) -> list[Notice]:
        if len(self._batch) < self._pilots:
            return []
        mean, self._batch = chains.average_pilots(self._batch, self._subcarriers), []
        step = self._compare(mean, self._expected, noise).gains ** (1 / _DRIFT_MEMORY)
        self.response, self._expected = response.changed(step), self._expected * step[:, None]
        self._drift = chains.against_majority(self._drift * step)
        if abs(np.angle(self._drift)).max() < _DRIFT_NOTICE:
            return []
        turns, self._drift = _turns(self._drift, _DRIFT_NOTICE / 2), np.ones(1, complex)
        return [("drift", f"The phase has drifted at {turns}. It is corrected.")]

    def _explain(self, response: ReceiverResponse, noise: float) -> list[Notice]:
        """Blame the receiver for the odd pilots if a phase and delay at each port explain them."""
        del self._odd[:-_CONFIRMATIONS]
        mean = chains.average_pilots(self._odd, self._subcarriers)
        _, delays = chains.port_delays(mean * self._expected.conj(), self._subcarriers)
        sigma = self._compare(mean, mean, noise).sigma / (math.tau * self._subcarriers.std())
        delays -= np.sort(delays)[(len(delays) - 1) // 2]
        delays[abs(delays) < _SIGMAS * sigma] = 0  # most jumps leave the delays as they were
        undelayed = chains.advanced(mean, self._subcarriers, delays)
        change = self._compare(undelayed, self._expected, noise)
        if len(self._odd) < _CONFIRMATIONS:
            self.in_doubt = change.same_level
            return []
        if not change.same_level:
            return self._report(
                "reference-changed",
                "The reference's channel has changed in level or shape, so the calibration is "
                "kept but not checked. Look for something in its way, or a loose cable.",
            )
        self.response = response.changed(change.gains, delays / response.spacing_hz)
        moved = chains.advanced(self._expected, self._subcarriers, -delays)
        self._expected, self._odd, self._batch = moved * change.gains[:, None], [], []
        self.is_confirmed, self._trouble = True, None
        turns = _turns(change.gains, _JUMP / 2)
        return [("phase-jump", f"The phase or delay jumped at {turns}. It is corrected.")]

    def _compare(self, channel: Complexes, earlier: Complexes, noise: float) -> _Change:
        channel = chains.aligned(channel, earlier, self._subcarriers)
        count = channel.shape[1]
        power, before = (np.maximum((abs(h) ** 2).sum(1), 1e-300) for h in (channel, earlier))
        overlap = (channel * earlier.conj()).sum(1)
        gains = np.where(overlap == 0, 1e-9, overlap / before)
        # Both channels may be noisy, which leaves up to twice the noise unexplained.
        chance = 2 * noise * (count + _SIGMAS * math.sqrt(count))
        same_shape = (power - abs(overlap) ** 2 / before < _UNLIKE * power + chance).all()
        sigma = np.sqrt(noise * (power + before) / 2) / np.maximum(abs(overlap), 1e-150)
        return _Change(chains.against_majority(gains), sigma + np.median(sigma), bool(same_shape))

    def _report(self, trouble: str | None, text: str) -> list[Notice]:
        """A notice when trouble begins or ends, and none while it lasts."""
        before, self._trouble = self._trouble, text or None
        if before == self._trouble:
            return []
        if trouble is None:
            return [("reference-back", "The reference agrees with the calibration again.")]
        return [(trouble, text)]


def _turns(gains: Complexes, least: float) -> str:
    moved = np.flatnonzero(abs(np.angle(gains)) >= min(least, abs(np.angle(gains)).max()))
    return _ports(f"{port} ({np.angle(gains[port], deg=True):+.0f}°)" for port in moved)


def _ports(names: Iterable[str]) -> str:
    listed = list(names)
    return f"port{'s' * (len(listed) > 1)} {', '.join(listed)}"
