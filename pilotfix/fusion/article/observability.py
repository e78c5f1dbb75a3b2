"""Saying so when the set-up leaves a position or a clock unknown."""

from collections import Counter

from pilotfix.core.records import Event
from pilotfix.fusion.article.clocks import NodeClocks
from pilotfix.fusion.article.timeline import Heard
from pilotfix.fusion.article.track import Track

_PATIENCE = 30  # pilots
_LONG_PATIENCE = 300  # for a node that the user may yet come into sight of


class Watch:
    """Counts the pilots that have told nothing of a user or a node, and speaks once of each."""

    def __init__(self, clocks: NodeClocks, events: list[Event]) -> None:
        self._clocks, self._events = clocks, events
        self._guesses: Counter[str] = Counter()  # by user
        self._untied: dict[str, Counter[str]] = {name: Counter() for name in clocks.nodes}
        self._reference_explained = False

    def note_position(self, track: Track, heard: Heard) -> None:
        if not track.located:
            self._guesses[track.name] += 1
            if self._guesses[track.name] == _PATIENCE:
                self._say(track.name, _why_no_position(heard))

    def note_clocks(self, track: Track, heard: Heard) -> None:
        reference = self._clocks.reference
        for node, measurement in heard if self._untied else ():
            pilots = self._untied.get(node.name)
            if pilots is None or measurement.toa_ps is None:
                continue
            pilots[track.name] += 1
            if node.group is reference.group:
                del self._untied[node.name]
            elif pilots[track.name] >= (_LONG_PATIENCE if reference.measured else _PATIENCE):
                self._explain(node.name, not track.located)

    def finish(self) -> None:
        """Speak of the nodes that were heard for a while and never synchronised."""
        for name, pilots in list(self._untied.items()):
            if pilots.total() >= _PATIENCE:
                self._explain(name, False)

    def _explain(self, node: str, position_unknown: bool) -> None:
        reference = self._clocks.reference
        if reference.measured or position_unknown:
            del self._untied[node]
            self._say(node, _why_no_offset(position_unknown))
        elif not self._reference_explained:
            self._reference_explained = True
            self._say(reference.name, _why_no_reference(reference.placed))

    def _say(self, source: str, text: str) -> None:
        self._events.append(Event(source, "unobservable", text))


def _why_no_position(heard: Heard) -> str:
    if any(measurement.azimuth is not None for _, measurement in heard):
        return (
            "The angles give a direction but no distance, so the fixes are only guesses. "
            "Add a node off this line, or give height_m if the nodes measure co-elevation."
        )
    return (
        "Arrival times alone locate a user only at three or more nodes whose clocks are known, "
        "so the fixes are only guesses. Add nodes or a beacon, or synchronise the nodes."
    )


def _why_no_offset(position_unknown: bool) -> str:
    if position_unknown:
        return "The clock offset cannot be found from a user whose place is unknown. Add a beacon."
    return (
        "The clock offset is not known: no direct path has linked this node to the reference. "
        "It needs a user or a beacon in line of sight of it and of a synchronised node."
    )


def _why_no_reference(heard: bool) -> str:
    return (
        "No clock offsets can be given until the reference node sees a user directly"
        + ("." if heard else ", and times follow another node's clock until it hears one.")
        + " Set fusion.reference to a node that is in sight."
    )
