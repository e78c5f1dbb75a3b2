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
from pilotfix.testbed.results import Record, Summary, session_inputs, staged_results

_MOST_SHOWN = 3  # problems in an error message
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
            staged_results(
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
        for event in [*events, *_unexplained_silence(session, results.summary, events)]:
            write(event)
    if errors:
        error = errors[0]
        raise PilotfixError(error.place, error.cause, f"{error.cure} The rest is in {out}.")
    if not results.summary.measurements:
        problems = list(results.summary.problems.values())
        unheard = all(event.kind == "no-pilot" for event in problems)
        raise PilotfixError(
            session.place,
            f"no node {'found a pilot in' if unheard else 'measured anything from'} its recording.",
            " ".join(f"{event.source}: {event.text}" for event in problems[:_MOST_SHOWN]),
        )
    return results.summary


def _unexplained_silence(session: Session, summary: Summary, said: list[Event]) -> Iterator[Event]:
    explained = {event.source for event in (*said, *summary.problems.values())}
    for node in session.nodes:
        if node not in summary.measurements and node not in explained:
            text = "It gave no measurement. Check its calibration's reference, or its estimates."
            yield Event(node, "no-pilot", text, "problem")
    splitters = {node.calibration.splitter for node in session.nodes.values() if node.calibration}
    for user in session.users if summary.fixes else ():
        if user not in summary.fixes and user not in splitters:
            key = f"users.{user}.{'srs' if session.cell else 'pilot'}"
            text = f"No node heard it, though others were. Check {key} and its sender."
            yield Event(user, "no-pilot", text, "problem")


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
            events.append(Event(node, "no-recording", str(error), "problem"))
    return sources, events


def _until_error(
    source: Source, errors: list[PilotfixError]
) -> Iterator[list[Measurement | Event]]:
    try:
        yield from source
    except PilotfixError as error:
        errors.append(error)
        yield [Event("replay", "bad-input", str(error), "problem")]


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
