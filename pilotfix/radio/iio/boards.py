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


def _kernel_block_mib(model: str) -> float:
    return 64 if "Pluto" in model else 16


@dataclass(frozen=True, kw_only=True)
class Board:
    adi_class: str
    rx_device: str  # the IIO devices that hold the buffers
    tx_device: str
    tuning: Callable[[Any, Tuning], Properties]
    gains: Callable[[Tuning], Properties]  # these put a transmitter on the air
    full_scale: float  # of received samples
    has_rx_gain: bool = True
    streams: bool = True  # if not, it records into a memory and pauses while that is read
    buffer_mib: Callable[[str], float] = _kernel_block_mib  # the most unbroken, by hw_model
    prepare: Callable[[Any], None] = lambda sdr: None
    more_channels: str = ""  # how to get channels that are missing


def _ad936x(sdr: Any, tuning: Tuning, chips: tuple[str, ...] = ("",)) -> Properties:
    widest_hz = 40e6 if tuning.transmit else 56e6
    if sdr.ctx.attrs.get("ad9361-phy,model") == "ad9363a":  # whatever range it lists
        widest_hz = 20e6
    yield "sample_rate", round(tuning.sample_rate_hz)  # pyadi-iio takes no floats for these
    for chip in chips:
        yield f"{tuning.side}_lo{chip}", round(tuning.carrier_hz)
        bandwidth_hz = tuning.bandwidth_hz or min(tuning.sample_rate_hz, widest_hz)
        yield f"{tuning.side}_rf_bandwidth{chip}", round(bandwidth_hz)


def _ad936x_gains(tuning: Tuning) -> Properties:
    for channel in tuning.channels:
        chain = f"{'_chip_b' * (channel // 2)}_chan{channel % 2}"
        if not tuning.transmit:  # under automatic control a new gain is ignored
            yield f"gain_control_mode{chain}", "manual"
        yield f"{tuning.side}_hardwaregain{chain}", float(tuning.gain_db or 0)


def _hold_chips_together(sdr: Any) -> None:
    """pyadi-iio aligns the sampling instants with each new rate. Nothing aligns the phases."""
    load_libad9361()
    for chip in ("ad9361-phy", "ad9361-phy-B"):
        controls = sdr.ctx.find_device(chip).find_channel("voltage0").attrs
        controls["quadrature_tracking_en"].value = "0"  # it would keep moving the phases


def _ad9081(sdr: Any, tuning: Tuning) -> Properties:
    yield f"{tuning.side}_sample_rate", round(tuning.sample_rate_hz)
    yield f"{tuning.side}_channel_nco_frequencies", 0
    if tuning.transmit:
        yield "tx_main_nco_frequencies", round(tuning.carrier_hz)
    else:  # the converter samples the carrier itself, so a high one is found at its alias
        alias_hz = math.remainder(tuning.carrier_hz, sdr.adc_frequency)
        yield "rx_nyquist_zone", "odd" if alias_hz >= 0 else "even"
        yield "rx_main_nco_frequencies", round(alias_hz)


def _ad9081_gains(tuning: Tuning) -> Properties:
    if tuning.transmit:
        yield "tx_channel_nco_gain_scales", 10 ** ((tuning.gain_db or 0) / 20)


def _calibrate_when_tuned(sdr: Any) -> None:
    """Else it keeps the calibrations of 2.4 GHz, where it starts. Older kernels have no choice."""
    if (mode := sdr.ctx.find_device("adrv9002-phy").attrs.get("initial_calibrations")) is not None:
        mode.value = "auto"


def _adrv9002(sdr: Any, tuning: Tuning) -> Properties:
    if len(tuning.channels) > 1 and len(set(_receive_oscillators(sdr))) > 1:
        raise PilotfixError(
            sdr.uri,
            "its profile puts the two receivers on different oscillators, so they are no array.",
            "Load a profile in which RX1 and RX2 use the same LO.",
        )
    for channel in tuning.channels:
        yield f"{tuning.side}{channel}_sample_rate", round(tuning.sample_rate_hz)
        yield f"{tuning.side}{channel}_lo", round(tuning.carrier_hz)
        if tuning.bandwidth_hz:
            yield f"{tuning.side}{channel}_rf_bandwidth", round(tuning.bandwidth_hz)


def _receive_oscillators(sdr: Any) -> list[str]:
    try:
        return [name for key, name in sdr.profile.items() if key in ("RX1 LO", "RX2 LO")]
    except (OSError, ValueError):  # older kernels do not tell; `doctor` sees the phases drift
        return []


def _adrv9002_gains(tuning: Tuning) -> Properties:
    for chain in (f"_chan{channel}" for channel in tuning.channels):
        if tuning.transmit:
            yield f"atten_control_mode{chain}", "spi"
            yield f"tx_hardwaregain{chain}", float(tuning.gain_db or 0)
            yield f"tx_ensm_mode{chain}", "rf_enabled"
        else:  # each of these is refused or ignored without those before it
            yield f"rx_ensm_mode{chain}", "rf_enabled"
            yield f"gain_control_mode{chain}", "spi"
            yield f"rx_hardwaregain{chain}", float(tuning.gain_db or 0)
            yield f"digital_gain_control_mode{chain}", "spi"
            yield f"interface_gain{chain}", "0dB"


_Ad936x = partial(
    Board,
    rx_device="cf-ad9361-lpc",
    tx_device="cf-ad9361-dds-core-lpc",
    tuning=_ad936x,
    gains=_ad936x_gains,
    full_scale=2048,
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
        tuning=partial(_ad936x, chips=("", "_chip_b")),
        prepare=_hold_chips_together,
    ),
    "ad9081": Board(
        adi_class="ad9081",
        rx_device="axi-ad9081-rx-hpc",
        tx_device="axi-ad9081-tx-hpc",
        tuning=_ad9081,
        gains=_ad9081_gains,
        full_scale=32768,
        has_rx_gain=False,
        streams=False,
        buffer_mib=lambda model: 0.5 if "ZC706" in model else 1,
    ),
    "adrv9002": Board(
        adi_class="adrv9002",
        rx_device="axi-adrv9002-rx-lpc",
        tx_device="axi-adrv9002-tx-lpc",
        tuning=_adrv9002,
        gains=_adrv9002_gains,
        prepare=_calibrate_when_tuned,
        full_scale=32768,
        more_channels="For two, boot it with the device tree that puts both in one buffer.",
    ),
}


def find_board(name: str, place: str) -> Board:
    if name not in BOARDS:
        raise PilotfixError(place, f"there is no board {name}.", suggest(name, BOARDS))
    return BOARDS[name]
