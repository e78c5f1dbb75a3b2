"""A board's attributes and registers, with the checks that its kernel drivers make."""

import errno
import re
from typing import NamedTuple
from xml.etree.ElementTree import Element

_INTEGERS = ("frequency", "bandwidth")  # how the names of attributes that take no fraction end
_SHARED = ("sampling_frequency", "rf_bandwidth", "quadrature_tracking_en")  # by a chip's channels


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
        if allowed.startswith("["):
            lowest, step, highest = map(float, allowed.strip("[]").split())
            if not lowest <= float(text) <= highest:
                raise refusal()
            if name == "hardwaregain":
                if (
                    self.values.get(address._replace(name="gain_control_mode"), "manual")
                    != "manual"
                ):
                    raise refusal(errno.EOPNOTSUPP)
                text = f"{step * round(float(text) / step):.6f} dB"
        elif allowed and text not in allowed.split():
            raise refusal()
        if name == "sampling_frequency" and address.device.startswith("ad9361-phy"):
            self._set_rate(address.device, text)
        elif name in _SHARED:
            self._share(address, text, both_ways=False)
        self.values[address] = text
        if name == "voltage_filter_fir_en":
            self._limit_rates(address.device, filtered=text == "1")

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
