"""A filter for each user, on clocks that they share."""

from collections.abc import Sequence

from pilotfix.core.records import ClockOffset, Event, Fix, Measurement
from pilotfix.core.time import PS_PER_S
from pilotfix.fusion.article.clocks import NodeClocks
from pilotfix.fusion.article.ekf import ArticleTrack
from pilotfix.fusion.article.observability import Watch
from pilotfix.fusion.article.timeline import Timeline
from pilotfix.fusion.article.track import Track
from pilotfix.session import Session

_OFFSETS_EVERY_PS = PS_PER_S * 9 // 100


class Filters:
    """Tracks every user of a session and synchronises its nodes."""

    def __init__(self, session: Session) -> None:
        self._session = session
        period_ps = session.waveform.period_ps if session.waveform else None
        self._events: list[Event] = []
        self._clocks = NodeClocks(session, ArticleTrack.states(len(session.nodes)))
        self._timeline = Timeline(self._clocks, period_ps, self._events)
        self._watch = Watch(self._clocks, self._events)
        self._tracks: dict[str, Track] = {}
        self._offsets_ps: int | None = None

    def update(self, measurements: Sequence[Measurement]) -> list[Fix | ClockOffset | Event]:
        outputs: list[Fix | ClockOffset | Event] = []
        time_ps, heard = self._timeline.place(measurements)
        if heard:
            track = self._track(measurements[0].user)
            outputs.append(fix := track.step(time_ps, heard))
            self._watch.note_position(track, heard)
            if self._session.fusion.method != "doa-only":
                self._watch.note_clocks(track, heard)
            if self._offsets_ps is None or abs(time_ps - self._offsets_ps) >= _OFFSETS_EVERY_PS:
                self._offsets_ps = time_ps
                outputs += self._clocks.offsets(fix.time_ps)
        return [*outputs, *self._said()]

    def finish(self) -> list[Event]:
        self._watch.finish()
        return self._said()

    def _said(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    def _track(self, user: str) -> Track:
        if user not in self._tracks:
            self._tracks[user] = ArticleTrack(user, self._session, self._clocks, self._events)
        return self._tracks[user]
