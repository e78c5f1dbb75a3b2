"""What a source is, be it built in or a user's own (docs/api.md).

A source is made from an Input, and is iterated once. It gives Blocks or RawEstimates in order of
time, Events, and None whenever it has waited for a moment in vain. If it has `close()`, that is
called at the end; if it has `done`, that is the share of its file that it has read.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from pilotfix.core.records import Block, Event, RawEstimate
from pilotfix.session import Session

Item = Block | RawEstimate | Event | None
Source = Iterable[Item]

IDLE_S = 0.02  # the longest that a built-in source waits before it gives None


@dataclass(frozen=True)
class Input:
    """One node's need of samples or channel estimates."""

    session: Session
    node: str
    ports: int  # the channels to give: the array's ports, or up to the last of `radio.channels`


def close_source(source: Source) -> None:
    getattr(source, "close", lambda: None)()
