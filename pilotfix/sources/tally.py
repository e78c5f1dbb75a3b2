"""Counting what a reader leaves out, and telling whose pilots are whose."""

from collections import Counter
from collections.abc import Iterator, Mapping

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.records import Event
from pilotfix.session import Session

DROPPED = "dropped"


class Tally:
    """Reports the first drop for each cure, then every power of ten, and the total at the end."""

    def __init__(self, node: str, things: str) -> None:
        """`things` is what is dropped, such as "Packets"."""
        self._node, self._things = node, things
        self._counts: Counter[str] = Counter()
        self._untold: dict[str, Event] = {}

    def drop(self, cause: str, cure: str) -> Iterator[Event]:
        """`cause` goes on from "the latest because", and ends with a full stop."""
        self._counts[cure] += 1
        count = self._counts[cure]
        text = f"{self._things} left out: {count:,}, the latest because {cause} {cure}"
        self._untold[cure] = Event(self._node, DROPPED, text, "problem")
        if str(count).rstrip("0") == "1":
            yield self._untold.pop(cure)

    def totals(self) -> Iterator[Event]:
        yield from self._untold.values()
        self._untold = {}


class Senders:
    """Maps RNTIs or MAC addresses to users. Left unsaid, a lone user is the first that is heard."""

    CURE = "If it is a user's, name it under radio.senders."

    def __init__(self, session: Session, node: str, named: Mapping[str, str]) -> None:
        key = f"nodes.{node}.radio.senders"
        for user in named.values():
            if user not in session.users:
                cause = f"{key} names {user}, who is not a user."
                raise PilotfixError(session.place, cause, suggest(user, session.users))
        self._users = {_plain(sender): user for sender, user in named.items()}
        self._unheard = list(session.users) if not named and len(session.users) == 1 else []

    def user(self, sender: str) -> str | None:
        if self._unheard:
            self._users[_plain(sender)] = self._unheard.pop()
        return self._users.get(_plain(sender))


def _plain(sender: str) -> str:
    return sender.lower().removeprefix("0x").replace("-", ":").lstrip("0")
