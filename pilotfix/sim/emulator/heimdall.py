"""An emulated KrakenSDR: Heimdall's two TCP ports, and its rounds of calibration."""

import socket
import struct
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pilotfix.radio.kraken import frames
from pilotfix.radio.kraken.frames import FrameType, Header
from pilotfix.radio.protocol import same_frequency
from pilotfix.sim.emulator.feed import Feed
from pilotfix.sim.emulator.server import LoopbackServer

CHANNELS = 5
_TRACKING = 6
_KEPT_FRAMES = 2  # for a client that is slow; later ones are lost
# What comes in place of data, as frame types with their sync_state. Dummies follow each command.
_DUMMIES = [(FrameType.DUMMY, 0)] * 5
_CHECK = _DUMMIES + [(FrameType.NOISE, _TRACKING)] * 10 + _DUMMIES
_ALIGNING = [
    (FrameType.DATA, 1),
    *_DUMMIES,
    *((FrameType.NOISE, n) for n in range(2, 6)),
    *_DUMMIES,
]


class EmulatedKraken:
    """It starts as Heimdall's default configuration does, at 700 MHz and no gain."""

    def __init__(
        self,
        feed: Feed,
        channels: Sequence[int] | None = None,
        *,
        gain_db: float = 0.0,
        block_samples: int = 262144,
        frame_blocks: int = 1,
        check_interval: int = 687,
        decimation: int = 1,
        configured_gain: int = 0,
    ) -> None:
        """`channels` is the channel behind each of the Source's ports, and at `gain_db` their
        level is the Source's. The noise source comes on after `check_interval` frames.

        The Source's rate is that after `decimation`. `configured_gain`, in tenths of a decibel,
        shows only in the frame that Heimdall keeps from its start: it then sets all gains to 0.
        """
        self.feed, self._info = feed, feed.source.info
        self._channels = list(range(self._info.ports) if channels is None else channels)
        self._gain_db, self._check_interval = gain_db, check_interval
        self._decimation, self._first_gains = decimation, (configured_gain,) * CHANNELS
        self._block, self._size = block_samples, block_samples * frame_blocks // decimation
        self._origin = max(feed.source.index_at(0.0), 0)
        self.carrier_hz, self.gains = 700_000_000, (0,) * CHANNELS
        self._coming: deque[tuple[FrameType, int]] = deque()
        self._since_check, self._has_sent = 0, False
        self._noise = np.random.default_rng(0)

    def obey(self, message: bytes) -> None:
        if message.startswith(b"FREQ"):
            (self.carrier_hz,) = struct.unpack_from("<Q", message, 4)
            self._coming += _DUMMIES
            self.realign()
        elif message.startswith(b"GAIN"):
            gains = struct.unpack_from(f"<{CHANNELS}I", message, 4)
            if set(gains) <= set(frames.GAINS):
                self.gains = gains
                self._coming += _DUMMIES

    def realign(self) -> None:
        self._coming += _ALIGNING
        self._since_check = 0

    def start(self) -> None:
        self.feed.start(_KEPT_FRAMES * self._size)

    def frame(self) -> tuple[Header, NDArray[np.float32]]:
        """With shape (channels, samples, 2). Raises TimeoutError during a stall."""
        first, ports = self._next_whole_frame()
        if self._since_check == self._check_interval:
            self._coming, self._since_check = self._coming + deque(_CHECK), 0
        kind, state = self._coming.popleft() if self._coming else (FrameType.DATA, _TRACKING)
        self._since_check += not self._coming
        decimation = self._decimation if kind == FrameType.DATA else 1  # of data frames alone
        count = self._size * self._decimation // decimation * (kind != FrameType.DUMMY)
        samples = np.zeros((CHANNELS, count, 2), "<f4")
        if kind == FrameType.NOISE:
            samples[:] = self._noise.uniform(-0.5, 0.5, samples.shape[1:])
        elif kind == FrameType.DATA and same_frequency(self.carrier_hz, self._info.carrier_hz):
            for port, channel in enumerate(self._channels):
                gain = 10 ** (round(self.gains[channel] / 10 - self._gain_db) / 20)
                late = channel * (state < frames.LOCKED)
                samples[channel] = np.roll(ports[:, port], late, axis=0)
                samples[channel] *= gain / self._info.full_scale
        peaks = np.maximum(samples.max((1, 2), initial=0), -samples.min((1, 2), initial=0))
        header = self.idle_header()
        header = header._replace(
            kind=kind,
            sample_rate_hz=header.converter_rate_hz // decimation,
            gains=(frames.GAINS[-1],) * CHANNELS if kind == FrameType.NOISE else self.gains,
            samples=samples.shape[1],
            block=(first + self._size) * self._decimation // self._block - 1,
            number=first // self._size,
            clipped=sum(1 << channel for channel in np.flatnonzero(peaks >= 1).tolist()),
            delays_aligned=state >= 4,
            phases_aligned=state >= frames.LOCKED,
            sync_state=state,
        )
        return header, samples.clip(-1, 1, out=samples)

    def idle_header(self) -> Header:
        """Of an empty frame, which takes no time on the Air."""
        air, rate = self.feed.air, round(self._info.sample_rate_hz) * self._decimation
        gains, self._has_sent = self.gains if self._has_sent else self._first_gains, True
        return Header(
            kind=FrameType.DUMMY,
            hardware_id=frames.LOCKSTEP_ID if air.lockstep else b"kraken5",
            channels=CHANNELS,
            carrier_hz=self.carrier_hz,
            converter_rate_hz=rate,
            sample_rate_hz=rate,
            samples=0,
            time_ms=air.host_time_ns(self.feed.time_s) // 1_000_000,
            block=0,
            number=0,
            clipped=0,
            gains=gains,
            delays_aligned=0,
            phases_aligned=0,
            sync_state=0,
        )

    def _next_whole_frame(self) -> tuple[int, NDArray[Any]]:
        """Whatever the Feed loses takes its whole frame with it."""
        while True:
            index, ports = self.feed.read(self._size)
            if not (short := (self._origin - index) % self._size):
                return index - self._origin, ports
            self.feed.drop(short / self._info.sample_rate_hz, self.feed.time_s)


class HeimdallServer:
    """Serves one Kraken on loopback from its own threads, until closed. Port 0 takes a free one."""

    def __init__(self, kraken: EmulatedKraken, port: int = 0, control_port: int = 0) -> None:
        self.kraken, self._one_client = kraken, threading.Lock()
        self.died = False  # of a client that left while a frame was due, as Heimdall's server does
        with ExitStack() as stack:
            self.port = stack.enter_context(LoopbackServer(port, self._serve_frames)).port
            control = stack.enter_context(LoopbackServer(control_port, self._serve_commands))
            self.control_port, self._stack = control.port, stack.pop_all()

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _serve_frames(self, link: socket.socket) -> None:
        waited = self._one_client.locked()
        with self._one_client:
            if waited or self.died:  # it listens anew after each client, and drops its backlog
                link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                link.close()
                return
            try:
                self._stream(link)
            except BrokenPipeError:
                self.died = True

    def _stream(self, link: socket.socket) -> None:
        if link.recv(1024) != frames.FIRST_FRAME:
            return
        # At once, so that a client learns of lockstep before it has to wait for its turn.
        link.sendall(self.kraken.idle_header().packed())
        if link.recv(1024) != frames.NEXT_FRAME:
            return
        self.kraken.start()
        try:
            self._send_frame(link)
            while link.recv(1024) == frames.NEXT_FRAME:
                self._send_frame(link)
        finally:
            self.kraken.feed.stop()

    def _send_frame(self, link: socket.socket) -> None:
        while True:
            with suppress(TimeoutError):
                header, samples = self.kraken.frame()
                break
        link.sendall(header.packed())
        link.sendall(samples.reshape(-1).data)

    def _serve_commands(self, link: socket.socket) -> None:
        size = frames.COMMAND_BYTES
        while len(message := link.recv(size, socket.MSG_WAITALL)) == size:
            if message.startswith(b"EXIT"):
                return
            self.kraken.obey(message)
            link.sendall(frames.command(frames.DONE))
