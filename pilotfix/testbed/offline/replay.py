"""Replay: every node's recording through its pipeline, merged in time and fused."""

import heapq
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, Measurement
from pilotfix.files.logs import as_logged
from pilotfix.radio.recordings.sigmf_reader import NoRecordings
from pilotfix.session import Session
from pilotfix.testbed.methods import open_fusion
from pilotfix.testbed.offline.sources import Observer, Source, open_source
from pilotfix.testbed.results import Record, ResultWriter, Summary, session_inputs

_STEPS_AHEAD = 16  # of each node, worked on while earlier ones are fused


def replay(
    session: Session,
    out: Path,
    force: bool = False,
    *,
    progress: Callable[[float], None] = lambda share: None,
    watch: Callable[[Record], None] = lambda record: None,
    observe: Observer | None = None,
) -> Summary:
    """Write a result folder. After damaged input, the error comes once the rest is written."""
    errors: list[PilotfixError] = []
    with ExitStack() as stack:
        sources, events = _open_sources(session, observe, stack)
        fusion = open_fusion(session)
        results = stack.enter_context(
            ResultWriter(
                out, session, command="replay", inputs=session_inputs(session), force=force
            )
        )
        # Kernels and FFTs release the GIL, so threads are enough to share out the nodes.
        pool = stack.enter_context(ThreadPoolExecutor(os.cpu_count()))

        def write(record: Record) -> None:
            results.write(record)
            watch(record)

        def measurements(source: Source) -> Iterator[Measurement]:
            for step in _ahead(_until_error(source, errors), pool):
                progress(sum(source.done for source in sources) / len(sources))
                for record in step:
                    if isinstance(record, Event):
                        write(record)
                    else:
                        yield record

        def logged(merged: Iterable[Measurement]) -> Iterator[Measurement]:
            for measurement in merged:
                write(measurement)
                # Fusing what the log will hold makes `fuse` on that log give the same track.
                yield as_logged(measurement)

        streams = [measurements(source) for source in sources]
        for record in fusion.process(logged(heapq.merge(*streams, key=lambda m: m.order_ns))):
            write(record)
        silent = [node for node in session.nodes if node not in results.summary.measurements]
        for event in events + [Event(node, "no-pilot", "It heard no pilot.") for node in silent]:
            write(event)
    if errors:
        error = errors[0]
        raise PilotfixError(error.place, error.cause, f"{error.cure} The rest is in {out}.")
    if not results.summary.measurements:
        raise PilotfixError(
            session.place,
            "no node found a pilot in its recording.",
            "Check the users' pilots and the waveform against the transmitter; then try a larger "
            "receiver.max_offset_ppm, or receiver.search_share: 1 for very weak signals.",
        )
    return results.summary


def _open_sources(
    session: Session, observe: Observer | None, stack: ExitStack
) -> tuple[list[Source], list[Event]]:
    sources: list[Source] = []
    events: list[Event] = []
    for node in session.nodes:
        try:
            sources.append(stack.enter_context(closing(open_source(session, node, observe))))
        except NoRecordings as error:
            if len(events) + 1 == len(session.nodes):
                raise
            events.append(Event(node, "no-recording", str(error)))
    return sources, events


def _until_error(
    source: Source, errors: list[PilotfixError]
) -> Iterator[list[Measurement | Event]]:
    try:
        yield from source
    except PilotfixError as error:
        errors.append(error)
        yield [Event("replay", "bad-input", str(error))]


def _ahead(
    steps: Iterator[list[Measurement | Event]], pool: Executor
) -> Iterator[list[Measurement | Event]]:
    """The same steps, with the next few always being worked on in the pool."""

    def take() -> list[list[Measurement | Event]]:
        return list(islice(steps, _STEPS_AHEAD))

    future = pool.submit(take)
    while batch := future.result():
        future = pool.submit(take)
        yield from batch
