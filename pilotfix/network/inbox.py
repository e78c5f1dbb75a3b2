"""The host's end of the nodes' connections."""

from collections.abc import Collection
from dataclasses import replace

import zmq

from pilotfix.core.records import Measurement
from pilotfix.network import keys
from pilotfix.network.columns import Columns
from pilotfix.network.messages import BadMessage, Message, Receipt, decode, encode_receipt
from pilotfix.network.sockets import Server
from pilotfix.session.sections.network import NetworkSettings


class Inbox:
    """Receives from all nodes, and lets through only valid messages from the session's own."""

    def __init__(
        self,
        settings: NetworkSettings,
        nodes: Collection[str],
        users: Collection[str],
        any_port: bool = False,
    ) -> None:
        self._server = Server(settings, zmq.ROUTER, "port", map(keys.node_key, nodes), any_port)
        self._nodes, self._users = nodes, frozenset(users)
        self._routes: dict[str, bytes] = {}
        self._refusals_told = 0
        self.port, self.url = self._server.port, self._server.url

    def receive(self, timeout_s: float) -> Message | None:
        """The next message, or None if none comes in time. Raises BadMessage for one it drops."""
        if self._refusals_told < self._server.refused:
            self._refusals_told += 1
            raise BadMessage("wrong-key", "its sender's key is no node's")
        if not self._server.socket.poll(round(timeout_s * 1000)):
            return None
        route, *parts = self._server.socket.recv_multipart(copy=False)
        if len(parts) != 1:
            raise BadMessage("malformed", f"it has {len(parts)} parts")
        message = decode(parts[0].bytes)
        if message.node not in self._nodes:
            raise BadMessage("unknown-node", f"the session has no node {message.node!r}")
        if self._server.sender(parts[0]) not in (None, keys.node_key(message.node)):
            raise BadMessage("wrong-key", f"it speaks for {message.node} under another node's key")
        if isinstance(message.record, Measurement) and message.record.user not in self._users:
            raise BadMessage("malformed", f"the session has no user {message.record.user!r}")
        self._routes[message.node] = route.bytes
        if isinstance(message.record, Columns) and not self._users.issuperset(message.record.users):
            return self._without_strangers(message)
        return message

    def _without_strangers(self, message: Message) -> Message:
        known, faults = [], list(message.dropped)
        for digits in message.measurements:
            if (user := digits[1]) in self._users:
                known.append(digits)
            else:
                faults.append(f"the session has no user {user!r}")
        return replace(message, record=Columns.of_rows(known), dropped=tuple(faults))

    def answer(self, node: str, receipt: Receipt) -> None:
        if node in self._routes:
            self._server.socket.send_multipart([self._routes[node], encode_receipt(receipt)])

    def close(self) -> None:
        self._server.close(linger_s=0.5)
