import pytest

from pilotfix.fusion import Fusion
from pilotfix.testbed.pipeline import NodePipeline
from pilotfix.testbed.radios import open_radio
from tests.testbed.live.support import simulated


@pytest.fixture(scope="session")
def compiled(tmp_path_factory):
    """Fills Numba's cache, so that the processes under test do not all compile the same loops."""
    session = simulated(tmp_path_factory.mktemp("compiled"))
    NodePipeline(session, "an0", open_radio(session, "an0").info).warm_up()
    Fusion(session).warm_up()
