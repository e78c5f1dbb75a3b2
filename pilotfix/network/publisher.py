"""The host's feed for other programs."""

from collections import Counter

import zmq

from pilotfix.network import keys
from pilotfix.network.messages import Record, encode_published
from pilotfix.network.sockets import Server
from pilotfix.session.sections.network import NetworkSettings


class Publisher:
    """Sends each record to whoever subscribes. A slow subscriber misses some, and delays nobody."""

    def __init__(self, settings: NetworkSettings, any_port: bool = False) -> None:
        self._server = Server(settings, zmq.PUB, "publish_port", [keys.SUBSCRIBER], any_port)
        self._sent: Counter[type] = Counter()
        self.url = self._server.url

    def offer(self, record: Record) -> None:
        self._server.socket.send_multipart(encode_published(record, self._sent[type(record)]))
        self._sent[type(record)] += 1

    def close(self) -> None:
        self._server.close(linger_s=0.5)
