"""The live dashboard: a read-only page that asks this small server for news (docs/dashboard.md)."""

import base64
import hashlib
import ipaddress
import secrets
import socket
import threading
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, Self
from urllib.parse import parse_qs, urlsplit

from pilotfix.core.errors import PilotfixError
from pilotfix.core.picture import AZIMUTHS, DELAYS, EARLY_DELAYS
from pilotfix.files.output import published
from pilotfix.session import Session
from pilotfix.views.assets import CHART_SCRIPTS, asset, to_json
from pilotfix.views.dashboard.state import DashboardState, Record
from pilotfix.views.site import describe_site

MAX_CONNECTIONS = 32

_SCRIPTS = (*CHART_SCRIPTS, "dashboard/nodes.js", "dashboard/detail.js", "dashboard/dashboard.js")
_FILES = (*_SCRIPTS, "base.css", "dashboard/dashboard.css")
_TYPES = {"js": "text/javascript", "css": "text/css"}
_WAIT_S = 5.0  # for which a page's question whether the run has ended is held open
_FAREWELL_S = 1.0  # for which open pages are still served after the end, to fetch the last news


class Dashboard:
    """Serves the page from its own threads until it is closed. Port 0 takes any free one."""

    def __init__(self, session: Session, port: int = 8050, address: str = "127.0.0.1") -> None:
        self._state = DashboardState(session)
        try:
            self._server = _Server(address, port, session, self._state)
        except (OSError, OverflowError) as error:
            raise PilotfixError(
                f"{address}:{port}",
                f"the dashboard cannot listen here ({getattr(error, 'strerror', error)}).",
                "Choose another port, or stop the program that has this one.",
            ) from None
        host = f"[{address}]" if ":" in address else address
        self.url = f"http://{host}:{self._server.server_address[1]}/"
        threading.Thread(
            target=self._server.serve_forever, args=(0.1,), name="dashboard", daemon=True
        ).start()

    def offer(self, record: Record) -> None:
        """Take note of a record. This never waits, whatever a browser does."""
        self._state.offer(record)

    def end(self) -> None:
        """Tell open pages that the run is over. They are served until `close`."""
        self._state.end()
        self._server.ended.set()

    def close(self) -> None:
        self.end()
        if time.monotonic() < self._server.watched_until:
            time.sleep(_FAREWELL_S)
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, address: str, port: int, session: Session, state: DashboardState) -> None:
        self.address_family = socket.AF_INET6 if ":" in address else socket.AF_INET
        self.state = state
        self.ended, self.watched_until = threading.Event(), 0.0
        self.page, self.policy = _page()
        self.run = secrets.token_hex(8)  # tells an open page that the host was restarted
        self.site = describe_site(session) | {
            "title": published(session.path.resolve()).parent.name if session.path else "",
            "run": self.run,
            "picture": {"azimuths": AZIMUTHS, "delays": DELAYS, "early": EARLY_DELAYS},
        }
        self._places = threading.BoundedSemaphore(MAX_CONNECTIONS)
        super().__init__((address, port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError):  # the browser went away or stopped reading
                super().finish_request(request, client_address)
        finally:
            self._places.release()


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        try:
            self._answer()
        except ValueError:
            self.send_error(HTTPStatus.BAD_REQUEST)

    def _answer(self) -> None:
        url, server = urlsplit(self.path), self.server
        name = url.path.removeprefix("/")
        if name in ("state", "end"):
            server.watched_until = time.monotonic() + _WAIT_S + _FAREWELL_S
        if not self._is_meant_for_us():
            self.send_error(HTTPStatus.FORBIDDEN, "Open the dashboard as localhost")
        elif name in ("", "dashboard.html"):
            self._send(server.page, "text/html")
        elif name == "end":  # held open, so that even a page that seldom asks for news is told
            self._send(to_json(server.ended.wait(_WAIT_S)), "application/json")
        elif name == "site":
            self._send(to_json(server.site), "application/json")
        elif name == "state":
            query = {key: values[0] for key, values in parse_qs(url.query).items()}
            state = server.state.snapshot(int(query.get("after", 0)), query.get("user", ""))
            self._send(to_json(state | {"run": server.run}), "application/json")
        elif name in _FILES:
            self._send(asset(name), _TYPES[name.rpartition(".")[2]])
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _is_meant_for_us(self) -> bool:
        """A site elsewhere can point its own name at loopback, but its requests bear that name."""
        host = urlsplit(f"//{self.headers.get('Host', 'localhost')}").hostname or ""
        return _is_loopback(host) or not _is_loopback(str(self.server.server_address[0]))

    def _send(self, text: str, content_type: str) -> None:
        body = text.encode()
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{content_type}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", self.server.policy)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """The console belongs to the run."""


def _page() -> tuple[str, str]:
    """The page, and its policy. The loader is inline, since it must run when no file arrives."""
    loader = asset("dashboard/loader.js")
    digest = base64.b64encode(hashlib.sha256(loader.encode()).digest()).decode()
    sources = f"script-src 'self' 'sha256-{digest}'; style-src 'self' 'unsafe-inline'"
    page = asset("dashboard/dashboard.html").replace(
        "<!-- loader -->", f"<script>{loader}</script>"
    )
    return page, f"default-src 'self'; {sources}; img-src data:"


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
