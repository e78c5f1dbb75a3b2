"""Receiving from a KrakenSDR. Heimdall aligns the channels, and its block number is the counter."""

import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event
from pilotfix.core.time import NS_PER_S
from pilotfix.radio.kraken import frames
from pilotfix.radio.kraken.frames import BadFrame, FrameType, Header, command
from pilotfix.radio.kraken.link import FrameLink, send_commands
from pilotfix.radio.live import CALIBRATING, Chunk, LinkLost
from pilotfix.radio.ports import check_channels
from pilotfix.radio.protocol import RadioInfo, same_frequency
from pilotfix.radio.timing import from_ticks
from pilotfix.radio.tuning import Tuning, check_read_back
from pilotfix.session.sections.radios import KrakenSettings

PATIENCE_S = 30.0  # for Heimdall to calibrate, or to take a setting
_EVENT_INTERVAL_S = 1.0  # between events while it does
_OLD_FRAMES = 2  # that Heimdall has kept from the moment at which nobody read them
_STALE_FRAMES = 8  # more than can be on their way from before a command
_REOPENING_S = 1.5  # after each client it drops the connections that wait, and listens anew
_LONGEST_WAY_NS = 5 * NS_PER_S  # from the converters to here; a stamp beyond is of a wrong clock
_STAMP_NS, _CLOCK_ERROR_NS = 1_000_000, 10_000_000
_CONFIGURATION = "daq_chain_config.ini"


class KrakenReceiver:
    """A Device for LiveRadio. Its chunks are Heimdall's frames, whatever size is asked for."""

    def __init__(self, settings: KrakenSettings, tuning: Tuning) -> None:
        self._settings, self._tuning = settings, tuning
        self._name = f"kraken at {settings.address}"
        self._gain = _nearest_gain(self._name, settings.gain_db)
        if not frames.LOWEST_HZ <= tuning.carrier_hz <= frames.HIGHEST_HZ:
            cause = f"it cannot tune to {tuning.carrier_hz / 1e6:.9g} MHz."
            raise PilotfixError(self._name, cause, "Choose a carrier from 24 to 1766 MHz.")
        self._link: FrameLink | None = None
        try:
            self._last = first = self._connect()
            check_channels(tuning.channels, first.channels, self._name)
            rate_hz = self._data_rate_hz(first)
            self._tune(first)
        except BaseException as error:
            self.close()
            if isinstance(error, OSError | UnicodeError | BadFrame):
                raise PilotfixError(
                    self._name,
                    f"it does not answer as it should: {_reason(error)}.",
                    f"Start Heimdall with out_data_iface_type = eth in {_CONFIGURATION}, and stop "
                    "any other program that reads from it. If one was killed, restart Heimdall.",
                ) from None
            raise
        self.info = RadioInfo(
            name=self._name,
            ports=len(tuning.channels),
            sample_rate_hz=float(rate_hz),
            carrier_hz=tuning.carrier_hz,
            gain_db=self._gain / 10,
            live=first.hardware_id != frames.LOCKSTEP_ID,
        )
        self._own_clock: bool | None = None  # whether host time comes from Heimdall's stamps
        self._failed_check, self._frame_samples = False, 0
        self._told_at: dict[str, float] = {}

    def stream(self, size: int, snapshot: bool) -> Generator[Chunk | Event, None, None]:
        for _ in range(_OLD_FRAMES):
            self._read()
        used_at, begun, mistuned = time.monotonic(), False, 0
        while True:
            header, samples = self._read()
            if begun and header.kind != FrameType.DUMMY and header.sync_state < frames.LOCKED:
                # Samples lost on USB do this, and the block number does not count those.
                raise LinkLost("Heimdall has lost the alignment of its channels")
            is_usable = header.has_data and header.is_aligned
            mistuned = mistuned + 1 if is_usable and not self._is_tuned(header) else 0
            if mistuned and mistuned % _STALE_FRAMES == 0:
                if begun:
                    raise LinkLost("another program has changed its carrier or its gain")
                with _as_link_lost():
                    self._tune(header)
            if mistuned or not is_usable:
                yield from self._wait(header, time.monotonic() - used_at)
            elif not np.isfinite(samples.sum(dtype=np.float64)):
                yield from self._tell("overflow", "A frame held NaN or infinity, and was dropped.")
            else:
                yield from self._warnings(header)
                yield self._chunk(header, samples)
                used_at, begun = time.monotonic(), True

    def close(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            link.close()

    def _connect(self) -> Header:
        """Gives the first frame's header, which may date from Heimdall's start."""
        deadline = time.monotonic() + _REOPENING_S
        while True:
            try:
                self._link = FrameLink(self._settings.host, self._settings.port)
                return self._link.read()[0]
            except ConnectionError:
                self.close()
                if time.monotonic() > deadline:
                    raise
                time.sleep(_REOPENING_S / 15)

    def _data_rate_hz(self, header: Header) -> int:
        """Only data frames are decimated. Others tell just whether the wanted rate is possible."""
        wanted_hz, rate_hz = self._tuning.sample_rate_hz, header.sample_rate_hz
        if not header.has_data:
            rate_hz = header.converter_rate_hz // max(
                round(header.converter_rate_hz / wanted_hz), 1
            )
        if not same_frequency(rate_hz, wanted_hz):
            raise PilotfixError(
                self._name,
                f"it gives {header.sample_rate_hz} S/s, not {wanted_hz:.9g}.",
                f"Set sample_rate in {_CONFIGURATION}, or state it as radio.sample_rate_hz.",
            )
        return rate_hz

    def _tune(self, found: Header) -> None:
        """Only what differs is sent, for each command interrupts the samples."""
        settings, tuning, commands = self._settings, self._tuning, []
        gains = (self._gain,) * found.channels
        if found.gains != gains and found.kind != FrameType.NOISE:  # which has gains of its own
            commands.append(command(b"GAIN", f"{len(gains)}I", *gains))
        if not same_frequency(found.carrier_hz, tuning.carrier_hz):
            commands.append(command(b"FREQ", "Q", round(tuning.carrier_hz)))
        if commands:
            send_commands(settings.host, settings.control_port, commands)

    def _read(self) -> tuple[Header, NDArray[np.float32]]:
        assert self._link is not None
        with _as_link_lost():
            header, samples = self._link.read(self._tuning.channels)
        if header.has_data:
            if self._frame_samples and header.sample_rate_hz != self.info.sample_rate_hz:
                raise LinkLost("its sample rate has changed")
            self._data_rate_hz(header)
            self._frame_samples = self._frame_samples or header.samples
            if header.samples != self._frame_samples:  # its channels would be cut in wrong places
                raise LinkLost("the length of its frames has changed")
            self._check_counter(self._last, header)
        elif header.kind == FrameType.NOISE:
            self._failed_check = not header.is_aligned
        self._last = header
        return header, samples

    def _check_counter(self, before: Header, header: Header) -> None:
        """The size of a block is not in the header, and a wrong one would give wrong gaps."""
        size = self._settings.daq_buffer_size
        blocks, rest = divmod(header.converter_samples, size)
        follows = before.has_data and header.number == before.number + 1
        if rest or (follows and header.block - before.block != blocks):
            raise PilotfixError(
                self._name,
                f"its frames of {header.converter_samples} samples are not made of whole blocks "
                f"of {size}, so lost samples cannot be counted.",
                f"Set radio.daq_buffer_size as in {_CONFIGURATION}, and make cpi_size there a "
                "multiple of it.",
            )

    def _is_tuned(self, header: Header) -> bool:
        gains = {header.gains[channel] for channel in self._tuning.channels}
        return gains == {self._gain} and same_frequency(header.carrier_hz, self.info.carrier_hz)

    def _wait(self, header: Header, waited_s: float) -> Iterator[Event]:
        if waited_s > PATIENCE_S and header.has_data and header.is_aligned:
            cure = "Stop any other program that controls it."
            check_read_back(self._name, "carrier", self._tuning.carrier_hz, header.carrier_hz, cure)
            cause = f"its gains are {[gain / 10 for gain in header.gains]} dB, not as set."
            raise PilotfixError(self._name, cause, cure)
        if waited_s > PATIENCE_S:
            text = f"Heimdall does not align its channels (state {header.sync_state})."
            yield from self._tell("stall", text)
        elif waited_s > _EVENT_INTERVAL_S:
            yield from self._tell(CALIBRATING, "Heimdall is calibrating on its noise source.")

    def _warnings(self, header: Header) -> Iterator[Event]:
        assert self._link is not None
        if self._own_clock is None:
            # Its stamps are free of the delays in its processing and on the network.
            way_ns = self._link.arrived_ns - _stamp_ns(header)
            self._own_clock = not self.info.live or -_CLOCK_ERROR_NS < way_ns < _LONGEST_WAY_NS
            if not self._own_clock:
                text = (
                    f"The clock of Heimdall's computer is {-way_ns / NS_PER_S:+.3f} s from this "
                    "one's, so frames are timed by their arrival. Set both with NTP."
                )
                yield Event(self._name, "time", text, "problem")
        if self._failed_check:  # it goes on marking its data as aligned
            self._failed_check = False
            text = "Heimdall's noise check failed, so bearings may be off. Restart it."
            yield Event(self._name, "alignment", text, "problem")
        # Heimdall's corrections scale the samples, so clipping cannot be seen in them.
        if clipped := [each for each in self._tuning.channels if header.clipped >> each & 1]:
            text = f"The converters of channels {clipped} clip. Lower radio.gain_db."
            yield from self._tell("clipping", text, problem=True)

    def _tell(self, kind: str, text: str, problem: bool = False) -> Iterator[Event]:
        if (now := time.monotonic()) - self._told_at.get(kind, -np.inf) >= _EVENT_INTERVAL_S:
            self._told_at[kind] = now
            yield Event(self._name, kind, text, "problem" if problem else "note")

    def _chunk(self, header: Header, samples: NDArray[np.float32]) -> Chunk:
        assert self._link is not None
        first = (header.block + 1) * self._settings.daq_buffer_size - header.converter_samples
        taken_by_ns = _stamp_ns(header) if self._own_clock else self._link.arrived_ns
        return Chunk(samples, taken_by_ns, from_ticks(first, header.converter_rate_hz))


@contextmanager
def _as_link_lost() -> Iterator[None]:
    try:
        yield
    except (OSError, BadFrame) as error:
        raise LinkLost(_reason(error)) from None


def _stamp_ns(header: Header) -> int:
    return (header.time_ms + 1) * _STAMP_NS  # it is rounded down


def _nearest_gain(place: str, gain_db: float) -> int:
    nearest = min(frames.GAINS, key=lambda gain: abs(gain / 10 - gain_db))
    if abs(nearest / 10 - gain_db) >= 1:
        cure = f"Use one of: {', '.join(f'{gain / 10:g}' for gain in frames.GAINS)}."
        raise PilotfixError(place, f"it has no gain near {gain_db:g} dB.", cure)
    return nearest


def _reason(error: BaseException) -> str:
    text = str(getattr(error, "strerror", None) or error)
    return text[:1].lower() + text[1:]
