"""The two connections to Heimdall. Every wait has a deadline, however slowly the bytes come."""

import socket
import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from pilotfix.radio.kraken import frames
from pilotfix.radio.kraken.frames import BadFrame, Header

TIMEOUT_S = 5.0  # for one frame or one reply; the longest frame lasts under 2 s at the full rate
_LOCKSTEP_TIMEOUT_S = 600.0


class FrameLink:
    """Heimdall sends a frame for each request, to one client. Raises OSError or BadFrame."""

    def __init__(self, host: str, port: int) -> None:
        self._socket = socket.create_connection((host, port), TIMEOUT_S)
        with suppress(OSError):  # `read` meets the same error
            self._socket.sendall(frames.FIRST_FRAME)  # its server copes with no other beginning
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._request, self._timeout_s = b"", TIMEOUT_S
        self.arrived_ns = 0  # the host time of the latest header

    def read(self, channels: Sequence[int] = ()) -> tuple[Header, NDArray[np.float32]]:
        """The next frame, with shape (samples, len(channels), 2)."""
        self._socket.sendall(self._request)
        self._request, deadline = frames.NEXT_FRAME, time.monotonic() + self._timeout_s
        content = bytearray(frames.HEADER_BYTES)
        _fill(self._socket, memoryview(content), deadline)
        self.arrived_ns, header = time.time_ns(), Header.parse(content)
        if header.hardware_id == frames.LOCKSTEP_ID:
            self._timeout_s = _LOCKSTEP_TIMEOUT_S
        if max(channels, default=0) >= header.channels:
            raise BadFrame(f"a frame has only {header.channels} channels")
        rows = np.empty((len(channels) + 1, header.samples, 2), "<f4")  # the last is for the unused
        for channel in range(header.channels if header.samples else 0):
            row = rows[channels.index(channel) if channel in channels else -1]
            _fill(self._socket, row.data.cast("B"), deadline)
        return header, rows[:-1].swapaxes(0, 1)

    def close(self) -> None:
        """Heimdall's server dies of sending to a closed socket, so it gets to finish its frame."""
        with self._socket, suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
            rest, deadline = memoryview(bytearray(1 << 16)), time.monotonic() + TIMEOUT_S / 2
            while True:  # until it closes its end
                _fill(self._socket, rest, deadline)


def send_commands(host: str, port: int, commands: Sequence[bytes]) -> None:
    """Heimdall's replies say only that it has read them."""
    with socket.create_connection((host, port), TIMEOUT_S) as link:
        for command in commands:
            link.sendall(command)
            reply = bytearray(frames.COMMAND_BYTES)
            _fill(link, memoryview(reply), time.monotonic() + TIMEOUT_S)
            if not reply.startswith(frames.DONE):
                raise BadFrame("its control port does not confirm a command")
        link.sendall(frames.command(b"EXIT"))


def _fill(link: socket.socket, room: memoryview, deadline: float) -> None:
    while room:
        if (left_s := deadline - time.monotonic()) <= 0:
            raise TimeoutError("timed out")
        link.settimeout(left_s)
        if not (count := link.recv_into(room)):
            raise ConnectionError("it closed the connection")
        room = room[count:]
