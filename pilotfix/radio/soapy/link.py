"""One open SoapySDR device with its stream, shared by the receiver and the transmitter."""

import math
import re
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.time import NS_PER_S
from pilotfix.radio.libraries import load_soapy
from pilotfix.radio.ports import check_channels
from pilotfix.radio.tuning import Tuning, check_read_back
from pilotfix.session.sections.radios import SoapyDevice

_TUNING_LEAD_NS = 100_000_000
_PATIENCE_S = 2.5  # for a reference to lock or a pulse to come
_SECOND_BOARD = re.compile(r"(addr|serial|resource|name)1")  # UHD's keys for several as one device
_PULSE_SLACK_NS = 100_000  # a second on a clock that has no reference
_BLADERF_QUEUE_S, _BLADERF_MOST_BUFFERS = 0.25, 4096  # its driver's own queue lasts milliseconds
_BLADERF_BUFFER = 4096  # samples of all channels

# SoapySDR hands out one device for equal arguments, and a second user would retune the first.
_in_use: set[frozenset[tuple[str, str]]] = set()


class SoapyLink:
    """The binding takes only Python's own int, float and str, and raises RuntimeError."""

    def __init__(self, settings: SoapyDevice, tuning: Tuning) -> None:
        self.name, self.soapy = settings.device, load_soapy()
        self._settings, self._tuning = settings, tuning
        self._side = self.soapy.SOAPY_SDR_TX if tuning.transmit else self.soapy.SOAPY_SDR_RX
        self.dtype = np.dtype(np.int16 if settings.format == "CS16" else np.float32)
        self.full_scale = settings.full_scale if settings.format == "CS16" else 1.0
        self.channels = sorted(tuning.channels)  # some drivers take no other order
        self.device: Any = None
        self.stream: Any = None
        self.stream_args: dict[str, str] = dict(self.soapy.KwargsFromString(settings.stream_args))
        self.queue_s: float | None = None  # of a device that may lose samples without a sign
        self._tries_metadata = False
        self._key = frozenset(self.soapy.KwargsFromString(settings.device).items())
        if self._key in _in_use:
            raise PilotfixError(
                self.name, "this device is open already.", "Give each one's serial number."
            )
        _in_use.add(self._key)
        try:
            self._open()
        except BaseException as error:
            self.close()
            if isinstance(error, RuntimeError | ValueError):
                raise self.failure(error) from None
            raise

    def failure(self, error: BaseException) -> PilotfixError:
        return PilotfixError(
            self.name,
            f"the driver reports: {str(error).strip().rstrip('.')}.",
            "Check the device with SoapySDRUtil --probe, and that its module is installed.",
        )

    def stop(self) -> None:
        with suppress(RuntimeError):  # a device that has gone is stopped too
            self.device.deactivateStream(self.stream)

    def close(self) -> None:
        device, stream, self.device, self.stream = self.device, self.stream, None, None
        _in_use.discard(self._key)
        if stream is not None:
            with suppress(RuntimeError):
                device.closeStream(stream)
        if device is not None:
            device.close()

    def renew_stream(self) -> None:
        """Some drivers receive from set-up until closing, whether the stream is active or not."""
        stream, self.stream = self.stream, None
        if stream is not None:
            self.device.closeStream(stream)
        self.stream = self.device.setupStream(
            self._side, self._settings.format, self.channels, self.stream_args
        )

    def give_up_metadata(self) -> bool:
        """Go back to the driver's own format. Gives whether that is another."""
        tried, self._tries_metadata = self._tries_metadata, False
        if tried:
            del self.stream_args["meta"]
        return tried

    def lower_transmit_gains(self) -> None:
        side = self.soapy.SOAPY_SDR_TX
        for channel in range(self.device.getNumChannels(side)):
            with suppress(RuntimeError):  # not every driver has a gain to set
                self.device.setGain(
                    side, channel, self.device.getGainRange(side, channel).minimum()
                )

    def _open(self) -> None:
        settings, side, tuning = self._settings, self._side, self._tuning
        self.device = device = self.soapy.Device(self._arguments())
        if self._is_several and device.getDriverKey() == "usrp2":
            raise PilotfixError(
                self.name,
                "SoapySDR can set the clock of only the first of several N200 or N210 boards.",
                "Make each board a node of its own, or use X300 or N300 boards.",
            )
        if device.getDriverKey() == "bladeRF" and not tuning.transmit:
            self._guard_bladerf()
        if not tuning.also_sends:
            self.lower_transmit_gains()
        check_channels(self.channels, device.getNumChannels(side), self.name)
        if settings.clock_source:
            self._choose("clock_source", "ClockSource", settings.clock_source)
            if "ref_locked" in device.listSensors():
                self._await(lambda: device.readSensor("ref_locked") == "true", "reference clock")
        # A new rate, or a stream of several channels, may change the clock: they come before time.
        for channel in self.channels:
            device.setSampleRate(side, channel, tuning.sample_rate_hz)
        if not tuning.transmit:
            self.renew_stream()
        self.has_time = bool(device.hasHardwareTime())
        if settings.time_source:
            self._choose("time_source", "TimeSource", settings.time_source)
            self._set_time_at_pulse()
        self._tune()
        self.sample_rate_hz = float(device.getSampleRate(side, self.channels[0]))
        self.carrier_hz = float(device.getFrequency(side, self.channels[0]))
        self.gain_db = float(device.getGain(side, self.channels[0]))
        if tuning.transmit:  # only now, for this switches a bladeRF's transmitter on
            self.renew_stream()

    def _guard_bladerf(self) -> None:
        """It reports a loss only in the format with metadata, which two channels do not ask for."""
        given, rate = self.stream_args, self._tuning.sample_rate_hz * len(self.channels)
        if len(self.channels) > 1 and "meta" not in given:
            given["meta"], self._tries_metadata = "meta", True
        length = int(given.get("buflen", 0)) or _BLADERF_BUFFER
        wanted = min(math.ceil(_BLADERF_QUEUE_S * rate / length), _BLADERF_MOST_BUFFERS)
        buffers = int(given.get("buffers", 0)) or max(wanted, 32)
        given["buffers"] = str(buffers)
        self.queue_s = (buffers - min(buffers // 2, 32)) * length / rate  # the rest are in transfer

    @property
    def _is_several(self) -> bool:
        return any(_SECOND_BOARD.fullmatch(key) for key, _ in self._key)

    def _arguments(self) -> str:
        """SoapyUHD's setters reach only the first board, but UHD gives its arguments to all."""
        settings = self._settings
        if not self._is_several:
            return settings.device
        if not (settings.clock_source and settings.time_source):
            raise PilotfixError(
                self.name,
                "these are several boards, and nothing holds them in step.",
                "Give them one 10 MHz and one PPS, and set radio.clock_source and time_source.",
            )
        sources = f"clock_source={settings.clock_source},time_source={settings.time_source}"
        return f"{settings.device},{sources}"

    def _choose(self, key: str, what: str, choice: str, *where: int) -> None:
        """Set one of the names that the device lists, such as a clock source or an antenna."""
        choices = getattr(self.device, f"list{what}s")(*where)
        if choice not in choices:
            raise PilotfixError(self.name, f"it has no {key} {choice}.", suggest(choice, choices))
        getattr(self.device, f"set{what}")(*where, choice)
        check_read_back(self.name, key, choice, getattr(self.device, f"get{what}")(*where))

    def _await(self, condition: Callable[[], bool], signal: str) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while not condition():
            if time.monotonic() > deadline:
                raise PilotfixError(
                    self.name, f"it finds no {signal}.", "Check that cable and its source."
                )
            time.sleep(0.02)

    def _set_time_at_pulse(self) -> None:
        """Devices that share a pulse get one time, the host's seconds since 1970."""

        def next_pulse_ns() -> int:
            last_ns = self.device.getHardwareTime("PPS")
            self._await(lambda: self.device.getHardwareTime("PPS") != last_ns, "pulse per second")
            return int(self.device.getHardwareTime("PPS"))

        next_pulse_ns()  # just after one there is a whole second in which to arm the next
        time_ns = (round(time.time()) + 1) * NS_PER_S
        self.device.setHardwareTime(time_ns, "PPS")
        # An N200 shows the old count at the pulse that sets the new one, so it needs a second.
        if all(abs(next_pulse_ns() - time_ns - n * NS_PER_S) > _PULSE_SLACK_NS for n in (0, 1)):
            raise PilotfixError(
                self.name, "it did not take the time at the pulse.", "Remove radio.time_source."
            )

    def _has_gain_mode(self, channel: int) -> bool:
        try:
            return bool(self.device.hasGainMode(self._side, channel))
        except RuntimeError:  # SoapyUHD, for a channel beyond the first board
            return False

    def _filter_for_rate(self, channel: int) -> float | None:
        """The narrowest bandwidth that passes the sample rate, or else the widest, if any."""
        rate = self._tuning.sample_rate_hz
        spans = self.device.getBandwidthRange(self._side, channel)
        nearest = [float(min(max(rate, span.minimum()), span.maximum())) for span in spans]
        return min((each for each in nearest if each >= rate), default=max(nearest, default=None))

    def _tune(self) -> None:
        device, side, tuning = self.device, self._side, self._tuning
        for channel in self.channels:
            if self._settings.antenna:
                self._choose("antenna", "Antenna", self._settings.antenna, side, channel)
            if bandwidth_hz := tuning.bandwidth_hz or self._filter_for_rate(channel):
                device.setBandwidth(side, channel, bandwidth_hz)
        # Synthesisers that retune at one instant come up with repeatable phases. A driver with no
        # timed commands ignores setCommandTime, but might take setHardwareTime for the clock.
        timed = self.has_time and len(self.channels) > 1
        if timed:
            device.setCommandTime(device.getHardwareTime() + _TUNING_LEAD_NS)
        for channel in self.channels:
            device.setFrequency(side, channel, tuning.carrier_hz)
        if timed:
            device.setCommandTime(0)
            time.sleep(_TUNING_LEAD_NS / NS_PER_S)
        for channel in self.channels:
            if self._has_gain_mode(channel):
                device.setGainMode(side, channel, False)
            device.setGain(side, channel, tuning.gain_db)
            for name, asked, read in (
                ("sample rate", tuning.sample_rate_hz, device.getSampleRate),
                ("frequency", tuning.carrier_hz, device.getFrequency),
                ("gain", tuning.gain_db, device.getGain),
                ("bandwidth", tuning.bandwidth_hz, device.getBandwidth),
            ):
                if asked is not None:
                    label = f"channel {channel}'s {name}"
                    check_read_back(self.name, label, asked, read(side, channel))
