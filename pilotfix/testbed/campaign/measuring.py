"""A trial's slow half: trace, render and receive each link once, and log each tracker's view."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Booleans, Integers
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.paths.link import LinkEstimator
from pilotfix.files import logs
from pilotfix.files.names import file_name
from pilotfix.session import Session, save_session
from pilotfix.sim.hardware.radio import PathRadio
from pilotfix.sim.hardware.rendering import Link
from pilotfix.sim.paths import NO_PATHS, Paths
from pilotfix.sim.world.labels import Labels, label_links
from pilotfix.sim.world.truth import write_truth
from pilotfix.sim.world.world import World
from pilotfix.testbed.campaign.plan import Case, Trial
from pilotfix.testbed.campaign.selection import wanted
from pilotfix.testbed.offline.bundle import SESSION
from pilotfix.testbed.offline.simulate import fitted_array
from pilotfix.testbed.receivers import open_receiver
from pilotfix.testbed.trackers import PluggedTracker, open_tracker

# What a tracker does with a pilot. It starts afresh whenever this changes.
_RESTS, _RUNS, _RUNS_BLOCKED = 0, 1, 2


def labels_file(folder: Path, user: str) -> Path:
    return folder / file_name("links-{}.npz", user)


def measure(trial: Trial, wanted_logs: list[str], folder: Path) -> None:
    """Write the session, its truth, each user's labels and these trackers' logs."""
    session, world, nodes = trial.session, World(trial.session), list(trial.session.nodes)
    listeners = {node: world.listener(node) for node in nodes}
    paths, truths = {}, {}
    for user in world.users:
        times = [sending.time_s for sending in world.sendings(user)]
        paths[user] = {node: world.paths(user, node, times) for node in nodes}
        truths[user] = label_links(world, user, listeners, paths[user])
        np.savez_compressed(labels_file(folder, user), **vars(truths[user]))
    save_session(session, folder / SESSION)
    write_truth(world, folder)
    tracking = {}
    duties: dict[tuple[str, str], Integers] = {}
    for log, cases in trial.trackers.items():
        if log in wanted_logs:
            tracking[log] = session.model_copy(update={"tracker": cases[0].tracker})
        duties |= {(log, user): _duties(cases, truth, nodes) for user, truth in truths.items()}

    with ExitStack() as stack:
        writers = {
            log: stack.enter_context(logs.LogWriter(folder / log, logs.MEASUREMENTS))
            for log in tracking
        }
        for column, node in enumerate(nodes):
            links = []
            for user, truth in truths.items():
                needed = np.any([duties[log, user][:, column] for log in trial.trackers], 0)
                links.append(_link(world, user, node, truth, paths[user][node], needed))
            radio = PathRadio(
                world.waveform, listeners[node], links, world.duration_s, gaps=world.gaps(node)
            )
            array = fitted_array(world.array(node), world.waveform.carrier_hz)
            running: dict[tuple[str, str], tuple[int, LinkEstimator | PluggedTracker]] = {}
            for user, estimate in _estimates(session, radio):
                row = truths[user].pilot_of(column, estimate)
                for log, settings in tracking.items():
                    duty = _RESTS if row is None else duties[log, user][row, column]
                    if duty == _RESTS:
                        running.pop((log, user), None)
                        continue
                    if running.get((log, user), (_RESTS,))[0] != duty:
                        running[log, user] = duty, open_tracker(settings, node, user, array)
                    if observation := running[log, user][1].observe(estimate):
                        writers[log].write(observation.measurement)


def _duties(cases: list[Case], truth: Labels, nodes: list[str]) -> Integers:
    """Shape (pilots, nodes). Only a tracker with labels learns that a link is blocked."""
    masks = [mask for case in cases for mask in wanted(case.selection, truth, nodes)]
    blocked = cases[0].selection.labelled & ~truth.line_of_sight
    return np.where(np.any(masks, axis=0), np.where(blocked, _RUNS_BLOCKED, _RUNS), _RESTS)


def _link(
    world: World, user: str, node: str, truth: Labels, paths: list[Paths], needed: Booleans
) -> Link:
    found = (each if need else NO_PATHS for each, need in zip(paths, needed, strict=True))
    by_time = dict(zip(truth.time_s.tolist(), found, strict=True))
    return Link(world.link(user, node).transmitter, by_time.__getitem__)


def _estimates(session: Session, radio: PathRadio) -> Iterator[tuple[str, ChannelEstimate]]:
    receiver = open_receiver(session, radio.info.ports)
    for block in radio.blocks():
        yield from ((found.user, found) for found in receiver.feed(block))
    yield from ((found.user, found) for found in receiver.flush())
