"""IIOD's text protocol, which libiio speaks to a board on the network."""

import errno
import socket
from xml.etree.ElementTree import tostring

from pilotfix.sim.emulator.attributes import Address, refusal
from pilotfix.sim.emulator.board import EmulatedBoard
from pilotfix.sim.emulator.server import LoopbackServer

_MAX_LINE_BYTES, _MAX_VALUE_BYTES = 1024, 65536

# libxml2 complains of a description that has no grammar.
_CHILDREN = {
    "context": "(device|context-attribute)*",
    "device": "(channel|attribute|debug-attribute|buffer-attribute)*",
    "channel": "(scan-element?,attribute*)",
}
_FIELDS = {
    "context": "name description",
    "device": "id name label",
    "channel": "id type name",
    "scan-element": "index format scale",
    "attribute": "name filename value",
} | dict.fromkeys(("context-attribute", "debug-attribute", "buffer-attribute"), "name value")
_GRAMMAR = "".join(
    f"<!ELEMENT {tag} {_CHILDREN.get(tag, 'EMPTY')}>"
    + "".join(f"<!ATTLIST {tag} {field} CDATA #IMPLIED>" for field in fields.split())
    for tag, fields in _FIELDS.items()
)


class IiodServer(LoopbackServer):
    """Serves one board on loopback from its own threads, until closed. Port 0 takes a free one."""

    def __init__(self, board: EmulatedBoard, port: int = 0) -> None:
        self.board = board
        super().__init__(port, lambda link: _Connection(board, link).handle())
        self.uri = f"ip:127.0.0.1:{self.port}"


class _Connection:
    """libiio opens one for control and one for each buffer."""

    def __init__(self, board: EmulatedBoard, link: socket.socket) -> None:
        self._board, self._send, self._incoming = board, link.sendall, link.makefile("rb")
        self._buffer: tuple[str, str, int] | None = None  # its device, mask and size in bytes

    def handle(self) -> None:
        try:
            while (line := self._incoming.readline(_MAX_LINE_BYTES)) and line.strip() != b"EXIT":
                if words := line.decode(errors="replace").split():
                    self._serve(words)
        finally:  # a client that dies leaves nothing streaming
            self._incoming.close()
            self._close_buffer()

    def _serve(self, words: list[str]) -> None:
        try:
            if words[0] == "READBUF" and words[-1].isdecimal():
                self._read_buffer(int(words[-1]))
                return
            try:
                with self._board.lock:
                    reply = self._answer(words)
            except (ValueError, LookupError):  # no number, or no such device
                raise refusal() from None
            self._send(f"{reply}\n".encode())
        except ConnectionError:
            raise
        except OSError as error:
            code = errno.ETIMEDOUT if isinstance(error, TimeoutError) else error.errno or errno.EIO
            self._send(b"%d\n" % -code)

    def _answer(self, words: list[str]) -> str | int:
        board = self._board
        match words:
            case ["PRINT"]:
                tree = tostring(board.description, encoding="us-ascii").decode()
                return _counted(f'<?xml version="1.0"?><!DOCTYPE context [{_GRAMMAR}]>{tree}')
            case ["VERSION"]:
                return "0.24.emulate"
            case ["TIMEOUT", _]:
                pass
            case ["SET", device, "BUFFERS_COUNT", blocks]:
                board.set_depth(board.devices[device], int(blocks))
            case ["READ", *place]:
                return _counted(board.read(self._address(place)))
            case ["WRITE", *place, size]:
                text = self._take(int(size), _MAX_VALUE_BYTES).rstrip(b"\0").decode()
                board.write(self._address(place), text.strip())
                return size
            case ["OPEN", device, samples, mask, *_] if self._buffer is None:
                name = board.devices[device]
                self._buffer = name, mask, board.open(name, int(samples), int(mask, 16))
            case ["WRITEBUF", _, size] if self._buffer and int(size) <= self._buffer[2]:
                self._send(b"0\n")
                board.send(self._buffer[0], self._take(int(size), self._buffer[2]))
                return size
            case ["CLOSE", _]:
                self._close_buffer()
            case _:  # also libiio 1.x's offers of newer protocols, after which it falls back
                raise refusal()
        return 0

    def _address(self, words: list[str]) -> Address:
        device, *middle, name = words
        kind, channel = [*middle, "", ""][:2]
        return Address(self._board.devices[device], kind.lower(), channel, name)

    def _take(self, size: int, limit: int) -> bytes:
        content = self._incoming.read(size) if 0 <= size <= limit else b""
        if len(content) != size:  # the next command cannot be found
            raise ConnectionAbortedError
        return content

    def _read_buffer(self, size: int) -> None:
        if self._buffer is None or not 0 < size <= self._buffer[2]:
            raise refusal()
        device, mask, _ = self._buffer
        samples = self._board.receive(device, size)
        self._send(f"{samples.nbytes}\n{mask}\n".encode())
        self._send(samples.data.cast("B"))
        if samples.nbytes < size:
            self._send(b"0\n")

    def _close_buffer(self) -> None:
        if self._buffer is not None:
            with self._board.lock:
                self._board.close(self._buffer[0])
            self._buffer = None


def _counted(text: str) -> str:
    return f"{len(text.encode())}\n{text}"
