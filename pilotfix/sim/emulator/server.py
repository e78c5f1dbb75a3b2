"""A TCP server on loopback whose connections can all be cut."""

import socket
import socketserver
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from pilotfix.core.errors import PilotfixError


class LoopbackServer(socketserver.ThreadingTCPServer):
    """Calls `serve` in a thread for each connection, until closed. Port 0 takes a free one."""

    allow_reuse_address = daemon_threads = True

    def __init__(self, port: int, serve: Callable[[socket.socket], None]) -> None:
        self._serve = serve
        self.connections: set[socket.socket] = set()
        try:
            super().__init__(("127.0.0.1", port), socketserver.BaseRequestHandler)
        except OSError as error:
            raise PilotfixError(
                f"127.0.0.1:{port}",
                f"the emulator cannot listen here: {error.strerror}.",
                "Stop the emulator that is running, or choose another port.",
            ) from None
        self.port: int = self.socket.getsockname()[1]
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def finish_request(self, request: Any, client_address: object) -> None:
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or small reads take 40 ms
        self.connections.add(request)
        try:
            with suppress(ConnectionError):
                self._serve(request)
        finally:
            self.connections.discard(request)

    def close(self) -> None:
        """Cuts every connection, as pulling the cable would."""
        self.shutdown()
        self.server_close()
        for connection in list(self.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
