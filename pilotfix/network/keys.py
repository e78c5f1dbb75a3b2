"""CURVE keys: one pair for the host, one for each node, and one for subscribers.

The files are ordinary ZeroMQ certificates: NAME.key is public, NAME.key_secret is not.
"""

import os
from collections.abc import Iterable
from pathlib import Path

import zmq
from zmq.auth.certs import create_certificates, load_certificate

from pilotfix.core.errors import PilotfixError
from pilotfix.files.names import file_name
from pilotfix.files.output import staged, writing

HOST = "host"
SUBSCRIBER = "subscriber"
_CURE = "Copy it from the folder that `pilotfix keys` made."


def node_key(node: str) -> str:
    """The name of a node's pair of keys."""
    return f"node-{node}"


def make_keys(folder: Path, nodes: Iterable[str], force: bool = False) -> list[str]:
    """Make the pairs that the folder lacks, or all of them if forced. Returns their names."""
    every = HOST, SUBSCRIBER, *map(node_key, nodes)
    names = [name for name in every if force or not _file(folder, name, ".key").exists()]
    if not names:
        return []
    stems = [file_name("{}", name) for name in names]
    with staged(folder, [f"{stem}.key_secret" for stem in stems], force) as stage:
        for stem in stems:
            secret = stage / f"{stem}.key_secret"
            with writing(secret):
                secret.touch(0o600)  # empty at first, so that it is never readable by others
                create_certificates(stage, stem)
    return names


def _file(folder: Path, name: str, suffix: str) -> Path:
    """Earlier versions named the file as the node is named, whatever its characters."""
    path, earlier = folder / file_name(f"{{}}{suffix}", name), folder / f"{name}{suffix}"
    return earlier if os.path.exists(earlier) and not path.exists() else path  # noqa: PTH110


def public_key(folder: Path, name: str) -> bytes:
    return _load(_file(folder, name, ".key"))[0]


def key_pair(folder: Path, name: str) -> tuple[bytes, bytes]:
    """The public and the secret key."""
    path = _file(folder, name, ".key_secret")
    public, secret = _load(path)
    if secret is None or not _is_key(secret) or zmq.curve_public(secret) != public:
        raise PilotfixError(path, "this holds no valid secret key.", _CURE)
    return public, secret


def _load(path: Path) -> tuple[bytes, bytes | None]:
    if not path.is_file():
        raise PilotfixError(path, "this key is missing.", _CURE)
    try:
        public, secret = load_certificate(path)
    except (ValueError, IndexError):
        public, secret = b"", None
    if not _is_key(public):
        raise PilotfixError(path, "this is not a ZeroMQ certificate.", _CURE)
    return public, secret


def _is_key(text: bytes) -> bool:
    try:
        zmq.curve_public(text)  # any 32 bytes in Z85 will do
    except (ValueError, zmq.ZMQError):
        return False
    return True
