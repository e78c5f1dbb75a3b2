"""A node's stored data as a stream of measurements: from samples, or from channel estimates."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, Measurement
from pilotfix.estimation.acquisition.estimate_file import EstimateFile
from pilotfix.estimation.paths.link import Observation
from pilotfix.session import Session
from pilotfix.session.sections.radios import DeviceSettings, EstimatesSettings
from pilotfix.testbed.methods import open_tracker
from pilotfix.testbed.pipeline import BAD_SAMPLES, NodePipeline, load_node_array
from pilotfix.testbed.radios import open_radio

# Is shown everything that a node learnt from a pilot's samples, with the node's array.
Observer = Callable[[Observation, Eadf], None]


class Source(Protocol):
    """Yields a list for each step of work. It raises PilotfixError only after all that was good."""

    done: float  # the share that has been read

    def __iter__(self) -> Iterator[list[Measurement | Event]]: ...

    def close(self) -> None: ...


def open_source(session: Session, node: str, observe: Observer | None = None) -> Source:
    settings = session.node(node).radio
    if isinstance(settings, EstimatesSettings):
        return _Estimates(session, node, settings.path)
    if isinstance(settings, DeviceSettings):
        raise PilotfixError(
            session.place,
            f"nodes.{node}.radio is a live radio, and replay reads only recordings.",
            "Use `pilotfix run`, or replay the session.yaml in a recording's folder.",
        )
    return _Samples(session, node, observe)


class _Samples:
    def __init__(self, session: Session, node: str, observe: Observer | None) -> None:
        self.done, self._node, self._observe = 0.0, node, observe
        self._radio = open_radio(session, node)
        try:
            self._pipeline = NodePipeline(session, node, self._radio.info)
        except PilotfixError:
            self.close()
            raise

    def __iter__(self) -> Iterator[list[Measurement | Event]]:
        info, count = self._radio.info, 0
        damage: Event | None = None
        try:
            while (item := self._radio.read()) is not None:
                if isinstance(item, Event):
                    yield [replace(item, source=self._node)]
                    continue
                count += len(item.samples)
                self.done = count / info.total_samples if info.total_samples else 0.0
                records = self._records(self._pipeline.feed(item))
                events = (r for r in records if isinstance(r, Event) and r.kind == BAD_SAMPLES)
                damage = damage or next(events, None)
                yield records
        except PilotfixError:
            yield self._records(self._pipeline.flush())
            raise
        yield self._records(self._pipeline.flush())
        yield [*self._pipeline.explain_silence()]
        if damage:
            raise PilotfixError(
                info.name, damage.text, "They were skipped. Check what wrote this recording."
            )

    def close(self) -> None:
        self._radio.close()

    def _records(self, results: list[Observation | Event]) -> list[Measurement | Event]:
        for result in results:
            if self._observe and isinstance(result, Observation):
                self._observe(result, self._pipeline.array)
        return [result if isinstance(result, Event) else result.measurement for result in results]


class _Estimates:
    def __init__(self, session: Session, node: str, path: Path) -> None:
        self.done = 0.0
        array = load_node_array(session, node)
        self._file = EstimateFile(path, session, array.ports)
        self._links = {user: open_tracker(session, node, user, array) for user in session.users}

    def __iter__(self) -> Iterator[list[Measurement | Event]]:
        for count, (user, estimate) in enumerate(self._file, 1):
            self.done = count / len(self._file)
            seen = self._links[user].observe(estimate)
            yield [seen.measurement] if seen else []

    def close(self) -> None:
        """The file was read whole."""
