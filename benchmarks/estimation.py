"""A node's work for each pilot, in units of F, and its time to first lock.

    python -m benchmarks.estimation [SESSION]

SESSION is a recording of a street with 20-port arrays. The default is the simulated Madrid drive.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.yardstick import fft_seconds, show
from pilotfix.core.pilots.allocations import seeded_pilot
from pilotfix.core.records import Block
from pilotfix.estimation.acquisition.receiver import Receiver
from pilotfix.estimation.paths.tracking import ekf, model_order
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


def timed(function: Callable, times: list[float]) -> Callable:
    def wrapper(*arguments):
        start = time.perf_counter()
        result = function(*arguments)
        times.append(time.perf_counter() - start)
        return result

    return wrapper


def locked_pilots(session: Session, method: str) -> tuple[float, float]:
    """The mean time from int16 samples to a Measurement, and that in the EKF's kernels, in F."""
    session = session.model_copy(update={"tracker": TrackerSettings(method=method)})
    originals, in_filter = (ekf.predict, ekf.update, ekf.correct), []
    ekf.predict, ekf.update, ekf.correct = (timed(each, in_filter) for each in originals)
    costs, f = [], np.inf
    for node in session.nodes:
        radio = open_radio(session, node)
        blocks = [item for item in iter(radio.read, None) if isinstance(item, Block)]
        rounds = []
        for _ in range(7):
            f = min(f, fft_seconds(1))
            pipeline, rows, streak = NodePipeline(session, node, radio.info), [], 0
            for block in blocks:
                in_filter.clear()
                start = time.perf_counter()
                found = pipeline.feed(block)
                elapsed = time.perf_counter() - start
                streak = streak + 1 if found else 0
                if streak > 1:
                    rows.append((elapsed, sum(in_filter)))
            rounds.append(rows)
        costs += list(np.min(rounds, axis=0))
    ekf.predict, ekf.update, ekf.correct = originals
    whole, kernels = np.mean(costs, axis=0) / f
    return whole, kernels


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
        session = load_session(session_file) if session_file else init("madrid", Path(folder))
        with mock.patch.object(model_order, "_PASSES", 1):
            kernels = locked_pilots(session, "article")[1]
        show("DoA/ToA EKF update, one path, one pass as in the article", kernels, "F", 0.7)
        whole, kernels = locked_pilots(session, "article")
        show("  iterated, as pilotfix runs it", kernels, "F", 0.7)
        show("Locked pilot, one path", whole, "F", 3)
        whole, kernels = locked_pilots(session, "multipath")
        show("Locked pilot, default multipath", whole, "F", 12)
        show("  of which the EKF", kernels, "F")
    show("F", fft_seconds() * 1e6, "µs")
    first_lock(20)  # compiles
    for snr_db in (20, -5):
        work_s, air_s = first_lock(snr_db)
        show(f"First lock at {snr_db} dB, after {air_s:.2f} s of air", work_s, "s", 2)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
