"""The `network` section."""

from pydantic import Field

from pilotfix.session.fields import FilePath, Seconds, Section


class NetworkSettings(Section):
    """How nodes reach the fusion host, and how long each waits for the other (docs/live.md)."""

    address: str = Field(default="127.0.0.1", pattern=r"^[A-Za-z0-9._:-]{1,253}$")  # the host's
    port: int = Field(default=5750, ge=1, le=65535)  # nodes send here
    publish_port: int = Field(default=5751, ge=1, le=65535)  # subscribers listen here
    keys: FilePath | None = None  # a folder made by `pilotfix keys`
    insecure: bool = False  # go beyond loopback without keys
    max_wait_s: Seconds = 0.25  # how long the host holds a measurement for slower nodes
    backlog_s: Seconds = 1.0  # of samples that a node queues before it drops some
