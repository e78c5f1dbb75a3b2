"""A node's channels, checked while it works, and corrected where that can be done."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.arrays import Booleans, Complexes, Floats, Integers
from pilotfix.core.compiled import kernel
from pilotfix.core.records import Event, Measurement
from pilotfix.core.standing import withdrawal
from pilotfix.core.time import PS_PER_S
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.acquisition.samples import flattened

_EVERY_PS = PS_PER_S  # between looks while all is well
_LONGER_THAN_A_FADE_PS, _LONGEST_FADE_PS = PS_PER_S, 5 * PS_PER_S
_WIDER_THAN_A_FADE = math.radians(15)
_CLIPPED_SHARE = 0.005  # of I and Q values: the distortion is then some 30 dB down
_RUINED_SHARE = 0.3  # the distortion then rivals the direct path of a weak link
_PILE_UP = 3  # times as many values at a rail as next to it
_TILE = 8  # samples in one loop, which a few ports alone leave too short to vectorise
_DEAF = 0.01  # of the power that the array's model gives a port
_FACING = 0.25  # of the strongest port's modelled power: a port below it may hear only echoes
_SHIFTED_COPY = 0.8  # the coherence of a late port with the others, once it is moved
_LATE_SAMPLES, _LATE_CELLS = 0.7, 0.3  # echoes alone move a port by less than both
# Bounds on what a hard limiter does to a bearing and, in resolution cells, to a delay.
_LIMITER_ANGLE, _LIMITER_CELLS = math.radians(8), 0.1


def clipped_shares(samples: NDArray[Any]) -> Floats:
    """The share of each port's I and Q values that sit at a rail, wherever the rail is.

    Files seldom say how many of their bits the converter fills. Shape (ports,).
    """
    shares, values = np.zeros(samples.shape[1]), 2 * len(samples)
    counts = _count_extremes(flattened(samples), len(shares))
    for port in np.flatnonzero(counts > max(_CLIPPED_SHARE * values, 8)):
        row = samples[:, port]
        rest = row[(row > row.min()) & (row < row.max())]
        beside = len(rest) and np.count_nonzero((rest == rest.min()) | (rest == rest.max()))
        shares[port] = counts[port] / values * (0 < _PILE_UP * beside < counts[port])
    return shares


@kernel
def _count_extremes(flat: NDArray[Any], ports: int) -> Integers:
    """How many of each port's I and Q values equal the least or the greatest of them. (ports,)"""
    width = min(2 * ports * _TILE, len(flat))
    low, high, counts = flat[:width].copy(), flat[:width].copy(), np.zeros(width, np.int32)
    for first in range(0, len(flat), width):
        tile = flat[first : first + width]
        for n in range(len(tile)):
            low[n], high[n] = min(low[n], tile[n]), max(high[n], tile[n])
    for _ in range(2):  # the rails gather at each port's first place, and then go to all its others
        for n in range(width):
            own = n % (2 * ports) // 2 * 2
            low[n] = low[own] = min(low[n], low[own])
            high[n] = high[own] = max(high[n], high[own])
    for first in range(0, len(flat), width):
        tile = flat[first : first + width]
        for n in range(len(tile)):
            counts[n] += (tile[n] == low[n]) | (tile[n] == high[n])
    by_port = np.zeros(ports, np.int64)
    for n in range(width):
        by_port[n // 2 % ports] += counts[n]
    return by_port


def useless_ports(samples: NDArray[Any]) -> Iterator[tuple[int, str, str, str]]:
    """Those that are dead or doubled, each with an event's kind, the fault and its cure."""
    few = samples[:: max(len(samples) // 256, 1)]
    few = few.reshape(len(few), -1).T.copy().reshape(-1, 2, len(few))  # (ports, 2, samples)
    stuck = (few == few[..., :1]).all(axis=(1, 2))
    first_of: dict[bytes, int] = {}
    for port in range(0 if stuck.all() else len(stuck)):
        # A source on a line's broadside gives equal ports too, but for their noise.
        twin = first_of.setdefault(few[port].tobytes(), port)
        if stuck[port]:
            yield port, "dead-channel", "is dead: its samples never change", "Enable and tune it."
        elif twin != port:
            fault = f"repeats port {twin} sample for sample"
            yield port, "doubled-channel", fault, "Check the files."


def with_more_error(measurement: Measurement, angle: float, delay_s: float = 0.0) -> Measurement:
    """With a further error of these sizes in the sigmas of its angles and its arrival."""
    angles = ("azimuth", "coelevation", "array_azimuth", "array_coelevation", "cone")
    errors = {f"sigma_{name}": angle for name in angles} | {"sigma_toa_s": delay_s}
    sigmas: dict[str, Any] = {
        name: math.hypot(sigma, error)
        for name, error in errors.items()
        if (sigma := getattr(measurement, name)) is not None
    }
    return replace(measurement, **sigmas)


@dataclass
class _Suspicion:
    """What has been wrong with a port at every look since some time."""

    since_ps: int
    late_samples: float | None  # None: it is deaf
    azimuth: float | None = None  # of the second look, since the port may have spoilt the first
    confirmed: bool = False  # it has outlasted any fade


class ChannelWatch:
    """Finds ports that are dead, doubled, deaf, late or clipping. Each fault is told once."""

    def __init__(self, node: str, array: Eadf, rate_hz: float, channels: Sequence[int]) -> None:
        self._node, self._array, self._rate, self._channels = node, array, rate_hz, channels
        self._useless = np.zeros(array.ports, bool)  # by their samples
        self._was_sound = np.zeros(array.ports, bool)
        self._suspicions: dict[int, _Suspicion] = {}
        self._clipped: dict[str, float] = {}  # by user, at the worst port
        self._looked_ps: dict[str, int] = {}
        self._told: set[tuple[str, int]] = set()
        self.usable: Booleans = np.ones(array.ports, bool)  # a new object whenever it changes
        self._late_samples, self._is_whole = np.zeros(array.ports), True

    def is_due(self, user: str, time_ps: int) -> bool:
        """Whether to look at this pilot."""
        last_ps = self._looked_ps.get(user)
        unsure = bool(self._suspicions) and any(
            not each.confirmed and abs(time_ps - each.since_ps) < 2 * _LONGER_THAN_A_FADE_PS
            for each in self._suspicions.values()
        )
        every_ps = _EVERY_PS * max(len(self._looked_ps), 1)  # the users take turns
        if due := unsure or last_ps is None or abs(time_ps - last_ps) >= every_ps:
            self._looked_ps[user] = time_ps
        return due

    def look_at_samples(self, samples: NDArray[Any], user: str = "") -> list[Event]:
        """Take a stretch (samples, ports, 2) as the converters gave it, with this user's pilot."""
        if len(samples) < 64:
            return []
        events: list[Event] = []
        self._useless[:] = False
        for port, kind, fault, cure in useless_ports(samples):
            self._useless[port] = True
            events += self._tell(kind, port, f"{fault}. It is left out. {cure}")
        shares = clipped_shares(samples)
        self._clipped[user], port = float(shares.max()), int(shares.argmax())
        if shares[port] and not any(kind == "clipping" for kind, _ in self._told):
            rail = np.abs(samples[:, port].astype(float)).max()
            text = (
                f"clips at ±{rail:g} in {shares[port]:.1%} of its values, and "
                f"{np.count_nonzero(shares)} of {len(shares)} ports clip. Sigmas are widened, and "
                f"over {_RUINED_SHARE:.0%} nothing is measured. "
                "Lower radio.gain_db, or the transmitter's power."
            )
            events += self._tell("clipping", port, text)
        self._settle()
        return events

    def look_at_pilot(self, estimate: ChannelEstimate, measurement: Measurement) -> list[Event]:
        """Take an estimate before it was `corrected`, and the bearing that was made of it."""
        if measurement.array_azimuth is None:
            return []
        values = estimate.values.astype(complex)
        modelled = self._modelled_power(estimate, measurement)
        facing = (modelled >= _FACING * modelled.max()) & ~self._useless
        if facing.sum() < 2 or not modelled.any():
            return []
        power = np.vecdot(values, values).real / values.shape[1]
        noise = min(estimate.noise, power[facing].min())
        heard = np.where(facing, (power - noise) / np.maximum(modelled, 1e-300), 0.0)
        typical = np.sort(heard[facing])[facing.sum() // 2]
        if typical * modelled.max() < noise:
            return []  # too weak to judge one port by
        deaf = facing & (heard < _DEAF * typical)
        late = self._lags(values, power, estimate, facing & (heard > _FACING * typical))
        events: list[Event] = []
        for port in map(int, np.flatnonzero(deaf | np.isfinite(late))):
            if deaf[port] or late[port]:
                verdict = None if deaf[port] else float(late[port])
                events += self._suspect(port, verdict, estimate.time_ps, measurement.array_azimuth)
            else:
                self._was_sound[port] = True
                self._suspicions.pop(port, None)
                events += self._clear(port)
        self._settle()
        return events

    def corrected(self, estimate: ChannelEstimate) -> ChannelEstimate:
        """With late ports moved into step, and zeros for those that are not `usable`."""
        if self._is_whole:
            return estimate
        grid, values = estimate.grid, estimate.values * self.usable[:, None]
        late = np.flatnonzero(self._late_samples)
        turns = np.outer(self._late_samples[late] * grid.spacing_hz / self._rate, grid.subcarriers)
        values[late] *= np.exp(1j * math.tau * turns)
        profile = grid.profile(values)
        delay_s = grid.peak_delay(profile, estimate.delay_s)
        return replace(estimate, values=values, profile=profile, delay_s=delay_s)

    def widened(self, measurement: Measurement, resolution_s: float) -> Measurement | None:
        """With sigmas that allow for clipping, whose errors do not average out. None if too bad."""
        if not (share := self._clipped.get(measurement.user)):
            return measurement
        if share > _RUINED_SHARE:
            return None
        more_s = share * _LIMITER_CELLS * resolution_s
        return with_more_error(measurement, share * _LIMITER_ANGLE, more_s)

    def _modelled_power(self, estimate: ChannelEstimate, measurement: Measurement) -> Floats:
        """What each port should hear from that bearing, at the polarization that fits best."""
        coelevation = measurement.array_coelevation or math.pi / 2
        response = self._array.response(measurement.array_azimuth or 0.0, coelevation)
        if response.shape[1] > 1:
            strongest = estimate.profile.taps[:, estimate.profile.tap]
            response = response @ np.linalg.lstsq(response, strongest[:, None], rcond=0.1)[0]
        power = abs(response[:, 0]) ** 2
        return np.asarray(power / max(power.max(), 1e-300))

    def _lags(
        self, values: Complexes, power: Floats, estimate: ChannelEstimate, clear: Booleans
    ) -> Floats:
        """Samples by which each port follows most others: 0 if in step, NaN if unknown."""
        late, grid, ports = np.full(len(values), np.nan), estimate.grid, np.flatnonzero(clear)
        if len(ports) < 2:
            return late
        power = power[ports]
        signal = np.maximum(power - estimate.noise, 0.1 * power)
        strongest, scale = values[ports[power.argmax()]].conj(), np.sqrt(signal * signal.max())
        if (abs(values @ strongest)[ports] > 0.9 * len(strongest) * scale).all():
            late[ports] = 0  # the usual case, without a transform
            return late
        products = values[ports] * strongest
        profiles = [grid.profile(row[None].astype(np.complex64)) for row in products]
        lags = np.array([grid.peak_delay(each, 0.0) for each in profiles]) * self._rate
        lags -= np.sort(lags)[(len(lags) - 1) // 2]
        coherence = np.sqrt([each.height for each in profiles]) / values.shape[1] / scale
        least = max(_LATE_SAMPLES, _LATE_CELLS * grid.resolution_s * self._rate)
        late[ports] = np.where((abs(lags) > least) & (coherence > _SHIFTED_COPY), lags, 0.0)
        return late

    def _suspect(self, port: int, late: float | None, time_ps: int, azimuth: float) -> list[Event]:
        if late is not None and abs(late - round(late)) < 0.25:
            late = round(late)  # a slip is a whole number of samples, and a cable any other
        old = self._suspicions.get(port)
        if old is None or not abs((old.late_samples or 0) - (late or 0)) < 0.5:
            old = self._suspicions[port] = _Suspicion(time_ps, late)
        # The ground's echo can cancel a far user at one port for as long as its bearing stays.
        if old.azimuth is None and time_ps != old.since_ps:
            old.azimuth = azimuth
        turn = 0.0 if old.azimuth is None else math.remainder(azimuth - old.azimuth, math.tau)
        turned = abs(turn) > _WIDER_THAN_A_FADE
        least_ps = _LONGER_THAN_A_FADE_PS if turned or late is not None else _LONGEST_FADE_PS
        old.confirmed |= abs(time_ps - old.since_ps) >= least_ps
        if not old.confirmed:
            return []
        if old.late_samples is None:
            text = (
                "hears the pilot over 20 dB worse than the array file says. It is left out. "
                "Check its antenna, cable and gain, and that it starts with the others."
            )
            return self._tell("deaf-channel", port, text)
        text = (
            f"is out of step: {abs(old.late_samples):.3g} sample(s) "
            f"{'late' if old.late_samples > 0 else 'early'}. It is moved back. Start all channels "
            "with one timed command, and use cables of one length."
        )
        return self._tell("late-channel", port, text)

    def _clear(self, port: int) -> list[Event]:
        """The port hears as it should. The finding goes once all that were deaf do."""
        if ("deaf-channel", port) not in self._told:
            return []
        self._told.remove(("deaf-channel", port))
        if any(kind == "deaf-channel" for kind, _ in self._told):
            return []
        text = f"Port {port} hears the pilot again, and is used. It faded, or has a loose contact."
        return [withdrawal(Event(self._node, "deaf-channel", ""), text)]

    def _settle(self) -> None:
        """Act on what has lasted, and at once on a port that has never been sound."""
        usable, late = ~self._useless, np.zeros(len(self.usable))
        for port, each in self._suspicions.items():
            if each.confirmed or not self._was_sound[port]:
                usable[port] &= each.late_samples is not None
                late[port] = each.late_samples or 0.0
        self._late_samples, self._is_whole = late, bool(usable.all() and not late.any())
        if (usable != self.usable).any():
            self.usable = usable

    def _tell(self, kind: str, port: int, text: str) -> list[Event]:
        if (kind, port) in self._told:
            return []
        self._told.add((kind, port))
        return [
            Event(
                self._node, kind, f"Port {port} (channel {self._channels[port]}) {text}", "problem"
            )
        ]
