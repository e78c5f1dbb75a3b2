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
from pilotfix.files.output import staged
from pilotfix.radio.recordings.sigmf_reader import NoRecordings
from pilotfix.session import Session
from pilotfix.testbed.methods import open_fusion
from pilotfix.testbed.offline.measured import Measured
from pilotfix.testbed.offline.sources import Observer, Source, Step, logged_steps, open_source
from pilotfix.testbed.results import RESULT_FILES, Record, ResultWriter, Summary, session_inputs

_MOST_SHOWN = 3  # problems in an error message
_STEPS_AHEAD = 16  # of each node, worked on while earlier ones are fused
_MEASURING = 0.8  # of the progress bar, when workers measure before anything is fused


def replay(
    session: Session,
    out: Path,
    force: bool = False,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float], None] = lambda share: None,
    watch: Callable[[Record], None] = lambda record: None,
    observe: Observer | None = None,
) -> Summary:
    """Write a result folder. After damaged input, the error comes once the rest is written.

    With `workers` or a `scheduler` the nodes are measured there first, where `observe` sees none.
    """
    errors: list[PilotfixError] = []
    measured: Measured | None = None
    with ExitStack() as stack:
        sources, events = _open_sources(session, observe, stack)  # also a check before long work
        fusion = open_fusion(session)
        stage = stack.enter_context(staged(out, RESULT_FILES, force))
        if workers or scheduler:
            measured = Measured(session, out, sources)
            measured.measure(workers, scheduler, lambda share: progress(_MEASURING * share))
            sources = {n: stack.enter_context(closing(measured.source(n))) for n in sources}
            steps, first = [iter(each) for each in sources.values()], _MEASURING
        else:
            # Kernels and FFTs release the GIL, so threads are enough to share out the nodes.
            pool = stack.enter_context(ThreadPoolExecutor(os.cpu_count()))
            steps, first = [_ahead(logged_steps(each), pool) for each in sources.values()], 0.0
        results = stack.enter_context(
            ResultWriter(stage, session, command="replay", inputs=session_inputs(session))
        )

        def write(record: Record) -> None:
            results.write(record)
            watch(record)

        def measurements(steps: Iterator[Step]) -> Iterator[Measurement]:
            for step in _until_error(steps, errors):
                done = sum(source.done for source in sources.values()) / len(sources)
                progress(first + (1 - first) * done)
                for record in step:
                    if isinstance(record, Event):
                        write(record)
                    else:
                        yield record

        def logged(merged: Iterable[Measurement]) -> Iterator[Measurement]:
            for measurement in merged:
                write(measurement)
                yield measurement

        merged = heapq.merge(*map(measurements, steps), key=lambda each: each.order_ns)
        for record in fusion.process(logged(merged)):
            write(record)
        for event in [*events, *_unexplained_silence(session, results.summary, events)]:
            write(event)
    if measured:
        measured.discard()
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
) -> tuple[dict[str, Source], list[Event]]:
    sources: dict[str, Source] = {}
    events: list[Event] = []
    for node in session.nodes:
        try:
            sources[node] = stack.enter_context(closing(open_source(session, node, observe)))
        except NoRecordings as error:
            if len(events) + 1 == len(session.nodes):
                raise
            events.append(Event(node, "no-recording", str(error), "problem"))
    return sources, events


def _until_error(steps: Iterator[Step], errors: list[PilotfixError]) -> Iterator[Step]:
    try:
        yield from steps
    except PilotfixError as error:
        errors.append(error)
        yield [Event("replay", "bad-input", str(error), "problem")]


def _ahead(steps: Iterator[Step], pool: Executor) -> Iterator[Step]:
    """The same steps, with the next few always being worked on in the pool."""

    def take(batch: list[Step]) -> None:
        batch.extend(islice(steps, _STEPS_AHEAD))  # which keeps those that came before an error

    batch: list[Step] = []
    future = pool.submit(take, batch)
    while not future.exception() and (ready := batch):
        future = pool.submit(take, batch := [])
        yield from ready
    yield from batch
    future.result()
