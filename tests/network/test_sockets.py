from contextlib import ExitStack, closing

import msgspec
import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event
from pilotfix.network import keys
from pilotfix.network.inbox import Inbox
from pilotfix.network.messages import MAX_BYTES, BadMessage, Receipt, encode
from pilotfix.network.publisher import Publisher
from pilotfix.network.sockets import check_address
from pilotfix.network.uplink import Uplink
from pilotfix.session.sections.network import NetworkSettings
from tests.network.support import free_ports, measurement, message, wait_for

NODES = ["an0", "an1"]
NEWS = Event("an0", "gap", "Samples were lost.")
HANDSHAKE = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


@pytest.fixture
def keep():
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def plain():
    port, publish_port = free_ports(2)
    return NetworkSettings(port=port, publish_port=publish_port)


@pytest.fixture
def secured(plain, tmp_path):
    keys.make_keys(tmp_path / "keys", NODES)
    keys.make_keys(tmp_path / "other", NODES)
    return plain.model_copy(update={"keys": tmp_path / "keys"})


@pytest.fixture
def client(tmp_path):
    """Connects a bare socket, and says whether the server completed the handshake."""
    context, opened = zmq.Context(), []

    def connect(kind, url, key=None, host_key="keys"):
        socket = context.socket(kind)
        if key:
            folder, name = key.split("/")
            socket.curve_publickey, socket.curve_secretkey = keys.key_pair(tmp_path / folder, name)
            socket.curve_serverkey = keys.public_key(tmp_path / host_key, keys.HOST)
        if kind == zmq.SUB:
            socket.subscribe(b"")
        monitor = socket.get_monitor_socket(HANDSHAKE)
        opened.extend([socket, monitor])
        socket.connect(url)
        if kind == zmq.DEALER:
            socket.send(encode(message(NEWS)))
        assert monitor.poll(60_000)
        admitted = recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
        socket.disable_monitor()
        return socket, admitted

    yield connect
    context.destroy(linger=0)


def outcome(inbox):
    try:
        return inbox.receive(0.05)
    except BadMessage as refusal:
        return refusal.reason


@pytest.mark.parametrize("address", ["127.0.0.1", "127.8.0.1", "::1", "localhost"])
def test_loopback_needs_no_keys(address):
    check_address(NetworkSettings(address=address))


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "192.0.2.7", "127.0.0.1.example", "eth0"])
def test_any_other_address_needs_keys_or_the_opt_out(address):
    with pytest.raises(PilotfixError, match="pilotfix keys"):
        check_address(NetworkSettings(address=address))
    check_address(NetworkSettings(address=address, insecure=True))
    check_address(NetworkSettings(address=address, keys="keys"))


def test_a_node_may_start_first_and_outlives_the_host(plain, keep):
    uplink = keep(Uplink(plain, "an0", start=1))
    assert not uplink.send(NEWS)
    for held in (7, 8):
        with closing(Inbox(plain, NODES, ["rover"])) as inbox:
            assert wait_for(lambda: uplink.send(NEWS) and inbox.receive(0.05)).record == NEWS
            inbox.answer("an0", Receipt(received=1, held=held))
            wait_for(lambda held=held: uplink.unanswered_s() and uplink.receipt.held == held)


def test_bad_messages_are_dropped_each_for_its_reason_and_good_ones_still_pass(plain, keep, client):
    inbox = keep(Inbox(plain, NODES, ["rover"]))
    socket, _ = client(zmq.DEALER, inbox.url)
    assert wait_for(lambda: outcome(inbox)).record == NEWS
    for parts, reason in [
        ([bytes(MAX_BYTES + 1)], "oversized"),
        ([b"\xc1"], "malformed"),
        ([b"", encode(message(NEWS))], "malformed"),
        ([encode(message(measurement(user="ghost")))], "malformed"),
        ([encode(message(NEWS, node="an9"))], "unknown-node"),
    ]:
        socket.send_multipart(parts)
        assert wait_for(lambda: outcome(inbox)) == reason
    socket.send(encode(message(measurement())))
    assert wait_for(lambda: outcome(inbox)).record == measurement()


def test_a_busy_port_is_refused_or_stepped_around(plain, keep):
    keep(Inbox(plain, NODES, []))
    with pytest.raises(PilotfixError, match=r"network\.port: cannot listen"):
        Inbox(plain, NODES, [])
    assert keep(Inbox(plain, NODES, [], any_port=True)).port != plain.port


WRONG = [
    (None, "keys"),  # no encryption at all
    ("other/node-an0", "keys"),  # knows the host's public key, but is not known to the host
    ("other/subscriber", "keys"),
    ("keys/node-an0", "other"),  # takes the host for another
]


def test_a_client_without_the_right_key_cannot_send(secured, keep, client):
    inbox = keep(Inbox(secured, NODES, ["rover"]))
    for key, host_key in [*WRONG, ("keys/subscriber", "keys")]:
        assert not client(zmq.DEALER, inbox.url, key, host_key)[1]
    uplink = keep(Uplink(secured, "an1", start=1))
    wait_for(lambda: uplink.send(None))
    seen = []
    wait_for(lambda: seen.append(outcome(inbox)) or seen[-1] not in (None, "wrong-key"))
    assert seen[-1].node == "an1"
    assert seen.count("wrong-key") >= 3


def test_a_node_cannot_speak_for_another(secured, keep, client):
    inbox = keep(Inbox(secured, NODES, ["rover"]))
    assert client(zmq.DEALER, inbox.url, "keys/node-an1")[1]
    assert wait_for(lambda: outcome(inbox)) == "wrong-key"


def test_a_client_without_the_right_key_cannot_listen(secured, keep, client):
    publisher = keep(Publisher(secured))
    refused = [
        client(zmq.SUB, publisher.url, *pair) for pair in [*WRONG, ("keys/node-an0", "keys")]
    ]
    subscriber, _ = client(zmq.SUB, publisher.url, "keys/subscriber")
    wait_for(lambda: publisher.offer(NEWS) or subscriber.poll(50))
    assert msgspec.msgpack.decode(subscriber.recv_multipart()[1])["text"] == NEWS.text
    assert not any(admitted or socket.poll(20) for socket, admitted in refused)


def test_secret_keys_are_private_and_kept_when_a_node_is_added(tmp_path):
    keys.make_keys(tmp_path, ["an0"])
    before = keys.key_pair(tmp_path, keys.HOST)
    assert keys.make_keys(tmp_path, NODES) == ["node-an1"]
    assert keys.key_pair(tmp_path, keys.HOST) == before
    assert {path.stat().st_mode & 0o777 for path in tmp_path.glob("*.key_secret")} == {0o600}
    keys.make_keys(tmp_path, NODES, force=True)
    assert keys.key_pair(tmp_path, keys.HOST) != before


@pytest.mark.parametrize("text", [None, "", "public-key", 'public-key = "short"'])
def test_a_missing_or_damaged_key_is_named(secured, text):
    path = secured.keys / "node-an0.key_secret"
    path.unlink() if text is None else path.write_text(text)
    with pytest.raises(PilotfixError, match=r"node-an0\.key_secret"):
        Uplink(secured, "an0", start=1)
