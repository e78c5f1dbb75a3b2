"""The response of a receiver's chains, and the file that stores it."""

import math
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from pilotfix.calibration.archives import read_versioned, write_versioned
from pilotfix.core.arrays import Complexes, Floats
from pilotfix.core.errors import PilotfixError

_VERSION = 1
_CURE = "Measure it with `pilotfix calibrate receiver`."


@dataclass(frozen=True)
class Tuning:
    """The radio's settings that a response holds for. None where the radio does not tell."""

    carrier_hz: float
    sample_rate_hz: float
    gain_db: float | None = None


@dataclass(frozen=True, eq=False)
class ReceiverResponse:
    """Each chain as a delay times a smooth shape: the article's G_f, but one for each port.

    A gain, phase or delay that all ports share is not known, and not needed.
    """

    shapes: Complexes  # (ports, terms), Legendre series over the band; one term is a plain gain
    delays_s: Floats  # (ports,)
    band_hz: tuple[float, float]  # what was measured, about the carrier; the shape holds beyond it
    spacing_hz: float  # between the subcarriers that `at` is asked for
    tuning: Tuning
    measured_ns: int | None = None  # host time since 1970
    trims: Complexes | None = None  # (ports,): gains that a calibration on the reference misses
    learnt: Complexes | None = None  # (ports,): what the last walk added to the gains or trims

    @property
    def ports(self) -> int:
        return len(self.delays_s)

    def at(self, subcarriers: ArrayLike) -> Complexes:
        """What the chains multiply the channel by, shape (ports, subcarriers)."""
        offset_hz = np.asarray(subcarriers) * self.spacing_hz
        shape = legendre.legval(np.interp(offset_hz, self.band_hz, (-1, 1)), self.shapes.T)
        return np.asarray(shape * np.exp(-1j * math.tau * np.outer(self.delays_s, offset_hz)))

    def changed(self, gains: Complexes, delays_s: Floats | float = 0.0) -> "ReceiverResponse":
        """This response with a further gain and delay in each chain."""
        return replace(self, shapes=self.shapes * gains[:, None], delays_s=self.delays_s + delays_s)


@lru_cache(maxsize=1024)
def shifted(response: ReceiverResponse, offset_hz: float) -> ReceiverResponse:
    """The response as a signal meets it that arrives this far above the carrier."""
    if not offset_hz:
        return response
    turned = response.changed(np.exp(-1j * math.tau * response.delays_s * offset_hz))
    low, high = response.band_hz
    return replace(turned, band_hz=(low - offset_hz, high - offset_hz))


def save_response(response: ReceiverResponse, path: str | Path) -> None:
    """Write a receiver file, replacing any that is there."""
    arrays = {field.name: getattr(response, field.name) for field in fields(response)}
    arrays |= vars(arrays.pop("tuning"))
    known = {name: value for name, value in arrays.items() if value is not None}
    write_versioned(Path(path), "receiver", _VERSION, known)


def load_response(path: str | Path) -> ReceiverResponse:
    """Read a receiver file."""
    arrays = read_versioned(Path(path), "receiver", _VERSION, _CURE)
    try:
        low, high = map(float, arrays["band_hz"])
        delays_s = np.asarray(arrays["delays_s"], float).ravel()
        response = ReceiverResponse(
            np.asarray(arrays["shapes"], complex).reshape(len(delays_s), -1),
            delays_s,
            (low, high),
            float(arrays["spacing_hz"]),
            Tuning(
                float(arrays["carrier_hz"]),
                float(arrays["sample_rate_hz"]),
                float(arrays["gain_db"]) if "gain_db" in arrays else None,
            ),
            int(arrays["measured_ns"]) if "measured_ns" in arrays else None,
            **{
                name: np.asarray(arrays[name], complex).reshape(len(delays_s))
                for name in ("trims", "learnt")
                if name in arrays
            },
        )
        trims = 1 if response.trims is None else response.trims
        if (
            low < high
            and np.isfinite(centre := response.at([0])[:, 0] * trims).all()
            and centre.all()
        ):
            return response
    except (KeyError, ValueError, TypeError, IndexError):
        pass
    raise PilotfixError(path, "this receiver file is damaged.", _CURE)


def refuse_stale(response: ReceiverResponse, ports: int, now: Tuning, place: object) -> None:
    """Refuse a response that was measured with other settings, since each of them moves it."""
    then = response.tuning
    for name, unit, old, new, tolerance in (
        ("port count", "", response.ports, ports, 0),
        ("carrier", " Hz", then.carrier_hz, now.carrier_hz, 1e-6 * now.carrier_hz),
        ("sample rate", " Hz", then.sample_rate_hz, now.sample_rate_hz, 1e-6 * now.sample_rate_hz),
        ("gain", " dB", then.gain_db, now.gain_db, 0.1),
    ):
        if old is not None and new is not None and abs(old - new) > tolerance:
            raise PilotfixError(
                place,
                f"this calibration is stale: the {name} was {old:.10g}{unit} "
                f"and is now {new:.10g}{unit}.",
                "Restore that setting, or run `pilotfix calibrate receiver` again.",
            )
