"""Switching a board's transmitter off. Boards start with it on, and most with test tones.

These go through libiio's context, and so reach the channels that pyadi-iio's class leaves out.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_AD936X_LOWEST_DB = "-89.75"


def zero_tones(context: Any) -> None:
    """Closing a transmit buffer selects the tones again, so they must have no amplitude.

    A buffer that is being sent is not disturbed.
    """
    for _, attributes in _outputs(context, "raw", "scale", channels="altvoltage"):
        attributes["scale"].value = "0"


def silence(context: Any) -> None:
    """Every transmit channel off, or at its lowest gain where it has no switch."""
    for device, attributes in _outputs(context, "hardwaregain"):
        if device.startswith("ad9361-phy"):
            attributes["hardwaregain"].value = _AD936X_LOWEST_DB
    for _, attributes in _outputs(context, "channel_nco_gain_scale", channels="voltage"):  # AD9081
        attributes["channel_nco_gain_scale"].value = "0"
    for _, attributes in _outputs(context, "port_en_mode", "ensm_mode"):  # an ADRV9002
        try:
            attributes["port_en_mode"].value = "spi"
            attributes["ensm_mode"].value = "calibrated"
        except OSError as error:
            if error.errno != errno.ENODEV:  # a channel that the profile leaves out
                raise
    zero_tones(context)
    for _, attributes in _outputs(context, "raw", "scale", channels="altvoltage"):
        attributes["raw"].value = "0"
    for switch in _oscillator_switches(context):
        switch.value = "1"


def power_oscillators(context: Any) -> None:
    for switch in _oscillator_switches(context):
        switch.value = "0"


@contextmanager
def oscillators_powered(context: Any) -> Iterator[None]:
    """An AD936x calibrates its transmitter with each new rate or filter, and fails with no LO."""
    down = [switch for switch in _oscillator_switches(context) if switch.value == "1"]
    try:
        power_oscillators(context)
        yield
    finally:
        for switch in down:
            switch.value = "1"


def _oscillator_switches(context: Any) -> Iterator[Any]:
    """The `powerdown` of each AD936x's transmit LO."""
    for device, attributes in _outputs(context, "powerdown", channels="altvoltage1"):
        if device.startswith("ad9361-phy"):
            yield attributes["powerdown"]


def _outputs(
    context: Any, *names: str, channels: str | tuple[str, ...] = ("voltage0", "voltage1")
) -> Iterator[tuple[str, Any]]:
    """The device's name and the attributes of each such output channel that has these names."""
    for device in context.devices:
        for channel in device.channels:
            wanted = channel.output and channel.id.startswith(channels)
            if wanted and all(name in channel.attrs for name in names):
                yield device.name or "", channel.attrs
