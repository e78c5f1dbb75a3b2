"""One node: its radio, its estimation, its files and its connection to the host."""

import gc
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block, Event
from pilotfix.core.status import Drops, NodeStatus
from pilotfix.core.time import NS_PER_S, PS_PER_NS, counter_to_ps
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.paths.link import Observation
from pilotfix.radio.protocol import Radio, duration_ns
from pilotfix.session import Session
from pilotfix.session.sections.radios import gives_estimates
from pilotfix.sources.estimate_messages import SUFFIX
from pilotfix.sources.protocol import close_source
from pilotfix.testbed.estimates import EstimatePipeline
from pilotfix.testbed.inputs import input_of, open_input
from pilotfix.testbed.live.backlog import Backlog
from pilotfix.testbed.live.estimates import EstimateReader, EstimateRecorder
from pilotfix.testbed.live.folder import NodeFiles, claim_node_files, prepare_replay
from pilotfix.testbed.live.health import Health
from pilotfix.testbed.live.recorder import BurstCutter, Recorder
from pilotfix.testbed.live.reporter import Reporter
from pilotfix.testbed.live.reserve import HEAP_BYTES, warm_heap
from pilotfix.testbed.live.source import (
    AirTime,
    RightOfWay,
    copied_to,
    is_live,
    read_ahead,
    read_radio,
)
from pilotfix.testbed.live.stopping import Stop
from pilotfix.testbed.pipeline import NodePipeline
from pilotfix.testbed.radios import open_radio

FAILED = "failed"  # the kind of event that tells why a node has given up
_HEARTBEAT_S = 0.25
_PROGRESS_STEP_NS = 2_000_000
_RECORDED_BACKLOG = 1 << 20  # samples that a source which can wait may be ahead of the disk
_PAIR_BYTES = 4  # I and Q, as most radios give them
_OVERLOAD = (
    "Estimation fell behind the radio, so samples were skipped. "
    "Lighten this computer's load, or lower tracker.max_paths."
)


@dataclass(frozen=True, kw_only=True)
class NodeOptions:
    record: str | None = None  # "all" or "bursts"
    duration_s: float | None = None  # of air time


class LiveNode:
    """Set it up, then `run` it once. `show` gets every event, from any of its threads."""

    def __init__(
        self,
        session: Session,
        name: str,
        folder: Path,
        options: NodeOptions,
        show: Callable[[Event], None],
    ) -> None:
        self._live = is_live(session.node(name))
        self.stop = Stop()
        self._session, self._name, self._folder, self._options = session, name, folder, options
        self._waveform = session.require_waveform()
        self._health = Health(session, name)
        self._start = time.time_ns() // 1000  # also a live radio's first epoch, so that it is new
        self._reporter = Reporter(session, name, self._start, self.stop, show)
        self._capacity = round(session.network.backlog_s * self._waveform.sample_rate_hz)
        self._backlog = Backlog(self._capacity, Event(name, "overload", _OVERLOAD, "problem"))
        self._recorder: Recorder | None = None
        self._cutter: BurstCutter | None = None

    def run(self, radio: Radio | None = None) -> NodeStatus:
        """Work until the source or the duration ends, or a stop is asked. Returns the last status.

        `radio` stands in for the session's own.
        """
        with ExitStack() as signals, ExitStack() as stack:
            stack.enter_context(self._heartbeats())
            if gives_estimates(self._session.node(self._name).radio):
                self._run_on_estimates(signals, stack)
            else:
                self._run_on_samples(radio or open_radio(self._session, self._name), signals, stack)
        if self._reporter.disk_failed:
            raise PilotfixError(
                self._folder,
                f"some of {self._name}'s files are incomplete, because writing failed.",
                "What they hold is valid. Free some space before the next run.",
            )
        return self.status()

    def status(self) -> NodeStatus:
        drops = Drops(
            radio=self._health.gaps,
            estimation=self._backlog.dropped,
            recording=self._recorder.dropped if self._recorder else 0,
            network=self._reporter.unsent,
        )
        return self._health.status(drops)

    @contextmanager
    def _heartbeats(self) -> Iterator[None]:
        """Heartbeats for as long as this lasts, and then a last one that says it is over."""
        over = threading.Event()

        def beat() -> None:
            while not over.wait(_HEARTBEAT_S):
                self._reporter.heartbeat(self.status())

        thread = threading.Thread(target=beat, name="heartbeat", daemon=True)
        thread.start()
        try:
            yield
        except PilotfixError as error:
            self._reporter.event(Event(self._name, FAILED, str(error), "problem"))
            raise
        finally:
            over.set()
            thread.join()
            self._health.state = "stopped"
            self._reporter.close(self.status())

    def _run_on_samples(self, radio: Radio, signals: ExitStack, stack: ExitStack) -> None:
        info = stack.enter_context(closing(radio)).info
        pipeline = NodePipeline(self._session, self._name, info, self._keep_burst)
        pipeline.warm_up()
        warm_heap()
        self._health.note_ready(pipeline, info.full_scale)
        self._health.lockstep = self._live and not info.live
        files = self._begin(signals)
        if self._options.record:
            capacity = self._capacity if info.live else _RECORDED_BACKLOG
            recorder = Recorder(files.recording, info, self._name, capacity, self._reporter.fault)
            self._recorder = stack.enter_context(closing(recorder))
            if self._options.record == "bursts":
                self._cutter = BurstCutter(self._waveform, recorder.write)
                stack.callback(self._cutter.flush)
        self._work(pipeline, stack.enter_context(closing(self._source(radio))))

    def _run_on_estimates(self, signals: ExitStack, stack: ExitStack) -> None:
        pipeline = EstimatePipeline(self._session, self._name)
        source = open_input(input_of(self._session, self._name))
        stack.callback(close_source, source)
        pipeline.warm_up()
        self._health.note_ready(pipeline)
        files, recorder = self._begin(signals), None
        if self._options.record:
            path = files.recording.with_suffix(SUFFIX)
            recorder = EstimateRecorder(path, self._name, self._reporter.fault)
            stack.callback(recorder.close)
        stack.callback(lambda: self._report([*pipeline.finish()]))
        first_epoch = self._start if self._live else 0
        reader = EstimateReader(
            source, self._name, self._options.duration_s, self.stop, first_epoch
        )
        for item in reader:
            results: list[Observation | Event] = []
            if isinstance(item, Event):
                self._pass_on(item)
            elif item is not None:
                self._note_data(None, reader.air_s)
                results += pipeline.feed(item)
                if recorder:
                    recorder.write(item)
            if not self._report(results, reader.progress_ns) and reader.progress_ns is not None:
                self._reporter.progress(reader.progress_ns)

    def _begin(self, signals: ExitStack) -> NodeFiles:
        """Until here there is nothing to finish, and a signal may end the process outright."""
        gc.freeze()  # a collection that walked all of Numba would hold up the reader
        signals.enter_context(self.stop.on_signals())
        if self._options.record:
            prepare_replay(self._session, self._folder)
        files = claim_node_files(self._folder, self._name)
        self._reporter.open_logs(files)
        self._reporter.patient = not self._live
        return files

    def _pass_on(self, event: Event) -> None:
        self._health.note_event(event)
        self._reporter.event(replace(event, source=self._name))

    def _note_data(self, block: Block | None, air_s: float) -> None:
        resumed = self._health.state != "running"
        self._health.note_block(block, air_s)
        if resumed:  # at once, since the host waits only for nodes that are running
            self._reporter.heartbeat(self.status())

    def _source(self, radio: Radio) -> Generator[Block | Event, None, None]:
        first_epoch = self._start if self._live else 0
        items = read_radio(radio, self._options.duration_s, self.stop, first_epoch)
        if self._recorder and not self._cutter:
            items = copied_to(self._recorder.write, items)
        if self._live and radio.info.live and not radio.info.waits:
            self._backlog.reserve(_PAIR_BYTES * radio.info.ports, HEAP_BYTES)
            way = RightOfWay(radio.info.sample_rate_hz)
            items = way.give(
                read_ahead(copied_to(way.note, items), self._backlog, False, self.stop)
            )
        elif self._live:  # an emulator in lockstep, or a sender that waits for its reader
            items = read_ahead(items, self._backlog, True, self.stop)
        yield from items

    def _work(self, pipeline: NodePipeline, items: Iterable[Block | Event]) -> None:
        air = AirTime(self._waveform.sample_rate_hz)
        promised_ns: int | None = None
        try:
            for item in items:
                if isinstance(item, Event):
                    self._pass_on(item)
                    continue
                self._note_data(item, air.advance(item))
                results = pipeline.feed(item)
                progress_ns = self._progress_ns(item, pipeline.settled_index)
                if self._report(results, progress_ns):
                    promised_ns = progress_ns
                elif promised_ns is None or progress_ns - promised_ns >= _PROGRESS_STEP_NS:
                    self._reporter.progress(promised_ns := progress_ns)
                if self._cutter:
                    self._cutter.feed(item, pipeline.settled_index)
        except PilotfixError:
            self._report(pipeline.flush())
            raise
        self._report(pipeline.flush())
        self._report(pipeline.explain_silence())

    def _report(
        self, results: Sequence[Observation | Event], progress_ns: int | None = None
    ) -> bool:
        """Send and log the pipeline's results. True if a pilot has taken the progress along."""
        measurements = []
        for result in results:
            if isinstance(result, Event):
                self._reporter.event(result)
            else:
                measurements.append(result.measurement)
                self._health.note_pilot(result)
        self._reporter.measurements(measurements, progress_ns)
        return bool(measurements)

    def _keep_burst(self, user: str, estimate: ChannelEstimate) -> None:
        """Every pilot, for a replay also needs those that only calibrate the receiver."""
        if self._cutter:
            self._cutter.want(estimate)

    def _progress_ns(self, block: Block, settled_index: int) -> int:
        """A time, as `Measurement.order_ns` counts it, before which no pilot is still to come."""
        rate = self._waveform.sample_rate_hz
        index = settled_index - self._waveform.burst_samples  # the first path may be early
        if block.host_time_ns is None:
            order_ns = counter_to_ps(index, rate) // PS_PER_NS
        else:
            order_ns = block.host_time_ns + duration_ns(index - block.index, rate)
        # The stamps in a recording may jitter, and nobody is in a hurry.
        return order_ns if self._live else order_ns - NS_PER_S
