"""What a radio is asked for, and how its answer is checked and told."""

from dataclasses import dataclass

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event
from pilotfix.radio.protocol import same_frequency

_GAIN_STEP_DB = 1.0  # the coarsest in common front ends
_SCALE_STEP = 1e-3
_FILTER_STEP = 0.2


@dataclass(frozen=True, kw_only=True)
class Tuning:
    transmit: bool
    channels: tuple[int, ...]
    sample_rate_hz: float
    carrier_hz: float
    gain_db: float | None
    bandwidth_hz: float | None
    also_sends: bool = False  # a receiver's device is a user's transmitter too

    @property
    def side(self) -> str:
        return "tx" if self.transmit else "rx"


def check_read_back(
    place: str,
    name: str,
    asked: float | str,
    found: float | str,
    cure: str = "Choose a value that this radio supports.",
) -> None:
    """Drivers round, clamp or ignore settings without a word. `name` tells how close is close."""
    if isinstance(asked, str) or isinstance(found, str):
        close = asked == found
    elif "scale" in name:
        close = abs(found - asked) <= _SCALE_STEP
    elif "gain" in name:
        close = abs(found - asked) < _GAIN_STEP_DB
    elif "bandwidth" in name:
        close = abs(found - asked) <= _FILTER_STEP * asked
    else:
        close = same_frequency(found, asked)
    if not close:
        cause = f"{name} was set to {shown(asked)} but reads back as {shown(found)}."
        raise PilotfixError(place, cause, cure)


def on_air(name: str, tuning: Tuning) -> Event:
    text = f"Sending on {tuning.carrier_hz / 1e6:.9g} MHz at a gain of {tuning.gain_db:g} dB."
    return Event(name, "start", text)


def still_on_air(name: str) -> PilotfixError:
    cause = "it did not confirm the order to stop, so it may still be sending."
    return PilotfixError(name, cause, "Switch it off.")


def shown(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
