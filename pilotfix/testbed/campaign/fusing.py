"""A trial's quick half: fuse the logged measurements in each case's way, and keep the errors."""

import math
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import wrap_angle
from pilotfix.core.records import ClockOffset, Fix, Measurement
from pilotfix.core.time import NS_PER_S, PS_PER_S
from pilotfix.evaluation.scoring import Errors, score
from pilotfix.files import logs
from pilotfix.fusion import Fusion
from pilotfix.session import Session
from pilotfix.sim.seeds import generator
from pilotfix.sim.world.survey import Survey
from pilotfix.sim.world.truth import TRUTH_FILES
from pilotfix.testbed.campaign.measuring import survey_file
from pilotfix.testbed.campaign.plan import Case, Trial, digest
from pilotfix.testbed.campaign.selection import chosen

Samples = dict[str, Floats]  # errors and labels by name, each (n,), to be pooled over routes
Link = tuple[Measurement, int, int]  # with its row and column in the user's survey


def errors_name(case: Case) -> str:
    return f"errors-{digest(case)}.npz"


def fuse_cases(trial: Trial, folder: Path) -> None:
    """Write each case's errors, from what `measure` left in the folder."""
    surveys = {user: load_survey(folder, user) for user in trial.session.users}
    for log, cases in trial.trackers.items():
        links = read_links(folder / log, trial.session, surveys)
        for case in cases:
            fused = select(trial, case, links, surveys)
            samples = _link_errors(fused, surveys)
            samples |= _track_errors(*as_fused(trial, case, fused, surveys), folder)
            if case.retimed:  # the truth's offsets have been taken out
                samples["node_clock_ns"] = np.empty(0)
            compact = {name: np.asarray(values, np.float32) for name, values in samples.items()}
            np.savez(folder / errors_name(case), allow_pickle=False, **compact)


def load_survey(folder: Path, user: str) -> Survey:
    with np.load(survey_file(folder, user)) as file:
        return Survey(**file)


def read_links(path: Path, session: Session, surveys: dict[str, Survey]) -> list[Link]:
    """A log in order of time."""
    columns, links = {node: column for column, node in enumerate(session.nodes)}, []
    for each in sorted(logs.read_measurements(path), key=lambda each: each.order_ns):
        column = columns[each.node]
        if (row := surveys[each.user].pilot_of(column, each)) is not None:
            links.append((each, row, column))
    return links


def select(trial: Trial, case: Case, links: list[Link], surveys: dict[str, Survey]) -> list[Link]:
    heard = {user: np.zeros_like(truth.reached) for user, truth in surveys.items()}
    for each, row, column in links:
        heard[each.user][row, column] = True
    nodes, random = list(trial.session.nodes), generator(trial.route, "stand-ins")
    masks = {
        user: chosen(case.selection, truth, nodes, heard[user], random)
        for user, truth in surveys.items()
    }
    return [link for link in links if masks[link[0].user][link[1:]]]


def as_fused(
    trial: Trial, case: Case, links: list[Link], surveys: dict[str, Survey]
) -> tuple[Session, list[Measurement]]:
    """What the fusion host gets in this case."""
    session, names = trial.session, case.selection.nodes or trial.session.nodes
    nodes = {name: session.nodes[name] for name in names}
    changed = session.model_copy(update={"nodes": nodes, "fusion": case.fusion})
    if not case.retimed:
        return changed, [each for each, _, _ in links]
    reference = list(session.nodes).index(case.fusion.reference or next(iter(nodes)))
    measurements = []
    for each, row, column in links:
        offsets = surveys[each.user].node_offset_s[row]
        ahead_ps = round((offsets[column] - offsets[reference]) * PS_PER_S)
        toa_ps = None if each.toa_ps is None else each.toa_ps - ahead_ps
        measurements.append(replace(each, time_ps=each.time_ps - ahead_ps, toa_ps=toa_ps))
    return changed, measurements


def _link_errors(links: list[Link], surveys: dict[str, Survey]) -> Samples:
    """Of the fused links. Errors are against the straight line, so only those in sight have any."""
    rows = []
    for each, row, column in links:
        truth = surveys[each.user]
        azimuth = toa = math.nan
        if truth.line_of_sight[row, column] and each.azimuth is not None:
            azimuth = math.degrees(wrap_angle(each.azimuth - truth.azimuth[row, column]))
        if truth.line_of_sight[row, column] and each.toa_ps is not None and not each.epoch:
            toa = (each.time_ps / PS_PER_S - truth.arrival_s[row, column]) * NS_PER_S
        rows.append((azimuth, toa, truth.rice_db[row, column], truth.sinr_db[row, column]))
    names = "azimuth_deg", "toa_ns", "rice_db", "sinr_db"
    return dict(zip(names, np.reshape(rows, (-1, 4)).T, strict=True))


def _track_errors(session: Session, measurements: list[Measurement], folder: Path) -> Samples:
    with tempfile.TemporaryDirectory() as name:
        results = Path(name)
        with (
            logs.LogWriter(results / logs.TRACK.name, logs.TRACK) as track,
            logs.LogWriter(results / logs.CLOCKS.name, logs.CLOCKS) as clocks,
        ):
            for record in Fusion(session).process(measurements):
                if isinstance(record, Fix):
                    track.write(record)
                elif isinstance(record, ClockOffset):
                    clocks.write(record)
        found = score(results, folder / TRUTH_FILES[0], session)
    in_sigmas = [abs(e.error / e.sigma).max(axis=1)[e.settled] for e in found.positions.values()]
    return {
        "position_m": found.position_errors_m,
        "position_sigmas": np.concatenate([np.empty(0), *in_sigmas]),
        "user_clock_ns": _settled(found.user_clocks.values()),
        "node_clock_ns": _settled(found.node_clocks.values()),
        "coverage": np.array([found.coverage]),
    }


def _settled(errors: Iterable[Errors]) -> Floats:
    return np.concatenate([np.empty(0), *(each.size[each.settled] for each in errors)])
