"""A node's stored data as a stream of measurements: from samples, or from channel estimates."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, Measurement, RawEstimate
from pilotfix.estimation.paths.link import Observation
from pilotfix.files.logs import as_logged
from pilotfix.session import Session
from pilotfix.session.sections.radios import gives_estimates, is_stream
from pilotfix.sources.protocol import close_source
from pilotfix.testbed.estimates import EstimatePipeline
from pilotfix.testbed.inputs import input_of, open_input
from pilotfix.testbed.pipeline import BAD_SAMPLES, NodePipeline
from pilotfix.testbed.radios import open_radio

# Is shown everything that a node learnt from a pilot's samples, with the node's array.
Observer = Callable[[Observation, Eadf], None]
Step = list[Measurement | Event]


class Source(Protocol):
    """Yields a list for each step of work. It raises PilotfixError only after all that was good."""

    done: float  # the share that has been read

    def __iter__(self) -> Iterator[Step]: ...

    def close(self) -> None: ...


def open_source(session: Session, node: str, observe: Observer | None = None) -> Source:
    settings = session.node(node).radio
    if is_stream(settings):
        raise PilotfixError(
            session.place,
            f"nodes.{node}.radio is a live radio, and replay reads only recordings.",
            "Use `pilotfix run`, or replay the session.yaml in a recording's folder.",
        )
    return (_Estimates if gives_estimates(settings) else _Samples)(session, node, observe)


def logged_steps(source: Source) -> Iterator[Step]:
    """Fusing what the log will hold makes `fuse` on that log give the same track."""
    for step in source:
        yield [each if isinstance(each, Event) else as_logged(each) for each in step]


class _Samples:
    def __init__(self, session: Session, node: str, observe: Observer | None) -> None:
        self.done, self._node, self._observe = 0.0, node, observe
        self._radio = open_radio(session, node)
        try:
            self._pipeline = NodePipeline(session, node, self._radio.info)
        except PilotfixError:
            self.close()
            raise

    def __iter__(self) -> Iterator[Step]:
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

    def _records(self, results: list[Observation | Event]) -> Step:
        return _records(results, self._observe, self._pipeline.array)


class _Estimates:
    def __init__(self, session: Session, node: str, observe: Observer | None) -> None:
        self.done, self._node, self._observe = 0.0, node, observe
        self._pipeline = EstimatePipeline(session, node)
        self._source = open_input(input_of(session, node))

    def __iter__(self) -> Iterator[Step]:
        pipeline = self._pipeline
        try:
            for item in self._source:
                self.done = getattr(self._source, "done", 0.0)
                if isinstance(item, RawEstimate):
                    yield _records([*pipeline.feed(item)], self._observe, pipeline.array)
                elif isinstance(item, Event):
                    yield [replace(item, source=self._node)]
        except PilotfixError:
            yield [*pipeline.finish()]
            raise
        self.done = 1.0
        yield [*pipeline.finish()]

    def close(self) -> None:
        close_source(self._source)


def _records(results: list[Observation | Event], observe: Observer | None, array: Eadf) -> Step:
    for result in results:
        if observe and isinstance(result, Observation):
            observe(result, array)
    return [result if isinstance(result, Event) else result.measurement for result in results]
