"""The life of findings: each is said once, and stands until it is withdrawn."""

from dataclasses import replace

from pilotfix.core.records import Event
from pilotfix.core.standing import SYMPTOMS, withdrawal
from pilotfix.diagnosis.causes.cause import WHOLE

Key = tuple[str, str]  # a source and a kind

_WIDENED = Event(
    WHOLE, "widened", "Another set-up is likely, so sigmas are widened to allow for it."
)
_ALL_CLEAR = Event(WHOLE, "all-clear", "The data fit the session now. No doubt of it is left.")


def key_of(event: Event) -> Key:
    return event.source, event.kind


class Ledger:
    def __init__(self) -> None:
        self._standing: dict[Key, tuple[Event, str]] = {}  # the problems, each with its name
        self._noted: set[Key] = set()
        self._news: list[Event] = []
        self._owes_all_clear = self._widened = False

    @property
    def standing(self) -> list[Event]:
        return [event for event, _ in self._standing.values()]

    @property
    def has_cause(self) -> bool:
        return any(kind not in SYMPTOMS for _, kind in self._standing)

    def news(self) -> list[Event]:
        """What has been said since the last call."""
        news, self._news = self._news, []
        return news

    def say(self, event: Event, name: str = "", again: bool = False) -> None:
        """Once, or `again` to bring its figures up to date. Under another `name` it takes the
        place of a problem of its source and kind."""
        key = key_of(event)
        if event.severity == "note" or (event.kind in SYMPTOMS and self.has_cause):
            if key not in self._noted:
                self._noted.add(key)
                self._news.append(replace(event, severity="note"))
            return
        if key in self._standing and self._standing[key][1] != name:
            self.withdraw(self._standing[key][0], "a better one follows")
        if key not in self._standing or (again and self._standing[key][0] != event):
            self._standing[key] = event, name
            self._news.append(event)
        if event.kind not in SYMPTOMS:
            for symptom in [each for each in self.standing if each.kind in SYMPTOMS]:
                self.withdraw(symptom, f"`{event.kind}` at {event.source} may be its cause")

    def pass_on(self, symptom: Event) -> None:
        """One of the fusion's problems, which is only a note while a cause stands."""
        if self.has_cause:
            self._news.append(replace(symptom, severity="note"))
        else:
            self._standing[key_of(symptom)] = symptom, ""
            self._news.append(symptom)

    def withdraw(self, problem: Event, why: str) -> None:
        del self._standing[key_of(problem)]
        self._news.append(withdrawal(problem, f"The finding `{problem.kind}` is withdrawn: {why}."))
        self._owes_all_clear = True

    def note_widening(self) -> None:
        if not self._widened:
            self._news.append(_WIDENED)
        self._owes_all_clear = self._widened = True

    def note_sound(self) -> None:
        """The session fits, and no sigma is widened any more."""
        if self._owes_all_clear and not self._standing:
            self._news.append(_ALL_CLEAR)
            self._owes_all_clear = self._widened = False
