"""The devices, channels and attributes of each emulated board, as libiio's XML tree.

Only what pyadi-iio and libad9361 use is here. Tests hold it against descriptions of real boards.
"""

from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement

from pilotfix.radio.protocol import RadioInfo

CHANNELS = {"pluto": 1, "ad9361": 2, "fmcomms5": 4, "ad9081": 4, "adrv9002": 2}
_AD9081_ADC_HZ = 4_000_000_000
Attributes = Mapping[str, object]


def describe(board: str, info: RadioInfo) -> Element:
    """The board as if it had been left tuned to this rate and carrier, its transmitter on."""
    context = Element("context", name="network", description=f"emulated {board}")
    rate, carrier = round(info.sample_rate_hz), round(info.carrier_hz or 2.4e9)
    if board == "ad9081":
        _add_ad9081(context, rate, carrier)
        return context
    if board == "adrv9002":
        _add_adrv9002(context, rate, carrier)
        return context
    channels = CHANNELS[board]
    for name in ("ad9361-phy", "ad9361-phy-B")[: 1 + channels // 4]:
        _add_transceiver(context, name, min(channels, 2), rate, carrier)
    lanes = [f"voltage{lane}" for lane in range(2 * channels)]
    receiver = _device(context, "cf-ad9361-A" if channels == 4 else "cf-ad9361-lpc")
    for index, lane in enumerate(lanes):
        _channel(receiver, lane, "input", {"sampling_frequency": rate}, (index, 12))
    _add_transmit_core(context, "cf-ad9361-dds-core-lpc", lanes, 4 * min(channels, 2), rate)
    if board == "pluto":  # as sold, it has the narrower AD9363A, and its tones are off
        SubElement(context, "context-attribute", name="ad9361-phy,model", value="ad9363a")
        SubElement(context, "context-attribute", name="hw_model", value="emulated PlutoSDR")
        for scale in context.iterfind(".//attribute[@name='scale']"):
            scale.set("value", "0.000000")
    if channels == 4:
        _device(context, "cf-ad9361-B")
        _add_transmit_core(context, "cf-ad9361-dds-core-B", [], 8, rate)
    return context


def _device(context: Element, name: str) -> Element:
    device = SubElement(context, "device", id=f"iio:device{len(context)}", name=name)
    SubElement(device, "debug-attribute", name="direct_reg_access", value="0x0")
    return device


def _add(parent: Element, attributes: Attributes) -> None:
    for name, value in attributes.items():
        SubElement(parent, "attribute", name=name, value=str(value))


def _channel(
    device: Element,
    name: str,
    direction: str,
    attributes: Attributes,
    lane: tuple[int, int] | None = None,  # its place in a buffer, and its bits
) -> None:
    channel = SubElement(device, "channel", id=name, type=direction)
    if lane:
        SubElement(channel, "scan-element", index=str(lane[0]), format=f"le:S{lane[1]}/16>>0")
    _add(channel, attributes)


def _add_transceiver(context: Element, name: str, chains: int, rate: int, carrier: int) -> None:
    device = _device(context, name)
    clocks = f"BBPLL:{32 * rate} DAC:{8 * rate} T2:{4 * rate} T1:{2 * rate} TF:{rate} TXSAMP:{rate}"
    _add(device, {"ensm_mode": "fdd", "multichip_sync": 0, "tx_path_rates": clocks})
    _add(device, {"filter_fir_config": "FIR Rx: 0,0 Tx: 0,0"})
    _channel(device, "out", "input", {"voltage_filter_fir_en": 0})
    for oscillator, lowest in (("altvoltage0", 70_000_000), ("altvoltage1", 46_875_001)):
        span = f"[{lowest} 1 6000000000]" if chains > 1 else "[325000000 1 3800000000]"
        tuned = {"frequency": carrier, "frequency_available": span, "powerdown": 0}
        _channel(device, oscillator, "output", tuned)
    both = {
        "sampling_frequency": rate,
        "sampling_frequency_available": "[2083333 1 61440000]",
        "rf_bandwidth": 18_000_000,
    }
    receiver = {
        "gain_control_mode": "slow_attack",
        "gain_control_mode_available": "manual fast_attack slow_attack hybrid",
        "hardwaregain": "71.000000 dB",
        "hardwaregain_available": "[-3 1 71]",
        "quadrature_tracking_en": 1,
        "rf_bandwidth_available": "[200000 1 56000000]",
    }
    transmitter = {
        "hardwaregain": "-10.000000 dB",
        "hardwaregain_available": "[-89.750000 0.250000 0.000000]",
        "rf_bandwidth_available": "[200000 1 40000000]",
    }
    for chain in range(chains):
        _channel(device, f"voltage{chain}", "input", both | receiver)
        _channel(device, f"voltage{chain}", "output", both | transmitter)


def _add_transmit_core(
    context: Element, name: str, lanes: list[str], tones: int, rate: int
) -> Element:
    device = _device(context, name)
    for index, lane in enumerate(lanes):
        _channel(device, lane, "output", {"sampling_frequency": rate}, (index, 16))
    for tone in range(tones):
        _channel(device, f"altvoltage{tone}", "output", {"raw": 1, "scale": "0.250000"})
    return device


def _add_ad9081(context: Element, rate: int, carrier: int) -> None:
    device = _device(context, "axi-ad9081-rx-hpc")
    lanes = [f"voltage{channel}_{part}" for channel in range(4) for part in "iq"]
    both = {"sampling_frequency": rate, "channel_nco_frequency": 0}
    for index, lane in enumerate(lanes):
        n = index // 2
        receiver = {
            "label": f"FDDC{(0, 1, 4, 5)[n]}->CDDC{n}->ADC{n}",
            "adc_frequency": _AD9081_ADC_HZ,
            "main_nco_frequency": (carrier + _AD9081_ADC_HZ // 2) % _AD9081_ADC_HZ
            - _AD9081_ADC_HZ // 2,
            "main_nco_frequency_available": "[-2000000000 1 2000000000]",
            "nyquist_zone": "odd",
            "nyquist_zone_available": "odd even",
        }
        transmitter = {
            "label": f"FDUC{n}->CDUC{n}->DAC{n}",
            "main_nco_frequency": carrier,
            "main_nco_frequency_available": "[-6000000000 1 6000000000]",
            "channel_nco_gain_scale": 0.5,
        }
        _channel(device, lane, "input", both | receiver, (index, 16))
        _channel(device, lane, "output", both | transmitter)
    _add_transmit_core(context, "axi-ad9081-tx-hpc", lanes, 16, rate)


def _add_adrv9002(context: Element, rate: int, carrier: int) -> None:
    """With both channels in one buffer, and a profile in which both receivers use one LO."""
    device = _device(context, "adrv9002-phy")
    _add(device, {"profile_config": "RX1 LO: L01\nRX2 LO: L01\nTX1 LO: L02\nTX2 LO: L02"})
    _add(device, {"initial_calibrations": "off"})
    both = {
        "sampling_frequency": rate,
        "rf_bandwidth": round(0.7 * rate),
        "ensm_mode": "rf_enabled",
        "ensm_mode_available": "calibrated primed rf_enabled",
        "port_en_mode": "spi",
        "port_en_mode_available": "spi pin",
    }
    receiver = {
        "gain_control_mode": "automatic",
        "gain_control_mode_available": "spi pin automatic",
        "hardwaregain": "34.000000 dB",
        "digital_gain_control_mode": "automatic",
        "interface_gain": "0dB",
    }
    transmitter = {
        "atten_control_mode": "spi",
        "atten_control_mode_available": "bypass spi pin",
        "hardwaregain": "-10.000000 dB",
    }
    for chain in range(2):
        _channel(device, f"voltage{chain}", "input", both | receiver)
        _channel(device, f"voltage{chain}", "output", both | transmitter)
    for oscillator in range(4):  # of RX1, RX2, TX1 and TX2
        _channel(device, f"altvoltage{oscillator}", "output", {"frequency": carrier})
    core = _device(context, "axi-adrv9002-rx-lpc")
    for index in range(4):
        lane = f"voltage{index // 2}_{'iq'[index % 2]}"
        _channel(core, lane, "input", {"sampling_frequency": rate}, (index, 16))
    _add_transmit_core(context, "axi-adrv9002-tx-lpc", [f"voltage{n}" for n in range(4)], 8, rate)
