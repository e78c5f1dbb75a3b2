"""Fills Numba's cache, in two halves that take equally long: python -m tests.warming node|rest"""

import gc
import sys
import tempfile
from pathlib import Path

from pilotfix.estimation.paths.dense.onset import warm_up_onsets
from pilotfix.fusion import Fusion
from pilotfix.session import load_session
from pilotfix.sim.world.world import SimulatedRadio
from pilotfix.testbed.offline.simulate import init
from pilotfix.testbed.pipeline import NodePipeline


def warm_up_node(session):
    radio = SimulatedRadio(session, "an0")
    radio.read()
    NodePipeline(session, "an0", radio.info).warm_up()


def warm_up_rest(session):
    warm_up_onsets()
    for method in ("robust", "article"):
        Fusion(load_session(session.path, {"fusion.method": method})).warm_up()


if __name__ == "__main__":
    gc.disable()
    with tempfile.TemporaryDirectory() as folder:
        {"node": warm_up_node, "rest": warm_up_rest}[sys.argv[1]](init("madrid", Path(folder)))
    gc.freeze()
