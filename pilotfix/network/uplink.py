"""A node's connection to the host."""

import threading
import time
from contextlib import suppress

import zmq

from pilotfix.network import keys, sockets
from pilotfix.network.messages import (
    BadMessage,
    Message,
    Receipt,
    Sent,
    decode_receipt,
    encode,
)
from pilotfix.session.sections.network import NetworkSettings


class Uplink:
    """Numbers a node's messages and sends them without ever waiting. Any thread may call it."""

    def __init__(self, settings: NetworkSettings, node: str, start: int) -> None:
        self._socket = sockets.connect(settings, zmq.DEALER, keys.node_key(node))
        self._node, self._start = node, start
        self._lock = threading.Lock()
        self._sequence = 0
        self._progress_ns: int | None = None
        self._answered = time.monotonic()
        self.receipt = Receipt(received=0, held=0)  # the latest

    def send(self, record: Sent | None, progress_ns: int | None = None) -> bool:
        """False if the host is away or not keeping up: the message is then not sent."""
        with self._lock:
            if progress_ns is not None:
                self._progress_ns = progress_ns
            message = Message(
                node=self._node,
                start=self._start,
                sequence=self._sequence,
                sent_ns=time.time_ns(),
                progress_ns=self._progress_ns,
                record=record,
            )
            try:
                self._socket.send(encode(message), zmq.NOBLOCK)
            except zmq.Again:
                return False
            self._sequence += 1
            return True

    def unanswered_s(self) -> float:
        """Take in the host's receipts, and return the time since the last one."""
        with self._lock, suppress(zmq.Again, BadMessage):
            while True:
                self.receipt = decode_receipt(self._socket.recv(zmq.NOBLOCK))
                self._answered = time.monotonic()
        return time.monotonic() - self._answered

    def close(self, wait_s: float = 0.0) -> None:
        """Give the host this long to confirm the last message, then close."""
        deadline = time.monotonic() + wait_s
        while self.receipt.received < self._sequence and time.monotonic() < deadline:
            self._socket.poll(50)
            self.unanswered_s()
        self._socket.close()
        self._socket.context.term()
