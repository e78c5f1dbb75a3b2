"""The `radio` section of a node or a user: one class for each driver."""

import re
from datetime import datetime
from typing import Annotated, Literal, Self, TypeGuard

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from pilotfix.core.errors import suggest
from pilotfix.files.text import quoted
from pilotfix.session.fields import FilePath, Hertz, Invalid, Name, Section
from pilotfix.session.methods import SOURCES, Options, SourceMethod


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


def _zmq_address(address: str) -> str:
    if not re.fullmatch(r"tcp://(\w[\w.-]*|\[[\w:.%]+\]):\d{1,5}|ipc://[ -~]+", address, re.ASCII):
        cure = "Name the sender's computer and port, as in tcp://127.0.0.1:5555."
        raise Invalid("is not an address to connect to.", cure)
    return address


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9._:-]{1,253}$")]
ZmqAddress = Annotated[str, AfterValidator(_zmq_address)]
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
    antenna: str | None = None  # the connector. None, here and for the sources: left as it is
    bandwidth_hz: Hertz | None = None  # of the analogue filter; None: the sample rate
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
    host: Host  # the computer that runs Heimdall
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


class ZmqSettings(Sampling):
    """Samples from a ZeroMQ sink of GNU Radio's."""

    driver: Literal["zmq"]
    address: ZmqAddress
    socket: Literal["pull", "sub"] = "pull"
    format: str = "fc32"  # as for raw files
    ports: int = Field(ge=1, le=1024)  # interleaved
    channels: Channels | None = None
    live: bool = True  # else the flowgraph plays a recording, which ends when it does


class EstimateReception(Section):
    """What the channel estimates of other software can be trusted with."""

    channels: Channels | None = None
    swap_iq: bool = False
    timing: Literal["steady", "random"] = "steady"  # random: each pilot has a delay of its own
    phase: Literal["auto", "continuous", "random"] = "auto"  # auto: used while it is predictable


def _one_of(section: Section, file: str, stream: str) -> None:
    if (getattr(section, file) is None) == (getattr(section, stream) is None):
        raise Invalid(f"needs either {file} or {stream}.", "Give one of them.")


class EstimatesSettings(EstimateReception):
    """Channel estimates in pilotfix's own layout: a file, or messages over ZeroMQ."""

    driver: Literal["estimates"]
    path: FilePath | None = None
    address: ZmqAddress | None = None
    socket: Literal["pull", "sub"] = "pull"

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        _one_of(self, "path", "address")
        return self


class SrsranSettings(EstimateReception):
    """The uplink grids that srsRAN or OCUDU dumped."""

    driver: Literal["srsran"]
    path: FilePath
    log: FilePath  # which tells each grid's slot
    sector: int = Field(default=0, ge=0)
    phase: Literal["auto", "continuous", "random"] = "continuous"


class OaiSettings(EstimateReception):
    """OpenAirInterface's T tracer: what `record` wrote, or the gNB's own socket."""

    driver: Literal["oai"]
    path: FilePath | None = None
    host: Host | None = None
    port: int = Field(default=2021, ge=1, le=65535)
    senders: dict[str, Name] = Field(default_factory=dict)  # by RNTI, in hexadecimal
    phase: Literal["auto", "continuous", "random"] = "continuous"

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        _one_of(self, "path", "host")
        return self


class WifiSettings(EstimateReception):
    """A Wi-Fi card's file of CSI."""

    driver: Literal["wifi"]
    path: FilePath
    card: Literal["intel5300", "atheros", "bcm4339", "bcm43455c0", "bcm4358", "bcm4366c0"]
    senders: dict[str, Name] = Field(default_factory=dict)  # by MAC address; only nexmon tells it
    start_time: datetime | None = None  # of the first packet, if the file has no time of day
    timing: Literal["steady", "random"] = "random"
    phase: Literal["auto", "continuous", "random"] = "random"


class PlugInSettings(Sampling, EstimateReception):
    """A source of the user's own."""

    driver: SourceMethod
    options: Options = Field(default_factory=dict)
    estimates: bool = False  # it gives channel estimates, not samples
    live: bool = False
    full_scale: float = Field(default=1.0, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _is_no_mistaken_driver(cls, content: object) -> object:
        """A host need not have its nodes' plug-ins, so only other drivers' keys show a mistake."""
        if isinstance(content, dict) and content.keys() - cls.model_fields.keys():
            if (driver := content.get("driver")) is None:
                raise Invalid("is missing.", "Add it, or check its spelling.", "driver")
            if not callable(driver) and driver not in (names := SOURCES.names()):
                raise Invalid(f"is {quoted(driver)}.", suggest(str(driver), names), "driver")
        return content


def _driver(section: object) -> str:
    driver = section.get("driver") if isinstance(section, dict) else getattr(section, "driver", "")
    return f"driver {driver if driver in SOURCES.built_in else 'plug-in'}"


DeviceSettings = IioSettings | SoapySettings | KrakenSettings  # of the radios that are hardware
RadioSettings = Annotated[
    Annotated[SigmfSettings, Tag("driver sigmf")]
    | Annotated[RawSettings, Tag("driver raw")]
    | Annotated[IioSettings, Tag("driver iio")]
    | Annotated[SoapySettings, Tag("driver soapy")]
    | Annotated[KrakenSettings, Tag("driver kraken")]
    | Annotated[ZmqSettings, Tag("driver zmq")]
    | Annotated[SimSettings, Tag("driver sim")]
    | Annotated[EstimatesSettings, Tag("driver estimates")]
    | Annotated[SrsranSettings, Tag("driver srsran")]
    | Annotated[OaiSettings, Tag("driver oai")]
    | Annotated[WifiSettings, Tag("driver wifi")]
    | Annotated[PlugInSettings, Tag("driver plug-in")],
    Discriminator(_driver),
]
TransmitterSettings = Annotated[
    IioTransmitterSettings | SoapyTransmitterSettings, Field(discriminator="driver")
]


def gives_estimates(settings: Section | None) -> TypeGuard[EstimateReception]:
    return isinstance(settings, EstimateReception) and getattr(settings, "estimates", True)


def is_stream(settings: Section | None) -> bool:
    """Whether its data come as they happen, rather than from a file or a simulation."""
    if isinstance(settings, EstimatesSettings | OaiSettings):
        return settings.path is None
    return isinstance(settings, DeviceSettings) or getattr(settings, "live", False)
