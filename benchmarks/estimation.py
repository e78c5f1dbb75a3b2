"""A node's work for each pilot, in units of F, and its time to first lock.

    python -m benchmarks.estimation [SESSION]

SESSION is a recording of a street with 20-port arrays. The default is the simulated Madrid drive.
"""

import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.yardstick import fft_seconds, show, timed
from pilotfix.core.pilots.allocations import seeded_pilot
from pilotfix.core.records import Block
from pilotfix.diagnosis.channel_watch import ChannelWatch
from pilotfix.estimation.acquisition import burst
from pilotfix.estimation.acquisition.channel import ChannelEstimator
from pilotfix.estimation.acquisition.receiver import Receiver
from pilotfix.estimation.delay import DelayGrid
from pilotfix.estimation.paths.dense.tracker import DenseTracker
from pilotfix.estimation.paths.tracking import ekf
from pilotfix.estimation.tones import ToneExciser
from pilotfix.session import Session, Waveform, load_session
from pilotfix.session.sections.estimation import ReceiverSettings, TrackerSettings
from pilotfix.session.sections.pilots import SeededPilot
from pilotfix.sim.hardware import arrays
from pilotfix.sim.hardware.frontend import FrontEnd, noise_for_snr
from pilotfix.sim.hardware.radio import PathRadio
from pilotfix.sim.hardware.rendering import Link, Listener
from pilotfix.sim.hardware.transmitter import Transmitter
from pilotfix.sim.paths import Paths
from pilotfix.sim.world.clocks import Clock
from pilotfix.testbed.offline.simulate import init
from pilotfix.testbed.pipeline import NodePipeline
from pilotfix.testbed.radios import open_radio

PARTS = {
    "the symbol's transform, division by the pilot": [(ChannelEstimator, "least_squares")],
    "conversion, noise level": [(burst, "mixed_down"), (DelayGrid, "noise")],
    "delay profiles": [(DelayGrid, "profile")],
    "the EKF's kernels": [(ekf, "predict"), (ekf, "update"), (ekf, "correct")],
    "onset and bearing in reverberation": [(DenseTracker, "update")],
    "checks of tones and channels, a few a second": [
        (ToneExciser, "clean"),
        (ChannelWatch, "look_at_samples"),
        (ChannelWatch, "look_at_pilot"),
    ],
}


def locked_pilots(session: Session, method: str, parts: dict, rounds: int) -> dict[str, float]:
    """The mean time from int16 samples to a Measurement, whole and in these parts, in F.

    Each pilot counts with its best round, so that other load on the machine cancels.
    """
    session = session.model_copy(update={"tracker": TrackerSettings(method=method)})
    spent: dict[str, list[float]] = {part: [] for part in ("whole", *parts)}
    costs, f = [], np.inf
    with ExitStack() as stack:
        for part, places in parts.items():
            for owner, name in places:
                wrapper = timed(getattr(owner, name), spent[part])
                stack.enter_context(mock.patch.object(owner, name, wrapper))
        for node in session.nodes:
            radio = open_radio(session, node)
            blocks = [item for item in iter(radio.read, None) if isinstance(item, Block)]
            tables = []
            for _ in range(rounds):
                f = min(f, fft_seconds(1))
                feed = timed(NodePipeline(session, node, radio.info).feed, spent["whole"])
                rows, streak = [], 0
                for block in blocks:
                    streak = streak + 1 if feed(block) else 0
                    if streak > 1:
                        rows.append([sum(times) for times in spent.values()])
                    for times in spent.values():
                        times.clear()
                tables.append(rows)
            costs += list(np.min(tables, axis=0))
    return dict(zip(spent, np.mean(costs, axis=0) / f, strict=True))


def show_locked(work: str, session: Session, method: str, target: float) -> None:
    whole = locked_pilots(session, method, {}, 7)["whole"]  # without the timers' own cost
    show(f"Locked pilot, {work}", whole, "F", target)
    parts = locked_pilots(session, method, PARTS, 3)
    scale = whole / parts.pop("whole")
    parts = {part: scale * cost for part, cost in parts.items()}
    for part, cost in (parts | {"all else": whole - sum(parts.values())}).items():
        show(f"  {part}", cost, "F")


def room(folder: Path) -> Session:
    """The indoor template with 600 subcarriers, 50 times a second."""
    changes = {
        "waveform.subcarrier_spacing_hz": 30e3,
        "waveform.fft_size": 1024,
        "waveform.cyclic_prefix": 72,
        "users.walker.pilot.count": 600,
        "simulation.duration_s": 20,
    }
    init("indoor", folder)
    return load_session(folder / "session.yaml", changes)


def first_lock(snr_db: float) -> tuple[float, float]:
    """Seconds of work, and of air time, until the first pilot of a 4 × 30.72 MS/s stream."""
    waveform = Waveform(
        carrier_hz=3.5e9, subcarrier_spacing_hz=15e3, fft_size=2048, cyclic_prefix=144, period_s=0.1
    )
    pilot = seeded_pilot(SeededPilot(kind="contiguous", count=1200), "user")
    listener = Listener(
        arrays.circle(4), front_end=FrontEnd(noise=noise_for_snr(snr_db, 0.02, 1200, 2048))
    )
    link = Link(Transmitter(waveform, pilot, Clock(0.004, 38e-6), level=0.02), Paths.of(1e-7, 0.5))
    receiver = Receiver(waveform, pilot, ReceiverSettings(max_offset_ppm=40), 4)
    times: list[float] = []
    feed = timed(receiver.feed, times)
    for block in PathRadio(waveform, listener, [link], 2.0, block_samples=122_880).blocks():
        if feed(block):
            return sum(times), block.stop / waveform.sample_rate_hz
    return np.inf, np.inf


def main(session_file: Path | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if session_file:
            session, name, target = load_session(session_file), "street", 8
        else:
            session, name, target = init("madrid", Path(folder, "madrid")), "Madrid", 11
        show_locked(f"one path, {name}", session, "article", 2.2)
        show_locked(f"multipath, {name}", session, "multipath", target)
        show_locked("4 ports in a room", room(Path(folder, "room")), "multipath", 4)
    show("F", fft_seconds() * 1e6, "µs")
    first_lock(20)  # compiles
    for snr_db in (20, -5):
        work_s, air_s = first_lock(snr_db)
        show(f"First lock at {snr_db} dB, after {air_s:.2f} s of air", work_s, "s", 2)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
