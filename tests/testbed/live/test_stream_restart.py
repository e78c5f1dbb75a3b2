"""A USRP zeroes its mixer's phase when it stops, though it keeps its clock and its tuning."""

import math
from contextlib import closing

import pytest

from pilotfix.estimation.paths.link import Observation
from pilotfix.radio.devices import open_device
from pilotfix.radio.recordings.sigmf_reader import open_sigmf
from pilotfix.radio.recordings.sigmf_writer import SigmfWriter
from pilotfix.session.sections.radios import SoapySettings
from pilotfix.sim.emulator import Air
from pilotfix.testbed.bench.emulate import simulated_feed
from pilotfix.testbed.pipeline import NodePipeline
from tests.radio.soapy_server import SoapyServer, soapy_module  # noqa: F401
from tests.radio.support import blocks_of, read_all, read_blocks
from tests.testbed.live.support import simulated


@pytest.mark.usefixtures("soapy_module")
def test_a_restart_after_an_overflow_begins_a_new_arc_live_and_in_a_replay(tmp_path):
    session = simulated(tmp_path)
    with SoapyServer(simulated_feed(session, "an0", Air(lockstep=True, speed=math.inf))) as server:
        settings = {"device": server.device, "channels": (0, 1, 2, 3), "block_s": 0.02}
        server.feed.drop(0.001, at_s=0.95)
        with closing(
            open_device(session, SoapySettings(driver="soapy", gain_db=30, **settings))
        ) as radio:
            blocks = blocks_of(read_blocks(radio, 60))
    assert {(block.epoch, block.tuning) for block in blocks} == {(0, 0)}
    with SigmfWriter(tmp_path / "a.sigmf-meta", radio.info) as writer:
        for block in blocks:
            writer.write(block)
    for source in (blocks, read_all(open_sigmf(tmp_path / "a"))):
        pipeline = NodePipeline(session, "an0", radio.info)
        found = [each for block in source for each in pipeline.feed(block)]
        measured = [each.measurement for each in found if isinstance(each, Observation)]
        arcs = [each.arc for each in measured if each.user == "walker" and each.arc is not None]
        assert len(arcs) >= 8 and len(set(arcs)) == 2
