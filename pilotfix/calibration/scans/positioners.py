"""What points the array during a scan: a person, or a rotator behind Hamlib's rotctld."""

import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, Protocol

from pilotfix.core.errors import PilotfixError
from pilotfix.files.text import quoted

Ask = Callable[[str], object]  # shows an instruction, and returns once it is carried out

_POLL_S = 0.05
_EXACT_DEG, _NEAR_DEG = 0.02, 1.5  # many rotators stop up to a degree from where they are sent
_AT_REST_S, _STUCK_S, _REPLY_S = 0.5, 5.0, 10.0


@dataclass(frozen=True)
class Stop:
    """Where the source is, seen from the array, and how it is polarised."""

    azimuth_deg: float
    coelevation_deg: float = 90.0
    polarization: str = "V"

    def __str__(self) -> str:
        return f"az {self.azimuth_deg:g} coel {self.coelevation_deg:g} {self.polarization}"


class Positioner(Protocol):
    def move_to(self, stop: Stop) -> Stop:
        """Go there and come to rest. Returns where that was."""

    def close(self) -> None: ...


class ByHand:
    """Asks the user for each change."""

    def __init__(self, ask: Ask) -> None:
        self._ask = ask
        self._at: Stop | None = None

    def move_to(self, stop: Stop) -> Stop:
        at, self._at = self._at, stop
        changes = [
            text
            for key, text in (
                ("azimuth_deg", f"azimuth {stop.azimuth_deg:g}°"),
                ("coelevation_deg", f"co-elevation {stop.coelevation_deg:g}°"),
                ("polarization", f"polarisation {stop.polarization}"),
            )
            if at is None or getattr(at, key) != getattr(stop, key)
        ]
        if changes:
            self._ask(f"Bring the source to {', '.join(changes)}")
        return stop

    def close(self) -> None:
        pass


class Rotctld:
    """A turntable that carries the array, and faces the source at a reading of zero.

    Hamlib's azimuth rises clockwise, which moves the source counter-clockwise round the array;
    `sense` says if this table moves it the other way. `tilt` says what the elevation axis raises:
    the turntable's base, on the source's side, or the source. The source's polarisation is changed
    by hand, and asked for at the start unless `polarization` gives it.
    """

    def __init__(
        self,
        address: str,
        ask: Ask,
        sense: Literal["counterclockwise", "clockwise"] = "counterclockwise",
        tilt: Literal["turntable", "source"] | None = None,
        polarization: str | None = None,
    ) -> None:
        self._place, self._ask = f"rotctld at {address}", ask
        self._sign = 1 if sense == "counterclockwise" else -1
        self._tilt_sign = {"turntable": 1, "source": -1, None: 0}[tilt]
        self._polarization = polarization
        host, _, port = address.rpartition(":")
        if not (host and port.isdecimal() and int(port) < 65536):
            raise PilotfixError(
                "--positioner", f"{quoted(address)} is no address.", "Write rotctld:HOST:PORT."
            )
        try:
            self._socket = socket.create_connection((host.strip("[]"), int(port)), _REPLY_S)
        except (OSError, UnicodeError) as error:
            raise self._lost(error) from None
        self._replies = self._socket.makefile("r", encoding="ascii", errors="replace")

    def move_to(self, stop: Stop) -> Stop:
        if stop.polarization != self._polarization:
            self._ask(f"Turn the source to polarisation {stop.polarization}")
        self._polarization = stop.polarization
        azimuth = self._sign * stop.azimuth_deg
        elevation = self._tilt_sign * (stop.coelevation_deg - 90) + 0.0
        # Rotators count from -180° or from 0°, and refuse what lies outside their range.
        for turn in (0, 360, -360):
            if self._command(f"P {azimuth + turn:.3f} {elevation:.3f}") is not None:
                break
        else:
            raise PilotfixError(
                self._place,
                f"it refuses azimuth {azimuth:g}° at elevation {elevation:g}°.",
                "Keep the scan within the rotator's range, and check that it is switched on.",
            )
        past_azimuth, past_elevation = self._wait_for(azimuth, elevation)
        return replace(
            stop,
            azimuth_deg=stop.azimuth_deg + self._sign * past_azimuth,
            coelevation_deg=stop.coelevation_deg + self._tilt_sign * past_elevation,
        )

    def close(self) -> None:
        """Halts the rotator, which may be on its way."""
        with self._socket, self._replies, suppress(PilotfixError):
            self._command("S")

    def _wait_for(self, azimuth: float, elevation: float) -> tuple[float, float]:
        """By how much the rotator is past each angle once it rests."""
        last, moved_at = None, time.monotonic()
        while True:
            now_azimuth, now_elevation = self._position()
            past = (now_azimuth - azimuth + 180) % 360 - 180, now_elevation - elevation
            if past != last:
                last, moved_at = past, time.monotonic()
            off = max(abs(past[0]), abs(past[1]) * abs(self._tilt_sign))
            still_s = time.monotonic() - moved_at
            if off <= _EXACT_DEG or (off <= _NEAR_DEG and still_s > _AT_REST_S):
                return past
            if still_s > _STUCK_S:
                raise PilotfixError(
                    self._place,
                    f"the rotator has stopped {off:.1f}° short of azimuth {azimuth:g}°.",
                    "Free it, then run the same command to go on.",
                )
            time.sleep(_POLL_S)

    def _position(self) -> tuple[float, float]:
        reply = self._command("p") or {}
        try:
            return float(reply["Azimuth"]), float(reply["Elevation"])
        except (KeyError, ValueError):
            raise PilotfixError(
                self._place, "it does not tell its position.", "Check the rotator and its cable."
            ) from None

    def _command(self, text: str) -> dict[str, str] | None:
        """The reply's fields, or None if the command failed."""
        fields: dict[str, str] = {}
        try:
            self._socket.sendall(f"+{text}\n".encode())  # the + makes every reply end in RPRT
            for _line in range(20):
                line = self._replies.readline(256).strip()
                if line.startswith("RPRT"):
                    return fields if line == "RPRT 0" else None
                key, _, value = line.partition(":")
                fields[key] = value
            raise OSError("it gave no proper reply")
        except OSError as error:
            raise self._lost(error) from None

    def _lost(self, error: Exception) -> PilotfixError:
        return PilotfixError(
            self._place,
            f"{getattr(error, 'strerror', None) or error}.",
            "Start rotctld there, then run the same command to go on.",
        )
