"""A radio that cannot wait, at a node whose estimation is held up."""

import threading
from dataclasses import replace
from types import SimpleNamespace

from pilotfix.core.records import Event
from pilotfix.files.logs import read_measurements
from pilotfix.sim.world.world import SimulatedRadio
from pilotfix.testbed.live.node import LiveNode, NodeOptions
from pilotfix.testbed.pipeline import NodePipeline
from tests.testbed.live.support import PATIENT_S, RATE, simulated


def test_skipped_samples_are_a_reported_gap_and_later_pilots_keep_their_time(compiled, tmp_path):
    session = simulated(tmp_path, duration_s=1.3, backlog_s=0.4)
    source = SimulatedRadio(session, "an0", block_samples=round(0.01 * RATE))
    blocks, all_read, told = list(iter(source.read, None)), threading.Event(), threading.Event()

    def stream():
        yield Event("radio", "hold", "The estimating thread gets stuck in showing this.")
        yield from blocks[:103]
        all_read.set()
        told.wait(PATIENT_S)
        yield from blocks[103:]

    def show(event):
        if event.kind == "hold":
            assert all_read.wait(PATIENT_S)
        elif event.kind == "overload":
            told.set()

    items, info = stream(), replace(source.info, live=True)
    radio = SimpleNamespace(info=info, read=lambda: next(items, None), close=lambda: None)
    listening = session.model_copy(
        update={"nodes": {"an0": session.nodes["an0"].model_copy(update={"radio": None})}}
    )
    status = LiveNode(listening, "an0", tmp_path, NodeOptions(), show).run(radio)

    assert told.is_set() and status.drops.estimation == 103 - 40
    pipeline = NodePipeline(session, "an0", source.info)
    whole = [found.measurement for block in blocks for found in pipeline.feed(block)]
    kept = list(read_measurements(tmp_path / "logs/an0-001.csv"))
    assert len(kept) == sum(not 0.4 < m.time_ps / 1e12 < 1.03 for m in whole) > 10
    for measurement in kept:  # one sample is 521 ns
        assert min(abs(measurement.time_ps - other.time_ps) for other in whole) < 10_000
