"""What an emulated board's transmitter puts on the air, as its kernel drivers have it."""

import math
from typing import Literal, NamedTuple

from pilotfix.sim.emulator.attributes import Address, Attributes

# What feeds the converters. Closing a buffer selects the tone generators again.
Selection = Literal["tones", "zeros", "samples"]


class Emission(NamedTuple):
    kind: Literal["tones", "samples", "carrier"]  # an idle mixer leaks its carrier
    gain_db: float  # of the loudest channel


def emission(attributes: Attributes, selected: Selection) -> Emission | None:
    """None if every channel is switched off."""
    outputs = [address for address in attributes.values if address.kind == "output"]
    gain_db = max(_gain_db(attributes, address) for address in outputs)
    if gain_db == -math.inf:
        return None
    if selected == "samples":
        return Emission("samples", gain_db)
    sounding = any(attributes.number(address) for address in outputs if address.name == "scale")
    return Emission("tones" if selected == "tones" and sounding else "carrier", gain_db)


def _gain_db(attributes: Attributes, address: Address) -> float:
    """Minus infinity unless this is the gain of a channel that is switched on."""
    if address.name == "channel_nco_gain_scale" and address.channel.endswith("_i"):
        scale = attributes.number(address)
        return 20 * math.log10(scale) if scale else -math.inf
    if address.name != "hardwaregain":
        return -math.inf
    state = attributes.values.get(address._replace(name="ensm_mode"), "rf_enabled")
    down = attributes.values.get(address._replace(channel="altvoltage1", name="powerdown"), "0")
    return attributes.number(address) if (state, down) == ("rf_enabled", "0") else -math.inf
