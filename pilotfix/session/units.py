"""Values typed with a unit, such as `3.5 GHz` under a key that ends in `_hz`."""

import math
import re
from decimal import Decimal

_TIMES = {"h": 3600, "min": 60, "s": 1, "sec": 1, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
_FREQUENCIES = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "MS/s": 1e6, "Msps": 1e6}
_SPEEDS = {"m/s": 3.6, "km/h": 1}

# A key's ending, its unit, and the sizes of the units that may be typed. `_m_s` precedes `_s`.
_ENDINGS: dict[str, tuple[str, dict[str, float]]] = {
    "_m_s": ("m/s", _SPEEDS),
    "_km_h": ("km/h", _SPEEDS),
    "_hz": ("Hz", _FREQUENCIES),
    "_s": ("s", _TIMES),
    "_ms": ("ms", _TIMES),
    "_ns": ("ns", _TIMES),
    "_m": ("m", {"km": 1e3, "m": 1, "cm": 1e-2, "mm": 1e-3}),
    "_deg": ("deg", {"deg": 1, "°": 1, "rad": 180 / math.pi}),
    "_db": ("dB", {"dB": 1}),
    "_dbm": ("dBm", {"dBm": 1}),
    "_ppm": ("ppm", {"ppm": 1, "ppb": 1e-3}),
}
_QUANTITY = re.compile(r"([-+]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][-+]?\d{1,2})?)\s*(\D*)")


def units_of(key: str) -> list[str]:
    """The units that may be typed under this key."""
    return next((list(units) for end, (_, units) in _ENDINGS.items() if key.endswith(end)), [])


def in_unit_of(key: str, value: object) -> object:
    """The value, or each of a list of them, in the key's unit. Anything else stays as it is."""
    if isinstance(value, list):
        return [in_unit_of(key, item) for item in value]
    ending = next((ending for ending in _ENDINGS if key.endswith(ending)), None)
    if ending is None or not isinstance(value, str):
        return value
    if not (match := _QUANTITY.fullmatch(value.strip().replace("−", "-"))):
        return value
    own, units = _ENDINGS[ending]
    # Case is ignored, save where it tells milli from mega.
    if match[2] == "mHz":
        return value
    sizes = {unit.casefold(): size for unit, size in units.items()}
    size = sizes.get((match[2] or own).casefold())
    if size is None:
        return value
    # In decimal, so that 100 ms gives the very float that 0.1 does.
    return float(Decimal(match[1]) * Decimal(str(size)) / Decimal(str(units[own])))
