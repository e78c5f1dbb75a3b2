"""Which problems still stand after a series of events (docs/troubleshooting.md)."""

from collections.abc import Iterable

from pilotfix.core.records import Event

_WITHDRAWN = "-withdrawn"
# What may only follow from another problem, and is therefore told last.
SYMPTOMS = (
    "survey",
    "clock-jump",
    "frequency-offset",
    "bounds",
    "unobservable",
    "outvoted",
    "contradiction",
)


def withdrawal(problem: Event, text: str) -> Event:
    """The note that takes back a problem."""
    return Event(problem.source, problem.kind + _WITHDRAWN, text)


def withdrawn(event: Event) -> tuple[str, str] | None:
    """The source and the kind of the problem that this event takes back, if it does."""
    kind = event.kind.removesuffix(_WITHDRAWN)
    return (event.source, kind) if kind != event.kind else None


def standing(events: Iterable[Event]) -> list[Event]:
    """The last word on each source and kind of problem that has not been withdrawn since.

    Causes come before symptoms, and else in the order in which they were first raised. So
    `standing([*standing(earlier), new])` follows a stream.
    """
    problems: dict[tuple[str, str], Event] = {}
    for event in events:
        if event.severity == "problem":
            problems[event.source, event.kind] = event
        elif key := withdrawn(event):
            problems.pop(key, None)
    return sorted(problems.values(), key=lambda event: event.kind in SYMPTOMS)
