"""All the checks of a log's numbers, as one step of an inquiry."""

from collections.abc import Sequence

from pilotfix.diagnosis.findings.ledger import Ledger
from pilotfix.diagnosis.fitting.evidence import Knowledge
from pilotfix.diagnosis.fitting.history import ByUser, History
from pilotfix.diagnosis.screening import clocks, computers
from pilotfix.diagnosis.screening.filler import Filler
from pilotfix.files.digits import Entry
from pilotfix.session import Session

_FILLER_PILOTS = 100  # of each of three users


class Screens:
    """They come before any fit, since what they find changes how the evidence is read."""

    def __init__(self, session: Session, known: Knowledge, ledger: Ledger) -> None:
        self._session, self._known, self._say = session, known, ledger.say
        self.filler, self._wraps = Filler(session), clocks.Wraps()
        self._spans = computers.Spans()

    def note(self, measurements: Sequence[Entry]) -> None:
        self._spans.note(measurements)
        self._wraps.note(measurements)

    def look(self, history: History, pilots: ByUser) -> None:
        session, known, say = self._session, self._known, self._say
        latest = [p.by_node.values() for each in pilots.values() for p in each[-_FILLER_PILOTS:]]
        if event := self.filler.look(latest[: 3 * _FILLER_PILOTS]):
            history.rewrite(self.filler.cleaned)
            say(event, again=True)
        if event := self._wraps.found(session):
            say(event)
        if known.locked and (event := clocks.free_clocks(session, pilots)):
            known.locked = False
            say(event, "drift")
        for event in clocks.schedules(session, pilots):
            say(event)
        gaps_s = computers.host_gaps_s(session, pilots)
        for node in sorted(gaps_s.keys() - known.host_gaps_s.keys()):
            say(computers.host_event(node, gaps_s[node], exact=False), "gap")
        known.host_gaps_s = gaps_s

    def finish(self) -> None:
        for event in self._spans.disjoint():
            self._say(event, "disjoint")
