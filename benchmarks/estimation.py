"""A node's work for each pilot, in units of F, and its time to first lock.

    python -m benchmarks.estimation [SESSION]

SESSION is a recording of a street with 20-port arrays. The default is the simulated Madrid drive.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.yardstick import fft_seconds, profiled, show, timed
from pilotfix.core.pilots.allocations import seeded_pilot
from pilotfix.core.records import Block
from pilotfix.estimation.acquisition.receiver import Receiver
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

ROUNDS = 3


def show_locked(work: str, session: Session, method: str) -> None:
    """The mean time from int16 samples to a Measurement.

    Each pilot counts with its best round, so that other load on the machine cancels.
    """
    session = session.model_copy(update={"tracker": TrackerSettings(method=method)})
    costs, f, profile = [], np.inf, Counter()
    for node in session.nodes:
        radio = open_radio(session, node)
        blocks = [item for item in iter(radio.read, None) if isinstance(item, Block)]
        rounds: list[list[float]] = [[] for _ in range(ROUNDS)]
        for times in rounds:
            f = min(f, fft_seconds(1))
            feed = timed(NodePipeline(session, node, radio.info).feed, times)
            with profiled(profile if times is rounds[-1] else Counter()):
                heard = np.array([bool(feed(block)) for block in blocks], bool)
        costs += list(np.min(rounds, axis=0)[1:][heard[1:] & heard[:-1]])
    show(f"Locked pilot, {work}", np.mean(costs) / f, "F", over_release=1.1, profile=profile)


def room(folder: Path) -> Session:
    """The indoor template with 600 subcarriers, 50 times a second."""
    changes = {
        "waveform.subcarrier_spacing_hz": 30e3,
        "waveform.fft_size": 1024,
        "waveform.cyclic_prefix": 72,
        "users.walker.pilot.count": 600,
        "simulation.duration_s": 10,
    }
    init("indoor", folder)
    return load_session(folder / "session.yaml", changes)


def first_lock(snr_db: float) -> float:
    """Seconds of work until the first pilot of a 4 × 30.72 MS/s stream."""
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
            return sum(times)
    return np.inf


def main(session_file: Path | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        street = load_session(session_file) if session_file else init("madrid", Path(folder, "a"))
        show_locked("one path, 20 ports", street, "article")
        show_locked("multipath, 20 ports", street, "multipath")
        show_locked("4 ports in a room", room(Path(folder, "b")), "multipath")
    show("F", fft_seconds() * 1e6, "µs")
    first_lock(20)  # compiles
    for snr_db in (20, -5):
        show(f"First lock at {snr_db} dB", first_lock(snr_db), "s", 2)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
