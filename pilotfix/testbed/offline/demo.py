"""The demos: a drive through Madrid and walks in a room, from simulated IQ to a scored track."""

import gc
import logging
import math
import multiprocessing
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.records import Fix, Measurement
from pilotfix.core.status import NodeState, NodeStatus, UserStatus
from pilotfix.core.time import PS_PER_S
from pilotfix.estimation.paths.dense.onset import warm_up_onsets
from pilotfix.estimation.paths.link import Observation
from pilotfix.estimation.paths.picture import angle_delay_picture
from pilotfix.evaluation.scoring import SETTLE_S, score
from pilotfix.files.logs import MEASUREMENTS
from pilotfix.files.output import published, staged
from pilotfix.fusion import Fusion
from pilotfix.session import Session, load_session
from pilotfix.sim.world.truth import TRUTH_FILES, write_truth
from pilotfix.sim.world.world import SimulatedRadio, World
from pilotfix.testbed.offline.bundle import SESSION
from pilotfix.testbed.offline.refine import refine
from pilotfix.testbed.offline.replay import replay
from pilotfix.testbed.offline.simulate import init, simulate
from pilotfix.testbed.offline.walk.job import calibrate_walk
from pilotfix.testbed.pipeline import NodePipeline
from pilotfix.testbed.results import REPORT, Record, Summary
from pilotfix.views.report.comparison import scores, write_comparison
from pilotfix.views.report.results import Results
from pilotfix.views.report.walk import WALK_PAGE

# What each is called, its folder, and fusion.carrier_phase.
_WALKS = ("Angles and ToAs", "angles-and-toas", False), ("Carrier phase", "carrier-phase", True)


def free_folder(name: str = "pilotfix-demo") -> Path:
    """`name`, or else the first numbered one that is not taken."""
    folders = (Path(name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if not folder.exists())


@contextmanager
def prepared_demo(template: str, out: Path, force: bool = False) -> Iterator[tuple[Session, Path]]:
    """The session, and a staging folder for `out` that holds it, its array file and the truth."""
    with staged(out, [REPORT, *TRUTH_FILES], force) as stage:
        session = init(template, stage, force)
        write_truth(World(session), stage)
        _compile(session, stage / SESSION)
        yield session, stage


def _compile(session: Session, path: Path) -> None:
    """A first run is mostly compiling. Two processes share that about evenly."""
    other = multiprocessing.get_context("spawn").Process(
        target=_warm_up_node, args=(path,), daemon=True
    )
    other.start()
    gc.disable()  # compiling makes millions of objects
    try:
        warm_up_onsets()  # the other needs this last, and then finds it in the cache
        Fusion(session).warm_up()
    finally:
        gc.enable()
    other.join()


def _warm_up_node(path: Path) -> None:
    logging.disable()  # the first process has said that it is compiling
    gc.disable()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    session = load_session(path)
    node = next(iter(session.nodes))
    radio = SimulatedRadio(session, node)
    radio.read()
    NodePipeline(session, node, radio.info).warm_up(floats=False)
    gc.freeze()  # spares the searches at exit


def run_drive(
    session: Session,
    out: Path,
    force: bool = False,
    progress: Callable[[float], None] = lambda share: None,
    show: "LiveShow | None" = None,
) -> str:
    """Replay the simulated radios, and say how near the results are to the truth."""
    summary = _replay(session, out, force, progress, show)
    figures = score(out, out / TRUTH_FILES[0], session).figures()
    return "\n".join(
        [
            f"{summary.measurements.total()} measurements from {len(summary.measurements)} "
            f"unsynchronised nodes gave {summary.fixes.total()} fixes.",
            f"RMS errors against the simulated truth, after the first {SETTLE_S:g} s:",
            f"  position     {figures['position_rmse_m']:.3f} m",
            f"  car's clock  {figures['user_clock_rmse_ns']:.2f} ns",
            f"  node clocks  {figures['node_clock_rmse_ns']:.2f} ns",
            f"Open {published(out) / REPORT} to see the drive.",
        ]
    )


def run_walk(
    session: Session,
    out: Path,
    force: bool = False,
    progress: Callable[[float], None] = lambda share: None,
    show: "LiveShow | None" = None,
) -> str:
    """Replay the simulated radios, then refine that one log without and with carrier phase."""

    def third(number: int) -> Callable[[float], None]:
        return lambda share: progress((number + share) / 3)

    summary = _replay(session, out / "replay", force, third(0), show)
    several, log = {}, out / "replay" / MEASUREMENTS.name
    for number, (name, folder, phase) in enumerate(_WALKS, 1):
        fusion = session.fusion.model_copy(update={"carrier_phase": phase})
        settings = session.model_copy(update={"fusion": fusion})
        refine(settings, [log], out / folder, force, third(number))
        found = score(out / folder, out / TRUTH_FILES[0], settings)
        several[name] = Results(out / folder, settings, found)
    survey = _survey(session)
    write_comparison(out / REPORT, "A simulated walk in a room", survey, several)
    return "\n".join(
        [
            f"{summary.measurements.total()} measurements from {len(summary.measurements)} "
            f"nodes gave {summary.fixes.total()} fixes. {survey}",
            f"RMS position errors against the simulated truth, after the first {SETTLE_S:g} s:",
            *(
                f"  {name:<26}{each.figures()['position_rmse_m']:.3f} m"
                for name, each in scores(several).items()
            ),
            f"Open {published(out) / REPORT} to see the walk.",
        ]
    )


def run_calibration(
    session: Session,
    out: Path,
    force: bool = False,
    progress: Callable[[float], None] = lambda share: None,
    show: "LiveShow | None" = None,
) -> str:
    """Record a walk past nodes that nobody has surveyed, and calibrate from it."""
    recording = simulate(
        session, out / "recording", force, progress=lambda share: progress(share / 2)
    )
    folder, truth = out / "learnt", World(session).poses
    recorded = load_session(out / "recording" / SESSION)
    summary = calibrate_walk(recorded, folder, force, lambda share: progress((1 + share) / 2))
    learnt = load_session(folder / SESSION)
    found = score(folder, out / TRUTH_FILES[0], learnt)
    told = f"It was told only the heights of {recording.nodes} nodes, and their arrays' design."
    several = {"Calibrated": Results(folder, learnt, found)}
    write_comparison(out / REPORT, "A simulated walk with no survey", told, several)
    return "\n".join(
        [
            f"One walk of {recording.duration_s:.0f} s gave the layout and the patterns. {told}",
            "Errors against the simulated truth, with an0 at the origin and an1 on the x axis:",
            *(
                f"  {name:<8}{math.dist(pose.position_m[:2], truth[name].position_m[:2]):.3f} m, "
                f"of a claimed ±{math.hypot(*pose.sigma_position_m[:2]):.3f} m"
                for name, pose in list(summary.last_poses.items())[1:]
            ),
            f"  track   {found.figures()['position_rmse_m']:.3f} m RMS",
            f"Open {published(folder) / WALK_PAGE} to see what was learnt.",
        ]
    )


def _replay(
    session: Session,
    out: Path,
    force: bool,
    progress: Callable[[float], None],
    show: "LiveShow | None",
) -> Summary:
    if show is None:
        return replay(session, out, force, progress=progress)
    summary = replay(session, out, force, watch=show.watch, observe=show.observe)
    show.finish()
    return summary


def _survey(session: Session) -> str:
    node = next(iter(session.nodes.values()))
    return (
        f"The nodes were surveyed to {1e3 * node.sigma_position_m[0]:g} mm, "
        f"and their yaws to {node.sigma_orientation_deg[0]:g}°."
    )


class LiveShow:
    """Passes a replay's records on at the pace of air time, with each node's status."""

    def __init__(self, session: Session, offer: Callable[[Record | NodeStatus], None]) -> None:
        self._nodes, self._offer = list(session.nodes), offer
        self._waiting: list[Measurement] = []  # a replay logs them a second before their fix
        self._pilots = Counter[str]()
        self._statuses: dict[tuple[str, int], UserStatus] = {}  # by node and time, until shown
        self._zero_s: float | None = None

    def observe(self, observation: Observation, array: Eadf) -> None:
        """Runs in the node's own thread, ahead of `watch`."""
        measurement = observation.measurement
        self._pilots[measurement.node] += 1
        self._statuses[measurement.node, measurement.time_ps] = UserStatus(
            user=measurement.user,
            locked=True,
            pilots=self._pilots[measurement.node],
            snr_db=measurement.snr_db,
            paths=observation.paths,
            picture=angle_delay_picture(observation, array),
        )

    def watch(self, record: Record) -> None:
        if isinstance(record, Measurement):
            self._waiting.append(record)
            return
        if isinstance(record, Fix):
            air_s = record.time_ps / PS_PER_S
            self._zero_s = self._zero_s or time.monotonic() - air_s
            time.sleep(max(self._zero_s + air_s - time.monotonic(), 0))
            until_ps = record.time_ps + PS_PER_S // 100
            heard = [each for each in self._waiting if each.time_ps < until_ps]
            self._waiting = [each for each in self._waiting if each.time_ps >= until_ps]
            self._report(heard, "running")
        self._offer(record)

    def finish(self) -> None:
        self._report([], "stopped")

    def _report(self, heard: list[Measurement], state: NodeState) -> None:
        users: dict[str, tuple[UserStatus, ...]] = {}
        for each in heard:
            self._offer(each)
            users[each.node] = (self._statuses.pop((each.node, each.time_ps)),)
        for node in self._nodes:
            self._offer(NodeStatus(node=node, state=state, users=users.get(node, ())))
