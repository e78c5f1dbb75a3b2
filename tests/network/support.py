import socket
import time

from pilotfix.core.records import Measurement
from pilotfix.network.messages import Message


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [opened.getsockname()[1] for opened in sockets]
    for opened in sockets:
        opened.close()
    return ports


def wait_for(condition, timeout_s=180):
    """The condition's first true value. The limit is only there to end a test that has failed."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.03)
    return value


def measurement(node="an0", host_time_ns=1_800_000_000_000_000_000, **fields):
    fields = {"time_ps": 7, "user": "rover", "azimuth": 0.3, "sigma_azimuth": 0.01} | fields
    return Measurement(node=node, host_time_ns=host_time_ns, **fields)


def message(record=None, node="an0", sequence=0, start=1, progress_ns=None):
    return Message(
        node=node,
        start=start,
        sequence=sequence,
        sent_ns=time.time_ns(),
        progress_ns=progress_ns,
        record=record,
    )
