"""The connection to one IIO board, shared by the receiver and the transmitter."""

import ipaddress
import math
import socket
from collections.abc import Iterable
from typing import Any

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.iio.boards import find_board
from pilotfix.radio.libraries import load_iio
from pilotfix.radio.ports import check_channels
from pilotfix.radio.protocol import same_frequency
from pilotfix.radio.tuning import Tuning, check_read_back, shown
from pilotfix.session.sections.radios import IioDevice

_USB_SAMPLES_PER_S, _ETHERNET_SAMPLES_PER_S = 5e6, 28e6  # over all channels, at best


class IioLink:
    """pyadi-iio sets the board up. Buffers are libiio's own, as `rx()` is ten times slower."""

    def __init__(self, settings: IioDevice, tuning: Tuning) -> None:
        self.name = f"{settings.board} at {settings.uri}"
        self.board, self._tuning = find_board(settings.board, settings.uri), tuning
        adi, self._iio = load_iio()
        uri, local = _resolved(settings.uri, self.name)
        self._check_board(uri)
        try:
            self.sdr = getattr(adi, self.board.adi_class)(uri)
            self.board.prepare(self.sdr)
        except PilotfixError:
            raise
        except Exception as error:  # pyadi-iio raises no narrower class
            raise self.failure(error) from None
        # A Pluto's address looks like Ethernet, but behind it is USB.
        if uri != "local:" and "Pluto" in self.sdr.ctx.attrs.get("hw_model", ""):
            self.samples_per_s = _USB_SAMPLES_PER_S
        else:
            self.samples_per_s = math.inf if local else _ETHERNET_SAMPLES_PER_S
        self.core = self.sdr.ctx.find_device(self._core_name)
        lanes = [lane for lane in self.core.channels if lane.scan_element]
        self._lanes = sorted(lanes, key=lambda lane: lane.index)  # I0 Q0 I1 Q1 ...
        names = self.sdr.tx_channel_names if tuning.transmit else self.sdr.rx_channel_names
        self.channels = min(len(lanes), len(names)) // 2
        check_channels(tuning.channels, self.channels, self.name, self.board.more_channels)
        formats = [lane.data_format for lane in lanes]
        if any(f.length != 16 or f.shift or f.is_be or not f.is_signed for f in formats):
            raise PilotfixError(
                self.name, "its samples are not 16-bit words.", "Load the standard FPGA image."
            )

    @property
    def _core_name(self) -> str:
        return self.board.tx_device if self._tuning.transmit else self.board.rx_device

    def _check_board(self, uri: str) -> None:
        """pyadi-iio says "No device found" whatever the reason, so libiio is asked first."""
        try:
            names = [device.name for device in self._iio.Context(uri).devices]
        except OSError as error:
            raise self.failure(error) from None
        if self.board.rx_device not in names:
            raise PilotfixError(
                self.name,
                f"this is another board: it has no {self.board.rx_device}, but "
                f"{', '.join(filter(None, names))}.",
                "Correct radio.board or radio.uri.",
            )

    def failure(self, error: BaseException) -> PilotfixError:
        reason = error.__context__ or error
        return PilotfixError(
            self.name,
            f"it does not answer as it should: {getattr(reason, 'strerror', None) or reason}.",
            "Check its power and cable, and try the address with iio_info -u.",
        )

    def tune(self) -> dict[str, Any]:
        """Apply the tuning. Gives each property as it reads back."""
        found = self.apply(self.board.properties(self.sdr, self._tuning))
        rate_hz, core_rate = self._tuning.sample_rate_hz, self._lanes[0].attrs["sampling_frequency"]
        try:  # another program may have left a Pluto's FPGA dividing the rate by eight
            if not same_frequency(float(core_rate.value), rate_hz):
                core_rate.value = str(round(rate_hz))
            check_read_back(self.name, "the FPGA's sample rate", rate_hz, float(core_rate.value))
        except OSError as error:
            raise self.failure(error) from None
        return found

    def apply(self, properties: Iterable[tuple[str, float | str]]) -> dict[str, Any]:
        try:
            return {name: self._set(name, value) for name, value in properties}
        except OSError as error:
            raise self.failure(error) from None

    def _set(self, name: str, value: float | str) -> Any:
        before = getattr(self.sdr, name)
        if getattr(type(self.sdr), name).fset is not None:
            try:  # some properties are lists, with one value for each channel
                setattr(
                    self.sdr, name, [value] * len(before) if isinstance(before, list) else value
                )
            except (ValueError, OSError) as error:
                if isinstance(error, ConnectionError | TimeoutError):
                    raise
                raise PilotfixError(
                    self.name,
                    f"it refuses {name} = {shown(value)}.",
                    "Choose a value that this radio supports: iio_info lists the ranges.",
                ) from None
        found = getattr(self.sdr, name)
        for each in found if isinstance(found, list) else [found]:
            check_read_back(self.name, name, value, each)
        return each

    def open_buffer(self, samples: int, depth: int, cyclic: bool = False) -> Any:
        """A buffer of the tuned channels, in rising order. Dropping it closes it."""
        for number, lane in enumerate(self._lanes):
            lane.enabled = number // 2 in self._tuning.channels
        self.core.set_kernel_buffers_count(depth)
        return self._iio.Buffer(self.core, samples, cyclic)

    def close(self) -> None:
        # pyadi-iio's own close() leaves the connection open for as long as any device lives.
        self.sdr = self.core = None
        self._lanes = []


def _resolved(uri: str, place: str) -> tuple[str, bool]:
    """The URI with a numeric host, and whether the board is on this computer.

    libiio would search the network for a name that does not resolve.
    """
    scheme, _, address = uri.partition(":")
    if scheme != "ip":
        return uri, scheme == "local"
    host, port = address, ""
    if address.count(":") == 1 or "]:" in address:
        host, _, port = address.rpartition(":")
    try:
        found = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise PilotfixError(
            place, f"the name {host} is not known.", "Give the board's IP address."
        ) from None
    number = ipaddress.ip_address(min(found)[4][0])  # IPv4 sorts first
    host = f"[{number}]" if number.version == 6 and port else str(number)
    return f"ip:{host}{':' * bool(port)}{port}", number.is_loopback
