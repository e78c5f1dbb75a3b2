"""The offline jobs, as functions."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.calibration.array_file import load_array
from pilotfix.calibration.eadf import Eadf
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, Pose
from pilotfix.diagnosis.review import refine_and_review
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.files import logs
from pilotfix.files.columns import read_log
from pilotfix.session import Session
from pilotfix.session.methods import Factory
from pilotfix.testbed.methods import array_if_any, open_fusion
from pilotfix.testbed.offline import replay as replaying
from pilotfix.testbed.offline.sources import open_source
from pilotfix.testbed.offline.walk.start import Start
from pilotfix.testbed.time_of_day import dated

_RESULTS: tuple[logs.Log[Any], ...] = (
    logs.TRACK,
    logs.CLOCKS,
    logs.MEASUREMENTS,
    logs.NODES,
    logs.RESIDUALS,
    logs.EVENTS,
)


def fit_array(
    scans: str | Path | Iterable[str | Path],
    out: str | Path,
    *,
    frequency_hz: float | None = None,
    force: bool = False,
) -> Eadf:
    """As `pilotfix calibrate fit`. Returns the array."""
    from pilotfix.testbed.bench import array_files

    paths = [Path(scans)] if isinstance(scans, str | Path) else list(map(Path, scans))
    if not paths:
        raise PilotfixError("fit_array", "there are no scans.", "Give at least one file.")
    array_files.fit_array(paths, Path(out), frequency_hz, force=force)
    return load_array(out)


def calibrate_walk(session: Session, out: str | Path, *, force: bool = False) -> Path:
    """As `pilotfix calibrate walk`. Returns the folder, whose session.yaml has what was learnt."""
    from pilotfix.testbed.offline.walk import job

    return job.calibrate_walk(session, Path(out), force).folder


def simulate(session: Session, out: str | Path, *, force: bool = False) -> Path:
    """As `pilotfix simulate`. Returns the folder, whose session.yaml replays it."""
    from pilotfix.testbed.offline import simulate as simulating

    return simulating.simulate(session, Path(out), force).session.parent


def channel_estimates(session: Session, node: str) -> Iterator[ChannelEstimate]:
    """What a tracker gets from this node's recording: every user's pilots, in order of arrival."""
    found: list[ChannelEstimate] = []
    collecting = _using(session, tracker=lambda link: SimpleNamespace(update=found.append))
    with closing(open_source(collecting, node)) as source:
        for _ in source:
            yield from found
            found.clear()


def replay(
    session: Session,
    out: str | Path,
    *,
    force: bool = False,
    tracker: str | Factory | None = None,
    filter: str | Factory | None = None,
) -> Path:
    """As `pilotfix replay`, with your own tracker or filter if given. Returns the result folder."""
    return replaying.replay(
        _using(session, tracker=tracker, fusion=filter), Path(out), force
    ).folder


def fuse(
    session: Session, measurements: Iterable[Measurement], *, filter: str | Factory | None = None
) -> list[Fix | ClockOffset | Event]:
    """Fixes, node clock offsets and events, in order of time, from measurements in any order."""
    records = open_fusion(_using(session, fusion=filter)).process(_in_order(measurements))
    return [each for each in records if isinstance(each, Fix | ClockOffset | Event)]


def refine(
    session: Session, measurements: Iterable[Measurement]
) -> list[Fix | ClockOffset | Pose | Event]:
    """As `fuse`, but every record uses all the measurements. The nodes' poses are given too."""
    start = Start(session, list(measurements))
    session, log = start.session, start.measurements
    arrays = partial(array_if_any, session)
    records = dated(session, log, start.widened(refine_and_review(session, log, arrays)).records)
    return [each for each in records if isinstance(each, Fix | ClockOffset | Pose | Event)]


def read_measurements(path: str | Path) -> list[Measurement]:
    """The rows of a measurements.csv."""
    return list(logs.read_measurements(Path(path)))


def read_results(folder: str | Path) -> dict[str, NDArray[np.void]]:
    """Each table of a result folder as a structured array: results["track"]["x_m"]."""
    paths = ((Path(folder, log.name), log) for log in _RESULTS)
    tables = {path.stem: read_log(path, log) for path, log in paths if path.is_file()}
    if not tables:
        raise PilotfixError(folder, "there are no results here.", "Name the folder of an --out.")
    return tables


def _in_order(measurements: Iterable[Measurement]) -> list[Measurement]:
    return sorted(measurements, key=lambda each: each.order_ns)


def _using(session: Session, **methods: str | Factory | None) -> Session:
    """With other methods in these sections. The options were those of the methods replaced."""
    sections = {
        name: getattr(session, name).model_copy(update={"method": method, "options": {}})
        for name, method in methods.items()
        if method is not None and method != getattr(session, name).method
    }
    return session.model_copy(update=sections)
