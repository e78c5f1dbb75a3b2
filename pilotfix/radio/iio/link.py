"""The connection to one IIO board, shared by the receiver and the transmitter."""

import ipaddress
import math
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.iio.boards import find_board
from pilotfix.radio.iio.silence import oscillators_powered, power_oscillators, silence, zero_tones
from pilotfix.radio.libraries import load_iio
from pilotfix.radio.ports import check_channels
from pilotfix.radio.protocol import same_frequency
from pilotfix.radio.tuning import Tuning, check_read_back, shown
from pilotfix.session.sections.radios import IioDevice

# Over all channels. iiod sends only when asked, which leaves a third of gigabit Ethernet's rate.
_USB_SAMPLES_PER_S, _ETHERNET_SAMPLES_PER_S = 5e6, 9e6
_SAMPLE_BYTES = 4
_FIXED = (
    "The board's profile fixes it. Load another, or state this one's in the session. An ADRV9002's "
    "is generated with libadrv9002-iio or the Transceiver Evaluation Software."
)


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
            self.silence()
            self.board.prepare(self.sdr)
        except PilotfixError:
            raise
        except Exception as error:  # pyadi-iio raises no narrower class
            raise self.failure(error) from None
        model = self.sdr.ctx.attrs.get("hw_model", "")
        self._buffer_mib = settings.max_buffer_mib or self.board.buffer_mib(model)
        # A Pluto's address looks like Ethernet, but behind it is USB.
        if uri != "local:" and "Pluto" in model:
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

    def silence(self) -> None:
        """Switch the transmitter off, unless this is a receiver and a user may be sending."""
        with self._talking():
            (zero_tones if self._tuning.also_sends else silence)(self.sdr.ctx)

    def tune(self) -> dict[str, Any]:
        """Set all but the gains. Gives each property as it reads back."""
        with self._talking(), oscillators_powered(self.sdr.ctx):
            found = self._apply(self.board.tuning(self.sdr, self._tuning))
            rate_hz = self._tuning.sample_rate_hz
            core_rate = self._lanes[0].attrs["sampling_frequency"]
            # Another program may have left a Pluto's FPGA dividing the rate by eight.
            if not same_frequency(float(core_rate.value), rate_hz):
                core_rate.value = str(round(rate_hz))
            check_read_back(self.name, "the FPGA's sample rate", rate_hz, float(core_rate.value))
        self.silence()  # a new rate can bring an earlier gain back
        return found

    def set_gains(self) -> dict[str, Any]:
        """As `tune`. This puts a transmitter on the air."""
        with self._talking():
            if self._tuning.transmit:
                power_oscillators(self.sdr.ctx)
            return self._apply(self.board.gains(self._tuning))

    def check_buffer(self, samples: int, key: str) -> None:
        """The board would cut a longer buffer into pieces, with gaps between and no error."""
        most = int(self._buffer_mib * 2**20) // (_SAMPLE_BYTES * len(self._tuning.channels))
        if samples > most:
            raise PilotfixError(
                self.name,
                f"{key} needs {samples} samples in one piece, but it holds at most {most} samples "
                f"({1e3 * most / self._tuning.sample_rate_hz:.4g} ms) of these channels.",
                f"Shorten {key}, or set radio.max_buffer_mib if you have raised the board's limit.",
            )

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self.failure(error) from None
        except KeyError as error:
            cause = f"its kernel has no attribute {error}."
            raise PilotfixError(self.name, cause, "Update the board's image.") from None

    def _apply(self, properties: Iterable[tuple[str, float | str]]) -> dict[str, Any]:
        return {name: self._set(name, value) for name, value in properties}

    def _set(self, name: str, value: float | str) -> Any:
        before = getattr(self.sdr, name)
        settable = getattr(type(self.sdr), name).fset is not None
        if settable:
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
            check_read_back(self.name, name, value, each, *([] if settable else [_FIXED]))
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
