"""The `radio` section of a node or a user: one class for each driver."""

import re
from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from pilotfix.session.fields import FilePath, Hertz, Invalid, Section


def _distinct(channels: tuple[int, ...]) -> tuple[int, ...]:
    if len(set(channels)) < len(channels):
        raise Invalid("names a channel twice.", "Give one channel for each port of the array.")
    return channels


def _one_address(uri: str) -> str:
    # libiio takes an address with no host as leave to search the network.
    if not re.fullmatch(r"ip:[\w\[][\w.:%\[\]-]*|(usb|serial):[!-~]+|local:", uri, re.ASCII):
        raise Invalid("is not one radio's address.", "Write it as ip:192.168.2.1 or usb:1.5.5.")
    return uri


def _one_driver(device: str) -> str:
    # Without a driver's name SoapySDR lets every installed module search for devices.
    if not re.search(r"(^|,)\s*driver\s*=\s*\w", device):
        raise Invalid("names no driver.", 'Write it as "driver=uhd,serial=31A2B3C".')
    return device


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Files = Annotated[tuple[FilePath, ...], BeforeValidator(_listed), Field(min_length=1)]
# The radio's channel behind each array port.
Channels = Annotated[
    tuple[Annotated[int, Field(ge=0)], ...], Field(min_length=1), AfterValidator(_distinct)
]


class Sampling(Section):
    """Where a radio's samples differ from the waveform's. They are converted to it."""

    sample_rate_hz: Hertz | None = None  # None: the recording's own, or else the waveform's
    carrier_hz: Hertz | None = None  # what the radio is tuned to; None: as for the rate
    swap_iq: bool = False  # Q comes before I, which inverts the spectrum


class SigmfSettings(Sampling):
    """A SigMF recording, or several that are played in turn."""

    driver: Literal["sigmf"]
    path: Files
    channels: Channels | None = None


class RawSettings(Sampling):
    """Files of bare samples."""

    driver: Literal["raw"]
    files: Files  # side by side
    format: str  # a SigMF type, or fc64, fc32, sc16, sc8, gr_complex, complex64, complex128
    channels_per_file: int = Field(default=1, ge=1)  # interleaved
    header_bytes: int = Field(default=0, ge=0)  # skipped at the start of each file
    start_time: datetime | None = None  # the host time at the first sample; UTC if no zone
    channels: Channels | None = None


class IioDevice(Section):
    """A board that pyadi-iio drives."""

    driver: Literal["iio"]
    uri: Annotated[str, AfterValidator(_one_address)]  # ip:HOST[:PORT], usb:, serial: or local:
    board: str  # pluto, ad9361, fmcomms5, ad9081 or adrv9002
    bandwidth_hz: Hertz | None = None  # of the analogue filter; None: the sample rate
    max_buffer_mib: float | None = Field(default=None, gt=0, le=4096)  # None: the stock board's

    @property
    def address(self) -> str:
        return self.uri


class SoapyDevice(Section):
    """A device that SoapySDR drives."""

    driver: Literal["soapy"]
    device: Annotated[str, AfterValidator(_one_driver)]  # as SoapySDRUtil takes it, with driver=
    antenna: str | None = None  # the connector. None, here and below: left as it is
    bandwidth_hz: Hertz | None = None  # of the analogue filter
    clock_source: str | None = None  # of the frequency reference
    time_source: str | None = None  # a source of pulses, one a second
    format: Literal["CF32", "CS16"] = "CF32"
    full_scale: float = Field(default=32768.0, ge=1, le=32768)  # of CS16; 2048 on a bladeRF
    stream_args: str = ""  # such as alignPhase=true

    @property
    def address(self) -> str:
        return self.device


class Reception(Sampling):
    """How a live radio receives."""

    channels: Channels
    gain_db: float | None = None  # of every channel; an AD9081 has none, and all others need it
    block_s: float = Field(
        default=0.004, ge=1e-4, le=0.25
    )  # samples are fetched in blocks this long
    snapshot_s: float | None = Field(default=None, gt=0, le=2)  # None: an unbroken stream


class IioSettings(IioDevice, Reception):
    pass


class SoapySettings(SoapyDevice, Reception):
    gain_db: float


class KrakenSettings(Sampling):
    """A KrakenSDR, through Heimdall."""

    driver: Literal["kraken"]
    host: str = Field(pattern=r"^[A-Za-z0-9._:-]{1,253}$")  # the computer that runs Heimdall
    port: int = Field(default=5000, ge=1, le=65535)  # of its samples
    control_port: int = Field(default=5001, ge=1, le=65535)
    channels: Channels = (0, 1, 2, 3, 4)
    gain_db: float
    daq_buffer_size: int = Field(default=262144, ge=256, le=1 << 22)  # as in Heimdall's settings

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}"


class IioTransmitterSettings(IioDevice):
    channel: int = Field(default=0, ge=0)


class SoapyTransmitterSettings(SoapyDevice):
    channel: int = Field(default=0, ge=0)


class SimSettings(Section):
    """A simulated radio in the session's `simulation`."""

    driver: Literal["sim"]


class EstimatesSettings(Section):
    """Channel estimates that other software made."""

    driver: Literal["estimates"]
    path: FilePath


DeviceSettings = IioSettings | SoapySettings | KrakenSettings  # of the radios that are hardware
RadioSettings = Annotated[
    SigmfSettings | RawSettings | DeviceSettings | SimSettings | EstimatesSettings,
    Field(discriminator="driver"),
]
TransmitterSettings = Annotated[
    IioTransmitterSettings | SoapyTransmitterSettings, Field(discriminator="driver")
]
