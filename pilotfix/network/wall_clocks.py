"""Checks that the computers agree on the time of day, which tells which pilot is which."""

from pilotfix.core.records import Event
from pilotfix.core.time import NS_PER_S
from pilotfix.network.messages import BadMessage, Message

_WINDOW_NS = 5 * NS_PER_S
_TRANSIT_S = 2e-3  # a message may take this long, and its sender then seems as far behind
_CURE = "Synchronise the computers with NTP or PTP."


class WallClocks:
    """Compares the times at which messages were sent and received."""

    def __init__(self, tolerance_s: float, max_wait_s: float) -> None:
        self._tolerance_s, self._max_wait_s = max(tolerance_s, _TRANSIT_S), max_wait_s
        self._windows: dict[str, tuple[int, float]] = {}  # since when, and the largest lead
        self._off: set[str] = set()

    def check(self, message: Message, received_ns: int, queued: bool = False) -> list[Event]:
        """Raises BadMessage for one from so far ahead that it would make all other nodes late.

        A message that was `queued` while the host was busy cannot show that its sender is behind.
        """
        node, lead_s = message.node, (message.sent_ns - received_ns) / NS_PER_S
        if lead_s > self._max_wait_s:
            detail = f"{node}'s computer is {lead_s:.2f} s ahead of the host's. {_CURE[:-1]}"
            raise BadMessage("clock-ahead", detail)
        if queued and lead_s < -self._tolerance_s:
            return []
        # Delays only lower the lead, so the largest in a while is nearest the truth.
        since_ns, largest_s = self._windows.get(node, (received_ns, lead_s))
        largest_s = max(largest_s, lead_s)
        if abs(received_ns - since_ns) < _WINDOW_NS:
            self._windows[node] = since_ns, largest_s
            return []
        del self._windows[node]
        if abs(largest_s) <= self._tolerance_s:
            self._off.discard(node)
        elif node not in self._off:
            self._off.add(node)
            text = (
                f"The node's computer seems {abs(largest_s) * 1e3:.0f} ms "
                f"{'ahead of' if largest_s > 0 else 'behind'} the host's, so its pilots may be "
                f"mistaken for others. {_CURE}"
            )
            return [Event(node, "computer-clock", text, "problem")]
        return []
