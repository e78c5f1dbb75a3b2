"""The receiving end of another program's ZeroMQ socket."""

from collections.abc import Generator
from enum import Enum
from typing import Literal

import zmq

from pilotfix.core.errors import PilotfixError
from pilotfix.sources.protocol import IDLE_S

MAX_MESSAGE_BYTES = 1 << 26  # beyond this ZeroMQ cuts the connection


class Silence(Enum):
    BRIEF = "no message is waiting"
    IDLE = "none has come for a moment"
    HUNG_UP = f"The sender has gone, or sent a message of over {MAX_MESSAGE_BYTES >> 20} MiB."


def receive(
    address: str, kind: Literal["pull", "sub"]
) -> Generator[memoryview | Silence, None, None]:
    """Each message's last frame, since a key may come before it. It connects at the first step."""
    with zmq.Context() as context, context.socket(zmq.PULL if kind == "pull" else zmq.SUB) as own:
        own.linger, own.maxmsgsize, own.ipv6 = 0, MAX_MESSAGE_BYTES, "[" in address
        if kind == "sub":
            own.subscribe(b"")
        with own.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
            try:
                own.connect(address)
                while True:
                    # Asked first, so that all that the sender sent is in the queue by now.
                    hung_up = monitor.poll(0) and monitor.recv_multipart()
                    while own.poll(0):
                        yield own.recv_multipart(copy=False)[-1].buffer
                    if hung_up:
                        yield Silence.HUNG_UP
                        own.disconnect(address)  # after a message too large it would not try again
                        own.connect(address)
                    yield Silence.BRIEF
                    if not own.poll(round(1e3 * IDLE_S)):
                        yield Silence.IDLE
            except zmq.ZMQError as error:
                cure = "Write it as tcp://127.0.0.1:5555."
                raise PilotfixError(address, f"it cannot be used: {error}.", cure) from None
            finally:
                own.disable_monitor()
