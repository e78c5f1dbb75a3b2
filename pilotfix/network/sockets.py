"""The one place that opens sockets, so that none goes beyond loopback without keys."""

import ipaddress
import socket
from collections.abc import Iterable
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator

from pilotfix.core.errors import PilotfixError
from pilotfix.network import keys
from pilotfix.network.messages import MAX_BYTES
from pilotfix.session.sections.network import NetworkSettings

# Beyond this ZeroMQ cuts the connection without reading the message, so nobody can count it.
_CUT_OFF_BYTES = 4 * MAX_BYTES


def check_address(settings: NetworkSettings) -> None:
    """Refuse an address beyond this computer, unless there are keys or the user opted out."""
    try:
        loopback = ipaddress.ip_address(settings.address).is_loopback
    except ValueError:
        loopback = settings.address == "localhost"
    if not (loopback or settings.keys or settings.insecure):
        raise PilotfixError(
            "network.address",
            f"{settings.address} is not loopback, so anyone on that network could send "
            "measurements and read positions.",
            "Run `pilotfix keys` and set network.keys, or set network.insecure: true.",
        )


def connect(settings: NetworkSettings, kind: int, name: str) -> zmq.Socket[bytes]:
    """A socket to the host, under the key `name`. It takes messages only while connected."""
    check_address(settings)
    options: dict[int, Any] = {zmq.IMMEDIATE: 1}
    if settings.keys:
        public, secret = keys.key_pair(settings.keys, name)
        options[zmq.CURVE_SERVERKEY] = keys.public_key(settings.keys, keys.HOST)
        options |= {zmq.CURVE_PUBLICKEY: public, zmq.CURVE_SECRETKEY: secret}
    client = _socket(kind, settings.address, options)
    client.connect(_url(settings.address, settings.port))
    return client


class Server:
    """A listening socket. With keys, it admits only the holders of the named ones."""

    def __init__(
        self, settings: NetworkSettings, kind: int, key: str, clients: Iterable[str], any_port: bool
    ) -> None:
        """Listen on the port that `key` sets, or with `any_port` on another if that one is busy."""
        check_address(settings)
        address = _resolve(settings.address)
        self.refused = 0  # connections with a key that is not on the list
        self._names: dict[bytes, str] = {}
        self._guard: ThreadAuthenticator | None = None
        options: dict[int, Any] = {}
        if settings.keys:
            self._names = {keys.public_key(settings.keys, name): name for name in clients}
            secret = keys.key_pair(settings.keys, keys.HOST)[1]
            options = {zmq.CURVE_SERVER: 1, zmq.CURVE_SECRETKEY: secret, zmq.ZAP_DOMAIN: b"host"}
        self.socket = _socket(kind, address, options)
        if settings.keys:
            self._guard = ThreadAuthenticator(self.socket.context)
            self._guard.configure_curve_callback("host", self)
            self._guard.start()
        port = getattr(settings, key)
        try:
            self.port = self._bind(address, port, any_port)
        except zmq.ZMQError as error:
            self.close()
            raise PilotfixError(
                f"network.{key}",
                f"cannot listen on {_url(address, port)} ({zmq.strerror(error.errno or 0)}).",
                "Stop the other host or choose another port; the address must be this computer's.",
            ) from None
        self.url = _url(address, self.port)

    def callback(self, domain: str, client_key: bytes) -> bool:
        """Whether to admit a client. The authenticator's thread calls this."""
        known = client_key in self._names
        self.refused += not known
        return known

    def sender(self, frame: zmq.Frame) -> str | None:
        """The name of the key that a frame came under, or None if there are no keys."""
        return self._names[str(frame.get("User-Id")).encode()] if self._guard else None

    def close(self, linger_s: float = 0.0) -> None:
        # The socket goes first: without the authenticator it would admit any key.
        self.socket.close(round(linger_s * 1000))
        if self._guard:
            self._guard.stop()
        self.socket.context.term()

    def _bind(self, address: str, port: int, any_port: bool) -> int:
        try:
            self.socket.bind(_url(address, port))
        except zmq.ZMQError as error:
            if not (any_port and error.errno == zmq.EADDRINUSE):
                raise
            self.socket.bind(_url(address, 0))
        return int(self.socket.getsockopt_string(zmq.LAST_ENDPOINT).rsplit(":", 1)[1])


def _socket(kind: int, address: str, options: dict[int, Any]) -> zmq.Socket[bytes]:
    opened: zmq.Socket[bytes] = zmq.Context().socket(kind)
    common = {zmq.LINGER: 0, zmq.MAXMSGSIZE: _CUT_OFF_BYTES, zmq.IPV6: int(":" in address)}
    for option, value in (common | options).items():
        opened.set(option, value)
    return opened


def _resolve(address: str) -> str:
    """ZeroMQ connects to names, but listens only on numbers."""
    try:
        return address if ":" in address else socket.gethostbyname(address)
    except (OSError, UnicodeError):
        raise PilotfixError(
            "network.address", f"{address} is not a known name.", "Give the host's IP address."
        ) from None


def _url(address: str, port: int) -> str:
    return f"tcp://[{address}]:{port}" if ":" in address else f"tcp://{address}:{port}"
