"""A trial's slow half: trace, render and track each link once, and log the measurements."""

import tempfile
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path

import numpy as np

from pilotfix.core import logs
from pilotfix.core.arrays import Booleans, Floats, Integers
from pilotfix.core.records import Block, Event, Measurement
from pilotfix.core.session import Session, save_session
from pilotfix.core.session.simulation import ArraySettings
from pilotfix.estimation.link import Observation
from pilotfix.sim.paths import NO_PATHS, Paths
from pilotfix.sim.radio import PathRadio
from pilotfix.sim.rendering import Link
from pilotfix.sim.survey import Survey, nearest_pilot, survey
from pilotfix.sim.truth import write_truth
from pilotfix.sim.world import World
from pilotfix.testbed.bundle import SESSION
from pilotfix.testbed.campaign.plan import Case, Trial
from pilotfix.testbed.campaign.selection import wanted
from pilotfix.testbed.pipeline import NodePipeline
from pilotfix.testbed.simulate import write_array

# What a tracker does with a pilot. It starts afresh whenever this changes.
_RESTS, _RUNS, _RUNS_BLOCKED = 0, 1, 2


def survey_file(folder: Path, user: str) -> Path:
    return folder / f"links-{user}.npz"


def measure(trial: Trial, folder: Path) -> None:
    """Write the session, its truth, each user's survey and each tracker's log."""
    world, nodes = World(trial.session), list(trial.session.nodes)
    listeners = {node: world.listener(node) for node in nodes}
    paths, surveys = {}, {}
    for user in world.users:
        times = [sending.time_s for sending in world.sendings(user)]
        paths[user] = {node: world.paths(user, node, times) for node in nodes}
        surveys[user] = survey(world, user, listeners, paths[user])
        np.savez_compressed(survey_file(folder, user), **vars(surveys[user]))
    save_session(trial.session, folder / SESSION)
    write_truth(world, folder)
    duties = {
        log: {user: _duties(cases, links, nodes) for user, links in surveys.items()}
        for log, cases in trial.trackers.items()
    }

    with ExitStack() as stack:
        array = Path(stack.enter_context(tempfile.TemporaryDirectory()), "array.npz")
        writers = {
            log: stack.enter_context(logs.LogWriter(folder / log, logs.MEASUREMENTS))
            for log in duties
        }
        for column, node in enumerate(nodes):
            array.write_bytes(_array_file(world.array(node), world.waveform.carrier_hz))
            links = []
            for user, found in surveys.items():
                needed = np.any([duty[user][:, column] for duty in duties.values()], axis=0)
                links.append(_link(world, user, node, found, paths[user][node], needed))
            radio = PathRadio(
                world.waveform, listeners[node], links, world.duration_s, gaps=world.gaps(node)
            )
            trackers = [
                _Tracker(
                    _with(trial.session, node, array, cases[0]),
                    node,
                    radio,
                    [(surveys[user].time_s, duty[:, column]) for user, duty in duties[log].items()],
                    writers[log],
                )
                for log, cases in trial.trackers.items()
            ]
            for block in radio.blocks():
                for tracker in trackers:
                    tracker.feed(block)
            for tracker in trackers:
                tracker.stop()


def _duties(cases: list[Case], links: Survey, nodes: list[str]) -> Integers:
    """Shape (pilots, nodes). Without labels a tracker runs on every link, and is told nothing."""
    if not cases[0].selection.labelled:
        return np.full(links.reached.shape, _RUNS)
    masks = [mask for case in cases for mask in wanted(case.selection, links, nodes)]
    duty = np.where(links.line_of_sight, _RUNS, _RUNS_BLOCKED)
    return np.where(np.any(masks, axis=0), duty, _RESTS)


def _link(
    world: World, user: str, node: str, links: Survey, paths: list[Paths], needed: Booleans
) -> Link:
    found = (each if need else NO_PATHS for each, need in zip(paths, needed, strict=True))
    by_time = dict(zip(links.time_s.tolist(), found, strict=True))
    return Link(world.link(user, node).transmitter, by_time.__getitem__)


def _with(session: Session, node: str, array: Path, case: Case) -> Session:
    nodes = session.nodes | {node: session.nodes[node].model_copy(update={"array": array})}
    return session.model_copy(update={"nodes": nodes, "tracker": case.tracker})


@lru_cache(maxsize=32)
def _array_file(settings: ArraySettings, carrier_hz: float) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        write_array(settings, carrier_hz, Path(folder, "array.npz"))
        return Path(folder, "array.npz").read_bytes()


class _Tracker:
    """A node's pipeline that runs while on duty. `duties` has each user's times and duties."""

    def __init__(
        self,
        session: Session,
        node: str,
        radio: PathRadio,
        duties: list[tuple[Floats, Integers]],
        log: logs.LogWriter[Measurement],
    ) -> None:
        self._session, self._node, self._radio, self._log = session, node, radio, log
        self._duties = [(times, duty) for times, duty in duties if len(times)]
        self._duty = _RESTS
        self._pipeline: NodePipeline | None = None

    def feed(self, block: Block) -> None:
        time_s = self._radio.time_at(block.index)
        duty = max(int(duty[nearest_pilot(times, time_s)]) for times, duty in self._duties)
        if duty != self._duty:
            self.stop()
            self._duty = duty
        if duty != _RESTS:
            self._pipeline = self._pipeline or NodePipeline(
                self._session, self._node, self._radio.info
            )
            self._write(self._pipeline.feed(block))

    def stop(self) -> None:
        if self._pipeline is not None:
            self._write(self._pipeline.flush())
        self._pipeline = None

    def _write(self, results: list[Observation | Event]) -> None:
        for result in results:
            if isinstance(result, Observation):
                self._log.write(result.measurement)
