"""A board's attributes and registers, with the checks that its kernel drivers make."""

import errno
import re
from typing import NamedTuple
from xml.etree.ElementTree import Element

_INTEGERS = ("frequency", "bandwidth")  # how the names of attributes that take no fraction end
_SHARED = ("sampling_frequency", "rf_bandwidth", "quadrature_tracking_en")  # by a chip's channels
_MANUAL = ("manual", "spi")  # modes of gain control
_ADRV9002_RANGES = {  # which its driver enforces but does not list
    ("input", "hardwaregain"): "[0 0.5 34]",
    ("output", "hardwaregain"): "[-41.95 0.05 0]",
    ("output", "frequency"): "[30000000 1 6000000000]",
}


class Address(NamedTuple):
    device: str  # by name
    kind: str  # "input" or "output" for a channel's attribute, else "debug" or ""
    channel: str
    name: str


def refusal(code: int = errno.EINVAL) -> OSError:
    """An error for the client to see."""
    return OSError(code, "refused")


class Attributes:
    def __init__(self, context: Element) -> None:
        self.values: dict[Address, str] = {}
        self._narrow = context.find("context-attribute[@value='ad9363a']") is not None
        for device in context.findall("device"):
            owners = [(device, "attribute", "", ""), (device, "debug-attribute", "debug", "")]
            owners += [
                (c, "attribute", c.attrib["type"], c.attrib["id"]) for c in device.iter("channel")
            ]
            for owner, tag, kind, channel in owners:
                for each in owner.findall(tag):
                    address = Address(device.get("name", ""), kind, channel, each.attrib["name"])
                    self.values[address] = each.get("value", "")

    def read(self, address: Address) -> str:
        if address not in self.values:
            raise refusal(errno.ENOENT)
        return self.values[address]

    def number(self, address: Address) -> float:
        return float(self.read(address).split()[0])

    def write(self, address: Address, text: str) -> None:
        """May raise ValueError for text that is no number."""
        self.read(address)
        name = address.name
        if name.endswith(_INTEGERS):
            int(text)
        allowed = self.values.get(address._replace(name=f"{name}_available"), "")
        if address.device == "adrv9002-phy":
            allowed = _ADRV9002_RANGES.get((address.kind, name), allowed)
            if name in ("sampling_frequency", "rf_bandwidth"):  # the profile fixes them
                raise refusal()
        if allowed.startswith("["):
            lowest, step, highest = map(float, allowed.strip("[]").split())
            if not lowest <= float(text) <= highest:
                raise refusal()
            if name == "hardwaregain":
                if not self.is_manual(address):
                    raise refusal(errno.EOPNOTSUPP)
                text = f"{step * round(float(text) / step):.6f} dB"
        elif allowed and text not in allowed.split():
            raise refusal()
        if address.device.startswith("ad9361-phy"):
            text = self._write_ad936x(address, text)
        self.values[address] = text

    def is_manual(self, chain: Address) -> bool:
        """Whether the gain of the channel at this address is set by hand."""
        return self.values.get(chain._replace(name="gain_control_mode"), "manual") in _MANUAL

    def _write_ad936x(self, address: Address, text: str) -> str:
        """What else changes with this attribute. Gives the value that it takes."""
        chip, name = address.device, address.name
        # A new rate or filter calibrates the transmitter, which needs its LO.
        lo_is_down = self.read(Address(chip, "output", "altvoltage1", "powerdown")) == "1"
        if name in ("sampling_frequency", "rf_bandwidth") and lo_is_down:
            raise refusal(errno.EFAULT)
        if name == "rf_bandwidth" and self._narrow:
            text = str(min(int(text), 20_000_000))
        if name == "sampling_frequency":
            self._set_rate(chip, text)
        elif name in _SHARED:
            self._share(address, text, both_ways=False)
        elif name == "voltage_filter_fir_en":
            self._limit_rates(chip, filtered=text == "1")
        return text

    def _share(self, address: Address, text: str, both_ways: bool) -> None:
        for other in self.values:
            same = (other.device, other.name) == (address.device, address.name)
            if same and (both_ways or other.kind == address.kind):
                self.values[other] = text

    def _set_rate(self, chip: str, text: str) -> None:
        """The first chip clocks the FPGA's cores too, which keep their ratio to it."""
        rate = Address(chip, "input", "voltage0", "sampling_frequency")
        factor = int(text) / self.number(rate)
        self._share(rate, text, both_ways=True)
        for other in self.values:
            if chip == "ad9361-phy" and other.device.startswith("cf-") and other.name == rate.name:
                self.values[other] = str(round(self.number(other) * factor))

    def _limit_rates(self, device: str, filtered: bool) -> None:
        """The filter's decimation lets an AD936x go slower, but not as fast."""
        found = re.search(r"DEC ([124])", self.read(Address(device, "", "", "filter_fir_config")))
        factor = int(found[1]) if found and filtered else 1
        span = f"[{25_000_000 // 12 // factor} 1 {min(61_440_000, 122_880_000 // factor)}]"
        self._share(Address(device, "", "", "sampling_frequency_available"), span, both_ways=True)
