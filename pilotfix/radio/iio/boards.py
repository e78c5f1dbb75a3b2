"""The boards that the iio driver knows. Adding one is one entry in BOARDS."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.radio.libraries import load_libad9361
from pilotfix.radio.tuning import Tuning

# Properties of a pyadi-iio object with their values, in the order to set them.
Properties = Iterator[tuple[str, float | str]]


@dataclass(frozen=True, kw_only=True)
class Board:
    adi_class: str
    rx_device: str  # the IIO devices that hold the buffers
    tx_device: str
    properties: Callable[[Any, Tuning], Properties]
    full_scale: float  # of received samples
    has_rx_gain: bool = True
    muting: Callable[[int], Properties]  # for this many transmit channels
    prepare: Callable[[Any], None] = lambda sdr: None
    more_channels: str = ""  # how to get channels that are missing


def _chain(channel: int) -> str:
    """How pyadi-iio ends the names of an AD936x channel's properties."""
    return f"{'_chip_b' * (channel // 2)}_chan{channel % 2}"


def _ad936x(sdr: Any, tuning: Tuning, chips: tuple[str, ...] = ("",)) -> Properties:
    side, widest_hz = ("tx", 40e6) if tuning.transmit else ("rx", 56e6)
    yield "sample_rate", round(tuning.sample_rate_hz)  # pyadi-iio takes no floats for these
    for chip in chips:
        yield f"{side}_lo{chip}", round(tuning.carrier_hz)
        bandwidth_hz = tuning.bandwidth_hz or min(tuning.sample_rate_hz, widest_hz)
        yield f"{side}_rf_bandwidth{chip}", round(bandwidth_hz)
    for channel in tuning.channels:
        if not tuning.transmit:  # under automatic control a new gain is ignored
            yield f"gain_control_mode{_chain(channel)}", "manual"
        yield f"{side}_hardwaregain{_chain(channel)}", float(tuning.gain_db or 0)


def _mute_ad936x(channels: int) -> Properties:
    return ((f"tx_hardwaregain{_chain(channel)}", -89.75) for channel in range(channels))


def _hold_chips_together(sdr: Any) -> None:
    """pyadi-iio aligns the sampling instants with each new rate. Nothing aligns the phases."""
    load_libad9361()
    for chip in ("ad9361-phy", "ad9361-phy-B"):
        controls = sdr.ctx.find_device(chip).find_channel("voltage0").attrs
        controls["quadrature_tracking_en"].value = "0"  # it would keep moving the phases


def _ad9081(sdr: Any, tuning: Tuning) -> Properties:
    side = "tx" if tuning.transmit else "rx"
    yield f"{side}_sample_rate", round(tuning.sample_rate_hz)  # fixed by the board's profile
    yield f"{side}_channel_nco_frequencies", 0
    if tuning.transmit:
        yield "tx_main_nco_frequencies", round(tuning.carrier_hz)
        yield "tx_channel_nco_gain_scales", 10 ** ((tuning.gain_db or 0) / 20)
    else:  # the converter samples the carrier itself, so a high one is found at its alias
        alias_hz = math.remainder(tuning.carrier_hz, sdr.adc_frequency)
        yield "rx_nyquist_zone", "odd" if alias_hz >= 0 else "even"
        yield "rx_main_nco_frequencies", round(alias_hz)


def _mute_ad9081(channels: int) -> Properties:
    yield "tx_channel_nco_gain_scales", 0.0


_Ad936x = partial(
    Board,
    rx_device="cf-ad9361-lpc",
    tx_device="cf-ad9361-dds-core-lpc",
    properties=_ad936x,
    full_scale=2048,
    muting=_mute_ad936x,
)
_TWO_CHANNEL_PLUTO = (
    "A Pluto has a second channel from revision C on: set its boot variables "
    "compatible=ad9361 and mode=2r2t, and use board: ad9361."
)

BOARDS = {
    "pluto": _Ad936x(adi_class="Pluto", more_channels=_TWO_CHANNEL_PLUTO),
    "ad9361": _Ad936x(adi_class="ad9361", more_channels=_TWO_CHANNEL_PLUTO),
    "fmcomms5": _Ad936x(
        adi_class="FMComms5",
        rx_device="cf-ad9361-A",
        properties=partial(_ad936x, chips=("", "_chip_b")),
        prepare=_hold_chips_together,
    ),
    "ad9081": Board(
        adi_class="ad9081",
        rx_device="axi-ad9081-rx-hpc",
        tx_device="axi-ad9081-tx-hpc",
        properties=_ad9081,
        full_scale=32768,
        has_rx_gain=False,
        muting=_mute_ad9081,
    ),
}


def find_board(name: str, place: str) -> Board:
    if name not in BOARDS:
        raise PilotfixError(place, f"there is no board {name}.", suggest(name, BOARDS))
    return BOARDS[name]
